r"""The master equation on a box: its steady state and its evolution.

There are no time steps. A mode of the operator that decays at the rate :math:`\mu` answers a
source's history with :math:`F(\mu) = \int_0^t e^{-\mu(t-s)} c(s)\,ds`. This scalar function is
known exactly, so all that is needed is :math:`F` of the operator. A Chebyshev polynomial in one
resolvent gives it, and the same few solves serve every time that is asked for.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft

from spillover.model.parameters import RATES, Array, Parameters, Rates
from spillover.solvers.box.field import Field, Solution
from spillover.solvers.box.grid import Box
from spillover.solvers.box.operator import BoxOperator
from spillover.solvers.box.sources import Source, probes, snapshots

# Each sample in time reads the source at 8,192 points, so this many take about a second.
MOST_KNOTS = 2048

# Takes decay rates (n,) to each pattern's response at each time, (patterns, times, n).
Transfer = Callable[[Array], Array]


def steady_state(theta: Parameters, source: Callable[..., Any], box: Box) -> Field:
    r"""Solve for the effect of a policy that has always been in force.

    .. math::
        0 = \nu_s \nabla^2 \tau + \nu_n \tau_{\alpha\alpha} + \lambda \tau_{x_1\alpha}
        - \kappa \tau + \beta S

    This is the master equation of the paper's section 2.9, at rest.

    Parameters
    ----------
    theta : Parameters
    source : function
        ``S(x1, x2, alpha)``, taking arrays. If it takes a time too, its default is used, or 0.
    box : Box

    Returns
    -------
    Field
        With ``at(x1, x2, alpha)``, ``integral()`` and ``sensitivity(name)``.

    Examples
    --------
    The east of the map is treated. Without spillovers its effect would be 4, and the west's 0.

    >>> import spillover as sp
    >>> theta, box = sp.Parameters(nu_s=100, kappa=0.25), sp.Box(x1=(0, 100), x2=(0, 100))
    >>> tau = sp.steady_state(theta, lambda x1, x2, alpha: 1.0 * (x1 > 50), box)
    >>> tau.at([30, 50, 70], 50, 0.5).round(2).tolist()
    [0.77, 2.0, 3.23]
    """
    _check_types(theta, box)
    policy = Source(source)

    def propagate(operator: BoxOperator, patterns: Array, quantity: str) -> Array:
        solved = steady(operator, theta.rates, patterns, _row(quantity) > 0)
        return solved[_row(quantity)] * (1.0 if quantity == "beta" else theta.beta)

    return Solution(theta, box, policy.pattern, propagate, math.inf).fields([math.inf])[0]


def evolve(
    theta: Parameters,
    source: Callable[..., Any],
    box: Box,
    times: Sequence[float] | Array,
    initial: Callable[..., Any] | Field | None = None,
) -> list[Field]:
    """Solve for the effect at each of ``times``, for a policy that acts from time 0.

    Parameters
    ----------
    theta : Parameters
    source : function
        ``S(x1, x2, alpha)`` or ``S(x1, x2, alpha, t)``, taking arrays and a single time. It may
        jump in time; a pulse shorter than 1/500 of the last time can go unseen.
    box : Box
    times : sequence of float
        Times from 0 on, in any order.
    initial : function or Field, optional
        The effect at time 0, as a function of ``(x1, x2, alpha)``. Zero by default.

    Returns
    -------
    list of Field
        One for each time.

    Examples
    --------
    Where everyone is treated nothing diffuses, and the effect is ``4 * (1 - exp(-t / 4))``.

    >>> import spillover as sp
    >>> theta, box = sp.Parameters(nu_s=100, kappa=0.25), sp.Box(x1=(0, 100), x2=(0, 100))
    >>> fields = sp.evolve(theta, lambda x1, x2, alpha: 1.0, box, times=[0, 4, 40])
    >>> [round(float(tau.at(50, 50, 0.5)), 2) for tau in fields]
    [0.0, 2.53, 4.0]
    """
    _check_types(theta, box)
    times = np.atleast_1d(np.asarray(times, dtype=float))
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or times.min() < 0:
        raise ValueError(f"times must be a list of finite, non-negative numbers, not {times}")
    given = initial.at if isinstance(initial, Field) else initial
    start = Source((lambda *at: 0.0) if given is None else given, "initial condition")
    later = np.unique(times[times > 0])
    fields = {}
    if len(later):
        solution = _evolution(theta, Source(source), box, later, None if given is None else start)
        fields = dict(zip(later, solution.fields(later.tolist()), strict=True))
    if times.min() == 0:
        unmoved = Solution(
            theta,
            box,
            start.pattern,
            lambda operator, values, quantity: values if quantity == "tau" else 0 * values,
            earliest=0,
        )
        fields[0.0] = unmoved.fields([0.0])[0]
    return [fields[t] for t in times]


def _check_types(theta: Parameters, box: Box) -> None:
    if not isinstance(theta, Parameters):
        raise TypeError(f"theta must be a Parameters, not {type(theta).__name__}")
    if not isinstance(box, Box):
        raise TypeError(f"box must be a Box, not {type(box).__name__}")


def _row(quantity: str) -> int:
    """The quantity's place in a stack of tau and its derivatives in the rates."""
    return 1 + RATES.index(quantity) if quantity in RATES else 0


