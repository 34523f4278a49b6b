"""Shifted linear systems of space and a network together, with their sensitivities."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy
from scipy.sparse.linalg import SuperLU, splu

from spillover.model.parameters import Array, Rates
from spillover.numerics import NARROW, compact, padded, product, substitution

# A link with a smaller share of its row would add more to the factors than it saves iterations.
STRONG_LINK = 0.04
# The iteration keeps two arrays for each step, so it starts afresh after this many.
RESTART = 30
# A few dozen iterations are usual; this many mean that there is no convergence.
MAX_ITERATIONS = 10_000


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


class SplitOperator:
    """The Laplacians, by the name of their rate, split into near and far links.

    Far links would fill a factorisation in, so only the near ones are factorised, and iteration
    accounts for the rest. Near are the faces of cells, strong links within three cells, and any
    other link for which their factors have room. Units are renumbered to keep the factors sparse:
    unit ``order[k]`` comes k-th, and unit i at ``places[i]``.
    """

    def __init__(self, laplacians: Mapping[str, sparse.csr_array]) -> None:
        identity = sparse.eye_array(next(iter(laplacians.values())).shape[0], format="csr")
        pattern = laplacians.get("nu_s", identity) != 0
        if "nu_n" in laplacians:
            strong = (pattern @ pattern @ pattern).multiply(laplacians["nu_n"] < -STRONG_LINK)
            pattern = pattern + strong + strong.T
        factors = factorise(sparse.diags_array(pattern.sum(axis=1) + 2.0) - pattern)
        self.places, self.order = factors.perm_c.astype(np.intp), np.argsort(factors.perm_c)
        room = sparse.csr_array((factors.L != 0) + (factors.U != 0))
        self.whole = {name: compact(m[self.order][:, self.order]) for name, m in laplacians.items()}
        near = {name: sparse.csr_array(m.multiply(room)) for name, m in self.whole.items()}
        far = {name: compact(m - near[name]) for name, m in self.whole.items()}
        self.far = {name: m for name, m in far.items() if m.nnz}
        self._near = compact(sum(map(abs, near.values()), identity))
        self._near.sort_indices()
        entries = self._near.tocoo().coords
        self._near_values = np.array([m[entries] for m in (identity, *near.values())])

    @cached_property
    def transposed(self) -> dict[str, sparse.csr_array]:
        """The transposes of the whole Laplacians."""
        return {name: compact(m.T) for name, m in self.whole.items()}

    def channel_rates(self, rates: Rates) -> list[float]:
        """Return the rate that multiplies each of the Laplacians."""
        return [getattr(rates, name) for name in self.whole]

    def near(self, rates: Rates, shift: float) -> sparse.csr_array:
        """Return ``shift`` plus the near part of the Laplacians under ``rates``."""
        matrix = self._near.copy()
        matrix.data = [shift, *self.channel_rates(rates)] @ self._near_values
        matrix.eliminate_zeros()
        return matrix


class Resolvent:
    """Solves ``(shift + nu_s L_s + nu_n L_n + lam L_sn) x = b`` for the columns of ``b``."""

    def __init__(self, operator: SplitOperator, rates: Rates, shift: float) -> None:
        # SuperLU works by columns, so the factors of the transpose are those wanted, by rows.
        self._factors = factorise(operator.near(rates, shift).T, "NATURAL")
        self._operator, self._rates = operator, rates._asdict()

    @cached_property
    def _far(self) -> sparse.csr_array | None:
        far = [self._rates[name] * m for name, m in self._operator.far.items() if self._rates[name]]
        return sum(far[1:], far[0]) if far else None

    @cached_property
    def _triangles(self) -> list[Callable[[Array], None]]:
        """Solves with the two factors, which permute nothing."""
        lower, upper = self._factors.U.T, self._factors.L.T
        return [substitution(lower, upper=False), substitution(upper, upper=True)]

    def _near_solve(self, right: Array) -> Array:
        if right.shape[1] <= NARROW:
            return np.ascontiguousarray(self._factors.solve(right, "T"))
        solution = padded(right)
        for substitute in self._triangles:
            substitute(solution)
        return solution

    def __call__(self, right: Array, tolerance: float) -> Array:
        """Solve to a residual of ``tolerance * |right|``.

        The method is the generalised conjugate residuals of Eisenstat, Elman and Schultz (1983).
        """
        residual, width = padded(right), right.shape[1]
        if tolerance >= 1 or self._far is None:
            return self._near_solve(residual)[:, :width]
        solution = np.zeros(residual.shape)
        goal = tolerance * np.linalg.norm(residual)
        history: list[tuple[Array, Array, float]] = []
        for _ in range(MAX_ITERATIONS):
            step = self._near_solve(residual)
            if np.linalg.norm(residual) <= goal:
                return (solution + step)[:, :width]
            image = product(self._far, step)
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
