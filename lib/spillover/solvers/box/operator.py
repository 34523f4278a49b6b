r"""The diffusion operator on a grid, and solves with it.

The discrete operator is the gradient of the energy

.. math::
    \tfrac12 \int \nu_s |\nabla\tau|^2 + \nu_n \tau_\alpha^2 + \lambda \tau_{x_1} \tau_\alpha,

for linear elements with a lumped mass. So it is symmetric, conserves mass, and meets the
no-flux (conormal) condition without any special treatment of the walls. Each cell in
(x1, alpha) is split into triangles along the diagonal that the sign of lam favours, which at
strong interaction is several times more accurate than a central difference.

Along an axis, let :math:`D` take differences between neighbours and :math:`A` their means, and let
:math:`M` hold the nodes' shares of a step. With :math:`S = D'D` and :math:`C = D'A`, the matrix on
an (x1, alpha) plane of steps :math:`h_1, h_\alpha` is :math:`(M \otimes M)^{-1}` times

.. math::
    \nu_s S \otimes M + \nu_n M \otimes S + \tfrac\lambda2 (C \otimes C' + C' \otimes C)
    - \tfrac{|\lambda|}4 h_1 h_\alpha S \otimes S .
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg, splu

from spillover.model.parameters import CHANNELS, NO_SPREAD, Array, Index, Rates
from spillover.solvers.box.grid import Grid

Solve = Callable[[Array], Array]

# Up to this many stored numbers, a banded factorisation beats iterating.
BAND_LIMIT = 1_500_000
# Planes are iterated on together up to this many nodes, which fit in the processor's cache.
NODES_AT_ONCE = 30_000
# Beyond this share of its bound, lam leaves the cosines a poor preconditioner.
EXTREME_INTERACTION = 0.95


def _tridiagonals(shares: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """Return M, S, C and C' along one axis, each as its three diagonals from the lowest up."""
    ahead, behind = np.ones((2, len(shares)))
    ahead[-1] = behind[0] = 0
    return (
        np.outer([0, 1, 0], shares),
        np.array([-ahead, ahead + behind, -behind]) / step**2,
        np.array([ahead, behind - ahead, -behind]) / (2 * step),
        np.array([-ahead, behind - ahead, behind]) / (2 * step),
    )


