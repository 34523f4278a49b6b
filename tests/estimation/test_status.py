from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse

from spillover.estimation.estimate import Term
from spillover.estimation.exposure import (
    exposure_terms,
    exposures,
    spillover_regressors,
    spillover_test,
)
from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import cluster_kernel
from spillover.estimation.projection import Projection
from spillover.estimation.search import choose_coordinates
from spillover.estimation.status import model_estimate
from spillover.model.parameters import ParameterVector, Rates
from spillover.results.effects import decompose, mean_effects
from spillover.solvers.units import Units

COUNT = 400
POINTS = np.random.default_rng(0).random((COUNT, 2)) * 100
PATCHES = 1.0 * (np.sin(POINTS[:, 0] / 8) * np.sin(POINTS[:, 1] / 8) > 0.2)
NOISE = np.random.default_rng(1).normal(size=COUNT)
TRUTH = Rates(64, 0, 0, 1)


def respond(source=PATCHES, rows=None):
    return Units(POINTS).response(source, None, np.arange(COUNT) if rows is None else rows)


def fit(response, outcome, **options):
    rows = len(outcome)
    return gmm(response, outcome, Projection(rows), cluster_kernel(np.arange(rows)), **options)


def covers(term, value):
    return term.ci_low < value < term.ci_high


@pytest.mark.parametrize("name", ["treated", "untreated"])
def test_mean_effects_have_the_intervals_of_least_squares(name):
    response = respond()
    outcome = 2 * response.effect(TRUTH) + 0.2 * NOISE
    rows = (PATCHES != 0) == (name == "treated")
    shapes = np.array([response.effect(Rates(r**2, 0, 0, 1)) for r in np.geomspace(3, 25, 150)])
    shapes /= shapes[:, rows].mean(axis=1)[:, None]

    def squares(mean):
        return np.var(outcome - mean * shapes, axis=1).min()

    best = optimize.minimize_scalar(squares, bounds=(0.1, 2))
    ends = [
        optimize.brentq(lambda m: COUNT * (squares(m) / best.fun - 1) - 3.87, best.x, far)
        for far in (0.1, 2)
    ]
    estimate = fit(response, outcome)
    term = estimate.terms[name]
    assert term.estimate == pytest.approx(estimate.fitted[rows].mean())
    assert [term.ci_low, term.ci_high] == pytest.approx(ends, abs=0.12 * np.ptp(ends))


def test_a_limit_on_the_range_closes_a_ridge_and_says_so():
    response = respond(1.0 * (POINTS[:, 0] > 50))
    outcome = POINTS[:, 0] / 100 + 0.3 * NOISE
    assert fit(response, outcome).terms["multiplier"].ci_high == np.inf
    limited = fit(response, outcome, max_range=30)
    assert limited.max_range_binds
    assert not limited.ridge
    assert limited.terms["range"].ci_high == pytest.approx(30)
    assert all(np.isfinite(term.ci_high) for term in limited.terms.values())
    assert sum("max_range = 30" in warning for warning in limited.warnings) == 1
    shape = response.effect(Rates(900, 0, 0, 1))
    assert covers(limited.terms["multiplier"], np.polyfit(shape, outcome, 1)[0])


def test_a_distant_limit_changes_nothing():
    response = respond()
    outcome = 2 * response.effect(TRUTH) + 0.2 * NOISE
    free, limited = fit(response, outcome), fit(response, outcome, max_range=60)
    assert not limited.max_range_binds
    assert limited.terms["range"].ci_high == pytest.approx(free.terms["range"].ci_high, rel=1e-3)


def test_displacement_is_a_local_part_against_a_spreading_one():
    response = respond()
    effect = 2 * response.effect(TRUTH) - 1.5 * PATCHES
    estimate = fit(response, effect + 0.05 * NOISE, local=True)
    treated = PATCHES != 0
    truths = {"local": -1.5, "multiplier": 2, "range": 8, "direct": 0.5}
    truths |= {"treated": effect[treated].mean(), "untreated": effect[~treated].mean()}
    truths["border"] = effect[response.border_rows].mean()
    for name, truth in truths.items():
        term = estimate.terms[name]
        assert term.status == "ok"
        assert term.estimate == pytest.approx(truth, abs=3 * term.std_error)
        assert term.std_error < 0.15 * abs(truth)
    parts = decompose(estimate, response).loc["treated"]
    for part, name in (("total", "treated"), ("direct", "direct")):
        term = estimate.terms[name]
        assert parts.loc[part, "estimate"] == pytest.approx(term.estimate)
        assert parts.loc[part, "std_error"] == pytest.approx(term.std_error, rel=0.15)


