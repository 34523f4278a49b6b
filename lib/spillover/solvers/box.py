"""The master equation on a box: its steady state and its evolution."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spillover.model.parameters import Array, Parameters, Rates
from spillover.solvers import dynamics
from spillover.solvers.averaging import node_averages
from spillover.solvers.box_operator import EXTREME_INTERACTION, BoxOperator
from spillover.solvers.field import Field, Solution
from spillover.solvers.grid import Box, Grid
from spillover.solvers.sources import Patterns, Source, probes, snapshots, varying_axes
from spillover.threads import one_blas_thread

# The share of the field's maximum that interpolation along one axis may get wrong.
AXIS_TOLERANCE = 2e-4
# A strong mixed term has errors of its own, so the solution on half the nodes is compared too.
STRONG_INTERACTION = 0.3
HALVING_TOLERANCE = 1e-3
FIRST_NODES = (1, 65, 65, 33)
MOST_DEFAULT_NODES = 4_500_000
MOST_KNOTS = 2048

# Takes a grid, the patterns on it and a quantity to that quantity at each time.
Propagate = Callable[[Grid, Array, str], Array]


def steady_state(theta: Parameters, source: Callable[..., Any], box: Box) -> Field:
    r"""Solve for the effect of a policy that has always been in force.

    .. math::
        0 = \nu_s \nabla^2 \tau + \nu_n \tau_{\alpha\alpha} + \lambda \tau_{x_1\alpha}
        - \kappa \tau + \beta S

    Parameters
    ----------
    theta : Parameters
    source : function
        ``S(x1, x2, alpha)``, taking arrays. If it takes a time too, its default is used, or 0.
    box : Box

    Returns
    -------
    Field
        With ``at(x1, x2, alpha)``, ``integral()`` and ``sensitivity(name)``.
    """
    _check_types(theta, box)
    policy = Source(source)

    def propagate(grid: Grid, patterns: Array, quantity: str) -> Array:
        solved = dynamics.steady(BoxOperator(grid), theta.rates, patterns, _row(quantity) > 0)
        return solved[_row(quantity)] * (1.0 if quantity == "beta" else theta.beta)

    return Field(_solve(theta, box, policy.pattern, propagate), 0, math.inf)


def evolve(
    theta: Parameters,
    source: Callable[..., Any],
    box: Box,
    times: Sequence[float] | Array,
    initial: Callable[..., Any] | Field | None = None,
) -> list[Field]:
    """Solve for the effect at each of ``times``, for a policy that acts from time 0.

    Parameters
    ----------
    theta : Parameters
    source : function
        ``S(x1, x2, alpha)`` or ``S(x1, x2, alpha, t)``, taking arrays and a single time. It may
        jump in time; a pulse shorter than 1/500 of the last time can go unseen.
    box : Box
    times : sequence of float
        Times from 0 on, in any order.
    initial : function or Field, optional
        The effect at time 0, as a function of ``(x1, x2, alpha)``. Zero by default.

    Returns
    -------
    list of Field
        One for each time.
    """
    _check_types(theta, box)
    times = np.atleast_1d(np.asarray(times, dtype=float))
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or times.min() < 0:
        raise ValueError(f"times must be a list of finite, non-negative numbers, not {times}")
    given = initial.at if isinstance(initial, Field) else initial
    start = Source((lambda *at: 0.0) if given is None else given, "initial condition")
    later = np.unique(times[times > 0])
    fields = {}
    if len(later):
        solution = _evolution(theta, Source(source), box, later, None if given is None else start)
        fields = {t: Field(solution, index, float(t)) for index, t in enumerate(later)}
    if times.min() == 0:
        unmoved = _solve(
            theta,
            box,
            start.pattern,
            lambda grid, values, quantity: values * (quantity == "tau"),
            spreads=False,
        )
        fields[0.0] = Field(unmoved, 0, 0.0)
    return [fields[t] for t in times]


def _check_types(theta: Parameters, box: Box) -> None:
    if not isinstance(theta, Parameters):
        raise TypeError(f"theta must be a Parameters, not {type(theta).__name__}")
    if not isinstance(box, Box):
        raise TypeError(f"box must be a Box, not {type(box).__name__}")


def _row(quantity: str) -> int:
    """The quantity's place in a stack of tau and its derivatives in the rates."""
    return 1 + Rates._fields.index(quantity) if quantity in Rates._fields else 0


def _evolution(
    theta: Parameters, policy: Source, box: Box, times: Array, start: Source | None
) -> Solution:
    knots, sampled = _sample_in_time(policy, box, times)
    shapes, amplitudes = snapshots(policy, knots, sampled)
    wanted = np.searchsorted(knots, times)

    def patterns(*at: Array) -> Array:
        return shapes(*at) if start is None else np.concatenate([shapes(*at), start.pattern(*at)])

    def propagate(grid: Grid, values: Array, quantity: str) -> Array:
        beta, inherited = (1.0, 0.0) if quantity == "beta" else (theta.beta, 1.0)

        def transfer(decay: Array) -> Array:
            forced = beta * dynamics.history(knots, amplitudes[:-1], amplitudes[1:], decay)
            fading = inherited * np.exp(-np.outer(times, decay))
            return np.concatenate([forced[:, wanted], fading[None]])[: len(values)]

        solved = dynamics.transient(
            BoxOperator(grid),
            theta.rates,
            values,
            transfer,
            lambda state: state.reshape(len(state), -1),
            pace=6 / math.sqrt(times[0] * times[-1]),
            tolerance=1e-8,
            sensitivities=_row(quantity) > 0,
        )
        return solved[_row(quantity)].reshape(-1, *grid.shape)

    return _solve(theta, box, patterns, propagate)