class BoxOperator:
    """Minus the generator of diffusion, without kappa, on arrays whose last axes are the grid's.

    Where a solve must iterate, it stops at a residual of ``tolerance`` times the load.
    """

    def __init__(self, grid: Grid, tolerance: float = 1e-8) -> None:
        self.grid, self.tolerance = grid, tolerance
        # The eigenvalues of minus the second difference along each axis.
        self._modes = [
            (2 / step * np.sin(np.pi / 2 * np.arange(n) / max(n - 1, 1))) ** 2
            for n, step in zip(grid.shape, grid.steps, strict=True)
        ]
        self._mass = np.outer(grid.shares(0), grid.shares(2)).ravel()
        m1, s1, c1, c1_t = _tridiagonals(grid.shares(0), grid.steps[0])
        ma, sa, ca, ca_t = _tridiagonals(grid.shares(2), grid.steps[2])
        self._factors = np.array([s1, m1, c1, c1_t, s1]), np.array([ma, sa, ca_t, ca, sa])
        self._offsets = np.add.outer(np.array([-1, 0, 1]) * grid.shape[2], [-1, 0, 1]).ravel()
        self._derivatives: dict[float, list[sparse.dia_array]] = {}

    def _diagonals(self, rates: Rates, split: float, shifts: Array) -> Array:
        """The nine diagonals of a plane for each shift, with ``split`` in place of |lam|."""
        (h1, _, ha), (first, third) = self.grid.steps, self._factors
        weights = [rates.nu_s, rates.nu_n, rates.lam / 2, rates.lam / 2, -split * h1 * ha / 4]
        # The diagonals of a Kronecker product are the outer products of its factors' diagonals.
        products = (first.transpose(1, 2, 0) * weights)[:, None] @ third.swapaxes(0, 1)
        diagonals = np.tile(products.reshape(9, -1), len(shifts))
        diagonals[4] += np.outer(shifts, self._mass).ravel()
        return diagonals

    def _planes(self, rates: Rates, split: float, shifts: Array) -> sparse.dia_array:
        """Those diagonals as a matrix."""
        diagonals = self._diagonals(rates, split, shifts)
        used = diagonals.any(axis=1)
        return sparse.dia_array((diagonals[used], self._offsets[used]), (diagonals.shape[1],) * 2)

    def derivatives(self, rates: Rates, u: Array) -> Array:
        """The operator's derivatives in nu_s, nu_n and lam, applied to ``u`` and stacked."""
        if (sign := np.sign(rates.lam)) not in self._derivatives:
            units = [NO_SPREAD._replace(**{name: 1.0}) for name in CHANNELS]
            self._derivatives[sign] = [
                self._planes(unit, sign * unit.lam, np.zeros(1)) for unit in units
            ]
        planes = u.swapaxes(-2, -3)
        columns = np.ascontiguousarray(planes.reshape(-1, len(self._mass)).T)
        products = np.array([(plane @ columns).T for plane in self._derivatives[sign]]) / self._mass
        result = products.reshape(3, *planes.shape).swapaxes(-2, -3)
        if self.grid.shape[1] > 1:  # A wall mirrors the node beside it.
            second_difference = np.array([1, -2, 1]) / self.grid.steps[1] ** 2
            result[0] -= ndimage.correlate1d(u, second_difference, axis=-2, mode="mirror")
        return result

    def resolvent(self, rates: Rates, shift: float) -> Solve:
        """Return the function that solves ``(operator + shift) u = f``.

        With the mixed term, cosines along x2 leave one system for each (x1, alpha) plane.
        """
        (n1, n2, na), (nu_s, nu_n, lam, _) = self.grid.shape, rates
        shifts = shift + nu_s * self._modes[1]
        if lam == 0 or n1 == 1 or na == 1:
            return _by_cosines(np.ascontiguousarray(self._decay(rates, shifts).swapaxes(0, 1)))
        if n1 * n2 * na * na <= BAND_LIMIT:
            solve_planes = _by_bands(self._diagonals(rates, abs(lam), shifts), self._offsets)
        elif n2 == 1 and lam**2 > EXTREME_INTERACTION**2 * 4 * nu_s * nu_n:
            matrix, options = self._planes(rates, abs(lam), shifts), {"SymmetricMode": True}
            solve_planes = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve
        else:
            solve_planes = partial(np.apply_along_axis, self._by_iteration(rates, shifts), 0)

        def solve(f: Array) -> Array:
            modes = (fft.dct(f, 1, axis=-2) if n2 > 1 else f).swapaxes(-2, -3)
            loads = modes.reshape(-1, n2, n1 * na) * self._mass
            u = solve_planes(loads.reshape(len(loads), -1).T).T.reshape(modes.shape)
            return fft.idct(u.swapaxes(-2, -3), 1, axis=-2) if n2 > 1 else u.swapaxes(-2, -3)

        return solve

    def _decay(self, rates: Rates, shifts: Array) -> Array:
        """The eigenvalues without the mixed term, as (shifts, x1, alpha)."""
        first, _, third = self._modes
        return shifts[:, None, None] + rates.nu_s * first[:, None] + rates.nu_n * third

    def _by_iteration(self, rates: Rates, shifts: Array) -> Solve:
        """Conjugate gradients, preconditioned by the solve without the mixed term.

        A few planes at a time fit in the processor's cache, and short waves converge sooner.
        """
        (n1, n2, na), mass = self.grid.shape, self._mass
        count = max(1, NODES_AT_ONCE // (n1 * na))

        def solve_some(loads: Array, shifts: Array, residual: float) -> Array:
            matrix = self._planes(rates, abs(rates.lam), shifts)
            cosines = _by_cosines(self._decay(rates, shifts)[:, :, None])

            def approximate(flat: Array) -> Array:
                return cosines((flat.reshape(loads.shape) / mass).reshape(-1, n1, 1, na)).ravel()

            preconditioner = LinearOperator(matrix.shape, approximate, dtype=float)
            # Starting from that solve gets the mass right, and no step changes it.
            start = approximate(loads)
            u, failed = cg(
                matrix, loads.ravel(), start, rtol=0, atol=residual, M=preconditioner, maxiter=5000
            )
            if failed:
                raise ArithmeticError("the solve with the mixed term did not converge")
            return u

        def solve(flat: Array) -> Array:
            loads = flat.reshape(n2, -1)
            residual = self.tolerance * float(np.linalg.norm(loads)) * min(count / n2, 1) ** 0.5
            batches = [slice(first, first + count) for first in range(0, n2, count)]
            return np.concatenate([solve_some(loads[k], shifts[k], residual) for k in batches])

        return solve


def _by_cosines(decay: Array) -> Solve:
    """Solve without the mixed term, where every cosine is an eigenvector with its own ``decay``."""
    axes = [axis for axis in (-3, -2, -1) if decay.shape[axis] > 1]
    return lambda f: fft.idctn(fft.dctn(f, 1, axes=axes) / decay, 1, axes=axes)


def _by_bands(diagonals: Array, offsets: Index) -> Solve:
    """Solve by LAPACK's banded Cholesky factorisation."""
    bands = np.zeros((1 - offsets[0], diagonals.shape[1]), order="F")
    for diagonal, offset in zip(diagonals[:5], offsets[:5], strict=True):
        bands[-offset] = diagonal
    factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
    if failed:
        raise ArithmeticError("the operator is not positive: is lam^2 above 4 nu_s nu_n?")
    return lambda loads: lapack.dpbtrs(factor, loads, lower=1)[0]
