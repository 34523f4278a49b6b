"""Sums of the effect on a network, for a search that asks for them at a hundred rates.

A few full solves teach a small basis, in which the rest are done. This second way of solving
saves most of the time of a fit with a network: many seconds on a panel of counties.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spillover.model.parameters import NO_SPREAD, Array, Rates
from spillover.numerics import eigh, one_blas_thread
from spillover.solvers.schedule import Schedule
from spillover.solvers.units.krylov import (
    SHIFT,
    TOLERANCE,
    Expansion,
    KrylovSolution,
    choose_shift,
    expand,
    solve_in_full,
)
from spillover.solvers.units.products import padded, product
from spillover.solvers.units.resolvent import Solve

# The largest error of tau, as estimated from its residual, beside its size. That of a smooth sum
# is usually far smaller.
ACCURACY = 3e-4
# A derivative only steers the search, so its relative error may be this many times that of tau.
DERIVATIVE_SLACK = 20
# A rate that moves tau by less than this share when it doubles needs no exact derivative: the
# error is judged as if it moved tau this much.
LEAST_SENSITIVITY = 0.02
# Rates within this share of checked ones need no check: with such derivatives, the error can
# only double.
UNCHECKED_STEP = 1 / DERIVATIVE_SLACK
# A direction of a full solve that is smaller than the solve's own error earns no new vector.
LEAST_DIRECTION = TOLERANCE
# A basis that has learnt nothing holds the pattern and a constant.
FIRST_VECTORS = 2
# With more vectors for each pattern, a small solve would be slow too.
MOST_VECTORS = 160
# The bases, or about 40 sums over them in each period, may hold this many numbers: 800 MB.
MOST_NUMBERS = 1e8


def reduced_bases(solution: KrylovSolution) -> list["ReducedBasis"]:
    """Return a basis, which has learnt nothing yet, for each part of a solution."""
    periods, count = solution.shape
    patterns = sum(part.patterns.shape[1] for part in solution.parts)
    numbers = max(patterns, 1) * max(count, 40 * periods)
    room = int(np.clip(MOST_NUMBERS // numbers, FIRST_VECTORS, MOST_VECTORS))
    rough = lru_cache(4)(partial(solution.operator.resolvent, shift=1.0))
    return [ReducedBasis(solution, part, room, rough) for part in solution.parts]


def _by_pattern(matrices: Array, columns: Array, tolerance: float = 0.0) -> Array:
    """Multiply each column by its own pattern's small matrix, which is exact at any tolerance."""
    stacked = columns.reshape(len(columns), -1, len(matrices)).transpose(2, 0, 1)
    return (matrices @ np.ascontiguousarray(stacked)).transpose(1, 2, 0).reshape(columns.shape)


