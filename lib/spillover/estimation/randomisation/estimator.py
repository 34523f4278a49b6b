"""The model fitted by randomisation inference: an estimate, and one accepted set."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, repeat

import numpy as np
from scipy import special

from spillover.estimation.estimate import (
    MEAN_EFFECTS,
    UNIFORM,
    Estimate,
    JointTest,
    Term,
    TestResult,
)
from spillover.estimation.moments import NoVariation, add_ratios, effect_and_slopes
from spillover.estimation.randomisation.accepted import (
    AcceptedSet,
    ParameterGrid,
    first_grids,
    responses_at,
)
from spillover.estimation.randomisation.inversion import (
    Scan,
    TestedPoints,
    accepted_set,
    best_point,
    scan_grids,
)
from spillover.estimation.randomisation.ranks import (
    fewest_to_accept,
    noise_alerts,
    pre_trend_test,
    rank_largest,
    rank_unexplained,
    ranked,
    unexplained,
    whitener,
)
from spillover.estimation.randomisation.scores import Instruments
from spillover.estimation.randomisation.weights import Weights
from spillover.estimation.search import UNIT_VECTORS, Coordinates
from spillover.estimation.status import model_estimate, quantities
from spillover.model.parameters import CHANNELS, PARAMETERS, RATES, Array, ParameterVector
from spillover.solvers.response import Response, without_rounding

# The most values of the response that are weighted at once, which bounds the memory.
BATCH = 300_000
# The search for an end must stop somewhere. An effect this many times the outcome's whole range
# says no more than an infinite one, and counts as that.
LARGEST_EFFECT = 1000
REJECTED = (
    "Every value of the parameters is rejected, so the model does not describe this effect and no "
    "interval is given. Try fit_rings"
)


@dataclass(frozen=True)
class MeanEffects:
    """The mean effects that are reported, and the responses that they average.

    Attributes
    ----------
    changes : Response
        To the policy's changes since the first period; in a cross-section, to the policy. Unit
        effects absorb the rest, so this is all that the test sees.
    initial : Response or None
        To the policy of the first period, at rest, if there was any.
    means : dict of arrays of shape (rows,)
        Weights that average over the rows of each effect.
    """

    changes: Response
    initial: Response | None
    means: dict[str, Array]

    @property
    def source(self) -> Array:
        return self.changes.source + (0 if self.initial is None else self.initial.source)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        means = np.array(list(self.means.values()))
        return means, means * ~np.isin(list(self.means), ["changed", "unchanged"])[:, None]

    def average(self, changes: Array, initial: Array | None) -> Array:
        """Return each mean effect, from values at the rows for the two parts of the policy."""
        return self._weights[0] @ changes + (0 if initial is None else self._weights[1] @ initial)

    @property
    def own(self) -> Array:
        """Each mean effect under a local part of one."""
        return self.average(self.changes.source, self.source - self.changes.source)

    def ends(self, accepted: AcceptedSet, at_nodes: Array, dose: float) -> dict[str, list[float]]:
        """Return the ends of all that is linear in the multiplier and the local part."""
        # Each as its value under a multiplier of one, and under a local part of one.
        sizes = {"multiplier": (1, 0), "local": (0, 1), UNIFORM: (1, 1)}
        by_multiplier, by_local = np.transpose(list(sizes.values()))
        of_sizes = accepted.effect_ends(np.tile(by_multiplier, (len(at_nodes), 1)), by_local, 1)
        ends = np.hstack([of_sizes, accepted.effect_ends(at_nodes, self.own, dose)])
        return dict(zip([*sizes, *self.means], ends.T.tolist(), strict=True))


def fit_by_randomisation(
    effects: MeanEffects,
    outcome: Array,
    instruments: Instruments,
    weights: Weights,
    coordinates: Coordinates,
    dose: float,
    level: float,
) -> tuple[Estimate, dict[str, TestResult], dict[float, dict[str, Term]]]:
    """Test every value of the parameters on a grid, and read each interval from those accepted.

    The tests are nearly exact: only their weights have seen the real assignment. ``dose`` is the
    largest value of the policy. Returns the estimate, its tests, and its effects under
    ``max_range`` and under lower limits.
    """
    response, limit = effects.changes, coordinates.max_range or math.inf

    # 1. Fix the weights. The test of any effect is exact, because its own see the outcome alone.
    any_effect = rank_largest(instruments.scores(weights.fit(outcome)(outcome[:, None]))[0])
    residuals, tested_outcome = weights.refit_beyond(outcome, instruments.real())
    white = whitener(instruments.scores(weights(residuals[:, None]))[0])

    def score(columns: Array) -> Array:
        return white @ instruments.scores(weights(columns))

    # 2. Solve on a grid, and find the multipliers that the test accepts at each point.
    on_outcome, on_source = score(np.column_stack([tested_outcome, response.source]))
    assignments = on_outcome.shape[-1]
    huge = LARGEST_EFFECT * np.ptp(outcome) / dose
    solve = partial(_solve, effects, score, on_outcome, on_source, coordinates, huge)
    counts = fewest_to_accept(level, assignments)
    tested = scan_grids(first_grids(response, coordinates.rates), solve, limit, counts)
    if not any(each.scan.responses.any() for each in tested):
        raise NoVariation("source")
    (accepted, at_nodes), *nearby = (accepted_set(tested, k) for k in range(len(counts)))

    # 3. The estimate is the point whose real scores are smallest.
    parameters = _parameters(*best_point(tested, limit), limit)
    fitted, slopes, values, gradients = _linearise(effects, parameters)
    scores, *by_parameter = score(np.column_stack([tested_outcome - fitted, slopes]))
    real_slopes = {name: each[:, 0] for name, each in zip(PARAMETERS, by_parameter, strict=True)}
    covariance = _covariance(real_slopes, coordinates.estimated)

    # 4. Every interval is the least and the greatest value over the accepted set.
    if accepted.empty:
        ends = {name: [*whole_range(name)] for name in values}
        alerts = [
            REJECTED + (", or local=True." if coordinates.rates and not coordinates.local else ".")
        ]
    else:
        ends = accepted.rate_ends(coordinates.beta) | effects.ends(accepted, at_nodes, dose)
        wide, narrow = (effects.ends(*each, dose) for each in nearby)
        alerts = noise_alerts(_unsure_of_zero(wide, narrow), assignments)
    terms = {
        name: _term(values[name], ends[name], float(gradients[name] @ covariance @ gradients[name]))
        for name in [*quantities(coordinates), *effects.means]
    }

    # A refit could move every parameter that is estimated, except a rate that rests at zero.
    refits = {n: real_slopes[n] for n in coordinates.estimated if values[n] or n not in CHANNELS}
    too_few = "there are no more moments than parameters"
    j_test = rank_unexplained(scores, np.column_stack([*refits.values()]), too_few)
    estimate = model_estimate(
        terms,
        coordinates,
        parameters,
        covariance,
        response.extent,
        effects.source,
        level=level,
        profile=_profile(tested, len(white)) if "nu_s" in coordinates.rates else np.empty((0, 3)),
        j_test=None if isinstance(j_test, str) else j_test,
        moments={"reassignment": len(white)},
        critical_value=float(special.chdtri(len(white), 1 - level)),
        fitted=fitted,
        residuals=weights.projection.residuals(outcome - fitted),
        by_reassignment=True,
        accepted=None if accepted.empty else accepted,
        alerts=tuple(alerts),
    )
    refits.pop("local", None)
    tests = {
        "any_effect": any_effect,
        "spillover": _spillover_test(tested),
        "j": j_test,
        "jump": _jump_test(tested, on_source, scores, np.column_stack([*refits.values()])),
        "pre_trend": pre_trend_test(instruments, weights, tested_outcome - fitted),
    }
    by_max_range = {}
    if limit < math.inf and not accepted.empty:
        for lower in (limit / 4, limit / 2):
            if not (part := accepted.within(lower)).empty:
                by_max_range[lower] = _effects_within(
                    effects, tested, lower, effects.ends(part, at_nodes, dose)
                )
        by_max_range[limit] = {name: terms[name] for name in [*effects.means, "multiplier"]}
    return estimate, tests, by_max_range


def whole_range(name: str) -> tuple[float, float]:
    """Return all the values that a term can take."""
    is_rate = name.removesuffix("/kappa") in (*RATES, "range")
    return 0.0 if is_rate else -math.inf, math.inf


def _unsure_of_zero(
    wide: Mapping[str, list[float]], narrow: Mapping[str, list[float]]
) -> list[str]:
    """Name the mean effects whose wider interval holds zero, and whose narrower one does not."""
    return [
        name
        for name in MEAN_EFFECTS
        if name in wide
        and wide[name][0] < 0 < wide[name][1]
        and not narrow[name][0] <= 0 <= narrow[name][1]
    ]


def _solve(
    effects: MeanEffects,
    score: Callable[[Array], Array],
    on_outcome: Array,
    on_source: Array,
    coordinates: Coordinates,
    huge: float,
    grid: ParameterGrid,
) -> Scan:
    """Solve the equation at each node of a grid, and score the response under every assignment."""
    changes = responses_at(effects.changes, grid.nodes)
    initial = repeat(None) if effects.initial is None else responses_at(effects.initial, grid.nodes)
    scores, means, size = [], list[Array](), max(BATCH // len(effects.source), 1)
    while responses := list(islice(changes, size)):
        scores.append(score(np.column_stack(responses)).astype(np.float32))
        means += map(effects.average, responses, initial)
    source = on_source if coordinates.local else None
    return Scan(
        grid, on_outcome, source, np.vstack(scores), np.array(means), coordinates.beta, huge
    )


def _parameters(scan: Scan, point: int, max_range: float) -> ParameterVector:
    """Return the parameters at a point of a scan."""
    multiplier, local = scan.sizes[point].tolist()
    shape = {name: float(values[point]) for name, values in scan.shapes.items()}
    shape["nu_s"] = min(shape["nu_s"], max_range**2)
    kappa = shape["kappa"] if scan.beta is None else scan.beta / multiplier
    rates = {name: kappa * shape[name] for name in CHANNELS}
    return ParameterVector(**rates, kappa=kappa, beta=kappa * multiplier, local=local)


def _linearise(
    effects: MeanEffects, parameters: ParameterVector
) -> tuple[Array, Array, dict[str, float], dict[str, Array]]:
    """Return the effect, the slopes that the test sees, and the quantities and their gradients."""

    def solve(response: Response) -> tuple[Array, Array]:
        effect, slopes = effect_and_slopes(response, parameters)
        return effect, np.column_stack([*slopes.values()])

    changes, slopes = solve(effects.changes)
    initial, initial_slopes = (None, None) if effects.initial is None else solve(effects.initial)
    values, gradients = parameters._asdict(), dict(UNIT_VECTORS)
    add_ratios(values, gradients)
    means = without_rounding(effects.average(changes, initial), np.abs(changes).max())
    values |= zip(effects.means, means.tolist(), strict=True)
    gradients |= zip(effects.means, effects.average(slopes, initial_slopes), strict=True)
    return changes if initial is None else changes + initial, slopes, values, gradients


def _covariance(slopes: Mapping[str, Array], estimated: list[str]) -> Array:
    """Return the delta method's covariance, from the slopes of scores that have unit variance."""
    columns = np.array(
        [slope if name in estimated else 0 * slope for name, slope in slopes.items()]
    )
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    gram = (columns * scale) @ (columns * scale).T
    return np.linalg.inv(gram + 1e-10 * np.eye(len(gram))) * scale * scale.T