def test_an_effect_that_does_not_spread_is_not_split_into_local_and_multiplier():
    terms = fit(respond(), 2 * PATCHES + 0.2 * NOISE, local=True).terms
    for name in ("local", "multiplier"):
        assert terms[name] == replace(terms[name], ci_low=-np.inf, ci_high=np.inf, status="weak")


def test_outcomes_at_untreated_rows_alone_identify_the_model():
    rows = np.flatnonzero(PATCHES == 0)
    response = respond(rows=rows)
    outcome = 2 * response.effect(TRUTH) + 0.05 * NOISE[rows]
    terms = fit(response, outcome).terms
    assert set(terms) == {"multiplier", "range", "untreated"}
    assert covers(terms["range"], 8)
    assert covers(terms["multiplier"], 2)
    assert terms["range"].status == "ok"
    tested, exposed = (
        {name: table[0, rows] for name, table in regressors(PATCHES[None], POINTS).items()}
        for regressors in (spillover_regressors, exposures)
    )
    frame = Projection(len(rows)), cluster_kernel(rows)
    assert spillover_test(outcome, tested, *frame).p_value < 1e-6
    assert list(exposure_terms(outcome, exposed, *frame, 0.95)) == ["spatial"]


def test_a_network_without_a_map_is_enough():
    rng = np.random.default_rng(2)
    links = sparse.random_array((COUNT, COUNT), density=0.01, rng=rng)
    response = Units(POINTS, links).response(PATCHES, None, np.arange(COUNT))
    response = replace(response, channels={"nu_n": response.channels["nu_n"]}, extent=0.0)
    outcome = 2 * response.effect(Rates(0, 1, 0, 1)) + 0.1 * NOISE
    estimate = fit(response, outcome)
    assert "range" not in estimate.terms
    assert estimate.ratios["nu_n/kappa"].estimate == pytest.approx(1, abs=0.15)
    given = PATCHES[None], np.empty((COUNT, 0)), links
    frame = Projection(COUNT), cluster_kernel(np.arange(COUNT))
    assert spillover_test(outcome, spillover_regressors(*given), *frame).df == 1
    terms = exposure_terms(outcome, exposures(*given), *frame, 0.95)
    assert list(terms) == ["own", "network", "effect"]


def test_intervals_by_reassignment_are_the_hull_of_the_accepted_effects():
    response = respond()
    estimate = fit(response, 2 * response.effect(TRUTH) + 0.2 * NOISE, intervals=())
    accepted = np.array([[64, 0, 0, 1, 1.0], [64, 0, 0, 1, 3.0]])
    estimate = replace(estimate, by_reassignment=True, extremes=accepted)
    means = np.full((1, COUNT), 1 / COUNT)
    table = mean_effects(estimate, response, means)
    mean = response.effect(TRUTH).mean()
    assert table.loc[0, ["ci_low", "ci_high"]].tolist() == pytest.approx([mean, 3 * mean])
    unbounded = replace(estimate, terms={"treated": Term(2, 1, 1, np.inf)})
    assert mean_effects(unbounded, response, means).loc[0, "ci_high"] == np.inf


@pytest.mark.parametrize(
    ("low", "reach", "high", "status", "words"),
    [
        (36, 40, 45, "ok", "well determined"),
        (1, 2, 70, "weak", "estimated at 2"),
        (15, 40, 70, "weak", "may be comparable to the map"),
    ],
)
def test_the_warning_on_a_long_range_fits_its_interval(low, reach, high, status, words):
    coordinates = choose_coordinates(respond(), 1.0)
    found = {"nu_s/kappa": Term(reach**2, 1, low**2, high**2), "multiplier": Term(1, 0.1, 0.8, 1.2)}
    at = ParameterVector(nu_s=reach**2, kappa=1, beta=1)
    estimate = model_estimate(found, coordinates, at, np.eye(6), 100, np.ones(3), level=0.95)
    (warning,) = estimate.warnings
    assert words in warning
    assert estimate.terms["range"].status == status
