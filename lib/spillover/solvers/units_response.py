"""A policy on a map of units, as the estimator sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from spillover.model.parameters import Array, Index, Rates
from spillover.solvers.response import Channel, Prediction

Solution = Callable[[Rates, bool], dict[str, Array]]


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
    the treated rows that have an untreated spatial neighbour in their period.
    """

    solution: Solution
    cells: Index
    border_rows: Index
    source: Array
    channels: Mapping[str, Channel]
    periods: Array | None
    extent: float
    mixed: bool = False

    def effect(self, rates: Rates) -> Array:
        """Return tau at each row, at ``beta = 1``."""
        return self.solution(check_rates(rates), False)["tau"].take(self.cells)

    def predict(self, rates: Rates) -> Prediction:
        """Return tau with its derivatives, which are one-sided where a rate is zero."""
        fields = self.solution(check_rates(rates), True)
        tau, slopes = fields["tau"].take(self.cells), np.zeros((4, len(self.cells)))
        for name, slope in zip(Rates._fields, slopes, strict=True):
            if name in fields:
                fields[name].take(self.cells, out=slope, mode="clip")
        if not len(self.border_rows):
            return Prediction(tau, slopes.T, np.nan, np.zeros(4))
        border = self.border_rows
        return Prediction(tau, slopes.T, float(tau[border].mean()), slopes[:, border].mean(axis=1))
