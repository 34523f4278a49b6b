"""Tests by reassignment: of spillovers, of the model, and of the design itself."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from spillover.estimation.estimate import JointTest, Outcome
from spillover.estimation.randomisation.assignments import Assignments
from spillover.estimation.randomisation.inversion import Tested
from spillover.estimation.randomisation.ranks import (
    rank_largest,
    rank_unexplained,
    ranked,
    unexplained,
)
from spillover.estimation.randomisation.scores import Instruments, leads
from spillover.estimation.randomisation.weights import Weights
from spillover.model.parameters import CHANNELS, Array

# Assignments that are spread over the links at a time, which bounds the memory.
BATCH = 100


def spillover(tested: list[Tested]) -> Outcome:
    """Return the greatest p-value among the points at which nothing spreads."""
    found, spreads = list[tuple[float, float]](), False
    for scan, points, _, p_values in tested:
        still = ~np.any([scan.shapes[name][points] for name in CHANNELS], axis=0)
        found += zip(p_values[still], scan.misfit[points[still]], strict=True)
        spreads |= not still.all()
    if not spreads:
        return "the model has no channel"
    p_value, misfit = max(found)
    return JointTest(float(misfit), len(scan.outcome), math.inf, float(p_value))


def jump(tested: list[Tested], source: Array, scores: Array, slopes: Array) -> Outcome:
    """Rank what a local part gains against all that chance could let it gain."""
    spare = unexplained(scores, slopes)
    if not len(spare) or isinstance(spillover(tested), str):
        return "a local part cannot be told from the rest of the effect"
    without, with_local = (
        min(scan.best_sizes(own)[1][points].min() for scan, points, *_ in tested)
        for own in (None, source)
    )
    statistics = np.sum(spare**2, axis=0)
    # Without a local part in the fit, the gain cannot exceed what the fit leaves.
    statistics[0] = min(
        without - with_local, math.inf if tested[0].scan.source is not None else statistics[0]
    )
    return ranked(statistics, len(spare))


def pre_trend(instruments: Instruments, weights: Weights, residuals: Array) -> Outcome:
    """Regress the residuals on the instruments, and rank what a unit's own later policy adds."""
    if (periods := len(instruments.delays[0])) == 1:
        return "it needs a panel"
    later = replace(instruments, smoothers=instruments.smoothers[:1], delays=leads(periods))
    weighted = weights(np.column_stack([residuals, instruments.real()]))
    scores = np.hstack([each.scores(weighted) for each in (instruments, later)])
    otherwise = "it needs two periods before a change of policy"
    return rank_unexplained(scores[0], scores[1:, :, 0].T, otherwise)


def design(
    assignments: Assignments, traits: Array, neighbours: Sequence[sparse.sparray]
) -> Outcome:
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
