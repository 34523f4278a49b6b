"""Diffusion through space and a network, whose Laplacians share no eigenvectors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from spillover.model.parameters import Array, Rates
from spillover.numerics import one_blas_thread
from spillover.solvers.schedule import Schedule, Spell
from spillover.solvers.units.resolvent import Solve, SplitOperator

# The relative change at which the series stops: far below the error of the cells themselves.
TOLERANCE = 5e-5
# The derivatives are most of the work, and their error does not reach tau, so it may be larger.
DERIVATIVE_SLACK = 3
# One series serves many speeds, and stops at this change times the log of their ratio: where the
# data leave the speed that open, they cannot tell so small an error either.
TOLERANCE_OVER_SPEEDS = 2e-4
# A dozen steps are usual. Only a network that is nearly one directed cycle needs a hundred.
MAX_STEPS = 200
# Patterns are solved this many at a time, which bounds the memory.
BATCH = 16
# The shift, times a typical lag. It sets the length of the series, and not the result.
SHIFT = 6.0
# A derivative is carried at this size beside tau: enough for its error to count in the stopping
# rule, and not so much that it lengthens the series.
DERIVATIVE_SIZE = 0.3

# Multiplies columns by each channel's Laplacian.
Laplacians = Sequence[Callable[[Array], Array]]


@dataclass(frozen=True)
class Expansion:
    """The response to some patterns, as weighted sums of a few vectors.

    Attributes
    ----------
    vectors : array of shape (terms, 1 + channels, units, patterns)
        For tau, and for its derivative in each channel, which is multiplied by its scale.
    scales : array of shape (1 + channels,)
    weights, slopes : arrays of shape (periods, terms, patterns)
        The weights, and their derivatives in kappa.
    """

    vectors: Array
    scales: Array
    weights: Array
    slopes: Array

    def parts(self, derivatives: bool) -> Iterator[tuple[Array, Array]]:
        """Yield the weights and the vectors of tau, of each channel's derivative and of kappa's."""
        for block, scale in enumerate(self.scales):
            yield self.weights / scale, self.vectors[:, block]
        if derivatives:
            yield self.slopes, self.vectors[:, 0]

    def fields(self, derivatives: bool) -> Array:
        """Return those fields, summed over the patterns, (fields, periods, units)."""
        return np.array([np.tensordot(*part, ((1, 2), (0, 2))) for part in self.parts(derivatives)])


def choose_shift(schedule: Schedule, kappa: float, speeds: Sequence[float] = (1.0,)) -> float:
    """Centre the polynomial on the lags that matter: from one step to the memory's length."""
    if not schedule.spells:
        return 0.0
    step, decay = schedule.spells[-1].duration, kappa * np.array(speeds)
    memory = np.clip(2 / decay, step, sum(spell.duration for spell in schedule.spells))
    shifts = SHIFT / np.sqrt(step * memory) / (1 + decay * step / 2) / speeds
    return float(shifts.prod() ** (1 / len(shifts)))


def solve_in_full(
    operator: SplitOperator,
    schedule: Schedule,
    rates: Rates,
    derivatives: bool,
    speeds: Sequence[float] = (1.0,),
) -> Expansion:
    """Return the response of the units.

    Every rate is multiplied by each of ``speeds`` in turn, and the periods of the results follow
    one another.
    """
    shift = choose_shift(schedule, rates.kappa, speeds)
    laplacians = [m.dot for m in operator.whole.values()] if derivatives else []
    return expand(
        operator.resolvent(rates, rates.kappa + shift), laplacians, schedule, shift, speeds
    )


