"""A solution on the box: refined until it is accurate, and then read at any point."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spillover.model.parameters import RATES, Array, Parameters
from spillover.numerics import one_blas_thread
from spillover.solvers.box.grid import Box, Grid
from spillover.solvers.box.operator import EXTREME_INTERACTION, BoxOperator
from spillover.solvers.box.sources import Patterns, node_averages, probes, skeleton, varying_axes

# The share of the field's maximum that interpolation along one axis may get wrong. Two axes and the
# solver's own error then stay within the 0.1% that `Box` promises.
AXIS_TOLERANCE = 2e-4
# On three axes nodes are dear, so the axes share one allowance, a little under the 0.1% promised,
# and iterations stop once they change nothing that so coarse a grid can show.
THREE_AXES_TOLERANCE, THREE_AXES_RESIDUAL = 7.5e-4, 1e-5
# A strong mixed term has errors of its own, so the solution on half the nodes is compared too.
STRONG_INTERACTION = 0.3
# The two may differ by what `Box` promises.
HALVING_TOLERANCE = 1e-3
# The first grid's nodes on each axis, by the number of axes: few enough to cost almost nothing.
FIRST_NODES = (1, 65, 65, 33)
# Beyond this, a default call would take minutes and gigabytes.
MOST_DEFAULT_NODES = 4_500_000
# The cosine transform of an axis with fewer cells is quick at any multiple of eight.
SHORT_AXIS = 192
# Along an axis that has no grid, `Field.values` has enough nodes for a smooth plot.
PLOTTING_NODES = 129
# These bound the memory, where each place along a frozen axis may need a solve of its own.
PLACES_AT_ONCE, SOLVES_KEPT = 4096, 256

# Takes an operator, the patterns on its nodes and a quantity to that quantity at each time.
Propagate = Callable[[BoxOperator, Array, str], Array]


class Solution:
    """What the fields at several times share.

    Nothing spreads along a *frozen* axis, so the solution is not interpolated along it: it is
    solved at the coordinates that are asked for, and a step stays a step.

    ``earliest`` is the first of the times that ``propagate`` returns.
    """

    def __init__(
        self, theta: Parameters, box: Box, patterns: Patterns, propagate: Propagate, earliest: float
    ) -> None:
        self.theta, self.box, self.patterns, self._propagate = theta, box, patterns, propagate
        rates = np.array([theta.nu_s, theta.nu_s, theta.nu_n])
        self._reaches = np.sqrt(rates * min(earliest, 1 / theta.kappa))
        self.varying = np.array(varying_axes(patterns, box))
        self.frozen = self.varying & (self._reaches == 0)
        self.centre = tuple(box.bounds.mean(axis=1))
        self._kept: dict[tuple, tuple[Grid, Array]] = {}

    def fields(self, times: Sequence[float]) -> list["Field"]:
        """Return the field at each time. If an axis is frozen, solving waits for a point."""
        if not self.frozen.any():
            self.solved(self.centre, "tau")
        return [Field(self, index, time) for index, time in enumerate(times)]

    def solved(self, place: tuple[float, ...], quantity: str) -> tuple[Grid, Array]:
        """Return a grid through ``place``, and the quantity on it at each time."""
        if (place, quantity) not in self._kept:
            if len(self._kept) >= SOLVES_KEPT:
                self._kept.clear()
            self._kept[place, quantity] = self._solve(place, quantity)
        return self._kept[place, quantity]

    def _solve(self, place: tuple[float, ...], quantity: str) -> tuple[Grid, Array]:
        """Refine the grid for tau, unless the box has a shape. A derivative takes tau's grid."""
        box, correlation = self.box, abs(self.theta.correlation)
        active = self.varying & ~self.frozen
        # Through the walls, the mixed term turns variation along x1 into variation along alpha.
        if (self.theta.lam != 0 or quantity == "lam") and (active[0] or active[2]):
            active[[0, 2]] = True
        first = [FIRST_NODES[active.sum()]] * 3
        if quantity != "tau":
            first = [n if n > 1 else FIRST_NODES[2] for n in self.solved(place, "tau")[0].shape]
        three_axes = active.all() and not box.shape
        # Solves slow down as lam nears its bound.
        budget = MOST_DEFAULT_NODES / (4 if correlation > EXTREME_INTERACTION else 1)

        @one_blas_thread
        def on(shape: tuple[int, ...]) -> tuple[Grid, Array]:
            grid = Grid(box, shape, place)
            operator = BoxOperator(grid, THREE_AXES_RESIDUAL) if three_axes else BoxOperator(grid)
            return grid, self._propagate(operator, node_averages(self.patterns, grid), quantity)

        grid, values = on(box.nodes(active.tolist(), first))
        while not box.shape and quantity == "tau":
            excess = _interpolation_excess(grid, values, self._reaches)
            if active[0] and active[2] and correlation > STRONG_INTERACTION:
                coarse = on(tuple(n // 2 + 1 for n in grid.shape))[1]
                change = _relative(values[:, ::2, ::2, ::2] - coarse, values)
                if three_axes:
                    # The change is mostly the coarse grid's error. Errors fall slowest in the
                    # blunt corners of the sheared box, at an order of pi over their angle.
                    change /= 2 ** (math.pi / math.acos(-correlation)) - 1
                excess[[0, 2]] = np.maximum(excess[[0, 2]], change / HALVING_TOLERANCE)
            if (finer := _refine(grid, excess, budget / max(len(values) / 8, 1))) == grid.shape:
                break
            grid, values = on(finer)
        return grid, values

    def slices(self, places: Array) -> Iterator[tuple[tuple[float, ...], Array]]:
        """Yield places to solve at, each with its weight in the solution at each of ``places``."""
        if not self.frozen.any():
            yield self.centre, np.ones(len(places))
            return
        free = np.count_nonzero(self.varying & ~self.frozen)
        # Each axis that is neither frozen nor constant needs more probes to tell two places apart.
        lines = probes(self.box, (1, 512, 4096)[free])
        points = np.where(self.frozen[:, None, None], places.T[..., None], lines[:, None])
        sampled = np.hstack(list(self.patterns(*points)))
        chosen, weights = skeleton(sampled) or (np.arange(len(places)), np.eye(len(places)))
        yield from zip(map(tuple, places[chosen]), weights.T, strict=True)


@dataclass(frozen=True)
class Field:
    """The effect tau on a box at one time, or one of its sensitivities."""

    _solution: Solution = field(repr=False)
    _index: int = field(repr=False)
    time: float
    quantity: str = "tau"

    def at(self, x1: ArrayLike, x2: ArrayLike, alpha: ArrayLike) -> Array:
        """Read the field at points in the box. The coordinates broadcast."""
        stacked = self._solution.box.points(x1, x2, alpha)
        points = stacked.reshape(-1, 3)
        values = np.zeros(len(points))
        for rows, weights, grid, solved in self._parts(points):
            values[rows] += weights * (grid.interpolator(points[rows]) @ solved.ravel())
        return values.reshape(stacked.shape[:-1])[()]

    def integral(self) -> float:
        """The field's mass: its integral over the box."""
        points = probes(self._solution.box, 8192 if any(self._solution.frozen) else 1).T
        masses = [w.sum() * (grid.volumes * u).sum() for _, w, grid, u in self._parts(points)]
        return float(sum(masses)) / len(points)

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        """Even nodes along x1, x2 and alpha, with one node where nothing varies along the axis."""
        box, frozen = self._solution.box, self._solution.frozen
        grid, _ = self._solution.solved(self._solution.centre, self.quantity)
        return Grid(box, tuple(np.where(frozen, box.shape or PLOTTING_NODES, grid.shape))).axes

    @cached_property
    def values(self) -> Array:
        """The field at the nodes of `axes`."""
        return self.at(*np.meshgrid(*self.axes, indexing="ij", sparse=True))

    def sensitivity(self, name: str) -> "Field":
        """The field's derivative in ``nu_s``, ``nu_n``, ``lam``, ``kappa`` or ``beta``."""
        if name not in (*RATES, "beta"):
            raise ValueError(f"no parameter {name!r}: choose nu_s, nu_n, lam, kappa or beta")
        if self.quantity != "tau":
            raise ValueError("this field is a sensitivity; second derivatives are not offered")
        theta = self._solution.theta
        for rate in {"nu_s": ["nu_s"], "nu_n": ["nu_n"], "lam": ["nu_s", "nu_n"]}.get(name, []):
            if getattr(theta, rate) == 0:
                raise ValueError(
                    f"at {rate} = 0 the derivative in {name} piles up on the walls and on the "
                    f"source's jumps, and is no function; give {rate} a small positive value"
                )
        return replace(self, quantity=name)

    def _parts(self, points: Array) -> Iterator[tuple[NDArray[np.intp], Array, Grid, Array]]:
        """Yield rows of ``points``, their weights, and the solve that these multiply."""
        solution = self._solution
        places, place_of = np.array([solution.centre]), np.zeros(len(points), int)
        if any(solution.frozen):
            pinned = np.where(solution.frozen, points, places)
            places, place_of = np.unique(pinned, axis=0, return_inverse=True)
        for start in range(0, len(places), PLACES_AT_ONCE):
            rows = np.flatnonzero(place_of // PLACES_AT_ONCE == start // PLACES_AT_ONCE)
            for place, weights in solution.slices(places[start : start + PLACES_AT_ONCE]):
                grid, values = solution.solved(place, self.quantity)
                weights = weights[place_of[rows] - start]
                yield rows[weights != 0], weights[weights != 0], grid, values[self._index]


def _relative(error: Array, values: Array) -> float:
    """The largest error at any time, as a share of the field's maximum at that time."""
    peaks = np.abs(values).max(axis=(1, 2, 3))
    # A field that has all but vanished is judged beside the largest one.
    peaks = np.maximum(peaks, 1e-6 * peaks.max()) + np.finfo(float).tiny
    return float((np.abs(error).max(axis=(1, 2, 3)) / peaks).max())


def _interpolation_excess(grid: Grid, values: Array, reaches: Array) -> Array:
    """Each axis's error, judged by second differences, as a multiple of its tolerance."""
    errors = np.zeros(3)
    for axis in grid.active:
        bends = np.diff(values, 2, axis=axis + 1)
        if len(grid.active) == 3 and grid.steps[axis] > reaches[axis]:
            # The field turns within a reach of each wall, and so coarse a step shows little of it.
            bends.swapaxes(0, axis + 1)[[0, -1]] *= 8
        errors[axis] = _relative(bends, values) / 8
    if len(grid.active) < 3:
        return errors / AXIS_TOLERANCE
    return (
        errors / (THREE_AXES_TOLERANCE / 3) if errors.sum() > THREE_AXES_TOLERANCE else np.zeros(3)
    )


def _refine(grid: Grid, excess: Array, budget: float) -> tuple[int, ...]:
    """The shape at which a second-order error would be within tolerance, if it is not too large."""
    if excess.max() <= 1:
        return grid.shape
    cells = np.array(grid.shape) - 1
    # Refine with a margin, and the axes that are nearly too coarse as well, to spare another solve.
    growth = np.where(excess > 0.8, np.clip(1.15 * np.sqrt(excess), 1.0, 16.0), 1.0)
    while (growth > 1.1).any():
        wanted = cells * growth
        if cells.all() and wanted.max() < SHORT_AXIS:
            shape = tuple(8 * math.ceil(n / 8) + 1 for n in wanted)
        else:
            shape = tuple(_fast_size(n) + 1 if n else 1 for n in wanted)
        if math.prod(shape) <= budget:
            return shape
        growth = np.maximum(growth / 1.1, 1.0)
    error = excess.sum() * (THREE_AXES_TOLERANCE / 3 if cells.all() else AXIS_TOLERANCE)
    if error > 1e-3:
        warnings.warn(
            f"on the largest default grid, {grid.shape}, the error may reach "
            f"{error:.1%} of the field's maximum where it bends most, "
            "as a very short range or an extreme lam can cause; give the box a finer shape",
            RuntimeWarning,
            stacklevel=6,
        )
    return grid.shape


def _fast_size(cells: float) -> int:
    """Round up to 4, 5 or 6 times a power of two, which the cosine transform likes."""
    power = 2 ** (math.floor(math.log2(cells)) - 2)
    return next(m * power for m in (4, 5, 6, 8) if m * power >= cells)
