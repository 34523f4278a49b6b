"""Where a term's status is decided, for every estimator.

A term is ``ok`` unless something casts doubt on it. Each function whose name ends in ``_doubts``
is one kind of reason, and `assign_status` alone applies them. `model_estimate` does so for a fit
of the model.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from spillover.estimation.estimate import (
    MEAN_EFFECTS,
    RATIOS,
    SQUARED_RANGE,
    TERMS,
    UNIFORM,
    Estimate,
    Status,
    Term,
)
from spillover.estimation.search import Coordinates
from spillover.model.parameters import CHANNELS, RATES, Array, ParameterVector, Rates

_LABELS = {SQUARED_RANGE: "the range", UNIFORM: "direct", "multiplier": "the multiplier"}
# A range is comparable to the map if it exceeds this share of the diagonal, or if its interval
# exceeds twice the share. The map then shows too little of the fall to tell it from a trend.
LONG_RANGE_SHARE = 0.25
# A range whose interval spans less than this factor is identified, however long it is: on a ridge,
# the interval would run on.
NARROW_INTERVAL_RATIO = 1.5
# A search stops just short of a limit, so this share of the limit counts as resting on it.
AT_LIMIT = 0.999
# A rate whose interval spans more than this factor is known only by its order of magnitude.
WIDE_INTERVAL_RATIO = 10
# The share of correct models that the checks are meant to reject: half through `jump`, which is
# the sharpest, and half through the rest. A false design voids everything, so it has its own 5%.
CHECKS_SIZE, DESIGN_SIZE = 0.04, 0.05
# What each check means when it rejects. The other tests look for an effect.
CHECKS = {
    "design": "the real assignment does not look like a draw from the design that was stated",
    "jump": "part of the effect stays where the policy is, which diffusion alone cannot give",
    "correlation": "errors move together beyond what the covariance allows, so the intervals are "
    "too short",
    "j": "the moments disagree, so the model leaves out something that is in the data",
    "pre_trend": "outcomes move before the policy does, through anticipation or other trends",
    "placebo": "borders that never existed explain the outcome, as regional shocks would",
    "shape": "the means by distance stray from the fitted curve",
}
TEST_NAMES = {"j": "J", "pre_trend": "pre-trend", "any_effect": "any-effect"}


class Doubt(NamedTuple):
    """A reason not to call some terms ``ok``. In ``reason``, ``{}`` stands for their names."""

    names: Collection[str]
    reason: str = ""
    status: Status = "weak"


def assign_status(
    terms: Mapping[str, Term], doubts: Iterable[Doubt]
) -> tuple[dict[str, Term], list[str]]:
    """Give each term the status of the first doubt that names it, and return the reasons.

    A doubt whose terms all have a status already adds no reason, unless it names none.
    """
    terms, reasons = dict(terms), []
    for names, reason, status in doubts:
        fresh = [name for name in names if name in terms and terms[name].status == "ok"]
        for name in fresh:
            error = math.nan if status == "boundary" else terms[name].std_error
            terms[name] = replace(terms[name], status=status, std_error=error)
        if reason and (fresh or not names):
            reasons.append(reason.replace("{}", listing([_LABELS.get(n, n) for n in fresh])))
    return terms, reasons


def listing(names: Sequence[str]) -> str:
    """Join names as in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def boundary_doubts(terms: Mapping[str, Term], rates: Rates, mixed: bool) -> list[Doubt]:
    """Rates that lie at the edge of what the model allows. ``mixed`` is true of a box's lam."""

    def names(*rates: str) -> list[str]:
        return [name for name in terms if name.removesuffix("/kappa") in rates]

    doubts = []
    if SQUARED_RANGE in terms and not rates.nu_s:
        reason = "nu_s is at its boundary of zero: the data show no spread through space."
        doubts.append(Doubt(names("nu_s"), reason, "boundary"))
        if mixed:
            reason = "lam is zero by necessity, because it needs both nu_s and nu_n."
            doubts.append(Doubt(names("lam"), reason, "boundary"))
    if mixed and rates.lam and math.isclose(rates.lam**2, 4 * rates.nu_s * rates.nu_n):
        reason = "nu_n is at its boundary, the least that lam allows."
        doubts.append(Doubt(names("nu_n"), reason, "boundary"))
        signed = [name for name in names("lam") if not terms[name].holds_zero]
        if signed:
            reason = "lam is at its boundary, where lam^2 = 4 nu_s nu_n."
            doubts.append(Doubt(signed, reason, "boundary"))
    for rate in ("nu_n",) if mixed else ("nu_n", "lam"):
        if names(rate) and not getattr(rates, rate):
            doubts.append(Doubt(names(rate), f"{rate} is at its boundary, zero.", "boundary"))
    if not rates.spreads:
        unreached = [n for n in ("untreated", "unchanged") if n in terms and not terms[n].estimate]
        doubts.append(Doubt(unreached, "", "boundary" if names(*CHANNELS) else "fixed"))
    return doubts


