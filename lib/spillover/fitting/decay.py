"""Fitting an effect that decays with the distance from one source."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from spillover.estimation.estimate import Estimate, JointTest, Term
from spillover.estimation.gmm import gmm
from spillover.estimation.status import assign_status, decay_doubts
from spillover.fitting.rings import beside_model
from spillover.fitting.steps import make_record, read_inputs, run_estimator
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.geometry import Curve
from spillover.inputs.rings import edges_round_source
from spillover.inputs.sample import name_columns
from spillover.model.closed_forms import GEOMETRIES, decay_profile
from spillover.model.parameters import Array
from spillover.numerics import one_blas_thread
from spillover.results import diagnostics
from spillover.results.checks import Checks, attempt, pre_trend_near_source, tabulate
from spillover.results.record import Record
from spillover.results.result import Fit
from spillover.solvers.decay import furthest

# Rings of equal size: enough to show a curve in the plot, and fewer in the test of its shape, where
# each costs a degree of freedom.
RINGS, TESTED_RINGS = 10, 4
# With fewer spare rows, a robust covariance has only about two degrees of freedom.
FEWEST_FOR_ROBUST = 30
ONE_VARIANCE = "independent with one variance, as the rows are too few for a robust covariance"


@one_blas_thread
def fit_decay(
    data: Any,
    *,
    outcome: str,
    distance: str,
    source: str | None = None,
    geometry: str = "line",
    controls: Sequence[str] = (),
    absorb: Sequence[str | Sequence[str]] = (),
    weights: str | None = None,
    cluster: str | None = None,
    coords: Sequence[str] | None = None,
    lat: str | None = None,
    lon: str | None = None,
    bandwidth: float | None = None,
    errors: str | None = None,
    level: float = 0.95,
    max_range: float | None = None,
    time: str | None = None,
    period: str | float | None = None,
    distance_unit: str = "miles",
) -> Fit:
    r"""Fit the master equation at rest around one source, from each row's distance to it.

    .. math:: Y_i = {} & \text{amplitude} \cdot S_i \, f(d_i / \text{range}) + \text{constant} \\
        & + X_i^\top\gamma + \text{fixed effects} + \varepsilon_i

    The arguments that are not listed here are those of `fit`. Without ``cluster`` or
    coordinates, errors are independent, with any variances unless fewer than 30 rows are to spare.

    Parameters
    ----------
    data : data frame
        One row for each observation. Several cross-sections may be stacked.
    distance : str
        The column of distances from the source. The range is in their unit.
    source : str, optional
        The source's strength at each row, such as 0 before a plant opened and 1 after. By
        default it is 1.
    geometry : {"line", "point"}
        Beside a line, such as a river, or along a rod, :math:`f(u) = e^{-u}`. Round a point,
        :math:`f` is the Bessel function :math:`K_0`, which is 0.42 at one range and infinite at
        the source.
    coords, lat, lon : optional
        Serve only to allow for errors that are correlated in space. Without them,
        ``errors="fitted"`` lets errors be correlated between rows at similar distances.
    max_range : float, optional
        The longest range that you entertain, in the unit of ``distance``.
    time : str, optional
        The period of each cross-section. It adds period effects, and a test for a pre-trend: that
        the outcome's gap near the source was steady before the source came on.

    Returns
    -------
    Fit
        Its terms are ``amplitude`` and ``range``, with profile intervals.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillover as sp
    >>> km = np.linspace(0, 10, 200)
    >>> noise = np.random.default_rng(0).normal(0, 0.01, 200)
    >>> sales = pd.DataFrame({"km": km, "price": 5 - np.exp(-km / 2) + noise})
    >>> sp.fit_decay(sales, outcome="price", distance="km").tidy()["estimate"].round(1).to_dict()
    {'amplitude': -1.0, 'range': 2.0}
    """
    if geometry not in GEOMETRIES:
        raise ValueError(f'geometry must be "line" or "point", not {geometry!r}')
    if outcome is None or distance is None:
        raise ValueError("the fit needs an outcome and a distance")
    roles = name_columns(
        coords, lat, lon, controls, absorb, outcome=outcome, source=source, distance=distance,
        distance_unit=distance_unit, time=time, period=period, weights=weights, cluster=cluster,
    )  # fmt: skip
    inputs = read_inputs(data, roles, bandwidth, errors, curve_geometry=geometry)
    return run_estimator(by_gmm, inputs, _has_few_rows(inputs), level, errors, max_range)


def by_gmm(
    inputs: FitInputs, few_rows: bool, level: float, errors: str | None, max_range: float | None
) -> Record:
    """Estimate the curve by the GMM; with ``few_rows``, by nonlinear least squares."""
    curve = inputs.geometry.curve
    assert curve is not None
    options: dict[str, Any] = {"blocks": ("sensitivities",), "correct_skew": False, "level": level}
    options["max_range"] = _beyond_shortest(max_range, curve)
    if errors is not None:
        inputs = inputs.with_fitted_errors(**options)
    kernel = None if few_rows else inputs.kernel
    given = inputs.response, inputs.sample.outcome, inputs.projection, kernel
    found = gmm(*given, intervals=("range", "multiplier"), profile=True, **options)

    rings = _plotted_rings(inputs, curve)
    tables = {
        "tests": partial(_tests, inputs, curve, few_rows),
        "distance": partial(diagnostics.group_effects, inputs, curve.distance, rings),
        "rings": partial(beside_model, inputs),
        "profile": partial(diagnostics.profile, None),
    }
    covariance = inputs.covariance
    if few_rows:
        covariance = covariance.replace(inputs.kernel.description, ONE_VARIANCE)
    doses = {"amplitude": float(np.abs(inputs.policy).max())}
    return make_record(
        inputs, _as_curve(found, inputs, curve, max_range), tables, doses, covariance=covariance,
        channels=["nu_s"], extent=inputs.response.extent,
    )  # fmt: skip


def _has_few_rows(inputs: FitInputs) -> bool:
    """Say whether the rows are too few for a robust covariance, and refuse too few for any."""
    if (spare := inputs.projection.degrees_of_freedom() - 2) < 1:
        raise ValueError(
            f"too few rows: {inputs.projection.rows} leave no residual after the amplitude, the "
            "range, the constant and any controls and fixed effects"
        )
    return spare < FEWEST_FOR_ROBUST and inputs.clusters is None and not inputs.geometry.mapped


def _beyond_shortest(max_range: float | None, curve: Curve) -> float | None:
    """Turn a limit on the range into one on the root of nu_s / kappa: see `DecayResponse`."""
    if max_range is not None and not max_range > curve.shortest:
        raise ValueError(
            f"max_range must exceed {curve.shortest:.3g}, the shortest range that these distances "
            f"show, not {max_range:g}"
        )
    return None if max_range is None else math.sqrt(max_range**2 - curve.shortest**2)


def _as_curve(found: Estimate, inputs: FitInputs, curve: Curve, limit: float | None) -> Estimate:
    """Turn the GMM's terms into the curve's, and say which of them the data leave open."""
    beyond, amplitude = found.terms["range"], replace(found.terms["multiplier"], status="ok")
    value, low, high = np.hypot([beyond.estimate, beyond.ci_low, beyond.ci_high], curve.shortest)
    error = beyond.std_error * beyond.estimate / value
    high = limit if limit and found.max_range_binds else high
    reach = Term(float(value), float(error), float(low) if beyond.ci_low else 0.0, float(high))
    terms = {"amplitude": amplitude, "range": reach}
    nearest = curve.distance[inputs.response.source != 0].min()
    seen = nearest, furthest(curve.distance)
    terms, reasons = assign_status(
        terms, decay_doubts(terms, curve.shortest, seen, found.max_range_binds)
    )
    profile = found.profile.copy()
    profile[:, 0] = np.hypot(profile[:, 0], curve.shortest)
    warnings = (" ".join(reasons),) if reasons else ()
    return replace(
        found, terms=terms, ratios={}, profile=profile, warnings=warnings,
        max_range=found.max_range and limit,
    )  # fmt: skip


def _equal_rings(inputs: FitInputs, curve: Curve, most: int) -> Array:
    """Return the inner edges of rings with equally many rows at which the source is on."""
    reached = curve.distance[inputs.response.source != 0]
    count = int(np.clip(len(reached) // 3, 2, most))
    return np.quantile(reached, np.arange(1, count) / count)


def _plotted_rings(inputs: FitInputs, curve: Curve) -> list[NDArray[np.bool_]]:
    """Split the nearest of the equal rings, since that is where the curve bends."""
    on, edges = inputs.response.source != 0, _equal_rings(inputs, curve, RINGS)
    # An edge too near the first would leave a ring with hardly a row.
    nearer = [edge for edge in edges_round_source(curve.distance[on])[1:] if edge < 0.75 * edges[0]]
    ring = np.searchsorted([*nearer, *edges], curve.distance)
    return [on & (ring == number) for number in np.unique(ring[on])]


def _tests(inputs: FitInputs, curve: Curve, few_rows: bool, record: Record) -> pd.DataFrame:
    checks, source = Checks(inputs, record.estimate), inputs.response.source
    projection, outcome = inputs.projection, inputs.sample.outcome

    def f_test() -> JointTest:
        # It counts the range as a second restriction, to pay for its search.
        before, after = (
            float(np.sum(projection.residualize(values) ** 2))
            for values in (outcome, outcome - record.estimate.fitted)
        )
        spare = projection.degrees_of_freedom() - 2
        statistic = spare * max(before - after, 0) / max(after, 1e-20 * before)
        return JointTest(statistic, 2, spare, float(special.fdtrc(2, spare, statistic / 2)))

    def shape() -> JointTest:
        if np.count_nonzero(source) < 3 * TESTED_RINGS:
            raise ValueError("there are too few rows")
        ring = np.searchsorted(_equal_rings(inputs, curve, TESTED_RINGS), curve.distance)
        steps = [np.where(ring == number, source, 0) for number in range(TESTED_RINGS)]
        return checks.added_variables(steps, "there are too few distances")

    def pre_trend() -> JointTest:
        nearest = curve.distance[source != 0].min()  # A point's curve is infinite at zero.
        reach = record.estimate.terms["range"].estimate
        nearness = decay_profile(np.maximum(curve.distance, nearest), reach, curve.geometry)[0]
        return pre_trend_near_source(inputs, [source, *checks.tangent.values()], nearness)

    tests = {"any_effect": f_test if few_rows else checks.any_effect, "shape": shape}
    tests["correlation"] = checks.correlation
    if inputs.roles.time is not None:
        tests["pre_trend"] = pre_trend
    return tabulate({name: attempt(test) for name, test in tests.items()})
