"""Two estimators that rest on a propensity score: weighted DiD, and the generalised score."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from spillover.estimation.estimate import Term
from spillover.estimation.moments import quantile_bins
from spillover.estimation.projection import Projection, as_vector
from spillover.estimation.regression import t_interval
from spillover.model.parameters import Array, Index
from spillover.replication.conventional import (
    Effects,
    doses,
    rescaled,
)

# Candidate bandwidths, in standard deviations of the dose. The last is all but a global fit.
BANDWIDTHS = np.array([0.25, 0.5, 1.0, 2.0, 8.0])
# The curve is read at the mean dose of this many equal groups, which follows any smooth one.
DOSE_GROUPS = 8
# Beyond this many doses, the finest bandwidth shrinks at the rate n^(-1/5), the groups faster.
SMALL_SAMPLE = 500
# The outcome model has five terms, and needs over twice as many units.
MIN_GROUP = 12


def ipw_did(
    change: ArrayLike,
    source: ArrayLike,
    controls: ArrayLike | None = None,
    *,
    border_dose: float | None = None,
    level: float = 0.95,
) -> Effects:
    r"""Compare the change of the treated with that of untreated units weighted to resemble them.

    .. math::
        \widehat{ATT} = \frac{\sum D_i \Delta Y_i}{\sum D_i}
        - \frac{\sum (1 - D_i)\, o_i\, \Delta Y_i}{\sum (1 - D_i)\, o_i},
        \qquad o_i = \frac{p(X_i)}{1 - p(X_i)}

    This is one group-time cell of Callaway and Sant'Anna's (2021) estimator. The standard error
    comes from the influence function, and allows for the logit :math:`p` having been estimated.

    Parameters
    ----------
    change : array of shape (units,)
        Outcome after less outcome before. A cross-section has no "before": pass the outcome, and
        parallel trends becomes unconfoundedness given the controls.
    source : array of shape (units,)
        :math:`D_i = 1` where this is not zero.
    border_dose : float, optional
        The border effect is the ATT times this over the mean source of the treated.

    Returns
    -------
    Effects
        Overlap shows in the diagnostics ``min_propensity``, ``max_propensity`` and
        ``effective_share``: Kish's effective number of untreated units over their number.
    """
    rows = np.size(change)
    change, source = as_vector(change, rows, "the change"), as_vector(source, rows, "the source")
    mean_dose, border_dose = doses(source, border_dose)
    treated, design = source != 0, design_matrix(controls, rows)
    smaller_group = int(min(treated.sum(), (~treated).sum()))
    if smaller_group < 2:
        raise ValueError("a difference needs at least two treated and two untreated units")
    propensity = logit_probabilities(treated, design, np.ones((1, rows)))[0]

    odds = np.divide(propensity, 1 - propensity, out=np.zeros(rows), where=~treated)
    treated_weights, untreated_weights = treated / treated.sum(), odds / odds.sum()
    treated_mean, untreated_mean = treated_weights @ change, untreated_weights @ change
    untreated_terms = untreated_weights * (change - untreated_mean)
    hessian = design.T @ (design * (propensity * (1 - propensity))[:, None])
    through_logit = design @ np.linalg.solve(hessian, untreated_terms @ design)
    influence = (
        treated_weights * (change - treated_mean)
        - untreated_terms
        - (treated - propensity) * through_logit
    )
    att = t_interval(treated_mean - untreated_mean, influence @ influence, smaller_group - 1, level)
    diagnostics = {
        "min_propensity": float(propensity.min()),
        "max_propensity": float(propensity.max()),
        "effective_share": float(1 / (untreated_weights @ untreated_weights) / (~treated).sum()),
    }
    return Effects(att, rescaled(att, border_dose, mean_dose), diagnostics)


@dataclass(frozen=True)
class DoseResponse:
    """Mean outcome were everyone given each dose.

    Attributes
    ----------
    mean : array of shape (doses,)
    draws : array of shape (draws, doses)
        From the Bayesian bootstrap of every step but the choice of bandwidth.
    bandwidth : float
        In units of the dose; zero if all the treated have the same dose.
    off_support : float
        Overlap: among the doses, the largest share of units whose score for a dose is below a
        twentieth of the mean score for it.
    """

    mean: Array
    draws: Array
    bandwidth: float
    off_support: float

    def term(self, contrast: Array, level: float = 0.95) -> Term:
        """Return a combination of the means; with no draws its interval is NaN."""
        count = len(self.draws)
        variance = float((self.draws @ contrast).var(ddof=1)) if count else math.nan
        return t_interval(float(self.mean @ contrast), variance, max(count - 1, 1), level)


def _dose_groups(dose: Array, count: int = DOSE_GROUPS) -> tuple[Index, Array, Array]:
    """Split units into equal groups by dose; return each unit's group, the means and the shares."""
    groups = np.unique(quantile_bins(dose, count), return_inverse=True)[1]
    sizes = np.bincount(groups)
    return groups, np.bincount(groups, dose) / sizes, sizes / len(dose)


