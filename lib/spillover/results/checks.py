"""Tests of an effect, checks of a model fitted without a design, and every fit's table of tests."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial import KDTree

from spillover.estimation.estimate import Estimate, JointTest, TestResult
from spillover.estimation.exposure import (
    exposures,
    link_shares,
    spillover_regressors,
    spillover_test,
)
from spillover.estimation.hac import robust_covariance
from spillover.estimation.kernels import default_bandwidth
from spillover.estimation.projection import COLLINEAR, independent_columns
from spillover.estimation.randomisation.ranks import balance_test
from spillover.estimation.randomisation.scores import LEADS
from spillover.inputs.fit_inputs import FitInputs
from spillover.model.parameters import NO_SPREAD, Array, Index, by_rate
from spillover.numerics import eigh
from spillover.results.record import Record

HELD_RANGES = 5  # rows of the summary's table by range, each of which costs a refit
DRAWS = 20_000  # of a largest score, which gives a p-value near 5% to within 0.003
NO_PERIODS_BEFORE = "it needs two periods before a change of policy"
# The periods before a source came on are pooled into this many spans, the fewest that can show a
# bend. One for each period would leave few rows in each.
SPANS = 3

# Beyond this share of its bandwidth, the kernel counts less than a third of a pair's covariance.
NEAR_SHARE = 0.5
# Units are summed in cells this much finer than the bandwidth, so that pairs stay few.
CELLS_PER_BANDWIDTH = 4
# Fewer pairs do not make the statistic normal, and more cost time and add little.
FEWEST_PAIRS, MOST_PAIRS = 30, 1_000_000


def tabulate(tests: Mapping[str, TestResult]) -> pd.DataFrame:
    """Return the table that `Fit.tests` describes."""
    rows = []
    for test in tests.values():
        if isinstance(test, str):
            rows.append((np.nan, 0, np.nan, test))
        else:
            note = "too few independent observations" if np.isnan(test.p_value) else ""
            rows.append((test.statistic, test.df, test.p_value, note))
    return pd.DataFrame(
        rows, pd.Index(list(tests), name="test"), ["statistic", "df", "p_value", "note"]
    )


def attempt(test: Callable[[], JointTest]) -> TestResult:
    """Run a test, or say why it cannot be run."""
    try:
        return test()
    except ValueError as reason:
        return str(reason)


def added_variables(
    inputs: FitInputs, model: list[Array], added: list[Array], otherwise: str
) -> JointTest:
    """Test that ``added`` explain nothing beyond ``model``, or raise ``otherwise``."""
    columns = np.column_stack([*model, *added])
    kept = inputs.independent(columns)
    if not (tested := [at for at, column in enumerate(kept) if column >= len(model)]):
        raise ValueError(otherwise)
    return inputs.regress(columns[:, kept]).test(tested)


def later_policy(inputs: FitInputs) -> list[Array]:
    """Return each row's own policy in the next few periods."""
    if inputs.geometry.layout.periods is None:
        raise ValueError("it needs a panel")
    if not inputs.lagged(0).any():
        raise ValueError("no row with an outcome is treated")
    return [inputs.lagged(-lead) for lead in range(1, LEADS + 1)]


def pre_trend_near_source(inputs: FitInputs, model: list[Array], nearness: Array) -> JointTest:
    """Test that the outcome's slope in ``nearness`` was steady before the source came on."""
    if not (dates := inputs.sample.dates).any():
        raise ValueError("it needs time")
    before = np.unique(dates[dates < dates[inputs.lagged(0) != 0].min()])
    spans = [np.where(np.isin(dates, span), nearness, 0) for span in np.array_split(before, SPANS)]
    after = np.where(np.isin(dates, before), 0, nearness)
    given = [*model, nearness, after]
    return added_variables(inputs, given, spans, "it needs two periods before the source came on")