def _term(estimate: float, ends: list[float], variance: float = math.nan) -> Term:
    error = math.sqrt(abs(variance))
    return Term(estimate, error, min(ends[0], estimate), max(ends[1], estimate))


def _effects_within(
    effects: MeanEffects,
    tested: list[TestedPoints],
    max_range: float,
    ends: Mapping[str, list[float]],
) -> dict[str, Term]:
    scan, point = best_point(tested, max_range)
    multiplier, local = scan.sizes[point]
    means = multiplier * scan.weights[point] @ scan.effects + local * effects.own
    values = dict(zip(effects.means, means.round(12), strict=True)) | {"multiplier": multiplier}
    return {name: _term(float(value), ends[name]) for name, value in values.items()}


def _profile(tested: list[TestedPoints], df: int) -> Array:
    """Return each range, its best p-value on the chi-squared scale, and the multiplier there."""
    rows = []
    for scan, points, _, p_values in tested:
        ranges = np.sqrt(scan.shapes["nu_s"][points])
        rows.append(np.column_stack([ranges, special.chdtri(df, p_values), scan.sizes[points, 0]]))
    table = np.unique(np.vstack(rows), axis=0)
    return table[np.unique(table[:, 0], return_index=True)[1]]


def _spillover_test(tested: list[TestedPoints]) -> TestResult:
    """Return the greatest p-value among the points at which nothing spreads."""
    found, spreads = list[tuple[float, float]](), False
    for scan, points, _, p_values in tested:
        still = ~np.any([scan.shapes[name][points] for name in CHANNELS], axis=0)
        found += zip(p_values[still], scan.misfit[points[still]], strict=True)
        spreads |= not still.all()
    if not spreads:
        return "the model has no channel"
    p_value, misfit = max(found)
    return JointTest(float(misfit), len(scan.outcome), math.inf, float(p_value))


def _jump_test(
    tested: list[TestedPoints], source: Array, scores: Array, slopes: Array
) -> TestResult:
    """Rank what a local part gains against all that chance could let it gain."""
    spare = unexplained(scores, slopes)
    if not len(spare) or isinstance(_spillover_test(tested), str):
        return "a local part cannot be told from the rest of the effect"
    without, with_local = (
        min(scan.best_sizes(own)[1][points].min() for scan, points, *_ in tested)
        for own in (None, source)
    )
    statistics = np.sum(spare**2, axis=0)
    # Without a local part in the fit, the gain cannot exceed what the fit leaves.
    statistics[0] = min(
        without - with_local, math.inf if tested[0].scan.source is not None else statistics[0]
    )
    return ranked(statistics, len(spare))
