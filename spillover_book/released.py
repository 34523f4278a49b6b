"""Two helpers that the second edition's chapter on false laws imports from the library.

The library no longer uses them. They stay so that a notebook downloaded then still runs.
"""

import math
from collections.abc import Callable, Collection

import numpy as np
from scipy import sparse

from spillover.estimation.randomisation.scores import shuffle, smoothers
from spillover.model.parameters import Array, Index
from spillover.solvers.units import Units
from spillover.solvers.units.resolvent import factorise

Filter = Callable[[Array], Array]


class Assignments:
    """The real assignment of histories (groups, periods) to groups, and 999 shuffles of it."""

    draws = 999

    def __init__(self, histories: Array, group: Index, stratum: Index | None = None) -> None:
        count, periods = histories.shape
        if periods > 1:
            histories = histories - histories[:, :1]
        strata = np.zeros(count, np.intp) if stratum is None else stratum
        same = strata == strata[:, None]
        self._centred = histories - same @ histories / same.sum(axis=1, keepdims=True)
        self._donors = shuffle(strata, self.draws, np.random.default_rng(0))
        self._members = sparse.csr_array(group == np.arange(count)[:, None], dtype=float)
        self.patterns, self.units = np.eye(periods), len(group)
        repeats = (histories[self._donors] == histories).all(axis=(1, 2))
        self.least_p_value = float(repeats.mean())

    def by_group(self, adjoint: Filter, loadings: Array) -> Array:
        """Sum ``adjoint(loadings)``, of shape (units, periods, k), within groups."""
        summed = self._members @ adjoint(loadings.reshape(len(loadings), -1))
        return summed.reshape(-1, *loadings.shape[1:])

    def scores(self, by_group: Array, patterns: Array) -> Array:
        """Return each assignment's score less the mean over all shuffles: (1 + draws, k)."""
        return np.tensordot(self._centred[self._donors], patterns.T @ by_group)


def adjoint_filters(units: Units, rates: Collection[str], longest: float | None) -> list[Filter]:
    """Return the transposes of the identity, of steady states and of steps along links.

    The steady states have ranges up to half of ``longest``.
    """
    identity = sparse.eye_array(len(units.points), format="csr")
    own, *steps = (
        lambda values, smooth=smooth: smooth(values, True)
        for smooth in smoothers(units, set(rates) - {"nu_s"})
    )
    filters: list[Filter] = [own]
    if "nu_s" in rates and longest is not None:
        top = longest / 2
        bottom = min(units.spacing, top / 3)
        for reach in np.geomspace(bottom, top, 1 + math.ceil(math.log(top / bottom, 6) - 0.25)):
            filters.append(factorise((identity + reach**2 * units.laplacians["nu_s"]).T).solve)
    return filters + steps
