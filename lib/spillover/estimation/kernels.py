"""Which scores may be correlated: spatial-network kernels and clusters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from spillover.model.parameters import Array, Index
from spillover.numerics import eigh
from spillover.solvers.units import as_network
from spillover.solvers.units.products import product

# Coefficients of u and u^3 in each radial kernel.
SHAPES = {"spherical": (-1.5, 0.5), "bartlett": (-1.0, 0.0), "uniform": (0.0, 0.0)}
# Links may take a variance down to this share of what it is without them, and no further: their
# weights need not be positive semi-definite, and could take it below zero.
LEAST_SHARE = 0.5
# Eigenvalues of a matrix with unit diagonal count as zero below this, where rounding decides them.
LEAST_EIGENVALUE = 1e-11
# The default bandwidth takes in no more neighbours, so that work grows only as the map does.
MAX_NEIGHBOURS = 150
# So many places give a median distance, or a mean count of neighbours, to a few per cent.
BANDWIDTH_PROBES = 500
# More pairs would take over ten gigabytes to find and store.
MAX_PAIRS = 200_000_000
# SciPy takes some hundredths of a second over this many multiplications, and a fit makes dozens
# of such products. Beyond it, the compiled product saves more time than its compiling costs.
REPAYS_COMPILING = 5e7


def whitening(gram: Array) -> tuple[Array, Array]:
    """Return T with ``T' gram T = I`` on the range of ``gram``, and a left inverse of T."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    roots, vectors = eigh(gram * inverse_scale * inverse_scale[:, None])
    vectors, roots = vectors[:, roots > LEAST_EIGENVALUE], np.sqrt(roots[roots > LEAST_EIGENVALUE])
    return inverse_scale[:, None] * vectors / roots, (scale[:, None] * vectors * roots).T


def grouping(groups: Index, count: int, left: Array) -> sparse.csc_array:
    """Return the matrix that sums rows, times each column of ``left``, within ``count`` groups."""
    rows, width = left.shape
    places = np.arange(count * width).reshape(count, width).take(groups, axis=0)
    entries = left.ravel(), places.ravel(), np.arange(0, rows * width + 1, width)
    return sparse.csc_array(entries, shape=(count * width, rows))


def grouped_products(groups: Index, count: int, left: Array, right: Array) -> Array:
    """Sum the outer product of each row of ``left`` and ``right`` within ``count`` groups."""
    return (grouping(groups, count, left) @ right).reshape(count, left.shape[1], right.shape[1])


