"""Testing every point of a grid, which gives the accepted set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, special

from spillover.estimation.randomisation.accepted import AcceptedSet, ParameterGrid
from spillover.estimation.randomisation.ranks import TIE_TOLERANCE, invert_test
from spillover.model.parameters import Array, Index, by_rate

# With a local part, this many lines cross each region, and its width is found to within 2%.
LINES = 8
# A finer grid costs new solves, so it is laid only if the shapes that fit take up less than this
# share of the present one. The last grid then spans a few ten-thousandths of the first at most.
ZOOM_SHARE, MOST_GRIDS = 0.2, 6
# A step between points that moves the best fit by more standard deviations could pass over values
# that would be accepted.
LONGEST_STEP = 1.0
# A point stands for the shapes this far towards its neighbours, which were tested themselves.
CELL_RADIUS = 0.95
# An effect that grows faster than this power of a rate, at the grid's edge, has no bound. It lies
# between the zero of an effect that has settled and the one half of one that grows with the range.
MAX_GROWTH_POWER = 0.25
# The most scores that are held at once while testing, which bounds the memory.
BATCH = 400_000


@dataclass(frozen=True)
class Scan:
    r"""One grid, with every assignment's scores at its nodes.

    Under the hypothesis :math:`(\text{shape}, m, c)`, the residual
    :math:`y - m\, g(\text{shape}) - c\, S` owes nothing to the assignment. Its scores
    :math:`s_\pi` are linear in :math:`(m, c)`. The hypothesis is accepted unless the real
    assignment's :math:`s^\top V^{-1} s` is among the largest, where :math:`V` is the covariance
    over assignments at the shape's best :math:`(m, c)`. This is the test of Anderson and Rubin
    (1949), with its critical value taken from the design.

    Attributes
    ----------
    outcome, source : arrays of shape (instruments, 1 + draws)
        Their scores. ``source`` is None if there is no local part.
    responses : array of shape (nodes, instruments, 1 + draws)
    effects : array of shape (nodes, effects)
        The mean effects that are reported, under a multiplier of one.
    beta : float or None
        Its value, if it is fixed.
    huge : float
        See `AcceptedSet`.
    """

    grid: ParameterGrid
    outcome: Array
    source: Array | None
    responses: NDArray[np.float32]
    effects: Array
    beta: float | None
    huge: float

    @cached_property
    def weights(self) -> Array:
        return self.grid.weights(self.grid.index)

    @cached_property
    def real(self) -> Array:
        """The real assignment's scores on the response at each point."""
        return self.weights @ self.responses[..., 0]

    @cached_property
    def shapes(self) -> dict[str, Array]:
        """The shape at each point."""
        return by_rate(self.grid.shapes(self.grid.index))

    @cached_property
    def cells(self) -> Array:
        """The least and greatest shape that each point stands for, as (2, points, 4)."""
        return np.array(
            [self.grid.shapes(self.grid.index + step) for step in (-CELL_RADIUS, CELL_RADIUS)]
        )

    def within(self, max_range: float) -> NDArray[np.bool_]:
        """Mark the points that stand for some range of at most ``max_range``."""
        least, _ = by_rate(self.cells)["nu_s"]
        return least <= max_range**2

    @cached_property
    def bounds(self) -> Array:
        """The least and greatest multiplier that each point allows."""
        # Far past `huge`, so that an effect which is a small share of the multiplier passes it too.
        most = 100 * self.huge
        bounds = np.tile([-most, most], (len(self.real), 1))
        if self.beta is not None and np.ptp(self.shapes["kappa"]):
            return np.sort(self.beta / by_rate(self.cells)["kappa"].T)
        if self.beta is not None:  # In a cross-section, kappa is whatever the multiplier makes it.
            bounds[:] = sorted(math.copysign(size, self.beta) for size in (1e-15 * most, most))
        return bounds

    def best_sizes(self, source: Array | None) -> tuple[Array, Array]:
        """Return the (m, c) that fit the real scores best at each point, and the misfit there."""
        own = np.zeros(len(self.outcome)) if source is None else source[:, 0]
        direction = own / (own @ own or 1)
        outcome = self.outcome[:, 0] - (self.outcome[:, 0] @ direction) * own
        response = self.real - np.outer(self.real @ direction, own)
        # A response that the design hardly sees gets no multiplier.
        squares = np.sum(response**2, axis=1) + 1e-10 * np.sum(self.real**2, axis=1).max() + 1e-300
        multiplier = np.clip(response @ outcome / squares, *self.bounds.T)
        local = (self.outcome[:, 0] - multiplier[:, None] * self.real) @ direction
        misfit = np.sum((outcome - multiplier[:, None] * response) ** 2, axis=1)
        return np.column_stack([multiplier, local]), misfit

    @cached_property
    def _best(self) -> tuple[Array, Array]:
        return self.best_sizes(self.source)

    @property
    def sizes(self) -> Array:
        """The best (m, c) at each point, in the model that is fitted."""
        return self._best[0]

    @property
    def misfit(self) -> Array:
        return self._best[1]

    def sharpened(self) -> "Scan":
        """Give more points to the axis on which they are furthest apart, if it has too few.

        Only a grid with three axes or more is that coarse. The nodes stay, so nothing is solved.
        """
        distance = np.sqrt(self.misfit).reshape(self.grid.size)
        best = self.grid.index[distance.argmin()].tolist()
        lines = [
            np.moveaxis(distance, at, -1)[*best[:at], *best[at + 1 :]] for at in range(len(best))
        ]
        steps = [np.abs(np.diff(line)).max(initial=0) for line in lines]
        if np.count_nonzero(steps) < 3 or max(steps) < LONGEST_STEP:
            return self
        return replace(self, grid=replace(self.grid, tripled=int(np.argmax(steps))))

    def finer_grid(self) -> ParameterGrid | None:
        """Return a grid round the shapes that fit well, if this one is too coarse for them."""
        grid, distance = self.grid, np.sqrt(self.misfit).reshape(self.grid.size)
        # Between two points, the fit may be better than at either.
        slack = (ndimage.maximum_filter(distance, 3, mode="nearest") - distance) / 2
        allowed = distance.min() ** 2 + special.chdtri(len(self.outcome), 0.001)
        near = np.maximum(distance - slack, 0) ** 2 <= allowed
        finer = grid.around(np.argwhere(near))
        free = grid.low < grid.high
        share = np.prod((finer.high - finer.low)[free] / (grid.high - grid.low)[free])
        return finer if share < ZOOM_SHARE else None

    def test(self, points: Index, counts: list[int]) -> tuple[Array, Array]:
        """Return the accepted corners, (counts, points, corners, 2), and the greatest p-values."""
        batches = np.array_split(points, 1 + len(points) * self.outcome.size // BATCH)
        found = [self._test(batch, counts) for batch in batches if len(batch)]
        return np.hstack([each[0] for each in found]), np.hstack([each[1] for each in found])

    def _test(self, points: Index, counts: list[int]) -> tuple[Array, Array]:
        centre, size = self.sizes[points], 1 if self.source is None else 2
        columns = np.empty((len(points), 1 + size, *self.outcome.shape))
        columns[:, 1] = np.tensordot(self.weights[points].astype(np.float32), self.responses, 1)
        columns[:, 2:] = self.source
        columns[:, 0] = self.outcome - np.einsum("pc,pckd->pkd", centre[:, :size], columns[:, 1:])
        overlap = np.zeros(len(points))
        if self.source is not None:
            overlap, columns[:, 1] = _apart_from(self.source, columns[:, 1])
        covariance = columns[:, 0] @ columns[:, 0].mT
        columns = _inverse_root(covariance)[:, None] @ columns
        products = np.einsum("pikd,pjkd->pijd", columns, columns)

        directions = np.ones((len(points), 1, 1))
        if self.source is not None:  # Evenly spaced, in the metric in which the region is round.
            angles = np.arange(LINES) * np.pi / LINES
            circle = np.column_stack([np.cos(angles), np.sin(angles)])
            directions = circle @ _inverse_root(products[:, 1:, 1:, 0] + 1e-100)
        corners, p_values = [], []
        for direction in directions.swapaxes(0, 1):
            with np.errstate(divide="ignore", invalid="ignore"):
                limits = (self.bounds[points] - centre[:, :1]) / direction[:, :1]
            furthest = 200 * self.huge / np.abs(direction).max(axis=1, keepdims=True)
            ends, p_value = invert_test(
                np.einsum("pi,pj,pijd->pd", direction, direction, products[:, 1:, 1:]),
                np.einsum("pi,pid->pd", direction, products[:, 0, 1:]),
                products[:, 0, 0],
                np.sort(np.nan_to_num(limits)).clip(-furthest, furthest),
                counts,
            )
            step = np.pad(direction, [(0, 0), (0, 2 - size)])
            step[:, 1] -= overlap * step[:, 0]
            corners.append(centre[:, None] + ends[..., None] * step[:, None])
            p_values.append(p_value)
        return np.concatenate(corners, axis=2), np.max(p_values, axis=0)

    def edges(self, points: Index) -> tuple[Array, Array, Index, Array]:
        """Return the fields of `AcceptedSet` that say which points reach past the grid."""
        grid, (lower, upper) = self.grid, self.cells[:, points]
        at_edge, inner_weights = [np.empty(0, int)], [np.empty((0, len(self.responses)))]
        signal = np.linalg.norm(self.real, axis=1) + 1e-300
        for at, (name, axis) in enumerate(zip(self.shapes, grid.axes, strict=True)):
            if axis.least == axis.most:
                continue
            shape = self.shapes[name][points]
            on_edge, step = np.isclose(shape, axis.most, atol=0), -1
            upper[on_edge, at] = np.inf
            if name == "kappa":  # It is slow adjustment that hides an effect, not quick.
                on_edge, step = np.isclose(shape, axis.least, atol=0), 1
                lower[on_edge, at] = 0
            edge = points[on_edge]
            inner = edge + step * math.prod(grid.size[at + 1 :])
            ratio = (self.shapes[name][inner] / shape[on_edge]) ** step
            # The test holds the multiplier times the response's scores about constant.
            scale = signal[edge] / signal[inner] * ratio**MAX_GROWTH_POWER
            at_edge.append(np.flatnonzero(on_edge))
            inner_weights.append(scale[:, None] * self.weights[inner])
        return lower, upper, np.concatenate(at_edge), np.vstack(inner_weights)


def _apart_from(source: Array, responses: Array) -> tuple[Array, Array]:
    """Split each response into a multiple of the source and a remainder.

    Where nothing spreads, the remainder is only rounding. It is set to zero, or a huge multiplier
    that the local part offsets could fit the outcome with it.
    """
    overlap = np.tensordot(responses, source) / np.vdot(source, source)
    rest = responses - overlap[:, None, None] * source
    apart, whole = (np.linalg.norm(each, axis=(1, 2)) for each in (rest, responses))
    return overlap, np.where((apart > TIE_TOLERANCE / 10 * whole)[:, None, None], rest, 0)


def _inverse_root(gram: Array) -> Array:
    """Return T with ``T gram T' = I`` for a stack of matrices, which may be singular."""
    diagonal = np.diagonal(gram, axis1=1, axis2=2)
    ridge = 1e-11 * diagonal.max(axis=1)[:, None, None] + 1e-200
    return np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(gram.shape[1])))


