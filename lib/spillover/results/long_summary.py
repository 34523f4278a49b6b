"""The long form of the summary: sections of paragraphs and tables, for a terminal or a page."""

from typing import Any

import numpy as np
import pandas as pd

from spillover.estimation.estimate import MEAN_EFFECTS
from spillover.estimation.status import CHECKS, TEST_NAMES, checks_among, listing
from spillover.inputs.columns import counted
from spillover.results.effects import is_irregular
from spillover.results.record import Record
from spillover.results.summary import Block, Sections, interval, number, p_value, result, rounded

AGREEMENT = 0.10  # The paper's rule of thumb for two estimates that agree.
# An interval whose ends differ by more than this factor pins nothing down.
LOOSE_INTERVAL_RATIO = 5


def sections(record: Record) -> Sections:
    """Return every section of the summary, by title."""
    opening, table, findings, steps = result(record)
    content: Sections = {"Result": [opening, table, findings], "What to do next": [steps]}
    content |= {"Data": _data(record), "Estimates": _estimates(record)}
    content["What is identified"] = _identification(record)
    if record.kind == "model":
        content["How the answer moves with max_range"] = _by_range(record)
        content["The paper's workflow"] = _workflow(record)
    content["Checks"] = _checks(record)
    said = " ".join([findings, *steps])
    content["Warnings"] = [warning for warning in record.warnings if warning not in said]
    return {
        title: [*filter(len, blocks)] for title, blocks in content.items() if any(map(len, blocks))
    }


def _all_terms(record: Record) -> pd.DataFrame:
    return pd.concat([table for table in (record.ratios, record.terms) if len(table)])


def _sample(record: Record) -> str:
    about, geometry, layout = record.description, record.geometry, record.geometry.layout
    used = f"The estimation uses {counted(len(layout.used), 'row')}."
    if (curve := geometry.curve) is not None:
        shape = "exp(-d / range)" if curve.geometry == "line" else "K0(d / range)"
        strength = "" if about.source is None else f" * {about.source!r}"
        return (
            f"The effect of a {curve.geometry} source on {about.outcome!r} is amplitude{strength} "
            f"* {shape}, where d is {curve.name!r}, which runs "
            f"from {number(curve.distance.min())} to {number(curve.distance.max())}. {used}"
        )
    source = "a known policy field" if about.source is None else f"the policy {about.source!r}"
    text = f"The effect of {source} on {about.outcome!r}, in a "
    if (periods := layout.periods) is None:
        text += f"cross-section of {counted(len(layout.units), 'unit')}"
        text += ", taken to be at rest" if record.kind == "model" else ""
    else:
        text += (
            f"panel of {counted(len(layout.units), 'unit')} and {len(periods.times)} periods "
            f"({periods.labels[0]} to {periods.labels[-1]})"
        )
    if record.kind == "model":
        text += ", solved on " + ("the units as they come" if geometry.box is None else "a box")
    if geometry.network is not None:
        text += f", with a network of {counted(geometry.network.nnz, 'link')}"
        text += "" if geometry.box is None else " that supplies instruments"
    text += f"{'' if geometry.mapped or geometry.network is None else ' and no map'}. {used}"
    if silent := len(layout.rows) - len(layout.used):
        text += f" It leaves out {counted(silent, 'row')} without a usable outcome."
        if about.distance is None:
            text += " Their treatment still counts towards their neighbours' exposure."
    return text


def _data(record: Record) -> list[Block]:
    about = record.description
    model = [
        f"{label}: {', '.join(names)}."
        for label, names in [
            ("Fixed effects", about.effects),
            ("Controls", about.controls),
            ("Weights", [] if about.weights is None else [about.weights]),
            ("Errors", [about.covariance]),
        ]
        if names
    ]
    return [_sample(record), " ".join(about.notes), " ".join(model)]


