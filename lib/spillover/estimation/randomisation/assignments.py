"""The assignments that a design might have given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spillover.model.parameters import Array, Index


@dataclass(frozen=True)
class Assignments:
    """The real assignment of the policy, followed by draws from the same design.

    Attributes
    ----------
    histories : array of shape (histories, periods)
    given : integer array of shape (1 + draws, groups)
        The history that each group gets. The first row is the real assignment.
    expected : array of shape (groups, periods)
        Each group's mean history under the design.
    group : integer array of shape (units,)
        Units of one group always share a policy. A unit that was never eligible has -1.
    cluster : integer array of shape (units,)
        The groups of the first stage, within which errors are likely to move together.
    description : str
    """

    histories: Array
    given: Index
    expected: Array
    group: Index
    cluster: Index
    description: str

    @property
    def draws(self) -> int:
        return len(self.given) - 1

    def too_few(self, level: float) -> str:
        """Say why nothing can be rejected at ``level``, if that is so."""
        if (1 - level) * len(self.given) < 1 - 1e-6:
            return (
                f"Too few draws: {self.draws:,} cannot reject anything at the level {level:g}, so "
                f"every interval is unbounded. Pass draws={round(10 / (1 - level)) - 1}."
            )
        # No p-value can be below the share of assignments that repeat the real one.
        repeats = np.mean([np.array_equal(each, self.surprises[0]) for each in self.surprises])
        if repeats <= 1 - level + 1e-9:
            return ""
        return (
            f"Too few groups: {repeats:.0%} of the draws repeat the real assignment, so nothing "
            "can be rejected and every interval is unbounded."
        )

    @cached_property
    def members(self) -> sparse.csr_array:
        """The matrix of shape (groups, units) that sums units within groups."""
        eligible = np.flatnonzero(self.group >= 0)
        entries = np.ones(len(eligible)), (self.group[eligible], eligible)
        return sparse.csr_array(entries, shape=(len(self.expected), len(self.group)))

    @cached_property
    def surprises(self) -> NDArray[np.float32]:
        """Each assignment less the expected one, of shape (1 + draws, groups, periods).

        In a panel these are changes since the first period, because the level at which a unit
        starts goes into its fixed effect.
        """
        histories, expected = self.histories, self.expected
        if histories.shape[1] > 1:
            histories, expected = histories - histories[:, :1], expected - expected[:, :1]
        surprises = histories.astype(np.float32)[self.given]
        surprises -= expected.astype(np.float32)
        return surprises

    def policy(self, real: Array, by_group: Array) -> Array:
        """Return the ``real`` policy, (periods, units), with the groups' histories replaced."""
        return np.where(self.group >= 0, by_group[self.group].T, real)

    def scores(self, gains: Array) -> Array:
        """Return each assignment's surprise times ``gains``, as (k, 1 + draws).

        ``gains``, of shape (groups, periods, k), is what a unit of policy adds to each score.
        """
        surprises = self.surprises.reshape(len(self.given), -1)
        return (gains.reshape(surprises.shape[1], -1).T.astype(np.float32) @ surprises.T).astype(
            float
        )


def shuffle(stratum: Index, draws: int, rng: np.random.Generator) -> Index:
    """Return the group whose history each group gets, in shuffles within strata.

    The result has the shape (1 + draws, groups), and starts with the real assignment.
    """
    donors = np.tile(np.arange(len(stratum)), (1 + draws, 1))
    in_order = np.argsort(stratum, kind="stable")
    donors[1:, in_order] = np.argsort(stratum + rng.random((draws, len(stratum))))
    return donors


def shuffle_in_two_stages(
    histories: Array, cluster: Index, stratum: Index, draws: int, rng: np.random.Generator
) -> Index:
    """Shuffle the clusters' shares within strata, and then draw each cluster's members anew.

    A cluster of :math:`n` members takes :math:`n` evenly spaced quantiles of its donor's
    histories, in random order. So it gets the donor's share to within one member, whatever the
    two sizes are. The result is as for `shuffle`, with a column for each member.
    """
    sizes = np.bincount(cluster)
    starts = np.cumsum(sizes) - sizes
    by_history = np.lexsort((*histories.T, cluster))
    given = np.tile(np.arange(len(cluster)), (1 + draws, 1))
    for row, donors in zip(given[1:], shuffle(stratum, draws, rng)[1:], strict=True):
        place = np.argsort(np.argsort(cluster + rng.random(len(cluster)))) - starts[cluster]
        quantile = (place + rng.random(len(sizes))[cluster]) / sizes[cluster]
        donor = donors[cluster]
        row[:] = by_history[starts[donor] + (quantile * sizes[donor]).astype(int)]
    return given
