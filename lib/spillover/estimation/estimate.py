"""What the estimators return: plain numbers that hold no solver and no function."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from spillover.estimation.randomisation.accepted import AcceptedSet
from spillover.model.parameters import NO_SPREAD, PARAMETERS, RATES, Array, ParameterVector, Rates

Status = Literal["ok", "boundary", "weak", "fixed"]

SQUARED_RANGE = "nu_s/kappa"
# The long-run effect of one unit of a uniform source, where a part of the effect is local.
UNIFORM = "multiplier+local"
MEAN_EFFECTS = ("treated", "untreated", "changed", "unchanged")
EFFECTS = ("border", *MEAN_EFFECTS)
# What a fit of the model reports, in its order.
TERMS = (*RATES, "beta", "multiplier", "local", "range", "direct", *EFFECTS)
RATIOS = (SQUARED_RANGE, "nu_n/kappa", "lam/kappa")


@dataclass(frozen=True)
class Term:
    """An estimate with its interval. An end that the data do not bound is infinite."""

    estimate: float
    std_error: float
    ci_low: float
    ci_high: float
    status: Status = "ok"

    @property
    def width(self) -> float:
        return self.ci_high - self.ci_low

    @property
    def holds_zero(self) -> bool:
        return self.ci_low <= 0 <= self.ci_high

    @property
    def numbers(self) -> tuple[float, float, float, float]:
        """All but the status."""
        return self.estimate, self.std_error, self.ci_low, self.ci_high

    def scaled(self, factor: float) -> "Term":
        """Return the term for ``factor`` times this quantity."""
        low, high = sorted((factor * self.ci_low, factor * self.ci_high)) if factor else (0.0, 0.0)
        return Term(factor * self.estimate, abs(factor) * self.std_error, low, high, self.status)


@dataclass(frozen=True)
class JointTest:
    """A test of ``df`` restrictions.

    ``statistic`` is on the chi-squared scale. ``p_value`` treats it as Hotelling's T-squared
    with a covariance that has ``covariance_df`` degrees of freedom.
    """

    statistic: float
    df: int
    covariance_df: float
    p_value: float


@dataclass(frozen=True)
class Estimate:
    """What an estimator found. A regression on rings fills in only the terms and the level.

    Attributes
    ----------
    terms : dict of Term
        Those that apply among nu_s, nu_n, lam, kappa, beta, multiplier, local, range, direct,
        border, treated, untreated, changed and unchanged.
    ratios : dict of Term
        ``nu_s/kappa``, ``nu_n/kappa`` and ``lam/kappa`` where kappa is not identified (a
        cross-section without a fixed beta); otherwise empty.
    rates, beta, local
        The fitted model: the effect is ``beta * response.effect(rates) + local * source``. Where
        kappa is not identified it is set to 1.
    covariance : array of shape (5, 5), or (6, 6) with a local part
        Of (nu_s, nu_n, lam, kappa, beta[, local]), with zeros for what is held fixed.
    df : float
        Degrees of freedom for a t interval built on ``covariance``.
    level : float
        Confidence level of the intervals.
    extremes : array of shape (k, 5), or (k, 6) with a local part
        The parameter vectors at the ends of the intervals.
    j_test : JointTest or None
        Hansen's J; None when the model is exactly identified.
    moments : dict of int
        Number of moments used from each block.
    profile : array of shape (k, 3)
        Range, scaled rise of the objective (chi-squared scale) and multiplier along the
        profile over the range. Empty unless asked for.
    critical_value : float
        The rise that bounds the interval for the range.
    ridge : bool
        Whether the objective stays flat as the range runs to the size of the map.
    fitted, residuals : arrays of shape (rows,)
        The fitted effect, and what remains of the outcome after it, controls and fixed effects.
    warnings : tuple of str
        In plain words, why each `weak` or `boundary` term is so.
    max_range : float or None
        The longest range that was entertained, if the user set one.
    max_range_binds : bool
        Whether the range's interval reaches ``max_range``, so that other intervals rest on it.
    by_reassignment : bool
        Whether the intervals come from randomisation inference, and not from ``covariance``.
    accepted : AcceptedSet or None
        The set from which they are then read; None if the design can reject nothing.
    alerts : tuple of str
        What a reader must know before using any interval, and what to do about it.
    ridges : array of shape (k, 2, 5), or (k, 2, 6) with a local part
        Only in fits saved by version 0.2, whose ``extremes`` stand for the accepted set: a
        parameter vector at a limit of the search, and one just beyond it. An effect that grows
        from the first to the second is unbounded.
    """

    terms: dict[str, Term]
    level: float
    ratios: dict[str, Term] = field(default_factory=dict)
    rates: Rates = NO_SPREAD
    beta: float = 0.0
    local: float = 0.0
    covariance: Array = field(default_factory=lambda: np.zeros((5, 5)))
    df: float = math.inf
    extremes: Array = field(default_factory=lambda: np.empty((0, 5)))
    j_test: JointTest | None = None
    moments: dict[str, int] = field(default_factory=dict)
    profile: Array = field(default_factory=lambda: np.empty((0, 3)))
    critical_value: float = math.nan
    ridge: bool = False
    fitted: Array = field(default_factory=lambda: np.empty(0))
    residuals: Array = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    max_range: float | None = None
    max_range_binds: bool = False
    by_reassignment: bool = False
    accepted: AcceptedSet | None = None
    alerts: tuple[str, ...] = ()
    ridges: Array = field(default_factory=lambda: np.empty((0, 2, 5)))

    @property
    def parameters(self) -> ParameterVector:
        return ParameterVector(*self.rates, self.beta, self.local)

    @property
    def estimated(self) -> list[str]:
        """The parameters that were free to move at the estimate."""
        variances = zip(PARAMETERS, np.diag(self.covariance), strict=False)
        return [name for name, variance in variances if variance > 0]


# A test, or the reason why it is not run.
TestResult = JointTest | str