def range_doubts(
    reach: Term, extent: float, max_range: float | None, scale: str = "beta"
) -> tuple[list[Doubt], bool]:
    """A range that the limit or the map's size decides, and whether the fit lies on a ridge.

    ``scale`` is the parameter that grows with the multiplier: beta, or kappa if beta is fixed.
    """
    limit = AT_LIMIT * (max_range or math.inf)
    binds, at_limit = reach.ci_high > limit, reach.estimate > limit
    tight = reach.ci_high < NARROW_INTERVAL_RATIO * reach.ci_low and not binds
    long = reach.estimate > LONG_RANGE_SHARE * extent
    too_long = long and not tight
    open_ended = reach.ci_high > 2 * LONG_RANGE_SHARE * extent and not tight
    ridge = open_ended and reach.ci_high > extent

    the_map = f"the map, whose diagonal is {_figure(extent)}"
    trends = " Smooth regional trends can pass for such a spillover."
    reason = ""
    if binds:
        what = "The estimate of the range rests on" if at_limit else "The range's interval ends at"
        reason = (
            f"{what} max_range = {max_range:g}. That limit binds: the data do not rule out longer "
            f"ranges, and the intervals hold only if you can."
        ) + (trends if too_long or at_limit else "")
    elif too_long:
        reason = f"The range is not identified: it may be comparable to {the_map}.{trends}"
    elif open_ended:
        reason = (
            f"The range is not identified: it is estimated at {_figure(reach.estimate)}, but the "
            f"data do not rule out {_figure(extent / 2)}, half the map's diagonal."
        )
    elif long:
        reason = f"The range is well determined, but long beside {the_map}.{trends}"
    if ridge:
        reason += (
            " The objective has a ridge: a longer range with a larger multiplier fits about as "
            "well, so the multiplier and the direct effect are not identified either."
        )
    doubts = [Doubt((), reason)]
    if at_limit:
        doubts.append(Doubt(["nu_s", SQUARED_RANGE], status="boundary"))
    if too_long or open_ended or binds:
        doubts.append(Doubt(["nu_s", SQUARED_RANGE]))
    if too_long or at_limit or ridge:
        doubts.append(Doubt(["multiplier", scale, UNIFORM]))
    if too_long or at_limit:
        doubts.append(Doubt(MEAN_EFFECTS))
    return doubts, ridge


def precision_doubts(terms: Mapping[str, Term]) -> list[Doubt]:
    """Intervals that have no end, or that leave a rate's existence or its size open."""
    rates = [name for name in terms if name.removesuffix("/kappa") in RATES]
    doubts = []
    if rates and (multiplier := terms["multiplier"]).holds_zero and multiplier.estimate:
        reason = (
            "The multiplier's interval holds zero, and at zero the data say nothing of how an "
            "effect spreads or fades."
        )
        doubts.append(Doubt(rates, reason))

    def vague(name: str, term: Term) -> bool:
        near, far = sorted((abs(term.ci_low), abs(term.ci_high)))
        # A barely significant effect spans a large factor too, but its interval is symmetric.
        lopsided = name in rates or far > 3 * abs(term.estimate)
        return not term.holds_zero and far > WIDE_INTERVAL_RATIO * near and lopsided

    for reason, names in {
        "set no limit on the size of {}": [n for n in terms if math.isinf(terms[n].width)],
        "cannot tell {} from zero": [name for name in rates if terms[name].holds_zero],
        "give only the rough size of {}": [name for name in terms if vague(name, terms[name])],
    }.items():
        if names:
            doubts.append(Doubt(names, f"The data {reason}."))
    return doubts


