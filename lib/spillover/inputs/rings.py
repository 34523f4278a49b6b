"""The rings and steps of a regression: the user's, or those that the places suggest."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spillover.estimation.rings import (
    EDGE_MARGIN,
    EXPOSURES,
    Exposures,
    pairs_by_ring,
    pairs_by_step,
    ring_of,
)
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.limits import LIMITS, check_size, is_count
from spillover.model.parameters import Array

# By default the rings on a map end where the typical place has this many others nearer. On a square
# lattice they reach one, two and about three steps.
NEIGHBOURS = (4, 12, 36)
# A default ring round one source needs enough rows for a mean, and the table must fit a screen.
FEWEST_ROWS, MOST_DEFAULT_RINGS = 10, 5
# The most rings, and the most steps. Each is a matrix, so a mistyped number would fill the memory.
MOST_RINGS = 50


def choose_rings(inputs: FitInputs, rings: Any, steps: Any, exposure: str | None) -> Exposures:
    """Check the user's rings and steps, or choose them without looking at the outcome."""
    geometry, distance = inputs.geometry, inputs.sample.distance
    if distance is not None and exposure is not None:
        raise ValueError("with distance, the exposure is being in the ring: leave exposure out")
    if exposure not in (None, *EXPOSURES):
        raise ValueError(f"exposure must be one of {', '.join(EXPOSURES)}, not {exposure!r}")
    if steps is None:
        steps = 1 if geometry.network is not None and distance is None else 0
    if not is_count(steps, 0, MOST_RINGS):
        raise ValueError(f"steps must be a whole number from 0 to {MOST_RINGS}, not {steps!r}")
    if steps and (geometry.network is None or distance is not None):
        raise ValueError("steps needs a network, and cannot go with distance")
    if rings is not None:
        edges = _checked_edges(rings)
    elif distance is not None:
        edges = edges_round_source(distance[inputs.lagged(0) != 0])
    else:
        edges = edges_on_map(geometry.points) if geometry.mapped else []
    if edges and distance is None and not geometry.mapped:
        raise ValueError("rings needs places: give coords, lat and lon, or distance")
    if len(edges) < 2 and not steps:
        raise ValueError("there is no ring or step: say where the units are, or give a network")
    kind = "distance" if distance is not None else exposure or "share"
    return Exposures(_members(inputs, edges, int(steps)), kind, inputs.rows, edges)


def _checked_edges(rings: Any) -> list[float]:
    try:
        edges = np.array(rings, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if (
        edges.ndim != 1
        or len(edges) == 1
        or len(edges) > MOST_RINGS + 1
        or not (np.isfinite(edges).all() and (edges >= 0).all() and (np.diff(edges) > 0).all())
    ):
        raise ValueError(
            f"rings must list from 2 to {MOST_RINGS + 1} increasing, finite edges that are not "
            f"negative, such as [0, 3, 6], not {rings!r}"
        )
    return edges.tolist()


def _members(inputs: FitInputs, edges: list[float], steps: int) -> dict[str, Any]:
    """Return what `Exposures.members` describes."""
    geometry, (periods, units) = inputs.geometry, inputs.policy.shape
    if (distance := inputs.sample.distance) is not None:
        table = np.zeros((units, periods))
        table[inputs.rows] = ring_of(distance, edges)
        return {f"ring{k}": 1.0 * (table == k) for k in range(1, len(edges))}
    members = {"own": sparse.eye_array(units, format="csr")}
    if edges:
        chords, layout, tree = np.array(edges), geometry.layout, KDTree(geometry.points)
        if layout.degrees:  # The points lie in space, where an arc is shortened to its chord.
            chords = 2 * layout.radius * np.sin(np.minimum(chords / layout.radius, np.pi) / 2)
        if units**2 > LIMITS["links"]:
            check_size("links", int(tree.count_neighbors(tree, chords[-1])))
        members |= pairs_by_ring(geometry.points, chords.tolist())
    if steps:
        members |= pairs_by_step(geometry.network, steps)
    return members


def edges_on_map(points: Array) -> list[float]:
    """Choose edges from the places alone."""
    places = np.unique(points, axis=0)
    counts = [k for k in NEIGHBOURS if 4 * k <= len(places)] or [1]
    distances = KDTree(places).query(places, [k + 1 for k in counts])[0]
    return [0.0, *sorted({_round_up(edge) for edge in np.median(distances, axis=0)})]


def edges_round_source(distance: Array) -> list[float]:
    """Choose edges that halve from the median distance. The rows beyond are the comparison."""
    # A small sample must still have room for a few rings.
    fewest, edges = min(FEWEST_ROWS, max(len(distance) // 6, 1)), [np.inf]
    for edge in map(_round_up, np.median(distance[distance > 0]) / 2.0 ** np.arange(12)):
        inside, between = distance <= edge, (edge < distance) & (distance <= edges[0])
        if min(inside.sum(), between.sum()) >= fewest and len(edges) <= MOST_DEFAULT_RINGS:
            edges.insert(0, edge)
    return [0.0, *edges[:-1]]


def _round_up(value: float) -> float:
    """To two significant digits."""
    step = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / step / EDGE_MARGIN) * step:.2g}")
