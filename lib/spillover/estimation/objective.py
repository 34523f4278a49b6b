"""The GMM's objective, and the quantities that are reported at each of its points."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from spillover.estimation.estimate import UNIFORM
from spillover.estimation.moments import RelativeEntropy
from spillover.estimation.projection import Projection
from spillover.estimation.search import Coordinates, Region, descend
from spillover.model.parameters import (
    CHANNELS,
    PARAMETERS,
    RATES,
    Array,
    ParameterVector,
    Rates,
    by_rate,
)
from spillover.solvers.response import Prediction, Response, without_rounding


@dataclass(frozen=True)
class Evaluation:
    """The objective at one point. Derivatives are in the coordinates of the search.

    ``values`` and ``gradients`` hold the parameters, their ratios and the mean effects. At a
    minimum, ``region`` is where it was sought.
    """

    point: ParameterVector
    region: Region
    values: dict[str, float]
    gradients: dict[str, Array]
    moments: Array
    slopes: Array

    @property
    def value(self) -> float:
        """The sum of squared, weighted moments."""
        return float(self.moments @ self.moments)

    @property
    def parameters(self) -> ParameterVector:
        return ParameterVector(*(self.values[name] for name in PARAMETERS))


def add_ratios(values: dict[str, float], gradients: dict[str, Array]) -> None:
    """Add to the parameters and their gradients all that follows by dividing them by kappa."""
    kappa = values["kappa"]
    for name, ratio in [("beta", "multiplier"), *((n, f"{n}/kappa") for n in CHANNELS)]:
        values[ratio] = values[name] / kappa
        gradients[ratio] = (gradients[name] - values[ratio] * gradients["kappa"]) / kappa
    values[UNIFORM] = values["multiplier"] + values["local"]
    gradients[UNIFORM] = gradients["multiplier"] + gradients["local"]


def effect_and_slopes(response: Response, at: ParameterVector) -> tuple[Array, dict[str, Array]]:
    """Return the effect at each row, and its derivative in each parameter."""
    prediction = response.predict(at.rates)
    slopes = {name: at.beta * slope for name, slope in by_rate(prediction.sensitivities).items()}
    slopes |= {"beta": prediction.tau, "local": response.source}
    return at.beta * prediction.tau + at.local * response.source, slopes


def group_means(source: Array) -> dict[str, Array]:
    """Weights that average over the treated rows and over the untreated, where there are any."""
    groups = {"treated": source != 0, "untreated": source == 0}
    return {name: rows / rows.sum() for name, rows in groups.items() if rows.any()}


class Objective:
    r"""Weighted moments as a function of the coordinates. It remembers where it has been.

    .. math:: Q(\theta) = g'g, \qquad g = Z' (y - \beta\tau(\nu_s, \nu_n, \lambda, \kappa))

    This is Hansen's objective, with the weights already in the instruments :math:`Z`. The
    `RelativeEntropy`, if there is one, is a last entry of :math:`g`.

    The coordinate of ``local`` is measured from its least-squares value given the other
    parameters. That straightens the valley along which it trades against the multiplier.

    Parameters
    ----------
    instruments : array of shape (rows, k)
        Residualised and weighted, so that each moment has unit variance.
    outcome : array of shape (rows,)
        Residualised.
    """

    def __init__(
        self,
        response: Response,
        coordinates: Coordinates,
        instruments: Array,
        outcome: Array,
        projection: Projection,
        entropy: RelativeEntropy | None = None,
    ) -> None:
        self.response, self.coordinates = response, coordinates
        self.instruments, self.entropy = instruments, entropy
        parts = [instruments] if entropy is None else [instruments, entropy.loadings]
        self._count = sum(part.shape[1] for part in parts)
        if coordinates.local:
            own = projection.residualize(response.source)
            parts.append(own[:, None] / (own @ own))
        means = group_means(response.source)
        self._effects = [*means, "border"]
        self._observed = np.concatenate([outcome @ part for part in parts])
        loadings = np.vstack([*(projection.on_raw(part).T for part in parts), *means.values()])
        self._predict = response.summed(loadings)
        if coordinates.local:
            # With no spread and the fastest decay, the effect is the source over kappa.
            kappa = float(np.exp(coordinates.whole.high.kappa))
            at_border = kappa * self._predict(Rates(0.0, 0.0, 0.0, kappa)).border
            self._source = np.append(loadings @ response.source, at_border)
        self._solved: dict[Rates, Prediction] = {}
        self.visited: dict[ParameterVector, Evaluation] = {}

    def at(self, point: ParameterVector) -> Evaluation:
        """Evaluate the objective."""
        if point in self.visited:
            return self.visited[point]
        values, gradients = self.coordinates.parameters(point)
        rates, beta, count = Rates(*(values[name] for name in RATES)), values["beta"], self._count
        if rates not in self._solved:
            self._solved[rates] = self._predict(rates)
        solved = self._solved[rates]
        # The effect's sum under each loading, and last its mean at the border.
        tau = np.append(solved.tau, solved.border)
        sensitivities = np.vstack([solved.sensitivities, solved.border_sensitivities])
        if not self.coordinates.rates:
            for means in (tau[-len(self._effects) :], sensitivities[-len(self._effects) :]):
                means[:] = without_rounding(means)
        sums = beta * tau
        slopes = beta * sensitivities @ [gradients[name] for name in RATES]
        slopes += np.outer(tau, gradients["beta"])
        if self.coordinates.local:
            values["local"] += float(self._observed[count] - sums[count])
            gradients["local"] -= slopes[count]
            sums += values["local"] * self._source
            slopes += np.outer(self._source, gradients["local"])
        add_ratios(values, gradients)
        for row, name in enumerate(self._effects, -len(self._effects)):
            if not np.isnan(sums[row]):
                values[name], gradients[name] = float(sums[row]) or 0.0, slopes[row]
        moments, slopes = self._observed[:count] - sums[:count], -slopes[:count]
        if self.entropy is not None:
            linear = self.instruments.shape[1]
            moment, gradient = self.entropy(moments[linear:])
            moments = np.append(moments[:linear], moment)
            slopes = np.vstack([slopes[:linear], gradient @ slopes[linear:]])
        self.visited[point] = Evaluation(
            point, self.coordinates.whole, values, gradients, moments, slopes
        )
        return self.visited[point]

    def minimise(
        self,
        start: ParameterVector,
        region: Region,
        tolerance: float,
        most_steps: int = 60,
        residuals: Callable[[Evaluation], tuple[Array, Array]] = attrgetter("moments", "slopes"),
    ) -> Evaluation:
        """`descend` on the moments, or on other ``residuals`` with their slopes."""
        found = descend(
            lambda point: residuals(self.at(point)), start, region, tolerance, most_steps
        )
        return replace(self.at(found), region=region)

    def lower_bound(self, start: ParameterVector, region: Region, accuracy: float) -> float:
        """Descend with solves of only this ``accuracy``; return the value, less their error.

        The response must be `ReducedModel`. This objective remembers nothing of the descent.
        """
        rough = copy(self)
        rough._predict = partial(self._predict, accuracy=accuracy)
        rough._solved, rough.visited = dict(self._solved), {}
        found = rough.minimise(start, region, tolerance=1.0, most_steps=10)
        error = accuracy * np.linalg.norm(self._observed[: self.instruments.shape[1]])
        return float(max(np.sqrt(found.value) - error, 0) ** 2)
