"""Where the GMM looks for parameters, and how it descends."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spillover.model.parameters import CHANNELS, PARAMETERS, Array, ParameterVector, Rates
from spillover.solvers.response import Response

# The gradient of each coordinate in all of them.
UNIT_VECTORS = dict(zip(PARAMETERS, np.eye(len(PARAMETERS)), strict=True))
# At the response's own ceiling the effect is nearly flat across the map, so a limit on the range
# this many times as long is no limit at all.
MAX_RANGE_OVER_CEILING = 100
# The multiplier's coordinate ends where the policy's effect would be 60,000 times the outcome.
LARGEST_MULTIPLIER = 14
# Coordinates are logarithms, and a linear model is not to be trusted beyond a factor of 4.5.
LONGEST_STEP = 1.5
# On the chi-squared scale this is nothing, yet it keeps a flat direction from being singular.
LEAST_DAMPING = 1e-4


def check_choices(what: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse a list that holds an unknown name, and a bare string."""
    if isinstance(given, str) or not set(given) <= set(known):
        raise ValueError(f"{what} must be a list drawn from {', '.join(known)}, not {given!r}")


@dataclass(frozen=True)
class Region:
    """A rectangle of coordinates. A coordinate whose two bounds agree is held fixed."""

    low: ParameterVector
    high: ParameterVector

    @property
    def free(self) -> NDArray[np.bool_]:
        """Which coordinates may move."""
        return np.less(self.low, self.high)

    def with_fixed(self, **coordinates: float) -> "Region":
        """This region, with some coordinates fixed."""
        return Region(self.low._replace(**coordinates), self.high._replace(**coordinates))

    def __contains__(self, point: ParameterVector) -> bool:
        return all(a <= x <= b for a, x, b in zip(self.low, point, self.high, strict=True))


@dataclass(frozen=True)
class Coordinates:
    r"""Coordinates of order one, in which the admissible parameters form a rectangle.

    A channel's coordinate is :math:`\log(1 + \nu/(\kappa s^2))` for a short reference range
    :math:`s`: linear near the boundary at zero, and logarithmic far from it. On the box,

    .. math:: \lambda/\kappa = 2 \ell b, \qquad \nu_n/\kappa = e + b^2 ,

    so that :math:`\lambda^2 \le 4\nu_s\nu_n` is just :math:`e \ge 0`. The coordinate of kappa is
    its logarithm, that of beta is the multiplier's inverse hyperbolic sine, and that of the local
    part is linear.

    Attributes
    ----------
    rates : list of str
        Those of nu_s, nu_n and lam that are estimated.
    mixed : bool
        Whether lam is among them as the box's mixed term.
    beta : float or None
        Its value, if it is fixed.
    scales : ParameterVector
        :math:`s` for each channel, and the sizes that count as one for beta / kappa and local.
    resolution : float
        A positive range below this is not searched.
    max_range : float or None
        The user's limit on the range, where there is a range for it to limit.
    whole : Region
    """

    rates: list[str]
    mixed: bool
    beta: float | None
    scales: ParameterVector
    resolution: float
    max_range: float | None
    whole: Region

    @cached_property
    def estimated(self) -> list[str]:
        """The parameters that are estimated."""
        return [name for name, free in zip(PARAMETERS, self.whole.free, strict=True) if free]

    @property
    def estimates_kappa(self) -> bool:
        """Whether kappa is estimated. Otherwise it is one, and only ratios to it have meaning."""
        return self.whole.low.kappa < self.whole.high.kappa

    @property
    def local(self) -> bool:
        return self.whole.low.local < self.whole.high.local

    @property
    def parameter_count(self) -> int:
        """How many of the `PARAMETERS` the model has. The last, local, may be absent."""
        return len(PARAMETERS) if self.local else PARAMETERS.index("local")

    @property
    def non_negative(self) -> tuple[str, ...]:
        """The coordinates whose lower bound, zero, belongs to the model and not to the search."""
        return ("nu_s", "nu_n") if self.mixed else CHANNELS

    @property
    def regions(self) -> list[Region]:
        """The whole rectangle, and the parts of the model that no search could reach from it."""
        regions = [self.whole]
        if self.resolution:  # Short ranges are left out, so a range of zero stands apart.
            no_range = self.whole.with_fixed(nu_s=0.0)
            regions.append(no_range.with_fixed(lam=0.0) if self.mixed else no_range)
        if self.local and self.rates:  # With no spread, any split of the effect fits alike.
            regions.append(self.whole.with_fixed(nu_s=0.0, nu_n=0.0, lam=0.0))
        return regions

    def start(self, rates: Rates, multiplier: float) -> ParameterVector:
        """The coordinates of rates that have no mixed term, with a given multiplier."""
        point = {
            name: math.log1p(getattr(rates, name) / rates.kappa / getattr(self.scales, name) ** 2)
            for name in CHANNELS
        }
        if self.beta is None:
            point["kappa"] = math.log(rates.kappa)
            point["beta"] = math.asinh(multiplier / self.scales.beta)
        else:
            point["kappa"] = math.log(abs(self.beta) / max(abs(multiplier), 1e-300))
        return ParameterVector(**point)

    def parameters(self, point: ParameterVector) -> tuple[dict[str, float], dict[str, Array]]:
        """Return the parameters at a point, and their gradients in the coordinates."""
        scales, along = self.scales, UNIT_VECTORS
        # First come the parameters' ratios to kappa, and the gradients of those.
        ratios = {"kappa": 1.0, "beta": scales.beta * math.sinh(point.beta)}
        slopes = {"kappa": 0 * along["kappa"]}
        slopes["beta"] = scales.beta * math.cosh(point.beta) * along["beta"]
        for name in CHANNELS:
            square = getattr(scales, name) ** 2
            ratios[name] = square * math.expm1(getattr(point, name))
            slopes[name] = (ratios[name] + square) * along[name]
        if self.mixed:
            reach, tilt = math.sqrt(ratios["nu_s"]), scales.lam * math.sinh(point.lam)
            tilt_slope = scales.lam * math.cosh(point.lam) * along["lam"]
            ratios["nu_n"] += tilt**2
            slopes["nu_n"] += 2 * tilt * tilt_slope
            ratios["lam"] = 2 * reach * tilt
            slopes["lam"] = 2 * reach * tilt_slope + tilt * slopes["nu_s"] / (reach or math.inf)
        kappa = math.exp(point.kappa)
        values = {name: kappa * ratio for name, ratio in ratios.items()}
        gradients = {name: kappa * slopes[name] + values[name] * along["kappa"] for name in ratios}
        if self.beta is not None:
            values["beta"], gradients["beta"] = self.beta, 0 * along["beta"]
        values["local"] = scales.local * point.local
        gradients["local"] = scales.local * along["local"]
        return values, gradients

    def at_max_range(self, point: ParameterVector) -> bool:
        """Whether the range rests on the user's limit."""
        return self.max_range is not None and point.nu_s >= self.whole.high.nu_s

    def at_limits(self, point: ParameterVector) -> Array:
        """Which coordinates rest on a bound that only ends the search, as +1 or -1."""
        sides = np.zeros(len(point))
        for name in self.estimated:
            at, low, high = (
                getattr(each, name) for each in (point, self.whole.low, self.whole.high)
            )
            if at >= high and not (name == "nu_s" and self.max_range):
                sides += UNIT_VECTORS[name]
            elif at <= low and name not in self.non_negative:
                sides -= UNIT_VECTORS[name]
        return sides


