"""Exposure by ring of distance and by step in a network. No model of spread is assumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spillover.model.parameters import Array, Index
from spillover.solvers.units.cells import symmetric

EXPOSURES = ("share", "count", "nearest")
# By default the rings on a map end where the typical place has this many others nearer.
NEIGHBOURS = (4, 12, 36)
# A default ring round one source holds at least this many rows, if there are enough.
FEWEST_ROWS, MOST_RINGS = 10, 5
# A distance that equals an edge must not cross it by rounding.
SLACK = 1 + 1e-9


def ring_of(distance: Array, edges: Sequence[float]) -> Index:
    """Number the rings from one. A ring holds its outer edge, and the first its inner edge too."""
    ring = np.searchsorted(SLACK * np.array(edges[1:]), distance) + 1
    return np.where((SLACK * distance < edges[0]) | (ring == len(edges)), 0, ring)


def edges_on_map(points: Array) -> list[float]:
    """Choose edges from the places alone."""
    places = np.unique(points, axis=0)
    counts = [k for k in NEIGHBOURS if 4 * k <= len(places)] or [1]
    distances = KDTree(places).query(places, [k + 1 for k in counts])[0]
    return [0.0, *sorted({_round_up(edge) for edge in np.median(distances, axis=0)})]


def edges_round_source(distance: Array) -> list[float]:
    """Choose edges that halve from the median distance. The rows beyond are the comparison."""
    fewest, edges = min(FEWEST_ROWS, max(len(distance) // 6, 1)), [np.inf]
    for edge in map(_round_up, np.median(distance[distance > 0]) / 2.0 ** np.arange(12)):
        inside, between = distance <= edge, (edge < distance) & (distance <= edges[0])
        if min(inside.sum(), between.sum()) >= fewest and len(edges) <= MOST_RINGS:
            edges.insert(0, edge)
    return [0.0, *edges[:-1]]


def _round_up(value: float) -> float:
    """To two significant digits."""
    step = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / step / SLACK) * step:.2g}")


def pairs_by_ring(points: Array, edges: Sequence[float]) -> dict[str, sparse.csr_array]:
    """Return, for each ring, the matrix that marks the other units in it."""
    i, j = KDTree(points).query_pairs(SLACK * edges[-1], output_type="ndarray").T
    ring = ring_of(np.linalg.norm(points[i] - points[j], axis=1), edges)
    return {
        f"ring{k}": symmetric(i[ring == k], j[ring == k], np.ones(np.sum(ring == k)), len(points))
        for k in range(1, len(edges))
    }


def pairs_by_step(network: sparse.csr_array, steps: int) -> dict[str, sparse.csr_array]:
    """Return, for each step k, the matrix that marks the units exactly k links away."""
    links = network != 0
    reached = last = sparse.eye_array(links.shape[0], dtype=bool, format="csr")
    found = {}
    for k in range(1, steps + 1):
        last = (last @ links) > reached
        reached = reached + last
        found[f"step{k}"] = last.astype(float)
    return found


@dataclass(frozen=True)
class Exposures:
    r"""The regressors of a ring regression, as functions of the policy.

    With :math:`R_k(i)` the other units in ring or step :math:`k` of unit :math:`i`,

    .. math:: Y_{it} = b_0 S_{it} + \sum_k b_k\, x_k(S_t, R_k(i)) + \dots

    where :math:`x_k` is the exposure mapping (Aronow and Samii 2017) that ``kind`` names.

    Attributes
    ----------
    members : dict of sparse matrices
        From `pairs_by_ring` and `pairs_by_step`, after ``own``, which is the identity. Round one
        source, each is a table of shape (units, periods) that marks the rows in the ring.
    kind : str
        One of `EXPOSURES`, or "distance" round one source.
    rows : pair of integer arrays
        Each row's unit and period.
    edges : list of float
        Of the rings, in the user's unit of distance.
    """

    members: Mapping[str, sparse.csr_array | Array]
    kind: str
    rows: tuple[Index, Index]
    edges: list[float]

    def spread(self, name: str, values: Array, transposed: bool = False) -> Array:
        """Apply one exposure's linear map, or its transpose, to an array of (units, k)."""
        members = self.members[name]
        if isinstance(members, np.ndarray):
            return values * members.repeat(values.shape[1] // members.shape[1], axis=1)
        divisor = np.maximum(members.sum(axis=1), 1)[:, None] if self.kind == "share" else 1
        return members.T @ (values / divisor) if transposed else members @ values / divisor

    @property
    def smoothers(self) -> list[partial[Array]]:
        return [partial(self.spread, name) for name in self.members]

    def of(self, policy: Array) -> Array:
        """Return the regressors under a policy of shape (periods, units), one column for each."""
        if self.kind != "nearest":
            return np.column_stack(
                [self.spread(name, policy.T)[self.rows] for name in self.members]
            )
        treated, columns = 1.0 * (policy.T != 0), []
        for name in self.members:
            if name in ("ring1", "step1"):
                unclaimed = treated == 0
            if name == "own":
                columns.append(policy.T[self.rows])
                continue
            nearest = unclaimed & (self.spread(name, treated) > 0)
            unclaimed = unclaimed & ~nearest
            columns.append(1.0 * nearest[self.rows])
        return np.column_stack(columns)

    def controls(self, policy: Array) -> Array:
        """Return what is controlled for without a design: all that a place alone decides."""
        everyone = self.of(np.ones_like(policy))
        if self.kind == "distance":
            source = policy.T[self.rows]
            return np.column_stack([source, everyone]) if np.ptp(source) else everyone[:, :0]
        # With everyone treated, a share marks having any neighbour, and a count is their number.
        return everyone.round(9)