@dataclass(frozen=True, eq=False)
class Kernel:
    r"""Weights :math:`K_{ij}` between sites, with :math:`K_{ii} = 1`.

    Scores are summed by site first, so a site's rows may be correlated in any way.

    Attributes
    ----------
    sites : array of shape (rows,)
        Each row's site.
    description : str
        The kernel in plain words.
    bandwidth : float or None
        The distance at which the weight reaches zero; None without a map.
    order : array of shape (sites,)
        The sites, with neighbours close together, so that products read memory in runs.
    upper : sparse matrix of shape (sites, sites)
        The weights above the diagonal, with the sites in that order.
    unlinked : Kernel or None
        The same kernel without its network, if it has one.
    """

    sites: Index
    description: str
    bandwidth: float | None
    order: Index
    upper: sparse.csr_array
    unlinked: "Kernel | None" = None

    @property
    def size(self) -> int:
        """Number of sites."""
        return self.upper.shape[0]

    @property
    def pairs(self) -> int:
        """Number of pairs of sites that count."""
        return self.upper.nnz

    @cached_property
    def _upper_squared(self) -> sparse.csr_array:
        weights = self.upper
        return sparse.csr_array((weights.data**2, weights.indices, weights.indptr), weights.shape)

    @cached_property
    def _by_site(self) -> sparse.csc_array:
        return grouping(self.sites, self.size, np.ones((len(self.sites), 1)))

    def collapse(self, values: Array) -> Array:
        """Sum values of shape (rows, ...) by site."""
        values = np.asarray(values, dtype=float)
        if len(values) != len(self.sites):
            raise ValueError(f"the kernel has {len(self.sites)} rows, not {len(values)}")
        sums = self._by_site @ values.reshape(len(values), -1)
        return sums.reshape(self.size, *values.shape[1:])

    def apply(self, values: Array, squared: bool = False) -> Array:
        """Multiply values of shape (sites, ...) by the weights, or by their squares."""
        columns = np.asarray(values, dtype=float)[self.order].reshape(self.size, -1)
        upper = self._upper_squared if squared else self.upper
        result = np.empty_like(columns)
        result[self.order] = columns + upper @ columns + upper.T @ columns
        return result.reshape(np.shape(values))

    def quadratic(self, values: Array, squared: bool = False) -> Array:
        r"""Return :math:`\sum_{ij} K_{ij} V_i' V_j` for ``values`` of shape (sites, [m,] k)."""
        columns = values[self.order].reshape(self.size, -1)
        upper = self._upper_squared if squared else self.upper
        large = self.pairs * columns.shape[1] > REPAYS_COMPILING
        above = product(upper, columns) if large else upper @ columns
        flat = columns.reshape(-1, values.shape[-1])
        half = flat.T @ above.reshape(flat.shape)
        return flat.T @ flat + half + half.T

    def meat(self, scores: Array) -> Array:
        """Return the covariance of the sum of scores of shape (rows, k), with no correction."""
        return self._meat(self.collapse(scores).reshape(self.size, -1))

    def _meat(self, sums: Array) -> Array:
        matrix = self.quadratic(sums)
        if self.unlinked is not None:
            forward, back = whitening(self.unlinked._meat(sums))
            shares, directions = eigh(forward.T @ matrix @ forward)
            root = back.T @ directions * np.sqrt(np.maximum(shares, LEAST_SHARE))
            return root @ root.T
        scale = np.linalg.norm(sums, axis=0)
        scale[scale == 0] = 1
        if np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -1e-8:
            raise ValueError(
                f"the covariance is not positive semi-definite ({self.description}): "
                "the spherical kernel always gives one that is"
            )
        return matrix


def cluster_kernel(labels: ArrayLike) -> Kernel:
    """Allow any correlation among rows with the same label, and none between labels."""
    labels = np.asarray(labels)
    if labels.ndim != 1 or (labels != labels).any():
        raise ValueError("clustering needs one label for each row, and none may be missing")
    distinct, sites = np.unique(labels, return_inverse=True)
    count = len(distinct)
    if count < 2:
        raise ValueError("clustering needs at least two clusters")
    return _separate_sites(sites, count, f"clustered, {count:,} clusters")


def _separate_sites(sites: Index, count: int, description: str) -> Kernel:
    return Kernel(sites, description, None, np.arange(count), sparse.csr_array((count, count)))


def _neighbour_count(places: int) -> int:
    return min(round(2 * math.sqrt(places)), MAX_NEIGHBOURS, places - 1)


def default_bandwidth(points: Array) -> float:
    """Return the median distance to the k-th nearest of n places, ``k = min(2 sqrt(n), 150)``.

    On a large map the median is taken over 500 places spread through it.
    """
    places = np.unique(points, axis=0)
    if len(places) < 2:
        raise ValueError("all the points coincide, so there is no distance to work with")
    k = _neighbour_count(len(places))
    probes = places[:: math.ceil(len(places) / BANDWIDTH_PROBES)]
    return float(np.median(KDTree(places).query(probes, [k + 1])[0]))


def typical_spacing(points: Array) -> float:
    """Return the median distance from a place to the nearest other one."""
    places = np.unique(points, axis=0)
    return float(np.median(KDTree(places).query(places, [2])[0]))


