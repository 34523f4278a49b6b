"""The effect at one point, as an average over random paths: the Feynman-Kac formula."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spillover.model.parameters import Array, Parameters
from spillover.solvers.box.field import Field
from spillover.solvers.box.grid import Box
from spillover.solvers.box.sources import Source
from spillover.solvers.paths.reflection import walk

Seed = int | np.random.Generator | np.random.SeedSequence | None

# One pair of paths must fit in a block, and the values that are kept in a few gigabytes.
MAX_STEPS, MAX_KEPT = 50_000, 200_000_000
# Positions simulated at once: three megabytes, whatever the number of paths.
_BLOCK = 2**17
# The paths of a run read the source at no fewer different times than this, if they can, so that a
# reform is dated to a thousandth of the span.
_READINGS = 1024


@dataclass(frozen=True)
class PathAverage:
    """An average over random paths.

    Attributes
    ----------
    mean : float
        The estimate of tau.
    std_error : float
        Its Monte Carlo error, which falls to zero as paths are added.
    spread : float
        The standard deviation of single paths' values, which does not.
    paths : int
    values : array of shape (paths,) or None
        Each path's value, if asked for. Antithetic paths are neighbours.
    """

    mean: float
    std_error: float
    spread: float
    paths: int
    values: Array | None = field(default=None, repr=False, compare=False)


def feynman_kac(
    theta: Parameters,
    source: Callable[..., Any],
    box: Box,
    start: ArrayLike,
    t: float,
    paths: int = 100_000,
    rng: Seed = None,
    *,
    initial: Callable[..., Any] | Field | None = None,
    steps: int = 32,
    antithetic: bool = False,
    keep_values: bool = False,
) -> PathAverage:
    r"""Estimate the effect at one point and time by averaging over random paths.

    .. math::
        \tau(z, t) = E\Big[ & e^{-\kappa t} \tau_0(Z_t) \\
        & + \beta \int_0^t e^{-\kappa s} S(Z_s, t - s)\, ds \;\Big|\; Z_0 = z\Big]

    This is the Feynman-Kac formula of the paper's section 2.10. The path :math:`Z` diffuses at the
    rates in ``theta`` and is reflected so that no flux crosses a wall. It reads the source once in
    each of ``steps`` intervals of equal discounted length, at a random moment, so the average has
    no time-step bias.

    Parameters
    ----------
    theta : Parameters
    source : callable
        ``source(x1, x2, alpha)`` or ``source(x1, x2, alpha, t)``, with arrays for the
        coordinates and a number for the time.
    box : Box
        Its ``shape`` plays no part.
    start : triple of float
        The point ``(x1, x2, alpha)``.
    t : float
        Periods since the start; ``numpy.inf`` gives the steady state, as `steady_state` does.
    paths : int
    rng : int, Generator or SeedSequence, optional
    initial : callable or Field, optional
        The effect at time 0, as a function of ``(x1, x2, alpha)``. Zero by default.
    steps : int
        Readings of the source along each path, at most 50,000. Few readings add noise to a
        path's value, and so to ``spread`` and ``std_error``.
    antithetic : bool
        Pair each path with one that takes the opposite steps. ``paths`` counts both.
    keep_values : bool
        Return each path's value. Otherwise memory hardly grows with ``paths``.

    Returns
    -------
    PathAverage

    Examples
    --------
    On a straight border, half of the paths are on the treated side at any time.

    >>> import spillover as sp
    >>> theta, box = sp.Parameters(nu_s=100, kappa=0.25), sp.Box(x1=(0, 100), x2=(0, 100))
    >>> east = lambda x1, x2, alpha: 1.0 * (x1 > 50)
    >>> found = sp.feynman_kac(theta, east, box, (50, 50, 0.5), t=float("inf"), rng=0)
    >>> round(found.mean, 1), found.std_error < 0.01
    (2.0, True)
    """
    policy = Source(source)
    if isinstance(t, bool) or not isinstance(t, Real) or not float(t) >= 0:
        raise ValueError(f"t must be one number, zero or more, not {t!r}")
    paths = _count("paths", paths, 4 if antithetic else 2, MAX_KEPT if keep_values else 10**12)
    steps = _count("steps", steps, 1, MAX_STEPS)
    if antithetic and paths % 2:
        raise ValueError(f"antithetic paths come in pairs, so paths must be even, not {paths}")
    inherited = None
    if initial is not None:
        inherited = Source(
            initial.at if isinstance(initial, Field) else initial, "initial condition"
        )
    left, faded = math.exp(-theta.kappa * t), -math.expm1(-theta.kappa * t)
    weight = theta.multiplier * faded / steps
    timed = policy.takes_time and math.isfinite(t)
    # A source takes one time a call, so the paths of a group share their times.
    size = 2 * math.ceil(min(paths * steps / _READINGS, _BLOCK / max(steps, 32), paths) / 2)
    generator = np.random.default_rng(rng)

    def schedule(edges: Array) -> Array:
        """Give each group its own slice of every interval, and a random moment in it."""
        jitter = np.diff(edges)[:, None] * generator.random((len(edges) - 1, steps))
        shares = (np.arange(steps) + (edges[:-1, None] + jitter) / paths) / steps
        times = np.minimum(-np.log1p(-faded * np.minimum(shares, 1 - 2**-53)) / theta.kappa, t)
        return np.pad(times, ((0, 0), (0, 1)), constant_values=t) if inherited and left else times

    singles, draws, kept, by_time = [], [], [], [np.empty((0, steps))]
    blocks = _simulate(theta, box, start, paths, size, steps, schedule, generator, antithetic)
    for times, positions in blocks:
        values, axes = np.zeros(positions.shape[2]), list(positions)
        if timed:
            for group, ages in enumerate(times[:, :steps]):
                members = slice(group * size, (group + 1) * size)
                readings = np.empty((steps, len(values[members])))
                for k, date in enumerate((t - ages).tolist()):
                    readings[k] = policy.on_scratch([axis[k, members] for axis in axes], date)
                values[members] = readings.sum(axis=0)
                by_time.append(weight * size / paths * readings.mean(axis=1))
        else:
            flat = [axis[:steps].ravel() for axis in axes]
            values += policy.on_scratch(flat).reshape(steps, -1).sum(axis=0)
        values *= weight
        if inherited and left:
            values += left * inherited(*positions[:, -1])
        if keep_values:
            kept.append(values)
        independent = (values[::2] + values[1::2]) / 2 if antithetic else values
        singles.append((len(values), values.mean(), values.var()))
        draws.append((len(independent), independent.mean(), independent.var()))
    mean, variance = _mean_and_variance(singles)
    of_mean = _mean_and_variance(draws)[1] / (paths / 2 if antithetic else paths)
    # A whole group may fall before or after a reform. A jump d between the contributions of
    # neighbouring times adds at most d^2 / 4 to the variance.
    of_mean += np.sum(np.diff(np.vstack(by_time).ravel(order="F")) ** 2) / 4
    every_value = np.concatenate(kept) if keep_values else None
    return PathAverage(mean, math.sqrt(of_mean), math.sqrt(variance), paths, every_value)


def sample_paths(
    theta: Parameters, box: Box, start: ArrayLike, times: ArrayLike, paths: int, rng: Seed = None
) -> Array:
    """Draw the paths that `feynman_kac` averages over, at increasing ``times`` since their start.

    Returns
    -------
    array of shape (3, times, paths)
        The coordinates x1, x2 and alpha.
    """
    ages = np.array(times, dtype=float, ndmin=1)
    if ages.ndim != 1 or not ages.size or not np.isfinite(ages).all():
        raise ValueError("times must be a list of one or more finite numbers")
    if (np.diff(ages, prepend=0) < 0).any():
        raise ValueError("times must start at zero or later, and must not fall")
    paths = _count("paths", paths, 1, MAX_KEPT // (3 * len(ages)))
    # A block of few times is as wide as one of 32, to keep the work arrays small.
    size = min(paths, math.ceil(_BLOCK / max(len(ages), 32)))

    def schedule(edges: Array) -> Array:
        return np.tile(ages, (len(edges) - 1, 1))

    generator = np.random.default_rng(rng)
    blocks = _simulate(theta, box, start, paths, size, len(ages), schedule, generator, False)
    return np.concatenate([positions for _, positions in blocks], axis=2)


def _count(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if not least <= (count := int(float(value))) <= most:
        raise ValueError(f"{name} must lie between {least} and {most:,} here, not {count:,}")
    return count


def _simulate(
    theta: Parameters,
    box: Box,
    start: ArrayLike,
    paths: int,
    size: int,
    steps: int,
    schedule: Callable[[Array], Array],
    generator: np.random.Generator,
    antithetic: bool,
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of paths: the times of their groups, and their positions."""
    if not isinstance(theta, Parameters) or not isinstance(box, Box):
        raise TypeError("theta must be a spillover.Parameters and box a spillover.Box")
    if np.shape(start) != (3,):
        raise ValueError(f"start must be one point (x1, x2, alpha), not {start!r}")
    bounds, r = box.bounds, theta.correlation
    point = np.clip(box.points(*np.asarray(start)), *bounds.T)
    speeds = np.sqrt(2 * np.array([theta.nu_s, theta.nu_s, theta.nu_n]))
    if r != 0:
        crossing = (np.ptp(bounds, axis=1) / speeds)[::2] ** 2
        if crossing.max() > 1e8 * crossing.min():
            raise ValueError(
                f"a path takes about {crossing[0]:.3g} periods to cross x1 and {crossing[1]:.3g} "
                "to cross alpha; with lam not zero, these may differ by a factor of 1e8 at most"
            )
    block = size * max(1, _BLOCK // (size * steps))
    for first in range(0, paths, block):
        last = min(first + block, paths)
        times = schedule(np.append(np.arange(first, last, size), last))
        positions = np.empty((3, times.shape[1], last - first))
        walk(positions, point, bounds, speeds, r, times, generator, size, antithetic)
        yield times, positions


def _mean_and_variance(batches: list[tuple[int, float, float]]) -> tuple[float, float]:
    """Pool batches of values, each given by its size, its mean and its variance about that."""
    sizes, means, variances = np.transpose(batches)
    mean = np.average(means, weights=sizes)
    return float(mean), float(sizes @ (variances + (means - mean) ** 2) / (sizes.sum() - 1))
