"""The paper's Monte Carlo design (its section 3.2), with our choices where it states none."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from numbers import Integral, Real

import numpy as np
from scipy import linalg, sparse, special
from scipy.spatial.distance import pdist, squareform

from spillover.model.closed_forms import border_profile, position_profile
from spillover.model.parameters import Array, Parameters
from spillover.solvers.box import steady_state
from spillover.solvers.box.grid import Box
from spillover.solvers.units.cells import symmetric

BOX = Box(x1=(0, 100), x2=(0, 100), alpha=(0, 1))
# Four times as many cells along each axis as the estimator has.
FINE_BOX = Box(x1=BOX.x1, x2=BOX.x2, alpha=BOX.alpha, shape=(513, 3, 65))
# The paper's policy, links and controls.
BORDER, INTENSITY, SLOPE = 50.0, 0.1, 0.3
DISTANCE_DECAY, POSITION_DECAY, MEAN_DEGREE = 0.02, 2.0, 15.0
CONTROL_NOISE = 0.25
# The network is drawn pair by pair, so memory grows with the square of the size.
SMALLEST, LARGEST = 50, 10_000

CONFIGURATIONS = {
    1: Parameters(kappa=0.25),
    2: Parameters(nu_s=100, kappa=0.25),
    3: Parameters(nu_n=0.015, kappa=0.25),
    4: Parameters(nu_s=100, nu_n=0.015, lam=0.04, kappa=0.25),
}
# The beta at which the mean direct effect, beta * S / kappa, is the 0.1 that the paper prints.
PRINTED_SCALE = 0.1 * CONFIGURATIONS[1].kappa / (INTENSITY * (1 + SLOPE / 2))


def policy(x1: Array, x2: Array, alpha: Array) -> Array:
    r"""The source :math:`S = 0.1 \cdot 1\{x_1 > 50\} (1 + 0.3\alpha)`."""
    return INTENSITY * (x1 > BORDER) * (1 + SLOPE * alpha)


@dataclass(frozen=True, kw_only=True)
class Design:
    """How units, links and errors are drawn. Only ``n`` and ``noise`` are as printed.

    Parameters
    ----------
    n : int
        Number of units.
    noise : float
        Standard deviation of the error.
    gamma : float
        Coefficient of each of the three controls.
    persistence : float
        Chance that a pair's lagged link is its current one, and not a fresh draw.
    rescaled : bool
        Whether the gravity formula is scaled to the stated mean degree of 15.
    clustering : float
        Correlation of x1 and market position in a Gaussian copula. Both stay uniform.
    error_range : float
        Miles over which the correlation of errors falls by a factor e; 0 for independence.
    trend : float
        Rise from the western wall to the eastern of a linear trend that no control holds.
    """

    n: int = 500
    noise: float = 0.05
    gamma: float = 0.1
    persistence: float = 0.7
    rescaled: bool = True
    clustering: float = 0.0
    error_range: float = 0.0
    trend: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.n, Integral) or not SMALLEST <= self.n <= LARGEST:
            raise ValueError(
                f"the number of units must be a whole number from {SMALLEST} to {LARGEST:,}, "
                f"not {self.n!r}"
            )
        rules: dict[str, tuple[str, Callable[[float], bool]]] = {
            "noise": ("a positive number", lambda value: value > 0),
            "gamma": ("a finite number", lambda value: True),
            "persistence": ("from 0 to 1", lambda value: 0 <= value <= 1),
            "clustering": ("between -1 and 1", lambda value: abs(value) < 1),
            "error_range": ("zero or a positive number", lambda value: value >= 0),
            "trend": ("a finite number", lambda value: True),
        }
        for name, (wanted, allows) in rules.items():
            value = getattr(self, name)
            if not (isinstance(value, Real) and math.isfinite(value) and allows(float(value))):
                raise ValueError(f"{name} must be {wanted}, not {value!r}")


@dataclass(frozen=True)
class Sample:
    """All that an estimator sees. ``points`` has the columns x1, x2 and alpha."""

    points: Array
    source: Array
    controls: Array
    network: sparse.csr_array
    lagged_network: sparse.csr_array
    outcome: Array


@dataclass(frozen=True)
class Truth:
    """What the policy really does.

    Attributes
    ----------
    effect : function
        Takes a sample's points and network to the effect on each unit.
    multiplier : float
        Effect of one unit of source in the absence of spillovers.
    border : float
        Limit of the effect from the treated side, averaged along the border.
    """

    effect: Callable[[Array, sparse.csr_array], Array]
    multiplier: float
    border: float

    def estimands(self, sample: Sample) -> dict[str, float]:
        """The two targets. ``direct`` is a mean over this sample's treated units."""
        direct = self.multiplier * float(sample.source[sample.source != 0].mean())
        return {"direct": direct, "border": self.border}


