"""A sample's map and network, and the solver that they go to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from spillover.inputs.columns import locate
from spillover.inputs.layout import Layout
from spillover.inputs.limits import check_size
from spillover.inputs.sample import Observations
from spillover.model.parameters import Array, Index
from spillover.solvers.box.grid import Box
from spillover.solvers.box.response import GriddedPolicy
from spillover.solvers.box.sources import Source, scattered_source
from spillover.solvers.decay import DecayResponse, furthest
from spillover.solvers.response import Response
from spillover.solvers.units import Units
from spillover.solvers.units.cells import directions

# A function of (x1, x2, alpha[, t]), or values of shape (periods, units).
Policy = Callable[..., Any] | Array


@dataclass(frozen=True)
class Curve:
    """The used rows' distances from one source, with the column's name. See `DecayResponse`."""

    name: str
    distance: Array
    geometry: str
    shortest: float


@dataclass(frozen=True)
class Geometry:
    """A sample's units and their links: on a ``box``, along a ``curve``, or else as they come."""

    layout: Layout
    network: sparse.csr_array | None
    box: Box | None
    curve: Curve | None = None

    @cached_property
    def units(self) -> Units:
        """The solver on units."""
        layout = self.layout
        if layout.degrees:
            lat, lon = layout.place.T
            return Units.on_sphere(
                lat, lon, self.network, labels=layout.units, radius=layout.radius
            )
        return Units(layout.place, self.network, labels=layout.units)

    @cached_property
    def _in_box(self) -> Array:
        assert self.box is not None
        position = self.layout.position
        x1, x2 = self.layout.planar.T
        return self.box.points(x1, x2, np.mean(self.box.alpha) if position is None else position)

    @cached_property
    def points(self) -> Array:
        """Each unit's place, such that distance is Euclidean."""
        if self.box is not None:
            return self._in_box[:, :2]
        if self.curve is not None or not self.layout.degrees:
            return self.layout.planar
        return self.layout.radius * directions(*self.layout.place.T)

    @property
    def mapped(self) -> bool:
        """Whether the units have coordinates."""
        return bool(self.layout.place.size)

    def distance_across(self, treated: NDArray[np.bool_]) -> Array:
        """Return the distance to the nearest unit of the other status, positive if treated.

        Without a map it is the fewest links through which a unit is exposed to such a unit.
        """
        distance = np.full(len(treated), np.nan)
        if treated.all() or not treated.any():
            return distance
        for side, sign in ((treated, 1), (~treated, -1)):
            if self.mapped:
                away = KDTree(self.points[~side]).query(self.points[side])[0]
            else:
                assert self.network is not None
                reaches, others = (self.network > 0).T, np.flatnonzero(~side)
                away = dijkstra(reaches, indices=others, unweighted=True, min_only=True)[side]
            distance[side] = sign * away
        return distance

    def at_units(self, policy: Policy) -> Array:
        """Return the policy of each unit in each period."""
        if not callable(policy):
            return policy
        times = [None] if self.layout.times is None else self.layout.times.tolist()
        x1, x2, alpha = self._in_box.T
        return np.array([Source(policy)(x1, x2, alpha, t) for t in times])

    def changes(self, policy: Policy) -> Policy:
        """Return a panel's policy less its value in the first period."""
        if not callable(policy):
            return policy - policy[0]
        assert self.layout.times is not None
        source, start = Source(policy), float(self.layout.times[0])
        return lambda x1, x2, alpha, t: source(x1, x2, alpha, t) - source(x1, x2, alpha, start)

    def response(self, policy: Policy, rows: Index) -> Response:
        """Return the effect of ``policy`` at the layout's ``rows``, as a function of the rates."""
        unit, period, times = self.layout.unit[rows], self.layout.period[rows], self.layout.times
        if (curve := self.curve) is not None:
            distance = curve.distance[np.searchsorted(self.layout.used, rows)]
            source = np.asarray(policy)[period, unit]
            return DecayResponse(distance, source, curve.geometry, curve.shortest)
        length = self.layout.period_length
        if self.box is None:
            assert not callable(policy)
            return self.units.response(policy, times, unit, period, step=length)
        steps = None if times is None else _without_gaps(times, length)
        own = None
        if not callable(policy):
            own = policy[period, unit]
            if times is not None and steps is not None:
                policy = policy[np.searchsorted(times, steps, side="right") - 1]
            policy = scattered_source(self._in_box, policy, self.box, steps)
        step = None if times is None or steps is None else np.searchsorted(steps, times)[period]
        return GriddedPolicy(self.box, policy, steps).observed_at(self._in_box[unit], step, own)


def _without_gaps(times: Array, length: float | None) -> Array:
    """Add the periods that a panel skips, so that no policy acts before its time."""
    gaps = np.diff(times)
    step = length or gaps.min()
    skipped = np.ceil(gaps / step - 1e-6).astype(int) - 1
    check_size("periods", len(times) + int(skipped.sum()))
    added = [t - step * np.arange(1, n + 1) for t, n in zip(times[1:], skipped, strict=True)]
    return np.sort(np.concatenate([times, *added]))


def enclosing_box(layout: Layout) -> Box:
    """Return the box that ends half a typical step beyond the outermost units on each axis."""
    assert layout.position is not None
    bounds = []
    for name, axis in zip(
        ("first coordinate", "second coordinate", "market position"),
        (*layout.planar.T, layout.position),
        strict=True,
    ):
        if (distinct := len(np.unique(axis))) == 1:
            raise ValueError(f"the {name} is the same for every unit, so the data span no box")
        margin = np.ptp(axis) / (2 * (distinct - 1))
        bounds.append((float(axis.min() - margin), float(axis.max() + margin)))
    return Box(x1=bounds[0], x2=bounds[1], alpha=bounds[2])


def read_curve(sample: Observations, name: str, geometry: str) -> Curve:
    """Check the distances at which the source is on, and find the shortest range they show."""
    layout, distance = sample.layout, np.asarray(sample.distance)
    on = sample.filled_policy[0, layout.unit[layout.used]] != 0
    if geometry == "point" and (inside := on & (distance == 0)).any():
        where = locate(layout.index[layout.rows[layout.used]], inside)
        raise ValueError(
            f"the distance {name!r} is 0 in {where}, where a point's effect is infinite; give "
            'the source\'s own radius there, or use geometry="line"'
        )
    distinct = np.unique(distance[on])
    if len(distinct) < 3:
        raise ValueError(
            f"a curve needs rows at 3 or more distances where the source is on, and {name!r} has "
            f"{len(distinct)}"
        )
    # At a shorter range the curve is a spike on the nearest rows, with an absurd height.
    shortest = max(distinct[0] / 5, (distinct[1] - distinct[0]) / 5, furthest(distinct) / 1000)
    return Curve(name, distance, geometry, float(shortest))