def _estimates(record: Record) -> list[Block]:
    layout, units = record.geometry.layout, f"Intervals are at {100 * record.estimate.level:g}%."
    if record.geometry.mapped or record.kind == "decay" or record.description.distance:
        units += f" Distances are in {record.distance_unit}."
    if layout.periods is not None and record.kind == "model":
        units += f" Rates are per {layout.periods.step}."
    return [rounded(_all_terms(record)), units]


def _identification(record: Record) -> list[Block]:
    terms, extent = _all_terms(record), record.description.extent
    ends = terms[["ci_low", "ci_high"]].abs()
    loose = (terms["ci_low"] * terms["ci_high"] > 0) & (
        ends.max(axis=1) > LOOSE_INTERVAL_RATIO * ends.min(axis=1)
    )
    statuses = terms["status"].mask(loose & (terms["status"] == "ok"), "loose")
    having = {status: list(group.index) for status, group in terms.groupby(statuses)}
    blocks: list[Block] = []
    if record.estimate.ridge and record.kind == "model":
        blocks.append(
            "The range is not identified: the fit lies on a ridge, and stays about as good while "
            f"the range runs to the size of the map ({number(extent)}). Smooth regional trends "
            "look just like this. Do not report the range, or what moves with it, as a finding; "
            "absorb regional trends (region by period, in a panel) and see what remains."
        )
    rejected = record.failed_checks
    if rejected and not len(record.table("verdict")):  # Format 1 stores statuses without a verdict.
        blocks.append("The checks below reject the model, which every status and interval assumes.")
    doubted = "The tests or the data leave {} in doubt (weak): see the result and the warnings."
    little = "The data say little about {} (weak): report the interval, not the estimate."
    said = [
        template.format(listing(having[status]))
        for status, template in [
            ("ok", "If the model is right, the data pin down {}."),
            ("loose", f"Bounded, but not to within a factor of {LOOSE_INTERVAL_RATIO}: {{}}."),
            ("weak", doubted if len(record.table("verdict")) else little),
            ("boundary", "At the edge of what the model allows (boundary): {}."),
            ("fixed", "Set and not estimated (fixed): {}."),
        ]
        if status in having
    ]
    blocks.append(" ".join(said))
    if record.kind != "model":
        return blocks
    if record.policy[0].any() and "changed" in terms.index:
        blocks.append(
            "Some policy was in force from the start. The unit effects absorb its effect, so "
            "treated and untreated rest on the model alone. It is no part of "
            "changed and unchanged."
        )
    if len(record.ratios) or "kappa" not in terms.index:
        blocks.append(
            "A cross-section shows only ratios to kappa. To learn kappa, beta and the rates "
            "themselves, use a panel or fix beta."
        )
    if "nu_n" not in record.description.channels:
        blocks.append(
            "Without a network, nothing can be said of nu_n and lam."
            if record.geometry.box is None
            else "The policy does not vary with market position, so nothing can be said of nu_n."
        )
    return blocks


def _by_range(record: Record) -> list[Block]:
    reach, limit = record.estimate.terms.get("range"), record.estimate.max_range
    if reach is None:
        return []
    text = "No limit is set on the range."
    if limit is not None:
        default = ", the default" if record.description.default_max_range else ""
        text = f"Ranges up to max_range = {number(limit)} are entertained{default}."
    elif reach.status == "ok":
        return [f"{text} One above {number(reach.ci_high)} would change little."]
    if not len(table := record.table("by_range")):
        return [text]
    if record.estimate.by_reassignment:
        text += " Here are the effects under lower limits."
    else:
        text += (
            " Here are least-squares effects with the range held at each value, and the other "
            "rates as fitted. A limit rules out the rows beyond it."
        )
    cells = table.apply(interval, axis=1).unstack("term", sort=False).fillna("-")
    shown = [name for name in MEAN_EFFECTS if name in cells]
    shown = shown[2:] if record.policy[0].any() and shown[2:] else shown[:2]
    cells = cells[shown].rename(index=number)
    return [text, cells.rename_axis(index=None, columns=cells.index.name)]


