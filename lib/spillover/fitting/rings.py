"""Effects by ring of distance and by step in a network, with no model of how they spread."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.estimation.errors import fit_error_model
from spillover.estimation.estimate import Estimate, Term, TestResult
from spillover.estimation.moments import NoVariation
from spillover.estimation.randomisation.ranks import noise_alerts, pre_trend_test
from spillover.estimation.randomisation.scores import Instruments, by_matrix, delays
from spillover.estimation.regression import check_level
from spillover.estimation.rings import (
    Exposures,
    expected_exposure,
    ring_of,
    ring_scores,
    ring_terms,
    ring_tests,
)
from spillover.estimation.status import assign_status, precision_doubts
from spillover.fitting.steps import make_record, read_inputs, run_estimator
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.map_warnings import shared_histories
from spillover.inputs.rings import choose_rings
from spillover.inputs.sample import name_columns
from spillover.model.parameters import Array
from spillover.numerics import one_blas_thread
from spillover.results import checks
from spillover.results.record import COLUMNS, Record, tabulate_terms
from spillover.results.result import Fit

# Beyond this many links a unit, the picture of a model shows one step and not two, because the
# pairs that are two steps apart grow with the square.
MOST_LINKS_FOR_TWO_STEPS = 20


@one_blas_thread
def fit_rings(
    data: Any,
    *,
    outcome: str,
    source: str | None = None,
    rings: Sequence[float] | None = None,
    steps: int | None = None,
    exposure: str | None = None,
    distance: str | None = None,
    coords: Sequence[str] | None = None,
    lat: str | None = None,
    lon: str | None = None,
    distance_unit: str = "miles",
    unit: str | None = None,
    time: str | None = None,
    period: str | float | None = None,
    network: Any = None,
    controls: Sequence[str] = (),
    absorb: Sequence[str | Sequence[str]] = (),
    weights: str | None = None,
    cluster: str | None = None,
    bandwidth: float | None = None,
    errors: str | None = None,
    level: float = 0.95,
    assigned_by: str | Sequence[str] | None = None,
    strata: str | None = None,
    assignments: Any = None,
    draws: int | None = None,
    seed: int | None = None,
) -> Fit:
    r"""Regress an outcome on a unit's own source, and on that of others in rings round it.

    .. math:: Y_{it} = b_0 S_{it} + \sum_k b_k\, x_{kit} + X_{it}^\top\gamma
        + \text{fixed effects} + \varepsilon_{it}

    Here :math:`x_k` is the exposure to ring or step :math:`k`. Whatever lies beyond the last is
    taken to have no effect, and so is past policy. Without a design this is least squares. With
    one, expected exposure is controlled for (Borusyak and Hull 2023), residuals are weighted, and
    each interval inverts a randomisation test. Arguments not listed here are those of `fit`.

    Parameters
    ----------
    data : data frame
    source : str
        The policy. With ``distance`` it is the source's strength, which by default is 1.
    rings : list of float, optional
        Increasing edges. A ring holds its outer edge, and the first its inner edge too. By default
        they come from the places alone, and the summary prints them. An empty list means no rings.
    steps : int, optional
        Step k holds the units exactly k links away, whatever the links' weights. By default 1.
    exposure : {"share", "count", "nearest"}
        "share", the default, is the mean source of the others in the ring, with having none
        controlled for. "count" is their summed source, with their number controlled for.
        "nearest" marks the untreated rows whose nearest treated unit is in the ring.
    distance : str, optional
        A column of distances from one source. The regressors are then the source times being in
        each ring, with the source and the rings themselves controlled for. Here ``time`` without
        ``unit`` means repeated cross-sections.

    Returns
    -------
    Fit
        Its terms are ``own``, ``ring1``, ``ring2``, ... and ``step1``, ``step2``, ....

    Examples
    --------
    Each treated unit within a distance of 1 raises the outcome by 0.5.

    >>> import numpy as np, pandas as pd, spillover as sp
    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.uniform(0, 20, (2, 600))
    >>> s = rng.integers(2, size=600)
    >>> near = (np.hypot(x - x[:, None], y - y[:, None]) <= 1) @ s - s
    >>> z = 2 * s + 0.5 * near + rng.normal(0, 0.1, 600)
    >>> df = pd.DataFrame({"x": x, "y": y, "s": s, "z": z})
    >>> fit = sp.fit_rings(
    ...     df, outcome="z", source="s", coords=("x", "y"), rings=[0, 1], exposure="count"
    ... )
    >>> fit.tidy()["estimate"].round(1).to_dict()
    {'own': 2.0, 'ring1': 0.5}
    """
    roles = name_columns(
        coords, lat, lon, controls, absorb, outcome=outcome, source=source, distance=distance,
        distance_unit=distance_unit, unit=unit, time=time, period=period, weights=weights,
        cluster=cluster, assigned_by=assigned_by, strata=strata,
    )  # fmt: skip
    if outcome is None or (source is None and distance is None):
        raise ValueError("the fit needs an outcome and a source")
    check_level(level)
    inputs = read_inputs(
        data, roles, bandwidth, errors, network=network, assignments=assignments, draws=draws,
        seed=seed,
    )  # fmt: skip
    exposures = choose_rings(inputs, rings, steps, exposure)
    return run_estimator(regress_on_rings, inputs, exposures, level, errors)


def regress_on_rings(
    inputs: FitInputs,
    exposures: Exposures,
    level: float,
    errors: str | None = None,
    model: Array | None = None,
) -> Record:
    """Regress the outcome on the exposures, and a ``model``'s fitted effect too if there is one.

    Beside a model, a ring that does not vary is left out. Otherwise it is refused.
    """
    if exposures.kind != "distance" and not np.ptp(inputs.policy):
        raise NoVariation("source")
    inputs = inputs.with_controls(_controls(inputs, exposures))
    regressors = exposures.of(inputs.policy)
    kept, columns = inputs.independent(regressors), {}
    for at, name in enumerate(exposures.members):
        if at in kept:
            columns[name] = regressors[:, at]
        elif model is None:
            _explain_lost(inputs, exposures.edges, name, regressors[:, at])
    if not columns.keys() - {"own"}:
        raise NoVariation("source")
    if inputs.assignments is None:
        return by_least_squares(inputs, exposures, columns, level, errors, model)
    return by_randomisation(inputs, exposures, columns, level, model)


def _controls(inputs: FitInputs, exposures: Exposures) -> Array:
    """Return the part of each exposure that was not left to chance."""
    if inputs.assignments is None:
        return exposures.controls(inputs.policy)
    expected = expected_exposure(exposures, inputs.assignments, inputs.policy)
    if exposures.kind == "distance":
        return np.column_stack([expected, inputs.lagged(0)])
    return expected


def by_least_squares(
    inputs: FitInputs,
    exposures: Exposures,
    columns: dict[str, Array],
    level: float,
    errors: str | None,
    model: Array | None,
) -> Record:
    """Estimate the coefficients of ``columns`` by least squares, with robust errors."""
    regressors = np.column_stack(list(columns.values()))
    if errors is not None:
        places = inputs.places
        fitted = fit_error_model(inputs.sample.outcome, regressors, inputs.projection, places)
        inputs = inputs.with_projection(places.whitened(inputs.projection, fitted))
    regression = inputs.regress(regressors)
    terms = {name: regression.term(at, level) for at, name in enumerate(columns)}
    implied = None if model is None else inputs.projection.residualize(model) @ regression.influence
    tests = partial(_regression_tests, inputs, columns, exposures.edges)
    return _record(inputs, exposures, Estimate(terms, level), tests, implied)


def by_randomisation(
    inputs: FitInputs,
    exposures: Exposures,
    columns: dict[str, Array],
    level: float,
    model: Array | None,
) -> Record:
    """Estimate the coefficients of ``columns`` by inverting a randomisation test for each."""
    design, outcome, names = inputs.assignments, inputs.sample.outcome, list(columns)
    assert design is not None
    regressors = np.column_stack(list(columns.values()))
    weights = inputs.residual_weights().fit(outcome)
    residuals, tested_outcome = weights.refit_beyond(outcome, regressors)

    stacked = np.column_stack([tested_outcome, outcome if model is None else model, regressors])
    scores = ring_scores(exposures, design, inputs.policy, weights(stacked))
    scores = scores[:, [name in columns for name in exposures.members]]
    on_outcome, on_model, on_regressors = scores[0], scores[1], scores[2:]
    terms, unsure = ring_terms(on_outcome, on_regressors, names, level)
    implied = None if model is None else np.linalg.solve(on_regressors[..., 0].T, on_model[:, 0])

    tests = ring_tests(on_outcome, on_regressors, names)
    itself = [by_matrix(sparse.eye_array(len(design.group)))]
    instruments = Instruments(design, itself, delays(inputs.geometry.layout.times), inputs.rows)
    tests["pre_trend"] = pre_trend_test(instruments, weights, residuals)

    reason = design.too_few(level)
    alerts = [reason] if reason else noise_alerts(unsure, len(design.given))
    estimate = Estimate(terms, level, alerts=tuple(alerts), by_reassignment=True)
    return _record(inputs, exposures, estimate, partial(_with_design_test, inputs, tests), implied)


def _record(
    inputs: FitInputs,
    exposures: Exposures,
    estimate: Estimate,
    tests: Callable[[Record], pd.DataFrame],
    implied: Array | None,
) -> Record:
    """Give the terms their status. ``implied`` are the coefficients on a model's fitted effect."""
    terms, reasons = assign_status(estimate.terms, precision_doubts(estimate.terms))
    estimate = replace(estimate, terms=terms, warnings=tuple(reasons))
    rings, advice = _beside_edges(terms, exposures.edges), ""
    if implied is not None:  # The model's own record gives the advice.
        rings["model"] = implied
    elif inputs.assignments is None and exposures.kind != "distance":
        advice = shared_histories(inputs.geometry, inputs.policy)
    dose = 1.0 if exposures.kind == "nearest" else float(np.ptp(inputs.policy)) or 1.0
    tables, doses = {"rings": rings, "tests": tests}, dict.fromkeys(terms, dose)
    return make_record(inputs, estimate, tables, doses, exposure=exposures.kind, advice=advice)


