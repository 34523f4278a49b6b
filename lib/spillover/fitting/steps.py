"""The one path from a table to a result, which `fit`, `fit_decay` and `fit_rings` all take.

Each calls `read_inputs` and then `run_estimator`. Each estimator ends with `make_record`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spillover.estimation.estimate import Estimate
from spillover.estimation.kernels import cluster_kernel, spatial_kernel
from spillover.estimation.moments import NoVariation
from spillover.estimation.projection import Projection
from spillover.estimation.randomisation.scores import Assignments
from spillover.inputs.assignments import read_design
from spillover.inputs.columns import as_table
from spillover.inputs.fit_inputs import FitInputs
from spillover.inputs.geometry import Geometry, enclosing_box, read_curve
from spillover.inputs.networks import read_links
from spillover.inputs.sample import Observations, Roles, read_sample
from spillover.model.parameters import Index
from spillover.results import diagnostics
from spillover.results.record import Description, Record
from spillover.results.result import Fit
from spillover.solvers.box.grid import Box


def read_inputs(
    data: Any,
    roles: Roles,
    bandwidth: float | None,
    errors: str | None,
    *,
    network: Any = None,
    source_function: Callable[..., Any] | None = None,
    domain: Box | None = None,
    curve_geometry: str | None = None,
    assignments: Any = None,
    draws: int | None = None,
    seed: int | None = None,
) -> FitInputs:
    """Check what the user gave, and turn it into arrays. Most arguments are those of `fit`."""
    data = as_table(data)
    sample = read_sample(data, roles)
    layout = sample.layout

    links = None if network is None else read_links(network, sample, roles, data)
    if domain is None and roles.position is not None:
        domain = enclosing_box(layout)
    curve = None
    if curve_geometry is not None:
        curve = read_curve(sample, str(roles.distance), curve_geometry)
    geometry = Geometry(layout, links, domain, curve)

    design = read_design(data, roles, sample, geometry, assignments, draws, seed)
    if errors not in (None, "fitted"):
        raise ValueError(f'errors must be "fitted" or left out, not {errors!r}')
    if errors is not None and design is not None:
        raise ValueError("a design has its own moments and weights: leave out blocks and errors")

    unit, effects = layout.unit[layout.used], list(sample.effects.values())
    projection = Projection(
        len(unit), sample.controls, effects, sample.weights, sample.control_names
    )
    clusters = _choose_clusters(sample, design, bandwidth)
    if clusters is None:
        kernel = spatial_kernel(
            geometry.points, bandwidth, sites=unit, position=layout.position, network=links
        )
    else:
        kernel = cluster_kernel(clusters)

    source = sample.filled_policy if source_function is None else source_function
    policy = geometry.at_units(source)
    return FitInputs(
        data, roles, geometry, sample, source, policy, projection, kernel, clusters, design
    )


def _choose_clusters(
    sample: Observations, design: Assignments | None, bandwidth: float | None
) -> Index | None:
    """Return the user's clusters, or else a design's groups; None stands for the spatial HAC."""
    if sample.cluster is not None and bandwidth is not None:
        raise ValueError("give cluster or bandwidth, not both: clustering replaces the spatial HAC")
    if sample.cluster is not None or bandwidth is not None or design is None:
        return sample.cluster
    unit = sample.layout.unit[sample.layout.used]
    group = design.cluster[unit]
    # A unit that was never eligible is a cluster by itself.
    return np.where(group >= 0, group, len(design.cluster) + unit)


def run_estimator(estimator: Callable[..., Record], inputs: FitInputs, *options: Any) -> Fit:
    """Return ``estimator(inputs, *options)`` as a `Fit`, or name the column that does not vary."""
    roles = inputs.roles
    try:
        if not inputs.projection.remainder(inputs.sample.outcome):
            raise NoVariation("outcome")
        return Fit(estimator(inputs, *options), inputs.data)
    except NoVariation as error:
        column = roles.outcome if error.which == "outcome" else roles.source or roles.distance
        subject = f"the {error.which}" if column is None else f"the column {column!r}"
        reason = " beyond the fixed effects and controls"
        if error.which == "source" and roles.source and np.ptp(inputs.policy) == 0:
            reason = f": it is {inputs.policy.flat[0]:g} everywhere"
        elif error.which == "source" and roles.time:
            reason += "; a panel needs it to change in some units and not in others"
        raise ValueError(f"{subject} has no variation{reason}") from None


def make_record(
    inputs: FitInputs,
    estimate: Estimate,
    tables: Mapping[str, Any],
    doses: Mapping[str, float],
    **described: Any,
) -> Record:
    """Put beside an estimate its tables, the names of what was fitted, and how it was read.

    Parameters
    ----------
    tables : dict
        As in `Record`. It must hold "tests".
    doses : dict
        Takes each term to the change of policy that makes it an effect on the outcome.
    **described
        Further fields of the `Description`.
    """
    sample, roles = inputs.sample, inputs.roles
    about = Description(
        outcome=str(roles.outcome),
        source=None if roles.source is None else str(roles.source),
        place=[str(name) for name in roles.place],
        controls=sample.control_names,
        effects=list(sample.effects),
        weights=None if roles.weights is None else str(roles.weights),
        covariance=inputs.covariance,
        warnings=list(dict.fromkeys(sample.warnings)),
        notes=sample.notes,
        outcome_range=float(np.ptp(sample.outcome)),
        distance=None if roles.distance is None else str(roles.distance),
    )
    tables = {**tables, "verdict": partial(diagnostics.verdict, doses)}
    return Record(estimate, replace(about, **described), inputs.geometry, inputs.policy, tables)