@dataclass(frozen=True)
class Checks:
    """Tests that need no refit: each is a regression on the fitted model's own columns."""

    inputs: FitInputs
    estimate: Estimate

    def run(self, record: Record) -> pd.DataFrame:
        """Return the table of every test."""
        names = ["spillover", "j", "pre_trend", "placebo", "any_effect", "jump", "correlation"]
        return tabulate({name: attempt(getattr(self, name)) for name in names})

    @cached_property
    def tangent(self) -> dict[str, Array]:
        """The directions in which refitting could move the fitted effect."""
        prediction = self.inputs.response.predict(self.estimate.rates)
        slopes = by_rate(prediction.sensitivities)
        moving = {name: slopes[name] for name in self.estimate.estimated if name in slopes}
        return {"tau": prediction.tau} | moving

    @cached_property
    def _residuals(self) -> Array:
        return self.inputs.projection.residualize(self.inputs.sample.outcome - self.estimate.fitted)

    def _estimates(self, rate: str) -> bool:
        return rate in self.estimate.terms or f"{rate}/kappa" in self.estimate.ratios

    @cached_property
    def at_ranges(self) -> dict[float, Array]:
        """The effect of a multiplier of one at several ranges, with the other rates as fitted."""
        if "range" not in self.estimate.terms:
            return {}
        response, rates = self.inputs.response, self.estimate.rates
        shortest, *_, longest = response.channels["nu_s"].references
        # The ranges run a little past the longest reference, where a ridge would begin to show.
        grid = np.geomspace(max(shortest, longest / 20), 2.5 * longest, HELD_RANGES)
        ranges = {0.0, self.estimate.max_range or 0.0, *(float(f"{r:.2g}") for r in grid)}
        effects = {}
        for reach in sorted(ranges):
            held = rates._replace(nu_s=rates.kappa * reach**2)
            if response.mixed and rates.lam:  # Keep lam^2 within 4 nu_s nu_n.
                held = held._replace(lam=rates.lam * min(math.sqrt(held.nu_s / rates.nu_s), 1))
            effects[reach] = rates.kappa * response.effect(held)
        return effects

    @cached_property
    def _spread(self) -> list[Array]:
        """Effects that span the ranges and the network's rates that the fit searches."""
        limit, kappa = self.estimate.max_range or math.inf, self.estimate.rates.kappa
        effects = [effect for reach, effect in self.at_ranges.items() if reach <= limit]
        if self._estimates("nu_n"):
            response = self.inputs.response
            reaches = response.channels["nu_n"].references
            effects += [
                response.effect(NO_SPREAD._replace(nu_n=kappa * r**2, kappa=kappa)) for r in reaches
            ]
        return effects

    def added_variables(self, added: list[Array], otherwise: str) -> JointTest:
        """Test that ``added`` explain nothing that the fitted model and the own source leave."""
        model = [self.inputs.response.source, *self.tangent.values()]
        return added_variables(self.inputs, model, added, otherwise)

    def _best_of(self, candidates: list[Array], given: list[Array], otherwise: str) -> JointTest:
        """Test the candidate that explains most beyond ``given``, and pay for having chosen it.

        The p-value is the chance that the largest of the candidates' scores, which are jointly
        normal, is as extreme as this one.
        """
        projection, raw = self.inputs.projection, np.column_stack([*given, *candidates])
        columns, lengths = projection.residualize(raw), projection.lengths(raw)
        basis, kept = independent_columns(columns[:, : len(given)], lengths)
        columns -= basis @ (basis.T @ columns)
        distinct = np.flatnonzero(np.linalg.norm(columns, axis=0) > 100 * COLLINEAR * lengths)
        if not len(distinct):
            raise ValueError(otherwise)
        columns = columns[:, distinct]
        matrix, _ = robust_covariance(columns, self._residuals, self.inputs.kernel, projection)
        errors = np.sqrt(np.maximum(np.diag(matrix), np.finfo(float).tiny))
        scores = projection.residualize(self.inputs.sample.outcome) @ columns / errors
        # The largest score may rest on very few rows, so the first candidate is tried as well.
        tried = np.unique(distinct[[0, int(np.argmax(np.abs(scores)))]])
        singles = [self.inputs.regress(raw[:, [*kept, at]]).test([len(kept)]) for at in tried]
        single = min(singles, key=lambda test: test.p_value)
        p_value = _chance_of_largest(single.p_value, matrix / np.outer(errors, errors))
        return replace(single, df=len(distinct), p_value=p_value)

    def any_effect(self) -> JointTest:
        """The policy does nothing, however fast and far an effect might have spread."""
        response = self.inputs.response
        candidates = [self.tangent["tau"], response.source, *self._spread]
        if response.periods is not None:
            candidates.append(
                response.effect(NO_SPREAD._replace(kappa=1 / np.ptp(response.periods)))
            )
        return self._best_of(candidates, [], "the policy has no variation of its own")

    def jump(self) -> JointTest:
        """No part of the effect stays put: ``local`` is zero."""
        own, model = self.inputs.response.source, dict(self.tangent)
        if not own.any():
            raise ValueError("no row with an outcome is treated")
        if (local := self.estimate.terms.get("local")) is not None:
            statistic = (local.estimate / local.std_error) ** 2 if local.std_error else math.nan
            p_value = 2 * special.stdtr(self.estimate.df, -math.sqrt(statistic))
            return JointTest(statistic, 1, self.estimate.df, float(p_value))
        candidates = [own]
        if not self.estimate.rates.spreads:
            # With nothing spreading, the fitted effect is the local part, and the rest is missing.
            model = {name: model[name] for name in ("tau", "kappa") if name in model}
            candidates += self._spread
        return self._best_of(
            candidates, [*model.values()], "a local part would look just like the fitted effect"
        )

    def correlation(self) -> JointTest:
        """Errors are uncorrelated beyond what the covariance allows."""
        return correlation_test(self.inputs, self._residuals)

    def j(self) -> JointTest:
        """The moments agree."""
        if self.estimate.j_test is None:
            raise ValueError("there are no more moments than parameters")
        return self.estimate.j_test

    def spillover(self) -> JointTest:
        """Exposure to others has no effect."""
        inputs = self.inputs
        # The paper's test uses distance to the treated, which is zero if everyone is treated.
        columns = inputs.exposed(exposures if inputs.lagged(0).all() else spillover_regressors)
        return spillover_test(inputs.sample.outcome, columns, inputs.projection, inputs.kernel)

    def pre_trend(self) -> JointTest:
        """Later policy explains nothing."""
        return self.added_variables(later_policy(self.inputs), NO_PERIODS_BEFORE)

    def placebo(self) -> JointTest:
        """The policy, moved across the map, explains nothing."""
        inputs, layout = self.inputs, self.inputs.geometry.layout
        if not (points := layout.planar).size:
            raise ValueError("it needs a map")
        if layout.position is not None:  # Position only chooses among units at one place.
            scale = 1e-4 * np.ptp(points) / (np.ptp(layout.position) or 1)
            points = np.column_stack([points, scale * layout.position])
        tree, own = KDTree(points), inputs.projection.residualize(inputs.lagged(0))
        placebos = []
        for shift in np.diag(np.ptp(points, axis=0) / 4)[:2]:
            for moved in (points - shift, points + shift):
                placebo = inputs.at_rows(inputs.policy[:, tree.query(moved)[1]])
                rest = inputs.projection.residualize(placebo)
                # A shift along a straight border gives back the policy itself.
                if (rest @ own) ** 2 <= 0.75 * (rest @ rest) * (own @ own):
                    placebos.append(placebo)
        return self.added_variables(placebos, "moving the policy across the map changes too little")


