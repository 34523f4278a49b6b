"""Tests by where the real assignment ranks among the draws, and the values that they accept.

The last axis of every array runs over the assignments, and the real one comes first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from spillover.estimation.estimate import JointTest, TestResult
from spillover.estimation.kernels import whitening
from spillover.estimation.randomisation.scores import Assignments, Instruments, leads
from spillover.estimation.randomisation.weights import Weights
from spillover.estimation.status import listing
from spillover.model.parameters import Array

# Scores are summed in single precision, so statistics this close are one and the same.
TIE_TOLERANCE = 1e-4

# Assignments that are spread over the links at a time, which bounds the memory.
BATCH = 100


def ranked(statistics: Array, df: int) -> JointTest:
    r"""Return Fisher's test, whose p-value is the share of statistics as large as the real one.

    .. math:: p = \frac{1 + \#\{\text{draws with } T \ge T_0\}}{1 + \text{draws}}
    """
    p_value = np.mean(statistics >= statistics[0] * (1 - TIE_TOLERANCE))
    return JointTest(float(statistics[0]), df, math.inf, float(p_value))


def whitener(scores: Array) -> Array:
    """Return T such that ``T @ scores`` has unit covariance; redundant scores are left out."""
    return whitening(scores @ scores.T / scores.shape[1])[0].T


def rank_jointly(scores: Array) -> JointTest:
    """Rank :math:`s' V^{-1} s`, where :math:`V` is the scores' covariance over the assignments."""
    white = whitener(scores) @ scores
    return ranked(np.sum(white**2, axis=0), len(white))


def unexplained(scores: Array, slopes: Array) -> Array:
    """Whiten scores, and take out what a refit along ``slopes``, one in each column, could move."""
    white = whitener(scores)
    slopes = white @ slopes
    lengths = np.linalg.norm(slopes, axis=0)
    directions = slopes[:, lengths > 0] / lengths[lengths > 0]
    return linalg.null_space(directions.T, TIE_TOLERANCE / 10).T @ white @ scores


def rank_unexplained(scores: Array, slopes: Array, otherwise: str) -> TestResult:
    """Rank what a refit leaves, as Hansen's J does, or say ``otherwise`` if it leaves nothing."""
    if not len(spare := unexplained(scores, slopes)):
        return otherwise
    return ranked(np.sum(spare**2, axis=0), len(spare))


def rank_largest(scores: Array) -> JointTest:
    """Rank the largest standardised score. Every draw searches as the real assignment does."""
    variances = np.mean(scores**2, axis=1, keepdims=True)
    return ranked(np.max(scores**2 / np.where(variances > 0, variances, 1), axis=0), 1)


def fewest_to_accept(level: float, assignments: int) -> list[int]:
    """Return how many statistics must be as large as the real one for ``p > 1 - level``.

    Two more counts follow, two Monte Carlo errors below and above it.
    """
    needed = int((1 - level) * assignments + 1e-6) + 1
    noise = round(2 * math.sqrt(level * (1 - level) * assignments))
    return [needed, max(needed - noise, 2), needed + noise]


def invert_test(
    square: Array, cross: Array, constant: Array, bounds: Array, counts: Sequence[int]
) -> tuple[Array, Array]:
    r"""Find the least and greatest :math:`t` that are accepted, along each of several lines.

    Assignment :math:`\pi` has the statistic
    :math:`T_\pi(t) = \text{square}_\pi t^2 - 2\,\text{cross}_\pi t + \text{constant}_\pi`.
    It passes the real one only at the roots of :math:`T_\pi - T_0`. Sorting the roots therefore
    gives the p-value at every :math:`t`, with no search.

    Parameters
    ----------
    square, cross, constant : arrays of shape (lines, 1 + draws)
    bounds : array of shape (lines, 2)
        The least and greatest :math:`t` that are entertained.
    counts : sequence of int
        From `fewest_to_accept`.

    Returns
    -------
    ends : array of shape (counts, lines, 2)
        NaN where no value is accepted.
    p_values : array of shape (lines,)
        The greatest on each line.
    """
    a, b, c = (part - (1 - TIE_TOLERANCE) * part[:, :1] for part in (square, cross, constant))
    a = np.where(a == 0, 1e-100, a)
    discriminant = b * b - a * c
    crosses = (discriminant > 0).astype(np.int8)
    root = np.sqrt(discriminant * crosses)
    # Whatever the sign of a, the difference turns negative at the first and positive at the second.
    roots = np.hstack([(b - root) / a, (b + root) / a])
    order = roots.argsort(axis=1) + roots.shape[1] * np.arange(len(roots))[:, None]
    low, high = bounds[:, :1], bounds[:, 1:]
    edges = np.hstack([low, roots.take(order).clip(low, high), high])
    steps = np.hstack([-crosses, crosses]).take(order)
    as_large = np.hstack([np.sum(a > 0, axis=1, keepdims=True), steps]).cumsum(axis=1)
    as_large[edges[:, 1:] <= edges[:, :-1]] = 0

    ends, lines = [], np.arange(len(edges))
    for count in counts:
        accepted = as_large >= count
        first, last = accepted.argmax(axis=1), -1 - accepted[:, ::-1].argmax(axis=1)
        found = np.column_stack([edges[lines, first], edges[lines, last]])
        ends.append(np.where(accepted[lines, first, None], found, np.nan))
    return np.array(ends), as_large.max(axis=1) / square.shape[1]


def noise_alerts(unsure: Sequence[str], assignments: int) -> list[str]:
    """Warn of the terms whose intervals gain or lose zero within the draws' own error."""
    if not unsure:
        return []
    return [
        f"Other draws could decide whether zero is inside the interval for {listing(unsure)}. "
        f"Before you rest on that, pass draws={10 * assignments - 1}."
    ]


def pre_trend_test(instruments: Instruments, weights: Weights, residuals: Array) -> TestResult:
    """Regress the residuals on the instruments, and rank what a unit's own later policy adds."""
    if (periods := len(instruments.delays[0])) == 1:
        return "it needs a panel"
    later = replace(instruments, smoothers=instruments.smoothers[:1], delays=leads(periods))
    weighted = weights(np.column_stack([residuals, instruments.real()]))
    scores = np.hstack([each.scores(weighted) for each in (instruments, later)])
    otherwise = "it needs two periods before a change of policy"
    return rank_unexplained(scores[0], scores[1:, :, 0].T, otherwise)


def balance_test(
    assignments: Assignments, traits: Array, neighbours: Sequence[sparse.sparray]
) -> TestResult:
    """Rank the real assignment's largest imbalance among the draws' own.

    The imbalances are the policy's covariance with each of the units' ``traits``, an array of
    shape (units, periods, k), and with the policy of their ``neighbours``, in each such matrix.
    None of them looks at the outcome.
    """
    members, surprises = assignments.members, assignments.surprises
    gains = (members @ traits.reshape(len(traits), -1)).reshape(members.shape[0], *traits.shape[1:])
    statistics, dose = list(assignments.scores(gains)), np.abs(surprises).max()
    # About how much each would vary if the design balanced nothing.
    scales = list(dose * np.linalg.norm(traits, axis=(0, 1)))
    for links in neighbours:
        between = sparse.csr_array(members @ links @ members.T, dtype=np.float32)
        sums = []
        for batch in np.array_split(surprises, 1 + len(surprises) // BATCH):
            columns = batch.swapaxes(0, 1).reshape(len(gains), -1)
            products = (between @ columns * columns).reshape(len(gains), len(batch), -1)
            sums.append(products.sum(axis=(0, 2), dtype=float))
        statistics.append(np.concatenate(sums))
        scales.append(dose**2 * np.linalg.norm(between.data))
    # What the design balances exactly differs between draws by rounding alone.
    varying = [s - s.mean() for s, n in zip(statistics, scales, strict=True) if s.std() > 1e-4 * n]
    return rank_largest(np.array(varying)) if varying else "no trait of the units varies by draw"
