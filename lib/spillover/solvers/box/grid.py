"""The box, and grids of nodes on it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import NdBSpline

from spillover.model.parameters import Array

AXES = ("x1", "x2", "alpha")
# More nodes would take more than a few gigabytes.
MAX_NODES = 20_000_000


@dataclass(frozen=True)
class Box:
    """A rectangle in two space axes and market position, whose walls let nothing through.

    Parameters
    ----------
    x1, x2, alpha : pair of float
        Lower and upper end of each axis.
    shape : triple of int, optional
        Grid nodes along each axis, walls included, and at most 20 million in all.
        By default the solver refines until its error is below 0.1% of the field's maximum.
        At ranges under a thousandth of the box's width, the error at a wall can be a few tenths
        of a per cent; if the source varies along all three axes, that begins at a few thousandths.
        An axis along which nothing varies uses one node, whatever the shape says; any other
        needs at least 3.

    Examples
    --------
    >>> import spillover as sp
    >>> sp.Box(x1=(0, 100), x2=(0, 50)).bounds.tolist()
    [[0.0, 100.0], [0.0, 50.0], [0.0, 1.0]]
    """

    x1: tuple[float, float]
    x2: tuple[float, float]
    alpha: tuple[float, float] = (0.0, 1.0)
    shape: tuple[int, int, int] | None = None

    def __post_init__(self) -> None:
        for name in AXES:
            given = getattr(self, name)
            try:
                low, high = map(float, given)
            except (TypeError, ValueError):
                raise ValueError(f"{name} must be a pair (low, high), not {given!r}") from None
            if not math.isfinite(high - low) or low >= high:
                raise ValueError(f"{name} needs finite ends with low < high, not {given!r}")
            object.__setattr__(self, name, (low, high))
        if self.shape is None:
            return
        if np.shape(self.shape) != (3,) or any(not n >= 1 or n % 1 for n in self.shape):
            raise ValueError(f"shape must be three positive whole numbers, not {self.shape!r}")
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        if math.prod(self.shape) > MAX_NODES:
            raise ValueError(
                f"a grid of shape {self.shape} is too large: it has {math.prod(self.shape):,} "
                f"nodes, and the limit is {MAX_NODES:,} to keep memory within a few gigabytes"
            )

    @property
    def bounds(self) -> Array:
        """The ends of the axes, as three rows of (low, high)."""
        return np.array([self.x1, self.x2, self.alpha])

    def nodes(self, active: Sequence[bool], default: Sequence[int]) -> tuple[int, ...]:
        """The box's shape, or else ``default``, with one node on each axis that is not active."""
        shape = self.shape or default
        for name, count, needed in zip(AXES, shape, active, strict=True):
            if needed and count < 3:
                raise ValueError(f"the effect varies along {name}, so it needs 3 nodes or more")
        return tuple(count if needed else 1 for count, needed in zip(shape, active, strict=True))

    def points(self, x1: ArrayLike, x2: ArrayLike, alpha: ArrayLike) -> Array:
        """Stack coordinates along a last axis, refusing any that lie outside the box."""
        columns = np.broadcast_arrays(*(np.asarray(c, dtype=float) for c in (x1, x2, alpha)))
        for name, column, (low, high) in zip(AXES, columns, self.bounds, strict=True):
            if not np.isfinite(column).all():
                raise ValueError(f"{name} must be finite, and holds a missing or infinite value")
            slack = 1e-9 * (high - low)
            outside = (column < low - slack) | (column > high + slack)
            if outside.any():
                raise ValueError(
                    f"{name} = {column[outside].flat[0]:g} lies outside the box, which runs from "
                    f"{low:g} to {high:g} ({outside.sum()} such points)"
                )
        return np.stack(columns, axis=-1)


class Grid:
    """Evenly spaced nodes from wall to wall. An axis of one node sits at ``pinned``."""

    def __init__(self, box: Box, shape: tuple[int, ...], pinned: ArrayLike | None = None) -> None:
        centre = box.bounds.mean(axis=1) if pinned is None else np.asarray(pinned, dtype=float)
        self.box, self.shape = box, tuple(shape)
        self.axes = tuple(
            np.linspace(low, high, n) if n > 1 else np.array([at])
            for (low, high), n, at in zip(box.bounds, shape, centre, strict=True)
        )
        self.active = [axis for axis in range(3) if shape[axis] > 1]
        self.steps = np.ptp(box.bounds, axis=1) / np.maximum(np.array(shape) - 1, 1)

    def mesh(self) -> tuple[Array, ...]:
        """The nodes' coordinates, as three arrays that broadcast."""
        return tuple(np.meshgrid(*self.axes, indexing="ij", sparse=True))

    def shares(self, axis: int) -> Array:
        """The part of a step that belongs to each node: one half at a wall."""
        shares = np.ones(self.shape[axis])
        if len(shares) > 1:
            shares[[0, -1]] = 0.5
        return shares

    @cached_property
    def volumes(self) -> Array:
        """The volume that each node stands for; they sum to the box's."""
        first, second, third = (self.shares(axis) * self.steps[axis] for axis in range(3))
        return first[:, None, None] * second[:, None] * third

    @property
    def centres(self) -> tuple[Array, ...]:
        """The coordinates of the cells' centres along each axis."""
        return tuple((axis[1:] + axis[:-1]) / 2 if len(axis) > 1 else axis for axis in self.axes)

    def corners(self) -> Iterator[tuple[int, ...]]:
        """The offsets from a cell's first node to each of its nodes."""
        return itertools.product(*((0, 1) if n > 1 else (0,) for n in self.shape))

    def interpolator(self, points: Array) -> sparse.csr_array:
        """The matrix that takes flattened node values to multilinear values at ``points``."""
        bounds, degrees = self.box.bounds, tuple(min(n - 1, 1) for n in self.shape)
        knots = tuple(
            np.pad(axis, 1, "edge") if len(axis) > 1 else ends
            for axis, ends in zip(self.axes, bounds, strict=True)
        )
        matrix = NdBSpline.design_matrix(np.clip(points, *bounds.T), knots, degrees)
        matrix.resize(len(points), math.prod(self.shape))
        return matrix
