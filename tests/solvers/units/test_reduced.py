"""Sums from the small basis, against full solves, along a search that wanders widely."""

import numpy as np
import pytest
from scipy import sparse

from spillover.model.parameters import Rates
from spillover.solvers.units import Units, reduced

COUNT, PERIODS = 400, 5


def linked(kind):
    rng = np.random.default_rng(0)
    points, starts = rng.uniform(0, 400, (COUNT, 2)), np.repeat(np.arange(COUNT), 4)
    # Most links lead to a few hubs, which makes the network far from symmetric.
    ends = (COUNT * rng.uniform(size=len(starts)) ** 4).astype(int)
    if kind == "chain":
        ends = np.minimum(starts + 1, COUNT - 1)
    network = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(COUNT, COUNT))
    sources = 1.0 * (np.arange(PERIODS)[:, None] >= points[:, 0] // 70)
    units = Units(points[:, :0] if kind == "no map" else points, network)
    if kind == "cross-section":
        return units.response(sources[2], None, np.arange(COUNT))
    period, unit = np.divmod(np.arange(sources.size), COUNT)
    return units.response(sources, np.arange(PERIODS), unit, period)


def search(steps):
    logs = np.cumsum(np.random.default_rng(1).normal(0, 0.4, (steps, 4)), axis=0)
    rates = np.exp(logs) * [300, 0.3, 500, 0.3]
    rates[::5, 1] = rates[::3, 2] = 0
    return [Rates(*row) for row in rates]


@pytest.mark.parametrize(
    ("kind", "largest"),
    [("hubs", 160), ("hubs", 20), ("chain", 160), ("no map", 160), ("cross-section", 160)],
)
def test_sums_stay_accurate_along_a_search(monkeypatch, kind, largest):
    monkeypatch.setattr(reduced, "MOST_VECTORS", largest)
    response, path = linked(kind), search(18)
    effects = np.column_stack([response.effect(rates) for rates in path[::5]])
    loadings = np.linalg.qr(effects)[0].T
    summed = response.summed(loadings)
    for rates in path:
        sums, rows = summed(rates), response.predict(rates)
        assert np.linalg.norm(sums.tau - loadings @ rows.tau) < 3e-4 * np.linalg.norm(rows.tau)
        assert sums.border == pytest.approx(rows.border, rel=1e-3)
        gaps = np.linalg.norm(sums.sensitivities - loadings @ rows.sensitivities, axis=0)
        assert (gaps <= 3e-2 * np.linalg.norm(rows.sensitivities, axis=0)).all()


def test_most_of_a_search_needs_no_full_solve(monkeypatch):
    response, lessons, learn = linked("hubs"), [], reduced.ReducedBasis._learn
    monkeypatch.setattr(reduced.ReducedBasis, "_learn", lambda *a: lessons.append(learn(*a)))
    summed = response.summed(np.ones((1, COUNT * PERIODS)))
    for rates in search(40):
        summed(rates)
    assert 0 < len(lessons) < len(response.solution.parts) * 40 / 2


def test_a_search_carries_what_it_learnt_to_other_loadings(monkeypatch):
    response, lessons, learn = linked("hubs"), [], reduced.ReducedBasis._learn
    monkeypatch.setattr(reduced.ReducedBasis, "_learn", lambda *a: lessons.append(learn(*a)))
    searching, rates = response.for_search(), Rates(300, 0.3, 500, 0.3)
    tau = response.effect(rates)
    first, second = np.random.default_rng(2).uniform(size=(2, 3, len(tau)))
    summed = [searching.summed(first), searching.summed(second)]
    for predict, loadings in zip(summed * 2, [first, second] * 2, strict=True):
        assert predict(rates).tau == pytest.approx(loadings @ tau, rel=3e-4)
    assert len(lessons) == len(response.solution.parts)
    # The original has learnt nothing, so a later fit gives what it would have given alone.
    response.summed(first)(rates)
    assert len(lessons) == 2 * len(response.solution.parts)


@pytest.mark.parametrize("kind", ["hubs", "chain", "no map", "cross-section"])
def test_sums_stay_accurate_a_small_step_from_checked_rates_even_from_zero(kind):
    response, path = linked(kind), search(6)
    loadings = np.linalg.qr(np.column_stack([response.effect(rates) for rates in path]))[0].T
    summed, step = response.summed(loadings), 0.9 * reduced.UNCHECKED_STEP
    fastest = {name: m.diagonal().max() for name, m in response.solution.operator.whole.items()}
    for rates in path:
        for _ in range(2):  # The first call may teach the basis, and the second then checks it.
            summed(rates)
        moved = {name: getattr(rates, name) for name in fastest}
        moved = {name: v + step * (v + rates.kappa / fastest[name]) for name, v in moved.items()}
        near = rates._replace(**moved)
        sums, tau = summed(near), response.effect(near)
        assert np.linalg.norm(sums.tau - loadings @ tau) < 3e-4 * np.linalg.norm(tau)


def test_rough_sums_need_no_full_solve_and_do_not_pass_for_checked_ones():
    response, far = linked("hubs"), Rates(30_000, 0.3, 500, 0.05)
    tau = response.effect(far)
    summed = response.summed(tau[None])
    summed(Rates(300, 0.3, 500, 0.3))
    rough, checked = summed(far, accuracy=1.0).tau, summed(far).tau
    assert rough == pytest.approx(tau @ tau, rel=0.1)
    assert checked == pytest.approx(tau @ tau, rel=1e-4)
    assert rough != checked
