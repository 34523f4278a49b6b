"""The tables that stand beside an estimate: simpler regressions, and the data for plots.

A `Record` calls each function here when its table is first asked for.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover.estimation.estimate import Estimate, Term
from spillover.estimation.exposure import exposure_terms, exposures
from spillover.estimation.hac import robust_covariance
from spillover.estimation.moments import group_means
from spillover.estimation.randomisation.scores import LEADS
from spillover.estimation.regression import t_interval
from spillover.estimation.status import assign_status, check_doubts, width_doubts
from spillover.inputs.fit_inputs import FitInputs
from spillover.model.parameters import Array
from spillover.results.checks import Checks
from spillover.results.effects import decompose
from spillover.results.record import COLUMNS, Record, tabulate_terms
from spillover.solvers.response import without_rounding

# Later periods are pooled in the event study, because few cohorts reach them.
LAGS = 6
# On each side of the border: enough to show a bend, and few enough for each to have a mean.
BINS = 7
# The last step of a network pools at least this many rows, or its mean would be noise.
FURTHEST_ROWS = 20
UNKNOWN = Term(np.nan, np.nan, np.nan, np.nan)


def verdict(doses: Mapping[str, float], record: Record) -> pd.DataFrame:
    """Return the terms that the tests or the outcome's range put in doubt, each with the reason."""
    terms, rows = record.estimate.ratios | record.estimate.terms, []
    if record.failed_checks:  # Its reason stands even if no term was ok.
        terms = {name: Term(*term.numbers) for name, term in terms.items()}
    doubts = check_doubts(terms, record.p_values, record.estimate.level, record.kind != "rings")
    for doubt in doubts + width_doubts(terms, record.description.outcome_range, doses):
        judged, reasons = assign_status(terms, [doubt])
        rows += [(name, *reasons) for name in terms if judged[name].status != terms[name].status]
        terms = judged
    return pd.DataFrame(rows, columns=["term", "warning"]).set_index("term")


def by_limit(found: Mapping[float, Mapping[str, Term]], name: str) -> pd.DataFrame:
    """Tabulate effects under several values of a range, or of its limit."""
    rows = [(at, term, *each[term].numbers) for at, each in found.items() for term in each]
    return pd.DataFrame(rows, columns=[name, "term", *COLUMNS]).set_index([name, "term"])


def by_range(checks: Checks, record: Record) -> pd.DataFrame:
    """Least-squares effects with the range held at each of several values."""
    inputs, found = checks.inputs, {}
    own = inputs.response.source
    for reach, effect in checks.at_ranges.items():
        exact = without_rounding(effect)
        columns = np.column_stack([exact, own] if "local" in record.estimate.terms else [exact])
        if len(inputs.independent(columns)) == columns.shape[1]:
            regression = inputs.regress(columns)
            contrasts = {name: means @ columns for name, means in group_means(own).items()}
            found[reach] = {
                name: regression.term(contrast, record.estimate.level)
                for name, contrast in (contrasts | {"multiplier": 0}).items()
            }
    return by_limit(found, "range")


def workflow(inputs: FitInputs, record: Record) -> pd.DataFrame:
    """The conventional, exposure and structural estimates."""
    inputs, level = inputs.unweighted, record.estimate.level
    own, plain = inputs.lagged(0), record.table("conventional")
    found: dict[str, dict[str, Term]] = {"conventional": {}, "exposure": {}}
    if len(plain):
        slope = Term(*plain.loc["own"])
        found["conventional"] = {"own": slope, "effect": slope.scaled(own[own != 0].mean())}
    given = inputs.sample.outcome, inputs.exposed(exposures), inputs.projection, inputs.kernel
    with suppress(ValueError):  # No exposure varies; the summary says so.
        found["exposure"] = exposure_terms(*given, level)
    found["structural"] = {"effect": record.estimate.terms.get("treated", UNKNOWN)}
    tables = {
        method: tabulate_terms(terms | {"effect": terms.get("effect", UNKNOWN)})
        for method, terms in found.items()
    }
    return pd.concat(tables, names=["method"])[COLUMNS]