def _chance_of_largest(p_value: float, correlation: Array) -> float:
    """Return the chance that any of some correlated normal scores has so small a p-value."""
    if len(correlation) == 1 or math.isnan(p_value):
        return p_value
    if p_value < 10 / DRAWS:  # Too rare to simulate; this is Bonferroni's bound.
        return len(correlation) * p_value
    roots, vectors = eigh(correlation)
    root = (vectors * np.sqrt(np.maximum(roots, 0))) @ vectors.T
    largest = np.abs(np.random.default_rng(0).normal(size=(DRAWS, len(root))) @ root).max(axis=1)
    chance = np.mean(largest >= -special.ndtri(p_value / 2))
    return float(np.clip(chance, p_value, len(root) * p_value))


def correlation_test(inputs: FitInputs, residuals: Array) -> JointTest:
    r"""Test that the weighted residuals are uncorrelated beyond the kernel.

    With :math:`e_a` the residuals of a small block of units, one sum for each period,

    .. math:: z = \sum_{ab} e_a' e_b \Big/ \sqrt{\sum_{ab} (e_a' e_b)^2}

    over the nearest pairs of blocks that the kernel all but leaves out. This is Moran's (1950)
    test, in a form that allows any variances and any correlation over time. It is one-sided,
    because only positive correlation makes intervals too short.
    """
    layout, (unit, period) = inputs.geometry.layout, inputs.rows
    cluster = None
    if inputs.clusters is not None:
        cluster = np.full(len(layout.units), -1)
        cluster[unit] = inputs.clusters
        if (cluster[unit] != inputs.clusters).any():
            raise ValueError("it needs each unit to stay in one cluster")
    if layout.place.size:
        block, pairs = _pairs_on_map(layout.planar, inputs.kernel.bandwidth, cluster)
    elif inputs.geometry.network is not None:
        block = np.arange(len(layout.units))
        pairs = _pairs_by_link(inputs.geometry.network, cluster)
    else:
        raise ValueError("it needs coordinates")
    sums = np.zeros((period.max() + 1, block.max() + 1))
    np.add.at(sums, (period, block[unit]), residuals)
    products = np.zeros(len(pairs))
    for values in sums:
        products += values[pairs[:, 0]] * values[pairs[:, 1]]
    if np.count_nonzero(products) < FEWEST_PAIRS:
        raise ValueError("too few pairs lie just beyond what the covariance allows")
    z = float(products.sum() / np.linalg.norm(products))
    return JointTest(max(z, 0) ** 2, 1, math.inf, float(special.ndtr(-z)))


