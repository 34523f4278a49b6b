"""A fit on one screen: the effects, what they show, and what to do next."""

import math
import re
import textwrap
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spillover.inputs.columns import counted
from spillover.results.record import COLUMNS, Record

MOST_LINES, MOST_STEPS = 30, 2  # what fits on one screen
# Where the table must be cut, this leaves the own source and the nearest rings.
FEWEST_ROWS = 5
SCALES = {
    "share": "Each effect is per unit of the mean source in that ring or step",
    "count": "Each effect is per unit of the summed source in that ring or step",
    "nearest": "The untreated are grouped by where their nearest treated unit lies",
}
LABELS = {
    "treated": "On treated rows",
    "untreated": "On untreated rows",
    "changed": "Where the policy changed",
    "unchanged": "Where it did not",
    "multiplier": "Per unit, in the long run",
    "local": "Per unit, staying put",
    "amplitude": "At the source",
    "range": "Range",
}

Block: TypeAlias = str | list[str] | pd.DataFrame
Sections = dict[str, list[Block]]
WIDTH = 78  # fits a terminal


class Text(str):
    """Text that a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def number(value: Any) -> str:
    """Round to three significant digits, or to a whole number above a thousand."""
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value + 0:.3g}"


def as_lines(blocks: list[Block]) -> list[str]:
    """Lay out paragraphs, lists and tables for a terminal."""
    fill = partial(textwrap.fill, width=WIDTH, break_on_hyphens=False)
    texts = []
    for block in filter(len, blocks):
        if isinstance(block, list):
            texts.append(
                "\n".join(fill(item, initial_indent="- ", subsequent_indent="  ") for item in block)
            )
        else:
            texts.append(fill(block) if isinstance(block, str) else block.to_string())
    # A control character in a column's name must not reach the terminal.
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n\n".join(texts))
    return [line.rstrip() for line in text.split("\n")]


def as_text(content: Sections) -> Text:
    """Lay out sections under their titles."""
    parts = [[title, "-" * len(title), *as_lines(blocks)] for title, blocks in content.items()]
    return Text("\n\n".join(map("\n".join, parts)))


def short(name: str) -> str:
    """Return a user's name for something, cut to fit in a label."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= 30 else name[:29] + "\u2026"


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table as text, without the names of its index."""
    return table.map(number).rename_axis([None] * table.index.nlevels)


def interval(row: Any) -> str:
    """Return an estimate with its interval."""
    return f"{number(row['estimate'])} ({number(row['ci_low'])} to {number(row['ci_high'])})"


def p_value(value: float) -> str:
    """Return a p-value as a clause."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def short_summary(record: Record) -> Text:
    """Return the result and the warnings about the data, shortened until they fit."""
    warnings = record.description.warnings
    opening, table, findings, steps = result(record)
    for rows, count in ((len(table), MOST_STEPS), (len(table), 1), (FEWEST_ROWS, 1)):
        rest = (
            f"tidy() has {counted(len(table) - rows, 'more term')}. " if rows < len(table) else ""
        )
        lines = as_lines([opening, table[:rows], rest + findings])
        lines += ["", "What to do next:", *as_lines([steps[:count]])] if steps else []
        if len(lines) + min(len(warnings), 3) + (2 if warnings else 0) <= MOST_LINES:
            break
    if not warnings:
        return Text("\n".join(lines))
    room = max(MOST_LINES - len(lines) - 2, 1)
    sentences = [re.split(r"(?<=\.) (?=[A-Z])", text)[0] for text in warnings]
    clipped = [textwrap.shorten(text, WIDTH - 2, placeholder=" ...") for text in sentences]
    others = f"And {len(warnings) - room + 1:,} more."
    for shown in (warnings, sentences, clipped, [*clipped[: room - 1], others]):
        if len(listed := as_lines([[*shown]])) <= room:
            break
    title = "About the data:" if shown == warnings else "About the data (fit.warnings has more):"
    return Text("\n".join([*lines, "", title, *listed]))


def result(record: Record) -> tuple[str, pd.DataFrame, str, list[str]]:
    """Return the few lines that a reader can use, and any reason to distrust them."""
    rows = _headline_terms(record)
    return (
        _opening(record, rows),
        _table(record, rows),
        _findings(record, rows),
        _next_steps(record),
    )


