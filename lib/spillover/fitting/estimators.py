"""The two estimators of the model, each from the inputs of a fit to an estimate and its tables."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spillover.estimation.estimate import Estimate, Outcome, Term
from spillover.estimation.exposure import link_shares
from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import cluster_kernel
from spillover.estimation.moments import NoVariation
from spillover.estimation.objective import group_means
from spillover.estimation.randomisation.estimator import (
    MeanEffects,
    fit_by_randomisation,
    whole_range,
)
from spillover.estimation.randomisation.scores import Instruments, delays, smoothers
from spillover.estimation.regression import check_level
from spillover.estimation.search import choose_coordinates
from spillover.estimation.status import (
    Doubt,
    assign_status,
    boundary_doubts,
    precision_doubts,
    range_doubts,
)
from spillover.fitting.steps import design_test
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.roles import listed
from spillover.model.parameters import Array
from spillover.results import diagnostics
from spillover.results.checks import Checks, tabulate
from spillover.results.effects import mean_effects

Tables = dict[str, Any]
UNNEEDED: dict[str, Outcome] = {
    "placebo": "every reassignment is a placebo",
    "correlation": "reassignment allows any correlation",
}


def by_gmm(
    inputs: FitInputs,
    model: dict[str, Any],
    level: float,
    blocks: Any,
    errors: str | None,
    profile: bool,
) -> tuple[FitInputs, Estimate, Tables]:
    """Estimate by the paper's GMM. With fitted errors, the inputs come back weighted."""
    geometry = inputs.geometry
    options: dict[str, Any] = model | {"level": level}
    if blocks is not None:
        options["blocks"] = tuple(listed(blocks))
    if geometry.network is not None and geometry.box is not None:
        shares = link_shares(geometry.network, len(geometry.layout.units))
        once = shares @ inputs.policy.T
        steps = [inputs.at_rows(exposure.T) for exposure in (once, shares @ once)]
        options["network_instruments"] = np.column_stack(steps)
    if errors is not None:
        inputs = inputs.with_fitted_errors(**options)
    given = inputs.response, inputs.sample.outcome, inputs.projection, inputs.kernel
    estimator = partial(gmm, *given, **options)
    estimate = _with_changes(inputs, estimator(profile=profile))
    checks = Checks(inputs, estimate)
    with_profile = partial(estimator, profile=True, intervals=("range",))
    tables = {
        "tests": checks.run,
        "by_range": partial(diagnostics.by_range, checks),
        "profile": partial(diagnostics.profile, with_profile),
    }
    return inputs, estimate, tables


def _change_means(inputs: FitInputs) -> dict[str, Array]:
    """Weights that average over the rows whose policy has changed, and over the rest."""
    if len(inputs.policy) == 1:
        return {}
    means = group_means(inputs.at_rows(inputs.policy - inputs.policy[0]))
    return {name.replace("treated", "changed"): weights for name, weights in means.items()}


def _with_changes(inputs: FitInputs, estimate: Estimate) -> Estimate:
    """Add the mean effects of a panel's changes of policy since its first period."""
    terms, geometry, means = estimate.terms, inputs.geometry, _change_means(inputs)
    if not (means and inputs.policy[0].any()):  # With no policy at first, it is all change.
        return replace(
            estimate, terms=terms | {n: terms[n.replace("changed", "treated")] for n in means}
        )
    changes = geometry.response(geometry.changes(inputs.source), geometry.layout.used)
    table = mean_effects(estimate, changes, np.array(list(means.values())))
    added = {name: Term(*row) for name, row in zip(means, table.to_numpy().tolist(), strict=True)}
    doubts = boundary_doubts(terms | estimate.ratios | added, estimate.rates, inputs.response.mixed)
    if "range" in terms:
        on_range, ridge = range_doubts(terms["range"], inputs.response.extent, estimate.max_range)
        doubts += on_range + [Doubt(list(added))] if ridge else on_range
    added = assign_status(added, doubts + precision_doubts(added))[0]
    return replace(estimate, terms=terms | added)


def by_randomisation(
    inputs: FitInputs, model: dict[str, Any], level: float
) -> tuple[Estimate, Tables]:
    """Estimate by comparing the real assignment of the policy with those that might have been."""
    check_level(level)
    design, response, geometry = inputs.assignments, inputs.response, inputs.geometry
    assert design is not None
    if model["max_range"] is None and "nu_s" in response.channels:
        model = model | {"max_range": float(f"{response.channels['nu_s'].references[-1]:.2g}")}
    coordinates = choose_coordinates(response, 1.0, **model)
    effects = _mean_effects(inputs)
    if not np.ptp(inputs.policy - inputs.policy[0] if len(inputs.policy) > 1 else inputs.policy):
        raise NoVariation("source")
    tables: Tables = {"profile": partial(diagnostics.profile, None)}

    if reason := design.too_few(level):
        given = response, inputs.sample.outcome, inputs.projection, cluster_kernel(inputs.rows[0])
        plain = _with_changes(inputs, gmm(*given, intervals=(), level=level, **model))
        names = ["any_effect", "spillover", "j", "jump", "pre_trend", "design", *UNNEEDED]
        tables["tests"] = tabulate(
            dict.fromkeys(names, "there are too few ways to reassign the policy")
        )
        return _unbounded(plain, f"{reason} The estimates are those of the ordinary fit."), tables

    instruments = Instruments(
        design, smoothers(geometry.units, coordinates.rates), delays(response.periods), inputs.rows
    )
    weights, dose = inputs.residual_weights(), float(np.abs(inputs.policy).max())
    estimate, tests, by_max_range = fit_by_randomisation(
        effects, inputs.sample.outcome, instruments, weights, coordinates, dose, level
    )
    tables["tests"] = tabulate(tests | UNNEEDED | {"design": design_test(inputs)})
    tables["by_range"] = diagnostics.by_limit(by_max_range, "max_range")
    return estimate, tables


def _mean_effects(inputs: FitInputs) -> MeanEffects:
    """Split the policy into its first value and its changes, and name the rows of each mean."""
    response, policy, geometry = inputs.response, inputs.policy, inputs.geometry
    means = group_means(response.source) | _change_means(inputs)
    if len(border := getattr(response, "border_rows", ())):
        means["border"] = np.bincount(border, minlength=len(response.source)) / len(border)
    if len(policy) == 1 or not policy[0].any():
        return MeanEffects(response, None, means)
    changes = geometry.response(policy - policy[0], geometry.layout.used)
    return MeanEffects(changes, geometry.units.response(policy[:1], None, inputs.rows[0]), means)


def _unbounded(estimate: Estimate, reason: str) -> Estimate:
    """Keep the estimates, and claim nothing about their precision."""

    def opened(terms: dict[str, Term]) -> dict[str, Term]:
        terms = {
            name: term
            if term.status == "fixed"
            else Term(term.estimate, math.nan, *whole_range(name))
            for name, term in terms.items()
        }
        return assign_status(terms, [Doubt(list(terms))])[0]

    return replace(
        estimate,
        terms=opened(estimate.terms),
        ratios=opened(estimate.ratios),
        warnings=(),
        alerts=(reason,),
        by_reassignment=True,
        max_range_binds=False,
    )
