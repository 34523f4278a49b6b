"""The GMM's blocks of moments, and the objective that they make.

Every moment but one says that the residual is orthogonal to an instrument. The fixed
instruments are the model's own responses at reference parameters that depend on the design
alone, so they mean the same on a box and on a map of units.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from spillover.estimation.estimate import UNIFORM
from spillover.estimation.hac import robust_covariance
from spillover.estimation.kernels import Kernel
from spillover.estimation.projection import COLLINEAR, Projection, independent_columns
from spillover.estimation.search import Coordinates, Region, descend
from spillover.model.parameters import (
    CHANNELS,
    NO_SPREAD,
    PARAMETERS,
    RATES,
    Array,
    Index,
    ParameterVector,
    Rates,
    by_rate,
)
from spillover.solvers.response import Prediction, Response, summed, without_rounding

BLOCKS = ("border", "network", "entropy", "sensitivities")
# An instrument is left out if the earlier ones explain all but this share of its length. It would
# add little information, and one more moment whose weight must be estimated.
LEAST_NEW_SHARE = 0.02
# Each of these bins is halved, which leaves about 40 rows in each in the paper's samples of 500.
PROFILE_BINS = 6


class References(NamedTuple):
    """The response at reference parameters: fixed instruments, and places to start from.

    Attributes
    ----------
    effects : dict
        Takes reference rates to the long-run effect of a multiplier of one.
    blocks : dict
        Takes "border" and "network" to their instruments.
    spatial, networked : arrays of shape (rows,)
        Each row's exposure through space, and through the network.
    """

    effects: dict[Rates, Array]
    blocks: dict[str, list[Array]]
    spatial: Array
    networked: Array


def solve_references(response: Response, rates: Collection[str]) -> References:
    """Solve at the references of each channel among ``rates``, one channel at a time."""
    channels = {name: channel for name, channel in response.channels.items() if name in rates}
    effects: dict[Rates, Array] = {}

    def effect(kappa: float, nu_s: float = 0, nu_n: float = 0, lam: float = 0) -> Array:
        at = Rates(kappa * nu_s**2, kappa * nu_n**2, kappa * lam**2, kappa)
        effects[at] = kappa * response.effect(at)
        return effects[at]

    kappas = [1.0]
    if response.periods is not None:
        slow, fast = 1 / np.ptp(response.periods), 3 / np.diff(response.periods).min()
        kappas = [math.sqrt(slow * fast), slow, fast]
    own = [effect(kappa) for kappa in kappas]
    kappa, border, network = kappas[0], [], []
    spatial, networked = own[0], np.zeros_like(own[0])
    if "nu_s" in channels:
        ranges = channels.pop("nu_s").references
        middle = ranges[len(ranges) // 2]
        border = [effect(kappa, nu_s=reach) for reach in ranges]
        spatial = border[len(ranges) // 2]
        if response.periods is not None:
            border.append(effect(slow, nu_s=middle))
    for name, channel in channels.items():
        network += [effect(kappa, **{name: reach}) for reach in channel.references]
        networked = network[0] - own[0]
    if response.mixed and "lam" in rates:
        # How the profile across the border tilts with position.
        nu_s, nu_n = kappa * middle**2, kappa * channels["nu_n"].references[-1] ** 2
        slopes = response.predict(Rates(nu_s, nu_n, lam=0.0, kappa=kappa)).sensitivities
        border.append(by_rate(slopes)["lam"])
    blocks = {"border": own + border, "network": own + network}
    return References(effects, blocks, spatial, networked)


def exposure_bins(spatial: Array, networked: Array) -> Index:
    """Group rows by their exposure through space, and halve each group by the network's."""
    # Rounding keeps ties, such as the untreated rows, in one bin on every machine.
    exposures = np.array([spatial, networked])
    spatial, networked = np.round(exposures / np.abs(exposures).max(), 7)
    coarse = quantile_bins(spatial, PROFILE_BINS)
    halves = np.zeros_like(coarse)
    for group in np.unique(coarse):
        halves[coarse == group] = quantile_bins(networked[coarse == group], 2)
    return np.unique(2 * coarse + halves, return_inverse=True)[1]