def _headline_terms(record: Record) -> list[str]:
    terms = list(record.estimate.terms)
    if record.kind != "model":
        return terms
    shown = ["treated", "untreated"]
    if "changed" in terms and record.policy[0].any():
        shown = ["changed", "unchanged"]
    if record.policy.all():  # A source that is never zero has no untreated rows to compare with.
        shown = ["multiplier", "local", *shown]
    # The first release saved no mean effects.
    return [name for name in shown if name in terms] or ["multiplier"]


def _opening(record: Record, rows: list[str]) -> str:
    about, layout = record.description, record.geometry.layout
    subject = "the policy" if record.kind == "model" else "the source"
    subject = subject if about.source is None else repr(short(about.source))
    if rows[0] == "changed" and layout.periods is not None:
        subject = f"the changes in {subject} since {layout.periods.labels[0]}"
    text = f"The effect of {subject} on {short(about.outcome)!r}, in "
    text += counted(len(layout.used), "row")
    if layout.periods is not None:
        text += f" of {len(layout.periods.times)} periods"
    errors = about.covariance.split(";")[0].split(" (")[0]
    text += f". {'Intervals come from' if record.estimate.by_reassignment else 'Errors:'} {errors}"
    if (limit := record.estimate.max_range) is not None:
        text += f". The range is taken to be at most {number(limit)} {short(record.distance_unit)}"
    if (scale := SCALES.get(about.exposure or "")) is not None:
        text += f". {scale}"
    return f"{text}."


def ring_label(record: Record, name: str) -> str:
    """Say in words which ring or step a term is."""
    if name == "own":
        return "Own source"
    if name.startswith("step"):
        return f"{counted(int(name.removeprefix('step')), 'link')} away"
    inner, outer = record.table("rings").loc[name, ["inner", "outer"]]
    return f"{inner:,g} to {outer:,g}"


def _table(record: Record, rows: list[str]) -> pd.DataFrame:
    terms, shown = record.terms, {}

    def ring(name: str) -> str:
        has_unit = name.startswith("ring") and " " not in record.distance_unit
        unit = f" {record.distance_unit}" if has_unit else ""
        return f"{ring_label(record, name)}{unit} ({name})"

    for name in rows:
        shown[ring(name) if record.kind == "rings" else f"{LABELS[name]} ({name})"] = terms.loc[
            name
        ]
    if (usual := _conventional(record, rows[0])) is not None:
        shown["Conventional: no spillovers"] = usual
    others = "amplitude" if record.kind == "decay" else rows[-1]
    is_spillover = others in ("amplitude", "untreated", "unchanged")
    if is_spillover and not _is_bounded(record, terms.loc[others]):
        for name, row in record.table("rings").iterrows():
            if name in ("ring1", "step1") and np.isfinite(row["ci_high"] - row["ci_low"]):
                shown[f"No model, {ring(name)}"] = row
    cells = [
        (
            number(row["estimate"]),
            f"{number(row['ci_low'])} to {number(row['ci_high'])}",
            row.get("status", ""),
        )
        for row in shown.values()
    ]
    return pd.DataFrame(
        cells, list(shown), ["estimate", f"{100 * record.estimate.level:g}% interval", "status"]
    )


def _is_bounded(record: Record, row: pd.Series) -> bool:
    return bool(row["ci_high"] - row["ci_low"] < record.description.outcome_range)


def _conventional(record: Record, headline: str) -> pd.Series | None:
    """The regression on a row's own policy, on the scale of the first term that is shown."""
    if not len(table := record.table("conventional")):
        return None
    layout = record.geometry.layout
    policy = record.policy - record.policy[0] if headline == "changed" else record.policy
    doses = policy[layout.period, layout.unit][layout.used]
    dose = 1 if headline == "multiplier" else doses[doses != 0].mean()
    scaled = table.loc["own", COLUMNS] * dose
    scaled[["ci_low", "ci_high"]] = sorted(scaled[["ci_low", "ci_high"]])
    return scaled


