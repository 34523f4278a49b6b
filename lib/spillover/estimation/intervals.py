r"""Intervals, standard errors and Hansen's J at the GMM's minimum.

An interval comes from the profile of the objective:

.. math:: \{v : \min_{h(\theta) = v} Q(\theta) - \min_\theta Q(\theta) \le c\}

A value belongs to the interval if some parameters that give it raise the objective by less than a
critical amount. Unlike Wald's interval, this respects the boundary at zero, follows a skewed
objective, and has no end where the data give it none. The rise is the distance statistic of Newey
and West (1987).

The constraint is met by a penalty: one more residual pulls :math:`h(\theta)` toward a target, and
wherever the search comes to rest is a point of the profile.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spillover.estimation.estimate import EFFECTS, SQUARED_RANGE, UNIFORM, JointTest, Term
from spillover.estimation.hac import Covariance, robust_covariance, sandwich, student, wald_test
from spillover.estimation.kernels import Kernel
from spillover.estimation.moments import Evaluation, Objective
from spillover.estimation.projection import Projection
from spillover.estimation.status import quantities
from spillover.model.parameters import PARAMETERS, RATES, Array, ParameterVector

# Keeps the curvature invertible: no coordinate has a standard error above a thousand.
LEAST_CURVATURE = 1e-6

# The pull toward a target value has this width, as a share of the interval's half-length. A
# tighter pull makes a narrow valley, in which the search is slow.
PULL_WIDTH = 0.3
# An end is interpolated once the root of the rise is this near to the critical one, because over
# so short a stretch the root is all but linear.
END_TOLERANCE = 0.06
# A point of the profile need only be this near its minimum, as a share of the critical rise, to
# place an end to half a per cent.
SEARCH_TOLERANCE = 0.01
# A pull that moves the quantity by less than this share of the way has met a bound.
LEAST_PROGRESS = 0.02
# A rate that falls to this share of its estimate, inside the interval, cannot be told from zero.
ZERO_SHARE = 0.01
# An end that moves with a limit of the search by more than this elasticity is the limit's doing.
MAX_ELASTICITY = 0.1
# Each target may lie three times as far as the last, so an end not met by then has no bound.
MOST_TARGETS = 10
# The ends are not found accurately enough to measure a smaller skew.
LEAST_SKEW = 0.02


class Calibration(NamedTuple):
    """A quantity's precision, and how far the objective rises at each end of its interval."""

    std_error: float
    df: float
    critical_rise: float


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
        # Half of Wald's interval on that scale, capped where the data hardly bound the quantity.
        self.reach = min(math.sqrt(critical) * spread / math.hypot(size, self.scale), 1.5)
        self.stiffness = math.sqrt(critical) / (PULL_WIDTH * self.reach)

    def _position(self, evaluation: Evaluation) -> float:
        """The quantity, on the scale on which it is followed."""
        return math.asinh(evaluation.values[self.name] / self.scale)

    def _value(self, position: float) -> float:
        return self.scale * math.sinh(position)

    def _root(self, evaluation: Evaluation) -> float:
        """The root of the objective's rise: one at the interval's ends."""
        return math.sqrt(max(evaluation.value - self.floor, 0) / self.critical)

    def _pulled(self, evaluation: Evaluation, target: float) -> tuple[Array, Array]:
        """The moments and their slopes, with the pull toward the target as one more."""
        value, gradient = evaluation.values[self.name], evaluation.gradients[self.name]
        pull = self.stiffness * (self._position(evaluation) - target)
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
            key=lambda seen: abs(self._position(seen) - aim),
        )
        if start is self.centre:  # The pull falls short by this much.
            aim += (aim - self._position(self.centre)) * PULL_WIDTH**2
        return self._toward(aim, start, 1e-4 * self.critical)

    def _is_too_coarse(self, found: Evaluation, target: float, direction: int) -> bool:
        """Whether the profile turns steep so near zero that this scale cannot follow it.

        The sign is a search that stopped well short of its target, just before reaching zero.
        """
        position = self._position(found)
        held_back = direction * (target - position) > 0.25 * self.reach
        return (
            held_back
            and ZERO_SHARE * min(abs(self._position(self.centre)), 1) < -direction * position < 0.2
        )

    def _is_limited(self, evaluation: Evaluation, target: float) -> bool:
        """Whether a limit of the search, and not the data, holds the quantity back."""
        values, slopes = self._pulled(evaluation, target)
        outward = -self.objective.coordinates.at_limits(evaluation.point) * (values @ slopes)
        pull = abs(values[-1]) * self.stiffness
        return bool(outward.max() > MAX_ELASTICITY * pull)

    def end(self, direction: int, signed: bool) -> End:
        """Follow the profile up (+1) or down (-1). A quantity not ``signed`` stops at zero.

        The root of the rise is nearly linear in the quantity. So this is the secant method: aim
        where a line through two points of the profile reaches one, and pull the quantity there.
        """
        origin = self._position(self.centre)
        inside, outside = self.centre, None
        start, target = self._first_target(direction)
        furthest = start
        for _ in range(MOST_TARGETS):
            if (
                not signed
                and direction < 0
                and self._position(furthest) < ZERO_SHARE * min(origin, 1)
            ):
                return End(0.0, furthest)
            found = self._toward(target, start, SEARCH_TOLERANCE * self.critical)
            position, root, last = self._position(found), self._root(found), self._position(inside)

            arrived = abs(root - 1) < END_TOLERANCE
            still_inside = root < 1 and outside is None
            moved, asked = direction * (position - last), direction * (target - last)
            stalled = still_inside and moved < LEAST_PROGRESS * asked
            if (arrived or stalled) and self._is_limited(found, target):
                return End(self._value(position), found, bounded=False)
            if arrived:
                return self._between(inside if outside is None or root > 1 else outside, found)
            if still_inside and self._is_too_coarse(found, target, direction):
                closer = abs(found.values[self.name])
                finer = Profile(self.objective, self.name, found, self.floor, self.critical, closer)
                return finer.end(direction, signed)
            if stalled:
                return End(self._value(position), found)

            rise = root - self._root(inside)
            if root > 1:
                outside = found
            else:
                inside = furthest = found
            if outside is None:  # Extrapolate, by at most three times the last move.
                ahead = moved * min((1 - root) / max(rise, 1e-9), 3.0)
                aim = position + direction * max(ahead, 0.05 * self.reach)
            else:
                aim = math.asinh(self._between(inside, outside).value / self.scale)
            # The objective resists the pull, so the last search came to rest short of its target.
            # To land on the aim, set the next target beyond it by that gap, scaled to the end.
            shortfall = (target - position) * min(1 / max(root, 1e-9), 2.0)
            target = aim + shortfall * min(
                abs(position - origin) / max(abs(aim - origin), 1e-12), 1
            )
            start = found if root < 2 else inside
        if outside is None:
            return End(self._value(self._position(inside)), inside, bounded=False)
        return self._between(outside, inside)

    def _first_target(self, direction: int) -> tuple[Evaluation, float]:
        """Where to start, and the position to aim at: Wald's end, unless that is passed already."""
        # Other profiles may have gone far in this direction, without leaving the interval.
        furthest = max(
            filter(self._is_inside, self.objective.visited.values()),
            key=lambda seen: direction * self._position(seen),
        )
        origin, reached = self._position(self.centre), self._position(furthest)
        if direction * (reached - origin) > self.reach:
            return furthest, reached + direction * self.reach / 2
        return furthest, origin + direction * self.reach * (1 + PULL_WIDTH**2)

    def _is_inside(self, evaluation: Evaluation) -> bool:
        return (
            evaluation.value <= self.floor + self.critical
            and evaluation.point in self.centre.region
        )

    def _between(self, other: Evaluation, near: Evaluation) -> End:
        """Where the line through two points of the profile reaches the critical root."""
        rise = self._root(near) - self._root(other)
        share = (1 - self._root(near)) / rise if rise else 0.0
        position = self._position(near) + max(min(share, 1), -1) * (
            self._position(near) - self._position(other)
        )
        return End(self._value(position), near)


