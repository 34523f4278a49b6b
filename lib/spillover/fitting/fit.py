"""From a table to a fitted model in one call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spillover.estimation.estimate import EFFECTS, Estimate, Term, TestResult
from spillover.estimation.exposure import link_shares
from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import cluster_kernel
from spillover.estimation.moments import NoVariation, group_means
from spillover.estimation.randomisation.estimator import (
    MeanEffects,
    fit_by_randomisation,
    whole_range,
)
from spillover.estimation.randomisation.scores import Instruments, delays, smoothers
from spillover.estimation.regression import check_level
from spillover.estimation.search import choose_coordinates
from spillover.estimation.status import assign_status, change_doubts, precision_doubts
from spillover.fitting.rings import beside_model
from spillover.fitting.steps import make_record, read_inputs, run_estimator
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.map_warnings import map_warnings, shared_histories
from spillover.inputs.sample import Roles, listed, name_columns
from spillover.model.parameters import Array
from spillover.numerics import one_blas_thread
from spillover.results import diagnostics
from spillover.results.checks import Checks, design_test, tabulate
from spillover.results.effects import mean_effects
from spillover.results.record import Record
from spillover.results.result import Fit
from spillover.solvers.box.grid import Box

NOT_RUN_WITH_DESIGN: dict[str, TestResult] = {
    "placebo": "every reassignment is a placebo",
    "correlation": "reassignment allows any correlation",
}


@one_blas_thread
def fit(
    data: Any,
    *,
    outcome: str,
    source: str | Callable[..., Any],
    domain: Box | None = None,
    coords: Sequence[str] | None = None,
    lat: str | None = None,
    lon: str | None = None,
    position: str | None = None,
    unit: str | None = None,
    time: str | None = None,
    network: Any = None,
    controls: Sequence[str] = (),
    absorb: Sequence[str | Sequence[str]] = (),
    weights: str | None = None,
    cluster: str | None = None,
    bandwidth: float | None = None,
    beta: float | None = None,
    blocks: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    level: float = 0.95,
    profile: bool = False,
    period: str | float | None = None,
    assigned_by: str | Sequence[str] | None = None,
    strata: str | None = None,
    errors: str | None = None,
    max_range: float | None = None,
    local: bool = False,
    assignments: Any = None,
    draws: int | None = None,
    seed: int | None = None,
    distance_unit: str = "miles",
) -> Fit:
    r"""Fit the master equation to a cross-section or a panel.

    .. math:: Y_{it} = \tau_{it}(\nu_s, \nu_n, \lambda, \kappa, \beta) + X_{it}^\top\gamma
        + \text{fixed effects} + \varepsilon_{it}

    With a ``domain`` or a ``position`` the equation is solved on a box; otherwise on the units
    as they come, which need coordinates, a network or both. The estimator is the paper's GMM,
    unless ``assigned_by`` or ``assignments`` states a design. Whatever is left out or filled in is
    listed in the result's ``warnings``.

    Parameters
    ----------
    data : data frame
        One row for each unit and period, in pandas, polars or Arrow. Named levels of a pandas
        index count as columns.
    outcome : str
        The treatment of a row without an outcome still counts towards its neighbours' exposure.
    source : str or callable
        The policy: a column, or a function of ``(x1, x2, alpha)`` and perhaps ``t`` on
        ``domain``. Zero means untreated.
    domain : Box, optional
        Needed with a function. With a ``position`` it defaults to the box round the data.
    coords : tuple of str, optional
        Two columns of planar coordinates. Distances are in their unit.
    lat, lon : str, optional
        Columns of degrees, in place of ``coords``. Distances are in ``distance_unit``.
    position : str, optional
        The column of market positions :math:`\alpha`.
    unit, time : str, optional
        Together they make a panel, with unit and time effects. A cross-section is taken to be in
        steady state, and needs ``unit`` only to match the labels of a network.
    network : object, optional
        An edge list (i, j and perhaps a weight: i is exposed to j), a sparse matrix in the
        order of the sorted units, a networkx graph, libpysal weights, or the name of a column
        whose groups link everyone in them. Without ``unit``, a unit's label is its row's index.
        On a box the network supplies instruments.
    controls : list of str, optional
        A categorical one is absorbed as a fixed effect.
    absorb : list, optional
        Further fixed effects: columns, or interactions such as ``"region^year"`` or
        ``("region", "year")``.
    weights : str, optional
        A column of regression weights.
    cluster : str, optional
        A column to cluster on, in place of the spatial-network HAC.
    bandwidth : float, optional
        The distance beyond which the HAC takes errors to be uncorrelated.
    beta : float, optional
        Fix the scale of the source, which lets a cross-section identify :math:`\kappa`.
    blocks : list of str, optional
        The moments to use, among "border", "network", "entropy" and "sensitivities".
    channels : list of str, optional
        The rates to estimate, among "nu_s", "nu_n" and "lam". By default, all that the data can
        show; an empty list is the model without spillovers.
    level : float
        Confidence level of every interval.
    profile : bool
        Trace the objective over the range now. Otherwise part of the fit is repeated when that
        is first plotted or saved.
    period : str or float, optional
        What the time column means, where that is in doubt: "year", "quarter", "month", "week",
        "day", a date format such as ``"%d/%m/%Y"``, or a number, the length of one period.
    assigned_by : str or list of two str, optional
        The column of groups, such as states, for which the policy was set. Estimates, intervals
        and tests then come from randomisation inference, which shuffles the groups' policy
        histories among them. That holds under any correlation of the errors, if the histories
        were as good as randomly assigned. Units with no group were never eligible. It may be the
        ``unit`` column. Two columns, such as ``["village", "household"]``, state a trial in two
        stages: villages got a share, and then households were drawn.
    strata : str, optional
        A column within whose levels alone the groups are reassigned.
    errors : {"fitted"}, optional
        Fit the errors' covariance and weight by it, where there is nothing to reassign.
    max_range : float, optional
        The longest range that you entertain. With a design it defaults to about a tenth of
        the map's diagonal.
    local : bool
        Add ``local`` times a row's own source: a part of the effect that stays put. With the
        opposite sign to the multiplier, it is displacement.
    assignments : callable or table, optional
        Any other design. ``assignments(rng)`` returns the source column as it might have been,
        using the NumPy generator ``rng``. A table has such a column for each draw.
    draws, seed : int, optional
        Of the reassignments: by default 999, or fewer for a very large design, and 0.
    distance_unit : {"miles", "km"}
        Of ranges and bandwidths, with ``lat`` and ``lon``.

    Returns
    -------
    Fit

    Examples
    --------
    The east of a map is treated. The true multiplier is 1, and the true range is 5.

    >>> import numpy as np, pandas as pd, spillover as sp
    >>> rng = np.random.default_rng(0)
    >>> x, y = np.mgrid[-29.5:30, :10].reshape(2, -1)
    >>> effect = np.where(x > 0, 1 - np.exp(-x / 5) / 2, np.exp(x / 5) / 2)
    >>> df = pd.DataFrame({"x": x, "y": y, "s": x > 0, "z": effect + rng.normal(0, 0.02, 600)})
    >>> fit = sp.fit(df, outcome="z", source="s", coords=("x", "y"))
    >>> fit.tidy().loc[["multiplier", "range"], "estimate"].round().to_dict()
    {'multiplier': 1.0, 'range': 5.0}
    """
    roles = name_columns(
        coords, lat, lon, controls, absorb, outcome=outcome,
        source=None if callable(source) else source, distance_unit=distance_unit,
        position=position, unit=unit, time=time, period=period, weights=weights, cluster=cluster,
        assigned_by=assigned_by, strata=strata,
    )  # fmt: skip
    _check_options(roles, source, domain, network)
    inputs = read_inputs(
        data, roles, bandwidth, errors, network=network, domain=domain,
        source_function=source if callable(source) else None,
        assignments=assignments, draws=draws, seed=seed,
    )  # fmt: skip
    _check_model(inputs, local, blocks)

    model: dict[str, Any] = {"beta": beta, "max_range": max_range, "local": local}
    model["channels"] = None if channels is None else tuple(listed(channels))
    if inputs.assignments is None:
        return run_estimator(by_gmm, inputs, model, level, blocks, errors, profile)
    return run_estimator(by_randomisation, inputs, model, level)


def _check_options(roles: Roles, source: Any, domain: Box | None, network: Any) -> None:
    if source is None or roles.outcome is None:
        raise ValueError("the fit needs an outcome and a source")
    if not roles.place and (network is None or domain is not None):
        raise ValueError(
            "say where the units are: either coords (two columns), or both lat and lon; on units, "
            "a network alone will do, and for a distance from one source there is fit_decay"
        )
    if callable(source) and domain is None:
        raise ValueError("a source that is a function needs its domain, a Box")
    if domain is not None and not isinstance(domain, Box):
        raise TypeError(f"domain must be a Box, not a {type(domain).__name__}")
    if domain is not None and roles.degrees:
        raise ValueError("a domain is planar, so it needs coords and not lat and lon")


def _check_model(inputs: FitInputs, local: bool, blocks: Any) -> None:
    response, roles = inputs.response, inputs.roles
    if inputs.geometry.box is not None and roles.position is None and "nu_n" in response.channels:
        raise ValueError("the source varies with alpha, so name the column of positions")
    if blocks is not None and inputs.assignments is not None:
        raise ValueError("a design has its own moments and weights: leave out blocks and errors")
    if local and not inputs.independent(response.source[:, None]):
        raise ValueError(
            "local=True cannot be estimated: the fixed effects and controls absorb a row's own "
            "source. Leave out local, or the effects that absorb it"
        )


def by_gmm(
    inputs: FitInputs,
    model: dict[str, Any],
    level: float,
    blocks: Any,
    errors: str | None,
    profile: bool,
) -> Record:
    """Estimate by the paper's GMM."""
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
    estimate = _add_change_terms(inputs, estimator(profile=profile))
    with_profile = partial(estimator, profile=True, intervals=("range",))
    return _record(inputs, estimate, {"profile": partial(diagnostics.profile, with_profile)})


