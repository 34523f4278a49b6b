"""Worlds in which the master equation or its errors are wrong, on the paper's map."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from spillover.estimation.errors import Places, with_fitted_errors
from spillover.estimation.exposure import link_shares
from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import spatial_kernel
from spillover.estimation.projection import Projection
from spillover.model.parameters import Array, Parameters
from spillover.replication.conventional import Effects
from spillover.replication.design import BORDER, BOX, FINE_BOX, Sample, Truth, border_mean, policy
from spillover.solvers.box import steady
from spillover.solvers.box.grid import Grid
from spillover.solvers.box.operator import BoxOperator
from spillover.solvers.box.response import gridded_policy
from spillover.solvers.box.sources import node_averages


def band(share: float, width: float = 20.0, multiplier: float = 4.0) -> Truth:
    """The untreated within ``width`` miles get a flat share of the effect; the treated lose none.

    A negative share is displacement: the policy draws activity away from the other side.
    """

    def tau(x1: Array, x2: Array, alpha: Array) -> Array:
        reach = np.where(x1 > BORDER, 1.0, share * (x1 > BORDER - width))
        return multiplier * reach * policy(np.full_like(x1, np.inf), x2, alpha)

    return Truth(lambda points, network: tau(*points.T), multiplier, border_mean(tau))


def contagion(share: float, multiplier: float = 4.0) -> Truth:
    r"""Effects pass along the links themselves: :math:`\tau = m (S + c\,GS)`, rows of G sum to 1.

    Links are symmetric about the border, so partners there have half the treated's mean source.
    """

    def effect(points: Array, network: sparse.csr_array) -> Array:
        source = policy(*points.T)
        return multiplier * (source + share * (link_shares(network, len(source)) @ source))

    return Truth(effect, multiplier, multiplier * border_mean(policy) * (1 + share / 2))


@lru_cache(maxsize=8)
def nonlinear(theta: Parameters, strength: float) -> Truth:
    r"""The equation as the paper's section 3.2 prints it, solved by fixed-point iteration.

    .. math::
        0 = \nu_s \nabla^2\tau + \nu_n \tau_{\alpha\alpha} - \kappa\tau
        + \lambda\, \tau_{x_1} \tau_\alpha + \beta S

    ``strength`` is :math:`\lambda`; the linear term's ``theta.lam`` is not used.
    """
    if theta.nu_s == 0 or theta.nu_n == 0:
        raise ValueError("a product of slopes needs a smooth field, so positive nu_s and nu_n")
    assert FINE_BOX.shape is not None
    grid = Grid(FINE_BOX, (FINE_BOX.shape[0], 1, FINE_BOX.shape[2]))
    operator, rates = BoxOperator(grid), replace(theta, lam=0).rates
    load = theta.beta * node_averages(lambda *at: policy(*at)[None], grid)
    field = np.zeros(grid.shape)
    for _ in range(100):
        across, along = np.gradient(field, *grid.steps[[0, 2]], axis=(0, 2))
        across[[0, -1]] = along[..., [0, -1]] = 0  # No flux crosses a wall.
        previous = field
        field = steady(operator, rates, load + strength * across * along, False)
        field = field.reshape(grid.shape)
        change = np.abs(field - previous).max()
        if not 1e-9 < change < 1e3:
            break
    if change > 1e-9:
        raise ValueError(f"the iteration does not settle at strength {strength}; try a smaller one")

    def tau(x1: Array, x2: Array, alpha: Array) -> Array:
        return grid.interpolator(np.column_stack([x1, x2, alpha])) @ field.ravel()

    return Truth(lambda points, network: tau(*points.T), theta.multiplier, border_mean(tau))


def fit_with_errors(sample: Sample, fitted: bool) -> Effects:
    """The study's GMM, weighted by the errors' fitted covariance or not.

    Its diagnostics are the p-value of Hansen's J and the lower end of the range's interval.
    """
    units, places = len(sample.outcome), sample.points[:, :2]
    response, outcome = gridded_policy(BOX, policy).observed_at(sample.points), sample.outcome
    kernel = spatial_kernel(places, position=sample.points[:, 2])
    exposure = link_shares(sample.lagged_network, units) @ sample.source
    model: dict[str, Any] = {"beta": 1.0, "network_instruments": exposure[:, None]}
    projection = Projection(units, sample.controls)
    if fitted:
        projection = with_fitted_errors(
            response, outcome, projection, kernel, Places(places), **model
        )
    wanted = "direct", "border", "range"
    estimate = gmm(response, outcome, projection, kernel, intervals=wanted, **model)
    direct, border, reach = (estimate.terms[name] for name in wanted)
    j_p = estimate.j_test.p_value if estimate.j_test else np.nan
    return Effects(direct, border, {"j_p": j_p, "range_low": reach.ci_low})