class KrylovSolution:
    r"""The effect of a schedule by shift-and-invert Arnoldi (van den Eshof and Hochbruck 2006).

    With :math:`A = \kappa + \nu_s L_s + \nu_n L_n + \lambda L_{sn}`, the response to a pattern
    in any period is a polynomial in the one resolvent :math:`(\sigma + A)^{-1}`. The derivative
    in a rate solves the same equation with the source :math:`-L \tau`, and is carried along.
    Later vectors get less weight in the sum, so their solves are less exact.
    """

    def __init__(
        self, operator: SplitOperator, areas: Array, initial: Schedule, changes: Schedule
    ) -> None:
        self.operator, self.areas = operator, areas[operator.order]
        patterns, loadings, spells = changes
        self.shape, self.names = (len(loadings), len(areas)), ["tau", *operator.whole, "kappa"]
        batches = [np.s_[:, k : k + BATCH] for k in range(0, patterns.shape[1], BATCH)]
        self.parts = [Schedule(patterns[k][operator.order], loadings[k], spells) for k in batches]
        if initial.patterns.any():
            self.parts.append(initial._replace(patterns=initial.patterns[operator.order]))
        self._last: dict[Rates, dict[str, Array]] = {}

    def __call__(self, rates: Rates, derivatives: bool) -> dict[str, Array]:
        """Return tau, and its derivatives by the name of the rate, each (periods, units)."""
        if not derivatives:
            return self._fields(rates, False)
        # A fit ends with the derivatives at its estimate, and its checks begin with them.
        if (fields := self._last.get(rates)) is None:
            fields = self._fields(rates, True)
            self._last = {rates: fields}
        return fields

    @one_blas_thread
    def at_speeds(self, rates: Rates, speeds: Sequence[float]) -> Array:
        """Return tau under each multiple of ``rates``, as (speeds, periods, units)."""
        tau = np.zeros((len(speeds) * self.shape[0], self.shape[1]))
        for part in self.parts:
            tau += solve_in_full(self.operator, part, rates, False, speeds).fields(False)[0]
        return tau.take(self.operator.places, axis=1).reshape(-1, *self.shape)

    @one_blas_thread
    def _fields(self, rates: Rates, derivatives: bool) -> dict[str, Array]:
        names = self.names if derivatives else ["tau"]
        fields = np.zeros((len(names), *self.shape))
        for part in self.parts:
            fields += solve_in_full(self.operator, part, rates, derivatives).fields(derivatives)
        return dict(zip(names, fields.take(self.operator.places, axis=2), strict=True))


def _at_rest(solve: Solve, laplacians: Laplacians, source: Array, speeds: Array) -> Expansion:
    """Return the steady state under one column of sources, where ``solve`` inverts A."""
    tau = solve(source, TOLERANCE / 10)
    size = np.linalg.norm(tau)
    vectors, scales = np.zeros((2, 1 + len(laplacians), *tau.shape)), np.ones(1 + len(laplacians))
    weights, slopes = np.zeros((2, len(speeds), 2, 1))
    vectors[0, 0], weights[:, 0, 0] = tau / size, size / speeds
    if laplacians:
        forcing = np.hstack([*(laplacian(tau) for laplacian in laplacians), tau])
        pushes = np.maximum(np.linalg.norm(forcing, axis=0), 1e-100)
        moves = -solve(forcing / pushes, TOLERANCE) * pushes
        sizes = np.linalg.norm(moves, axis=0)
        sizes[sizes == 0] = 1
        vectors[0, 1:, :, 0] = DERIVATIVE_SIZE * (moves / sizes).T[:-1]
        scales[1:] = DERIVATIVE_SIZE * size / sizes[:-1]
        vectors[1, 0], slopes[:, 1] = moves[:, -1:] / sizes[-1], sizes[-1]
    return Expansion(vectors, scales, weights, slopes)


