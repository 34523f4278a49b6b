"""Voronoi cells round scattered places: the geometry of a finite-volume Laplacian."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from spillover.model.parameters import Array, Index

EARTH_RADIUS = 3958.8  # miles
# The radius, in local spacings, of an empty circle that counts as water: if it opens on to the
# coast, and if it lies inland, where randomly placed points leave smaller voids by chance.
GULF_RADIUS, LAKE_RADIUS = 1.5, 3.0
# How much faster an effect mixes within a shared cell than it leaves the cell. The units of a
# cell then differ by less than the solvers' error at any range that the map can show.
MIXING_RATIO = 1e4


@dataclass(frozen=True)
class Cells:
    """The cells of a map, and the units that share them.

    Attributes
    ----------
    index : integer array of shape (units,)
        Each unit's place. Places are numbered in the order of their first units.
    areas : array of shape (places,)
    weights : sparse matrix of shape (places, places)
        The face between two cells, over their distance and the area of the row's cell.
    spacing : float
        The median distance between neighbours.
    """

    index: Index
    areas: Array
    weights: sparse.csr_array
    spacing: float

    @classmethod
    def of(cls, points: Array, extent: float) -> "Cells":
        """Give a cell to each distinct point. Without coordinates, units have no neighbours."""
        count = len(points)
        if not points.shape[1]:
            return cls(np.arange(count), np.ones(count), sparse.csr_array((count, count)), 0.0)
        first, index = np.unique(_first_at_place(points, 1e-8 * extent), return_inverse=True)
        if len(first) == 1:
            raise ValueError("every unit has the same coordinates, so there is no map")
        distinct = points[first]
        areas, conductance = voronoi_cells(distinct)
        weights = sparse.csr_array(sparse.diags_array(1 / areas) @ conductance)
        i, j = weights.nonzero()
        spacing = float(np.median(np.linalg.norm(distinct[i] - distinct[j], axis=1)))
        return cls(index, areas, weights, spacing)

    @property
    def crowd(self) -> Index:
        """For each unit, the number of units at its place."""
        return np.bincount(self.index)[self.index]

    def between_units(self) -> sparse.csr_array:
        """Return the weights of diffusion between units, each with an equal part of its cell.

        A cell's first unit takes its faces, and is tied tightly to the others. Links between all
        pairs would grow with the square of a crowd.
        """
        count, first = len(self.index), np.unique(self.index, return_index=True)[1]
        faces = self.weights.tocoo()
        others = np.setdiff1d(np.arange(count), first)
        place = self.index[others]
        ties = MIXING_RATIO * np.maximum(self.weights.sum(axis=1)[place] * self.spacing**2, 1)
        ties = ties / self.spacing**2
        rows = np.concatenate([first[faces.row], others, first[place]])
        columns = np.concatenate([first[faces.col], first[place], others])
        values = np.concatenate([faces.data * self.crowd[first[faces.row]], ties, ties])
        return sparse.csr_array((values, (rows, columns)), shape=(count, count))

    def along(self, links: sparse.csr_array) -> sparse.csr_array:
        """Return each link between units, times the weight between their places."""
        if not links.nnz:
            return links
        pairs = links.tocoo()
        weights = self.weights[self.index[pairs.row], self.index[pairs.col]]
        product = sparse.csr_array((pairs.data * weights, pairs.coords), shape=links.shape)
        product.eliminate_zeros()
        return product

    def beside(self, marked: Array) -> Array:
        """Count the marked units at each unit's place or next to it; both are (units, columns)."""
        units = np.arange(len(self.index))
        members = sparse.csr_array((np.ones(len(units)), (self.index, units)))
        totals = members @ marked
        return (totals + (self.weights != 0) @ totals)[self.index]


def directions(lat: Array, lon: Array) -> Array:
    """Return the points of the unit sphere that have these latitudes and longitudes, in degrees."""
    north, east = np.radians(lat), np.radians(lon)
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _first_at_place(points: Array, apart: float) -> Index:
    """Return, for each point, the first of those that lie within ``apart`` of one another."""
    # Exact repeats go first: a tree is slow on thousands of them.
    distinct, repeat = np.unique(points, axis=0, return_inverse=True)
    i, j = KDTree(distinct).query_pairs(apart, output_type="ndarray").T
    close = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(len(distinct),) * 2)
    place = connected_components(close, directed=False)[1][repeat.ravel()]
    return np.unique(place, return_index=True)[1][place]


def voronoi_cells(points: Array) -> tuple[Array, sparse.csr_array]:
    """Divide a map among distinct points: planar, or 3-D on a sphere round the origin.

    Return each cell's area, and ``face / distance`` for each pair of cells that share a face.

    The map ends about half a spacing beyond the outermost points, so a square lattice gets
    square cells. No face spans an empty region much wider than the spacing round it, and a
    remote point shares none. Points on one line divide a strip of constant width.
    """
    chart = points if points.shape[1] == 2 else _stereographic(points)
    chart = chart - chart.mean(axis=0)
    along, across = np.linalg.svd(chart, full_matrices=False)[2] @ chart.T
    if np.ptp(across) <= np.median(np.diff(np.sort(along))) / 4 + 1e-9 * np.ptp(along):
        return _strip(points, np.argsort(along))
    mesh = Delaunay(chart)
    if len(mesh.coplanar):
        raise ValueError(
            f"units {mesh.coplanar[0, 0]} and {mesh.coplanar[0, 2]} (counting from 0) are too "
            "close together, for the size of the map, to be given separate cells"
        )
    return _clipped_cells(points, mesh)


