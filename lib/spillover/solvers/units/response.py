"""A policy on a map of units, as the estimator sees it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spillover.model.parameters import RATES, Array, Index, Rates
from spillover.solvers.response import Channel, Prediction, Predictor
from spillover.solvers.units.krylov import KrylovSolution
from spillover.solvers.units.reduced import ACCURACY, ReducedBasis, reduced_bases
from spillover.solvers.units.spectral import SpectralSolution


def check_rates(rates: Rates) -> Rates:
    """Return ``rates``, or say why a map of units has no solution for them."""
    rates = Rates(*map(float, rates))
    if not (np.isfinite(rates).all() and min(rates) >= 0 and rates.kappa > 0):
        raise ValueError(
            f"on units, kappa must be positive, no rate negative and all finite, unlike {rates}"
        )
    return rates


@dataclass(frozen=True, eq=False)
class UnitsResponse:
    """A `Response`, made by `Units.response`.

    ``cells`` holds each row's place in a flattened (periods, units) array, and ``border_rows``
    the treated rows that have an untreated neighbour in their period: in space, or without a map
    in the network.
    """

    solution: SpectralSolution | KrylovSolution
    cells: Index
    border_rows: Index
    source: Array
    channels: Mapping[str, Channel]
    periods: Array | None
    extent: float
    mixed: bool = False
    _bases: list[ReducedBasis] | None = None

    def effect(self, rates: Rates) -> Array:
        """Return tau at each row, at ``beta = 1``."""
        return self.solution(check_rates(rates), False)["tau"].take(self.cells)

    def at_speeds(self, rates: Rates, speeds: Sequence[float]) -> Array:
        """Return `effect` under each multiple of ``rates``, as (speeds, rows)."""
        if isinstance(self.solution, SpectralSolution):
            return np.array([self.effect(Rates(*np.multiply(rates, speed))) for speed in speeds])
        tau = self.solution.at_speeds(check_rates(rates), speeds)
        return tau.reshape(len(speeds), -1)[:, self.cells]

    def predict(self, rates: Rates) -> Prediction:
        """Return tau with its derivatives, which are one-sided where a rate is zero."""
        fields = self.solution(check_rates(rates), True)
        tau, slopes = fields["tau"].take(self.cells), np.zeros((4, len(self.cells)))
        for name, slope in zip(RATES, slopes, strict=True):
            if name in fields:
                fields[name].take(self.cells, out=slope, mode="clip")
        if not len(self.border_rows):
            return Prediction(tau, slopes.T, np.nan, np.zeros(4))
        border = self.border_rows
        return Prediction(tau, slopes.T, float(tau[border].mean()), slopes[:, border].mean(axis=1))

    def for_search(self) -> "UnitsResponse":
        """Return a copy whose calls of `summed` learn together.

        The original stays as it was, so one fit never depends on the fits before it.
        """
        if isinstance(self.solution, SpectralSolution):
            return self
        return replace(self, _bases=reduced_bases(self.solution))

    def _summing(self, loadings: Array) -> Callable[[Rates, float], dict[str, Array]]:
        """Return the sums under ``loadings``, (sums, periods, units), by the name of the field."""
        if isinstance(self.solution, SpectralSolution):
            return self.solution.summed(loadings)
        bases, names = self._bases or reduced_bases(self.solution), self.solution.names

        def sums(rates: Rates, accuracy: float) -> dict[str, Array]:
            total = np.zeros((len(names), len(loadings)))
            for basis in bases:
                total += basis.sums(rates, loadings, accuracy)
            return dict(zip(names, total, strict=True))

        return sums

    def summed(self, loadings: Array) -> Predictor:
        """Return `predict`, with the rows replaced by sums over them: ``loadings @ tau``.

        With a network, the sums are accurate to about 5e-4 of tau's size at worst, and their
        derivatives to a per cent or two, unless the rate hardly moves tau at all.
        """
        shape, border = self.solution.shape, np.zeros(len(self.cells))
        border[self.border_rows] = 1 / max(len(self.border_rows), 1)
        by_cell = np.empty((len(loadings) + 1, *shape))
        for cells, rows in zip(by_cell, [*loadings, border], strict=True):
            cells[:] = np.bincount(self.cells, rows, math.prod(shape)).reshape(shape)
        solution = self._summing(by_cell)

        def predict(rates: Rates, accuracy: float = ACCURACY) -> Prediction:
            sums = solution(check_rates(rates), accuracy)
            tau = sums["tau"]
            slopes = np.column_stack([sums.get(name, 0 * tau) for name in RATES])
            at_border = float(tau[-1]) if len(self.border_rows) else np.nan
            return Prediction(tau[:-1], slopes[:-1], at_border, slopes[-1])

        return predict
