"""The fits to the full county panel. The book saves their results, and cannot ship the data."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from spillover.fitting.fit import fit
from spillover.fitting.rings import fit_rings
from spillover.results.result import Fit
from spillover_book import datasets, tables
from spillover_book.originals import Folder
from spillover_book.typeset import ENDS, p_value, with_interval

OUTCOMES = {"Teen employment": "log_teen_emp", "Average pay": "log_pay"}
ROLES: dict[str, Any] = {
    "source": "log_mw_gap",
    "unit": "fips",
    "time": "year",
    "lat": "lat",
    "lon": "lon",
}
# The values of max_range that are tried, and those of them at which Indiana follows Illinois.
LIMITS = (40, 80, 160, 330, 660, 1300)
COUNTERFACTUAL_LIMITS = (80, 330)
STATES = ["Indiana", "Kentucky", "Ohio", "Iowa"]
# The first release's chapter reads these rows of the GMM's results, and today's does not.
RELEASED_TERMS = ["conventional", "exposure", "structural", *STATES]
REMEDIES: dict[str, dict[str, Any]] = {
    "Baseline": {},
    "Bandwidth 400 miles": {"bandwidth": 400},
    "State clusters": {"cluster": "state"},
    "Region by year": {"absorb": ["region^year"]},
    "Region by year, state clusters": {"absorb": ["region^year"], "cluster": "state"},
}
MAIN = ("Distance alone", "Within regions", "With commuting")
# The miles across a unit in each scenario of the simulation.
WIDTHS = {"serial": 5, "merged 4": 10, "merged 16": 20, "merged 36": 30}
KEYS = ["outcome", "specification", "term"]
TABLES = ("minimum_wage_reassigned", "minimum_wage_full")

Results = Iterator[tuple[str, pd.DataFrame]]


def results(data: str, folder: Folder, save: bool) -> list[pd.DataFrame]:
    """Return the results by randomisation inference, and those of the paper's estimator.

    They are the saved ones, unless ``data`` is "full". Each is indexed by `KEYS`, and the row of a
    test holds its p-value as the ``estimate``.
    """
    if tables.is_full(data, "sample", save):
        return refit(folder, save)
    return [tables.saved(name).set_index(KEYS) for name in TABLES]


def refit(folder: Folder = None, save: bool = False) -> list[pd.DataFrame]:
    """Compute what `results` returns, and perhaps save it."""
    panel, commuting = datasets.full_panel(folder)
    found = []
    for estimator in (by_reassignment, by_gmm):
        parts = {
            (label, specification): rows
            for label, outcome in OUTCOMES.items()
            for specification, rows in estimator(panel, commuting, outcome)
        }
        found.append(pd.concat(parts, names=KEYS)[[*ENDS, "status"]])
    if save:
        reassigned, full = (table.reset_index() for table in found)
        released = full["term"].isin(RELEASED_TERMS)
        tables.save("minimum_wage_reassigned", reassigned)
        tables.save("minimum_wage_full", full[~released])
        tables.save_released_rows("minimum_wage_full", full[released])
        # The README shows this one.
        summary = fit(panel, outcome="log_teen_emp", assigned_by="state", **ROLES).summary()
        tables.save("minimum_wage_summary", pd.DataFrame({"text": [str(summary)]}))
    return found


def by_reassignment(panel: pd.DataFrame, commuting: pd.DataFrame, outcome: str) -> Results:
    """Yield each specification that shuffles the states' histories, with its results."""
    call: dict[str, Any] = ROLES | {"outcome": outcome, "assigned_by": "state"}
    alone = fit(panel, **call)
    yield "Distance alone", pd.concat([_listed(alone), two_way(alone, panel, outcome)])
    yield "With commuting", _listed(fit(panel, **call, network=commuting))
    yield "Within regions", _listed(fit(panel, **call, strata="region"))
    yield "Rings", _listed(fit_rings(panel, **call, rings=[0, 30, 60, 90]))
    for miles in LIMITS:
        limited = fit(panel, **call, max_range=miles)
        parts = [_listed(limited)]
        if miles in COUNTERFACTUAL_LIMITS:
            parts.append(indiana_follows_illinois(limited, panel))
        yield f"Up to {miles} miles", pd.concat(parts)


def by_gmm(panel: pd.DataFrame, commuting: pd.DataFrame, outcome: str) -> Results:
    """Yield the paper's estimator under the `REMEDIES`: for pay, only the first and the last."""
    names = list(REMEDIES)
    for name in [names[0], names[-1]] if outcome == "log_pay" else names:
        call: dict[str, Any] = ROLES | REMEDIES[name]
        fitted = fit(panel, outcome=outcome, network=commuting, **call)
        methods = fitted.workflow().xs("effect", level="term")
        yield name, pd.concat([_listed(fitted), methods, indiana_follows_illinois(fitted, panel)])


def _listed(fitted: Fit) -> pd.DataFrame:
    return pd.concat([fitted.tidy(), fitted.tests()["p_value"].to_frame("estimate")])


def two_way(fitted: Fit, panel: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """Return the conventional coefficient times the mean change, to compare with ``changed``."""
    change = panel["log_mw_gap"] - panel.groupby("fips")["log_mw_gap"].transform("first")
    mean_change = change[(change != 0) & panel[outcome].notna()].mean()
    coefficient = fitted.workflow().xs("own", level="term").loc[["conventional"], ENDS]
    return mean_change * coefficient


def indiana_follows_illinois(fitted: Fit, panel: pd.DataFrame) -> pd.DataFrame:
    """Return the mean effect in some states, in the last year, of giving Indiana Illinois's law."""
    followed = panel[panel["state"] == "Illinois"].groupby("year")["log_mw_gap"].first()
    change = panel["year"].map(followed) - panel["log_mw_gap"]
    return fitted.counterfactual(
        change.where(panel["state"] == "Indiana", 0.0),
        by=panel["state"].where(panel["year"] == panel["year"].max(), "earlier"),
    ).loc[STATES]


def side_by_side(found: pd.DataFrame) -> pd.DataFrame:
    """Print one outcome's mean effects, in per cent, and its tests, for each of `MAIN`."""
    effects = {"changed": "With a rise", "unchanged": "Without"}
    tests = {"any_effect": "effect", "spillover": "spillover", "pre_trend": "pre-trend"}
    tests["design"] = "design"
    return pd.DataFrame(
        {
            name: {title: with_interval(found.loc[name, t], 100) for t, title in effects.items()}
            | {f"p, {title}": p_value(found.estimate[name, t]) for t, title in tests.items()}
            for name in MAIN
        }
    )


def by_width(draws: pd.DataFrame) -> pd.DataFrame:
    """Return the simulation's estimates of nu_s, with a column for each width of the units."""
    rows = draws[draws["term"] == "nu_s"]
    table = rows.pivot(index="replication", columns="scenario", values="estimate")
    return table[list(WIDTHS)].rename(columns=WIDTHS)