def _stereographic(points: Array) -> Array:
    """Project from an empty spot. Circles stay circles, so the triangulation is the sphere's."""
    outward = points / np.linalg.norm(points, axis=1, keepdims=True)
    poles = np.vstack([np.eye(3), -np.eye(3)])
    centre = outward.mean(axis=0)
    if np.linalg.norm(centre) > 1e-6:
        poles = np.vstack([-centre / np.linalg.norm(centre), poles])
    pole = poles[np.argmin((outward @ poles.T).max(axis=0))]
    plane = np.linalg.svd(pole[None, :])[2][1:]
    return outward @ plane.T / (1 - outward @ pole)[:, None]


def _strip(points: Array, order: Index) -> tuple[Array, sparse.csr_array]:
    gaps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
    width = np.median(gaps)
    padded = np.concatenate([gaps[:1], gaps, gaps[-1:]])
    areas = np.empty(len(points))
    areas[order] = width * (padded[:-1] + padded[1:]) / 2
    return areas, symmetric(order[:-1], order[1:], width / gaps, len(points))


def _clipped_cells(points: Array, mesh: Delaunay) -> tuple[Array, sparse.csr_array]:
    count, triangles = len(points), mesh.simplices.astype(np.intp)
    # Side k of a triangle faces its corner k.
    ends = np.sort([np.roll(triangles, -1, axis=1), np.roll(triangles, 1, axis=1)], axis=0)
    sides, cotangents, triangle_areas = _measure(points[triangles])
    offsets = sides * cotangents / 2  # from each side's midpoint to the circumcentre
    radii = np.hypot(offsets[:, 0], sides[:, 0] / 2)

    spacing = _spacing(points)
    land = _land(mesh.neighbors, radii, spacing[triangles])

    def at_corners(values: Array | float) -> Array:
        weights = np.broadcast_to(values, triangles.shape)[land]
        return _sums(triangles[land].ravel(), weights.ravel(), count)

    touching = at_corners(1.0)
    mean_area = at_corners(triangle_areas[:, None]) / np.maximum(touching, 1)
    rim = np.where(touching > 0, np.sqrt(2 * mean_area), np.median(spacing) / 2) / 2

    keys, first, edge = np.unique(
        (ends[0] * count + ends[1]).ravel(), return_index=True, return_inverse=True
    )
    i, j = np.divmod(keys, count)
    distance, edge_rim = sides.ravel()[first], (rim[i] + rim[j]) / 2
    on_land = np.repeat(land, 3)
    reach = np.where(on_land, offsets.ravel(), np.minimum(offsets.ravel(), edge_rim[edge]))
    face = np.bincount(edge, reach) + edge_rim * (2 - np.bincount(edge))
    open_sides = 2 - _sums(edge, on_land.astype(float), len(keys))
    short = distance / 2 <= GULF_RADIUS * np.minimum(spacing[i], spacing[j])
    kept = (face > 1e-8 * distance) & ((open_sides < 2) | short)
    i, j, face, distance = i[kept], j[kept], face[kept], distance[kept]
    open_sides, edge_rim = open_sides[kept], edge_rim[kept]

    def at_ends(values: Array) -> Array:
        return _sums(i, values, count) + _sums(j, values, count)

    # A cell is a triangle on each face, the rest of the rim, and a cap where the coast turns.
    turn = 2 * np.pi - at_corners(np.arctan2(1, cotangents)) - at_ends(open_sides) * np.pi / 2
    areas = at_ends((face + open_sides * edge_rim) * distance / 4)
    areas = areas + rim**2 * np.maximum(turn, 0) / (np.pi / 2)
    return areas, symmetric(i, j, face / distance, count)


def _land(neighbours: Index, radii: Array, spacings: Array) -> NDArray[np.bool_]:
    """Tell the triangles of the map from those that span a gulf or a lake, by their circles."""
    # A circle of the usual size is no gulf, though a stretched lattice makes it look like one.
    usual = min(np.median(radii), 5 * np.median(spacings))
    # The median keeps a town joined to the sparse country round it, but no islet to a coast.
    width = radii / np.maximum(np.median(spacings, axis=1), usual)
    wide = width > GULF_RADIUS
    i, side = np.nonzero(wide[:, None] & wide[neighbours] & (neighbours >= 0))
    joined = symmetric(i, neighbours[i, side], np.ones(len(i)), len(radii))
    void = connected_components(joined, directed=False)[1]
    water = wide & ((neighbours < 0).any(axis=1) | (width > LAKE_RADIUS))
    return ~np.isin(void, void[water])


def _measure(corners: Array) -> tuple[Array, Array, Array]:
    """Return the sides, the cotangents of the angles and the areas of triangles."""
    corners = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    sides = np.linalg.norm(ahead - behind, axis=2)
    doubled = np.linalg.norm(np.cross(ahead[:, 0], behind[:, 0]), axis=1)
    # Three points along a straight coast make a flat triangle.
    doubled = np.maximum(doubled, 1e-16 * sides.max(axis=1) ** 2)
    return sides, (ahead * behind).sum(axis=2) / doubled[:, None], doubled / 2


def _spacing(points: Array) -> Array:
    """Return one over the root of the local density."""
    # A Voronoi cell has six neighbours on average.
    neighbours = min(6, len(points) - 1)
    distances = KDTree(points).query(points, neighbours + 1)[0]
    spacing = distances[:, -1] * np.sqrt(np.pi / neighbours)
    # A few remote islands are not a thinly settled region.
    return np.minimum(spacing, 2 * np.quantile(spacing, 0.95, method="lower"))


def _sums(groups: Index, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count).astype(float)


def symmetric(i: Index, j: Index, values: Array, count: int) -> sparse.csr_array:
    """Return the matrix with these entries, and with their mirror images."""
    upper = sparse.csr_array((values, (i, j)), shape=(count, count))
    return upper + upper.T
