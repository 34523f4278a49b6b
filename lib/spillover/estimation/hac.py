"""Covariances that are robust to spatial, network and serial correlation, in small samples too."""

import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from spillover.estimation.estimate import JointTest
from spillover.estimation.kernels import Kernel, grouped_products, grouping, whitening
from spillover.estimation.projection import Projection
from spillover.model.parameters import Array, Index
from spillover.numerics import compiled, eigh


class Covariance(NamedTuple):
    """An estimated covariance, about as noisy as a Wishart matrix with ``df`` degrees."""

    matrix: Array
    df: float


def _nested(fine: Index, coarse: Index) -> bool:
    """Return whether each level of ``fine`` lies within one level of ``coarse``."""
    parent = np.empty(fine.max() + 1, np.intp)
    parent[fine] = coarse
    return bool((parent[fine] == coarse).all())


def _costly_factors(projection: Projection, kernel: Kernel) -> list[Index]:
    """Return the factors whose fitting biases the HAC, or else the intercept.

    A factor nested in the sites costs nothing, because scores sum to zero within its levels.
    Nor does one that a finer factor already spans.
    """
    factors: list[Index] = []
    for codes in sorted(projection.effects, key=lambda codes: -codes.max()):
        if not _nested(codes, kernel.sites) and not any(_nested(f, codes) for f in factors):
            factors.append(codes)
    return factors or [np.zeros(projection.rows, np.intp)]


def _loss(sums: Array, kernel: Kernel) -> Array:
    """Return what fitting takes from the HAC's expectation, and what it takes within sites."""
    flat = sums.reshape(-1, sums.shape[-1])
    return np.array([kernel.quadratic(sums), flat.T @ flat])


@compiled(fastmath=True)
def _half_product_within_levels(
    starts: Index, partners: Index, weights: Array, offsets: Index, levels: Index, values: Array
) -> Array:
    """Return ``(I / 2 + U) @ values`` for cells that interact only if they share a level.

    U is a kernel's upper triangle, in compressed rows. Site i owns the cells
    ``offsets[i]:offsets[i + 1]``. As a sparse matrix, this would store U once for each period.
    """
    result = values / 2
    cell_of_level = np.full(levels.max() + 1, -1)
    for i in range(len(offsets) - 1):
        for cell in range(offsets[i], offsets[i + 1]):
            cell_of_level[levels[cell]] = cell
        for k in range(starts[i], starts[i + 1]):
            for other in range(offsets[partners[k]], offsets[partners[k] + 1]):
                cell = cell_of_level[levels[other]]
                if cell >= 0:
                    for column in range(values.shape[1]):
                        result[cell, column] += weights[k] * values[other, column]
        cell_of_level[levels[offsets[i] : offsets[i + 1]]] = -1
    return result


def _factor_loss(levels: Index, root_weights: Array, kernel: Kernel) -> Callable[[Array], Array]:
    """Return the function that gives `_loss` for the normalised dummies of one factor."""
    count = int(levels.max()) + 1
    dummies = (root_weights / np.sqrt(np.bincount(levels, root_weights**2))[levels])[:, None]
    # Periods meet nearly every site, and fill a table; region-periods meet few.
    if count * kernel.size <= max(3 * len(levels), kernel.size):
        table = grouping(kernel.sites * count + levels, kernel.size * count, dummies)
        return lambda white: _loss((table @ white).reshape(kernel.size, count, -1), kernel)
    rank, upper = np.argsort(kernel.order)[kernel.sites], kernel.upper
    keys, cells = np.unique(rank * count + levels, return_inverse=True)
    offsets = np.searchsorted(keys, np.arange(kernel.size + 1) * count)
    by_cell = grouping(cells, len(keys), dummies)

    def loss(white: Array) -> Array:
        sums = by_cell @ white
        product = sums.T @ _half_product_within_levels(
            upper.indptr, upper.indices, upper.data, offsets, keys % count, sums
        )
        return np.array([product + product.T, sums.T @ sums])

    return loss