def conventional(inputs: FitInputs, record: Record) -> pd.DataFrame:
    """The coefficient of a row's own policy, in the regression that assumes no spillovers."""
    inputs, own = inputs.unweighted, inputs.lagged(0)
    varies = inputs.independent(own[:, None])
    return tabulate_terms(
        {"own": inputs.regress(own).term(0, record.estimate.level)} if varies else {}
    )


def decomposition(inputs: FitInputs, record: Record) -> pd.DataFrame:
    return decompose(record.estimate, inputs.response, np.abs(record.policy).max())


def across_border(inputs: FitInputs, record: Record) -> pd.DataFrame:
    """Means of the fitted effect, and of that plus the residual, by distance to the border."""
    geometry, policy = inputs.geometry, inputs.policy
    treated = policy != 0
    if treated.all():
        treated = policy > (policy.min() + policy.max()) / 2
    distance = inputs.at_rows(np.array([geometry.distance_across(t) for t in treated]))
    side, groups = inputs.at_rows(treated), []
    for members in (side & np.isfinite(distance), ~side & np.isfinite(distance)):
        if not members.any():
            continue
        away = np.sort(np.abs(distance[members]))
        if geometry.mapped:  # Narrow bins near the border, where the profile bends.
            edges = np.quantile(away, (np.arange(1, BINS) / BINS) ** 1.5)
        else:  # One bin for each step, and the few furthest rows together.
            edges = np.arange(1.5, min(away[-FURTHEST_ROWS:][0], BINS))
        bins = np.searchsorted(edges, np.abs(distance))
        groups += [members & (bins == number) for number in np.unique(bins[members])]
    return group_effects(inputs, distance, groups, record)


def group_effects(
    inputs: FitInputs, distance: Array, groups: list[NDArray[np.bool_]], record: Record
) -> pd.DataFrame:
    """Return each group's mean distance, its fitted effect, and that plus its mean residual."""
    projection, fitted = inputs.unweighted.projection, record.estimate.fitted
    weights = projection.root_weights**2
    residuals = projection.residualize(inputs.sample.outcome - fitted)
    observed = fitted + residuals / projection.root_weights
    rows = []
    for members in groups:
        inside = members / (weights @ members)
        influence = projection.residualize(inside)
        variance, df = robust_covariance(influence, residuals, inputs.kernel, projection)
        share = (weights * inside)[members]
        mean = t_interval(
            float(share @ observed[members]), variance[0, 0], df, record.estimate.level
        )
        rows.append((share @ distance[members], *mean.numbers, share @ fitted[members]))
    table = pd.DataFrame(rows, columns=["distance", *COLUMNS, "model"], dtype=float)
    return table.sort_values("distance").set_index("distance")


def event_time(inputs: FitInputs, record: Record) -> pd.DataFrame:
    """One event-study regression, with binned ends, on the outcome and on the fitted effect."""
    inputs, rows = inputs.unweighted, []
    if (span := len(inputs.policy) - 1) > 0:
        first, last = -min(LEADS + 1, span), min(LAGS, span - 1)
        times = [*range(last + 1), *range(-2, first - 1, -1)]
        # A change k periods ago is the difference of two lags. The ends take in all beyond them.
        lags = {k: inputs.lagged(k) for k in range(first + 1, last + 1)}
        columns = np.column_stack([lags.get(k, 0.0) - lags.get(k + 1, 0.0) for k in times])
        if kept := inputs.independent(columns):
            regression = inputs.regress(columns[:, kept])
            model = inputs.projection.residualize(record.estimate.fitted) @ regression.influence
            rows = [(-1, 0.0, 0.0, 0.0, 0.0, 0.0)] + [
                (times[column], *regression.term(at, record.estimate.level).numbers, model[at])
                for at, column in enumerate(kept)
            ]
    table = pd.DataFrame(rows, columns=["event_time", *COLUMNS, "model"], dtype=float)
    return table.sort_values("event_time").set_index("event_time")


def profile(refit: Callable[[], Estimate] | None, record: Record) -> pd.DataFrame:
    """The objective over the range. ``refit`` repeats the fit with the profile turned on."""
    estimate = record.estimate
    if refit is not None and "range" in estimate.terms and not estimate.profile.size:
        estimate = refit()
    table = pd.DataFrame(estimate.profile.reshape(-1, 3), columns=["range", "rise", "multiplier"])
    return table.assign(critical_value=estimate.critical_value).set_index("range")
