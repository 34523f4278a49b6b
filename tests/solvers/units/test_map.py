"""The units solver, against dense matrix exponentials, closed forms and finite differences."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

from spillover.model.parameters import Rates
from spillover.solvers import units as module
from spillover.solvers.units import Units

COUNT = 70
PERIODS = np.array([2001.0, 2002, 2003, 2006, 2007, 2008, 2010, 2011, 2012, 2013, 2014])
RATES = [
    Rates(0, 0, 0, 0.3),
    Rates(100, 0.2, 300, 0.25),
    Rates(2, 0.4, 0, 0.005),
    Rates(1.6e6, 5, 1e4, 20),
    Rates(0, 30, 0, 0.3),
    Rates(4e4, 0, 0, 0.5),
]


def make_units(kind):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 100, (COUNT, 2))
    if kind == "none":
        return Units(points)
    if kind == "cycle":
        return Units(points, np.roll(np.eye(COUNT), 1, axis=1))
    links = rng.exponential(size=(COUNT, COUNT)) * (rng.uniform(size=(COUNT, COUNT)) < 0.1)
    links[:5] = 0
    if kind == "shared":
        points[50:] = points[np.arange(20) % 7]
    return Units(points[:, :0] if kind == "no map" else points, sparse.csr_array(links))


def everywhere(units, sources, periods):
    period, unit = np.divmod(np.arange(sources.size), sources.shape[1])
    return units.response(sources, periods, unit, period)


def dense_effect(units, rates, sources):
    """Step through every year, with the last known source in the years that are missing."""
    w = units.weights.toarray()
    g = 0 * w if units.network is None else units.network.toarray()
    both = w * g
    if units.shared:
        distinct, place = np.unique(units.points, axis=0, return_inverse=True)
        both = Units(distinct).weights.toarray()[np.ix_(place, place)] * g
    flows = rates[0] * w + rates[1] * g + rates[2] * both
    matrix = np.diag(flows.sum(axis=1) + rates[3]) - flows
    rests, decay = np.linalg.solve(matrix, sources.T).T, expm(-matrix)
    path = [rests[0]]
    for year in np.arange(PERIODS[0] + 1, PERIODS[-1] + 1):
        rest = rests[np.searchsorted(PERIODS, year, side="right") - 1]
        path.append(rest + decay @ (path[-1] - rest))
    return np.array(path)[(PERIODS - PERIODS[0]).astype(int)]


@pytest.mark.parametrize(
    ("kind", "rates"),
    [
        *product(["none", "directed", "no map", "shared"], RATES),
        ("cycle", RATES[1]),
        ("cycle", Rates(0, 3, 0, 0.3)),
    ],
)
def test_a_continuous_policy_matches_the_matrix_exponential(kind, rates):
    units = make_units(kind)
    sources = np.random.default_rng(1).normal(size=(len(PERIODS), COUNT))
    sources += make_units("none").points[:, 0] / 50
    exact = dense_effect(units, rates, sources).ravel()
    response = everywhere(units, sources, PERIODS)
    prediction = response.predict(rates)
    for tau in (prediction.tau, response.effect(rates), units.evolve(rates, sources, PERIODS)):
        assert np.abs(tau.ravel() - exact).max() < 2e-4 * np.abs(exact).max()
    for k, slope in enumerate(prediction.sensitivities.T):
        # A complex step gives the derivative without cancellation.
        expected = dense_effect(units, rates + 1e-20j * np.eye(4)[k], sources).imag.ravel() * 1e20
        assert np.linalg.norm(slope - expected) <= 5e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("kind", ["none", "directed"])
def test_border_and_rows_of_a_staggered_unbalanced_panel(kind):
    units, rates = make_units(kind), RATES[1]
    start = np.where(units.points[:, 0] > 60, 2003, np.where(units.points[:, 1] > 70, 2010, 9999))
    sources = 0.1 * (PERIODS[:, None] >= start)
    cells = np.random.default_rng(2).permutation(sources.size)[:300]
    period, unit = np.divmod(cells, COUNT)
    response = units.response(sources, PERIODS, unit, period)
    prediction = response.predict(rates)
    exact = dense_effect(units, rates, sources)[period, unit]
    np.testing.assert_allclose(prediction.tau, exact, atol=3e-5)
    neighbours = units.weights.toarray() > 0
    border = [
        sources[t, i] != 0 and (sources[t, neighbours[i]] == 0).any()
        for t, i in zip(period, unit, strict=True)
    ]
    assert prediction.border == pytest.approx(exact[border].mean(), rel=1e-4)
    for k in range(4):
        step = 1e-3 * rates[k] * np.eye(4)[k]
        up, down = (response.predict(Rates(*(rates + s))).border for s in (step, -step))
        slope = (up - down) / (2 * step[k])
        assert prediction.border_sensitivities[k] == pytest.approx(slope, rel=2e-3)
    np.testing.assert_array_equal(response.predict(rates).tau, prediction.tau)
    np.testing.assert_array_equal(response.source, sources[period, unit])


@pytest.mark.parametrize("kind", ["none", "directed"])
@pytest.mark.parametrize("treated_from", [60, -1], ids=["a border", "no border"])
def test_sums_over_rows_are_those_of_the_prediction(kind, treated_from):
    units, rng = make_units(kind), np.random.default_rng(4)
    sources = np.outer(PERIODS - 2000, units.points[:, 0] * (units.points[:, 0] > treated_from))
    # Some cells have no row, and some have several.
    period, unit = np.divmod(rng.integers(sources.size, size=500), COUNT)
    response, loadings = units.response(sources, PERIODS, unit, period), rng.normal(size=(3, 500))
    rows, sums = response.predict(RATES[1]), response.summed(loadings)(RATES[1])
    np.testing.assert_allclose(sums.tau, loadings @ rows.tau, rtol=1e-9)
    np.testing.assert_allclose(sums.sensitivities, loadings @ rows.sensitivities, rtol=1e-9)
    np.testing.assert_allclose(sums.border, rows.border, rtol=1e-9)
    np.testing.assert_allclose(sums.border_sensitivities, rows.border_sensitivities, rtol=1e-9)


def test_one_basis_serves_every_rate_on_a_larger_map(monkeypatch):
    points = np.random.default_rng(3).uniform(0, 1000, (1500, 2))
    points[1] = points[0] + 1e-3
    sources = np.arange(8)[:, None] > points[:, 0] // 200
    shared = everywhere(Units(points), sources, np.arange(8))
    monkeypatch.setattr(module, "_SPECTRAL_LIMIT", 0)
    afresh = everywhere(Units(points), sources, np.arange(8))
    for kappa in (0.005, 0.5, 20):
        for reach in (0, 5, 50, 300, 2800):
            ours, theirs = (
                r.predict(Rates(reach**2 * kappa, 0, 0, kappa)) for r in (shared, afresh)
            )
            assert np.abs(ours.tau - theirs.tau).max() < 1e-4 * theirs.tau.max()
            gap = np.linalg.norm(ours.sensitivities - theirs.sensitivities, axis=0)
            assert (gap <= 1e-3 * np.linalg.norm(theirs.sensitivities, axis=0)).all()


def test_a_uniform_policy_rises_as_without_spillovers():
    times = np.arange(6) / 4
    sources = np.outer(times > 0, np.ones(COUNT))
    for kind in ("none", "directed"):
        prediction = everywhere(make_units(kind), sources, times).predict(RATES[1])
        expected = np.repeat(-np.expm1(-0.25 * times) / 0.25, COUNT)
        np.testing.assert_allclose(prediction.tau, expected, atol=1e-4)
        np.testing.assert_allclose(prediction.sensitivities[:, :3], 0, atol=1e-4)
        assert np.isnan(prediction.border)


def test_i_is_exposed_to_j():
    units = Units([[0, 0], [1, 0], [0, 1]], [[0, 30, 10], [0, 0, 0], [0, 0, 0]])
    rates = Rates(0, 1, 0, 1)
    np.testing.assert_allclose(units.steady_state(rates, [0, 1, 0]), [0.75 / 2, 1, 0])
    np.testing.assert_allclose(units.steady_state(rates, [1, 0, 0]), [0.5, 0, 0])


@pytest.mark.parametrize("kind", ["none", "directed"])
def test_a_cross_section_is_in_steady_state(kind):
    units = make_units(kind)
    source = 1.0 * (units.points[:, 0] > 50)
    response = units.response(source, None, np.arange(COUNT))
    exact = dense_effect(units, RATES[1], np.tile(source, (len(PERIODS), 1)))[0]
    assert response.periods is None
    np.testing.assert_allclose(response.effect(RATES[1]), exact, atol=1e-5)
    assert not units.response(0 * source, None, np.arange(COUNT)).predict(RATES[1]).tau.any()


def test_channels_are_those_that_the_links_allow():
    line = np.column_stack([np.arange(5.0), np.zeros(5)])
    assert list(Units(line).channels) == ["nu_s"]
    assert list(Units(line, np.eye(5)).channels) == ["nu_s"]
    assert list(Units(line, np.eye(5, k=2)).channels) == ["nu_s", "nu_n"]
    channels = Units(line, np.eye(5, k=1)).channels
    assert list(channels) == ["nu_s", "nu_n", "lam"]
    for channel in channels.values():
        assert (np.diff([0, *channel.references, channel.ceiling]) > 0).all()


def test_a_network_without_a_map_has_one_channel_and_a_border_of_links():
    chain = Units(np.zeros((4, 0)), np.eye(4, k=1))
    assert (list(chain.channels), chain.extent, chain.pieces.max()) == (["nu_n"], 0, 0)
    prediction = chain.response([1, 1, 0, 1], None, np.arange(4)).predict(Rates(0, 1, 0, 1))
    np.testing.assert_allclose(prediction.tau, [7 / 8, 3 / 4, 1 / 2, 1], rtol=1e-5)
    assert prediction.border == pytest.approx(3 / 4, rel=1e-5)
    assert np.isnan(chain.response(np.ones(4), None, np.arange(4)).predict(RATES[1]).border)


def test_units_at_one_place_respond_as_their_cell_does_to_their_mean_source():
    rng = np.random.default_rng(5)
    cells = make_units("none")
    place = rng.permutation(np.concatenate([np.arange(COUNT), np.repeat([3, 8, 9], 2000), [5]]))
    units, sources = Units(cells.points[place]), rng.uniform(size=(3, len(place)))
    assert units.shared == 3 * 2001 + 2
    assert units.weights.nnz < 3 * len(place)
    np.testing.assert_allclose(np.bincount(place, units.areas), cells.areas)
    means = np.array([np.bincount(place, source) / np.bincount(place) for source in sources])
    response = everywhere(units, sources, range(3))
    for reach in (10, 50, 280):
        rates = Rates(reach**2, 0, 0, 1)
        expected = cells.evolve(rates, means, range(3))[:, place]
        np.testing.assert_allclose(units.evolve(rates, sources, range(3)), expected, atol=2e-4)
        np.testing.assert_allclose(response.effect(rates), expected.ravel(), atol=2e-4)
    alone = response.effect(Rates(0, 0, 0, 1))[: len(place)]
    np.testing.assert_allclose(alone, sources[0], atol=1e-8)


def test_one_place_may_be_written_in_two_ways():
    assert Units.on_sphere([10, 10, 20], [-170, 190, 0]).shared == 2


@pytest.mark.parametrize("kind", ["none", "directed"])
def test_gaps_between_waves_keep_the_last_policy_in_force(kind):
    units, waves, every = make_units(kind), np.array([1, 4, 6, 8, 11]), np.arange(1, 12)
    sources = np.random.default_rng(6).uniform(size=(len(waves), COUNT))
    filled = sources[np.searchsorted(waves, every, side="right") - 1]
    expected = units.evolve(RATES[1], filled, every)[waves - 1]
    np.testing.assert_allclose(units.evolve(RATES[1], sources, waves, step=1), expected, rtol=2e-4)
    response = units.response(sources, waves, np.arange(COUNT), np.full(COUNT, 4), step=1)
    np.testing.assert_allclose(response.effect(RATES[1]), expected[4], rtol=2e-4)


TRIANGLE = [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Units([[0, 0]]), "at least 2"),
        (lambda: Units(np.ones((5, 2))), "same coordinates"),
        (lambda: Units(np.zeros((3, 0))), "need a network"),
        (lambda: Units(np.zeros((3, 0)), np.eye(3)), "at least one link"),
        (lambda: Units([0, 1, 2]), "shape"),
        (lambda: Units([[0, 0], [1, np.nan]], labels="ab"), "finite coordinates, and unit b"),
        (lambda: Units.on_sphere([-100, -101], [40, 41]), "swapped"),
        (lambda: Units.on_sphere([40, 41], [400, 41]), "longitudes"),
        (lambda: Units(TRIANGLE, np.ones((2, 2))), "shape"),
        (lambda: Units(TRIANGLE, -np.ones((3, 3))), "not negative"),
        (lambda: Units(TRIANGLE).steady_state(Rates(1, 0, 0, 0), [1, 0, 0]), "kappa"),
        (lambda: Units(TRIANGLE).steady_state(Rates(1, 0, -1, 1), [1, 0, 0]), "negative"),
        (lambda: Units(TRIANGLE).steady_state(RATES[0], [1, np.nan, 0]), "finite source"),
        (lambda: Units(TRIANGLE).evolve(RATES[0], np.ones((2, 3)), [2, 1]), "increase"),
        (lambda: Units(TRIANGLE).evolve(RATES[0], np.ones((3, 2)), [1, 2]), "shape"),
        (lambda: Units(TRIANGLE).evolve(RATES[0], np.ones((2, 3)), [1, 2], step=2), "step"),
        (lambda: Units(TRIANGLE).response([1, 0, 0], None, [-1]), "unit_index"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
