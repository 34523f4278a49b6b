"""Covariances that are robust to spatial, network and serial correlation, in small samples too."""

import math
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from spillover.estimation import pairs
from spillover.estimation.estimate import JointTest
from spillover.estimation.kernels import Kernel
from spillover.model.parameters import Array, Index

if TYPE_CHECKING:
    from spillover.estimation.regression import Projection

# Eigenvalues of a matrix with unit diagonal count as zero below this.
NEGLIGIBLE = 1e-11


class Covariance(NamedTuple):
    """An estimated covariance, about as noisy as a Wishart matrix with ``df`` degrees."""

    matrix: Array
    df: float


def _whitening(gram: Array) -> tuple[Array, Array]:
    """Return T with ``T' gram T = I`` on the range of ``gram``, and a left inverse of T."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    roots, vectors = np.linalg.eigh(gram * inverse_scale * inverse_scale[:, None])
    vectors, roots = vectors[:, roots > NEGLIGIBLE], np.sqrt(roots[roots > NEGLIGIBLE])
    return inverse_scale[:, None] * vectors / roots, (scale[:, None] * vectors * roots).T


def _nested(fine: Index, coarse: Index) -> bool:
    """Return whether each level of ``fine`` lies within one level of ``coarse``."""
    parent = np.empty(fine.max() + 1, np.intp)
    parent[fine] = coarse
    return bool((parent[fine] == coarse).all())


def _costly_factors(projection: "Projection", kernel: Kernel) -> list[Index]:
    """Return the factors whose fitting biases the HAC, or else the intercept.

    A factor nested in the sites costs nothing, because scores sum to zero within its levels.
    Nor does one that a finer factor already spans.
    """
    factors: list[Index] = []
    for codes in sorted(projection.effects, key=lambda codes: -codes.max()):
        if not _nested(codes, kernel.sites) and not any(_nested(f, codes) for f in factors):
            factors.append(codes)
    return factors or [np.zeros(projection.rows, np.intp)]


class _FittedMeans:
    """The normalised dummies of one factor, arranged by site."""

    def __init__(self, levels: Index, projection: "Projection", kernel: Kernel) -> None:
        self.kernel = kernel
        self.count = int(levels.max()) + 1
        totals = np.bincount(levels, projection.root_weights**2)
        self.dummies = (projection.root_weights / np.sqrt(totals)[levels])[:, None]
        # Periods meet nearly every site, and fill a table; region-periods meet few.
        self.dense = self.count * kernel.size <= max(3 * projection.rows, kernel.size)
        if self.dense:
            self.cells = kernel.sites * self.count + levels
        else:
            rank = np.argsort(kernel.order)[kernel.sites]
            keys, self.cells = np.unique(rank * self.count + levels, return_inverse=True)
            self.offsets = np.searchsorted(keys, np.arange(kernel.size + 1) * self.count)
            self.levels = keys % self.count

    def loss(self, white: Array) -> Array:
        """Return what fitting these means takes from the HAC's expectation."""
        kernel = self.kernel
        if self.dense:
            sums = pairs.grouped_products(self.cells, kernel.size * self.count, self.dummies, white)
            return kernel.quadratic(sums.reshape(kernel.size, self.count, -1))
        sums = pairs.grouped_products(self.cells, len(self.levels), self.dummies, white)[:, 0]
        product = sums.T @ pairs.half_product_within_levels(
            kernel.starts, kernel.partners, kernel.weights, self.offsets, self.levels, sums
        )
        return product + product.T


_fitted_means: "WeakKeyDictionary[Projection, list[_FittedMeans]]" = WeakKeyDictionary()


def _expectation(
    white: Array, kernel: Kernel, projection: "Projection", regressors: Array | None
) -> Array:
    """Return the HAC's expectation under independent errors of unit variance."""
    means = _fitted_means.get(projection)
    if means is None or means[0].kernel is not kernel:
        factors = _costly_factors(projection, kernel)
        means = _fitted_means[projection] = [_FittedMeans(f, projection, kernel) for f in factors]
    # Exact for one factor, and for several if they are crossed in balance: they then share only
    # the intercept, which must count once.
    expectation = np.eye(white.shape[1]) - sum(factor.loss(white) for factor in means)
    if len(means) > 1:
        intercept = projection.root_weights / np.linalg.norm(projection.root_weights)
        sums = kernel.collapse(white * intercept[:, None])
        expectation += (len(means) - 1) * kernel.quadratic(sums)
    fitted = projection.basis
    if regressors is not None and regressors.size:
        columns = regressors.reshape(len(white), -1)
        fitted = np.hstack([fitted, columns @ _whitening(columns.T @ columns)[0]])
    if fitted.size:
        fitted = np.ascontiguousarray(fitted)
        sums = pairs.grouped_products(kernel.sites, kernel.size, fitted, white)
        expectation -= kernel.quadratic(sums)
    return expectation