# A fit asks for a dozen covariances under one projection and kernel, so the losses are kept.
_factor_losses: "WeakKeyDictionary[Projection, tuple[Kernel, list]]" = WeakKeyDictionary()


def _expectation(
    white: Array, kernel: Kernel, projection: Projection, regressors: Array | None
) -> Array:
    """Return the HAC's expectation under independent errors of unit variance, and what it would
    be were there no weight between sites."""
    known, factors = _factor_losses.get(projection, (None, []))
    if known is not kernel:
        costly = _costly_factors(projection, kernel)
        factors = [_factor_loss(levels, projection.root_weights, kernel) for levels in costly]
        _factor_losses[projection] = kernel, factors
    losses = [loss(white) for loss in factors]
    if len(factors) > 1:
        # Exact if the factors cross in balance: they then share only the intercept.
        intercept = projection.root_weights / np.linalg.norm(projection.root_weights)
        shared = _loss(kernel.collapse(white * intercept[:, None]), kernel)
        losses.append((1 - len(factors)) * shared)
    sums = [np.empty((kernel.size, 0, white.shape[1]))]
    if projection.basis.size:
        sums.append(grouped_products(kernel.sites, kernel.size, projection.basis, white))
    if regressors is not None and regressors.size:
        columns = regressors.reshape(len(white), -1)
        products = grouped_products(kernel.sites, kernel.size, columns, white)
        sums.append(whitening(columns.T @ columns)[0].T @ products)
    if len(sums) > 1:
        losses.append(_loss(np.concatenate(sums, axis=1), kernel))
    return np.eye(white.shape[1]) - sum(losses)


def _total_variance(white: Array, kernel: Kernel) -> float:
    """Return the summed variances of the HAC's entries, were the errors normal and observed."""
    if white.shape[1] == 1:
        return 2 * float(kernel.quadratic(kernel.collapse(white**2), squared=True)[0, 0])
    shares = grouped_products(kernel.sites, kernel.size, white, white)
    first, second = np.triu_indices(white.shape[1])
    entries = shares[:, first, second] * np.where(first == second, 1, math.sqrt(2))
    columns = np.column_stack([np.trace(shares, axis1=1, axis2=2), entries])
    return float(kernel.quadratic(columns[:, :, None], squared=True)[0, 0])


def robust_covariance(
    influence: Array,
    residuals: Array,
    kernel: Kernel,
    projection: Projection,
    regressors: Array | None = None,
) -> Covariance:
    r"""Estimate the covariance of ``influence.T @ errors``.

    Residuals are smaller than errors, and more so when summed over a neighbourhood. In the manner
    of Bell and McCaffrey (2002), the HAC is rescaled to be unbiased if the errors are independent
    with equal variance. With the influence whitened to :math:`A'A = I`,

    .. math::
        \hat V = E^{-1/2} \Big(\sum_{ij} K_{ij} g_i g_j'\Big) E^{-1/2}, \qquad
        E = I - \sum_k P_k' K P_k ,

    where :math:`g_i` sums :math:`A` times the residual at site :math:`i`, and :math:`P_k` sums
    :math:`A` times column :math:`k` of an orthonormal basis of all that was fitted. With
    :math:`S_i` the site's part of :math:`A'A`, the degrees of freedom are

    .. math::
        \frac{(q + 1) (q - \sum_k \operatorname{tr} P_k' P_k)}
        {\sum_{ij} K_{ij}^2 (\operatorname{tr} S_i \operatorname{tr} S_j
        + \operatorname{tr} S_i S_j)} .

    This matches the variance of a Wishart matrix, and is :math:`G - 1` for a mean over :math:`G`
    equal clusters. Where the fit leaves no residual at all to learn from, as with a dummy for one
    cluster, the pooled residual variance stands in.

    Parameters
    ----------
    influence : array of shape (rows, q)
        Columns may be zero or collinear; the covariance is then singular.
    residuals : array of shape (rows,)
    kernel : Kernel
    projection : Projection
        Every array is scaled by its root weights.
    regressors : array of shape (rows, p), optional
        What was fitted besides the projection, residualised.
    """
    return sandwich(influence, residuals, kernel, projection, regressors)(None)