def change_doubts(
    changes: Mapping[str, Term], fitted: Estimate, extent: float, mixed: bool
) -> list[Doubt]:
    """What a fit leaves open about the mean effects of a panel's ``changes`` of policy."""
    doubts = boundary_doubts({**fitted.terms, **fitted.ratios, **changes}, fitted.rates, mixed)
    if "range" in fitted.terms:
        on_range, ridge = range_doubts(fitted.terms["range"], extent, fitted.max_range)
        doubts += on_range
        if ridge:
            doubts.append(Doubt(list(changes)))
    return doubts + precision_doubts(changes)


def decay_doubts(
    terms: Mapping[str, Term], shortest: float, seen: tuple[float, float], limit_binds: bool
) -> list[Doubt]:
    """What is left open by distances that span ``seen``, and show no range below ``shortest``."""
    amplitude, reach, (nearest, furthest) = terms["amplitude"], terms["range"], seen
    reason = ""
    if amplitude.holds_zero:
        reason = (
            "The amplitude's interval holds zero, and at zero the data say nothing of the range."
        )
    elif reach.ci_high > furthest:
        reason = (
            f"The range is not identified: it may exceed the furthest distance, {furthest:.3g}, "
            "and so long a curve cannot be told from a steady trend."
        )
    elif limit_binds:
        reason = f"The range's interval ends at max_range = {reach.ci_high:g}, which binds."
    elif not reach.ci_low:
        reason = f"The range may be below {shortest:.3g}, the shortest that these distances show."
    elif reach.ci_high > WIDE_INTERVAL_RATIO * reach.ci_low:
        reason = "The data give only the rough size of the range."
    doubts = []
    if reason:
        doubts.append(Doubt(["range"], reason, "weak" if reach.estimate > shortest else "boundary"))
    # Rows at the source itself show the amplitude, however short the range.
    if reach.ci_high > furthest or (not reach.ci_low and nearest > shortest / 5):
        reason = "The amplitude, the effect at the source itself, rests on that range."
        doubts.append(Doubt(["amplitude"], reason))
    if math.isinf(amplitude.width):
        doubts.append(Doubt(["amplitude"], "The data set no limit on the size of the amplitude."))
    return doubts


def width_doubts(
    terms: Mapping[str, Term], outcome_range: float, doses: Mapping[str, float]
) -> list[Doubt]:
    """Intervals that allow more than the outcome could vary.

    ``doses`` takes a term to the change of policy by which it becomes an effect on the outcome.
    """
    wide = [
        name for name in doses if name in terms and terms[name].width * doses[name] > outcome_range
    ]
    reason = "For {}, the interval allows effects that differ by more than the outcome ever does."
    return [Doubt(wide, reason)] if wide else []


def checks_among(p_values: Mapping[str, float], terms: Collection[str]) -> list[str]:
    """Return the tests of what the fit assumes. With a local part, ``jump`` is not one."""
    return [
        name for name in p_values if name in CHECKS and (name != "jump" or "local" not in terms)
    ]


def failed_checks(p_values: Mapping[str, float], terms: Collection[str]) -> list[str]:
    r"""Return the checks that reject when taken together, by Benjamini and Hochberg (1995).

    Among :math:`m` p-values, the :math:`k` smallest reject if :math:`p_{(k)} < \alpha k / m`.
    """
    rest = {n: p_values[n] for n in checks_among(p_values, terms) if not math.isnan(p_values[n])}
    if rest.pop("design", 1) <= DESIGN_SIZE:
        return ["design"]  # The other tests rest on the design.
    failed = ["jump"] if rest.pop("jump", 1) < CHECKS_SIZE / 2 else []
    ordered = sorted(rest, key=rest.__getitem__)
    rejecting = [k for k, n in enumerate(ordered, 1) if rest[n] < CHECKS_SIZE / 2 * k / len(rest)]
    return failed + ordered[: max(rejecting, default=0)]