def _workflow(record: Record) -> list[Block]:
    test, table = record.table("tests").loc["spillover"], record.table("workflow")
    effect = dict(table.xs("effect", level="term").iterrows())
    if np.isnan(p := test["p_value"]):
        first = f"The spillover test cannot be run: {test['note']}."
    elif p <= 1 - record.estimate.level:
        first = (
            f"The spillover test rejects ({p_value(p)}): the outcome moves with other "
            "units' policy. Regional shocks can do that too, and so can an effect that is not "
            "proportional to the dose."
        )
    else:
        first = (
            f"The spillover test does not reject ({p_value(p)}). The paper would stop at "
            "the conventional estimate, but a test can miss spillovers that are there."
        )
    if np.isnan(effect["conventional"]["estimate"]):
        return [
            first,
            "A row's own policy does not vary beyond the fixed effects and controls, so there is "
            "no conventional estimate: all rests on what reaches it from others.",
            rounded(table.dropna(subset="estimate")),
        ]
    exposure = f"The regression on exposure to others gives {interval(effect['exposure'])}."
    if np.isnan(effect["exposure"]["estimate"]):
        exposure = "No exposure varies apart from the own policy, so there is no such regression."
    return [
        f"1. {first}",
        "2. The conventional regression, which assumes no spillovers, puts the mean effect on "
        f"treated rows at {interval(effect['conventional'])}.",
        f"3. {exposure}",
        f"4. The structural fit: {interval(effect['structural'])}. {_agreement(effect)}".strip(),
        rounded(table),
    ]


def _agreement(effect: dict[Any, Any]) -> str:
    ours, theirs = effect["structural"], effect["exposure"]
    if np.isnan(theirs["estimate"]) or ours["estimate"] == 0:
        return ""
    gap = abs(theirs["estimate"] / ours["estimate"] - 1)
    if gap <= AGREEMENT:
        return f"The two agree by the paper's rule of {AGREEMENT:.0%}: they differ by {gap:.0%}."
    verdict = f"The two disagree by the paper's rule of {AGREEMENT:.0%}: they differ by {gap:.0%}"
    if max(ours["ci_low"], theirs["ci_low"]) <= min(ours["ci_high"], theirs["ci_high"]):
        return f"{verdict}. Their intervals overlap, so noise may be the reason."
    return f"{verdict}, and their intervals do not overlap. At least one is misspecified."


def _checks(record: Record) -> list[Block]:
    tests, size = record.table("tests"), 1 - record.estimate.level
    checks, lines = tests.loc[checks_among(record.p_values, record.estimate.terms)], []
    for name, (p, note) in checks[["p_value", "note"]].iterrows():
        title = f"The {TEST_NAMES.get(str(name), name)} test"
        if np.isnan(p):
            lines.append(f"{title} is not run: {note}.")
        elif p <= size:
            lines.append(f"{title} rejects ({p_value(p)}): {CHECKS[str(name)]}.")
        else:
            lines.append(f"{title} does not reject ({p_value(p)}).")
    if (checks["p_value"] < size).any() and not record.failed_checks:
        lines.append("Among so many checks that may be chance, so no status is changed for it.")
    return [" ".join(lines)]


def decomposition_section(record: Record) -> list[Block]:
    """Return the decomposition of the mean effect, with a word on how to read it."""
    table = record.table("decomposition")
    rows = table.index[0][0]
    text = (
        f"The mean effect on {rows} rows. The direct part is the effect with no diffusion; each "
        "channel's part is what it adds alone, and the interaction is the rest."
    )
    if is_irregular(record.estimate) and not record.estimate.by_reassignment:
        text += " As some terms are weak or on the boundary, these intervals are only a guide."
    return [text, rounded(table.loc[rows])]
