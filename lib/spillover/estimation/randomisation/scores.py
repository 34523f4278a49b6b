"""The assignments that a design might have given, and how each lines up with a residual."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spillover.estimation.exposure import moving_average
from spillover.model.parameters import Array, Index
from spillover.solvers.units import Units
from spillover.solvers.units.resolvent import factorise

# Two steady states whose ranges differ by this factor mimic any that lies between them.
RANGE_RATIO = 3.5
# The policy of this many later periods is tested for a pre-trend. Anticipation shows in the first
# few, and each further one costs power.
LEADS = 3
# Up to this many groups, it is quicker to smooth each group once than each residual.
FEW_GROUPS = 100

# Takes values of shape (units, k) through a linear map, or with True through its transpose.
Smoother = Callable[[Array, bool], Array]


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


@dataclass(frozen=True)
class Instruments:
    r"""The policy, smoothed over the units and delayed in time, at the rows of a sample.

    The score of an instrument :math:`z` on a weighted residual :math:`e` is

    .. math:: s(\pi) = (z(\pi) - E z)^\top e ,

    where :math:`\pi` is an assignment. Only the part of an exposure that chance decides is an
    experiment (Borusyak and Hull 2023). As :math:`z` is linear in the policy, one pass of
    :math:`e` through the transposed smoother serves every assignment.

    Attributes
    ----------
    smoothers : sequence of functions
    delays : sequence of arrays of shape (periods, periods)
        Each takes a history to its delayed form.
    rows : pair of integer arrays
        Each row's unit and period.
    """

    assignments: Assignments
    smoothers: Sequence[Smoother]
    delays: Sequence[Array]
    rows: tuple[Index, Index]

    def real(self) -> Array:
        """Return the real assignment's instruments, of shape (rows, instruments)."""
        surprise = self.assignments.members.T @ self.assignments.surprises[0]
        smoothed = [smooth(surprise, False) for smooth in self.smoothers]
        return np.column_stack([(z @ d.T)[self.rows] for z in smoothed for d in self.delays])

    def scores(self, weighted: Array) -> Array:
        """Take residuals of shape (rows, k) to scores of shape (k, instruments, 1 + draws)."""
        design, shape = self.assignments, (len(self.delays[0]), weighted.shape[1])
        table = np.zeros((len(design.group), *shape))
        table[self.rows] = weighted
        scores = []
        for gather in self._gatherers:
            gains = gather(table.reshape(len(table), -1)).reshape(-1, *shape)
            scores += [design.scores(delay.T @ gains) for delay in self.delays]
        return np.stack(scores, axis=1)

    @cached_property
    def _gatherers(self) -> list[Callable[[Array], Array]]:
        """For each smoother, what its transpose gives each group from values at the units."""
        members = self.assignments.members
        if members.shape[0] <= FEW_GROUPS:
            return [smooth(members.T.toarray(), False).T.dot for smooth in self.smoothers]
        return [partial(_gather, members, smooth) for smooth in self.smoothers]


def _gather(members: sparse.csr_array, smooth: Smoother, values: Array) -> Array:
    return members @ smooth(values, True)


def by_matrix(matrix: sparse.sparray) -> Smoother:
    """Return the smoother that multiplies by ``matrix``."""
    return lambda values, transposed: (matrix.T if transposed else matrix) @ values


def smoothers(units: Units, rates: Collection[str]) -> list[Smoother]:
    """Return maps whose combinations mimic the model's responses. The first is the identity.

    They depend on the map and the network alone, so that the test of a hypothesis is the same
    whichever others are entertained.
    """
    identity = sparse.eye_array(len(units.points), format="csr")

    def steady_state(rate: str, ratio: float) -> Smoother:
        factors = factorise(identity + ratio * units.laplacians[rate])
        return lambda values, transposed: factors.solve(values, "T" if transposed else "N")

    found = [by_matrix(identity)]
    if "nu_s" in rates:
        shortest, *_, longest = units.channels["nu_s"].references
        # The identity stands in for shorter ranges, and the longest steady state for longer ones.
        first, last = 1.4 * shortest, max(longest / 2, 4 * shortest)
        count = 1 + math.ceil(math.log(last / first, RANGE_RATIO))
        found += [steady_state("nu_s", r**2) for r in np.geomspace(first, last, count)]
    if "nu_n" in rates:
        step = by_matrix(identity - units.laplacians["nu_n"])
        found.append(step)
        if "nu_s" not in rates:  # On a map, the steady states stand in for further steps.
            found.append(lambda values, transposed: step(step(values, transposed), transposed))
    if "lam" in rates:
        laplacian = units.laplacians["lam"]
        found.append(by_matrix(identity - laplacian / laplacian.diagonal().max()))
    return found


def delays(periods: Array | None) -> list[Array]:
    """Return no delay and, in a panel, an adjustment that takes half its length."""
    if periods is None:
        return [np.eye(1)]
    kept = np.exp(-np.diff(periods) / (np.ptp(periods) / 2))
    return [np.eye(len(periods)), moving_average(np.eye(len(periods)), kept)]


def leads(periods: int) -> list[Array]:
    """Return the matrices that bring a history forward by one period, by two, and so on."""
    later = np.arange(periods) + np.arange(1, LEADS + 1)[:, None]
    return list(np.eye(periods)[np.minimum(later, periods - 1)])
