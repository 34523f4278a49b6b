"""Putting a source on a grid without losing track of where it jumps."""

import numpy as np
from scipy import ndimage

from spillover.model.parameters import Array, Index
from spillover.solvers.box.grid import Grid
from spillover.solvers.box.sources import Patterns, lattice

# A cell is cut by a jump if its centre is this far, relative to the pattern's maximum, from
# the mean of its corners, and the curvature at the nodes does not account for it.
ROUGHNESS = 1e-3
# The cut cells share about this many readings of the source, which take some milliseconds.
SAMPLE_BUDGET = 2**19


def node_averages(patterns: Patterns, grid: Grid) -> Array:
    """Average each pattern against each node's hat function.

    Smooth cells use their corners and centre, which integrates a quadratic exactly. Cells cut
    by a jump are sampled densely, so that the jump keeps its place between the nodes.
    """
    at_nodes = patterns(*grid.mesh())
    bulge = patterns(*np.meshgrid(*grid.centres, indexing="ij", sparse=True))
    corners = np.array(list(grid.corners()))
    sums, multilinear = at_nodes, at_nodes
    for axis in grid.active:
        sums = sums[_part(axis, None, -1)] + sums[_part(axis, 1, None)]
        # A line averages to these weights against a hat, and a wall mirrors the node beside it.
        multilinear = ndimage.correlate1d(
            multilinear, [1 / 6, 2 / 3, 1 / 6], axis + 1, mode="mirror"
        )
    bulge = bulge - sums / len(corners)

    limit = ROUGHNESS * np.abs(at_nodes).max(axis=(1, 2, 3))[:, None]
    bulging = np.argwhere((abs(bulge) > limit[..., None, None]).any(axis=0))
    nodes, heights = bulging[:, None] + corners, _at(bulge, bulging)
    curvature = sum(_second_difference(at_nodes, nodes, axis).mean(axis=-1) for axis in grid.active)
    rough = (np.minimum(abs(heights), abs(heights + curvature / 8)) > limit).any(axis=0)
    cut, nodes = bulging[rough], nodes[rough]

    # What multilinear interpolation misses, summed over the cells around each node.
    bulge[:, *cut.T] = 0
    missed = bulge * (2 / 3 / len(corners))
    for axis in grid.active:
        missed = np.pad(missed, [(0, 1 if other == axis + 1 else 0) for other in range(4)])
        missed = ndimage.correlate1d(missed, [1, 1, 0], axis + 1, mode="constant")
    if len(cut):
        departures = _departures(patterns, grid, cut, _at(at_nodes, nodes))
        for corner in range(len(corners)):
            missed[:, *nodes[:, corner].T] += departures[..., corner]
    return multilinear + missed * (grid.steps.prod() / grid.volumes)


def _part(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (slice(None),) * (axis + 1) + (slice(start, stop),)


def _at(values: Array, places: Index) -> Array:
    """Read each pattern at places whose three indices run along the last axis."""
    return values[:, places[..., 0], places[..., 1], places[..., 2]]


def _second_difference(values: Array, nodes: Index, axis: int) -> Array:
    """Second differences along an axis at some nodes; a wall repeats its neighbour's."""
    step, inner = np.eye(3, dtype=int)[axis], nodes.copy()
    inner[..., axis] = np.clip(nodes[..., axis], 1, values.shape[axis + 1] - 2)
    return _at(values, inner - step) - 2 * _at(values, inner) + _at(values, inner + step)


def _departures(patterns: Patterns, grid: Grid, cut: Index, at_corners: Array) -> Array:
    """Mean over each cut cell of a hat times what multilinear interpolation misses.

    ``at_corners`` and the result have shape (patterns, cells, corners).
    """
    origins = np.array([axis[i] for axis, i in zip(grid.axes, cut.T, strict=True)])
    count = 2 ** int(np.clip(np.log2(SAMPLE_BUDGET / len(cut)), 5, 12))
    across = np.where(np.array(grid.shape) > 1, lattice(count), 0)
    hats = np.array([np.where(c, across, 1 - across).prod(axis=1) for c in grid.corners()]).T
    offsets = (across * grid.steps).T[:, None, :]
    batch = SAMPLE_BUDGET // (8 * count)
    sums = [
        patterns(*(origins[:, start : start + batch, None] + offsets)) @ hats
        for start in range(0, origins.shape[1], batch)
    ]
    return (np.concatenate(sums, axis=1) - at_corners @ (hats.T @ hats)) / count