class TestedPoints(NamedTuple):
    """Some points of a scan, with what `Scan.test` found at them."""

    scan: Scan
    points: Index
    sizes: Array
    p_values: Array


def scan_grids(
    grids: list[ParameterGrid],
    solve: Callable[[ParameterGrid], Scan],
    max_range: float,
    counts: list[int],
) -> list[TestedPoints]:
    """Solve on each grid and on finer ones, and test the points within ``max_range``.

    The grids do not depend on ``max_range``, so the accepted sets are nested as it grows.
    """
    tested = []
    for grid in grids:
        for depth in range(1, MOST_GRIDS + 1):
            scan = solve(grid).sharpened()
            wanted = scan.within(max_range)
            finer = scan.finer_grid() if depth < MOST_GRIDS else None
            if finer is not None:
                where = scan.grid.coordinates(scan.grid.index)
                wanted &= ((where < finer.low - 1e-9) | (where > finer.high + 1e-9)).any(axis=1)
            if len(points := np.flatnonzero(wanted)):
                tested.append(TestedPoints(scan, points, *scan.test(points, counts)))
            if finer is None:
                break
            grid = finer
    return tested


def best_point(tested: list[TestedPoints], max_range: float) -> tuple[Scan, int]:
    """Return the point within ``max_range`` at which the real scores are smallest."""
    candidates = []
    for scan, points, *_ in tested:
        if len(points := points[scan.within(max_range)[points]]):
            candidates.append((scan, int(points[scan.misfit[points].argmin()])))
    return min(candidates, key=lambda candidate: candidate[0].misfit[candidate[1]])


def accepted_set(tested: list[TestedPoints], count: int) -> tuple[AcceptedSet, Array]:
    """Join what the grids accept under one of the counts, and add the effects at the nodes."""
    parts = []
    for scan, points, sizes, _ in tested:
        kept = ~np.isnan(sizes[count]).all(axis=(1, 2))
        parts.append((scan, points[kept], sizes[count, kept]))
    parts = [part for part in parts if len(part[1])] or parts[:1]
    scans, accepted, corners = zip(*parts, strict=True)
    lower, upper, at_edge, inner_weights = zip(*map(Scan.edges, scans, accepted), strict=True)
    starts = np.cumsum([0, *map(len, accepted)])
    found = AcceptedSet(
        nodes=np.vstack([scan.grid.nodes for scan in scans]),
        weights=linalg.block_diag(*(scan.weights[some] for scan, some, _ in parts)),
        lower=np.vstack(lower),
        upper=np.vstack(upper),
        sizes=np.vstack(corners),
        at_edge=np.concatenate([*map(np.add, at_edge, starts)]),
        inner_weights=linalg.block_diag(*inner_weights),
        huge=scans[0].huge,
    )
    return found, np.vstack([scan.effects for scan in scans])
