"""Weights for residuals, from a rough covariance. They buy power; validity does not need them."""

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from spillover.estimation.projection import COLLINEAR, Projection
from spillover.model.parameters import Array, Index
from spillover.numerics import eigh

# Enough for regional shocks on a national map; the cost grows with their number.
KNOTS = 150
# The variances tried for the shared parts, as multiples of a unit's own. Weights only buy power, so
# steps of a factor of three will do.
SHARES = np.append(0, np.geomspace(0.01, 100, 9))
# A unit's noise is judged from its own periods and from this many of the typical unit's, so that a
# few quiet periods cannot give it a huge weight.
PRIOR_PERIODS = 4


class Weights:
    r"""The inverse of a covariance of low rank, applied at a cost linear in the rows.

    .. math:: \Sigma = (D + a\, Z Z' + b\, \Phi \Phi') \otimes C

    :math:`D` is each unit's own noise, :math:`Z` marks the groups, :math:`\Phi\Phi'` is an
    exponential covariance in space seen through a few knots, and :math:`C` is free over time.
    :math:`a` and :math:`b` maximise the likelihood on a grid. In a panel of three periods or
    more, a unit whose outcome is noisier than most gets a larger entry in :math:`D`.

    Parameters
    ----------
    unit, period : integer arrays of shape (rows,)
    group : integer array of shape (units,)
    points : array of shape (units, dimensions)
        With no dimensions there is no spatial part.
    """

    def __init__(
        self, projection: Projection, unit: Index, period: Index, group: Index, points: Array
    ) -> None:
        self.projection, self._periods = projection, int(period.max()) + 1
        self._seen, site = np.unique(unit, return_inverse=True)
        self._cells = site * self._periods + period
        self._counts = np.bincount(site)
        self._given = np.bincount(site, projection.root_weights**2) / self._counts
        labels = group[self._seen]
        # A group of one is only more noise of that unit's own.
        shared = np.flatnonzero((labels >= 0) & (np.bincount(labels + 1)[labels + 1] > 1))
        distinct, codes = np.unique(labels[shared], return_inverse=True)
        self._groups = sparse.csr_array(
            (np.ones(len(shared)), (codes, shared)), shape=(len(distinct), len(labels))
        )
        self._smooth = _smooth_basis(points[self._seen])

    def _table(self, values: Array) -> Array:
        """Residualise rows, and lay them out as (sites, periods, k) with zeros in the gaps."""
        table = np.zeros((len(self._seen) * self._periods, values.shape[1]))
        roots = self.projection.root_weights[:, None]
        rest = self.projection.residualize(values)
        # Of a column that the fixed effects absorb, only rounding is left.
        rest[:, np.linalg.norm(rest, axis=0) <= COLLINEAR * self.projection.lengths(values)] = 0
        table[self._cells] = rest / roots
        return table.reshape(len(self._seen), self._periods, -1)

    def _without_groups(self, values: Array) -> Array:
        """Apply the inverse of ``D + a Z Z'``."""
        means = self._shrinkage[:, None] * (self._members @ values)
        return self._precision[:, None] * values - self._members.T @ means

    def _across_units(self, values: Array) -> Array:
        smooth = self._smooth @ (self._core @ (self._smooth.T @ self._without_groups(values)))
        return self._without_groups(values - smooth)

    def fit(self, residuals: Array) -> "Weights":
        """Choose the covariance that suits ``residuals``, of shape (rows,)."""
        table = self._table(residuals[:, None])[:, :, 0]
        self._fit_shared_parts(table, self._given)
        self._feedback = 0.0
        if (spare := np.maximum(self._counts - 2, 0)).any():
            own = self._across_units(table) / self._precision[:, None]
            noise = self._given * np.sum(own @ self._across_time * own, axis=1) / self._counts
            if (typical := np.median(noise[spare > 0])) > 0:
                excess = (PRIOR_PERIODS + spare * noise / typical) / (PRIOR_PERIODS + spare)
                self._fit_shared_parts(table, self._given / excess)
                # The share of each weight that the unit's own residuals decide.
                decided = 1 - PRIOR_PERIODS / (PRIOR_PERIODS + spare) / excess
                self._feedback = np.average(2 * decided / (spare + 1), weights=self._precision)
        return self

    def refit_beyond(self, outcome: Array, regressors: Array) -> tuple[Array, Array]:
        """Refit to what a weighted regression leaves. Return that, and the outcome to be tested.

        A unit's weight falls as its residuals grow. So weights that are fitted at one value of the
        effect favour that value, and a test that took them as fixed would reject too often. The
        pseudo-observations of robust regression undo this to first order: they are the fitted
        values, plus the residuals over the mean slope of a weighted residual.
        """
        weighted = self(regressors)
        lengths = np.sqrt(np.abs(np.sum(weighted * regressors, axis=0))) + 1e-300
        gram = (weighted / lengths).T @ (regressors / lengths)
        slopes = np.linalg.lstsq(gram, outcome @ weighted / lengths, 1e-10)[0] / lengths
        # Noiseless data would leave nothing, so a little of the fitted part stays in.
        residuals = outcome - (1 - 1e-4) * regressors @ slopes
        self.fit(residuals)
        return residuals, outcome + residuals * self._feedback / (1 - self._feedback)

    def _fit_shared_parts(self, table: Array, precision: Array) -> None:
        self._precision = precision / precision.mean()
        self._members = self._groups @ sparse.diags_array(self._precision)
        sizes, smooth_by_group = self._members.sum(axis=1), self._members @ self._smooth
        gram = self._smooth.T @ (self._precision[:, None] * self._smooth)
        white = table @ _over_time(table.T @ (self._precision[:, None] * table), len(table))
        tried = []
        for share in SHARES if len(sizes) else SHARES[:1]:
            self._shrinkage = share / (1 + share * sizes)
            shrunk = self._shrinkage[:, None] * smooth_by_group
            roots, vectors = eigh(gram - smooth_by_group.T @ shrunk)
            weighted = self._without_groups(white)
            along = np.sum((vectors.T @ (self._smooth.T @ weighted)) ** 2, axis=1)
            for smooth in SHARES:
                gains = smooth / (1 + smooth * np.maximum(roots, 0))
                squares = max(np.vdot(white, weighted) - gains @ along, np.finfo(float).tiny)
                volume = np.log1p(share * sizes).sum() + np.log1p(smooth * roots).sum()
                misfit = len(table) * np.log(squares) + volume
                tried.append((misfit, self._shrinkage, vectors, gains))
        _, self._shrinkage, vectors, gains = min(tried, key=lambda entry: entry[0])
        self._core = (vectors * gains) @ vectors.T
        root = _over_time(table.T @ self._across_units(table), len(table))
        self._across_time = root @ root.T

    def __call__(self, values: Array) -> Array:
        """Weight ``values`` of shape (rows, k)."""
        table = self._across_time @ self._table(values)
        weighted = self._across_units(table.reshape(len(table), -1)).reshape(-1, values.shape[1])
        roots = self.projection.root_weights[:, None]
        # Residualising once more frees every instrument of the controls and fixed effects.
        return roots * self.projection.residualize(weighted[self._cells] / roots**2)