def _sample_in_time(policy: Source, box: Box, times: Array) -> tuple[Array, Array]:
    """Find knots between which the source is linear in time, and its values on probes there."""
    points = probes(box, 8192)
    count = 257 if policy.takes_time else 2
    knots = np.union1d(np.linspace(0, times[-1], count), times)
    seen = {t: policy.on(points, float(t)) for t in knots}
    scale = max(np.abs(values).mean() for values in seen.values())
    pending = list(zip(knots[:-1], knots[1:], strict=True))
    while pending and len(seen) < MOST_KNOTS + len(times):
        low, high = pending.pop(0)
        middle = (low + high) / 2
        values = policy.on(points, float(middle))
        bend = np.abs(values - (seen[low] + seen[high]) / 2).mean()
        if bend > 1e-12 * scale:
            seen[middle] = values
        if bend > 2e-4 * scale and high - low > 1e-9 * times[-1]:
            pending += [(low, middle), (middle, high)]
    if pending:
        warnings.warn(
            f"the source changes too often in time for {MOST_KNOTS} samples to follow it within "
            "0.1%; evolve over shorter spans, passing each result on as `initial`",
            RuntimeWarning,
            stacklevel=4,
        )
    knots = np.array(sorted(seen))
    return knots, np.array([seen[t] for t in knots])


def _solve(
    theta: Parameters, box: Box, patterns: Patterns, propagate: Propagate, spreads: bool = True
) -> Solution:
    varying = varying_axes(patterns, box)
    diffuses = [spreads and nu > 0 for nu in (theta.nu_s, theta.nu_s, theta.nu_n)]
    frozen = [varies and not moves for varies, moves in zip(varying, diffuses, strict=True)]
    # Solves slow down as lam nears its bound.
    budget = MOST_DEFAULT_NODES / (4 if abs(theta.correlation) > EXTREME_INTERACTION else 1)

    def solve(
        place: tuple[float, ...], quantity: str, like: Grid | None = None
    ) -> tuple[Grid, Array]:
        active = np.logical_and(varying, diffuses)
        # Through the walls, the mixed term turns variation along x1 into variation along alpha.
        if (theta.lam != 0 or quantity == "lam") and (active[0] or active[2]):
            active[[0, 2]] = True
        first: Sequence[int] = [FIRST_NODES[active.sum()]] * 3
        if like is not None:
            first = tuple(n if n > 1 else FIRST_NODES[2] for n in like.shape)
        shape = box.nodes(active.tolist(), first)

        @one_blas_thread
        def on(shape: tuple[int, ...]) -> tuple[Grid, Array]:
            grid = Grid(box, shape, place)
            return grid, propagate(grid, node_averages(patterns, grid), quantity)

        grid, values = on(shape)
        while not box.shape and like is None:
            excess = _interpolation_excess(grid, values)
            if active[0] and active[2] and abs(theta.correlation) > STRONG_INTERACTION:
                coarse = on(tuple(n // 2 + 1 for n in grid.shape))[1]
                change = _relative(values[:, ::2, ::2, ::2] - coarse, values)
                excess[[0, 2]] = np.maximum(excess[[0, 2]], change / HALVING_TOLERANCE)
            if (finer := _refine(grid, excess, budget / max(len(values) / 8, 1))) == grid.shape:
                break
            grid, values = on(finer)
        return grid, values

    solution = Solution(theta, box, patterns, varying, frozen, solve)
    if not any(frozen):
        solution.solved(tuple(box.bounds.mean(axis=1)), "tau")
    return solution


def _relative(error: Array, values: Array) -> float:
    """The largest error at any time, as a share of the field's maximum at that time."""
    peaks = np.abs(values).max(axis=(1, 2, 3))
    # A field that has all but vanished is judged beside the largest one.
    peaks = np.maximum(peaks, 1e-6 * peaks.max()) + np.finfo(float).tiny
    return float((np.abs(error).max(axis=(1, 2, 3)) / peaks).max())


def _interpolation_excess(grid: Grid, values: Array) -> Array:
    """Each axis's error, judged by second differences, as a multiple of its tolerance."""
    excess = np.zeros(3)
    for axis in grid.active:
        excess[axis] = _relative(np.diff(values, 2, axis=axis + 1) / 8, values) / AXIS_TOLERANCE
    return excess


def _refine(grid: Grid, excess: Array, budget: float) -> tuple[int, ...]:
    """The shape at which a second-order error would be within tolerance, if it is not too large."""
    if excess.max() <= 1:
        return grid.shape
    cells = np.array(grid.shape) - 1
    growth = np.where(excess > 0.8, np.clip(1.15 * np.sqrt(excess), 1.0, 16.0), 1.0)
    while (growth > 1.1).any():
        shape = tuple(_fast_size(n * g) + 1 if n else 1 for n, g in zip(cells, growth, strict=True))
        if math.prod(shape) <= budget:
            return shape
        growth = np.maximum(growth / 1.1, 1.0)
    if excess.sum() * AXIS_TOLERANCE > 1e-3:
        warnings.warn(
            f"on the largest default grid, {grid.shape}, the error may reach "
            f"{excess.sum() * AXIS_TOLERANCE:.1%} of the field's maximum where it bends most, "
            "as a very short range or an extreme lam can cause; give the box a finer shape",
            RuntimeWarning,
            stacklevel=5,
        )
    return grid.shape


def _fast_size(cells: float) -> int:
    """Round up to 4, 5 or 6 times a power of two, which the cosine transform likes."""
    power = 2 ** (math.floor(math.log2(cells)) - 2)
    return next(m * power for m in (4, 5, 6, 8) if m * power >= cells)
