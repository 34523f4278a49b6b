"""Diffusion in space alone, where one small basis serves every value of the rates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spillover.model.parameters import Array, Rates
from spillover.numerics import eigh
from spillover.solvers.schedule import Schedule, Spell
from spillover.solvers.units.resolvent import SplitOperator, factorise

# A factorisation costs several solves, so the poles are far apart and each is used often. With
# these two the modes are as accurate as the Krylov solver, at every range.
POLE_RATIO, SOLVES_PER_POLE = 30.0, 5


@dataclass(frozen=True, eq=False)
class SpectralSolution:
    r"""The effect of a schedule as a sum of modes, each of which follows its own scalar equation.

    The modes are Ritz pairs of the Laplacian in a rational Krylov space (Ruhe 1984) of each
    pattern, with poles spread over its whole spectrum. A mode with eigenvalue :math:`\mu` decays at
    the rate :math:`\kappa + \nu_s \mu`, so a new value of the rates costs one matrix product.

    Attributes
    ----------
    modes : array of shape (modes, units)
    eigenvalues : array of shape (modes,)
    forcing : array of shape (periods, modes)
        Each mode's source in each period.
    spells : list of Spell
    """

    modes: Array
    eigenvalues: Array
    forcing: Array
    spells: list[Spell]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of units."""
        return len(self.forcing), self.modes.shape[1]

    def __call__(self, rates: Rates, derivatives: bool) -> dict[str, Array]:
        """Return tau, and its derivatives by the name of the rate, each (periods, units)."""
        weights = self._weights(rates, derivatives)
        fields = np.vstack(list(weights.values())) @ self.modes
        return dict(zip(weights, np.split(fields, len(weights)), strict=True))

    def summed(self, loadings: Array) -> Callable[[Rates, float], dict[str, Array]]:
        """Return the sums of tau and its derivatives under ``loadings``, (sums, periods, units).

        Each mode is summed once, so a new value of the rates costs nothing that grows with the map.
        """
        by_period = loadings.reshape(-1, loadings.shape[-1]) @ self.modes.T
        modes = by_period.reshape(len(loadings), -1)
        return lambda rates, accuracy: {
            name: modes @ weights.ravel() for name, weights in self._weights(rates, True).items()
        }

    def _weights(self, rates: Rates, derivatives: bool) -> dict[str, Array]:
        decay = rates.kappa + rates.nu_s * self.eigenvalues
        level = self.forcing[0] / decay
        slope = -level / decay  # of the level, in the decay
        levels, slopes = [level], [slope]
        for duration, period, observed in self.spells:
            rest, lost = self.forcing[period] / decay, -np.expm1(-decay * duration)
            slope = (1 - lost) * (slope - duration * (level - rest)) - lost * rest / decay
            level = level + lost * (rest - level)
            if observed:
                levels.append(level)
                slopes.append(slope)
        weights = {"tau": np.array(levels)}
        if derivatives:
            weights |= {"nu_s": np.array(slopes) * self.eigenvalues, "kappa": np.array(slopes)}
        return weights


def find_modes(
    operator: SplitOperator, areas: Array, extent: float, initial: Schedule, changes: Schedule
) -> SpectralSolution:
    """Project the Laplacian on a rational Krylov space of each pattern, and diagonalise it."""
    laplacian, root = operator.whole["nu_s"], np.sqrt(areas[operator.order])
    symmetric = sparse.diags_array(root) @ laplacian @ sparse.diags_array(1 / root)
    patterns = np.vstack([initial.patterns.T, changes.patterns.T])[:, operator.order] * root
    loadings = np.hstack([initial.loadings, changes.loadings])
    used = patterns.any(axis=1)
    bases = _krylov_bases(symmetric, patterns[used], _poles(laplacian, extent))
    eigenvalues = np.empty(bases.shape[:2])
    for k, (basis, pattern) in enumerate(zip(bases, patterns[used], strict=True)):
        eigenvalues[k], rotation = eigh(basis @ (symmetric @ basis.T))
        modes = (rotation * (basis @ pattern @ rotation)).T @ basis / root
        basis[:] = modes.take(operator.places, axis=1)
    return SpectralSolution(
        modes=bases.reshape(-1, len(areas)),
        eigenvalues=np.maximum(eigenvalues.ravel(), 0),
        forcing=np.repeat(loadings[:, used], bases.shape[1], axis=1),
        spells=changes.spells,
    )


def _poles(laplacian: sparse.csr_array, extent: float) -> Array:
    """Return shifts that run from the slowest mode of the map to the fastest."""
    # About (pi / extent)^2, the rate of half a wave across the map.
    slowest = 10 / extent**2
    fastest = max(laplacian.diagonal().max(), slowest)
    return np.geomspace(slowest, fastest, 2 + int(np.log(fastest / slowest) / np.log(POLE_RATIO)))


def _krylov_bases(matrix: sparse.csr_array, starts: Array, shifts: Array) -> Array:
    """Return an orthonormal basis for each start, padded with zeros: (starts, size, units)."""
    identity = sparse.eye_array(matrix.shape[0])
    bases = np.zeros((len(starts), 2 + SOLVES_PER_POLE * len(shifts), matrix.shape[0]))

    def extend(size: int, vectors: Array) -> None:
        for basis, vector in zip(bases, vectors, strict=True):
            length = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - basis[:size] @ vector @ basis[:size]
            if (left := np.linalg.norm(vector)) > 1e-13 * length:
                basis[size] = vector / left

    extend(0, starts)
    # With this vector the derivative at nu_s = 0 is exact.
    extend(1, bases[:, 0] @ matrix)
    size = 2
    for shift in shifts[::-1]:
        solve = factorise(matrix + shift * identity, "NATURAL").solve
        for _ in range(SOLVES_PER_POLE):
            extend(size, solve(bases[:, size - 1].T).T)
            size += 1
    return bases
