"""Three regressions: two-way fixed effects, a discontinuity at the border, and network IV."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spillover.estimation.exposure import link_shares
from spillover.estimation.kernels import Kernel, cluster_kernel
from spillover.estimation.projection import Projection, as_columns, as_vector
from spillover.estimation.regression import Regression, regress
from spillover.model.parameters import Array
from spillover.replication.conventional import Effects, doses, rescaled

# Imbens and Kalyanaraman's constants for a triangular kernel and for the pilot curvature.
TRIANGULAR = 480 ** (1 / 5)
CURVATURE = 7200 ** (1 / 7)


def twfe(
    outcome: ArrayLike,
    source: ArrayLike,
    projection: Projection,
    kernel: Kernel,
    *,
    border_dose: float | None = None,
    level: float = 0.95,
) -> Effects:
    r"""Regress on the own source, with the projection's fixed effects and controls.

    .. math:: Y_{it} = a_i + c_t + b\, S_{it} + X_{it}'\gamma + \varepsilon_{it}

    Each effect is :math:`b` times a dose: the mean source of treated rows, or ``border_dose``.
    The diagnostics are ``slope``, which is :math:`b`, and ``slope_std_error``.
    """
    source = as_vector(source, projection.rows, "the source")
    mean_dose, border_dose = doses(source, border_dose)
    slope = regress(outcome, source, projection, kernel, names=["source"]).term(0, level)
    diagnostics = {"slope": slope.estimate, "slope_std_error": slope.std_error}
    return Effects(rescaled(slope, mean_dose), rescaled(slope, border_dose), diagnostics)


def pseudo_panel_twfe(
    outcome: ArrayLike,
    source: ArrayLike,
    points: ArrayLike,
    controls: ArrayLike | None = None,
    *,
    bins: int = 5,
    period_axis: int = 1,
    border_dose: float | None = None,
    level: float = 0.95,
) -> Effects:
    """Run `twfe` on a cross-section, with strips of the map standing in for periods.

    Bins of market position stand in for units, and errors are clustered in a grid of regions.

    Parameters
    ----------
    points : array of shape (rows, 3)
        x1, x2 and market position.
    bins : int
        Equally filled bins along each of the three axes.
    period_axis : {1, 0}
        The axis cut into "periods". Bins of x2 each cross a border in x1, and so keep the
        comparison of treated with untreated. Bins of x1 absorb most or all of it.
    """
    rows = np.size(outcome)
    points = as_columns(points, rows, "points")
    if points.shape[1] != 3 or period_axis not in (0, 1):
        raise ValueError("points need columns x1, x2 and position, and period_axis is 0 or 1")
    if not 2 <= bins <= np.sqrt(rows):
        raise ValueError(f"bins must lie between 2 and the root of the {rows} rows, not {bins}")
    edges = np.quantile(points, np.arange(1, bins) / bins, axis=0)
    codes = (points > edges[:, None, :]).sum(axis=0)
    projection = Projection(rows, controls, effects=(codes[:, 2], codes[:, period_axis]))
    regions = cluster_kernel(codes[:, 0] * bins + codes[:, 1])
    return twfe(outcome, source, projection, regions, border_dose=border_dose, level=level)


def _window(running: Array, bandwidth: float, side: int, needed: int) -> np.ndarray:
    """Return which points lie within ``bandwidth`` on one side, if enough of them do."""
    inside = ((running >= 0) == (side > 0)) & (abs(running) < bandwidth)
    found = len(np.unique(running[inside]))
    if found < needed:
        raise ValueError(
            f"too few points near the border: {found} distinct distances within {bandwidth:.3g} "
            f"on the {'treated' if side > 0 else 'untreated'} side, where {needed} are needed"
        )
    return inside


def ik_bandwidth(outcome: Array, running: Array) -> float:
    r"""Return the bandwidth of Imbens and Kalyanaraman (2012) for a triangular kernel.

    .. math::
        h = 3.4375 \left(\frac{\sigma_-^2 + \sigma_+^2}
        {N f\, [(m_+'' - m_-'')^2 + r_- + r_+]}\right)^{1/5}

    :math:`f` is the density of ``running`` at zero, :math:`\sigma^2` and :math:`m''` are the
    outcome's variance and curvature there, and :math:`r` guards against noise in the curvature.
    """
    rows, spread = len(running), running.std(ddof=1)
    pilot = 1.84 * spread * rows ** (-1 / 5)
    near = {side: _window(running, pilot, side, 2) for side in (-1, 1)}
    density = (near[-1].sum() + near[1].sum()) / (2 * rows * pilot)
    variance = {side: outcome[near[side]].var(ddof=1) for side in near}
    if min(variance.values()) == 0:
        raise ValueError("the outcome does not vary near the border, so no bandwidth is optimal")
    cubic = np.column_stack([np.vander(running / spread, 4), running >= 0])
    third = 6 * np.linalg.lstsq(cubic, outcome)[0][0] / spread**3

    gap = penalty = 0.0
    for side in near:
        count = ((running >= 0) == (side > 0)).sum()
        reach = CURVATURE * (variance[side] / (density * third**2 * count)) ** (1 / 7)
        inside = _window(running, reach, side, 3)
        quadratic = np.linalg.lstsq(np.vander(running[inside] / spread, 3), outcome[inside])[0]
        gap += side * 2 * quadratic[0] / spread**2
        penalty += 2160 * variance[side] / (inside.sum() * reach**4)
    return float(
        TRIANGULAR * (sum(variance.values()) / (rows * density * (gap**2 + penalty))) ** (1 / 5)
    )


def _local_fit(outcome: Array, running: Array, controls: Array, bandwidth: float) -> Regression:
    """Regress on the jump and the controls, with a line on each side and triangular weights."""
    inside = _window(running, bandwidth, -1, 3) | _window(running, bandwidth, 1, 3)
    x, rows = running[inside] / bandwidth, int(inside.sum())
    if rows <= 4 + controls.shape[1]:
        raise ValueError(f"too few points near the border: {rows} cannot support the controls")
    projection = Projection(rows, np.column_stack([x, np.maximum(x, 0)]), weights=1 - abs(x))
    return regress(
        outcome[inside],
        np.column_stack([x >= 0, controls[inside]]),
        projection,
        cluster_kernel(np.arange(rows)),
        names=["jump", *(f"control {k + 1}" for k in range(controls.shape[1]))],
    )


def spatial_rd(
    outcome: ArrayLike,
    source: ArrayLike,
    running: ArrayLike,
    controls: ArrayLike | None = None,
    *,
    bandwidth: float | None = None,
    border_dose: float | None = None,
    level: float = 0.95,
) -> Effects:
    r"""Estimate the jump in the outcome at the border by local linear regression.

    .. math:: \lim_{x \downarrow 0} E[Y \mid x] - \lim_{x \uparrow 0} E[Y \mid x]

    The jump is the border effect; the direct effect is the jump times the mean source of the
    treated over ``border_dose``. The interval is the conventional heteroskedasticity-robust one,
    which takes no account of smoothing bias.

    Parameters
    ----------
    running : array of shape (rows,)
        Distance to the border: zero or positive on the treated side, negative on the other.
    controls : array of shape (rows, k), optional
        They enter linearly, with one slope for both sides.
    bandwidth : float, optional
        By default `ik_bandwidth` of the outcome net of the controls.

    Returns
    -------
    Effects
        The diagnostics are ``bandwidth`` and the number of ``points`` within it.
    """
    rows = np.size(outcome)
    outcome, running = as_vector(outcome, rows, "the outcome"), as_vector(running, rows, "running")
    controls = as_columns(controls, rows, "controls")
    mean_dose, border_dose = doses(as_vector(source, rows, "the source"), border_dose)
    if bandwidth is None:
        bandwidth = ik_bandwidth(outcome, running)
        if controls.size:
            slopes = _local_fit(outcome, running, controls, bandwidth).coefficients[1:]
            bandwidth = ik_bandwidth(outcome - controls @ slopes, running)
    elif not 0 < bandwidth < np.inf:
        raise ValueError(f"the bandwidth must be positive and finite, not {bandwidth}")
    fit = _local_fit(outcome, running, controls, bandwidth)
    jump = fit.term(0, level)
    diagnostics = {"bandwidth": bandwidth, "points": float(len(fit.residuals))}
    return Effects(rescaled(jump, mean_dose, border_dose), jump, diagnostics)


def _at_border(values: Array, distance: Array) -> float:
    """Extend to the border a line through the nearer half of the points."""
    near = distance <= np.median(distance)
    if np.ptp(distance[near]) == 0:
        return float(values[near].mean())
    return float(np.linalg.lstsq(np.vander(distance[near], 2), values[near])[0][1])


def network_iv(
    outcome: ArrayLike,
    source: ArrayLike,
    running: ArrayLike,
    network: Any,
    lagged_network: Any,
    controls: ArrayLike | None = None,
    *,
    kernel: Kernel | None = None,
    border_dose: float | None = None,
    level: float = 0.95,
) -> Effects:
    r"""Regress on the own source and on the partners' mean source, which is instrumented.

    .. math:: Y_i = b_0 + b_s S_i + b_n \sum_j G_{ij} S_j + X_i'\gamma + \varepsilon_i

    Rows of :math:`G` sum to one, and the instrument is the same mean over the lagged network.
    The direct effect is :math:`b_s` times the mean source of the treated, as in the paper. The
    border effect adds :math:`b_n` times the exposure of treated units at the border.

    Parameters
    ----------
    running : array of shape (units,)
        Distance to the border; its sign is ignored.
    network, lagged_network : matrices of shape (units, units)
    kernel : Kernel, optional
        By default errors are independent, with any variances.

    Returns
    -------
    Effects
        The diagnostics are the robust ``first_stage_f``, the slopes ``own`` and ``network``, and
        ``uniform``: :math:`b_s + b_n` times the mean source, the effect if partners were treated
        alike, which is the other possible reading of the direct effect.
    """
    rows = np.size(outcome)
    source, running = as_vector(source, rows, "the source"), as_vector(running, rows, "running")
    mean_dose, border_dose = doses(source, border_dose)
    exposure = link_shares(network, rows) @ source
    instruments = np.column_stack([source, link_shares(lagged_network, rows) @ source])
    projection = Projection(rows, controls)
    kernel = kernel or cluster_kernel(np.arange(rows))

    first = regress(exposure, instruments, projection, kernel, names=["source", "lagged exposure"])
    second = regress(
        outcome,
        np.column_stack([source, exposure]),
        projection,
        kernel,
        instruments=instruments,
        names=["source", "exposure"],
    )
    strength = first.term(1)
    own, partners = map(float, second.coefficients)
    diagnostics = {
        "first_stage_f": (
            (strength.estimate / strength.std_error) ** 2 if strength.std_error else math.inf
        ),
        "own": own,
        "network": partners,
        "uniform": (own + partners) * mean_dose,
    }
    treated = source != 0
    border_exposure = _at_border(exposure[treated], abs(running[treated]))
    return Effects(
        second.term(np.array([mean_dose, 0.0]), level),
        second.term(np.array([border_dose, border_exposure]), level),
        diagnostics,
    )
