"""The least-squares core that every estimator shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spillover.estimation.estimate import JointTest, Term
from spillover.estimation.hac import Covariance, robust_covariance, sandwich, student, wald_test
from spillover.estimation.kernels import Kernel
from spillover.estimation.projection import Projection, as_columns, as_vector, independent_columns
from spillover.model.parameters import Array


def check_level(level: float) -> None:
    """Refuse a confidence level that is no probability."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")


def t_interval(estimate: float, variance: float, df: float, level: float = 0.95) -> Term:
    r"""Return Student's interval, :math:`\hat b \pm t_{df} \sqrt V`; ``df`` may be infinite."""
    check_level(level)
    estimate, error = float(estimate), float(np.sqrt(max(variance, 0.0)))
    half = student(df, level) * error
    return Term(estimate, error, estimate - half, estimate + half)


@dataclass(frozen=True)
class Regression:
    """A fitted regression. Its arrays are scaled by the root of the weights.

    The error of ``coefficients`` is ``influence.T`` times the vector of disturbances.
    """

    coefficients: Array
    influence: Array
    residuals: Array
    regressors: Array
    projection: Projection
    kernel: Kernel

    def covariance(self, contrasts: Array | None = None) -> Covariance:
        """Return the robust covariance of ``contrasts @ coefficients``; by default, of them all."""
        influence = self.influence if contrasts is None else self.influence @ contrasts.T
        return robust_covariance(
            influence, self.residuals, self.kernel, self.projection, self.regressors
        )

    @cached_property
    def _sandwich(self) -> Callable[[Array], Covariance]:
        """Shared by the terms. A joint test is made once, so it corrects only its own columns."""
        basis = self.regressors
        return sandwich(basis, self.residuals, self.kernel, self.projection, basis)

    def term(self, contrast: int | Array, level: float = 0.95) -> Term:
        """Return one coefficient, or the given combination of them, with its interval."""
        if not isinstance(contrast, np.ndarray):
            contrast = np.eye(len(self.coefficients))[contrast]
        matrix, df = self._sandwich((self.influence @ contrast) @ self.regressors)
        return t_interval(float(contrast @ self.coefficients), matrix[0, 0], df, level)

    def test(self, indices: Sequence[int]) -> JointTest:
        """Test that the coefficients at ``indices`` are all zero."""
        contrasts = np.eye(len(self.coefficients))[list(indices)]
        return wald_test(contrasts @ self.coefficients, self.covariance(contrasts))


def regress(
    outcome: ArrayLike,
    regressors: ArrayLike,
    projection: Projection,
    kernel: Kernel,
    *,
    instruments: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Regression:
    r"""Fit by least squares, or by two-stage least squares if there are instruments.

    .. math:: \hat b = (\hat X' X)^{-1} \hat X' y

    Everything is first residualised by ``projection``. :math:`\hat X` is :math:`X` projected on
    ``instruments``, which must include the regressors that are their own instruments.
    """
    rows = projection.rows
    raw = as_columns(regressors, rows, "regressors")
    y = projection.residualize(as_vector(outcome, rows, "the outcome"))
    x = projection.residualize(raw)
    basis = projection.checked_basis(raw, x, "regressor", names)
    if instruments is not None:
        z = as_columns(instruments, rows, "instruments")
        span, _ = projection.independent(z)
        basis, kept = independent_columns(span @ (span.T @ x), np.linalg.norm(x, axis=0))
        if len(kept) < x.shape[1]:
            raise ValueError("the instruments do not move every regressor separately")
    influence = basis @ np.linalg.inv(basis.T @ x).T
    coefficients = y @ influence
    return Regression(coefficients, influence, y - x @ coefficients, basis, projection, kernel)