@lru_cache(maxsize=32)
def diffusion(theta: Parameters) -> Truth:
    """The steady state of the master equation: a closed form if one channel is shut."""
    tau: Callable[[Array, Array, Array], Array] = partial(_one_channel, theta)
    if theta.nu_s > 0 and theta.nu_n > 0:
        tau = steady_state(theta, policy, FINE_BOX).at
    return Truth(lambda points, network: tau(*points.T), theta.multiplier, border_mean(tau))


def _one_channel(theta: Parameters, x1: Array, x2: Array, alpha: Array) -> Array:
    in_space = border_profile(x1, theta.nu_s, theta.kappa, BORDER, BOX.x1)
    in_position = position_profile(alpha, theta.nu_n, theta.kappa, SLOPE, BOX.alpha)
    return theta.beta * INTENSITY * theta.kappa * in_space * in_position


def border_mean(tau: Callable[[Array, Array, Array], Array]) -> float:
    """Average over market position a field that ignores x2, just inside the treated side."""
    alpha = (np.arange(1024) + 0.5) / 1024
    x1 = np.full_like(alpha, np.nextafter(BORDER, np.inf))
    return float(tau(x1, x1, alpha).mean())


def draw(design: Design, truth: Truth, rng: np.random.Generator) -> Sample:
    r"""Draw one sample, :math:`Y_i = \tau_i + \gamma \sum_k X_{ik} + \varepsilon_i`."""
    # Separate streams keep the errors the same when a variant changes only the network.
    places, links, shocks = rng.spawn(3)
    normal = places.standard_normal((design.n, 3))
    own = math.sqrt(1 - design.clustering**2)
    normal[:, 2] = design.clustering * normal[:, 0] + own * normal[:, 2]
    points = BOX.bounds[:, 0] + np.ptp(BOX.bounds, axis=1) * special.ndtr(normal)

    distances = pdist(points[:, :2])
    network, lagged = _gravity_networks(design, distances, points[:, 2], links)
    systematic = (
        0.5 * points[:, 2],
        np.log1p(np.abs(points[:, 0] - BORDER)),
        np.diff(network.indptr) / MEAN_DEGREE,
    )
    controls = np.column_stack(systematic) + shocks.normal(0, CONTROL_NOISE, (design.n, 3))
    errors = shocks.normal(0, design.noise, design.n)
    if design.error_range > 0:
        correlation = squareform(np.exp(-distances / design.error_range)) + np.eye(design.n)
        errors = linalg.cholesky(correlation, lower=True, overwrite_a=True) @ errors
    errors += design.trend * (points[:, 0] - BORDER) / np.ptp(BOX.x1)
    outcome = truth.effect(points, network) + design.gamma * controls.sum(axis=1) + errors
    return Sample(points, policy(*points.T), controls, network, lagged, outcome)


def _gravity_networks(
    design: Design, distances: Array, alpha: Array, rng: np.random.Generator
) -> tuple[sparse.csr_array, sparse.csr_array]:
    r"""Link pairs with chance :math:`c \exp(-0.02 d_{ij} - 2|\alpha_i - \alpha_j|)`, twice."""
    gaps = pdist(alpha[:, None], "cityblock")
    chance = np.exp(-DISTANCE_DECAY * distances - POSITION_DECAY * gaps)
    if design.rescaled:
        chance *= MEAN_DEGREE * design.n / (2 * chance.sum())
    current = rng.random(len(chance)) < chance
    # A pair keeps its state with chance `persistence`, so both networks have the same law.
    earlier = design.persistence * current + (1 - design.persistence) * chance
    lagged = rng.random(len(chance)) < earlier
    return _undirected(current, design.n), _undirected(lagged, design.n)


def _undirected(linked: np.ndarray, n: int) -> sparse.csr_array:
    """The symmetric matrix of links, given for the pairs in the order of `pdist`."""
    pairs = np.flatnonzero(linked)
    units = np.arange(n)
    starts = units * n - units * (units + 1) // 2
    first = np.searchsorted(starts, pairs, side="right") - 1
    second = pairs - starts[first] + first + 1
    return symmetric(first, second, np.ones(len(pairs)), n)