def _change_means(inputs: FitInputs) -> dict[str, Array]:
    """Weights that average over the rows whose policy has changed, and over the rest."""
    if len(inputs.policy) == 1:
        return {}
    means = group_means(inputs.at_rows(inputs.policy - inputs.policy[0]))
    return {name.replace("treated", "changed"): weights for name, weights in means.items()}


def _add_change_terms(inputs: FitInputs, estimate: Estimate) -> Estimate:
    """Add the mean effects of a panel's changes of policy since its first period."""
    terms, geometry, means = estimate.terms, inputs.geometry, _change_means(inputs)
    if not (means and inputs.policy[0].any()):  # With no policy at first, it is all change.
        return replace(
            estimate, terms=terms | {n: terms[n.replace("changed", "treated")] for n in means}
        )
    changes = geometry.response(geometry.changes(inputs.source), geometry.layout.used)
    table = mean_effects(estimate, changes, np.array(list(means.values())))
    added = {name: Term(*row) for name, row in zip(means, table.to_numpy().tolist(), strict=True)}
    doubts = change_doubts(added, estimate, inputs.response.extent, inputs.response.mixed)
    added, _ = assign_status(added, doubts)
    return replace(estimate, terms=terms | added)


def by_randomisation(inputs: FitInputs, model: dict[str, Any], level: float) -> Record:
    """Estimate by comparing the real assignment of the policy with those that might have been."""
    check_level(level)
    design, response, policy = inputs.assignments, inputs.response, inputs.policy
    assert design is not None
    limited = dict(model)
    if model["max_range"] is None and "nu_s" in response.channels:
        limited["max_range"] = float(f"{response.channels['nu_s'].references[-1]:.2g}")
    coordinates = choose_coordinates(response, 1.0, **limited)
    if not np.ptp(policy - policy[0] if len(policy) > 1 else policy):
        raise NoVariation("source")

    by_max_range: dict[float, dict[str, Term]] = {}
    if reason := design.too_few(level):
        estimate = _unbounded(inputs, limited, level, reason)
        names = [
            "any_effect",
            "spillover",
            "j",
            "jump",
            "pre_trend",
            "design",
            *NOT_RUN_WITH_DESIGN,
        ]
        tests: dict[str, TestResult] = dict.fromkeys(
            names, "there are too few ways to reassign the policy"
        )
    else:
        smoothed = smoothers(inputs.geometry.units, coordinates.rates)
        instruments = Instruments(design, smoothed, delays(response.periods), inputs.rows)
        estimate, tests, by_max_range = fit_by_randomisation(
            _mean_effects(inputs), inputs.sample.outcome, instruments, inputs.residual_weights(),
            coordinates, float(np.abs(policy).max()), level,
        )  # fmt: skip
        tests |= NOT_RUN_WITH_DESIGN | {"design": design_test(inputs)}
    tables = {"tests": tabulate(tests), "by_range": diagnostics.by_limit(by_max_range, "max_range")}
    return _record(inputs, estimate, tables, default_max_range=model["max_range"] is None)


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


