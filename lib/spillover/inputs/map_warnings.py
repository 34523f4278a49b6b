"""What in a sample's map, or in how the policy lies on it, calls for care."""

import numpy as np
from scipy.spatial import KDTree

from spillover.estimation.estimate import Term
from spillover.estimation.kernels import typical_spacing
from spillover.inputs.columns import counted, some
from spillover.inputs.geometry import Geometry
from spillover.model.parameters import Array

# With fewer units than this near a border, the bend of the effect there is not seen.
FEWEST_NEAR_BORDER = 10
# A shock that this many treated units share no longer averages out among them.
LARGE_GROUP = 10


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
