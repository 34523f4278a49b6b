"""The terms that a fit of the model reports, in their order and with their intervals."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spillover.estimation.estimate import RATIOS, SQUARED_RANGE, TERMS, UNIFORM, Term
from spillover.estimation.search import Coordinates
from spillover.estimation.status import (
    Doubt,
    assign_status,
    boundary_doubts,
    precision_doubts,
    range_doubts,
)
from spillover.model.parameters import CHANNELS, Array, Rates


def quantities(coordinates: Coordinates) -> list[str]:
    """Name what needs an interval, apart from the `EFFECTS`."""
    rates = coordinates.rates
    names = [SQUARED_RANGE, "multiplier"] if "nu_s" in rates else ["multiplier"]
    names += ["kappa", *rates] if coordinates.timed else [f"{rate}/kappa" for rate in rates]
    if coordinates.timed and coordinates.beta is None:
        names.append("beta")
    if coordinates.local:
        names += ["local", UNIFORM]
    return list(dict.fromkeys(names))


def reported_terms(
    found: Mapping[str, Term], coordinates: Coordinates, rates: Rates, extent: float, source: Array
) -> dict[str, Any]:
    """Return the fields of `Estimate` that follow from the intervals, however they were found.

    Parameters
    ----------
    found : dict of Term
        One for each of `quantities`, and for the mean effects that the sample has.
    rates : Rates
        Their estimate.
    extent : float
        The map's diagonal.
    source : array of shape (rows,)
    """
    found, limit = _as_searched(found, coordinates, rates), coordinates.max_range
    if (beta := coordinates.beta) is not None:
        found["beta"] = Term(beta, 0.0, beta, beta, "fixed")
    on_range, ridge = list[Doubt](), False
    if SQUARED_RANGE in found:
        reach, scale = _root(found[SQUARED_RANGE]), "beta" if beta is None else "kappa"
        on_range, ridge = range_doubts(reach, extent, limit, scale)
        if "border" in found and reach.estimate < 2 * coordinates.resolution:
            reason = (
                f"A range below {coordinates.resolution:.3g} cannot be told from zero here, and "
                "the estimate is near that. So the range and `border` may be off by more than "
                "their intervals say. On a box, a finer shape can help."
            )
            on_range.append(Doubt((), reason))
    warnings = []
    for doubts in (
        boundary_doubts(found, rates, coordinates.mixed),
        on_range,
        precision_doubts(found),
    ):
        found, reasons = assign_status(found, doubts)
        warnings.append(" ".join(reasons))

    if source.any():
        uniform = found.get(UNIFORM, found["multiplier"])
        found["direct"] = uniform.scaled(float(source[source != 0].mean()))
    if SQUARED_RANGE in found:
        found["range"] = _root(found[SQUARED_RANGE])
    return {
        "terms": {name: found[name] for name in TERMS if name in found},
        "ratios": {n: found[n] for n in RATIOS if n in found and not coordinates.timed},
        "warnings": tuple(filter(None, warnings)),
        "ridge": ridge,
        "max_range": limit,
        "max_range_binds": limit is not None and found["range"].ci_high > 0.999 * limit,
    }


def _as_searched(
    found: Mapping[str, Term], coordinates: Coordinates, rates: Rates
) -> dict[str, Term]:
    """Ranges below the resolution are not ruled out by the data; those past the limit are."""
    found, limit = dict(found), coordinates.max_range
    if SQUARED_RANGE not in found:
        return found
    for name, kappa in {"nu_s": rates.kappa, SQUARED_RANGE: 1.0}.items():
        if (term := found.get(name)) is not None:
            unseen = float(kappa * coordinates.resolution**2)
            low = 0.0 if term.ci_low < 1.01 * unseen else term.ci_low
            found[name] = replace(term, ci_low=low, ci_high=max(term.ci_high, unseen))
    if limit is not None and (squared := found[SQUARED_RANGE]).ci_high > 0.999 * limit**2:
        found[SQUARED_RANGE] = replace(
            squared, estimate=min(squared.estimate, limit**2), ci_high=limit**2
        )
    if coordinates.mixed and not rates.nu_s:  # Only its bound then limits lam.
        nu_s, nu_n, lam = CHANNELS if coordinates.timed else RATIOS
        widest = 2 * math.sqrt(found[nu_s].ci_high * found[nu_n].ci_high)
        found[lam] = replace(found[lam], ci_low=-widest, ci_high=widest)
    return found


def _root(term: Term) -> Term:
    estimate, low, high = map(math.sqrt, (term.estimate, term.ci_low, term.ci_high))
    error = term.std_error / (2 * estimate) if estimate else math.nan
    return Term(estimate, error, low, high, term.status)