def quantile_bins(values: Array, count: int) -> Index:
    """Number ``count`` equally filled bins from zero. Ties share a bin."""
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)


class NoVariation(ValueError):
    """Controls and fixed effects leave nothing of ``which``, the "outcome" or the "source"."""

    def __init__(self, which: str) -> None:
        super().__init__(which)
        self.which = which

    def __str__(self) -> str:
        return f"the {self.which} has no variation beyond the controls and fixed effects"


def multiplier_scale(
    outcome: Array, source: Array, diffused: Iterable[Array], projection: Projection
) -> float:
    """Return the multiplier at which the source would vary as much as the outcome does.

    Where the source does not vary, as when only untreated rows have an outcome, the effects that
    have ``diffused`` from it at some reference rates stand in.
    """

    if not (wanted := projection.remainder(outcome)):
        raise NoVariation("outcome")
    if own := projection.remainder(source):
        return wanted / own
    # A solver's effects carry more rounding than the source does.
    if reached := max((projection.remainder(effect, 1e-6) for effect in diffused), default=0.0):
        return wanted / reached
    raise NoVariation("source")


def instrument_basis(
    blocks: Mapping[str, list[Array]], projection: Projection
) -> tuple[Array, dict[str, int]]:
    """Return orthonormal residualised instruments, and how many each block gave, in order."""
    distinct: dict[int, tuple[str, Array]] = {}
    for name, block in blocks.items():
        for column in block:
            distinct.setdefault(id(column), (name, column))
    names, columns = zip(*distinct.values(), strict=True)
    raw = np.array(columns).T
    residualised = projection.residualize(raw)
    # A sensitivity is kept however collinear: it is what identifies its parameter.
    shares = np.where(np.equal(names, "sensitivities"), 1e-5, LEAST_NEW_SHARE)
    least = np.maximum(
        shares * np.linalg.norm(residualised, axis=0), 1e-7 * projection.lengths(raw)
    )
    basis, kept = independent_columns(residualised, least / COLLINEAR)
    return basis, {name: [names[at] for at in kept].count(name) for name in blocks}


def profile_heights(bins: Index, fitted: Array, noise: float, projection: Projection) -> Array:
    """Return the fitted effect's mean in each bin, raised so that it can serve as a density.

    Effects may be zero or negative, so the profile stands on a pedestal: its own height, or ten
    standard errors of a bin's mean if that is more.
    """
    weights = projection.root_weights**2
    mass = np.bincount(bins, weights)
    means = np.bincount(bins, weights * fitted) / mass
    return means - means.min() + max(np.ptp(means), 10 * noise / math.sqrt(mass.min()))


@dataclass(frozen=True)
class RelativeEntropy:
    r"""The relative entropy of the observed profile :math:`p` against the model's :math:`q`.

    Noise alone makes :math:`D = \sum_b p_b \log(p_b/q_b)` positive, with mean
    :math:`m = \frac12 \sum_b \mathrm{Var}(p_b)/q_b`. The moment is :math:`D/m`, centred and
    scaled by Wilson and Hilferty's (1931) cube root to be nearly standard normal. The part of
    :math:`p - q` that the instruments already measure is left out, so it is not counted twice.

    Attributes
    ----------
    shares : array of shape (bins,)
        :math:`q`.
    loadings : array of shape (rows, bins)
        The gap :math:`p - q` is their transpose times the residuals.
    mean, variance : float
        :math:`m`, and the variance of the cube root of :math:`D/m`.
    """

    shares: Array
    loadings: Array
    mean: float
    variance: float

    def __call__(self, gap: Array) -> tuple[float, Array]:
        """Return the moment at ``gap = p - q``, and its gradient in the gap."""
        # A trial point may imply a negative share, which has no logarithm.
        relative = np.maximum(gap / self.shares, -0.999)
        logs = np.log1p(relative)
        divergence = max(self.shares @ ((1 + relative) * logs - relative), 1e-9 * self.mean)
        root, spread = (divergence / self.mean) ** (1 / 3), math.sqrt(self.variance)
        return (root - 1 + self.variance) / spread, logs * root / (3 * divergence * spread)


