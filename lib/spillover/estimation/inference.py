"""Standard errors, intervals and Hansen's J at the GMM's minimum."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spillover.estimation.estimate import EFFECTS, SQUARED_RANGE, UNIFORM, JointTest, Term
from spillover.estimation.hac import Covariance, Sandwich, robust_covariance, student, wald_test
from spillover.estimation.kernels import Kernel
from spillover.estimation.objective import Evaluation, Objective
from spillover.estimation.profile import Profile
from spillover.estimation.projection import Projection
from spillover.estimation.terms import quantities
from spillover.model.parameters import PARAMETERS, RATES, Array, ParameterVector

# Keeps the curvature invertible: no coordinate has a standard error above a thousand.
RIDGE = 1e-6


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
    _calibrations: dict[str, tuple[float, float, float]] = field(default_factory=dict)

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
        inverse[np.ix_(free, free)] = directions.T / (singular**2 + RIDGE) @ directions
        return inverse

    @cached_property
    def _inverse(self) -> Array:
        return self._inverse_curvature(self.best)

    @cached_property
    def _influence(self) -> Array:
        """How much each linear moment moves each coordinate."""
        return self.best.slopes[: self._linear] @ self._inverse

    @cached_property
    def _sandwich(self) -> tuple[Array, Sandwich]:
        # On a ridge the coordinates' influences are nearly collinear, and an orthogonal set is not.
        turn = np.linalg.qr(self._influence[:, self.best.region.free])[0]
        assert self.kernel is not None
        columns = self.objective.instruments @ turn
        return turn, Sandwich(
            columns, self.residuals, self.kernel, self.projection, self.regressors
        )

    def _robust(self, weights: Array) -> Covariance:
        """The covariance of the linear moments' combinations, one in each column of ``weights``."""
        if self.kernel is None:
            df = self.projection.degrees_of_freedom() - self.regressors.shape[1]
            columns = self.objective.instruments @ weights
            return Covariance(columns.T @ columns * (self.residuals @ self.residuals) / df, df)
        turn, sandwich = self._sandwich
        return sandwich.covariance(turn.T @ weights)

    def covariance(self) -> Array:
        r"""The sandwich covariance of the `PARAMETERS`.

        With :math:`G` the slopes of the weighted moments and :math:`\Omega` their HAC covariance,
        it is :math:`(G'G)^{-1} G' \Omega G (G'G)^{-1}` (Hansen 1982), times the inflation.
        """
        jacobian = np.array([self.best.gradients[name] for name in PARAMETERS])
        return jacobian @ (self._robust(self._influence).matrix * self.inflation) @ jacobian.T

    def calibration(self, name: str) -> tuple[float, float, float]:
        """Return a quantity's standard error, degrees of freedom and critical rise.

        The rise is Student's critical value, squared, times the ratio of the sandwich variance
        to the variance that the objective's curvature implies.
        """
        if name not in self._calibrations:
            gradient = self.best.gradients[name]
            weights = self._influence @ gradient[:, None]
            explained = np.sum(weights**2)
            if explained == 0 and name != "multiplier":
                _, df, critical = self.calibration("multiplier")
                return math.nan, df, critical
            matrix, df = self._robust(weights)
            ratio = max(matrix.item() * self.inflation / explained, 1e-12) if explained else 1.0
            error = math.sqrt(ratio * gradient @ self._inverse @ gradient)
            self._calibrations[name] = error, df, ratio * student(df, self.level) ** 2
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

    def critical_value(self) -> float:
        """The rise on the chi-squared scale that bounds the range's interval."""
        _, df, _ = self.calibration(SQUARED_RANGE)
        return student(df, self.level) ** 2

    def range_profile(self, interval: Term) -> Array:
        """Range, rise on the chi-squared scale, and multiplier: about the interval and beyond."""
        coordinates, best = self.objective.coordinates, self.best
        limits = coordinates.whole.low.nu_s, coordinates.whole.high.nu_s
        ends = np.log1p(np.array([interval.ci_low, interval.ci_high]) / coordinates.scales.nu_s**2)
        low, high = np.clip(ends, *limits)
        near = np.linspace(low - (high - low) / 3, high + (high - low) / 3, 7)
        places = np.unique(np.clip(np.append(near, np.linspace(*limits, 5)), *limits))
        *_, critical = self.calibration(SQUARED_RANGE)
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
                max(seen.value - best.value, 0) * self.critical_value() / critical,
                seen.values["multiplier"],
            )
            for seen in found
        ]
        return np.unique(rows, axis=0)

    def j_test(self) -> JointTest | None:
        """Hansen's J: the moments that no small change of the parameters could move.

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
