"""A sample made ready for an estimator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover.estimation.errors import Places, with_fitted_errors
from spillover.estimation.kernels import Kernel
from spillover.estimation.projection import Projection, WhitenedProjection
from spillover.estimation.randomisation.scores import Assignments
from spillover.estimation.randomisation.weights import Weights
from spillover.estimation.regression import Regression, regress
from spillover.inputs.geometry import Geometry, Policy
from spillover.inputs.sample import Observations, Roles
from spillover.model.parameters import Array, Index
from spillover.solvers.response import Response


@dataclass(frozen=True)
class FitInputs:
    """All that goes into a fit.

    Attributes
    ----------
    source : array or callable
        The policy as it was given.
    policy : array of shape (periods, units)
    clusters : array over the used rows, or None
    assignments : Assignments or None
        The design, if one was stated.
    """

    data: pd.DataFrame
    roles: Roles
    geometry: Geometry
    sample: Observations
    source: Policy
    policy: Array
    projection: Projection
    kernel: Kernel
    clusters: Index | None
    assignments: Assignments | None

    @cached_property
    def response(self) -> Response:
        """The model's effect at the used rows, as a function of the rates."""
        return self.geometry.response(self.source, self.geometry.layout.used)

    @property
    def rows(self) -> tuple[Index, Index]:
        """The unit and the period of each used row."""
        layout = self.geometry.layout
        return layout.unit[layout.used], layout.period[layout.used]

    @property
    def places(self) -> Places:
        """Where and when each row is, for a model of the errors' covariance."""
        layout, (unit, period) = self.geometry.layout, self.rows
        if self.sample.distance is not None and not self.geometry.mapped:
            return Places(self.sample.distance[:, None])
        return Places(layout.planar, unit, None if layout.times is None else layout.times[period])

    def with_projection(self, projection: Projection) -> "FitInputs":
        """Return these inputs with another projection, and the response that is built already."""
        other = replace(self, projection=projection)
        if "response" in vars(self):
            vars(other)["response"] = self.response
        return other

    def with_controls(self, columns: Array) -> "FitInputs":
        """Control as well for those of ``columns`` that add anything."""
        if not (kept := self.independent(columns)):
            return self
        sample, controls = self.sample, np.hstack([self.sample.controls, columns[:, kept]])
        effects = [*sample.effects.values()]
        return self.with_projection(Projection(len(controls), controls, effects, sample.weights))

    def with_fitted_errors(self, **options: Any) -> "FitInputs":
        """Weight by the errors' fitted covariance. ``options`` are those of the GMM to follow."""
        given = self.response, self.sample.outcome, self.projection, self.kernel, self.places
        return self.with_projection(with_fitted_errors(*given, **options))

    @property
    def unweighted(self) -> "FitInputs":
        """These inputs without fitted errors, as conventional regressions and plots see them."""
        if not isinstance(self.projection, WhitenedProjection):
            return self
        return self.with_projection(self.projection.plain)

    @property
    def covariance(self) -> str:
        """What is assumed of the errors, in words."""
        if self.assignments is not None:
            return self.assignments.description
        if not isinstance(self.projection, WhitenedProjection):
            return self.kernel.description
        return f"fitted ({self.projection.description}), and then {self.kernel.description}"

    def residual_weights(self) -> Weights:
        """Return the weights of randomisation inference, which are yet to be fitted."""
        assert self.assignments is not None
        return Weights(self.projection, *self.rows, self.assignments.cluster, self.geometry.points)

    def at_rows(self, table: NDArray) -> NDArray:
        """Return the entries of a table of shape (periods, units) at the used rows."""
        return table.T[self.rows]

    def lagged(self, lag: int) -> Array:
        """Return the source ``lag`` periods earlier, taken as constant beyond the panel's ends."""
        periods = np.arange(len(self.policy))
        return self.at_rows(self.policy[np.clip(periods - lag, 0, periods[-1])])

    def independent(self, columns: Array) -> list[int]:
        """Return the columns that add to the controls, the fixed effects and those before them."""
        return self.projection.independent(columns)[1]

    def regress(self, columns: Array) -> Regression:
        """Regress the outcome on ``columns``."""
        return regress(self.sample.outcome, columns, self.projection, self.kernel)

    def exposed(self, regressors: Callable[..., dict[str, Array]]) -> dict[str, Array]:
        """Return at the used rows some ``regressors`` of the policy, the map and the network."""
        tables = regressors(self.policy, self.geometry.points, self.geometry.network)
        return {name: self.at_rows(table) for name, table in tables.items()}