def _findings(record: Record, rows: list[str]) -> str:
    """Say whether there is an effect and a spillover, by the tests and the intervals together."""
    failed, p_values, terms = record.failed_checks, record.p_values, record.estimate.terms
    doubt = " ".join(record.table("verdict")["warning"].iloc[:1]) if failed else ""
    if "design" in failed:
        return f"{doubt} That test has {p_value(p_values['design'])}."
    effects = [name for name in rows if name != "range"]
    spilled = [name for name in effects if name.startswith(("un", "ring", "step"))]
    size, said = 1 - record.estimate.level + 1e-9, []
    for test, what, names in [
        ("any_effect", "an effect", effects),
        ("spillover", "a spillover", spilled),
    ]:
        if np.isnan(p := p_values.get(test, np.nan)):
            continue
        signed = [name for name in names if not terms[name].holds_zero]
        if p <= size and p_values.get("any_effect", 0) > size:
            doubt_cast = "the test of any effect does not"
        elif p <= size and names and not signed:
            doubt_cast = f"{'each' if names[1:] else 'its'} interval holds zero"
        elif p > size and signed:
            doubt_cast = f"the interval for {signed[0]} excludes zero"
        else:
            said.append(f"The data {'show' if p <= size else 'do not show'} {what} ({p_value(p)}).")
            continue
        found = f"the test finds {'one' if p <= size else 'none'} ({p_value(p)})"
        said.append(f"The evidence of {what} is mixed: {found}, but {doubt_cast}.")
    text = " ".join([*said, *_reach(record, spilled)])
    if doubt and text:
        return f"{doubt} At face value, {text[0].lower()}{text[1:]}"
    return doubt or text


def _reach(record: Record, spilled: list[str]) -> list[str]:
    """Say how far a spillover reaches."""
    terms, unit, said = record.estimate.terms, short(record.distance_unit), []
    if record.kind == "rings":
        return ["Rings say nothing of what lies beyond the last, or of what arrives late."]
    if (reach := terms.get("range")) is not None:
        if reach.ci_low > 0 and record.terms.loc["range", "status"] == "ok":
            said.append(f"It fades by a factor of e every {interval(vars(reach))} {unit}.")
        elif np.isfinite(reach.ci_high):
            ends = f"{number(reach.ci_low)} to {number(reach.ci_high)}"
            said.append(f"The range could be anything from {ends} {unit}.")
        else:
            said.append("The data set no limit on how far an effect reaches.")
    name = "nu_n" if "nu_n" in terms else "nu_n/kappa"
    if (rate := (record.estimate.ratios | terms).get(name)) is not None:
        said.append(f"The rate of spread along links, {name}, is {interval(vars(rate))}.")
    return said


def _remedy(record: Record, check: str) -> str:
    geometry, panel = record.geometry, record.geometry.layout.periods is not None
    if check == "design":
        return (
            "State the design that was used, with strata, two stages or assignments. If the policy "
            "was not drawn by chance, these intervals are only a guide."
        )
    if check == "jump":
        return "Try local=True, which lets a part of the effect stay put."
    if check == "shape":
        return "Try the other geometry, another scale for the outcome, or more controls."
    if check == "correlation":
        tries = []
        if record.kind != "decay" and geometry.box is None:
            tries.append("assigned_by if the policy was set for groups")
        if (geometry.mapped or panel) and not record.description.covariance.startswith("fitted"):
            tries.append('errors="fitted"')
        return f"Try {', or '.join([*tries, 'wider clusters'])}."
    if geometry.mapped and record.kind != "decay":
        effects = "region-by-period" if panel else "region"
        return f"Absorb regional trends, with {effects} effects, and see what remains."
    return (
        "Control for what else differs between the exposed rows and the rest, and see what remains."
    )


def _next_steps(record: Record) -> list[str]:
    estimate, steps = (
        record.estimate,
        [_remedy(record, check) for check in record.failed_checks[:1]],
    )
    if record.failed_checks == ["design"]:  # All else rests on it.
        return steps
    steps += estimate.alerts
    weighted = record.description.covariance.startswith("fitted")
    if record.description.advice and not weighted and record.failed_checks[:1] != ["correlation"]:
        steps.append(record.description.advice)
    if (
        record.kind == "model"
        and estimate.max_range_binds
        and record.description.default_max_range
        and estimate.accepted
    ):
        steps.append(
            "Set max_range to the longest range that you can defend; summary(full=True) shows "
            "what it changes."
        )
    elif record.kind == "model" and estimate.ridge:
        steps.append("Set max_range: a very long range cannot be told from a regional trend.")
    mean_effect = estimate.terms.get("changed") or estimate.terms.get("treated")
    if estimate.accepted and mean_effect and np.isinf(mean_effect.width):
        steps.append("The data do not bound the model's effects. Report those of fit_rings.")
    rings = [term for name, term in estimate.terms.items() if name.startswith("ring")]
    if rings and not rings[-1].holds_zero:
        steps.append("Add wider rings: the last shows an effect, so the controls may have one too.")
    elif record.kind == "rings":
        steps.append("Check that other rings or steps tell the same story.")
    elif record.kind == "decay" or "rings" in record.tables:
        steps.append('Judge the model against a plain regression with plot("rings").')
    return steps[:MOST_STEPS]
