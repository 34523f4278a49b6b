"""Effects of any policy under a fitted model, with intervals and without a refit."""

from collections.abc import Callable
from functools import cache
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.estimation.estimate import Estimate
from spillover.estimation.hac import student
from spillover.estimation.moments import group_means
from spillover.estimation.randomisation.accepted import responses_at
from spillover.model.parameters import Array, Index, ParameterVector, Rates
from spillover.results.record import COLUMNS
from spillover.solvers.response import Response, without_rounding

# In fits saved by version 0.2, an effect that grows by this factor past a limit is unbounded.
SAVED_GROWTH = 1.005
# The rates left on in each of four solves, and how the parts of the effect combine those solves.
_SWITCHES = np.array(
    [
        Rates(nu_s=0, nu_n=0, lam=0, kappa=1),
        Rates(nu_s=1, nu_n=0, lam=0, kappa=1),
        Rates(nu_s=0, nu_n=1, lam=0, kappa=1),
        Rates(nu_s=1, nu_n=1, lam=1, kappa=1),
    ]
)
PARTS = {
    "direct": [1, 0, 0, 0],
    "spatial": [-1, 1, 0, 0],
    "network": [-1, 0, 1, 0],
    "interaction": [1, -1, -1, 1],
    "total": [0, 0, 0, 1],
}


def is_irregular(estimate: Estimate) -> bool:
    """Whether some term is weak or on the boundary, where the delta method understates doubt."""
    terms = [*estimate.terms.values(), *estimate.ratios.values()]
    return any(term.status in ("weak", "boundary") for term in terms)


def averager(groups: Index) -> sparse.csr_array:
    """Return the matrix that averages rows within groups numbered from zero."""
    return sparse.csr_array((1 / np.bincount(groups)[groups], (groups, np.arange(len(groups)))))


def _with_intervals(
    estimate: Estimate, response: Response, means: Any, dose: float, switches: Array, combine: Array
) -> Array:
    """Return `COLUMNS` for each of ``means``, and within that for each row of ``combine``.

    The standard error is the delta method's: the root of :math:`h' V h`, for the effect's gradient
    :math:`h` and the parameters' covariance :math:`V`.

    Each row of ``switches`` says which rates are left on in one solve, and each row of
    ``combine`` adds up those solves.
    """

    def combined(by_switch: list[Array]) -> Array:
        parts = np.einsum("ps,s...m->...mp", combine, by_switch)
        return parts.reshape(*parts.shape[:-2], -1)

    def switched(rates: Rates) -> list[Rates]:
        return [Rates(*row) for row in (switches * rates).tolist()]

    solved = cache(lambda rates: means @ without_rounding(response.effect(rates)))

    def effect_at(rates: Rates) -> Array:
        return combined([solved(some) for some in switched(rates)])

    # The effect of a beta of one, its slopes in the rates, and the effect of a local part of one.
    predictions = [response.predict(some) for some in switched(estimate.rates)]
    unit_effect = combined([means @ without_rounding(each.tau) for each in predictions])
    by_switch = [means @ without_rounding(each.sensitivities) for each in predictions]
    slopes = combined([(each * on).T for each, on in zip(by_switch, switches, strict=True)])
    own = combined([means @ response.source] * len(switches))

    # The delta method.
    value = estimate.beta * unit_effect + estimate.local * own
    gradient = np.vstack([estimate.beta * slopes, unit_effect, own])[: len(estimate.covariance)].T
    error = np.sqrt(np.maximum(((gradient @ estimate.covariance) * gradient).sum(axis=1), 0))

    if (accepted := estimate.accepted) is not None:
        at_nodes = [
            np.array([means @ tau for tau in responses_at(response, accepted.nodes * on)])
            for on in switches
        ]
        ends = [*accepted.effect_ends(combined(at_nodes), own, dose)]
    elif estimate.by_reassignment:
        ends = _ends_without_a_set(estimate, own, effect_at, np.abs(gradient).sum(axis=1))
    else:
        half = student(estimate.df, estimate.level) * error
        ends = [value - half, value + half]
        if is_irregular(estimate):
            ends += _effects_at(np.unique(estimate.extremes, axis=0), own, effect_at)
    return np.column_stack([value, error, np.min([value, *ends], 0), np.max([value, *ends], 0)])


def _effects_at(vectors: Array, own: Array, effect_at: Callable[[Rates], Array]) -> list[Array]:
    """Return the effect at each row of parameters."""
    named = starmap(ParameterVector, vectors.tolist())
    return [at.beta * effect_at(at.rates) + at.local * own for at in named]


def _ends_without_a_set(
    estimate: Estimate, own: Array, effect_at: Callable[[Rates], Array], moves: Array
) -> list[Array]:
    """For a design that bounds nothing, and for the fits that version 0.2 saved."""
    ends = _effects_at(np.unique(estimate.extremes, axis=0), own, effect_at)
    for pair in np.unique(estimate.ridges, axis=0):
        at_limit, beyond = _effects_at(pair, own, effect_at)
        seen = np.abs(at_limit) > 1e-4 * np.abs(at_limit).max()
        grows = seen & (np.abs(beyond) > SAVED_GROWTH * np.abs(at_limit))
        ends.append(np.where(grows, np.copysign(np.inf, at_limit), at_limit))
    means = [estimate.terms[name] for name in ("treated", "untreated") if name in estimate.terms]
    if any(np.isinf(term.width) for term in means) and not len(estimate.ridges):
        # Only an effect that no parameter moves, such as that of no policy, is bounded.
        ends += [np.where(moves, end, 0) for end in (-np.inf, np.inf)]
    return ends


def mean_effects(
    estimate: Estimate, response: Response, means: Any, dose: float = 1.0
) -> pd.DataFrame:
    """Return ``means @ tau`` with intervals. ``dose`` is the policy's largest value."""
    table = _with_intervals(estimate, response, means, dose, _SWITCHES[-1:], np.ones((1, 1)))
    return pd.DataFrame(table, columns=COLUMNS)


def decompose(estimate: Estimate, response: Response, dose: float = 1.0) -> pd.DataFrame:
    r"""Split the mean effect on treated, untreated and all rows by switching channels off.

    .. math:: \tau = \tau_0 + (\tau_s - \tau_0) + (\tau_n - \tau_0) + \text{interaction}

    Here :math:`\tau_0` has no diffusion, :math:`\tau_s` only nu_s, and :math:`\tau_n` only nu_n.
    A local part of the effect counts as direct.
    """
    rows = len(response.source)
    groups = group_means(response.source) | {"all": np.full(rows, 1 / rows)}
    means = np.array(list(groups.values()))
    combine = np.array(list(PARTS.values()))
    table = _with_intervals(estimate, response, means, dose, _SWITCHES, combine)
    index = pd.MultiIndex.from_product([list(groups), list(PARTS)], names=["rows", "part"])
    return pd.DataFrame(table, index=index, columns=COLUMNS)