def _beside_edges(terms: dict[str, Term], edges: list[float]) -> pd.DataFrame:
    """Return the terms as a table, with the edges of their rings."""
    names = [f"ring{k}" for k in range(1, len(edges))]
    rings = pd.DataFrame({"inner": edges[:-1], "outer": edges[1:]}, names, dtype=float)
    return tabulate_terms(terms)[COLUMNS].join(rings).rename_axis("term")


def _explain_lost(inputs: FitInputs, edges: list[float], name: str, column: Array) -> None:
    """Refuse a ring or step that has no variation of its own. The own source may have none."""
    absorbed = "the fixed effects, the controls"
    if inputs.assignments is not None:
        absorbed += ", its expected value under the design"
    if name.startswith("ring"):
        ring = int(name.removeprefix("ring"))
        name = f"{name}, from {edges[ring - 1]:g} to {edges[ring]:g},"
    if name == "own":
        inputs.sample.warnings.append(
            "A row's own source does not vary beyond the fixed effects and controls, so there is "
            "no term own."
        )
    elif not column.any():
        raise ValueError(
            f"{name} is empty: no row with an outcome is exposed to any policy "
            "through it; widen it, or leave it out"
        )
    else:
        raise ValueError(
            f"{name} is collinear with {absorbed} or the terms before it, so its "
            "effect cannot be told from theirs; merge it with another, or leave it out"
        )


