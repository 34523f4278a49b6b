"""Regressions on exposure to other units' policy. They do not assume the master equation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spillover.estimation.estimate import JointTest, Term
from spillover.estimation.kernels import Kernel, default_bandwidth, radial_weights, spatial_kernel
from spillover.estimation.projection import Projection
from spillover.estimation.regression import Regression, regress
from spillover.model.parameters import Array
from spillover.solvers.units import as_network, row_shares

# In periods. Together, averages this long mimic a unit's own adjustment at any rate of decay.
MEMORIES = (2, 8, 1, 4, 32)


def link_shares(network: Any, size: int) -> sparse.csr_array:
    """Return the network without self-links and with rows that sum to one; an island's is zero."""
    links = as_network(network, size)
    return row_shares(links - sparse.diags_array(links.diagonal()))


def moving_average(table: Array, kept: Array) -> Array:
    """Average each row with those before it. Each step keeps a share of the last average."""
    average = table.astype(float)
    for period, share in enumerate(kept, 1):
        average[period] += share * (average[period - 1] - average[period])
    return average


def exposures(policy: Array, points: Array, network: Any = None) -> dict[str, Array]:
    r"""Return the own source and the paper's three exposures (its section 3.4).

    .. math::

        Y_{it} = b\, S_{it} + b_s \frac{\sum_{j \ne i} w_{ij} S_{jt}}{\sum_{j \ne i} w_{ij}}
        + b_n \sum_j G_{ij} S_{jt} + b_\lambda \sum_j w_{ij} G_{ij} S_{jt} + \dots

    The weight :math:`w_{ij}` is the spherical kernel that reaches zero at twice the
    `default_bandwidth`, and :math:`G` is the network with rows that sum to one. The regression is
    static: where effects build up slowly, it averages over the adjustment.

    Parameters
    ----------
    policy : array of shape (periods, units)
        Of every unit, with or without an outcome. Each result has this shape too.
    points : array of shape (units, dimensions)
        With no dimensions where there is no map.
    network : matrix of shape (units, units), optional
        Entry (i, j) is the exposure of i to j.
    """
    found = {"own": policy}
    if points.size:
        reach = 2 * default_bandwidth(points)
        columns = np.column_stack([np.ones(len(points)), policy.T])
        total, *sums = (spatial_kernel(points, reach).apply(columns) - columns).T
        found["spatial"] = sums / np.where(total > 1e-9, total, np.inf)
    if network is not None:
        links = link_shares(network, len(points)).tocoo()
        found["network"] = policy @ links.T
        if points.size:
            u = np.minimum(np.linalg.norm(points[links.row] - points[links.col], axis=1) / reach, 1)
            links.data *= radial_weights(u)
            found["interaction"] = policy @ links.T
    return found


def spillover_regressors(policy: Array, points: Array, network: Any = None) -> dict[str, Array]:
    r"""Return the regressors of the paper's test for spillovers (its section 3.1).

    .. math::

        Y = \beta_s S + \beta_d f(d) + \beta_n \tilde N + \beta_\lambda f(d) \tilde N + \dots,
        \qquad H_0: \beta_d = \beta_n = \beta_\lambda = 0

    Here :math:`f(d) = e^{-d/h}`, for the distance :math:`d` to the nearest treated unit and the
    `default_bandwidth` :math:`h`. :math:`\tilde N` is the network's exposure. The arguments and
    the results are as for `exposures`.

    A panel also controls for the unit's past sources, or an effect that builds up slowly would pass
    for a spillover. The null is an effect that is linear in the unit's own sources: as
    :math:`f = 1` for every treated unit, one that is not linear in the dose is rejected too.
    """
    found, steps = {"own": policy}, len(policy) - 1
    for memory in MEMORIES[:steps]:
        found[f"past {memory}"] = moving_average(policy, np.full(steps, np.exp(-1 / memory)))
    if points.size:
        found["proximity"] = _proximity(policy != 0, points)
    if network is not None:
        found["network"] = policy @ link_shares(network, len(points)).T
        if points.size:
            found["interaction"] = found["proximity"] * found["network"]
    return found


def _proximity(treated: Any, points: Array) -> Array:
    table, scale = treated.astype(float), default_bandwidth(points)
    for period, on in enumerate(treated):
        if period and (on == treated[period - 1]).all():
            table[period] = table[period - 1]
        elif on.any() and not on.all():
            table[period, ~on] = np.exp(-KDTree(points[on]).query(points[~on])[0] / scale)
    return table


def _regress(
    outcome: Array, columns: Mapping[str, Array], projection: Projection, kernel: Kernel
) -> tuple[Regression, list[str], list[int]]:
    """Regress on the columns that add to those before. Name them, and say which are exposures."""
    matrix = np.column_stack([column.ravel() for column in columns.values()])
    _, kept = projection.independent(matrix)
    names = [list(columns)[index] for index in kept]
    others = [index for index, name in enumerate(names) if not name.startswith(("own", "past"))]
    if not others:
        raise ValueError("no exposure varies apart from a unit's own source")
    return regress(outcome, matrix[:, kept], projection, kernel), names, others


def spillover_test(
    outcome: Array, columns: Mapping[str, Array], projection: Projection, kernel: Kernel
) -> JointTest:
    """Test that only a unit's own sources matter, among ``columns`` with a value for each row.

    A column that is collinear is not tested, which the result's ``df`` shows.
    """
    regression, _, others = _regress(outcome, columns, projection, kernel)
    return regression.test(others)


def exposure_terms(
    outcome: Array,
    columns: Mapping[str, Array],
    projection: Projection,
    kernel: Kernel,
    level: float,
) -> dict[str, Term]:
    """Return the coefficients of `exposures` at the rows, and their mean ``effect`` on the treated.

    That is left out if the own source does not vary among the rows.
    """
    regression, names, _ = _regress(outcome, columns, projection, kernel)
    terms = {name: regression.term(index, level) for index, name in enumerate(names)}
    if "own" in names:
        treated = columns["own"] != 0
        means = np.array([columns[name][treated].mean() for name in names])
        terms["effect"] = regression.term(means, level)
    return terms