def relative_entropy(
    bins: Index,
    heights: Array,
    instruments: Array,
    residuals: Array,
    projection: Projection,
    kernel: Kernel,
) -> RelativeEntropy | None:
    """Return the moment for a profile of these ``heights``; None if the instruments span it."""
    masses = np.bincount(bins, projection.root_weights**2) * heights
    members = projection.residualize(np.eye(len(heights))[bins])
    rest = members - instruments @ (instruments.T @ members)
    if np.linalg.norm(rest) <= LEAST_NEW_SHARE * np.linalg.norm(members):
        return None
    shares, loadings = masses / masses.sum(), rest / masses.sum()
    # The noise is measured within the bins, so that a real gap is not mistaken for it.
    fitted = np.hstack([instruments, rest])
    within = residuals - fitted @ np.linalg.lstsq(fitted.T @ fitted, residuals @ fitted, 1e-10)[0]
    matrix, df = robust_covariance(loadings, within, kernel, projection, fitted)
    scaled = matrix / np.sqrt(np.outer(shares, shares))
    mean = max(np.trace(scaled) / 2, np.finfo(float).tiny)
    # A noisy covariance has too large a sum of squares; this undoes it for a Wishart matrix.
    squares = (np.sum((scaled / (2 * mean)) ** 2) - 1 / df) / (1 + 1 / df)
    return RelativeEntropy(shares, loadings, mean, variance=2 / 9 * max(squares, 1 / len(shares)))


@dataclass(frozen=True)
class Evaluation:
    """The objective at one point. Derivatives are in the coordinates of the search.

    ``values`` and ``gradients`` hold the parameters, their ratios and the mean effects. At a
    minimum, ``region`` is where it was sought.
    """

    point: ParameterVector
    region: Region
    values: dict[str, float]
    gradients: dict[str, Array]
    moments: Array
    slopes: Array

    @property
    def value(self) -> float:
        """The sum of squared, weighted moments."""
        return float(self.moments @ self.moments)

    @property
    def parameters(self) -> ParameterVector:
        return ParameterVector(*(self.values[name] for name in PARAMETERS))


def add_ratios(values: dict[str, float], gradients: dict[str, Array]) -> None:
    """Add to the parameters and their gradients all that follows by dividing them by kappa."""
    kappa = values["kappa"]
    for name, ratio in [("beta", "multiplier"), *((n, f"{n}/kappa") for n in CHANNELS)]:
        values[ratio] = values[name] / kappa
        gradients[ratio] = (gradients[name] - values[ratio] * gradients["kappa"]) / kappa
    values[UNIFORM] = values["multiplier"] + values["local"]
    gradients[UNIFORM] = gradients["multiplier"] + gradients["local"]


def effect_and_slopes(response: Response, at: ParameterVector) -> tuple[Array, dict[str, Array]]:
    """Return the effect at each row, and its derivative in each parameter."""
    prediction = response.predict(at.rates)
    slopes = {name: at.beta * slope for name, slope in by_rate(prediction.sensitivities).items()}
    slopes |= {"beta": prediction.tau, "local": response.source}
    return at.beta * prediction.tau + at.local * response.source, slopes


def group_means(source: Array) -> dict[str, Array]:
    """Weights that average over the treated rows and over the untreated, where there are any."""
    groups = {"treated": source != 0, "untreated": source == 0}
    return {name: rows / rows.sum() for name, rows in groups.items() if rows.any()}


