"""Effects by ring of distance and by step in a network, with no model of how they spread."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spillover.estimation import rings as exposure_maps
from spillover.estimation.errors import fit_error_model
from spillover.estimation.estimate import Estimate, Outcome, Term
from spillover.estimation.moments import NoVariation
from spillover.estimation.randomisation.ranks import noise_alerts, pre_trend_test
from spillover.estimation.randomisation.scores import Instruments, by_matrix, delays
from spillover.estimation.regression import check_level
from spillover.estimation.rings import (
    EXPOSURES,
    Exposures,
    expected_exposure,
    ring_scores,
    ring_terms,
    ring_tests,
)
from spillover.estimation.status import assign_status, precision_doubts
from spillover.fitting import steps as shared
from spillover.inputs.assignments import read_design
from spillover.inputs.columns import as_table
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.geometry import shared_histories
from spillover.inputs.limits import LIMITS, check_size, is_count
from spillover.inputs.sample import name_columns
from spillover.model.parameters import Array
from spillover.numerics import one_blas_thread
from spillover.results import checks
from spillover.results.checks import correlation_test
from spillover.results.record import COLUMNS, Record, tabulate_terms
from spillover.results.result import Fit

# Beyond this many links a unit, the picture of a model shows one step and not two, because the
# pairs that are two steps apart grow with the square.
DENSE = 20
# The most rings, and the most steps. Each is a matrix, so a mistyped number would fill the memory.
MOST = 50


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
    data = as_table(data)
    sample, geometry = shared.read_table(data, roles, network)
    policy = np.ones((geometry.layout.period.max() + 1, len(geometry.layout.units)))
    if sample.policy is not None:
        policy = np.nan_to_num(sample.policy)  # Round one source, a row left out may have none.
    design = read_design(data, roles, sample, geometry, assignments, draws, seed)
    inputs = shared.build_inputs(data, roles, sample, geometry, policy, bandwidth, errors, design)
    chosen = choose_rings(inputs, rings, steps, exposure)
    with shared.naming_columns(roles, inputs):
        if source is not None and distance is None and not np.ptp(policy):
            raise NoVariation("source")
        found = regress_on_rings(inputs, chosen, level, errors)
    terms, reasons = assign_status(found.terms, precision_doubts(found.terms))
    estimate = Estimate(
        terms, level, warnings=tuple(reasons), alerts=tuple(found.alerts),
        by_reassignment=inputs.assignments is not None,
    )  # fmt: skip
    tables = {
        "rings": _beside_edges(terms, chosen.edges),
        "tests": partial(_tests, found, chosen.edges),
    }
    doses = dict.fromkeys(terms, 1.0 if exposure == "nearest" else float(np.ptp(policy)) or 1.0)
    described: dict[str, Any] = {"exposure": chosen.kind}
    if inputs.assignments is None and distance is None:
        described["advice"] = shared_histories(geometry, policy)
    return Fit(shared.make_record(found.inputs, roles, estimate, tables, doses, **described), data)


def _beside_edges(terms: dict[str, Term], edges: list[float]) -> pd.DataFrame:
    """Return the terms as a table, with the edges of their rings."""
    names = [f"ring{k}" for k in range(1, len(edges))]
    rings = pd.DataFrame({"inner": edges[:-1], "outer": edges[1:]}, names, dtype=float)
    return tabulate_terms(terms)[COLUMNS].join(rings).rename_axis("term")


def choose_rings(inputs: FitInputs, rings: Any, steps: Any, exposure: str | None) -> Exposures:
    """Check the user's rings and steps, or choose them without looking at the outcome."""
    geometry, distance = inputs.geometry, inputs.sample.distance
    if distance is not None and exposure is not None:
        raise ValueError("with distance, the exposure is being in the ring: leave exposure out")
    if exposure not in (None, *EXPOSURES):
        raise ValueError(f"exposure must be one of {', '.join(EXPOSURES)}, not {exposure!r}")
    if steps is None:
        steps = 1 if geometry.network is not None and distance is None else 0
    if not is_count(steps, 0, MOST):
        raise ValueError(f"steps must be a whole number from 0 to {MOST}, not {steps!r}")
    if steps and (geometry.network is None or distance is not None):
        raise ValueError("steps needs a network, and cannot go with distance")
    if rings is not None:
        edges = _checked_edges(rings)
    elif distance is not None:
        edges = exposure_maps.edges_round_source(distance[inputs.lagged(0) != 0])
    else:
        edges = exposure_maps.edges_on_map(geometry.points) if geometry.mapped else []
    if edges and distance is None and not geometry.mapped:
        raise ValueError("rings needs places: give coords, lat and lon, or distance")
    if len(edges) < 2 and not steps:
        raise ValueError("there is no ring or step: say where the units are, or give a network")
    kind = "distance" if distance is not None else exposure or "share"
    return Exposures(_members(inputs, edges, int(steps)), kind, inputs.rows, edges)


