"""The response to one source, where only the distance from it is known."""

import math
from dataclasses import dataclass

import numpy as np

from spillover.model.closed_forms import decay_profile
from spillover.model.parameters import Array, Rates
from spillover.solvers.response import Channel, Prediction


def furthest(distance: Array) -> float:
    """Return the greatest distance, but for stray rows ten times beyond most of the others."""
    usual = np.quantile(distance[distance > 0], 0.9, method="lower")
    return float(distance[distance <= 10 * usual].max())


@dataclass(frozen=True, eq=False)
class DecayResponse:
    r"""A `Response` at rest: ``source`` times `decay_profile` at each row's ``distance``.

    At a range of zero the curve vanishes, and says nothing of its height. So the range is
    :math:`\sqrt{s^2 + \nu_s/\kappa}`, where :math:`s` is the ``shortest`` that the rows can show.
    """

    distance: Array
    source: Array
    geometry: str
    shortest: float
    periods: None = None
    mixed: bool = False

    @property
    def extent(self) -> float:
        return 2 * furthest(self.distance)

    @property
    def channels(self) -> dict[str, Channel]:
        # The references run from a thirtieth of the furthest distance to a half.
        first = max(self.extent / 60, self.shortest)
        references = np.geomspace(first, max(self.extent / 4, 4 * first), 3)
        return {"nu_s": Channel(tuple(references.tolist()), 5 * self.extent)}

    def effect(self, rates: Rates) -> Array:
        """Return tau at each row, at ``beta = 1``."""
        return self.predict(rates).tau

    def predict(self, rates: Rates) -> Prediction:
        """Return tau with its derivatives."""
        ratio, on = rates.nu_s / rates.kappa, self.source != 0
        reach = math.sqrt(self.shortest**2 + ratio)
        curve = np.zeros((2, len(on)))
        curve[:, on] = decay_profile(self.distance[on], reach, self.geometry)
        tau, by_range = curve * self.source / rates.kappa
        by_nu = by_range / (2 * reach * rates.kappa)
        slopes = Rates(
            nu_s=by_nu, nu_n=0 * tau, lam=0 * tau, kappa=-ratio * by_nu - tau / rates.kappa
        )
        return Prediction(tau, np.column_stack(slopes), math.nan, np.zeros(4))
