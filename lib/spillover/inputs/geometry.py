"""A sample's map and network: which solver they go to, and what in them calls for care."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from spillover.estimation.estimate import Term
from spillover.estimation.kernels import typical_spacing
from spillover.inputs.columns import counted, some
from spillover.inputs.layout import Layout
from spillover.inputs.limits import check_size
from spillover.model.parameters import Array, Index
from spillover.solvers.box.grid import Box
from spillover.solvers.box.response import GriddedPolicy
from spillover.solvers.box.sources import Source, scattered_source
from spillover.solvers.decay import DecayResponse
from spillover.solvers.response import Response
from spillover.solvers.units import Units
from spillover.solvers.units.cells import directions

# A function of (x1, x2, alpha[, t]), or values of shape (periods, units).
Policy = Callable[..., Any] | Array

# With fewer units than this near a border, the bend of the effect there is not seen.
FEWEST_NEAR_BORDER = 10
# A shock that this many treated units share no longer averages out among them.
LARGE_GROUP = 10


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


def map_warnings(
    geometry: Geometry, policy: Array, extent: float, range_: Term | None
) -> list[str]:
    """Return the warnings about the map, of which a network without one has none."""
    if not geometry.mapped:
        return []
    border = _border(geometry, policy, extent)
    if geometry.box is not None:
        return border
    return _shared_places(geometry) + _islands(geometry) + border + _coarseness(geometry, range_)


def shared_histories(geometry: Geometry, policy: Array) -> str:
    """Say so if the policy seems to have been set for large groups of neighbours."""
    history = np.unique(policy.T, axis=0, return_inverse=True)[1]
    sizes = np.bincount(history)
    treated = policy.any(axis=0)
    if np.median(sizes[history[treated]]) < LARGE_GROUP:
        return ""
    if geometry.mapped:
        i, j = KDTree(geometry.points).query(geometry.points, 2)[1].T
    else:
        assert geometry.network is not None
        i, j = geometry.network.nonzero()
    # A policy drawn unit by unit has few histories too, but neighbours share one only by chance.
    if np.mean(history[i] != history[j]) > 0.5 * (1 - np.sum((sizes / len(history)) ** 2)):
        return ""
    text = (
        f"Large groups of units share one policy history: the {len(history):,} units have only "
        f"{len(sizes):,}. A shock to such a group can pass for an effect, and these intervals "
        "allow little for that. "
    )
    if geometry.box is not None:
        return text + 'With no groups to reassign, try errors="fitted".'
    return text + (
        "If the policy was set state by state, say, name that column in assigned_by; at a single "
        'border, try errors="fitted".'
    )


def _shared_places(geometry: Geometry) -> list[str]:
    if not (shared := geometry.units.shared):
        return []
    return [
        f"{counted(shared, 'unit')} are at the same place as another. Those at one place share "
        "its cell of the map, in equal parts."
    ]


def _islands(geometry: Geometry) -> list[str]:
    pieces = geometry.units.pieces
    apart = np.flatnonzero(pieces != np.bincount(pieces).argmax())
    if not len(apart):
        return []
    return [
        f"The map falls into {pieces.max() + 1} pieces, and nothing diffuses through space "
        f"between them. Outside the largest: {counted(len(apart), 'unit')} "
        f"({some(geometry.layout.units[at] for at in apart)}), kept in the fit as islands."
    ]


def _coarseness(geometry: Geometry, range_: Term | None) -> list[str]:
    spacing = geometry.units.spacing
    if range_ is None or range_.status != "ok" or range_.estimate >= 2 * spacing:
        return []
    return [
        f"The units, about {spacing:.3g} apart, are coarse beside the range. If the effect "
        "spreads continuously within them, nu_s and the range are overstated."
    ]


def _border(geometry: Geometry, policy: Array, extent: float) -> list[str]:
    """Warn if hardly any place with an outcome lies near the border, when that is longest."""
    treated = policy != 0
    split = treated[np.argmin(np.abs(treated.mean(axis=1) - 0.5))]
    if split.all() or not split.any():
        return []
    observed = np.unique(geometry.layout.unit[geometry.layout.used])
    distance = geometry.distance_across(split)[observed]
    reach = max(extent / 10, 3 * typical_spacing(geometry.points))
    near = int((np.abs(distance) <= reach).sum())
    if near >= FEWEST_NEAR_BORDER:
        return []
    return [
        f"Too few points lie near the border: {near} units with an outcome are within {reach:.3g} "
        "of a unit on the other side. A spillover of shorter range would go unseen, and the "
        "effect at the border is an extrapolation."
    ]
