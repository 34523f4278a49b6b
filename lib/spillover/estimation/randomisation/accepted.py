"""The parameters that are tested, and the set of those accepted, from which intervals are read.

What enters the effect nonlinearly is nu_s, nu_n and lam over kappa, and kappa. Such a row of four
numbers is called a shape. The equation is solved at a few shapes, the nodes of a grid, and cubic
splines carry its solution to the many points that are tested.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, starmap

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from spillover.estimation.search import kappa_bounds
from spillover.model.parameters import CHANNELS, Array, Index, Rates, by_rate
from spillover.solvers.response import Response, without_rounding
from spillover.solvers.units import UnitsResponse

# By the number of axes: the distance between nodes, and the points on each axis. They grow coarser
# to keep the cost in hand; the tests compare the result with fresh solves on a finer grid.
NODE_SPACING = {0: 1.0, 1: 0.6, 2: 0.8, 3: 1.1, 4: 1.6}
POINTS = {0: (), 1: (128,), 2: (64, 24), 3: (40, 12, 10), 4: (32, 7, 5, 8)}

# Rows of an effect that are interpolated at a time, which bounds the memory.
BLOCK = 256


@dataclass(frozen=True)
class Axis:
    r"""Values of one quantity :math:`v`, evenly spaced in :math:`\log[(1 + v/a) / (1 + v/b)]`.

    The response is nearly linear in :math:`v` below ``a``, and in :math:`1/v` above ``b``. This
    coordinate is too, so few nodes are spent there.
    """

    a: float
    b: float
    least: float
    most: float

    def coordinate(self, value: float) -> float:
        return math.log1p(value / self.a) - math.log1p(value / self.b)

    def value(self, coordinates: Array) -> Array:
        # Not far beyond the last point the formula has a pole, and turns negative.
        coordinates = np.minimum(coordinates, self.coordinate(self.most))
        values = self.a * np.expm1(coordinates) / (1 - np.exp(coordinates) * self.a / self.b)
        return np.clip(values, self.least, self.most)


@dataclass(frozen=True)
class ParameterGrid:
    """Four axes, each between two coordinates. Where the two agree, the quantity is fixed."""

    axes: list[Axis]
    low: Array
    high: Array
    tripled: int | None = None  # an axis with three times the usual points

    @classmethod
    def over(cls, axes: list[Axis]) -> "ParameterGrid":
        """Return the grid that spans the whole of each axis."""
        ends = [(axis.coordinate(axis.least), axis.coordinate(axis.most)) for axis in axes]
        return cls(axes, *np.transpose(ends))

    @cached_property
    def size(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        free = self.low < self.high
        size = np.ones(len(free), int)
        size[free] = POINTS[free.sum()]
        if self.tripled is not None:
            size[self.tripled] *= 3
        return tuple(size.tolist())

    @cached_property
    def index(self) -> Index:
        """Each point's place on each axis."""
        return np.indices(self.size).reshape(len(self.size), -1).T

    @cached_property
    def _node_coordinates(self) -> list[Array]:
        spacing = NODE_SPACING[int(np.sum(self.low < self.high))]
        return [
            np.unique(np.linspace(low, high, max(3, 2 + round((high - low) / spacing))))
            for low, high in zip(self.low, self.high, strict=True)
        ]

    @property
    def nodes(self) -> Array:
        """The shapes at which the equation is solved."""
        values = map(Axis.value, self.axes, self._node_coordinates)
        return np.stack(np.meshgrid(*values, indexing="ij"), axis=-1).reshape(-1, len(self.axes))

    def coordinates(self, index: NDArray) -> Array:
        return self.low + index * (self.high - self.low) / np.maximum(np.subtract(self.size, 1), 1)

    def shapes(self, index: NDArray) -> Array:
        """Return the shapes at places that need not be whole numbers."""
        return np.column_stack([*map(Axis.value, self.axes, self.coordinates(index).T)])

    @cached_property
    def _splines(self) -> list[Array]:
        """For each axis, the matrix that takes values at its nodes to values at its points."""
        return [
            make_interp_spline(nodes, np.eye(len(nodes)), k=min(3, len(nodes) - 1))(
                np.linspace(nodes[0], nodes[-1], size)
            )
            for nodes, size in zip(self._node_coordinates, self.size, strict=True)
        ]

    def weights(self, index: Index) -> Array:
        """Return the matrix that takes values at the nodes to values at some points."""
        weights = np.ones((len(index), 1))
        for spline, places in zip(self._splines, index.T, strict=True):
            product = weights[:, :, None] * spline[places, None, :]
            weights = product.reshape(len(index), weights.shape[1] * spline.shape[1])
        return weights

    def around(self, index: Index) -> "ParameterGrid":
        """Return the finer grid that spans some points and their neighbours."""
        low, high = self.coordinates(np.array([index.min(axis=0) - 1, index.max(axis=0) + 1]))
        return ParameterGrid(self.axes, np.maximum(low, self.low), np.minimum(high, self.high))


def first_grids(response: Response, rates: Collection[str]) -> list[ParameterGrid]:
    """Return grids over all that the sample can show, whatever limit the user puts on the range."""
    axes = []
    for name in CHANNELS:
        if name not in rates:
            axes.append(Axis(1, 2, 0, 0))
            continue
        channel = response.channels[name]
        # The slowest mode of a map has a wavelength of twice its length.
        a, b = channel.references[0], channel.ceiling / (2 * math.pi)
        if name != "nu_s":  # A typical unit's outflow equals its decay at a.
            a, b = 2 * a, channel.ceiling / 3
        axes.append(Axis(a**2, b**2, channel.resolution**2, channel.ceiling**2))
    if (periods := response.periods) is None:
        axes.append(Axis(1, 2, 1, 1))
    else:
        slowest, fastest = kappa_bounds(periods)
        axes.append(Axis(slowest, 3 / np.diff(periods).min(), slowest, fastest))
    grids = [ParameterGrid.over(axes)]
    if axes[0].least:  # Where units share a place, a range of zero is unlike any short one.
        grids.append(ParameterGrid.over([Axis(1, 2, 0, 0), *axes[1:]]))
    return grids


