"""The GMM's objective, and the quantities that are reported at each of its points."""

from dataclasses import dataclass

import numpy as np

from spillover.estimation.moments import RelativeEntropy
from spillover.estimation.search import BETA, KAPPA, PARAMETERS, Coordinates
from spillover.model.parameters import Array, Rates
from spillover.solvers.response import Prediction, Response


@dataclass(frozen=True)
class Evaluation:
    """The objective at one point. Derivatives are in the coordinates of the search."""

    point: Array
    parameters: Array
    jacobian: Array
    moments: Array
    slopes: Array
    border: float
    border_gradient: Array

    @property
    def value(self) -> float:
        """The sum of squared, weighted moments."""
        return float(self.moments @ self.moments)

    def quantity(self, name: str) -> tuple[float, Array]:
        """A parameter, a ratio such as ``"beta/kappa"``, or ``"border"``, with its gradient."""
        if name == "border":
            return self.border, self.border_gradient
        index = PARAMETERS.index(name.removesuffix("/kappa"))
        value, gradient = float(self.parameters[index]), self.jacobian[index]
        if not name.endswith("/kappa"):
            return value, gradient
        kappa = float(self.parameters[KAPPA])
        return value / kappa, (gradient - value / kappa * self.jacobian[KAPPA]) / kappa


def effect_slopes(prediction: Prediction, beta: float) -> Array:
    """The effect's derivatives in (nu_s, nu_n, lam, kappa, beta), as columns."""
    return np.column_stack([beta * prediction.sensitivities, prediction.tau])


class Objective:
    """Weighted moments as a function of the coordinates. It remembers where it has been.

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
        root_weights: Array,
        entropy: RelativeEntropy | None = None,
    ) -> None:
        self.response, self.coordinates = response, coordinates
        self.instruments, self.entropy = instruments, entropy
        parts = [instruments] if entropy is None else [instruments, entropy.loadings]
        loadings = np.empty((sum(part.shape[1] for part in parts), len(outcome)))
        np.concatenate([part.T for part in parts], out=loadings)
        self._observed = loadings @ outcome
        # The loadings are residualised already, so the model's effect need not be.
        loadings *= root_weights
        self._predict = response.summed(loadings)
        self._solved: dict[Rates, tuple[Array, Array]] = {}
        self.visited: dict[bytes, Evaluation] = {}

    def at(self, point: Array) -> Evaluation:
        """Evaluate the objective."""
        if (known := self.visited.get(point.tobytes())) is not None:
            return known
        parameters, jacobian = self.coordinates.parameters(point)
        rates, beta = Rates(*parameters[:BETA].tolist()), parameters[BETA]
        if rates not in self._solved:
            prediction = self._predict(rates)
            self._solved[rates] = (
                effect_slopes(prediction, 1.0),
                np.append(prediction.border_sensitivities, prediction.border),
            )
        loaded, border = self._solved[rates]
        chain = np.array([beta, beta, beta, beta, 1.0])[:, None] * jacobian
        moments, slopes = self._observed - beta * loaded[:, BETA], -loaded @ chain
        if self.entropy is not None:
            linear = self.instruments.shape[1]
            moment, gradient = self.entropy(moments[linear:])
            moments = np.append(moments[:linear], moment)
            slopes = np.vstack([slopes[:linear], gradient @ slopes[linear:]])
        evaluation = Evaluation(
            point, parameters, jacobian, moments, slopes, beta * border[BETA], border @ chain
        )
        self.visited[point.tobytes()] = evaluation
        return evaluation

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """Return the moments and their slopes."""
        evaluation = self.at(point)
        return evaluation.moments, evaluation.slopes