def _with_design_test(
    inputs: FitInputs, tests: dict[str, TestResult], record: Record
) -> pd.DataFrame:
    return checks.tabulate(tests | {"design": checks.design_test(inputs)})


def _regression_tests(
    inputs: FitInputs, columns: dict[str, Array], edges: list[float], record: Record
) -> pd.DataFrame:
    names, model = list(columns), list(columns.values())
    regression = inputs.regress(np.column_stack(model))
    tests: dict[str, Any] = {"any_effect": partial(regression.test, range(len(names)))}
    if (distance := inputs.sample.distance) is None:
        others = [at for at, name in enumerate(names) if name != "own"]
        tests["spillover"] = partial(regression.test, others)
        tests["pre_trend"] = lambda: checks.added_variables(
            inputs, model, checks.later_policy(inputs), checks.NO_PERIODS_BEFORE
        )
    else:
        inside = ring_of(distance, edges[:2])
        tests["pre_trend"] = partial(
            checks.pre_trend_near_source, inputs, model, inside.astype(float)
        )
    tests["correlation"] = partial(checks.correlation_test, inputs, regression.residuals)
    return checks.tabulate({name: checks.attempt(test) for name, test in tests.items()})


def beside_model(inputs: FitInputs, record: Record) -> pd.DataFrame:
    """Return the default rings' estimates, and the same regression run on the fitted effect."""
    network, inputs = inputs.geometry.network, inputs.unweighted
    sparse_network = (
        network is not None and network.nnz <= MOST_LINKS_FOR_TWO_STEPS * network.shape[0]
    )
    try:
        rings = choose_rings(inputs, None, 2 if sparse_network else None, None)
        found = regress_on_rings(inputs, rings, record.estimate.level, model=record.estimate.fitted)
    except ValueError:  # No ring varies; the plot says so.
        return _beside_edges({}, [])
    return found.table("rings")
