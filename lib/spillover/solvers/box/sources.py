"""A policy on the box: from a function or from scattered points to its values on a grid."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from spillover.model.parameters import Array, Index
from spillover.solvers.box.grid import Box, Grid

# Several functions of (x1, x2, alpha) at once, stacked along a first axis.
Patterns = Callable[[Array, Array, Array], Array]

# So many points meet a treated region that fills a ten-thousandth of the box.
PROBES = 32_768
# The span of positions may count as any of these shares of the map's diagonal. The two ends are a
# policy set by place alone, and one set by position alone.
POSITION_SHARES = (1e-6, 0.03, 0.1, 0.3, 1, 3, 1e3)

# A cell is cut by a jump if its centre is this far, relative to the pattern's maximum, from the
# mean of its corners, and the curvature at the nodes does not account for it. A smaller jump is
# within the solver's error.
ROUGHNESS = 1e-3
# The cut cells share about this many readings of the source, which take some milliseconds.
SAMPLE_BUDGET = 2**19


class Source:
    """A user's function of ``(x1, x2, alpha)``, with or without a time ``t``, that takes arrays."""

    def __init__(self, function: Callable[..., Any], name: str = "source") -> None:
        if not callable(function):
            raise TypeError(
                f"the {name} must be a function of (x1, x2, alpha), not {type(function).__name__}"
            )
        self.function, self.name = function, name
        self._time = _time_parameter(function)

    @property
    def takes_time(self) -> bool:
        """Whether the function has an argument for time."""
        return self._time is not None

    def __call__(
        self, x1: ArrayLike, x2: ArrayLike, alpha: ArrayLike, t: float | None = None
    ) -> Array:
        """Evaluate on coordinates that broadcast. Without ``t``, use its default, or else 0."""
        coordinates: Sequence[Array] = [np.asarray(c, dtype=float) for c in (x1, x2, alpha)]
        if not coordinates[0].shape == coordinates[1].shape == coordinates[2].shape:
            coordinates = np.broadcast_arrays(*coordinates)
        # Flat copies: the function may index, mask or overwrite its arguments as it likes.
        return self.on_scratch([c.flatten() for c in coordinates], t).reshape(coordinates[0].shape)

    def on_scratch(self, flat: Sequence[Array], t: float | None = None) -> Array:
        """Evaluate on three vectors of coordinates, which the function may keep or overwrite."""
        time = self._time
        if time is None or (t is None and time.default is not time.empty):
            result = self.function(*flat)
        elif time.kind is time.POSITIONAL_ONLY:
            result = self.function(*flat, t or 0.0)
        else:
            result = self.function(*flat, **{time.name: t or 0.0})
        if result is None:
            raise ValueError(f"the {self.name} returned None: is a `return` missing?")
        values = np.asarray(result, dtype=float)
        if values.shape not in ((), flat[0].shape):
            raise ValueError(
                f"the {self.name} must return one value for each of the {flat[0].size} points "
                f"it is given, and returned an array of shape {values.shape}"
            )
        if not values.ndim:
            values = np.full(flat[0].shape, values)
        if not np.isfinite(values).all():
            at = ", ".join(f"{c[np.argmin(np.isfinite(values))]:g}" for c in flat)
            raise ValueError(f"the {self.name} is not finite at (x1, x2, alpha) = ({at})")
        return values

    def on(self, points: Array, t: float | None = None) -> Array:
        """Evaluate at points whose three coordinates run along the first axis."""
        return self(points[0], points[1], points[2], t)

    def pattern(self, x1: Array, x2: Array, alpha: Array) -> Array:
        """The source as a stack of one pattern."""
        return self(x1, x2, alpha)[None]


def _time_parameter(function: Callable[..., Any]) -> inspect.Parameter | None:
    try:
        signature = inspect.signature(getattr(function, "pyfunc", function))
    except ValueError:
        return None
    for place, extra in enumerate(list(signature.parameters.values())[3:]):
        if extra.kind in (extra.VAR_POSITIONAL, extra.VAR_KEYWORD):
            continue
        if extra.name in ("t", "time") or (place == 0 and extra.default is extra.empty):
            return extra
    return None


@cache
def lattice(count: int) -> Array:
    """``count`` points, a power of two, that fill the unit cube and are even along each axis."""
    # The golden and the plastic ratio keep the points from lining up.
    strides = [1, int(count * 0.6180340) | 1, int(count * 0.7548777) | 1]
    points = (np.outer(np.arange(count), strides) % count + 0.5) / count
    points.flags.writeable = False
    return points


