"""How well the policy's exposures line up with a residual, under every assignment."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from spillover.estimation.exposure import moving_average
from spillover.estimation.randomisation.assignments import Assignments
from spillover.model.parameters import Array, Index
from spillover.solvers.units import Units
from spillover.solvers.units.resolvent import factorise

# Two steady states whose ranges differ by this factor mimic any that lies between them.
RANGE_RATIO = 3.5
# The policy of this many later periods is tested for a pre-trend.
LEADS = 3
# Up to this many groups, it is quicker to smooth each group once than each residual.
FEW_GROUPS = 100

# Takes values of shape (units, k) through a linear map, or with True through its transpose.
Smoother = Callable[[Array, bool], Array]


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
