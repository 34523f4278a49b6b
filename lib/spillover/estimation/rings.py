"""Regressions on rings of distance and steps in a network: their exposures, and their tests."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, starmap

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spillover.estimation.estimate import Term, TestResult
from spillover.estimation.randomisation.ranks import (
    fewest_to_accept,
    invert_test,
    rank_jointly,
    rank_unexplained,
)
from spillover.estimation.randomisation.scores import Assignments, Instruments
from spillover.model.parameters import Array, Index
from spillover.solvers.units.cells import symmetric

EXPOSURES = ("share", "count", "nearest")
# A distance that equals an edge must not cross it by rounding.
EDGE_MARGIN = 1 + 1e-9


def ring_of(distance: Array, edges: Sequence[float]) -> Index:
    """Number the rings from one. A ring holds its outer edge, and the first its inner edge too."""
    ring = np.searchsorted(EDGE_MARGIN * np.array(edges[1:]), distance) + 1
    return np.where((EDGE_MARGIN * distance < edges[0]) | (ring == len(edges)), 0, ring)


def pairs_by_ring(points: Array, edges: Sequence[float]) -> dict[str, sparse.csr_array]:
    """Return, for each ring, the matrix that marks the other units in it."""
    i, j = KDTree(points).query_pairs(EDGE_MARGIN * edges[-1], output_type="ndarray").T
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


def _redrawn(exposures: Exposures, assignments: Assignments, policy: Array) -> Iterator[Array]:
    for given in assignments.given:
        yield exposures.of(assignments.policy(policy, assignments.histories[given]))


def expected_exposure(exposures: Exposures, assignments: Assignments, policy: Array) -> Array:
    """Return the regressors' means under the design."""
    if exposures.kind != "nearest":
        return exposures.of(assignments.policy(policy, assignments.expected))
    return np.array(sum(_redrawn(exposures, assignments, policy))) / len(assignments.given)


def ring_scores(
    exposures: Exposures, assignments: Assignments, policy: Array, weighted: Array
) -> Array:
    """Return the regressors' scores on residuals (rows, k), as (k, regressors, 1 + draws)."""
    if exposures.kind != "nearest":
        delays = [np.eye(len(policy))]
        return Instruments(assignments, exposures.smoothers, delays, exposures.rows).scores(
            weighted
        )
    # This exposure is not linear in the policy, so each draw is worked out in full.
    scores = np.stack([weighted.T @ each for each in _redrawn(exposures, assignments, policy)], -1)
    return scores - scores.mean(axis=-1, keepdims=True)


def ring_terms(
    outcome: Array, regressors: Array, names: Sequence[str], level: float
) -> tuple[dict[str, Term], list[str]]:
    """Estimate each coefficient, and invert a test for it.

    The estimate sets the real scores to zero. To test a value of one coefficient, the others are
    refitted under it, and its score, less what they explain, is ranked among the draws.

    Parameters
    ----------
    outcome : array of shape (k, 1 + draws)
        The scores on the outcome.
    regressors : array of shape (k, k, 1 + draws)
        The scores on each regressor.

    Returns
    -------
    terms : dict of Term
    unsure : list of str
        The terms for which other draws could decide whether zero is inside.
    """
    inverse = np.linalg.inv(regressors[..., 0].T)
    estimates = inverse @ outcome[:, 0]
    at_estimate = inverse @ (outcome - np.tensordot(estimates, regressors, 1))
    # Column j moves all the coefficients as the refit does, when the j-th is moved by one.
    refits = inverse / inverse.diagonal()
    slopes = np.einsum("jk,rj,rkd->jd", inverse, refits, regressors)
    errors = at_estimate.std(axis=1)
    # An end that is a billion standard errors away counts as infinite.
    bounds = 1e9 * np.outer(errors + 1e-100, [-1, 1])
    counts = fewest_to_accept(level, outcome.shape[1])
    ends = invert_test(slopes**2, slopes * at_estimate, at_estimate**2, bounds, counts)[0]
    ends = np.where(ends == bounds, np.inf * bounds, np.nan_to_num(ends)) + estimates[:, None]
    holds_zero = (ends[..., 0] <= 0) & (ends[..., 1] >= 0)
    _, when_wider, when_narrower = holds_zero
    terms = starmap(Term, np.column_stack([estimates, errors, ends[0]]).tolist())
    return dict(zip(names, terms, strict=True)), [*compress(names, when_wider != when_narrower)]


def ring_tests(outcome: Array, regressors: Array, names: Sequence[str]) -> dict[str, TestResult]:
    """Test that nothing has an effect, and that only a unit's own source has one."""
    tests: dict[str, TestResult] = {"any_effect": rank_jointly(outcome)}
    if names[0] == "own":
        rest = outcome - outcome[0, 0] / regressors[0, 0, 0] * regressors[0]
        otherwise = "no exposure varies apart from the own source"
        tests["spillover"] = rank_unexplained(rest, regressors[0, :, :1], otherwise)
    return tests