def _total_variance(white: Array, kernel: Kernel) -> float:
    """Return the summed variances of the HAC's entries, were the errors normal and observed."""
    shares = pairs.grouped_products(kernel.sites, kernel.size, white, white)
    first, second = np.triu_indices(white.shape[1])
    entries = shares[:, first, second] * np.where(first == second, 1, math.sqrt(2))
    columns = np.column_stack([np.trace(shares, axis1=1, axis2=2), entries])
    return float(kernel.quadratic(columns[:, :, None], squared=True)[0, 0])


def robust_covariance(
    influence: Array,
    residuals: Array,
    kernel: Kernel,
    projection: "Projection",
    regressors: Array | None = None,
) -> Covariance:
    r"""Estimate the covariance of ``influence.T @ errors``.

    Residuals are smaller than errors, and more so when summed over a neighbourhood. In the manner
    of Bell and McCaffrey, the HAC is rescaled to be unbiased if the errors are independent with
    equal variance. With the influence whitened to :math:`A'A = I`,

    .. math::
        \hat V = E^{-1/2} \Big(\sum_{ij} K_{ij} g_i g_j'\Big) E^{-1/2}, \qquad
        E = I - \sum_k P_k' K P_k ,

    where :math:`g_i` sums :math:`A` times the residual at site :math:`i`, and :math:`P_k` sums
    :math:`A` times column :math:`k` of an orthonormal basis of all that was fitted. With
    :math:`S_i` the site's part of :math:`A'A`, the degrees of freedom are

    .. math::
        \frac{(q + 1) \operatorname{tr} E}
        {\sum_{ij} K_{ij}^2 (\operatorname{tr} S_i \operatorname{tr} S_j
        + \operatorname{tr} S_i S_j)} .

    Where the fit leaves no residual at all to learn from, as with a dummy for one cluster, the
    pooled residual variance stands in.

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
    rows = projection.rows
    if not len(influence) == len(residuals) == len(kernel.sites) == rows:
        raise ValueError(f"influence, residuals and kernel must all have {rows} rows")
    influence = influence.reshape(rows, -1)
    gram = influence.T @ influence
    if not (np.isfinite(gram).all() and np.isfinite(residuals).all()):
        raise ValueError("influence and residuals must be finite")
    forward, back = _whitening(gram)
    white = influence @ forward
    rank = white.shape[1]
    if rank == 0:
        return Covariance(np.zeros_like(gram), math.inf)

    roots, vectors = np.linalg.eigh(_expectation(white, kernel, projection, regressors))
    seen, unseen = vectors[:, roots > 1e-8], vectors[:, roots <= 1e-8]
    rescale = (seen / np.sqrt(roots[roots > 1e-8])) @ seen.T
    matrix = rescale @ kernel.meat(white * residuals[:, None]) @ rescale
    matrix += unseen @ unseen.T * (residuals @ residuals / rows)
    df = (rank + 1) * roots.sum() / _total_variance(white, kernel)
    matrix = back.T @ matrix @ back
    return Covariance((matrix + matrix.T) / 2, max(float(df), 1.0))


def wald_test(values: Array, covariance: Covariance) -> JointTest:
    r"""Test that ``values`` have mean zero, by Hotelling's law.

    .. math:: \frac{d - q + 1}{d\,q}\; v' \hat V^{+} v \sim F(q,\; d - q + 1)

    Here :math:`q` is the covariance's rank and :math:`d` its degrees of freedom. The p-value is
    NaN if :math:`d \le q - 1`: the covariance is then too noisy to test so many restrictions.
    """
    white = np.atleast_1d(values) @ _whitening(covariance.matrix)[0]
    statistic, rank, df = float(white @ white), len(white), covariance.df
    if rank == 0 or df <= rank - 1:
        p_value = math.nan
    elif math.isinf(df):
        p_value = special.chdtrc(rank, statistic)
    else:
        p_value = special.fdtrc(rank, df - rank + 1, statistic * (df - rank + 1) / (df * rank))
    return JointTest(statistic, rank, df, float(p_value))