def responses_at(response: Response, shapes: Array) -> Iterator[Array]:
    """Yield the response to a multiplier of one at each shape.

    Neighbouring shapes that differ only in kappa share one solve.
    """
    assert isinstance(response, UnitsResponse)  # A design is refused on a box.
    named = starmap(Rates, shapes.tolist())
    for ratios, run in groupby(named, lambda shape: shape._replace(kappa=1.0)):
        kappas, order = np.unique([shape.kappa for shape in run], return_inverse=True)
        solved = response.at_speeds(ratios, kappas.tolist())
        yield from (kappas[:, None] * solved)[order]


@dataclass(frozen=True)
class AcceptedSet:
    r"""The values of the parameters that randomisation inference does not reject.

    The effect is :math:`m\, g(\text{shape}) + c\, S`, where :math:`g` is the response to a
    multiplier of one. For each accepted shape, the set holds the corners :math:`(m, c)` of the
    region that is accepted with it.

    Attributes
    ----------
    nodes : array of shape (nodes, 4)
        The shapes at which :math:`g` is solved for.
    weights : array of shape (points, nodes)
        They interpolate :math:`g` at the accepted shapes.
    lower, upper : arrays of shape (points, 4)
        Each accepted shape stands for all between these, which reach to its neighbours.
    sizes : array of shape (points, corners, 2)
        The multiplier :math:`m` and the local part :math:`c`; NaN for a corner that is absent.
    at_edge : integer array of shape (edges,)
        The points on an edge of the grid beyond which the set may go on.
    inner_weights : array of shape (edges, nodes)
        They give what :math:`g` would be at most at those points, were the effect not growing
        towards the edge. An effect that exceeds it has no bound.
    huge : float
        An effect beyond this, per unit of the source, counts as infinite.
    """

    nodes: Array
    weights: Array
    lower: Array
    upper: Array
    sizes: Array
    at_edge: Index
    inner_weights: Array
    huge: float

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.sizes).all())

    def within(self, max_range: float) -> "AcceptedSet":
        """Return the part of the set whose range is at most ``max_range``."""
        beyond = by_rate(self.lower)["nu_s"] > max_range**2
        return replace(self, sizes=np.where(beyond[:, None, None], np.nan, self.sizes))

    def effect_ends(self, at_nodes: Array, own: Array, dose: float) -> Array:
        r"""Return the ends of several effects, as (2, effects).

        Parameters
        ----------
        at_nodes : array of shape (nodes, effects)
            Each effect at each node, under a multiplier of one and no local part.
        own : array of shape (effects,)
            Each effect under a local part of one.
        dose : float
            The size of the policy.
        """
        low, high = np.full((2, len(own)), [[np.inf], [-np.inf]])
        at_nodes = without_rounding(at_nodes, dose)
        for start in range(0, len(own), BLOCK):
            block = np.s_[start : start + BLOCK]
            response = self.weights @ at_nodes[:, block]
            # An effect that still grows at the grid's edge may grow without end beyond it.
            least = np.maximum(
                np.abs(self.inner_weights @ at_nodes[:, block]),
                1e-3 * np.abs(at_nodes[:, block]).max(axis=0),  # The splines' error.
            )
            grows = np.zeros(response.shape, bool)
            np.logical_or.at(grows, self.at_edge, np.abs(response[self.at_edge]) > least)
            # In effect infinite, yet zero under a multiplier of zero.
            response[grows] *= 1e100
            for multiplier, local in self.sizes.transpose(1, 2, 0)[..., None]:
                effects = multiplier * response + local * own[block]
                low[block] = np.fmin(low[block], np.fmin.reduce(effects, initial=np.inf))
                high[block] = np.fmax(high[block], np.fmax.reduce(effects, initial=-np.inf))
        # Only the outer end can be infinite.
        low[low < -self.huge * dose], high[high > self.huge * dose] = -np.inf, np.inf
        return np.array([np.minimum(low, self.huge * dose), np.maximum(high, -self.huge * dose)])

    def rate_ends(self, beta: float | None) -> dict[str, list[float]]:
        """Return the ends of the rates, of their ratios to kappa, and of beta."""
        point, corner = np.nonzero(~np.isnan(self.sizes[..., 0]))
        multiplier = self.sizes[point, corner, 0]
        shapes = by_rate(np.array([self.lower[point], self.upper[point]]))
        kappa = shapes["kappa"]
        if beta is not None:
            kappa = np.where(abs(multiplier) < self.huge, beta / multiplier, 0)[None]
            kappa[:, abs(multiplier) < self.huge * 1e-12] = np.inf
        values = {"kappa": kappa}
        with np.errstate(invalid="ignore"):  # A rate is zero if its ratio is, whatever kappa.
            for name in CHANNELS:
                values[f"{name}/kappa"] = ratio = shapes[name]
                values[name] = np.where(np.isnan(ratio * kappa), 0, ratio * kappa)
            # Where adjustment is too slow to see, beta is still known: it is the effect's speed.
            speed = np.maximum(kappa, by_rate(self.nodes)["kappa"].min())
            values["beta"] = np.where(abs(multiplier) < self.huge, speed, np.inf) * multiplier
        return {name: [float(np.nanmin(v)), float(np.nanmax(v))] for name, v in values.items()}