def _features(dose: Array, score: Array) -> Array:
    """Return the terms of the outcome model, along the second-last axis."""
    return np.stack(np.broadcast_arrays(1.0, dose, score, score**2, dose * score), axis=-2)


def _ridged(grams: Array) -> Array:
    """Guard against terms that vanish, as the score's do when there are no controls."""
    return grams + (1e-10 * grams[..., :1, :1] + 1e-300) * np.eye(grams.shape[-1])


def _standardised(score: Array, reference: Array) -> Array:
    centre = reference.mean(axis=-1, keepdims=True)
    return (score - centre) / (reference.std(axis=-1, keepdims=True) + 1e-4 * centre)


def _cross_validated_bandwidth(outcome: Array, dose: Array, score: Array) -> float:
    """Minimise the leave-one-out error, each unit being predicted by its dose group's fit."""
    shrink = min(SMALL_SAMPLE / len(dose), 1.0) ** (1 / 5)
    candidates = np.union1d(BANDWIDTHS, BANDWIDTHS[0] * shrink)
    groups, centres, _ = _dose_groups(dose, round(DOSE_GROUPS / shrink**2))
    features = _features(dose, _standardised(score, score)).T
    errors = []
    for bandwidth in candidates:
        kernel = np.exp(-0.5 * ((dose - centres[:, None]) / bandwidth) ** 2)
        inverses = np.linalg.inv(_ridged(weighted_grams(kernel, features)))
        solved = np.einsum("nab,nb->na", inverses[groups], features)
        fitted = (solved * ((kernel * outcome) @ features)[groups]).sum(axis=1)
        leverage = kernel[groups, np.arange(len(dose))] * (solved * features).sum(axis=1)
        errors.append(np.mean(((outcome - fitted) / np.maximum(1 - leverage, 1e-8)) ** 2))
    return float(candidates[np.argmin(errors)])


def _averaged_fit(
    outcome: Array,
    dose: Array,
    score: Array,
    weights: Array,
    targets: Array,
    target_scores: Array,
    population: Array,
    bandwidth: float,
) -> Array:
    """Fit the outcome near each target dose, and average the fit over everyone's score for it.

    The first axis of ``score``, ``weights``, ``target_scores`` and ``population`` is the draw.
    """
    features = _features(dose, _standardised(score, score))
    kernel = np.exp(-0.5 * ((dose - targets[:, None]) / bandwidth) ** 2)
    weighted = features * weights[:, None, :]
    grams = np.stack([(weighted * near) @ features.transpose(0, 2, 1) for near in kernel], axis=1)
    moments = (weighted @ (kernel * outcome).T).transpose(0, 2, 1)
    slopes = np.linalg.solve(_ridged(grams), moments[..., None])[..., 0]
    scores = _standardised(target_scores, score[:, None])
    first, second = ((power @ population[..., None])[..., 0] for power in (scores, scores**2))
    means = np.stack(np.broadcast_arrays(1.0, targets, first, second, targets * first), axis=-1)
    return (slopes * means).sum(axis=-1)