def as_points(points: ArrayLike) -> Array:
    """Return finite coordinates of shape (n, 2) or (n, 3), or (n, 0) where there is no map."""
    array = np.asarray(points, dtype=float)
    if array.ndim != 2 or array.shape[1] not in (0, 2, 3) or not len(array):
        raise ValueError(f"points must have two or three columns, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError("points must be finite, but some coordinates are missing or infinite")
    return array


def _positive(value: float, name: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def link_weights(network: sparse.csr_array) -> sparse.csr_array:
    r"""Return how much each pair of linked sites counts in the covariance, from 0 to 1.

    .. math::
        \ell_{ij} = \min\left(1, \frac{w_{ij}}{\min(\bar w_i, \bar w_j)}\right), \qquad
        L_{ij} = \ell_{ij} \min\left(1, \frac{k}{\sqrt{\ell_{i+} \ell_{j+}}}\right)

    Here :math:`w_{ij}` is the larger of the weights in the two directions, and :math:`\bar w_i`
    its mean over the links of site :math:`i`. So a link counts in full unless it is weaker than
    average at both ends. The second factor acts only where sites have more than the :math:`k`
    neighbours of `default_bandwidth`: were everyone linked in full to everyone, there would be
    one cluster, and nothing to estimate a variance from.
    """
    count = network.shape[0]
    upper = sparse.triu(network.maximum(network.T), 1, format="csr")
    links = (upper + upper.T).tocoo()
    i, j = links.row, links.col
    mean = np.bincount(i, links.data, count) / np.maximum(np.bincount(i, minlength=count), 1)
    strength = np.minimum(links.data / np.minimum(mean[i], mean[j]), 1)
    total = np.bincount(i, strength, count)
    links.data = strength * np.minimum(_neighbour_count(count) / np.sqrt(total[i] * total[j]), 1)
    return links.tocsr()


def _with_links(kernel: Kernel, network: Any) -> Kernel:
    links = link_weights(as_network(network, kernel.size))[kernel.order][:, kernel.order]
    alone = kernel.bandwidth is None
    return replace(
        kernel,
        description="network HAC, over linked units"
        if alone
        else f"{kernel.description}, and linked units at any distance",
        upper=kernel.upper.maximum(sparse.triu(links, 1, format="csr")),
        unlinked=kernel,
    )


def radial_weights(u: Array, shape: str = "spherical") -> Array:
    """Return a kernel's weights at distances ``u``, as shares of the bandwidth from 0 to 1."""
    linear, cubic = SHAPES[shape]
    return 1 + u * (linear + cubic * u * u)


def _close_pairs(points: Array, reach: float) -> tuple[Index, Index, Array]:
    """Return the two ends, lower first, and the distance of every pair at most ``reach`` apart."""
    tree = KDTree(points)
    if len(points) ** 2 / 2 > MAX_PAIRS:
        probes = points[:: len(points) // BANDWIDTH_PROBES]
        neighbours = tree.query_ball_point(probes, reach, return_length=True).mean() - 1
        if neighbours * len(points) / 2 > MAX_PAIRS:
            raise ValueError(
                f"more than {MAX_PAIRS:,} pairs of sites lie within the bandwidth of {reach:g}: "
                "choose a smaller bandwidth, or cluster instead"
            )
    i, j = tree.query_pairs(reach, output_type="ndarray").T.astype(np.int32, order="C")
    return i, j, np.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in points.T))


def spatial_kernel(
    points: ArrayLike,
    bandwidth: float | None = None,
    *,
    position: ArrayLike | None = None,
    position_bandwidth: float | None = None,
    network: Any = None,
    sites: ArrayLike | None = None,
    shape: str = "spherical",
    radius: float | None = None,
) -> Kernel:
    r"""Build the kernel in which two sites count if they are close, or linked.

    .. math::
        K_{ij} = \max(G_{ij}, L_{ij}), \qquad
        G_{ij} = \left(1 - \tfrac32 u + \tfrac12 u^3\right)_{u \le 1}
        \left(1 - |\alpha_i - \alpha_j| / h_\alpha\right)_+, \qquad u = d_{ij} / h

    This extends Conley's (1999) kernel to links, as the paper's section 3.3 asks. :math:`G` is
    positive semi-definite. :math:`K` need not be, and no kernel that is could count both neighbours
    and links in full, since it would have to count a neighbour's links too. So `Kernel.meat` keeps
    the variance of every combination of scores at half or more of what :math:`G` alone gives, which
    makes the covariance positive semi-definite.

    Parameters
    ----------
    points : array of shape (sites, 2), (sites, 3) or (sites, 0)
        Points may coincide. Without columns there is no map, and :math:`G` is the identity.
    bandwidth : float, optional
        :math:`h`; by default `default_bandwidth`.
    position : array of shape (sites,), optional
        Market position :math:`\alpha`.
    position_bandwidth : float, optional
        :math:`h_\alpha`; by default twice the span of the positions.
    network : matrix of shape (sites, sites), optional
        Gives :math:`L`, by `link_weights`.
    sites : array of shape (rows,), optional
        Each row's index into ``points``; by default each row is a site.
    shape : {"spherical", "bartlett", "uniform"}
        The last two are Conley's usual radial kernels. They are not positive semi-definite in
        the plane, and serve for comparison with published values.
    radius : float, optional
        Radius of a sphere on which the points lie, to measure along arcs and not chords.
    """
    points = as_points(points)
    count = len(points)
    if shape not in SHAPES:
        raise ValueError(f"shape must be one of {', '.join(SHAPES)}, not {shape!r}")
    rows = np.arange(count) if sites is None else np.asarray(sites)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or ((rows < 0) | (rows >= count)).any():
        raise ValueError(f"sites must be whole numbers from 0 to {count - 1}, one for each row")
    rows = rows.astype(np.intp)
    if not points.shape[1]:
        if bandwidth is not None:
            raise ValueError("a bandwidth is a distance on the map, and there are no coordinates")
        repeated = len(np.unique(rows)) < len(rows)
        name = "clustered by unit" if repeated else "heteroskedasticity-robust"
        kernel = _separate_sites(rows, count, name)
        return kernel if network is None else _with_links(kernel, network)

    bandwidth = default_bandwidth(points) if bandwidth is None else bandwidth
    reach = bandwidth = _positive(bandwidth, "the bandwidth")
    if radius is not None:
        radius = _positive(radius, "the radius")
        reach = 2 * radius * math.sin(min(bandwidth / (2 * radius), math.pi / 2))
    order = KDTree(points).indices
    i, j, distances = _close_pairs(points[order], reach)
    if radius is not None:
        distances = 2 * radius * np.arcsin(np.minimum(distances / (2 * radius), 1))
    weights = radial_weights(distances / bandwidth, shape)
    description = f"spatial HAC, {shape} kernel of bandwidth {bandwidth:.3g}"

    if position is not None:
        alpha = np.asarray(position, dtype=float)
        if alpha.shape != (count,) or not np.isfinite(alpha).all():
            raise ValueError(f"position must hold one finite value for each of {count} sites")
        if position_bandwidth is None:
            position_bandwidth = 2 * float(np.ptp(alpha)) or 1.0
        scaled = alpha[order] / _positive(position_bandwidth, "position_bandwidth")
        weights *= np.maximum(1 - abs(scaled[i] - scaled[j]), 0)
        description += f", times a Bartlett kernel of {position_bandwidth:.3g} in market position"
    pairs = sparse.coo_array((weights, (i, j)), (count, count))
    pairs.has_canonical_format = True  # No pair repeats, so SciPy need not sort them to look.
    kernel = Kernel(rows, description, bandwidth, order, pairs.tocsr())
    return kernel if network is None else _with_links(kernel, network)