def probes(box: Box, count: int = PROBES) -> Array:
    """Points spread through the box, as three rows of coordinates."""
    return (box.bounds[:, 0] + lattice(count) * np.ptp(box.bounds, axis=1)).T


def varying_axes(patterns: Patterns, box: Box) -> list[bool]:
    """Find by probing along which axes any of the patterns varies."""
    # A few probes can show that an axis matters; only many can show that it does not.
    for count in (256, PROBES):
        points = probes(box, count)
        values = patterns(*points)
        varies = []
        for axis in range(3):
            moved = points.copy()
            moved[axis] = np.roll(points[axis], count // 3)
            change = np.abs(patterns(*moved) - values).max()
            varies.append(bool(change > 1e-13 * np.abs(values).max()))
        if all(varies):
            break
    return varies


def skeleton(rows: Array, most: int = 48) -> tuple[Index, Array] | None:
    """Pick a few rows that span the rest: ``rows = weights @ rows[chosen]``.

    Most policies are a few patterns, rescaled over time or along an axis, and the equation is
    linear, so those few solves serve for all. Returns None if more than ``most`` are needed.
    """
    remainder = np.array(rows, dtype=float)
    sizes = np.einsum("ij,ij->i", remainder, remainder)
    negligible = 1e-14 * sizes.max()
    chosen: list[int] = []
    loadings = []
    while sizes.max() > negligible:
        if len(chosen) == most:
            return None
        chosen.append(int(sizes.argmax()))
        direction = remainder[chosen[-1]] / np.sqrt(sizes.max())
        loadings.append(remainder @ direction)
        remainder -= np.outer(loadings[-1], direction)
        sizes = np.einsum("ij,ij->i", remainder, remainder)
    if not chosen:
        return np.array([0]), np.ones((len(rows), 1))
    basis = np.array(loadings)
    return np.array(chosen), np.linalg.solve(basis[:, chosen], basis).T


def snapshots(source: Source, times: Array, sampled: Array) -> tuple[Patterns, Array]:
    """Write the source at ``times`` as ``weights @ patterns``, given its values on probes."""
    chosen, weights = skeleton(sampled) or (np.arange(len(times)), np.eye(len(times)))

    def patterns(x1: Array, x2: Array, alpha: Array) -> Array:
        return np.array([source(x1, x2, alpha, float(t)) for t in times[chosen]])

    return patterns, weights


def scattered_source(
    points: ArrayLike, values: ArrayLike, box: Box, periods: ArrayLike | None = None
) -> Callable[..., Array]:
    """Turn a policy known at ``points`` (m, 3) into a field: each place takes the nearest value.

    ``values`` has shape (m,), or (periods, m). How far a step in position counts beside a step in
    space is chosen so that each point's policy is best predicted by its nearest neighbour's.
    """
    points = box.points(*np.asarray(points).T)
    table = np.atleast_2d(np.asarray(values, dtype=float))
    times = np.zeros(1) if periods is None else np.asarray(periods, dtype=float)
    if table.shape != (len(times), len(points)):
        raise ValueError(f"need {len(times)} by {len(points)} policy values, not {table.shape}")
    metric = _metric(points, table, box)
    tree = KDTree(points * metric)
    last: list[Any] = [(None, None)]

    def source(x1: Array, x2: Array, alpha: Array, t: float = float(times[0])) -> Array:
        asked = np.stack(np.broadcast_arrays(x1, x2, alpha), axis=-1)
        # Each period is asked for at the same points in turn.
        known, nearest = last[0]
        if not np.array_equal(asked, known):
            nearest = tree.query(asked * metric)[1]
            last[0] = asked, nearest
        return table[min(int(np.searchsorted(times, t)), len(times) - 1), nearest]

    return source


def _metric(points: Array, table: Array, box: Box) -> Array:
    """The weights of the three axes under which neighbours' policies differ least."""
    stretch = np.hypot(*np.ptp(box.bounds[:2], axis=1)) / np.ptp(box.alpha)
    metrics = [np.array([1, 1, stretch * share]) for share in POSITION_SHARES]
    misses = []
    for metric in metrics:
        neighbour = KDTree(points * metric).query(points * metric, k=[min(2, len(points))])[1]
        misses.append(np.abs(table - table[:, neighbour[:, 0]]).sum(axis=0))
    totals = np.sum(misses, axis=1)
    # A policy set by jurisdictions ignores position, though noise may favour some other metric.
    _, first, place = np.unique(points[:, :2], axis=0, return_index=True, return_inverse=True)
    by_place = (table == table[:, first[place]]).all()
    patchwork = np.mean(misses[0][table.any(axis=0)] == 0) > 0.5 if table.any() else True
    if by_place and patchwork and totals[0] <= 1.5 * totals.min():
        return np.array([1.0, 1.0, 0.0])
    return metrics[int(totals.argmin())]


def node_averages(patterns: Patterns, grid: Grid) -> Array:
    """Average each pattern against each node's hat function.

    Smooth cells use their corners and centre, which integrates a quadratic exactly. Cells cut
    by a jump are sampled densely, so that the jump keeps its place between the nodes.
    """
    at_nodes = patterns(*grid.mesh())
    bulge = patterns(*np.meshgrid(*grid.centres, indexing="ij", sparse=True))
    corners = np.array(list(grid.corners()))
    sums, multilinear = at_nodes, at_nodes
    for axis in grid.active:
        sums = sums[_part(axis, None, -1)] + sums[_part(axis, 1, None)]
        # A line averages to these weights against a hat, and a wall mirrors the node beside it.
        multilinear = ndimage.correlate1d(
            multilinear, [1 / 6, 2 / 3, 1 / 6], axis + 1, mode="mirror"
        )
    bulge = bulge - sums / len(corners)

    limit = ROUGHNESS * np.abs(at_nodes).max(axis=(1, 2, 3))[:, None]
    bulging = np.argwhere((abs(bulge) > limit[..., None, None]).any(axis=0))
    nodes, heights = bulging[:, None] + corners, _at(bulge, bulging)
    curvature = sum(_second_difference(at_nodes, nodes, axis).mean(axis=-1) for axis in grid.active)
    rough = (np.minimum(abs(heights), abs(heights + curvature / 8)) > limit).any(axis=0)
    cut, nodes = bulging[rough], nodes[rough]

    # What multilinear interpolation misses, summed over the cells around each node.
    bulge[:, *cut.T] = 0
    missed = bulge * (2 / 3 / len(corners))
    for axis in grid.active:
        missed = np.pad(missed, [(0, 1 if other == axis + 1 else 0) for other in range(4)])
        missed = ndimage.correlate1d(missed, [1, 1, 0], axis + 1, mode="constant")
    if len(cut):
        departures = _departures(patterns, grid, cut, _at(at_nodes, nodes))
        for corner in range(len(corners)):
            missed[:, *nodes[:, corner].T] += departures[..., corner]
    return multilinear + missed * (grid.steps.prod() / grid.volumes)


def _part(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (slice(None),) * (axis + 1) + (slice(start, stop),)


def _at(values: Array, places: Index) -> Array:
    """Read each pattern at places whose three indices run along the last axis."""
    return values[:, places[..., 0], places[..., 1], places[..., 2]]


def _second_difference(values: Array, nodes: Index, axis: int) -> Array:
    """Second differences along an axis at some nodes; a wall repeats its neighbour's."""
    step, inner = np.eye(3, dtype=int)[axis], nodes.copy()
    inner[..., axis] = np.clip(nodes[..., axis], 1, values.shape[axis + 1] - 2)
    return _at(values, inner - step) - 2 * _at(values, inner) + _at(values, inner + step)


def _departures(patterns: Patterns, grid: Grid, cut: Index, at_corners: Array) -> Array:
    """Mean over each cut cell of a hat times what multilinear interpolation misses.

    ``at_corners`` and the result have shape (patterns, cells, corners).
    """
    origins = np.array([axis[i] for axis, i in zip(grid.axes, cut.T, strict=True)])
    # From 32 to 4,096 readings in each cell, as the budget allows.
    count = 2 ** int(np.clip(np.log2(SAMPLE_BUDGET / len(cut)), 5, 12))
    across = np.where(np.array(grid.shape) > 1, lattice(count), 0)
    hats = np.array([np.where(c, across, 1 - across).prod(axis=1) for c in grid.corners()]).T
    offsets = (across * grid.steps).T[:, None, :]
    batch = SAMPLE_BUDGET // (8 * count)
    sums = [
        patterns(*(origins[:, start : start + batch, None] + offsets)) @ hats
        for start in range(0, origins.shape[1], batch)
    ]
    return (np.concatenate(sums, axis=1) - at_corners @ (hats.T @ hats)) / count