def _evolution(
    theta: Parameters, policy: Source, box: Box, times: Array, start: Source | None
) -> Solution:
    knots, sampled = _sample_in_time(policy, box, times)
    shapes, amplitudes = snapshots(policy, knots, sampled)
    wanted = np.searchsorted(knots, times)

    def patterns(*at: Array) -> Array:
        return shapes(*at) if start is None else np.concatenate([shapes(*at), start.pattern(*at)])

    def propagate(operator: BoxOperator, values: Array, quantity: str) -> Array:
        beta, inherited = (1.0, 0.0) if quantity == "beta" else (theta.beta, 1.0)

        def transfer(decay: Array) -> Array:
            forced = beta * history(np.diff(knots), amplitudes[:-1], amplitudes[1:], decay)
            fading = inherited * np.exp(-np.outer(times, decay))
            return np.concatenate([forced[:, wanted], fading[None]])[: len(values)]

        solved = transient(
            operator,
            theta.rates,
            values,
            transfer,
            lambda state: state.reshape(len(state), -1),
            pace=6 / math.sqrt(times[0] * times[-1]),
            tolerance=1e-8,
            sensitivities=_row(quantity) > 0,
        )
        return solved[_row(quantity)].reshape(-1, *operator.grid.shape)

    return Solution(theta, box, patterns, propagate, times[0])


def _sample_in_time(policy: Source, box: Box, times: Array) -> tuple[Array, Array]:
    """Find knots between which the source is linear in time, and its values on probes there."""
    points = probes(box, 8192)
    # With their midpoints, these times lie 1/512 of the span apart: see `evolve`.
    count = 257 if policy.takes_time else 2
    knots = np.union1d(np.linspace(0, times[-1], count), times)
    seen = {t: policy.on(points, float(t)) for t in knots}
    scale = max(np.abs(values).mean() for values in seen.values())
    pending = list(zip(knots[:-1], knots[1:], strict=True))
    while pending and len(seen) < MOST_KNOTS + len(times):
        low, high = pending.pop(0)
        middle = (low + high) / 2
        values = policy.on(points, float(middle))
        bend = np.abs(values - (seen[low] + seen[high]) / 2).mean()
        if bend > 1e-12 * scale:
            seen[middle] = values
        # A bend below a fifth of the solver's 0.1% needs no closer look.
        if bend > 2e-4 * scale and high - low > 1e-9 * times[-1]:
            pending += [(low, middle), (middle, high)]
    if pending:
        warnings.warn(
            f"the source changes too often in time for {MOST_KNOTS} samples to follow it within "
            "0.1%; evolve over shorter spans, passing each result on as `initial`",
            RuntimeWarning,
            stacklevel=4,
        )
    knots = np.array(sorted(seen))
    return knots, np.array([seen[t] for t in knots])


