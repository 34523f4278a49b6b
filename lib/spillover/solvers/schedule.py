"""A policy over time: when each period's source acts, and the few patterns that make it up."""

from typing import NamedTuple

import numpy as np

from spillover.model.parameters import Array


class Spell(NamedTuple):
    """A stretch of time under one period's source; ``observed`` if it ends at that period."""

    duration: float
    period: int
    observed: bool


def find_spells(periods: Array, step: float | None = None) -> list[Spell]:
    """Divide the time from the first period to the last.

    A period's source acts over the ``step`` that ends at it, by default the shortest time between
    two periods. Over the rest of a longer gap, the previous source stays in force.
    """
    gaps = np.diff(periods)
    shortest = float(gaps.min(initial=np.inf))
    if step is not None and not 0 < step <= shortest * (1 + 1e-9):
        raise ValueError(
            f"step must be positive and at most the shortest time between two periods, "
            f"{shortest:g}, not {step}"
        )
    step = shortest if step is None else float(step)
    spells = []
    for period, gap in enumerate(gaps, start=1):
        if gap > step * (1 + 1e-9):
            spells.append(Spell(float(gap - step), period - 1, observed=False))
        spells.append(Spell(step, period, observed=True))
    return spells


class Schedule(NamedTuple):
    """Patterns over the units, each with its size in each period.

    Attributes
    ----------
    patterns : array of shape (units, patterns)
    loadings : array of shape (periods, patterns)
    spells : list of Spell
        Over which they act, from zero. With none, they have always acted, and the system rests.
    """

    patterns: Array
    loadings: Array
    spells: list[Spell]


def split_policy(sources: Array, periods: Array, step: float | None) -> tuple[Schedule, Schedule]:
    """Split sources of shape (periods, units) into their first value and their changes.

    The changes' patterns are their singular vectors, so a staggered policy has one for each
    cohort, however long the panel.
    """
    left, size, right = np.linalg.svd(sources - sources[0], full_matrices=False)
    kept = size > 1e-10 * size[0]
    changes = Schedule(size[kept] * right[kept].T, left[:, kept], find_spells(periods, step))
    return Schedule(sources[:1].T.copy(), np.ones((len(sources), 1)), []), changes