def _checked_edges(rings: Any) -> list[float]:
    try:
        edges = np.array(rings, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if (
        edges.ndim != 1
        or len(edges) == 1
        or len(edges) > MOST + 1
        or not (np.isfinite(edges).all() and (edges >= 0).all() and (np.diff(edges) > 0).all())
    ):
        raise ValueError(
            f"rings must list from 2 to {MOST + 1} increasing, finite edges that are not negative, "
            f"such as [0, 3, 6], not {rings!r}"
        )
    return edges.tolist()


def _members(inputs: FitInputs, edges: list[float], steps: int) -> dict[str, Any]:
    """Return what `Exposures.members` describes."""
    geometry, (periods, units) = inputs.geometry, inputs.policy.shape
    if (distance := inputs.sample.distance) is not None:
        table = np.zeros((units, periods))
        table[inputs.rows] = exposure_maps.ring_of(distance, edges)
        return {f"ring{k}": 1.0 * (table == k) for k in range(1, len(edges))}
    members = {"own": sparse.eye_array(units, format="csr")}
    if edges:
        chords, layout, tree = np.array(edges), geometry.layout, KDTree(geometry.points)
        if layout.degrees:  # The points lie in space, where an arc is shortened to its chord.
            chords = 2 * layout.radius * np.sin(np.minimum(chords / layout.radius, np.pi) / 2)
        if units**2 > LIMITS["links"]:
            check_size("links", int(tree.count_neighbors(tree, chords[-1])))
        members |= exposure_maps.pairs_by_ring(geometry.points, chords.tolist())
    if steps:
        members |= exposure_maps.pairs_by_step(geometry.network, steps)
    return members


class RingFit(NamedTuple):
    """A regression on rings. ``implied`` holds its coefficients on another outcome, if given."""

    inputs: FitInputs
    columns: Array
    terms: dict[str, Term]
    implied: Array
    tests: dict[str, Outcome]
    alerts: list[str]


def regress_on_rings(
    inputs: FitInputs,
    exposures: Exposures,
    level: float,
    errors: str | None = None,
    model: Array | None = None,
) -> RingFit:
    """Run the regression. Beside a ``model``'s effect, rings that do not vary are left out."""
    policy, design = inputs.policy, inputs.assignments
    columns, outcome = exposures.of(policy), inputs.sample.outcome
    if design is None:
        inputs = inputs.with_controls(exposures.controls(policy))
    else:
        controls = expected_exposure(exposures, design, policy)
        if exposures.kind == "distance":
            controls = np.column_stack([controls, inputs.lagged(0)])
        inputs = inputs.with_controls(controls)
    kept, names = inputs.independent(columns), list(exposures.members)
    if model is None:
        for at in sorted(set(range(len(names))) - set(kept)):
            _explain_lost(inputs, exposures.edges, names[at], columns[:, at])
    names, columns = [names[at] for at in kept], columns[:, kept]
    if not set(names) - {"own"}:
        raise NoVariation("source")
    outcomes = np.column_stack([outcome, outcome if model is None else model])

    if design is None:
        if errors is not None:
            places = inputs.places
            fitted = fit_error_model(outcome, columns, inputs.projection, places)
            inputs = inputs.with_projection(places.whitened(inputs.projection, fitted))
        regression = inputs.regress(columns)
        terms = {name: regression.term(at, level) for at, name in enumerate(names)}
        implied = inputs.projection.residualize(outcomes[:, 1]) @ regression.influence
        return RingFit(inputs, columns, terms, implied, {}, [])

    weights = inputs.residual_weights().fit(outcome)
    residuals, outcomes[:, 0] = weights.refit_beyond(outcome, columns)
    weighted = weights(np.hstack([outcomes, columns]))
    scores = ring_scores(exposures, design, policy, weighted)[:, kept]
    found, unsure = ring_terms(scores[0], scores[2:], level)
    implied = np.linalg.solve(scores[2:, :, 0].T, scores[1, :, 0]).astype(float)
    tests = ring_tests(scores[0], scores[2:], names)
    itself = [by_matrix(sparse.eye_array(policy.shape[1]))]
    instruments = Instruments(design, itself, delays(inputs.geometry.layout.times), inputs.rows)
    tests["pre_trend"] = pre_trend_test(instruments, weights, residuals)
    alerts = noise_alerts([names[at] for at in unsure], len(design.given))
    if reason := design.too_few(level):
        alerts = [reason]
    return RingFit(inputs, columns, dict(zip(names, found, strict=True)), implied, tests, alerts)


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


def _tests(found: RingFit, edges: list[float], fit: Record) -> pd.DataFrame:
    inputs, names = found.inputs, list(found.terms)
    if inputs.assignments is not None:
        return checks.tabulate(found.tests | {"design": shared.design_test(inputs)})
    regression, model = inputs.regress(found.columns), [*found.columns.T]
    tests: dict[str, Any] = {"any_effect": partial(regression.test, range(len(names)))}
    if (distance := inputs.sample.distance) is None:
        others = [at for at, name in enumerate(names) if name != "own"]
        tests["spillover"] = partial(regression.test, others)
        tests["pre_trend"] = lambda: checks.added_variables(
            inputs, model, checks.later_policy(inputs), checks.NO_PERIODS_BEFORE
        )
    else:
        inside = exposure_maps.ring_of(distance, edges[:2])
        tests["pre_trend"] = partial(
            checks.pre_trend_near_source, inputs, model, inside.astype(float)
        )
    tests["correlation"] = partial(correlation_test, inputs, regression.residuals)
    return checks.tabulate({name: checks.attempt(test) for name, test in tests.items()})


def beside_model(inputs: FitInputs, fit: Record) -> pd.DataFrame:
    """Return the default rings' estimates, and the same regression run on the fitted effect."""
    network, inputs = inputs.geometry.network, inputs.unweighted
    sparse_network = network is not None and network.nnz <= DENSE * network.shape[0]
    try:
        rings = choose_rings(inputs, None, 2 if sparse_network else None, None)
        found = regress_on_rings(inputs, rings, fit.estimate.level, model=fit.estimate.fitted)
    except ValueError:  # No ring varies; the plot says so.
        return _beside_edges({}, [])
    return _beside_edges(found.terms, rings.edges).assign(model=found.implied)