class Objective:
    r"""Weighted moments as a function of the coordinates. It remembers where it has been.

    .. math:: Q(\theta) = g'g, \qquad g = Z' (y - \beta\tau(\nu_s, \nu_n, \lambda, \kappa))

    This is Hansen's objective, with the weights already in the instruments :math:`Z`. The
    `RelativeEntropy`, if there is one, is a last entry of :math:`g`.

    The coordinate of ``local`` is measured from its least-squares value given the other
    parameters. That straightens the valley along which it trades against the multiplier.

    Parameters
    ----------
    instruments : array of shape (rows, k)
        Residualised and weighted, so that each moment has unit variance.
    outcome : array of shape (rows,)
        Residualised.
    """

    def __init__(
        self,
        response: Response,
        coordinates: Coordinates,
        instruments: Array,
        outcome: Array,
        projection: Projection,
        entropy: RelativeEntropy | None = None,
    ) -> None:
        self.response, self.coordinates = response, coordinates
        self.instruments, self.entropy = instruments, entropy
        parts = [instruments] if entropy is None else [instruments, entropy.loadings]
        self._count = sum(part.shape[1] for part in parts)
        if coordinates.local:
            own = projection.residualize(response.source)
            parts.append(own[:, None] / (own @ own))
        means = group_means(response.source)
        self._effects = [*means, "border"]
        self._observed = np.concatenate([outcome @ part for part in parts])
        loadings = np.vstack([*(projection.on_raw(part).T for part in parts), *means.values()])
        self._predict = summed(response, loadings)
        if coordinates.local:
            # With no spread and the fastest decay, the effect is the source over kappa.
            kappa = float(np.exp(coordinates.whole.high.kappa))
            at_border = kappa * self._predict(NO_SPREAD._replace(kappa=kappa)).border
            self._source = np.append(loadings @ response.source, at_border)
        self._solved: dict[Rates, Prediction] = {}
        self.visited: dict[ParameterVector, Evaluation] = {}

    def at(self, point: ParameterVector) -> Evaluation:
        """Evaluate the objective."""
        if point in self.visited:
            return self.visited[point]
        values, gradients = self.coordinates.parameters(point)
        rates, beta, count = Rates(*(values[name] for name in RATES)), values["beta"], self._count
        if rates not in self._solved:
            self._solved[rates] = self._predict(rates)
        solved = self._solved[rates]
        # The effect's sum under each loading, and last its mean at the border.
        tau = np.append(solved.tau, solved.border)
        sensitivities = np.vstack([solved.sensitivities, solved.border_sensitivities])
        if not self.coordinates.rates:
            for means in (tau[-len(self._effects) :], sensitivities[-len(self._effects) :]):
                means[:] = without_rounding(means)
        sums = beta * tau
        slopes = beta * sensitivities @ [gradients[name] for name in RATES]
        slopes += np.outer(tau, gradients["beta"])
        if self.coordinates.local:
            values["local"] += float(self._observed[count] - sums[count])
            gradients["local"] -= slopes[count]
            sums += values["local"] * self._source
            slopes += np.outer(self._source, gradients["local"])
        add_ratios(values, gradients)
        for row, name in enumerate(self._effects, -len(self._effects)):
            if not np.isnan(sums[row]):
                values[name], gradients[name] = float(sums[row]) or 0.0, slopes[row]
        moments, slopes = self._observed[:count] - sums[:count], -slopes[:count]
        if self.entropy is not None:
            linear = self.instruments.shape[1]
            moment, gradient = self.entropy(moments[linear:])
            moments = np.append(moments[:linear], moment)
            slopes = np.vstack([slopes[:linear], gradient @ slopes[linear:]])
        self.visited[point] = Evaluation(
            point, self.coordinates.whole, values, gradients, moments, slopes
        )
        return self.visited[point]

    def minimise(
        self,
        start: ParameterVector,
        region: Region,
        tolerance: float,
        most_steps: int = 60,
        residuals: Callable[[Evaluation], tuple[Array, Array]] = attrgetter("moments", "slopes"),
    ) -> Evaluation:
        """`descend` on the moments, or on other ``residuals`` with their slopes."""
        found = descend(
            lambda point: residuals(self.at(point)), start, region, tolerance, most_steps
        )
        return replace(self.at(found), region=region)

    def lower_bound(self, start: ParameterVector, region: Region, accuracy: float) -> float:
        """Descend with solves of only this ``accuracy``; return the value, less their error.

        The response must be `ReducedModel`. This objective remembers nothing of the descent.
        """
        rough = copy(self)
        rough._predict = partial(self._predict, accuracy=accuracy)
        rough._solved, rough.visited = dict(self._solved), {}
        found = rough.minimise(start, region, tolerance=1.0, most_steps=10)
        error = accuracy * np.linalg.norm(self._observed[: self.instruments.shape[1]])
        return float(max(np.sqrt(found.value) - error, 0) ** 2)
