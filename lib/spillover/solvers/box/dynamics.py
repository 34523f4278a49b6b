r"""Time, without time steps.

A mode of the operator that decays at the rate :math:`\mu` answers a source's history with
:math:`F(\mu) = \int_0^t e^{-\mu(t-s)} c(s)\,ds`. This scalar function is known exactly, so
all that is needed is :math:`F` of the operator. A Chebyshev polynomial in one resolvent gives
it, and the same few solves serve every time that is asked for.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from spillover.model.parameters import Array, Rates
from spillover.solvers.box.operator import BoxOperator

# Takes decay rates (n,) to each pattern's response at each time, (patterns, times, n).
Transfer = Callable[[Array], Array]


def history(durations: Array, starts: Array, ends: Array, decay: Array) -> Array:
    """Respond, from zero, to amplitudes that run in a line from ``starts`` to ``ends``.

    These have a row for each of the ``durations`` and a column for each pattern. Returns the
    response at the start and after each duration, as (patterns, times, decay rates).
    """
    lengths = durations[:, None]
    x = lengths * decay
    level = -np.expm1(-x) / x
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
    """Steady state of each pattern, stacked with its derivatives in the rates if asked."""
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
    """Sum the patterns' responses, as (1 or 5, times, observed), like `steady`.

    ``observe`` takes grid arrays to the values that are wanted. ``pace`` is a rate typical of
    the times asked for; it sets the length of the series and not the result.
    """
    shift = pace + rates.kappa / 2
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