def dose_response(
    outcome: ArrayLike,
    source: ArrayLike,
    controls: ArrayLike | None,
    at: ArrayLike,
    *,
    bandwidth: float | None = None,
    draws: int = 40,
    rng: np.random.Generator | int | None = 0,
) -> DoseResponse:
    r"""Estimate the dose-response function in Hirano and Imbens's (2004) three steps.

    .. math:: \mu(s) = E\big[m\big(s, r(s, X)\big)\big], \qquad m(s, r) = E[Y \mid S = s, R = r]

    1. The score :math:`r(s, x)` is a normal density with a mean linear in the controls. If some
       units have no dose at all, a logit gives the mass at zero.
    2. :math:`m` is quadratic in the score and locally linear in the dose, with their product,
       under a Gaussian kernel. Units with no dose are fitted apart.
    3. The fit at each dose is averaged over all units' scores for that dose.

    Parameters
    ----------
    at : array
        Doses within the range of the data.
    bandwidth : float, optional
        In units of the dose; by default chosen by leave-one-out cross-validation.
    draws : int
        Bootstrap draws; zero for the estimate alone.
    """
    rows = np.size(outcome)
    outcome, source = as_vector(outcome, rows, "the outcome"), as_vector(source, rows, "the source")
    at = as_vector(np.atleast_1d(at), np.size(at), "the doses")
    design, treated = design_matrix(controls, rows), source != 0
    if draws < 0 or draws == 1:
        raise ValueError(f"draws must be zero or at least two, not {draws}")
    if bandwidth is not None and not bandwidth > 0:
        raise ValueError(f"the bandwidth must be positive, not {bandwidth}")
    if treated.sum() < MIN_GROUP + design.shape[1] or 0 < (~treated).sum() < MIN_GROUP:
        raise ValueError(
            f"{treated.sum()} treated and {(~treated).sum()} untreated units are too few "
            "to model the outcome given the score"
        )
    low, high = source[treated].min(), source[treated].max()
    zero, slack = (at == 0) & (not treated.all()), 1e-9 * max(abs(low), abs(high))
    if ((at[~zero] < low - slack) | (at[~zero] > high + slack)).any():
        raise ValueError(f"the treated have doses from {low:g} to {high:g}; ask for none beyond")

    weights = np.ones((draws + 1, rows))
    weights[1:] = np.random.default_rng(rng).standard_exponential((draws, rows))
    population = weights / weights.sum(axis=1, keepdims=True)
    chance = (
        np.ones_like(weights) if treated.all() else logit_probabilities(treated, design, weights)
    )
    varies = high - low > slack
    centre, spread = source[treated].mean(), source[treated].std() if varies else math.inf
    dose, targets = (source[treated] - centre) / spread, (at[~zero] - centre) / spread
    score, target_scores = chance[:, treated], np.repeat(chance[:, None], len(targets), axis=1)
    width = 1.0
    if varies:
        own, known = weights[:, treated], design[treated]
        slopes = np.linalg.solve(
            _ridged(weighted_grams(own, known)), (own * dose @ known)[..., None]
        )
        expected = slopes[..., 0] @ design.T
        squares = (dose - expected[:, treated]) ** 2
        variance = (own * squares).sum(axis=1, keepdims=True) / own.sum(axis=1, keepdims=True)
        if variance.min() < 1e-12:
            raise ValueError("there is no overlap: the controls determine the dose")
        score = score * np.exp(-0.5 * squares / variance)
        target_scores *= np.exp(
            (targets[:, None] - expected[:, None]) ** 2 * (-0.5 / variance[:, None])
        )
        if bandwidth is None:
            width = _cross_validated_bandwidth(outcome[treated], dose, score[0])
        else:
            width = bandwidth / spread

    means, scores = np.empty((draws + 1, len(at))), np.empty((len(at), rows))
    if targets.size:
        scores[~zero] = target_scores[0]
        arm = outcome[treated], dose, score, weights[:, treated]
        means[:, ~zero] = _averaged_fit(*arm, targets, target_scores, population, width)
    if zero.any():
        none = 1 - chance
        scores[zero] = none[0]
        arm = outcome[~treated], source[~treated], none[:, ~treated], weights[:, ~treated]
        means[:, zero] = _averaged_fit(*arm, np.zeros(1), none[:, None], population, 1.0)
    off_support = (scores < scores.mean(axis=1, keepdims=True) / 20).mean(axis=1).max()
    return DoseResponse(means[0], means[1:], width * spread if varies else 0.0, float(off_support))


def gps(
    outcome: ArrayLike,
    source: ArrayLike,
    controls: ArrayLike | None = None,
    *,
    border_dose: float | None = None,
    draws: int = 40,
    rng: np.random.Generator | int | None = 0,
    level: float = 0.95,
) -> Effects:
    r"""Read both effects from the `dose_response` function :math:`\mu`.

    The direct effect is the mean of :math:`\mu(S_i) - \mu(0)` over the treated, by the midpoint
    rule on eight groups. The border effect is that times ``border_dose`` over the mean source of
    the treated. Intervals use Student's t with ``draws - 1`` degrees of
    freedom. The diagnostics are ``bandwidth`` and ``off_support``.
    """
    source = as_vector(source, np.size(outcome), "the source")
    mean_dose, border_dose = doses(source, border_dose)
    if source.all():
        raise ValueError("every unit is treated, so the outcome at no dose is never seen")
    _, centres, shares = _dose_groups(source[source != 0])
    curve = dose_response(outcome, source, controls, np.append(centres, 0), draws=draws, rng=rng)
    direct = curve.term(np.append(shares, -1), level)
    diagnostics = {"bandwidth": float(curve.bandwidth), "off_support": curve.off_support}
    return Effects(direct, rescaled(direct, border_dose, mean_dose), diagnostics)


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