def estimated_rates(response: Response, channels: Collection[str] | None) -> list[str]:
    """Return those of nu_s, nu_n and lam that are asked for; by default, all that can be seen."""
    shown = [n for n in CHANNELS if n in response.channels or (n == "lam" and response.mixed)]
    if channels is not None:
        check_choices("in this design, channels", channels, shown)
    rates = [name for name in shown if channels is None or name in channels]
    if response.mixed and "lam" in rates and len(rates) < 3:
        raise ValueError("on a box, lam can only be estimated together with nu_s and nu_n")
    return rates


def kappa_bounds(periods: Array) -> tuple[float, float]:
    """From an adjustment that has hardly begun when the panel ends, to one complete at once."""
    return 0.02 / np.ptp(periods), 20 / np.diff(periods).min()


def choose_coordinates(
    response: Response,
    scale: float,
    *,
    beta: float | None = None,
    channels: Collection[str] | None = None,
    max_range: float | None = None,
    local: bool = False,
) -> Coordinates:
    """Check the options of `gmm` that shape the search, and lay it out.

    ``scale`` is the multiplier at which the policy would account for all of the outcome.
    """
    if beta is not None and not 0 < abs(beta) < math.inf:
        raise ValueError(f"beta must be finite and not zero, not {beta}")
    if max_range is not None and not max_range > 0:
        raise ValueError(f"max_range must be positive, not {max_range}")
    rates = estimated_rates(response, channels)
    if local and not rates and response.periods is None:
        raise ValueError("local=True needs a channel: without one, all of the effect is local")
    mixed = response.mixed and "lam" in rates
    # Most policies explain a small part of the outcome, so the multiplier's unit is a tenth of it.
    scales = dict.fromkeys(CHANNELS, 1.0) | {"beta": scale / 10, "local": scale}
    low, high = dict[str, float](), dict[str, float]()

    def coordinate(name: str, reach: float) -> float:
        return math.log1p((reach / scales[name]) ** 2)

    for name, channel in response.channels.items():
        if name in rates:
            scales[name] = channel.references[0]
            high[name] = coordinate(name, channel.ceiling)
    resolution, limit = 0.0, None
    if "nu_s" in rates:
        spatial = response.channels["nu_s"]
        # The mixed term is the range times a coordinate, so it needs a range that is not zero.
        resolution = max(spatial.resolution, 0.01 * scales["nu_s"] if mixed else 0.0)
        low["nu_s"] = coordinate("nu_s", resolution)
        if max_range is not None and max_range < MAX_RANGE_OVER_CEILING * spatial.ceiling:
            if max_range <= resolution:
                raise ValueError(
                    f"max_range must exceed {resolution:.3g}, the shortest range that can be "
                    f"seen here, not {max_range:g}; for no spread, leave nu_s out of channels"
                )
            limit, high["nu_s"] = float(max_range), coordinate("nu_s", max_range)
    if mixed:
        scales["lam"] = scales["nu_n"]
        high["lam"] = math.asinh(response.channels["nu_n"].ceiling / scales["lam"])
        low["lam"] = -high["lam"]
    if response.periods is not None:
        low["kappa"], high["kappa"] = map(math.log, kappa_bounds(response.periods))
    elif beta is not None:
        # With beta fixed, kappa sets the multiplier: from negligible to far beyond the outcome.
        low["kappa"], high["kappa"] = (math.log(k * abs(beta) / scale) for k in (1e-4, 1e4))
    if beta is None:
        low["beta"], high["beta"] = -LARGEST_MULTIPLIER, LARGEST_MULTIPLIER
    if local:
        low["local"], high["local"] = -math.inf, math.inf
    whole = Region(ParameterVector(**low), ParameterVector(**high))
    return Coordinates(rates, mixed, beta, ParameterVector(**scales), resolution, limit, whole)


