r"""The errors' covariance, fitted by restricted maximum likelihood (REML).

For weighted errors at sites :math:`i, j` a distance :math:`d` apart, and at times :math:`t, u`,

.. math::
    \mathrm{Cov}(\varepsilon_{it}, \varepsilon_{ju})
    = \sigma^2 \rho^{|t - u|} \left[(1 - s)\, 1_{i = j} + s\, e^{-d / r}\right] .

The fit only supplies weights. The HAC is then taken of the filtered residuals, and so guards
against what this model misses nearby, and against correlation along the links of a network.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse
from scipy.spatial import KDTree

from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import Kernel, typical_spacing
from spillover.estimation.moments import effect_and_slopes
from spillover.estimation.projection import (
    Projection,
    WhitenedProjection,
    as_columns,
    as_vector,
)
from spillover.model.parameters import Array, Index
from spillover.numerics import one_blas_thread
from spillover.solvers.response import Response

# Three parameters need no more data than this; a larger sample lends patches from all over its map.
MOST_SITES, MOST_ROWS, PATCH_SITES = 1500, 10_000, 30
# With fewer residuals the three parameters could fit them all but exactly.
FEWEST_SPARE_ROWS = 10
# Neither the shared part nor the persistence can be one, or the covariance would be singular.
MAX_CORRELATION = 0.99
# Each error is predicted from this many others, beyond which an exponential correlation adds
# next to nothing.
NEIGHBOURS = 30
# Places are handled this many at a time, which bounds the memory.
BATCH = 2000


@dataclass(frozen=True)
class ErrorModel:
    """The share s of the variance that is spatial, its reach r, and the persistence rho."""

    share: float
    reach: float
    persistence: float


def scattered_order(points: Array) -> Index:
    """Return an order that spreads over the map from its start, whatever order came in."""
    return np.lexsort(points.T)[np.random.default_rng(0).permutation(len(points))]


def earlier_neighbours(points: Array) -> Index:
    """List in each place's row its nearest places before it in `scattered_order`, and then itself.

    The gaps hold -1.
    """
    order, count = scattered_order(points), len(points)
    members = np.full((count, min(NEIGHBOURS, count - 1) + 1), -1)
    members[:, -1] = order
    start = 1
    while start < count:
        # At least half of the tree's places come earlier, so a query this wide finds enough.
        stop = min(2 * start, count)
        ranks = np.arange(1, min(4 * NEIGHBOURS, stop) + 1)
        near = KDTree(points[order[:stop]]).query(points[order[start:stop]], ranks)[1]
        later = near >= np.arange(start, stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, : members.shape[1] - 1]
        chosen = np.take_along_axis(np.where(later, -1, order[near]), first, axis=1)
        members[start:stop, : chosen.shape[1]] = chosen
        start = stop
    return members[np.argsort(order)]


class SpatialFilter:
    r"""Vecchia's (1988) sparse inverse Cholesky factor of correlation ``share * exp(-d / reach)``.

    .. math:: (F e)_i = \frac{e_i - E[e_i \mid e_{N(i)}]}{\mathrm{sd}(e_i \mid e_{N(i)})}

    Here :math:`N(i)` are the `earlier_neighbours` of place i. With so few places that each sees all
    those before it, this is the exact factor.
    """

    def __init__(self, points: Array) -> None:
        self._points, self._members = points, earlier_neighbours(points)
        self._kept = self._distances(self._members) if len(points) <= BATCH else None

    def _distances(self, members: Index) -> Array:
        """Distances within each row of ``members``; a gap is infinitely far from everything."""
        axes = np.moveaxis(self._points[members], -1, 0)
        distances = np.sqrt(sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in axes))
        distances[(members < 0)[:, :, None] | (members < 0)[:, None]] = np.inf
        return distances

    def __call__(self, share: float, reach: float) -> sparse.csr_array:
        """Return the filter."""
        count, width = self._members.shape
        values, diagonal = np.empty((count, width)), np.arange(width)
        for start in range(0, count, BATCH):
            members = self._members[start : start + BATCH]
            distances = self._distances(members) if self._kept is None else self._kept
            correlations = share * np.exp(distances / -reach)
            correlations[:, diagonal, diagonal] = 1
            last = np.linalg.solve(correlations, np.eye(width)[-1])
            values[start : start + BATCH] = last / np.sqrt(last[:, -1:])
        row, slot = np.nonzero(self._members >= 0)
        return sparse.csr_array((values[row, slot], (row, self._members[row, slot])), (count,) * 2)


def serial_filter(sites: Index, steps: Array, persistence: float) -> sparse.csr_array:
    r"""Return the filter for errors whose correlation within a site is ``persistence ** gap``.

    With :math:`c` that correlation, it is the quasi-difference of a first-order autoregression,
    :math:`(\varepsilon_t - c\, \varepsilon_{t - \text{gap}}) / \sqrt{1 - c^2}`.
    """
    order = np.lexsort([steps, sites])
    follows = np.diff(sites[order]) == 0
    before, after = order[:-1][follows], order[1:][follows]
    carried, count = persistence ** (steps[after] - steps[before]), len(sites)
    scale = np.ones(count)
    scale[after] = 1 / np.sqrt(1 - carried**2)
    lag = sparse.csr_array((carried * scale[after], (after, before)), (count, count))
    return sparse.csr_array(sparse.diags_array(scale) - lag)


class Places:
    """Where and when each row was observed.

    Parameters
    ----------
    points : array of shape (sites, d)
        With no columns if there is no map. Points may coincide.
    sites : array of shape (rows,), optional
        Each row's index into ``points``; by default each row is a site.
    times : array of shape (rows,), optional
        For a panel. A site has at most one row at each time.
    """

    def __init__(
        self, points: ArrayLike, sites: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> None:
        points = as_columns(points, len(np.asarray(points)), "points")
        index = np.arange(len(points)) if sites is None else np.asarray(sites)
        seen, self.sites = np.unique(index, return_inverse=True)
        self.points, rows = points[seen], len(index)
        self.times = np.zeros(rows) if times is None else as_vector(times, rows, "times")
        dates, periods = np.unique(self.times, return_inverse=True)
        if len(np.unique(periods * len(seen) + self.sites)) < rows:
            raise ValueError("fitted errors need at most one row for each site and time")
        self.serial = rows > len(seen)
        self._steps = self.times / (np.diff(dates).min() if len(dates) > 1 else 1)
        self.extent = float(np.linalg.norm(np.ptp(self.points, axis=0)))
        self._order = np.lexsort([self.sites, periods])
        self._present = np.split(self.sites[self._order], np.cumsum(np.bincount(periods))[:-1])

    @cached_property
    def _filters(self) -> dict[bytes, SpatialFilter]:
        """A spatial filter for each set of sites that is present in some period."""
        distinct = {sites.tobytes(): sites for sites in self._present}
        return {key: SpatialFilter(self.points[sites]) for key, sites in distinct.items()}

    def whitened(self, projection: Projection, model: ErrorModel) -> WhitenedProjection:
        """Return ``projection`` weighted by the inverse of the model's covariance."""
        spatial, words = sparse.eye_array(projection.rows, format="csr"), []
        if self.extent:
            blocks = {key: made(model.share, model.reach) for key, made in self._filters.items()}
            by_period = [blocks[sites.tobytes()] for sites in self._present]
            back = np.argsort(self._order)
            spatial = sparse.block_diag(by_period, "csr")[back][:, back]
            words.append(f"{model.share:.0%} of the variance is shared through space")
            if model.share >= 0.005:  # Less than that prints as 0%.
                words[-1] += f", fading over a distance of {model.reach:.3g}"
        if self.serial:
            words.append(f"correlation {model.persistence:.2f} from one period to the next")
        serial = serial_filter(self.sites, self._steps, model.persistence)
        return WhitenedProjection(projection, self.sites, serial, spatial, "; ".join(words))

    def enough_rows(self) -> Index:
        """Return all rows of a small sample, and those of patches of a large one."""
        count = len(self.points)
        most = max(min(MOST_SITES, MOST_ROWS * count // len(self.sites)), 4 * PATCH_SITES)
        if count <= most or not self.extent:
            return np.arange(len(self.sites))
        centres = self.points[scattered_order(self.points)[: most // PATCH_SITES]]
        return np.flatnonzero(
            np.isin(self.sites, KDTree(self.points).query(centres, PATCH_SITES)[1])
        )


def fit_error_model(
    outcome: Array, regressors: Array, projection: Projection, places: Places
) -> ErrorModel:
    r"""Maximise the likelihood of what ``regressors`` and ``projection`` leave of ``outcome``.

    With :math:`X` all of those and :math:`e` the whitened residuals, this minimises Patterson and
    Thompson's (1971) :math:`(n - p) \log e'e + \log|\Sigma| + \log|X' \Sigma^{-1} X|`.
    """
    if not (places.extent or places.serial):
        raise ValueError(
            "fitted errors need a map or a panel: with neither, there is no covariance to fit. "
            "The default errors allow for correlation along a network's links"
        )
    rows = places.enough_rows()
    sample = Places(places.points, places.sites[rows], places.times[rows])
    effects = [codes[rows] for codes in projection.effects]
    weights = projection.root_weights[rows] ** 2
    fixed = Projection(len(rows), None, effects, weights)
    columns = np.hstack([projection.basis / projection.root_weights[:, None], regressors])[rows]
    _, kept = fixed.independent(columns)
    plain = Projection(len(rows), columns[:, kept], effects, weights)
    spare = plain.degrees_of_freedom()
    if spare < FEWEST_SPARE_ROWS:
        raise ValueError(
            f"fitted errors need {FEWEST_SPARE_ROWS} more rows than parameters, not {max(spare, 0)}"
        )

    def model(point: Array) -> ErrorModel:
        share, log_reach, persistence = point.tolist()
        return ErrorModel(share, math.exp(log_reach), persistence)

    def deviance(point: Array) -> float:
        whitened = sample.whitened(plain, model(point))
        squares = np.sum(whitened.residualize(outcome[rows]) ** 2)
        return float(np.log(max(squares, 1e-300)) + whitened.log_determinant() / spare)

    shortest = longest = most_shared = 0.0
    if places.extent:
        shortest, longest = np.log([typical_spacing(places.points) / 2, places.extent])
        most_shared = MAX_CORRELATION
    most_persistent = MAX_CORRELATION if places.serial else 0.0
    # The likelihood may peak at a short reach or at a long one, so the better of two starts is
    # used.
    starts = [
        [most_shared / 2, shortest + (longest - shortest) * at, most_persistent / 2]
        for at in (0.25, 0.6)
    ]
    # The deviance is per spare row, so this stops within a thousandth on the chi-squared scale.
    found = optimize.minimize(
        deviance,
        min(np.array(starts), key=deviance),
        method="SLSQP",
        bounds=optimize.Bounds([0, shortest, 0], [most_shared, longest, most_persistent]),
        options={"eps": 1e-4, "ftol": 1e-3 / spare},
    )
    return model(found.x)


@one_blas_thread
def with_fitted_errors(
    response: Response,
    outcome: ArrayLike,
    projection: Projection,
    kernel: Kernel | None,
    places: Places,
    **options: Any,
) -> WhitenedProjection:
    """Return the projection with which `gmm`, or a regression, weights by the fitted covariance.

    A first `gmm`, with ``options``, gives the directions in which the model can move its effect.
    REML leaves those out, so the covariance is not understated for what the fit absorbs.
    """
    options.update(intervals=(), profile=False)
    first = gmm(response, outcome, projection, kernel, **options)
    slopes = effect_and_slopes(response, first.parameters)[1]
    regressors = np.column_stack([slopes[name] for name in first.estimated])
    rest = np.ravel(outcome) - first.fitted
    return places.whitened(projection, fit_error_model(rest, regressors, projection, places))