def _over_time(products: Array, count: int) -> Array:
    """Whiten over time, with the covariance shrunk the more the fewer units it rests on."""
    roots, vectors = eigh(products / count)
    floor = max(roots.mean() * (len(roots) / count + 1e-3), np.finfo(float).tiny)
    return vectors / np.sqrt(np.maximum(roots, 0) + floor)


def _smooth_basis(points: Array) -> Array:
    """Return columns whose outer product is nearly an exponential covariance in distance."""
    if not points.size:
        return np.zeros((len(points), 0))
    # Sorted places make the knots the same in any order of the units.
    points, place = np.unique(points, axis=0, return_inverse=True)
    if (count := min(KNOTS, len(points) // 4)) < 2:
        return np.zeros((len(place), 0))
    knots, distance = [0], [cdist(points[:1], points)[0]]
    nearest = distance[0]
    while len(knots) < count:  # Each knot is the place furthest from those before it.
        knots.append(int(nearest.argmax()))
        distance.append(cdist(points[knots[-1:]], points)[0])
        nearest = np.minimum(nearest, distance[-1])
    # A correlation that fades over several gaps between knots is smooth enough for them to show.
    covariance = np.exp(-np.array(distance) / (8 * nearest.max()))
    factor = np.linalg.cholesky(covariance[:, knots])
    return linalg.solve_triangular(factor, covariance, lower=True).T[place]