def _unbounded(inputs: FitInputs, model: dict[str, Any], level: float, reason: str) -> Estimate:
    """Return the GMM's estimates, and claim nothing about their precision."""
    kernel = cluster_kernel(inputs.rows[0])
    given = inputs.response, inputs.sample.outcome, inputs.projection, kernel
    estimate = _add_change_terms(inputs, gmm(*given, intervals=(), level=level, **model))
    terms = estimate.terms | estimate.ratios
    for name, term in terms.items():
        if term.status != "fixed":
            terms[name] = Term(term.estimate, math.nan, *whole_range(name))
    terms, _ = assign_status(terms, precision_doubts(terms))
    return replace(
        estimate,
        terms={name: terms[name] for name in estimate.terms},
        ratios={name: terms[name] for name in estimate.ratios},
        warnings=(),
        alerts=(f"{reason} The estimates are those of the ordinary fit.",),
        by_reassignment=True,
        max_range_binds=False,
    )


def _record(
    inputs: FitInputs, estimate: Estimate, tables: dict[str, Any], default_max_range: bool = False
) -> Record:
    """Add the tables of a fit of the model, and what is doubtful about the map.

    Any of the estimator's own ``tables`` takes the place of the usual one.
    """
    geometry, policy, extent = inputs.geometry, inputs.policy, inputs.response.extent
    checks = Checks(inputs, estimate)
    usual = {
        "tests": checks.run,
        "by_range": partial(diagnostics.by_range, checks),
        "profile": partial(diagnostics.profile, None),
        "conventional": partial(diagnostics.conventional, inputs),
        "workflow": partial(diagnostics.workflow, inputs),
        "decomposition": partial(diagnostics.decomposition, inputs),
        "distance": partial(diagnostics.across_border, inputs),
        "rings": partial(beside_model, inputs),
        "event_time": partial(diagnostics.event_time, inputs),
    }
    dose = float(np.ptp(policy))
    doses = dict.fromkeys([*EFFECTS, "direct"], 1.0) | {"multiplier": dose, "local": dose}
    doses["beta"] = dose * (geometry.layout.period_length or 1)
    inputs.sample.warnings.extend(
        map_warnings(geometry, policy, extent, estimate.terms.get("range"))
    )
    return make_record(
        inputs, estimate, usual | tables, doses, channels=list(inputs.response.channels),
        extent=extent, default_max_range=default_max_range,
        advice="" if estimate.by_reassignment else shared_histories(geometry, policy),
    )  # fmt: skip
