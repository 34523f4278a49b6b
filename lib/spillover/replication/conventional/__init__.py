"""The five estimators that the paper compares with its own, and the answers that they share."""

from dataclasses import dataclass

import numpy as np

from spillover.estimation.estimate import Term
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
