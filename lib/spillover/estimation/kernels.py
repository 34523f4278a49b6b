"""Which scores may be correlated: spatial-network kernels and clusters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from spillover.estimation import pairs
from spillover.model.parameters import Array, Index

# Coefficients of u and u^3 in each radial kernel.
SHAPES = {"spherical": (-1.5, 0.5), "bartlett": (-1.0, 0.0), "uniform": (0.0, 0.0)}
# What remains of the weight of two sites that share no neighbour in the network.
NETWORK_FLOOR = 0.75
MAX_NEIGHBOURS = 150
BANDWIDTH_PROBES = 500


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
        The distance at which the weight reaches zero; None for clusters.
    order, starts, partners, weights
        The pairs with their weights, as `pairs.close_pairs` lists them.
    """

    sites: Index
    description: str
    bandwidth: float | None
    order: Index
    starts: Index
    partners: pairs.Partners
    weights: Array

    @property
    def size(self) -> int:
        """Number of sites."""
        return len(self.order)

    def collapse(self, values: Array) -> Array:
        """Sum values of shape (rows, ...) by site."""
        values = np.asarray(values, dtype=float)
        if len(values) != len(self.sites):
            raise ValueError(f"the kernel has {len(self.sites)} rows, not {len(values)}")
        columns = values.reshape(len(values), -1)
        sums = pairs.grouped_products(self.sites, self.size, np.ones((len(values), 1)), columns)
        return sums.reshape(self.size, *values.shape[1:])

    def apply(self, values: Array, squared: bool = False) -> Array:
        """Multiply values of shape (sites, ...) by the weights, or by their squares."""
        ordered = np.asarray(values, dtype=float)[self.order].reshape(self.size, -1)
        weights = self.weights**2 if squared else self.weights
        upper = sparse.csr_array((weights, self.partners, self.starts), (self.size, self.size))
        result = np.empty_like(ordered)
        result[self.order] = ordered + upper @ ordered + upper.T @ ordered
        return result.reshape(np.shape(values))

    def quadratic(self, values: Array, squared: bool = False) -> Array:
        r"""Return :math:`\sum_{ij} K_{ij} V_i' V_j` for ``values`` of shape (sites, [m,] k)."""
        ordered = np.ascontiguousarray(values[self.order])
        half = pairs.half_product(
            self.starts, self.partners, self.weights, ordered.reshape(self.size, -1), squared
        )
        product = ordered.reshape(-1, values.shape[-1]).T @ half.reshape(-1, values.shape[-1])
        return product + product.T

    def meat(self, scores: Array) -> Array:
        """Return the covariance of the sum of scores of shape (rows, k), with no correction."""
        sums = self.collapse(scores).reshape(self.size, -1)
        matrix = self.quadratic(sums)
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
    no_pairs = np.zeros(count + 1, np.intp), np.empty(0, np.int32), np.empty(0)
    return Kernel(sites, f"clustered, {count:,} clusters", None, np.arange(count), *no_pairs)


def default_bandwidth(points: Array) -> float:
    """Return the median distance to the k-th nearest of n places, ``k = min(2 sqrt(n), 150)``.

    On a large map the median is taken over 500 places spread through it.
    """
    places = np.unique(points, axis=0)
    if len(places) < 2:
        raise ValueError("all the points coincide, so there is no distance to work with")
    k = min(round(2 * math.sqrt(len(places))), MAX_NEIGHBOURS, len(places) - 1)
    probes = places[:: math.ceil(len(places) / BANDWIDTH_PROBES)]
    return float(np.median(KDTree(places).query(probes, [k + 1])[0]))


def as_points(points: ArrayLike) -> Array:
    """Return finite coordinates of shape (n, 2) or (n, 3)."""
    array = np.asarray(points, dtype=float)
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not len(array):
        raise ValueError(f"points must have two or three columns, not shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError("points must be finite, but some coordinates are missing or infinite")
    return array


def as_network(network: Any, size: int) -> sparse.csr_array:
    """Return a copy of a dense or sparse network among ``size`` units, without stored zeros."""
    links = sparse.csr_array(network, dtype=float, copy=True)
    if links.shape != (size, size):
        raise ValueError(f"the network must have shape {(size, size)}, not {links.shape}")
    if not np.isfinite(links.data).all() or (links.data < 0).any():
        raise ValueError("the network's weights must be finite and not negative")
    links.eliminate_zeros()
    return links


def _positive(value: float, name: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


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
    r"""Build the spatial-network product kernel.

    .. math::
        K_{ij} = \left(1 - \tfrac32 u + \tfrac12 u^3\right)_{u \le 1}
        \left(1 - |\alpha_i - \alpha_j| / h_\alpha\right)_+
        \left(\tfrac34 + \tfrac14 c_{ij}\right), \qquad u = d_{ij} / h

    Each factor is positive semi-definite, and so is their product.

    Parameters
    ----------
    points : array of shape (sites, 2) or (sites, 3)
        Points may coincide.
    bandwidth : float, optional
        :math:`h`; by default `default_bandwidth`.
    position : array of shape (sites,), optional
        Market position :math:`\alpha`.
    position_bandwidth : float, optional
        :math:`h_\alpha`; by default twice the span of the positions.
    network : matrix of shape (sites, sites), optional
        :math:`c_{ij}` is the cosine similarity of two sites' neighbourhoods, each with the site
        itself. Direction and weight of the links are ignored.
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
    bandwidth = default_bandwidth(points) if bandwidth is None else bandwidth
    reach = bandwidth = _positive(bandwidth, "the bandwidth")
    if radius is not None:
        radius = _positive(radius, "the radius")
        reach = 2 * radius * math.sin(min(bandwidth / (2 * radius), math.pi / 2))
    order, starts, partners, weights = pairs.close_pairs(points, reach)
    pairs.taper(weights, bandwidth, *SHAPES[shape], radius or 0.0)
    description = f"spatial HAC, {shape} kernel of bandwidth {bandwidth:.3g}"

    if position is not None:
        alpha = np.asarray(position, dtype=float)
        if alpha.shape != (count,) or not np.isfinite(alpha).all():
            raise ValueError(f"position must hold one finite value for each of {count} sites")
        if position_bandwidth is None:
            position_bandwidth = 2 * float(np.ptp(alpha)) or 1.0
        scaled = alpha[order] / _positive(position_bandwidth, "position_bandwidth")
        pairs.discount_by_position(starts, partners, weights, scaled)
        description += f", times a Bartlett kernel of {position_bandwidth:.3g} in market position"
    if network is not None:
        links = as_network(network, count)[order][:, order]
        closed = (links + links.T + sparse.eye_array(count)).tocsr()
        offsets, members = closed.indptr.astype(np.intp), closed.indices.astype(np.intp)
        pairs.discount_by_network(starts, partners, weights, offsets, members, NETWORK_FLOOR)
        description += ", times a network factor"
    return Kernel(rows.astype(np.intp), description, bandwidth, order, starts, partners, weights)
