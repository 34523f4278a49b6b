"""The steady state on a box with three active axes and the mixed term, beside two peers.

The solution is manufactured, so every error is measured against a closed form, at the same
scattered points. Each solver takes the coarsest grid, from a common ladder, that meets the same
tolerance. Its time covers building, solving and reading the solution.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

import harness
import spillover as sp

THETA = sp.Parameters(nu_s=100, nu_n=0.015, kappa=0.25, lam=1.0)
TOLERANCE = 2e-3
LADDER = (4, 6, 8, 10, 12, 14, 16, 20, 24, 32, 40, 48, 56, 64, 72, 80, 96)
POINTS = (np.random.default_rng(0).random((500, 3)) * [100, 100, 1]).T
SPACE, POSITION = np.pi / 100, np.pi


def exact(x1: np.ndarray, x2: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Flat at the walls in x1 and alpha, so that no flux crosses them whatever lam is."""
    return np.sin(SPACE * x1) ** 2 * np.sin(POSITION * alpha) ** 2 * np.cos(SPACE * x2)


def source(x1: np.ndarray, x2: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    first, third = np.sin(SPACE * x1) ** 2, np.sin(POSITION * alpha) ** 2
    generator = THETA.nu_s * SPACE**2 * (2 - 5 * first) * third
    generator += THETA.nu_n * POSITION**2 * (2 - 4 * third) * first
    generator += (
        THETA.lam * SPACE * POSITION * np.sin(2 * SPACE * x1) * np.sin(2 * POSITION * alpha)
    )
    return (THETA.kappa * first * third - generator) * np.cos(SPACE * x2)


def ours(cells: int) -> np.ndarray:
    box = sp.Box((0, 100), (0, 100), (0, 1), shape=(cells + 1, cells // 2 + 1, cells + 1))
    return sp.steady_state(THETA, source, box).at(*POINTS)


def with_scikit_fem(cells: int, degree: int) -> np.ndarray:
    """Hexahedral elements, solved by conjugate gradients: faster here than its default LU."""
    import skfem

    axes = (np.linspace(0, 1, n + 1) for n in (cells, cells // 2, cells))
    mesh = skfem.MeshHex.init_tensor(*axes).scaled((100, 100, 1))
    element = skfem.ElementHex1() if degree == 1 else skfem.ElementHex2()
    basis = skfem.Basis(mesh, element, intorder=2 * degree)

    @skfem.BilinearForm
    def energy(u, v, _):
        du, dv = u.grad, v.grad
        return (
            THETA.nu_s * (du[0] * dv[0] + du[1] * dv[1])
            + THETA.nu_n * du[2] * dv[2]
            + THETA.lam / 2 * (du[0] * dv[2] + du[2] * dv[0])
            + THETA.kappa * u * v
        )

    load = skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(basis)
    solution = skfem.solve(energy.assemble(basis), load, solver=skfem.solver_iter_pcg(rtol=1e-6))
    return _read_from_nodes(basis.doflocs, solution, degree)


def _read_from_nodes(nodes: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    # scikit-fem's own search for points is slow on hexahedra, and would flatter the ratio.
    from scipy.interpolate import RegularGridInterpolator

    axes, places = zip(
        *(np.unique(row.round(9), return_inverse=True) for row in nodes), strict=True
    )
    grid = np.empty([len(axis) for axis in axes])
    grid[places] = values
    return RegularGridInterpolator(axes, grid, "linear" if degree == 1 else "cubic")(POINTS.T)


def with_py_pde(cells: int) -> np.ndarray:
    """py-pde's compiled differences inside BiCGSTAB, since it has no solver for this equation."""
    from scipy.interpolate import RegularGridInterpolator
    from scipy.sparse.linalg import LinearOperator, bicgstab

    grid, (xx, yy, aa, x, a) = _py_pde_operators(cells)

    def apply(flat: np.ndarray) -> np.ndarray:
        u = flat.reshape(grid.shape)
        spread = THETA.nu_s * (xx(u) + yy(u)) + THETA.nu_n * aa(u) + THETA.lam * x(a(u))
        return THETA.kappa * u - spread

    load = source(*np.moveaxis(grid.cell_coords, -1, 0)).ravel()
    solution, _ = bicgstab(LinearOperator((load.size,) * 2, apply, dtype=float), load, rtol=1e-5)
    read = RegularGridInterpolator(
        grid.axes_coords, solution.reshape(grid.shape), bounds_error=False, fill_value=None
    )
    return read(POINTS.T)


@cache
def _py_pde_operators(cells: int) -> tuple:
    # Kept between calls, so that py-pde's compiling is not counted against it.
    import pde

    grid = pde.CartesianGrid([(0, 100), (0, 100), (0, 1)], (cells, cells // 2, cells))
    names = "d2_dx2", "d2_dy2", "d2_dz2", "d_dx", "d_dz"
    return grid, [grid.make_operator(name, {"derivative": 0}, backend="numba") for name in names]


def error(values: np.ndarray) -> float:
    """The largest error, as a share of the field's maximum of one."""
    return float(np.abs(values - exact(*POINTS)).max())


def coarsest(solver: Callable[[int], np.ndarray], start: int) -> tuple[int, float, float]:
    """Return the cells, warm seconds and error of the first grid that is accurate enough."""
    cells = next(n for n in LADDER if n >= start and error(solver(n)) <= TOLERANCE)
    seconds, values = harness.warm(lambda: solver(cells), repeats=2)
    return cells, seconds, error(values)


def measure() -> list[dict]:
    cells, seconds, our_error = coarsest(ours, 32)
    peers = {
        "scikit-fem, quadratic elements": coarsest(lambda n: with_scikit_fem(n, 2), 4),
        "scikit-fem, linear elements": coarsest(lambda n: with_scikit_fem(n, 1), 40),
        "py-pde": coarsest(with_py_pde, 56),
    }
    fastest = min(peers, key=lambda name: peers[name][1])
    others = "; ".join(f"{name} {found[1]:.2g} s" for name, found in peers.items())
    return [
        {
            "case": "Steady state on three axes with the mixed term",
            "seconds": seconds,
            "cold_seconds": harness.cold(f"import box; box.ours({cells})"),
            "peer": fastest,
            "peer_seconds": peers[fastest][1],
            "error": our_error,
            "peer_error": peers[fastest][2],
            "target": "50x faster",
            "note": f"A smooth solution, to {TOLERANCE:.1%} of its maximum: {others}.",
        }
    ]


if __name__ == "__main__":
    harness.show(measure())
