"""The box as estimation sees it: one policy, solved many times and read at a sample's rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from spillover.model.parameters import RATES, Array, Index, Rates
from spillover.solvers.box import history, slope_of, steady, transient
from spillover.solvers.box.grid import Box, Grid
from spillover.solvers.box.operator import BoxOperator
from spillover.solvers.box.sources import Source, node_averages, probes, snapshots, varying_axes
from spillover.solvers.response import Channel, Prediction
from spillover.solvers.schedule import find_spells

# A range shorter than the distance from the border to this many places cannot be seen.
PLACES_TO_RESOLVE = 10
# What varies within one cell of width h decays about like the cosine of half-wave h.
DETAIL_EIGENVALUE = np.pi**2


class GriddedPolicy:
    """A policy on a fixed grid, coarser than the default one, for repeated solves.

    Parameters
    ----------
    box : Box
        Its ``shape``, if it has one, is the grid.
    source : function
        ``S(x1, x2, alpha)``, with ``t`` in a panel.
    periods : increasing sequence of float, optional
        Period t's source acts over the shortest step between periods, up to t; at first the system
        rests in the steady state of the first period's source. Without periods there is only the
        steady state.
    """

    def __init__(
        self, box: Box, source: Callable[..., Any], periods: ArrayLike | None = None
    ) -> None:
        policy = Source(source)
        self.box = box
        self.periods = None if periods is None else np.array(periods, dtype=float)
        if self.periods is None:
            self.patterns: Callable[..., Array] = policy.pattern
            self.amplitudes = np.ones((1, 1))
        else:
            if self.periods.ndim != 1 or len(self.periods) < 2 or min(np.diff(self.periods)) <= 0:
                raise ValueError("a panel needs two or more periods, in increasing order")
            sampled = np.array([policy.on(probes(box), float(t)) for t in self.periods])
            self.patterns, self.amplitudes = snapshots(policy, self.periods, sampled)
        self.varying = varying_axes(self.patterns, box)
        self.grid = Grid(box, box.nodes(self.varying, self._shape()))
        self.operator = BoxOperator(self.grid)
        self.loads = node_averages(self.patterns, self.grid)
        times = [None] if self.periods is None else self.periods.tolist()
        self.border_points, self.border_weights = _border(policy, self.grid, times)

    def _shape(self) -> tuple[int, int, int]:
        """A grid that is quick to solve on: the more axes vary, the fewer nodes each has.

        A policy that jumps in market position gets more nodes along that axis.
        """
        lines = probes(self.box, 256)[:2, :, None]
        along = self.patterns(*lines, np.linspace(*self.box.alpha, 129))
        jumps = np.abs(np.diff(along, 2)).max() > 0.02 * np.abs(along).max()
        if not (self.varying[0] and self.varying[1]):
            return 129, 129, 49 if jumps else 17
        aspect = math.sqrt(np.clip(np.ptp(self.box.x1) / np.ptp(self.box.x2), 1 / 16, 16))
        cells = 16 * (3 if self.varying[2] else 8)
        first, second = (8 * round(cells * stretch / 8) + 1 for stretch in (aspect, 1 / aspect))
        return first, second, 21 if jumps else 9

    def observed_at(
        self, points: ArrayLike, period_index: Index | None = None, own_source: Array | None = None
    ) -> "BoxResponse":
        """The response at rows with coordinates ``points`` (rows, 3), in the given periods.

        ``own_source`` is each row's policy, where the data record it beside the field.
        """
        if (period_index is None) != (self.periods is None):
            raise ValueError("give each row's period for a panel, and only for a panel")
        sites = self.box.points(*np.asarray(points).T)
        cells = np.arange(len(sites))
        if period_index is not None:
            sites, site = np.unique(sites, axis=0, return_inverse=True)
            cells = site + period_index * (len(sites) + len(self.border_points))
        everywhere = np.concatenate([sites, self.border_points])
        if own_source is None:
            own_source = (self.amplitudes @ self.patterns(*everywhere.T)).ravel()[cells]
            own_source[np.abs(own_source) < 1e-10 * np.abs(own_source).max()] = 0
        return BoxResponse(self, everywhere, cells, own_source)


# A study fits many samples of one policy, which share its grid. Give the periods as a tuple.
gridded_policy = lru_cache(maxsize=8)(GriddedPolicy)


def _border(policy: Source, grid: Grid, times: list[Any]) -> tuple[Array, Array]:
    """Points just inside the treated side, and their weights in a mean over border and time."""
    nodes = np.stack(np.broadcast_arrays(*grid.mesh()), axis=-1)
    found, areas, when = [np.zeros((0, 3))], [np.zeros(0)], [np.zeros(0, int)]
    for period, t in enumerate(times):
        values = policy.on(np.moveaxis(nodes, -1, 0), t)
        treated = values != 0
        for axis in {0, 1} & set(grid.active):
            first = np.nonzero(np.diff(treated, axis=axis))
            if not len(first[0]):
                continue
            second = tuple(index + 1 if at == axis else index for at, index in enumerate(first))
            inside = np.where(treated[first][:, None], nodes[first], nodes[second])
            outside = nodes[first] + nodes[second] - inside
            # Bisection places the border to 2^-16 of a cell.
            for _ in range(16):
                middle = (inside + outside) / 2
                is_in = (policy.on(middle.T, t) != 0)[:, None]
                inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
            # A source that fades to zero has no border.
            jumps = np.abs(policy.on(inside.T, t)) > 1e-4 * np.abs(values).max()
            area = grid.volumes[first] / (grid.steps[axis] * grid.shares(axis)[first[axis]])
            found.append(inside[jumps])
            areas.append(area[jumps])
            when.append(np.full(jumps.sum(), period))
    points, index = np.unique(np.concatenate(found), axis=0, return_inverse=True)
    weights = np.zeros((len(times), len(points)))
    np.add.at(weights, (np.concatenate(when), index), np.concatenate(areas))
    return points, weights / (weights.sum() or 1.0)


@dataclass(frozen=True, eq=False)
class BoxResponse:
    """A `Response` on the box.

    What the grid misses of the source at a point, such as the side of a step that it lies on,
    is carried as a mode of its own. That mode keeps a step sharp when nothing spreads, and
    vanishes once the range exceeds a cell.

    ``points`` are the sample's sites and then the border's, and ``cells`` holds each row's place
    in a flattened (periods, points) array.
    """

    policy: GriddedPolicy
    points: Array
    cells: Index
    source: Array

    @property
    def periods(self) -> Array | None:
        return self.policy.periods

    @property
    def extent(self) -> float:
        return float(np.hypot(*np.ptp([self.policy.box.x1, self.policy.box.x2], axis=1)))

    @property
    def mixed(self) -> bool:
        along_x1, _, along_alpha = self.policy.varying
        return along_x1 and along_alpha

    @cached_property
    def channels(self) -> dict[str, Channel]:
        channels, extent = {}, self.extent
        if self._space:
            # A short, a middling and a long range, each three times the last.
            references = tuple(extent * share for share in (0.025, 0.075, 0.225))
            channels["nu_s"] = Channel(references, 2 * extent, self._resolution())
        if self.policy.varying[2]:
            span = float(np.ptp(self.policy.box.alpha))
            channels["nu_n"] = Channel((0.1 * span, 0.4 * span), 3 * span)
        return channels

    @property
    def _space(self) -> list[int]:
        """The axes of space along which the policy varies."""
        return [axis for axis in self.policy.grid.active if axis < 2]

    @property
    def _cell(self) -> float:
        return max(self.policy.grid.steps[self._space], default=math.inf)

    def _resolution(self) -> float:
        if not len(border := self.policy.border_points):
            return 0.0
        places = np.unique(self.points[: -len(border), :2], axis=0)[:, self._space]
        distances = np.sort(KDTree(border[:, self._space]).query(places)[0])
        # Border points lie a cell apart, and an observation sees ranges below its own distance.
        nearest = distances[:PLACES_TO_RESOLVE][-1]
        return float(np.clip(nearest, self._cell, max(self._cell, 0.02 * self.extent)))

    @cached_property
    def _interpolator(self) -> sparse.csr_array:
        return self.policy.grid.interpolator(self.points)

    @cached_property
    def _border(self) -> Array:
        """Weights that average a flattened (periods, points) array along the border."""
        sites = len(self.points) - len(self.policy.border_points)
        return np.pad(self.policy.border_weights, ((0, 0), (sites, 0))).ravel()

    @cached_property
    def _details(self) -> tuple[Array, Array]:
        """What the grid misses in space and in position, and the eigenvalue of each as a mode."""
        exact = self.policy.patterns(*self.points.T)
        in_position = exact - self._smoothed_in_position(self.points)
        in_space = exact - self._observe(self.policy.loads) - in_position
        widths = np.array([self._cell, self.policy.grid.steps[2]])
        return np.array([in_space, in_position]), DETAIL_EIGENVALUE / widths**2

    def _smoothed_in_position(self, points: Array) -> Array:
        """The patterns as the grid would hold them if it were exact in space."""
        grid, patterns = self.policy.grid, self.policy.patterns
        if grid.shape[2] == 1:
            return patterns(*points.T)
        last, step = grid.shape[2] - 1, grid.steps[2]
        position = np.clip((points[:, 2] - grid.axes[2][0]) / step, 0, last)
        below = np.minimum(np.floor(position), last - 1)
        offsets = (np.arange(12) - 5.5) / 6  # The midpoint rule, over the two cells of a hat.
        hat = (1 - np.abs(offsets)) / 6

        def averaged(node: Array) -> Array:
            mirrored = last - np.abs(last - np.abs(node[:, None] + offsets))
            return patterns(points[:, :1], points[:, 1:2], grid.axes[2][0] + mirrored * step) @ hat

        lower, upper = averaged(below), averaged(below + 1)
        return lower + (position - below) * (upper - lower)

    def _observe(self, values: Array) -> Array:
        flat = values.reshape(-1, self._interpolator.shape[1])
        return (self._interpolator @ flat.T).T.reshape(*values.shape[:-3], -1)

    def _changes(self, decay: Array) -> Array:
        """Transfer of the source's changes since the first period."""
        assert self.periods is not None
        durations, acting, observed = map(np.array, zip(*find_spells(self.periods), strict=True))
        changes = self.policy.amplitudes[acting] - self.policy.amplitudes[0]
        return history(durations, changes, changes, decay)[:, np.append(True, observed)]

    def _solve(self, rates: Rates, sensitivities: bool) -> Array:
        """Tau, and its derivatives if asked, in every period at every site and border point."""
        policy, (details, eigenvalues) = self.policy, self._details
        resting = policy.amplitudes[0]
        decay = rates.kappa + eigenvalues * [rates.nu_s, rates.nu_n]
        kept, slopes = resting[:, None, None] / decay, -resting[:, None, None] / decay**2
        total = np.zeros((1 + len(RATES) if sensitivities else 1, 1, self._interpolator.shape[0]))
        if resting.any():
            first = np.tensordot(resting, policy.loads, 1)[None]
            total = self._observe(steady(policy.operator, rates, first, sensitivities))
        if self.periods is not None:
            span, step = np.ptp(self.periods), np.diff(self.periods).min()
            total = total + transient(
                policy.operator,
                rates,
                policy.loads,
                self._changes,
                self._observe,
                pace=4 / math.sqrt(span * step),
                tolerance=1e-5,
                sensitivities=sensitivities,
            )
            kept = kept + self._changes(decay)
            slopes = slopes + slope_of(self._changes, decay)
        tau, *derivatives = total
        tau += (kept.T @ details).sum(axis=0)
        if sensitivities:
            by_nu_s, by_nu_n, _, by_kappa = derivatives
            in_space, in_position = slopes.T @ details
            by_nu_s += eigenvalues[0] * in_space
            by_nu_n += eigenvalues[1] * in_position
            by_kappa += in_space + in_position
        return total.reshape(len(total), -1)

    def effect(self, rates: Rates) -> Array:
        """Return tau at each row, at ``beta = 1``."""
        return self._solve(rates, sensitivities=False)[0, self.cells]

    def predict(self, rates: Rates) -> Prediction:
        """Return tau with its derivatives."""
        solved = self._solve(rates, sensitivities=True)
        rows = solved[:, self.cells]
        border = solved @ self._border if self._border.any() else np.full(len(solved), np.nan)
        return Prediction(rows[0], rows[1:].T, float(border[0]), border[1:])
