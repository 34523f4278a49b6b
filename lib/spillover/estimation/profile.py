r"""Intervals from the profile of the objective.

.. math:: \{v : \min_{h(\theta) = v} Q(\theta) - \min_\theta Q(\theta) \le c\}

A value belongs to the interval if some parameters that give it raise the objective by less
than a critical amount. Unlike Wald's interval, this respects the boundary at zero, follows a
skewed objective, and has no end where the data give it none.

The constraint is met by a penalty: one more residual pulls :math:`h(\theta)` toward a target, and
wherever the search comes to rest is a point of the profile.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from spillover.estimation.objective import Evaluation, Objective
from spillover.model.parameters import Array

# The pull toward a target value has this width, as a share of the interval's half-length. A
# tighter pull makes a narrow valley, in which the search is slow.
PULL_WIDTH = 0.3
# An end is interpolated once the root of the rise is this near to the critical one, because over
# so short a stretch the root is all but linear.
NEAR_ENOUGH = 0.06
# An end that moves with a limit of the search by more than this elasticity is the limit's doing.
BINDING = 0.1
# Each target may lie three times as far as the last, so an end not met by then has no bound.
MOST_TARGETS = 10
# The ends are not found accurately enough to measure a smaller skew.
LEAST_SKEW = 0.02


@dataclass(frozen=True)
class End:
    """One end of an interval, and the evaluated point nearest to it."""

    value: float
    evaluation: Evaluation
    bounded: bool = True


class Profile:
    """The objective's profile over one quantity, from one local minimum within its region.

    Parameters
    ----------
    floor : float
        The objective's overall minimum.
    critical : float
        The rise that ends the interval.
    spread : float
        The change in the quantity that raises the objective by one, to first order.
    """

    def __init__(
        self,
        objective: Objective,
        name: str,
        centre: Evaluation,
        floor: float,
        critical: float,
        spread: float,
    ) -> None:
        self.objective, self.name, self.centre = objective, name, centre
        self.floor, self.critical = floor, critical
        # The quantity is followed on a scale that is linear near zero and logarithmic far away.
        size = abs(centre.values[name])
        self.scale = min(spread, size) if size > 1e-3 * spread else spread
        self.reach = min(math.sqrt(critical) * spread / math.hypot(size, self.scale), 1.5)
        self.stiffness = math.sqrt(critical) / (PULL_WIDTH * self.reach)

    def _level(self, evaluation: Evaluation) -> float:
        return math.asinh(evaluation.values[self.name] / self.scale)

    def _root(self, evaluation: Evaluation) -> float:
        """The root of the objective's rise: one at the interval's ends."""
        return math.sqrt(max(evaluation.value - self.floor, 0) / self.critical)

    def _pulled(self, evaluation: Evaluation, target: float) -> tuple[Array, Array]:
        """The moments and their slopes, with the pull toward the target as one more."""
        value, gradient = evaluation.values[self.name], evaluation.gradients[self.name]
        pull = self.stiffness * (self._level(evaluation) - target)
        slope = self.stiffness * gradient / math.hypot(value, self.scale)
        return np.append(evaluation.moments, pull), np.vstack([evaluation.slopes, slope])

    def _toward(self, target: float, start: Evaluation, tolerance: float) -> Evaluation:
        """The point of the profile at which a pull toward the target comes to rest."""
        pulled = partial(self._pulled, target=target)
        return self.objective.minimise(start.point, self.centre.region, tolerance, 12, pulled)

    def without_skew(self) -> Evaluation:
        r"""The point of the profile that removes the leading term of the quantity's bias.

        Where the profile rises by one, it lies :math:`\sigma/(1-\gamma)` above the minimum and
        :math:`\sigma/(1+\gamma)` below it. The minimiser is then too high by about
        :math:`\gamma\sigma` on average, so step back by :math:`\gamma` standard errors.
        """
        value = self.centre.values[self.name]
        ends = [self.end(direction, signed=True) for direction in (-1, 1)]
        if any(end.value == value for end in ends) or not any(end.bounded for end in ends):
            return self.centre
        below, above = (1 / abs(end.value - value) if end.bounded else 0.0 for end in ends)
        skew, sigma = (below - above) / (below + above), 2 / (below + above)
        if abs(skew) < LEAST_SKEW:
            return self.centre
        aim = math.asinh((value - sigma * skew / (1 + skew**2)) / self.scale)
        start = min(
            (self.centre, *(end.evaluation for end in ends)),
            key=lambda seen: abs(self._level(seen) - aim),
        )
        if start is self.centre:  # The pull falls short by this much.
            aim += (aim - self._level(self.centre)) * PULL_WIDTH**2
        return self._toward(aim, start, 1e-4 * self.critical)

    def _is_too_coarse(self, found: Evaluation, target: float, direction: int) -> bool:
        """Whether the profile turns steep so near zero that this scale cannot follow it."""
        level = self._level(found)
        held_back = direction * (target - level) > 0.25 * self.reach
        return held_back and 0.01 * min(abs(self._level(self.centre)), 1) < -direction * level < 0.2

    def _is_limited(self, evaluation: Evaluation, target: float) -> bool:
        """Whether a limit of the search, and not the data, holds the quantity back."""
        values, slopes = self._pulled(evaluation, target)
        outward = -self.objective.coordinates.at_limits(evaluation.point) * (values @ slopes)
        pull = abs(values[-1]) * self.stiffness
        return bool(outward.max() > BINDING * pull)

    def end(self, direction: int, signed: bool) -> End:
        """Follow the profile up (+1) or down (-1). A quantity not ``signed`` stops at zero."""
        origin = self._level(self.centre)
        inside, outside = self.centre, None
        target = origin + direction * self.reach * (1 + PULL_WIDTH**2)
        # Other profiles may have gone further already, without leaving the interval.
        furthest = max(
            (seen for seen in self.objective.visited.values() if self._is_inside(seen)),
            key=lambda seen: direction * self._level(seen),
        )
        start = furthest
        if direction * (self._level(furthest) - origin) > self.reach:
            target = self._level(furthest) + direction * self.reach / 2
        for _ in range(MOST_TARGETS):
            if not signed and direction < 0 and self._level(furthest) < 0.01 * min(origin, 1):
                return End(0.0, furthest)
            found = self._toward(target, start, 0.01 * self.critical)
            level, root = self._level(found), self._root(found)
            asked = direction * (target - self._level(inside))
            moved = direction * (level - self._level(inside))
            arrived = abs(root - 1) < NEAR_ENOUGH
            stalled = root < 1 and moved < 0.02 * asked and outside is None
            if (arrived or stalled) and self._is_limited(found, target):
                return End(self.scale * math.sinh(level), found, bounded=False)
            if arrived:
                return self._between(inside if outside is None or root > 1 else outside, found)
            if root < 1 and outside is None and self._is_too_coarse(found, target, direction):
                closer = abs(found.values[self.name])
                finer = Profile(self.objective, self.name, found, self.floor, self.critical, closer)
                return finer.end(direction, signed)
            if stalled:
                return End(self.scale * math.sinh(level), found)
            rise = root - self._root(inside)
            if root > 1:
                outside = found
            else:
                inside = furthest = found
            if outside is None:
                ahead = moved * min((1 - root) / max(rise, 1e-9), 3.0)
                aim = level + direction * max(ahead, 0.05 * self.reach)
            else:
                aim = math.asinh(self._between(inside, outside).value / self.scale)
            # The pull falls short of its target in proportion to the profile's slope.
            shortfall = (target - level) * min(1 / max(root, 1e-9), 2.0)
            target = aim + shortfall * min(abs(level - origin) / max(abs(aim - origin), 1e-12), 1)
            start = found if root < 2 else inside
        if outside is None:
            return End(self.scale * math.sinh(self._level(inside)), inside, bounded=False)
        return self._between(outside, inside)

    def _is_inside(self, evaluation: Evaluation) -> bool:
        return (
            evaluation.value <= self.floor + self.critical
            and evaluation.point in self.centre.region
        )

    def _between(self, other: Evaluation, near: Evaluation) -> End:
        """Where the line through two points of the profile reaches the critical root."""
        rise = self._root(near) - self._root(other)
        share = (1 - self._root(near)) / rise if rise else 0.0
        level = self._level(near) + max(min(share, 1), -1) * (
            self._level(near) - self._level(other)
        )
        return End(self.scale * math.sinh(level), near)
