"""Shifted linear systems of space and a network together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy
from scipy.sparse.linalg import SuperLU, splu

from spillover.model.parameters import Array, Index, Rates
from spillover.solvers.units.products import FEW_COLUMNS, compact, padded, product, substitution

# A link with a smaller share of its row would add more to the factors than it saves iterations.
STRONG_LINK = 0.04
# The iteration keeps two arrays for each step, so it starts afresh after this many.
RESTART = 30
# A few dozen iterations are usual; this many mean that there is no convergence.
MAX_ITERATIONS = 10_000

# Takes the columns of a right-hand side, and a tolerance. At one or more, far links are ignored.
Solve = Callable[[Array, float], Array]


def factorise(matrix: sparse.sparray, ordering: str = "MMD_AT_PLUS_A") -> SuperLU:
    """Factorise a matrix that needs no pivoting, as a shifted Laplacian does not."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec=ordering,
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )


@dataclass(frozen=True, eq=False)
class SplitOperator:
    """The Laplacians, by the name of their rate, split into near and far links.

    Far links would fill a factorisation in, so only the near ones are factorised, and iteration
    accounts for the rest.

    Attributes
    ----------
    order, places : arrays of shape (units,)
        Units are renumbered to keep the factors sparse: unit ``order[k]`` comes k-th, and unit i at
        ``places[i]``.
    whole, far : dict of sparse matrices
    near : sparse matrix
        It marks the diagonal and the near links.
    near_values : array of shape (1 + channels, entries)
        The identity and each Laplacian at those entries.
    """

    order: Index
    places: Index
    whole: dict[str, sparse.csr_array]
    far: dict[str, sparse.csr_array]
    near: sparse.csr_array
    near_values: Array

    @cached_property
    def transposed(self) -> dict[str, sparse.csr_array]:
        """The transposes of the whole Laplacians."""
        return {name: compact(m.T) for name, m in self.whole.items()}

    def channel_rates(self, rates: Rates) -> list[float]:
        """Return the rate that multiplies each of the Laplacians."""
        return [getattr(rates, name) for name in self.whole]

    def resolvent(self, rates: Rates, shift: float) -> Solve:
        """Return the function that solves ``(shift + nu_s L_s + nu_n L_n + lam L_sn) x = b``."""
        near = self.near.copy()
        near.data = [shift, *self.channel_rates(rates)] @ self.near_values
        near.eliminate_zeros()
        solve_near = _direct_solver(near)
        scaled = [(rate, m) for name, m in self.far.items() if (rate := getattr(rates, name))]
        far = cache(lambda: reduce(add, (rate * matrix for rate, matrix in scaled)))

        def solve(right: Array, tolerance: float) -> Array:
            if tolerance >= 1 or not scaled:
                return solve_near(right)[:, : right.shape[1]]
            return conjugate_residuals(solve_near, far(), right, tolerance)

        return solve


def split_links(laplacians: Mapping[str, sparse.csr_array]) -> SplitOperator:
    """Choose the near links, and an order of the units in which their factors are sparse.

    Near are the faces of cells, strong links within three cells, and any other link for which
    their factors have room.
    """
    identity = sparse.eye_array(next(iter(laplacians.values())).shape[0], format="csr")
    pattern = laplacians.get("nu_s", identity) != 0
    if "nu_n" in laplacians:
        strong = (pattern @ pattern @ pattern).multiply(laplacians["nu_n"] < -STRONG_LINK)
        pattern = pattern + strong + strong.T
    factors = factorise(sparse.diags_array(pattern.sum(axis=1) + 2.0) - pattern)
    places, order = factors.perm_c.astype(np.intp), np.argsort(factors.perm_c)
    room = sparse.csr_array((factors.L != 0) + (factors.U != 0))

    whole = {name: compact(m[order][:, order]) for name, m in laplacians.items()}
    near = {name: sparse.csr_array(m.multiply(room)) for name, m in whole.items()}
    far = {name: rest for name in whole if (rest := compact(whole[name] - near[name])).nnz}
    marked = compact(sum(map(abs, near.values()), identity))
    marked.sort_indices()
    entries = marked.tocoo().coords
    values = np.array([m[entries] for m in (identity, *near.values())])
    return SplitOperator(order, places, whole, far, marked, values)


def _direct_solver(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Factorise a matrix in its own order. The solutions come back `padded`."""
    # SuperLU works by columns, so the factors of the transpose are those wanted, by rows.
    factors = factorise(matrix.T, "NATURAL")
    triangles = cache(lambda: [substitution(factors.U.T, False), substitution(factors.L.T, True)])

    def solve(right: Array) -> Array:
        if right.shape[1] <= FEW_COLUMNS:
            return np.ascontiguousarray(factors.solve(right, "T"))
        solution = padded(right)
        for substitute in triangles():
            substitute(solution)
        return solution

    return solve


def conjugate_residuals(
    solve_near: Callable[[Array], Array], far: sparse.csr_array, right: Array, tolerance: float
) -> Array:
    r"""Solve :math:`(N + F) x = b` to a residual of ``tolerance`` times :math:`|b|`.

    The method is the generalised conjugate residuals of Eisenstat, Elman and Schultz (1983). From
    the residual :math:`r`, it steps along :math:`p = N^{-1} r`, whose image is :math:`r + F p`.
    That image is made orthogonal to the earlier ones, and the step leaves the least residual.
    """
    residual = padded(right)
    solution, goal = np.zeros(residual.shape), tolerance * np.linalg.norm(residual)
    history: list[tuple[Array, Array, float]] = []
    for _ in range(MAX_ITERATIONS):
        step = solve_near(residual)
        if np.linalg.norm(residual) <= goal:
            return (solution + step)[:, : right.shape[1]]
        image = product(far, step)
        image += residual
        for old_step, old_image, old_size in history:
            overlap = np.vdot(old_image, image) / old_size
            _add(step, -overlap, old_step)
            _add(image, -overlap, old_image)
        size = float(np.vdot(image, image))
        length = np.vdot(image, residual) / size
        _add(solution, length, step)
        _add(residual, -length, image)
        history = [*history, (step, image, size)] if len(history) < RESTART else []
    raise ValueError("the network solver did not converge: nu_n is too large beside kappa")


def _add(total: Array, weight: float, other: Array) -> None:
    """``total += weight * other``, for contiguous arrays, without a temporary one."""
    daxpy(other.ravel(), total.ravel(), a=weight)
