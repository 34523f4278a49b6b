"""The steps that `fit`, `fit_decay` and `fit_rings` share, from a table to a record."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spillover.estimation.estimate import Estimate, Outcome
from spillover.estimation.exposure import link_shares
from spillover.estimation.kernels import cluster_kernel, spatial_kernel
from spillover.estimation.moments import NoVariation
from spillover.estimation.projection import Projection
from spillover.estimation.randomisation.ranks import balance_test
from spillover.estimation.randomisation.scores import Assignments
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.geometry import Geometry, Policy
from spillover.inputs.networks import read_links
from spillover.inputs.periods import read_periods
from spillover.inputs.sample import Observations, Roles, read_sample
from spillover.results import diagnostics
from spillover.results.record import Description, Record


def read_table(
    data: pd.DataFrame, roles: Roles, network: Any = None
) -> tuple[Observations, Geometry]:
    """Check the table and the network, and arrange them as arrays."""
    if roles.time is not None and roles.unit is None:
        if roles.distance is None:
            raise ValueError("a panel needs the unit column as well as the time column")
        # Repeated cross-sections have period effects, and no unit effects.
        roles = replace(roles, time=None, period=None, absorb=[*roles.absorb, [roles.time]])
    sample = read_sample(data, roles)
    links = None if network is None else read_links(network, sample, roles, data)
    return sample, Geometry(sample.layout, links, None)


def build_inputs(
    data: pd.DataFrame,
    roles: Roles,
    sample: Observations,
    geometry: Geometry,
    source: Policy,
    bandwidth: float | None,
    errors: str | None,
    design: Assignments | None = None,
) -> FitInputs:
    """Add the fixed effects, and say which errors may be correlated."""
    if errors not in (None, "fitted"):
        raise ValueError(f'errors must be "fitted" or left out, not {errors!r}')
    if errors is not None and design is not None:
        raise ValueError("a design has its own moments and weights: leave out blocks and errors")
    layout, effects, clusters = sample.layout, [*sample.effects.values()], sample.cluster
    unit = layout.unit[layout.used]
    projection = Projection(
        len(unit), sample.controls, effects, sample.weights, sample.control_names
    )
    if clusters is not None and bandwidth is not None:
        raise ValueError("give cluster or bandwidth, not both: clustering replaces the spatial HAC")
    if design is not None and clusters is None and bandwidth is None:
        group = design.cluster[unit]
        clusters = np.where(group >= 0, group, len(design.cluster) + unit)
    if clusters is not None:
        kernel = cluster_kernel(clusters)
    else:
        near: dict[str, Any] = {"position": layout.position, "network": geometry.network}
        kernel = spatial_kernel(geometry.points, bandwidth, sites=unit, **near)
    dates = layout.period[layout.used]
    if roles.time is not None and roles.unit is None:  # Repeated cross-sections have an order too.
        column = layout.column(data, roles.time).iloc[layout.used]
        dates = read_periods(column, roles.period, sample.warnings.append)[0]
    policy = geometry.at_units(source)
    return FitInputs(geometry, sample, source, policy, projection, kernel, clusters, design, dates)


@contextmanager
def naming_columns(roles: Roles, inputs: FitInputs) -> Iterator[None]:
    """Give an estimator's complaint of no variation the name of the column."""
    try:
        outcome, projection = inputs.sample.outcome[:, None], inputs.projection
        if np.linalg.norm(projection.residualize(outcome)) <= 1e-9 * projection.lengths(outcome):
            raise NoVariation("outcome")
        yield
    except NoVariation as error:
        column = roles.outcome if error.which == "outcome" else roles.source or roles.distance
        subject = f"the {error.which}" if column is None else f"the column {column!r}"
        reason = " beyond the fixed effects and controls"
        if error.which == "source" and roles.source and np.ptp(inputs.policy) == 0:
            reason = f": it is {inputs.policy.flat[0]:g} everywhere"
        elif error.which == "source" and roles.time:
            reason += "; a panel needs it to change in some units and not in others"
        raise ValueError(f"{subject} has no variation{reason}") from None


def design_test(inputs: FitInputs) -> Outcome:
    """Compare the real assignment with the draws, by places, controls and exposures."""
    assert inputs.assignments is not None
    geometry, (periods, units) = inputs.geometry, inputs.policy.shape
    neighbours, traits = [], [*geometry.layout.planar.T]
    if geometry.mapped:
        neighbours.append(geometry.units.weights.sign())
    if (links := geometry.network) is not None:
        neighbours.append(link_shares(links, units))
        traits += [links.sign().sum(axis=axis) for axis in (0, 1)]
    table = np.zeros((units, periods, len(traits) + inputs.sample.controls.shape[1]))
    for at, trait in enumerate(traits):
        table[..., at] = trait[:, None] - trait.mean()
    controls = inputs.sample.controls
    table[(*inputs.rows, np.s_[len(traits) :])] = controls - controls.mean(axis=0)
    return balance_test(inputs.assignments, table, neighbours)


def make_record(
    inputs: FitInputs,
    roles: Roles,
    estimate: Estimate,
    tables: Mapping[str, Any],
    doses: Mapping[str, float],
    **described: Any,
) -> Record:
    """Put beside an estimate its tables, the names of what was fitted, and how it was read.

    ``doses`` takes each term to the change of policy that makes it an effect on the outcome.
    """
    sample = inputs.sample
    about = Description(
        outcome=str(roles.outcome),
        source=None if roles.source is None else str(roles.source),
        place=[str(name) for name in roles.place],
        controls=[str(name) for name in sample.control_names],
        effects=list(sample.effects),
        weights=None if roles.weights is None else str(roles.weights),
        covariance=inputs.covariance,
        warnings=list(dict.fromkeys(sample.warnings)),
        notes=sample.notes,
        outcome_range=float(np.ptp(sample.outcome)),
        distance=None if roles.distance is None else str(roles.distance),
    )
    verdict = partial(diagnostics.verdict, doses)
    tables = {**tables, "verdict": verdict}
    return Record(estimate, replace(about, **described), inputs.geometry, inputs.policy, tables)