def sandwich(
    influence: Array,
    residuals: Array,
    kernel: Kernel,
    projection: Projection,
    regressors: Array | None = None,
) -> Callable[[Array | None], Covariance]:
    """Return `robust_covariance` of ``influence @ weights``, as a function of the weights.

    Many combinations of the same columns then share most of the work. None stands for all columns.
    """
    rows = projection.rows
    if not len(influence) == len(residuals) == len(kernel.sites) == rows:
        raise ValueError(f"influence, residuals and kernel must all have {rows} rows")
    influence = influence.reshape(rows, -1)
    gram = influence.T @ influence
    if not (np.isfinite(gram).all() and np.isfinite(residuals).all()):
        raise ValueError("influence and residuals must be finite")
    forward, whole_back = whitening(gram)
    whole = np.dot(influence, forward)
    expected = _expectation(whole, kernel, projection, regressors) if len(whole_back) else None

    def covariance(weights: Array | None) -> Covariance:
        white, back, turn = whole, whole_back, np.eye(len(whole_back))
        if weights is not None:
            wanted = back @ weights.reshape(len(weights), -1)
            forward, back = whitening(wanted.T @ wanted)
            turn = wanted @ forward
            white = np.dot(white, turn)
        if expected is None or not len(back):
            return Covariance(np.zeros((back.shape[1],) * 2), math.inf)
        matrix, df = _corrected(white, residuals, kernel, *(turn.T @ expected @ turn))
        matrix = back.T @ matrix @ back
        return Covariance((matrix + matrix.T) / 2, df)

    return covariance


def _corrected(
    white: Array, residuals: Array, kernel: Kernel, expectation: Array, within_sites: Array
) -> Covariance:
    """The two formulas of `robust_covariance`, for orthonormal columns and their `_expectation`."""
    roots, vectors = eigh(expectation)
    has_residual = roots > 1e-8
    seen, unseen = vectors[:, has_residual], vectors[:, ~has_residual]
    rescale = (seen / np.sqrt(roots[has_residual])) @ seen.T
    matrix = rescale @ kernel.meat(white * residuals[:, None]) @ rescale
    matrix += unseen @ unseen.T * (residuals @ residuals / len(residuals))
    df = (len(roots) + 1) * np.trace(within_sites) / _total_variance(white, kernel)
    return Covariance(matrix, max(float(df), 1.0))


def student(df: float, level: float) -> float:
    """Return the critical value of a two-sided t test; ``df`` may be infinite."""
    return float(special.stdtrit(df, (1 + level) / 2))


def wald_test(values: Array, covariance: Covariance) -> JointTest:
    r"""Test that ``values`` have mean zero, by Hotelling's (1931) law.

    .. math:: \frac{d - q + 1}{d\,q}\; v' \hat V^{+} v \sim F(q,\; d - q + 1)

    Here :math:`q` is the covariance's rank and :math:`d` its degrees of freedom. The p-value is
    NaN if :math:`d \le q - 1`: the covariance is then too noisy to test so many restrictions.
    """
    white = np.atleast_1d(values) @ whitening(covariance.matrix)[0]
    statistic, rank, df = float(white @ white), len(white), covariance.df
    if rank == 0 or df <= rank - 1:
        p_value = math.nan
    elif math.isinf(df):
        p_value = special.chdtrc(rank, statistic)
    else:
        p_value = special.fdtrc(rank, df - rank + 1, statistic * (df - rank + 1) / (df * rank))
    return JointTest(statistic, rank, df, float(p_value))