def check_doubts(
    terms: Mapping[str, Term], p_values: Mapping[str, float], level: float, searched: bool
) -> list[Doubt]:
    """What the tests leave in doubt. ``searched`` says that the fit chose a range or a speed."""
    if failed := failed_checks(p_values, terms):
        reasons = "; ".join(f"{TEST_NAMES.get(name, name)}: {CHECKS[name]}" for name in failed)
        reason = f"The checks reject what the intervals assume ({reasons}), so no term is ok."
        return [Doubt(list(terms), reason)]
    found = [name for name, term in terms.items() if not term.holds_zero]
    if searched and found and p_values.get("any_effect", 0) > 1 - level + 1e-9:
        # Without an effect the range is not identified, and intervals do not pay for its search.
        reason = (
            "Once the search over the range is paid for, the data do not show that the policy does "
            "anything. So the status of {} is weak, although the interval excludes zero."
        )
        return [Doubt(found, reason)]
    return []


def _figure(distance: float) -> str:
    return f"{distance:,.0f}" if distance >= 100 else f"{distance:.3g}"


def quantities(coordinates: Coordinates) -> list[str]:
    """Name what needs an interval, apart from the `EFFECTS`."""
    rates = coordinates.rates
    names = [SQUARED_RANGE, "multiplier"] if "nu_s" in rates else ["multiplier"]
    names += (
        ["kappa", *rates] if coordinates.estimates_kappa else [f"{rate}/kappa" for rate in rates]
    )
    if coordinates.estimates_kappa and coordinates.beta is None:
        names.append("beta")
    if coordinates.local:
        names += ["local", UNIFORM]
    return list(dict.fromkeys(names))


def model_estimate(
    found: Mapping[str, Term],
    coordinates: Coordinates,
    parameters: ParameterVector,
    covariance: Array,
    extent: float,
    source: Array,
    **others: Any,
) -> Estimate:
    """Turn the intervals of any estimator of the model into an `Estimate`, with their statuses.

    Parameters
    ----------
    found : dict of Term
        One for each of `quantities`, and for the mean effects that the sample has.
    parameters : ParameterVector
        The estimate.
    covariance : array of shape (6, 6)
        Of the parameters.
    extent : float
        The map's diagonal.
    source : array of shape (rows,)
    **others
        The remaining fields of `Estimate`: ``level``, ``fitted`` and ``residuals`` at least.
    """
    rates, size = parameters.rates, coordinates.parameter_count
    found, limit = _ends_within_limits(found, coordinates, rates), coordinates.max_range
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
    return Estimate(
        terms={name: found[name] for name in TERMS if name in found},
        ratios={
            name: found[name]
            for name in RATIOS
            if name in found and not coordinates.estimates_kappa
        },
        rates=rates,
        beta=parameters.beta,
        local=parameters.local,
        covariance=covariance[:size, :size],
        warnings=tuple(filter(None, warnings)),
        ridge=ridge,
        max_range=limit,
        max_range_binds=limit is not None and found["range"].ci_high > AT_LIMIT * limit,
        **others,
    )


def _ends_within_limits(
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
    if limit is not None and (squared := found[SQUARED_RANGE]).ci_high > AT_LIMIT * limit**2:
        found[SQUARED_RANGE] = replace(
            squared, estimate=min(squared.estimate, limit**2), ci_high=limit**2
        )
    if coordinates.mixed and not rates.nu_s:  # Only its bound then limits lam.
        nu_s, nu_n, lam = CHANNELS if coordinates.estimates_kappa else RATIOS
        widest = 2 * math.sqrt(found[nu_s].ci_high * found[nu_n].ci_high)
        found[lam] = replace(found[lam], ci_low=-widest, ci_high=widest)
    return found


def _root(term: Term) -> Term:
    estimate, low, high = map(math.sqrt, (term.estimate, term.ci_low, term.ci_high))
    error = term.std_error / (2 * estimate) if estimate else math.nan
    return Term(estimate, error, low, high, term.status)
