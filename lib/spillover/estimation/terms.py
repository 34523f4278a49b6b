"""The reported terms: their intervals, their status, and the reason for it in plain words."""

import math
from collections.abc import Collection
from dataclasses import replace

from spillover.estimation.estimate import Status, Term
from spillover.estimation.inference import Inference
from spillover.estimation.search import BETA, KAPPA

TERMS = ("nu_s", "nu_n", "lam", "kappa", "beta", "multiplier", "range", "direct", "border")
RATIOS = ("nu_s/kappa", "nu_n/kappa", "lam/kappa")
SQUARED_RANGE, MULTIPLIER = "nu_s/kappa", "beta/kappa"
_QUANTITY = {"multiplier": MULTIPLIER, "direct": MULTIPLIER, "range": SQUARED_RANGE}
# A range is comparable to the map if it exceeds this share of the diagonal, or if its interval
# exceeds twice the share.
COMPARABLE = 0.25
# A rate whose interval spans more than this factor is known only by its order of magnitude.
VAGUE = 10


class Report:
    """Turns inference into terms.

    Attributes
    ----------
    terms, ratios : dict of Term
    ridge : bool
    warnings : list of str
    """

    def __init__(
        self, inference: Inference, rates: list[str], intervals: Collection[str] | None
    ) -> None:
        self._inference = inference
        self._coordinates = inference.objective.coordinates
        response = inference.objective.response
        self._profiled = {_QUANTITY.get(name, name) for name in intervals or ()}
        self._profile_all = intervals is None
        self.warnings: list[str] = []
        self.ridge = False

        timed = response.periods is not None or self._coordinates.beta is not None
        found: dict[str, Term] = {}
        if "nu_s" in rates:
            found[SQUARED_RANGE] = self.squared_range = self._term(SQUARED_RANGE)
        found["multiplier"] = self._term(MULTIPLIER)
        for name in ["kappa", *rates] if timed else [f"{rate}/kappa" for rate in rates]:
            found[name] = found.get(name) or self._term(name)
        if (beta := self._coordinates.beta) is not None:
            found["beta"] = Term(beta, 0.0, beta, beta, "fixed")
        elif timed:
            found["beta"] = self._term("beta")
        if not math.isnan(inference.best.border):
            found["border"] = self._term("border")
        self._found = found
        self._mark_rates(rates, "" if timed else "/kappa")
        self._mark_identification(response.extent)

        treated = response.source[response.source != 0]
        found["direct"] = _scaled(found["multiplier"], float(treated.mean()))
        if "nu_s" in rates:
            found["range"] = _root(found[SQUARED_RANGE])
        self.terms = {name: found[name] for name in TERMS if name in found}
        self.ratios = {} if timed else {name: found[name] for name in RATIOS if name in found}

    def _term(self, name: str) -> Term:
        rate = name.removesuffix("/kappa")
        signed = rate in ("beta", "border") or (rate == "lam" and self._coordinates.mixed)
        term = self._inference.term(name, signed, self._profile_all or name in self._profiled)
        if rate == "nu_s":
            # Ranges below the resolution were not searched, so the data have not ruled them out.
            kappa = self._inference.estimate.parameters[KAPPA] if name == rate else 1.0
            unseen = float(kappa * self._coordinates.resolution**2)
            low = 0.0 if term.ci_low < 1.01 * unseen else term.ci_low
            term = replace(term, ci_low=low, ci_high=max(term.ci_high, unseen))
        return term

    def _mark(self, names: Collection[str], status: Status, reason: str) -> None:
        """Give a status to those of the terms that have none yet."""
        fresh = [name for name in names if name in self._found and self._found[name].status == "ok"]
        for name in fresh:
            term = self._found[name]
            error = math.nan if status == "boundary" else term.std_error
            self._found[name] = replace(term, status=status, std_error=error)
        if fresh:
            self.warnings.append(reason)

    def _mark_rates(self, rates: list[str], suffix: str) -> None:
        found, point = self._found, self._inference.estimate.point
        mixed, resolution = self._coordinates.mixed, self._coordinates.resolution
        if "nu_s" in rates and point[0] == 0:
            reason = "nu_s is at its boundary of zero: the data show no spread through space."
            if resolution and "border" in found:
                reason += (
                    f" A range below {resolution:.3g} cannot be told from zero here; with one,"
                    " the effect just inside the border would be about half of `border`."
                )
            self._mark(["nu_s", SQUARED_RANGE], "boundary", reason)
            if mixed:
                widest = 2 * math.sqrt(
                    found["nu_s" + suffix].ci_high * found["nu_n" + suffix].ci_high
                )
                found["lam" + suffix] = replace(
                    found["lam" + suffix], ci_low=-widest, ci_high=widest
                )
                reason = "lam is zero by necessity, because it needs both nu_s and nu_n."
                self._mark(["lam" + suffix], "boundary", reason)
        elif (
            "border" in found
            and resolution
            and found[SQUARED_RANGE].estimate < (2 * resolution) ** 2
        ):
            self.warnings.append(
                f"The range is close to the shortest that can be seen here, {resolution:.3g}, so "
                "it and `border` may be off by more than their intervals say. A box with a finer "
                "shape can help."
            )
        for index, rate in list(enumerate(TERMS))[1 : 2 if mixed else 3]:
            if rate in rates and point[index] == 0:
                edge = "the least that lam allows" if mixed and point[2] else "zero"
                self._mark([rate + suffix], "boundary", f"{rate} is at its boundary, {edge}.")
        if mixed and point[1] == 0 and not _holds_zero(found["lam" + suffix]):
            reason = "lam is at its boundary, where lam^2 = 4 nu_s nu_n."
            self._mark(["lam" + suffix], "boundary", reason)

    def _mark_identification(self, extent: float) -> None:
        found = self._found
        if SQUARED_RANGE in found:
            squared, long = found[SQUARED_RANGE], (COMPARABLE * extent) ** 2
            if squared.estimate > long or squared.ci_high > 4 * long:
                self.ridge = squared.ci_high > extent**2
                reason = (
                    f"The range is not identified: it may be comparable to the map, whose diagonal "
                    f"is {extent:,.0f}. Smooth regional trends can pass for such a spillover."
                )
                names = ["nu_s", SQUARED_RANGE]
                if self.ridge or squared.estimate > long:
                    names += ["multiplier", "beta" if self._coordinates.beta is None else "kappa"]
                if self.ridge:
                    reason += (
                        " The objective has a ridge: a longer range with a larger multiplier fits"
                        " about as well, so the multiplier and the direct effect are not"
                        " identified either."
                    )
                self._mark(names, "weak", reason)
                self.warnings += [reason] * (reason not in self.warnings)
        dynamics = [name for name in found if name not in ("multiplier", "beta", "border")]
        if _holds_zero(found["multiplier"]) and self._inference.estimate.parameters[BETA]:
            reason = (
                "The policy may have no effect at all (the multiplier's interval holds zero), and "
                "then the data say nothing of how the effect spreads or fades."
            )
            self._mark(dynamics, "weak", reason)
        for name, term in list(found.items()):
            label = "the range" if name == SQUARED_RANGE else name
            if math.isinf(term.ci_high - term.ci_low):
                self._mark([name], "weak", f"The data set no limit on the size of {label}.")
            elif name in dynamics and _holds_zero(term):
                self._mark([name], "weak", f"The data cannot tell {label} from zero.")
            elif _is_vague(term, is_rate=name in dynamics):
                self._mark([name], "weak", f"The data give only the rough size of {label}.")


def _holds_zero(term: Term) -> bool:
    return term.ci_low <= 0 <= term.ci_high


def _is_vague(term: Term, is_rate: bool) -> bool:
    """Whether an interval that excludes zero still leaves the size open."""
    near, far = sorted((abs(term.ci_low), abs(term.ci_high)))
    # A barely significant effect spans a large factor too, but its interval is symmetric.
    lopsided = is_rate or far > 3 * abs(term.estimate)
    return not _holds_zero(term) and far > VAGUE * near and lopsided


def _scaled(term: Term, factor: float) -> Term:
    low, high = sorted((factor * term.ci_low, factor * term.ci_high)) if factor else (0.0, 0.0)
    return Term(factor * term.estimate, abs(factor) * term.std_error, low, high, term.status)


def _root(term: Term) -> Term:
    estimate, low, high = map(math.sqrt, (term.estimate, term.ci_low, term.ci_high))
    error = term.std_error / (2 * estimate) if estimate else math.nan
    return Term(estimate, error, low, high, term.status)