def _pairs_on_map(
    points: Array, bandwidth: float | None, cluster: Index | None
) -> tuple[Index, Index]:
    """Return each unit's block, and the pairs near the bandwidth or across a cluster's edge."""
    scale = max(bandwidth or 0, default_bandwidth(points))
    cells = np.floor(points * CELLS_PER_BANDWIDTH / scale)
    keys = cells if cluster is None else np.column_stack([cells, cluster])
    distinct, block = np.unique(keys, axis=0, return_inverse=True)
    centres = np.column_stack([np.bincount(block, axis) / np.bincount(block) for axis in points.T])
    if cluster is not None:
        pairs = KDTree(centres).query_pairs(NEAR_SHARE * scale, output_type="ndarray")
        return block, pairs[distinct[pairs[:, 0], -1] != distinct[pairs[:, 1], -1]]
    pairs = KDTree(centres).query_pairs(scale, output_type="ndarray")
    apart = np.linalg.norm(centres[pairs[:, 0]] - centres[pairs[:, 1]], axis=1)
    return block, pairs[apart > NEAR_SHARE * (bandwidth or 0)]


def _pairs_by_link(network: sparse.csr_array, cluster: Index | None) -> Index:
    """Return the linked pairs in different clusters or, without clusters, those two steps apart."""
    linked = sparse.csr_array(network + network.T, dtype=bool)
    if cluster is not None:
        i, j = sparse.triu(linked, 1).nonzero()
        return np.column_stack([i, j])[cluster[i] != cluster[j]]
    # Paths through a hub are legion, so the least connected units serve as the middle step first.
    paths = np.diff(linked.indptr).astype(float) ** 2
    order = np.argsort(paths, kind="stable")
    middle = linked[order[np.cumsum(paths[order]) <= 2 * MOST_PAIRS]]
    return np.column_stack(sparse.triu((middle.T @ middle) > linked, 1).nonzero())


def design_test(inputs: FitInputs) -> TestResult:
    """Compare the real assignment with the draws, by places, controls and exposures."""
    assert inputs.assignments is not None
    geometry, (periods, units) = inputs.geometry, inputs.policy.shape
    neighbours, traits = [], [*geometry.layout.planar.T]
    if geometry.mapped:
        neighbours.append(geometry.units.weights.sign())
    if (links := geometry.network) is not None:
        neighbours.append(link_shares(links, units))
        traits += [links.sign().sum(axis=axis) for axis in (0, 1)]
    table = np.zeros((units, periods, len(traits) + inputs.sample.controls.shape[1]))
    for at, trait in enumerate(traits):
        table[..., at] = trait[:, None] - trait.mean()
    controls = inputs.sample.controls
    table[(*inputs.rows, np.s_[len(traits) :])] = controls - controls.mean(axis=0)
    return balance_test(inputs.assignments, table, neighbours)
