"""The five estimators that the paper compares with its own, one a module, and what they share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from spillover.estimation.estimate import Term
from spillover.estimation.projection import Projection
from spillover.model.parameters import Array


@dataclass(frozen=True)
class Effects:
    """An estimator's answers.

    Attributes
    ----------
    direct : Term
        The mean effect on treated units, were there no spillovers.
    border : Term
        The mean effect just inside the treated side.
    diagnostics : dict of float
        Named in each estimator's documentation.
    """

    direct: Term
    border: Term
    diagnostics: dict[str, float]


def doses(source: Array, border_dose: float | None) -> tuple[float, float]:
    """Return the mean source of the treated, and that at the border: by default the same."""
    if not source.any():
        raise ValueError("no unit is treated: the source is zero everywhere")
    if border_dose is not None and not np.isfinite(border_dose):
        raise ValueError(f"border_dose must be finite, not {border_dose}")
    mean = float(source[source != 0].mean())
    return mean, mean if border_dose is None else float(border_dose)


def rescaled(term: Term, new_dose: float, old_dose: float = 1.0) -> Term:
    """Carry an effect from one dose to another, in proportion."""
    if new_dose == old_dose:
        return term
    if old_dose == 0:
        raise ValueError("an effect at a mean dose of zero says nothing about another dose")
    return term.scaled(new_dose / old_dose)


def design_matrix(controls: ArrayLike | None, rows: int) -> Array:
    """Return an intercept and orthogonal columns of unit variance that span the controls."""
    return np.column_stack([np.ones(rows), Projection(rows, controls).basis * np.sqrt(rows)])


def weighted_grams(weights: Array, design: Array) -> Array:
    """Return ``design' diag(w) design`` for each row w of ``weights``."""
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    return (weights @ products).reshape(len(weights), design.shape[1], design.shape[1])


def logit_probabilities(treated: NDArray[np.bool_], design: Array, weights: Array) -> Array:
    """Fit a logit by Newton's method once for each row of ``weights``; return its probabilities.

    One call fits every bootstrap draw, many times faster than a general routine in a loop.
    """
    if treated.all() or not treated.any():
        raise ValueError("a propensity score needs both treated and untreated units")
    coefficients = np.zeros((len(weights), design.shape[1]))
    for _ in range(25):
        probabilities = expit(coefficients @ design.T)
        hessians = weighted_grams(weights * probabilities * (1 - probabilities), design)
        scores = (weights * (treated - probabilities)) @ design
        try:
            step = np.linalg.solve(hessians, scores[..., None])[..., 0]
        except np.linalg.LinAlgError:
            break
        coefficients += step
        if abs(step).max() < 1e-5:  # Convergence is quadratic, so the next step would be 1e-10.
            return expit(coefficients @ design.T)
    raise ValueError("there is no overlap: the controls separate treated from untreated units")