def expand(
    solve: Solve,
    laplacians: Laplacians,
    schedule: Schedule,
    shift: float,
    speeds: Sequence[float] = (1.0,),
    terms: range = range(MAX_STEPS),
) -> Expansion:
    r"""Return the response to a schedule in any coordinates, where ``solve`` inverts ``shift + A``.

    Arnoldi's method gives orthonormal vectors :math:`V` and a small matrix :math:`H` with
    :math:`(\sigma + A)^{-1} V \approx V H`. The response is :math:`V c`, where

    .. math:: \dot c = -(H^{-1} - \sigma I)\, c + e_1 \cdot \text{loading}(t) .

    Convergence is looked for only at these numbers of ``terms``.
    """
    patterns, loadings, spells = schedule
    if not spells:
        return _at_rest(solve, laplacians, patterns, np.repeat(speeds, len(loadings)))
    size, blocks = np.linalg.norm(patterns), 1 + len(laplacians)
    # Room for 200 million numbers at most. Pages that no step reaches cost no memory.
    room = min(max(200_000_000 // (blocks * patterns.size), 50), terms.stop)
    basis = np.empty((room, blocks, *patterns.shape))
    basis[0, 0], basis[0, 1:] = patterns / size, 0
    flat = basis.reshape(len(basis), -1)
    hessenberg = np.zeros((len(basis), len(basis)))
    scales = np.ones(len(laplacians))
    weights = np.zeros((len(speeds), len(loadings), 0, patterns.shape[1]))
    changes = [1.0, 1.0]
    enough = max(TOLERANCE, TOLERANCE_OVER_SPEEDS * np.ptp(np.log(speeds)))
    importance = np.linalg.norm(patterns, axis=0)
    for steps in range(1, len(basis)):
        last, new = basis[steps - 1], basis[steps]
        # A late vector has little weight, so its solve may be rougher.
        tolerance = min(enough / min(max(changes[-2:]), 1), 1e-2)
        new[0] = solve(last[0], tolerance)
        if laplacians:
            forcing = [laplacian(new[0]) for laplacian in laplacians]
            if steps == 1:
                # Each derivative is carried at a size at which its error counts.
                sizes = np.array([np.linalg.norm(solve(f, 1)) for f in forcing])
                scales = DERIVATIVE_SIZE * np.linalg.norm(new[0]) / np.where(sizes > 0, sizes, 1)
            right = [v - c * f for v, c, f in zip(last[1:], scales, forcing, strict=True)]
            moves = solve(np.concatenate(right, axis=1), DERIVATIVE_SLACK * tolerance)
            new[1:] = moves.reshape(len(moves), len(laplacians), -1).swapaxes(0, 1)
        length = np.linalg.norm(flat[steps])
        overlaps = flat[:steps] @ flat[steps]
        flat[steps] -= overlaps @ flat[:steps]
        left = np.linalg.norm(flat[steps])
        hessenberg[: steps + 1, steps - 1] = [*overlaps, left]
        exhausted = left < 1e-9 * length
        if not exhausted:
            flat[steps] /= left
            if steps < terms.start:
                continue
        generator = np.linalg.inv(hessenberg[:steps, :steps]) - shift * np.eye(steps)
        previous = np.pad(weights, [(0, 0), (0, 0), (0, steps - weights.shape[2]), (0, 0)])
        # A passing Ritz value on the wrong side overflows; the next step removes it.
        with np.errstate(all="ignore"):
            solved = [_integrate(k * generator, spells, loadings) for k in speeds]
            weights, slopes = np.stack(solved, axis=1)
            change = np.max(
                np.linalg.vector_norm((weights - previous) * importance, axis=(1, 2, 3))
                / np.linalg.vector_norm(weights * importance, axis=(1, 2, 3))
            )
        changes.append(float(change) if change < 1 else 1.0)
        # One small change may be chance, so the one before must be fairly small too.
        if exhausted or (changes[-1] < enough and changes[-2] < 30 * enough):
            weights, slopes = size * np.vstack(weights), size * np.vstack(slopes)
            return Expansion(basis[:steps], np.append(1, scales), weights, slopes)
    raise ValueError(
        "the network solver did not converge: the network is nearly one directed cycle, "
        "and nu_n carries the effect round it many times"
    )


def _integrate(generator: Array, spells: list[Spell], loadings: Array) -> tuple[Array, Array]:
    """Solve ``c' = -generator c + e_1 loadings`` from zero, with the derivative in kappa."""
    size = len(generator)
    # The level and its derivative make one state, whose last entry is the constant source.
    joint = np.zeros((2 * size + 1, 2 * size + 1))
    joint[:size, :size] = joint[size:-1, size:-1] = -generator
    joint[size:-1, :size], joint[0, -1] = -np.eye(size), 1
    moves = {length: expm(length * joint) for length in {spell.duration for spell in spells}}
    states = np.zeros((len(loadings), len(joint), loadings.shape[1]))
    state = states[0].copy()
    for duration, period, observed in spells:
        state[-1] = loadings[period]
        state = moves[duration] @ state
        if observed:
            states[period] = state
    return states[:, :size], states[:, size:-1]
