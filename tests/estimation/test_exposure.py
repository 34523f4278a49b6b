import numpy as np
import pytest
from scipy import signal
from scipy.spatial.distance import cdist

from spillover.estimation.exposure import (
    exposure_terms,
    exposures,
    spillover_regressors,
    spillover_test,
)
from spillover.estimation.kernels import default_bandwidth, spatial_kernel
from spillover.estimation.projection import Projection

UNITS, PERIODS = 150, 8
PERIOD, UNIT = np.divmod(np.arange(UNITS * PERIODS), UNITS)


@pytest.fixture(scope="module")
def world():
    """Adoption that sweeps across the map, with a directed network that has an island."""
    rng = np.random.default_rng(0)
    points = rng.random((UNITS, 2))
    network = (rng.random((UNITS, UNITS)) < np.exp(-8 * cdist(points, points))) * rng.random(UNITS)
    network[0] = 0
    sources = (np.arange(PERIODS)[:, None] > 12 * points[:, 0]) * rng.uniform(1, 2, UNITS)
    kernel = spatial_kernel(points, sites=UNIT)
    return points, network, sources, Projection(len(UNIT), effects=(UNIT, PERIOD)), kernel


def by_hand(points, network, sources):
    u = np.minimum(cdist(points, points) / (2 * default_bandwidth(points)), 1)
    apart = 1 - np.eye(UNITS)
    near, links = (1 - 1.5 * u + 0.5 * u**3) * apart, network * apart
    links = links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)
    return [sources @ w.T for w in (near / near.sum(axis=1, keepdims=True), links, near * links)]


def test_exposures_follow_their_formulas(world):
    points, network, sources, *_ = world
    own, *others = exposures(sources, points, network).values()
    np.testing.assert_allclose([own, *others], [sources, *by_hand(*world[:3])], atol=1e-12)
    distance = np.where(sources[:, None] != 0, cdist(points, points), np.inf).min(axis=2)
    found = spillover_regressors(sources, points, network)
    np.testing.assert_allclose(found["proximity"], np.exp(-distance / default_bandwidth(points)))
    kept = np.exp(-1 / 2)
    past = sources[0] + signal.lfilter([1 - kept], [1, -kept], sources - sources[0], axis=0)
    np.testing.assert_allclose(found["past 2"], past, atol=1e-12)


def test_exposure_regression_recovers_its_own_model(world):
    points, network, sources, projection, kernel = world

    def effect(policy):
        spatial, linked, both = by_hand(points, network, policy)
        return 2 * policy + 0.5 * spatial - 0.3 * linked + both

    outcome = effect(sources).ravel() + np.sin(UNIT) + PERIOD
    terms = exposure_terms(outcome, exposures(sources, points, network), projection, kernel, 0.95)
    expected = [2, 0.5, -0.3, 1, effect(sources)[sources != 0].mean()]
    np.testing.assert_allclose([term.estimate for term in terms.values()], expected)


def test_slow_adjustment_does_not_pass_for_a_spillover_but_a_spillover_is_found(world):
    points, network, sources, projection, kernel = world
    exposure, rng = spillover_regressors(sources, points, network), np.random.default_rng(1)
    own = signal.lfilter([1], [1, -0.75], sources, axis=0).ravel()

    def rejections(effect, count):
        outcomes = effect + 0.3 * rng.normal(size=(count, len(own)))
        tests = [spillover_test(y, exposure, projection, kernel) for y in outcomes]
        assert tests[0].df == 3
        return np.mean([test.p_value < 0.05 for test in tests])

    assert 0.02 < rejections(own, 400) < 0.08
    assert rejections(own + 0.5 * exposures(sources, points)["spatial"].ravel(), 20) > 0.9


def test_what_cannot_be_tested_is_left_out_or_refused(world):
    points, network, sources, *_ = world
    rng = np.random.default_rng(2)
    outcome, frame = rng.normal(size=UNITS), (Projection(UNITS), spatial_kernel(points))
    assert spillover_test(outcome, spillover_regressors(sources[-1:], points), *frame).df == 1
    no_links = exposures(sources[-1:], points, 0 * network)
    assert list(exposure_terms(outcome, no_links, *frame, 0.95)) == ["own", "spatial", "effect"]
    for everyone in (1 + rng.random((1, UNITS)), np.ones((1, UNITS))):
        with pytest.raises(ValueError, match="no exposure varies"):
            spillover_test(outcome, spillover_regressors(everyone, points), *frame)