def descend(
    residuals: Callable[[ParameterVector], tuple[Array, Array]],
    start: ParameterVector,
    region: Region,
    tolerance: float,
    most_steps: int,
) -> ParameterVector:
    r"""Minimise a sum of squares in a rectangle, by the method of Levenberg and Marquardt (1963).

    With residuals :math:`g`, slopes :math:`J` and damping :math:`\mu`, a step :math:`d` solves
    :math:`(J'J + \mu I) d = -J'g`, as far as the bounds allow.

    The sum is a chi-squared statistic, so the search stops once a step promises less than
    ``tolerance``. That rule, and landing exactly on a bound, are why this is not SciPy's: most
    searches here take two or three solves.
    """
    low, high = np.array([region.low, region.high])
    point = ParameterVector(*np.clip(start, low, high).tolist())
    values, slopes = residuals(point)
    damping = LEAST_DAMPING
    for _ in range(most_steps):
        gradient, curvature = slopes.T @ values, slopes.T @ slopes
        step = bounded_step(
            gradient,
            curvature + np.diag(damping + 1e-12 * curvature.diagonal()),
            np.maximum(low - point, -LONGEST_STEP),
            np.minimum(high - point, LONGEST_STEP),
        )
        promised = float(-2 * gradient @ step - step @ curvature @ step)
        if promised < tolerance:
            break
        moved = point + step
        for bound in (low, high):
            moved = np.where(np.abs(moved - bound) < 1e-10, bound, moved)
        trial = ParameterVector(*moved.tolist())
        new_values, new_slopes = residuals(trial)
        gained = float(values @ values - new_values @ new_values)
        # The linear model held, so the next step may trust it further.
        if gained > 0.6 * promised:
            damping = max(damping / 4, LEAST_DAMPING)
        else:
            # The curvature that the linear model missed along this step, within reason.
            missed = min(promised - gained, 3 * promised) / float(step @ step)
            damping = max(missed, damping * (1 if gained > 0 else 3))
        if gained > 0:
            point, values, slopes = trial, new_values, new_slopes
    return point


def bounded_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Walk toward the minimum of :math:`g'd + d'Hd/2`, fixing each coordinate at its bound."""
    step = np.zeros(len(gradient))
    free = ~(((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0)))
    while free.any():
        index = np.flatnonzero(free)
        pull = -(gradient + curvature @ step)[index]
        move = np.linalg.solve(curvature[index][:, index], pull)
        room = np.where(move > 0, high[index], low[index]) - step[index]
        shares = np.divide(room, move, out=np.full(len(move), np.inf), where=move != 0)
        step[index] += min(shares.min(), 1.0) * move
        if shares.min() >= 1:
            break
        free[index[shares.argmin()]] = False
    return step