def history(durations: Array, starts: Array, ends: Array, decay: Array) -> Array:
    r"""Respond, from zero, to amplitudes that run in a line from ``starts`` to ``ends``.

    Over a duration :math:`h` in which the amplitude runs from :math:`a` to :math:`b`, a mode that
    decays at the rate :math:`\mu` moves exactly as follows, with :math:`x = \mu h`:

    .. math:: F \to e^{-x} F + h\, a\, \phi + h\, (b - a) \frac{1 - \phi}{x}, \qquad
        \phi = \frac{1 - e^{-x}}{x} .

    These have a row for each of the ``durations`` and a column for each pattern. Returns the
    response at the start and after each duration, as (patterns, times, decay rates).
    """
    lengths = durations[:, None]
    x = lengths * decay
    level = -np.expm1(-x) / x
    # At small x the exact form cancels, and its series takes over.
    slope = np.where(x < 1e-4, 0.5 - x / 6, (1 - level) / x)
    gains = starts[..., None] * (lengths * level)[:, None]
    gains += (ends - starts)[..., None] * (lengths * slope)[:, None]
    response = np.zeros((len(durations) + 1, *gains.shape[1:]))
    for step, kept in enumerate(np.exp(-x)):
        response[step + 1] = kept * response[step] + gains[step]
    return response.swapaxes(0, 1)


def slope_of(transfer: Transfer, decay: Array) -> Array:
    """The transfer's derivative in the decay rate, and so in kappa."""
    return (transfer(decay * (1 + 1e-5)) - transfer(decay * (1 - 1e-5))) / (2e-5 * decay)


def steady(
    operator: BoxOperator, rates: Rates, patterns: Array, sensitivities: bool = False
) -> Array:
    r"""Steady state of each pattern, stacked with its derivatives in the rates if asked.

    With :math:`A` the operator plus kappa, :math:`\tau = A^{-1} S`, and its derivative in a rate
    is :math:`-A^{-1} (\partial A)\, \tau`.
    """
    solve = operator.resolvent(rates, rates.kappa)
    tau = solve(patterns)[None]
    if not sensitivities:
        return tau
    pushes = np.concatenate([operator.derivatives(rates, tau[0]), tau])
    return np.concatenate([tau, solve(-pushes)])


def transient(
    operator: BoxOperator,
    rates: Rates,
    patterns: Array,
    transfer: Transfer,
    observe: Callable[[Array], Array],
    *,
    pace: float,
    tolerance: float,
    sensitivities: bool = False,
) -> Array:
    r"""Sum the patterns' responses, as (1 or 5, times, observed), like `steady`.

    .. math:: F(L + \kappa)\, S = \sum_k f_k\, T_k\big(2 \sigma (L + \sigma)^{-1} - I\big)\, S

    Here :math:`L` is the operator, :math:`T_k` are Chebyshev's polynomials, and :math:`f_k` are the
    coefficients of the ``transfer`` :math:`F`. Each term costs one solve.

    ``observe`` takes grid arrays to the values that are wanted. ``pace`` is a rate typical of
    the times asked for; it sets the length of the series and not the result.
    """
    shift = pace + rates.kappa / 2
    # Take more nodes until the series has died out well before its last term.
    for count in (48, 192, 768):
        nodes = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        decay = rates.kappa + shift * (1 / nodes - 1)
        series = _chebyshev(transfer(decay))
        sizes = np.abs(series).max(axis=0)
        needed = (sizes > tolerance * sizes.max(axis=1, keepdims=True)).any(axis=0)
        degree = int(np.flatnonzero(needed).max(initial=0))
        if degree < 0.8 * count:
            break
    solve = operator.resolvent(rates, shift)
    kappa_series = _chebyshev(slope_of(transfer, decay)) if sensitivities else series

    total = np.zeros(())
    for number, pattern in enumerate(patterns):
        state = np.zeros((4 if sensitivities else 1, *pattern.shape))
        state[0] = pattern
        previous, seen = np.zeros_like(state), [observe(state)]
        for order in range(degree):
            solved = solve(state[:1])
            if sensitivities:
                tangents = solve(state[1:] - operator.derivatives(rates, solved[0]))
                solved = np.concatenate([solved, tangents])
            previous, state = state, (2 if order else 1) * (2 * shift * solved - state) - previous
            seen.append(observe(state))
        basis = np.stack(seen, axis=1)
        part = series[number, :, : degree + 1] @ basis
        if sensitivities:
            part = np.concatenate([part, kappa_series[number, :, : degree + 1] @ basis[:1]])
        total = total + part
    return total


def _chebyshev(values: Array) -> Array:
    series = fft.dct(values, 2) / values.shape[-1]
    series[..., 0] /= 2
    return series