@dataclass(frozen=True)
class Inference:
    """Inference that holds whether or not the moments' weights are right.

    Attributes
    ----------
    minima : list of Evaluation
        The lowest first.
    regressors : array of shape (rows, p)
        The fitted effect's derivatives, residualised.
    kernel : Kernel or None
        None for independent errors of one variance, and no test of the moments.
    inflation : float
        The factor by which estimated weights make the sandwich too small.
    extremes : list of ParameterVector
        The parameters at each end of an interval that has been found.
    """

    objective: Objective
    minima: list[Evaluation]
    residuals: Array
    regressors: Array
    projection: Projection
    kernel: Kernel | None
    inflation: float
    level: float
    extremes: list[ParameterVector] = field(default_factory=list)
    _calibrations: dict[str, Calibration] = field(default_factory=dict)

    @property
    def best(self) -> Evaluation:
        return self.minima[0]

    @property
    def _linear(self) -> int:
        """The entropy moment has no slope at the truth, so only those before it give curvature."""
        return self.objective.instruments.shape[1]

    def _inverse_curvature(self, minimum: Evaluation) -> Array:
        """The coordinates' covariance, were the linear moments' weights exact."""
        free = minimum.region.free
        slopes = minimum.slopes[: self._linear, free]
        _, singular, directions = np.linalg.svd(slopes, full_matrices=False)
        inverse = np.zeros((len(free), len(free)))
        inverse[np.ix_(free, free)] = directions.T / (singular**2 + LEAST_CURVATURE) @ directions
        return inverse

    @cached_property
    def _inverse(self) -> Array:
        return self._inverse_curvature(self.best)

    @cached_property
    def _influence(self) -> Array:
        """How much each linear moment moves each coordinate."""
        return self.best.slopes[: self._linear] @ self._inverse

    @cached_property
    def _sandwich(self) -> tuple[Array, Callable[[Array], Covariance]]:
        # On a ridge the coordinates' influences are nearly collinear, and an orthogonal set is not.
        turn = np.linalg.qr(self._influence[:, self.best.region.free])[0]
        assert self.kernel is not None
        columns = self.objective.instruments @ turn
        return turn, sandwich(
            columns, self.residuals, self.kernel, self.projection, self.regressors
        )

    def _robust(self, weights: Array) -> Covariance:
        """The covariance of the linear moments' combinations, one in each column of ``weights``."""
        if self.kernel is None:
            df = self.projection.degrees_of_freedom() - self.regressors.shape[1]
            columns = self.objective.instruments @ weights
            return Covariance(columns.T @ columns * (self.residuals @ self.residuals) / df, df)
        turn, covariance = self._sandwich
        return covariance(turn.T @ weights)

    def covariance(self) -> Array:
        r"""The sandwich covariance of the `PARAMETERS`.

        With :math:`G` the slopes of the weighted moments and :math:`\Omega` their HAC covariance,
        it is :math:`(G'G)^{-1} G' \Omega G (G'G)^{-1}` (Hansen 1982), times the inflation.
        """
        jacobian = np.array([self.best.gradients[name] for name in PARAMETERS])
        return jacobian @ (self._robust(self._influence).matrix * self.inflation) @ jacobian.T

    def calibration(self, name: str) -> Calibration:
        r"""Return a quantity's standard error, degrees of freedom and critical rise.

        .. math:: c = t_{df}^2\; \frac{\text{sandwich variance}}{h' (G'G)^{-1} h}

        Here :math:`t_{df}` is Student's critical value, and :math:`h` the quantity's gradient. The
        denominator is the variance that the objective's curvature implies.
        """
        if name not in self._calibrations:
            gradient = self.best.gradients[name]
            weights = self._influence @ gradient[:, None]
            explained = np.sum(weights**2)
            if explained == 0 and name != "multiplier":
                return self.calibration("multiplier")._replace(std_error=math.nan)
            matrix, df = self._robust(weights)
            ratio = max(matrix.item() * self.inflation / explained, 1e-12) if explained else 1.0
            error = math.sqrt(ratio * gradient @ self._inverse @ gradient)
            self._calibrations[name] = Calibration(error, df, ratio * student(df, self.level) ** 2)
        return self._calibrations[name]

    def _profile(self, name: str, minimum: Evaluation, critical: float) -> Profile | None:
        """The profile about a minimum; None if the quantity cannot move in its region."""
        gradient = minimum.gradients[name]
        variance = float(gradient @ self._inverse_curvature(minimum) @ gradient)
        if variance <= 0:
            return None
        return Profile(
            self.objective, name, minimum, self.best.value, critical, math.sqrt(variance)
        )

    def without_skew(self) -> Evaluation:
        """Return a point off the minimum, which undoes the multiplier's second-order bias."""
        point, coordinates = self.best.point, self.objective.coordinates
        # A rate that was found to be zero stays so, as does a range on the user's limit.
        held = {name: 0.0 for name in coordinates.non_negative if getattr(point, name) == 0}
        if coordinates.at_max_range(point):
            held["nu_s"] = point.nu_s
        inner = replace(self.best, region=self.best.region.with_fixed(**held))
        _, df, critical = self.calibration("multiplier")
        profile = self._profile("multiplier", inner, critical / student(df, self.level) ** 2)
        return profile.without_skew() if profile else self.best

    def terms(self, estimate: Evaluation, intervals: Collection[str] | None) -> dict[str, Term]:
        """Each quantity, with its profile interval if ``intervals`` asks for it, or else Wald's."""
        coordinates = self.objective.coordinates
        behind = {"range": SQUARED_RANGE, "direct": UNIFORM if coordinates.local else "multiplier"}
        profiled = {behind.get(name, name) for name in intervals or ()}
        found = {}
        # Each profile starts from what the earlier ones have seen, so their order matters.
        for name in quantities(coordinates) + [n for n in EFFECTS if n in estimate.values]:
            rate = name.removesuffix("/kappa")
            signed = rate not in RATES or (rate == "lam" and coordinates.mixed)
            value, (error, df, critical) = estimate.values[name], self.calibration(name)
            if intervals is None or name in profiled:
                ends = [value, *self._ends(name, signed, critical)]
            else:
                half = 0.0 if math.isnan(error) else student(df, self.level) * error
                ends = [value - half, value + half]
            found[name] = Term(
                value, error, min(ends) if signed else max(min(ends), 0.0), max(ends)
            )
        source, multiplier = self.objective.response.source, found["multiplier"]
        one_sign = source.any() and source.min() * source.max() >= 0
        if "untreated" in found and one_sign and not multiplier.holds_zero:
            # Diffusion keeps the sign of the effect, which an interpolated end may overshoot.
            term, clip = found["untreated"], max if multiplier.estimate * source.sum() > 0 else min
            low, high = clip(term.ci_low, 0.0), clip(term.ci_high, 0.0)
            found["untreated"] = replace(term, ci_low=low, ci_high=high)
        return found

    def _ends(self, name: str, signed: bool, critical: float) -> list[float]:
        """The quantity at every minimum that is low enough, and at its profile's ends there."""
        values = []
        for minimum in self.minima:
            if minimum.value > self.best.value + critical:
                continue
            values.append(minimum.values[name])
            if (profile := self._profile(name, minimum, critical)) is None:
                continue
            for direction in (-1, 1):
                if direction < 0 and not signed and min(values) <= 0:
                    continue
                if direction * math.inf not in values:
                    end = profile.end(direction, signed)
                    self.extremes.append(end.evaluation.parameters)
                    values.append(end.value if end.bounded else direction * math.inf)
        return values

    def plotted_threshold(self) -> float:
        """The range's critical rise, on the chi-squared scale on which its profile is plotted."""
        return student(self.calibration(SQUARED_RANGE).df, self.level) ** 2

    def range_profile(self, interval: Term) -> Array:
        """Range, rise on the chi-squared scale, and multiplier: about the interval and beyond."""
        coordinates, best = self.objective.coordinates, self.best
        limits = coordinates.whole.low.nu_s, coordinates.whole.high.nu_s
        ends = np.log1p(np.array([interval.ci_low, interval.ci_high]) / coordinates.scales.nu_s**2)
        low, high = np.clip(ends, *limits)
        # Seven places show the interval and a little beyond, and five the whole search.
        near = np.linspace(low - (high - low) / 3, high + (high - low) / 3, 7)
        places = np.unique(np.clip(np.append(near, np.linspace(*limits, 5)), *limits))
        critical = self.calibration(SQUARED_RANGE).critical_rise
        found = [best]
        for place in sorted(places, key=lambda place: abs(place - best.point.nu_s)):
            start = min(found, key=lambda seen: abs(seen.point.nu_s - place))
            # Far above the critical value, a rough minimum draws as well as an exact one.
            tolerance = 0.02 * max(critical, start.value - best.value)
            region = coordinates.whole.with_fixed(nu_s=place)
            found.append(self.objective.minimise(start.point, region, tolerance, 8))
        rows = [
            (
                math.sqrt(seen.values[SQUARED_RANGE]),
                max(seen.value - best.value, 0) * self.plotted_threshold() / critical,
                seen.values["multiplier"],
            )
            for seen in found
        ]
        return np.unique(rows, axis=0)

    def j_test(self) -> JointTest | None:
        r"""Hansen's (1982) J: the moments that no small change of the parameters could move.

        With :math:`N` spanning those combinations, :math:`J = g'N (N' \Omega N)^{-1} N'g`.
        The parameters may move across their boundary here, so the statistic keeps its law when
        a rate is zero.
        """
        if self.kernel is None:
            return None
        instruments = self.objective.instruments
        moved = instruments.T @ self.regressors
        lengths = np.linalg.norm(moved, axis=0)
        spare = instruments @ linalg.null_space((moved[:, lengths > 0] / lengths[lengths > 0]).T)
        entropy = self.best.moments[self._linear :]
        if not spare.shape[1] + len(entropy):
            return None
        matrix, df = np.zeros((0, 0)), math.inf
        if spare.shape[1]:
            # Hotelling's law wants a covariance from residuals that are free of what is tested.
            fitted = np.hstack([self.regressors, spare])
            rest = (
                self.residuals - spare @ np.linalg.lstsq(spare.T @ spare, self.residuals @ spare)[0]
            )
            matrix, df = robust_covariance(spare, rest, self.kernel, self.projection, fitted)
        values = np.append(self.residuals @ spare, entropy)
        return wald_test(values, Covariance(linalg.block_diag(matrix, np.eye(len(entropy))), df))