class ReducedBasis:
    """A basis for each pattern of one part of a policy, with the equation projected on to it.

    Every answer from the basis is put back into the full equation. Where the residual is too
    large, a full solve gives the answer, and the basis learns from it. The vectors are
    orthonormal under the cells' areas, in which diffusion through space is symmetric.
    """

    def __init__(
        self,
        solution: KrylovSolution,
        part: Schedule,
        room: int,
        rough: Callable[[Rates], Solve],
    ) -> None:
        self._operator, self._part = solution.operator, part
        self._rough, self._areas = rough, solution.areas
        (count, patterns), periods = part.patterns.shape, len(part.loadings)
        self._vectors = np.zeros((room, patterns, count))
        self._laplacians = np.zeros((len(self._operator.whole), patterns, room, room))
        outflows = {name: m.diagonal() for name, m in self._operator.whole.items()}
        self._fastest = {name: flow.max() for name, flow in outflows.items()}
        self._typical = np.array([np.median(flow[flow > 0]) for flow in outflows.values()])
        # The residual is looked at in its total over time, and in a total with erratic signs.
        self._probes = np.array([np.ones(periods), np.cos(np.arange(periods) ** 2)])
        self._terms = self._most_terms = 0
        self._loadings: Array | None = None
        self._reset()

    @one_blas_thread
    def sums(self, rates: Rates, loadings: Array, accuracy: float) -> Array:
        """Return the sums of tau and of each derivative, (fields, sums).

        ``loadings`` are (sums, periods, units). What is learnt under some serves under others.
        """
        coefficients = self._coefficients(rates, accuracy)
        if coefficients is None:
            expansion = solve_in_full(self._operator, self._part, rates, True)
            self._learn(expansion)
            fields = expansion.fields(True).take(self._operator.places, axis=2)
            return fields.reshape(len(fields), -1) @ loadings.reshape(len(loadings), -1).T
        flat = coefficients.reshape(*coefficients.shape[:2], -1).swapaxes(0, 1)
        return (flat @ self._sums_of_vectors(loadings)).sum(axis=0)

    def _coefficients(self, rates: Rates, accuracy: float) -> Array | None:
        """Solve in the basis; return None if the error of tau would exceed ``accuracy``."""
        if self._size == FIRST_VECTORS:
            return None
        laplacians = self._laplacians[..., : self._size, : self._size]
        spread = np.einsum("c,cpij->pij", self._operator.channel_rates(rates), laplacians)
        # A projected directed network can be unstable, and then the full solve decides.
        with suppress(ValueError), np.errstate(all="ignore"):
            coefficients = self._solve(rates, laplacians, spread)
            checked = np.reshape(self._checked, (-1, 4))
            if not np.isfinite(coefficients).all():
                return None
            if (np.abs(checked - rates) <= UNCHECKED_STEP * checked).all(axis=1).any():
                return coefficients
            errors = self._errors(rates, coefficients, laplacians, spread)
            errors[1:] /= DERIVATIVE_SLACK
            if errors.max() <= ACCURACY:
                self._checked.append(rates)
            if errors.max() <= accuracy:
                return coefficients
        return None

    def _sums_of_vectors(self, loadings: Array) -> Array:
        """Return the vectors' sums in each period, (periods, vectors and patterns, sums)."""
        sums, periods, count = loadings.shape
        if loadings is not self._loadings:
            self._loadings, self._table = loadings, np.empty((periods, 0, sums))
        new = self._vectors[: self._size].reshape(-1, count)[self._table.shape[1] :]
        if len(new):
            new = new.take(self._operator.places, axis=1)
            more = (loadings.reshape(-1, count) @ new.T).reshape(sums, periods, -1)
            self._table = np.concatenate([self._table, more.transpose(1, 2, 0)], axis=1)
        return self._table

    def _solve(self, rates: Rates, laplacians: Array, spread: Array) -> Array:
        """Return the coefficients of the basis, (fields, periods, vectors, patterns)."""
        shift = choose_shift(self._part, rates.kappa)
        inverse: Any = np.linalg.inv(spread + (rates.kappa + shift) * np.eye(self._size))
        sources = np.zeros((self._size, len(spread)))
        sources[0] = np.sqrt(self._areas @ self._part.patterns**2)
        # Here a test of convergence costs more than a term, and the last solve is a good guide.
        # One that needs far more terms than any full solve did is better left to a full solve.
        terms = range(self._terms - 3, 3 * self._most_terms + 3)
        products = [partial(_by_pattern, laplacian) for laplacian in laplacians]
        solve = partial(_by_pattern, inverse)
        expansion = expand(
            solve, products, self._part._replace(patterns=sources), shift, terms=terms
        )
        self._terms = len(expansion.vectors)
        parts = [w.transpose(2, 0, 1) @ v.transpose(2, 0, 1) for w, v in expansion.parts(True)]
        return np.array(parts).transpose(0, 2, 3, 1)

    def _errors(self, rates: Rates, fields: Array, laplacians: Array, spread: Array) -> Array:
        """Turn residuals into the relative errors of tau and of the channels' derivatives."""
        small = np.einsum("kt,ftrp->fkpr", self._probes, fields[:-1])[..., None]
        flows = spread @ small
        flows[1:] += laplacians[:, None] @ small[0]
        both = np.array([small, flows])[..., 0].swapaxes(-1, -2).reshape(-1, fields[0, 0].size)
        lifted = both @ self._vectors[: self._size].reshape(both.shape[1], -1)
        values, projected = np.ascontiguousarray(lifted.reshape(2, -1, len(self._areas)).mT)
        residuals, probes = -projected, len(self._probes)
        for k, (name, laplacian) in enumerate(self._operator.whole.items(), start=1):
            flow = product(laplacian, values)
            residuals += getattr(rates, name) * flow
            residuals[:, k * probes : (k + 1) * probes] += flow[:, :probes]
        decay = rates.kappa + choose_shift(self._part, rates.kappa) / SHIFT
        errors = self._rough(self._rounded(rates, decay))(residuals, 1) / decay
        squares = [np.einsum("ij,ij->j", x, x) for x in (errors, values)]
        errors, sizes = np.sqrt(np.reshape(squares, (2, -1, probes)).sum(axis=2))
        if self._part.spells:  # At rest, full solves are cheap and these estimates run low.
            doubling = self._operator.channel_rates(rates) + decay / self._typical
            sizes[1:] = np.maximum(sizes[1:], LEAST_SENSITIVITY * sizes[0] / doubling)
        return np.where(errors == 0, 0, errors / sizes)

    def _rounded(self, rates: Rates, decay: float) -> Rates:
        """Return ``rates / decay`` to a factor of two, so that a factorisation serves again."""
        rounded = {}
        for name, fastest in self._fastest.items():
            power = round(math.log(1 + getattr(rates, name) * fastest / decay, 4))
            rounded[name] = (4**power - 1) / fastest
        return NO_SPREAD._replace(**rounded)

    def _reset(self) -> None:
        self._size = 0
        self._checked: list[Rates] = []
        self._loadings = None
        # Each pattern starts with itself, and with the constant, to which a long range flattens it.
        own = self._part.patterns / np.sqrt(self._areas @ self._part.patterns**2)
        rest = 1 - own * (self._areas @ own)
        lengths = np.sqrt(self._areas @ rest**2)
        distinct = lengths > LEAST_DIRECTION * np.sqrt(self._areas.sum())
        self._extend(np.array([own.T, (rest / np.where(distinct, lengths, np.inf)).T]))

    def _learn(self, expansion: Expansion) -> None:
        """Add what the basis lacks of a full solve, or start again from it if there is no room."""
        self._most_terms = max(self._most_terms, len(expansion.vectors))
        new = self._new_directions(expansion)
        if self._size + len(new) > len(self._vectors):
            self._reset()
            new = self._new_directions(expansion)[: len(self._vectors) - self._size]
        if len(new):
            self._extend(new)

    def _new_directions(self, expansion: Expansion) -> Array:
        """Return a solve's leading directions outside the basis, (new, patterns, units)."""
        weights = np.vstack([w / np.linalg.norm(w) for w in (expansion.weights, expansion.slopes)])
        # A pattern's course over the periods has fewer dimensions than its expansion has terms.
        _, sizes, courses = np.linalg.svd(weights.transpose(2, 0, 1), full_matrices=False)
        mixes = (sizes[..., None] * courses)[:, : (sizes > LEAST_DIRECTION).sum(axis=1).max()]
        # Block by block: on a large map, a copy of them all costs more than the products.
        blocks = expansion.vectors.transpose(1, 3, 0, 2)
        seen = np.empty((len(mixes), len(blocks), mixes.shape[1], len(self._areas)))
        for k, block in enumerate(blocks):
            np.matmul(mixes, np.ascontiguousarray(block), out=seen[:, k])

        def outside(stack: Array) -> Array:
            # In place and by pattern: on a large map, fresh memory costs more than the products.
            for vectors, basis in zip(
                stack, self._vectors[: self._size].swapaxes(0, 1), strict=True
            ):
                vectors -= (vectors * self._areas) @ basis.T @ basis
            return stack

        rest = outside(seen.reshape(len(seen), -1, len(self._areas)))
        squares, turns = eigh(rest @ rest.mT)
        count = int((squares > LEAST_DIRECTION**2).sum(axis=1).max())
        # A pattern that has nothing to add gets vectors of zeros.
        scales = np.where(squares > (LEAST_DIRECTION / 100) ** 2, np.abs(squares), np.inf) ** -0.5
        new = outside((turns * scales[:, None]).mT[:, ::-1][:, :count] @ rest)
        gram = (new * self._areas) @ new.mT
        gram += np.where(gram.diagonal(axis1=1, axis2=2)[:, None] == 0, np.eye(count), 0)
        return (np.linalg.inv(np.linalg.cholesky(gram)) @ new).swapaxes(0, 1)

    def _extend(self, new: Array) -> None:
        old, size = self._size, self._size + len(new)
        self._vectors[old:size], self._size = new, size
        basis, (added, patterns, count) = self._vectors[:size].swapaxes(0, 1), new.shape
        columns = padded(new.transpose(2, 1, 0).reshape(count, -1))
        weighted = self._areas[:, None] * columns

        def against_basis(images: Array) -> Array:
            return basis @ images[:, : patterns * added].reshape(count, -1, added).swapaxes(0, 1)

        for small, (name, laplacian) in zip(
            self._laplacians, self._operator.whole.items(), strict=True
        ):
            right = left = against_basis(self._areas[:, None] * product(laplacian, columns))
            if name != "nu_s":  # which is symmetric
                left = against_basis(product(self._operator.transposed[name], weighted))
            small[:, :size, old:size], small[:, old:size, :size] = right, left.mT
