"""The master equation on places as they come, with a network between them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spillover.model.parameters import RATES, Array, Index, Rates
from spillover.solvers.response import Channel, Prediction, Predictor
from spillover.solvers.schedule import split_policy
from spillover.solvers.units.cells import EARTH_RADIUS, Cells, directions
from spillover.solvers.units.krylov import KrylovSolution
from spillover.solvers.units.reduced import ACCURACY, ReducedBasis, reduced_bases
from spillover.solvers.units.resolvent import SplitOperator, split_links
from spillover.solvers.units.spectral import SpectralSolution, find_modes

# Beyond this many patterns times units, a basis for all rates would take over a gigabyte.
_SPECTRAL_LIMIT = 3_000_000


def check_rates(rates: Rates) -> Rates:
    """Return ``rates``, or say why a map of units has no solution for them."""
    rates = Rates(*(float(rate) for rate in rates))
    if not (np.isfinite(rates).all() and min(rates) >= 0 and rates.kappa > 0):
        raise ValueError(
            f"on units, kappa must be positive, no rate negative and all finite, unlike {rates}"
        )
    return rates


@dataclass(frozen=True, eq=False)
class UnitsResponse:
    """A `Response`, made by `Units.response`.

    ``cells`` holds each row's place in a flattened (periods, units) array, and ``border_rows``
    the treated rows that have an untreated neighbour in their period: in space, or without a map
    in the network.
    """

    solution: SpectralSolution | KrylovSolution
    cells: Index
    border_rows: Index
    source: Array
    channels: Mapping[str, Channel]
    periods: Array | None
    extent: float
    mixed: bool = False
    _bases: list[ReducedBasis] | None = None

    def effect(self, rates: Rates) -> Array:
        """Return tau at each row, at ``beta = 1``."""
        return self.solution(check_rates(rates), False)["tau"].take(self.cells)

    def at_speeds(self, rates: Rates, speeds: Sequence[float]) -> Array:
        """Return `effect` under each multiple of ``rates``, as (speeds, rows)."""
        if isinstance(self.solution, SpectralSolution):
            return np.array([self.effect(Rates(*np.multiply(rates, speed))) for speed in speeds])
        tau = self.solution.at_speeds(check_rates(rates), speeds)
        return tau.reshape(len(speeds), -1)[:, self.cells]

    def predict(self, rates: Rates) -> Prediction:
        """Return tau with its derivatives, which are one-sided where a rate is zero."""
        fields = self.solution(check_rates(rates), True)
        tau, slopes = fields["tau"].take(self.cells), np.zeros((4, len(self.cells)))
        for name, slope in zip(RATES, slopes, strict=True):
            if name in fields:
                fields[name].take(self.cells, out=slope, mode="clip")
        if not len(self.border_rows):
            return Prediction(tau, slopes.T, np.nan, np.zeros(4))
        border = self.border_rows
        return Prediction(tau, slopes.T, float(tau[border].mean()), slopes[:, border].mean(axis=1))

    def for_search(self) -> "UnitsResponse":
        """Return a copy whose calls of `summed` learn together.

        The original stays as it was, so one fit never depends on the fits before it.
        """
        if isinstance(self.solution, SpectralSolution):
            return self
        return replace(self, _bases=reduced_bases(self.solution))

    def _summing(self, loadings: Array) -> Callable[[Rates, float], dict[str, Array]]:
        """Return the sums under ``loadings``, (sums, periods, units), by the name of the field."""
        if isinstance(self.solution, SpectralSolution):
            return self.solution.summed(loadings)
        bases, names = self._bases or reduced_bases(self.solution), self.solution.names

        def sums(rates: Rates, accuracy: float) -> dict[str, Array]:
            total = np.zeros((len(names), len(loadings)))
            for basis in bases:
                total += basis.sums(rates, loadings, accuracy)
            return dict(zip(names, total, strict=True))

        return sums

    def summed(self, loadings: Array) -> Predictor:
        """Return `predict`, with the rows replaced by sums over them: ``loadings @ tau``.

        With a network, the sums are accurate to about 5e-4 of tau's size at worst, and their
        derivatives to a per cent or two, unless the rate hardly moves tau at all.
        """
        shape, border = self.solution.shape, np.zeros(len(self.cells))
        border[self.border_rows] = 1 / max(len(self.border_rows), 1)
        by_cell = np.empty((len(loadings) + 1, *shape))
        for cells, rows in zip(by_cell, [*loadings, border], strict=True):
            cells[:] = np.bincount(self.cells, rows, math.prod(shape)).reshape(shape)
        solution = self._summing(by_cell)

        def predict(rates: Rates, accuracy: float = ACCURACY) -> Prediction:
            sums = solution(check_rates(rates), accuracy)
            tau = sums["tau"]
            slopes = np.column_stack([sums.get(name, 0 * tau) for name in RATES])
            at_border = float(tau[-1]) if len(self.border_rows) else np.nan
            return Prediction(tau[:-1], slopes[:-1], at_border, slopes[-1])

        return predict


class Units:
    r"""Units on a map, in a network, or both.

    .. math::
        \dot\tau_i = \sum_j (\nu_s w_{ij} + \nu_n G_{ij} + \lambda w_{ij} G_{ij})
        (\tau_j - \tau_i) - \kappa \tau_i + S_i

    :math:`w_{ij}` is the length of the face between the Voronoi cells of i and j, divided by their
    distance and by the area of i's cell. This is the finite-volume Laplacian (Eymard, Gallouët and
    Herbin 2000), so :math:`\nu_s` is in square miles per period however large the units are. So is
    :math:`\lambda`: diffusion across a face is :math:`\nu_s + \lambda G_{ij}`. It is a different
    quantity from the box's mixed term, and never negative. :math:`\nu_n` is a rate per period.

    Units at the same place share its cell. At a range of zero each responds to its own source;
    at any range that the map can show, all respond alike to the mean of their sources.

    Solutions are for ``beta = 1``, and accurate to about 1e-4 of their size.

    Parameters
    ----------
    points : array of shape (units, 2) or (units, 0)
        Planar coordinates, or none for a network without a map, where ``nu_s`` and ``lam`` have
        no effect. For latitude and longitude use `on_sphere`.
    network : sparse matrix of shape (units, units), optional
        Non-negative weights: i is exposed to j. Each row is divided by its sum, and may be empty.
        A weight on the diagonal counts in that sum and moves nothing. Without a network,
        ``nu_n`` and ``lam`` have no effect.
    labels : sequence, optional
        Names of the units, for error messages.

    Attributes
    ----------
    points : array
        Planar, or in three dimensions on the sphere.
    areas : array of shape (units,)
        Each unit's equal part of its cell; ones without a map.
    weights, network : sparse matrices
        :math:`w` and the row-normalised :math:`G` (None without a network).
    pieces : integer array of shape (units,)
        The land mass of each unit. Nothing crosses between them, except through the network.
    spacing, extent : float
        The median distance between neighbours, and the diagonal of the map; zero without one.
    shared : int
        The number of units that share their place with another.
    """

    def __init__(
        self, points: ArrayLike, network: Any = None, *, labels: Sequence[Any] | None = None
    ) -> None:
        planar = np.array(points, dtype=float)
        if planar.ndim != 2 or planar.shape[1] not in (0, 2):
            raise ValueError(
                f"points must have the shape (units, 2) or (units, 0), not {planar.shape}"
            )
        self._build(planar, network, labels)

    @classmethod
    def on_sphere(
        cls,
        lat: ArrayLike,
        lon: ArrayLike,
        network: Any = None,
        *,
        labels: Sequence[Any] | None = None,
        radius: float = EARTH_RADIUS,
    ) -> "Units":
        """Place units on the Earth, by degrees. The map may cross the date line or a pole.

        Distances are in the unit of ``radius``, which by default is the Earth's in miles.
        """
        if not 0 < radius < np.inf:
            raise ValueError(f"radius must be a positive number, not {radius}")
        north, east = np.asarray(lat, dtype=float), np.asarray(lon, dtype=float)
        if north.ndim != 1 or north.shape != east.shape:
            raise ValueError("lat and lon must be one-dimensional and of the same length")
        if (np.abs(north) > 90).any():
            raise ValueError("latitudes must lie between -90 and 90: are lat and lon swapped?")
        if ((east < -180) | (east > 360)).any():
            raise ValueError("longitudes must lie between -180 and 360 degrees")
        units = cls.__new__(cls)
        units._build(radius * directions(north, east), network, labels)
        return units

    def _build(self, points: Array, network: Any, labels: Sequence[Any] | None) -> None:
        if len(points) < 2:
            raise ValueError(f"there must be at least 2 units, not {len(points)}")
        if len(lost := np.flatnonzero(~np.isfinite(points).all(axis=1))):
            name = lost[0] if labels is None else labels[lost[0]]
            raise ValueError(f"every unit needs finite coordinates, and unit {name} has none")
        self.points, self.extent = points, float(np.linalg.norm(np.ptp(points, axis=0)))
        self.network = None if network is None else row_shares(as_network(network, len(points)))
        self._cells = cells = Cells.of(points, self.extent)
        self.areas, self.spacing = cells.areas[cells.index] / cells.crowd, cells.spacing
        self.shared = int((cells.crowd > 1).sum())
        self.weights = cells.between_units() if self.shared else cells.weights
        self.pieces: Index = np.zeros(len(points), dtype=np.intp)
        if self.extent:
            self.pieces = connected_components(self.weights, directed=False)[1]
        elif not self.laplacians:
            raise ValueError("units without coordinates need a network with at least one link")

    @cached_property
    def laplacians(self) -> dict[str, sparse.csr_array]:
        """The matrices ``diag(row sums) - weights`` that have any link, by the name of the rate."""
        weights = {"nu_s": self.weights}
        if self.network is not None:
            links = self.network - sparse.diags_array(self.network.diagonal())
            weights |= {"nu_n": links, "lam": self._cells.along(links)}
        return {
            name: sparse.csr_array(sparse.diags_array(matrix.sum(axis=1)) - matrix)
            for name, matrix in weights.items()
            if matrix.count_nonzero()
        }

    @cached_property
    def channels(self) -> dict[str, Channel]:
        """The scales at which this map can show each way of spreading."""
        channels = {}
        for name, laplacian in self.laplacians.items():
            if name == "nu_s":
                # A much longer range is hard to tell from a trend across the map.
                longest = max(self.extent / 10, 3 * self.spacing)
                ranges = np.geomspace(self.spacing / 2, longest, 3).tolist()
                # Below this range the units of a shared cell are not yet mixed.
                resolution = self.spacing / 20 if self.shared else 0.0
                channels[name] = Channel(tuple(ranges), 2 * max(self.extent, longest), resolution)
                continue
            # At this value a typical linked unit passes on as much as it loses to decay.
            outflow = laplacian.diagonal()
            scale = float(np.median(outflow[outflow > 0]) ** -0.5)
            channels[name] = Channel((0.5 * scale, 2 * scale), 10 * scale)
        return channels

    @cached_property
    def _operator(self) -> SplitOperator:
        return split_links(self.laplacians)

    def steady_state(self, rates: Rates, source: ArrayLike) -> Array:
        """Return each unit's long-run effect of a lasting source of shape (units,)."""
        return self.evolve(rates, np.asarray(source, dtype=float)[None], None)[0]

    def evolve(
        self,
        rates: Rates,
        sources: ArrayLike,
        periods: ArrayLike | None,
        *,
        step: float | None = None,
    ) -> Array:
        """Return the effect of ``sources`` at ``periods``; both arrays are (periods, units).

        The system starts at rest under the first period's source. Period t's source acts over
        (t - step, t]; through the rest of a gap the previous source stays in force. ``step`` is
        the length of one period, by default the shortest time between two of them.
        """
        initial, changes = split_policy(*self._checked(sources, periods), step)
        solution = KrylovSolution(self._operator, self.areas, initial, changes)
        return solution(check_rates(rates), derivatives=False)["tau"]

    def response(
        self,
        sources: ArrayLike,
        periods: ArrayLike | None,
        unit_index: ArrayLike,
        period_index: ArrayLike | None = None,
        *,
        step: float | None = None,
    ) -> UnitsResponse:
        """Return the effect of a policy at the rows of a sample, as a function of the rates.

        ``sources``, ``periods`` and ``step`` are as for `evolve`; without periods, the one row of
        sources is in steady state. The policy counts even where no row points to it.
        """
        policy, times = self._checked(sources, periods)
        unit = np.asarray(unit_index)
        period = np.zeros_like(unit) if period_index is None else np.asarray(period_index)
        if unit.ndim != 1 or unit.shape != period.shape:
            raise ValueError("unit_index and period_index need one entry for each row")
        for name, index, count in zip(
            ("period_index", "unit_index"), (period, unit), policy.shape, strict=True
        ):
            if index.dtype.kind not in "iu" or ((index < 0) | (index >= count)).any():
                raise ValueError(f"{name} must hold whole numbers from 0 to {count - 1}")
        cells = np.ravel_multi_index((period, unit), policy.shape)
        initial, changes = split_policy(policy, times, step)
        solution: SpectralSolution | KrylovSolution
        if list(self.laplacians) == ["nu_s"] and changes.patterns.size <= _SPECTRAL_LIMIT:
            solution = find_modes(self._operator, self.areas, self.extent, initial, changes)
        else:
            solution = KrylovSolution(self._operator, self.areas, initial, changes)
        untreated = (policy == 0).T.astype(float)
        beside = self._cells.beside(untreated) if self.extent else self.network @ untreated
        at_border = (policy != 0) & (beside.T > 0)
        return UnitsResponse(
            solution,
            cells,
            border_rows=np.flatnonzero(at_border.take(cells)),
            source=policy.take(cells),
            channels=self.channels,
            periods=None if periods is None else times,
            extent=self.extent,
        )

    def _checked(self, sources: ArrayLike, periods: ArrayLike | None) -> tuple[Array, Array]:
        policy = np.atleast_2d(np.asarray(sources, dtype=float))
        times = np.zeros(1) if periods is None else np.array(periods, dtype=float)
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise ValueError("periods must be a list of finite times")
        if (np.diff(times) <= 0).any():
            raise ValueError("periods must increase")
        if policy.shape != (expected := (len(times), len(self.points))):
            raise ValueError(
                f"sources must have the shape (periods, units) = {expected}, not {policy.shape}"
            )
        if not np.isfinite(policy).all():
            raise ValueError("every unit needs a finite source in every period")
        return policy, times


def as_network(network: Any, size: int) -> sparse.csr_array:
    """Return a copy of a dense or sparse network among ``size`` units, without stored zeros."""
    links = sparse.csr_array(network, dtype=float, copy=True)
    if links.shape != (size, size):
        raise ValueError(f"the network must have the shape {(size, size)}, not {links.shape}")
    if not np.isfinite(links.data).all() or (links.data < 0).any():
        raise ValueError("the network's weights must be finite and not negative")
    links.eliminate_zeros()
    return links


def row_shares(links: sparse.csr_array) -> sparse.csr_array:
    """Divide each row by its sum. An empty row stays empty."""
    totals = links.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ links)
