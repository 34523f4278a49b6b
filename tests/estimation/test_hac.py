import numpy as np
import pytest
from scipy import sparse, stats

from spillover.estimation.hac import Covariance, robust_covariance, sandwich, wald_test
from spillover.estimation.kernels import cluster_kernel, spatial_kernel
from spillover.estimation.projection import Projection
from spillover.estimation.regression import regress

UNITS, PERIODS = 48, 4
UNIT, PERIOD = np.divmod(np.arange(UNITS * PERIODS), PERIODS)


@pytest.mark.parametrize(
    ("effects", "weighted"),
    [
        ((), True),
        ((UNIT,), True),
        ((PERIOD,), True),
        ((UNIT, PERIOD), False),
        ((UNIT, PERIOD, UNIT // 6 * PERIODS + PERIOD), False),
        ((PERIOD, UNIT % 3), False),
    ],
)
def test_covariance_is_exactly_unbiased_for_independent_errors(effects, weighted):
    # The estimate is quadratic in the errors, so its mean is its sum over unit vectors.
    rng = np.random.default_rng(0)
    rows = len(UNIT)
    kernel = spatial_kernel(rng.random((UNITS, 2)), 0.5, sites=UNIT)
    weights = rng.lognormal(size=rows) if weighted else None
    projection = Projection(rows, rng.normal(size=(rows, 2)), effects, weights)
    x = projection.residualize(rng.normal(size=(rows, 2)) + PERIOD[:, None] * UNIT[:, None] / 20)
    maker = projection.residualize(np.diag(1 / projection.root_weights)) - x @ np.linalg.pinv(x)
    mean = sum(robust_covariance(x, column, kernel, projection, x).matrix for column in maker.T)
    np.testing.assert_allclose(mean, x.T @ x, rtol=1e-8)


def test_equal_clusters_give_the_classical_t_test_on_their_means():
    rng = np.random.default_rng(1)
    side = np.tile([1.0, -1.0], 32)
    outcome, clusters = rng.normal(size=64), np.arange(64) // 8
    fit = regress(outcome, side, Projection(64, effects=[clusters]), cluster_kernel(clusters))
    classical = stats.ttest_1samp((outcome * side).reshape(8, 8).mean(axis=1), 0)
    assert fit.test([0]).covariance_df == pytest.approx(7)
    assert fit.test([0]).p_value == pytest.approx(classical.pvalue)


def test_wald_test_is_hotellings():
    sample = np.random.default_rng(2).normal(size=(12, 3)) * [1e-6, 1, 1e6]
    mean, covariance = sample.mean(axis=0), np.cov(sample.T) / 12
    statistic = mean @ np.linalg.solve(covariance, mean)
    test = wald_test(mean, Covariance(covariance, 11))
    assert test.statistic == pytest.approx(statistic)
    assert test.p_value == pytest.approx(stats.f.sf(statistic * 9 / 33, 3, 9))
    assert np.isnan(wald_test(mean, Covariance(covariance, 2)).p_value)


def test_size_with_smooth_regressors_and_a_wide_kernel():
    rng = np.random.default_rng(3)
    points = rng.random((200, 2))
    x = np.column_stack([points[:, 0] > 0.5, points[:, 1], np.sin(5 * points[:, 0])])
    kernel, projection = spatial_kernel(points, 0.35), Projection(200)
    corrected, plain = [], []
    for _ in range(1000):
        fit = regress(rng.normal(size=200), x, projection, kernel)
        corrected.append(fit.test(range(3)).p_value)
        meat = kernel.meat(fit.influence * fit.residuals[:, None])
        plain.append(wald_test(fit.coefficients, Covariance(meat, np.inf)).p_value)
    assert 0.03 < np.mean(np.array(corrected) < 0.05) < 0.07
    assert np.mean(np.array(plain) < 0.05) > 0.12


def test_shocks_shared_in_scattered_cliques_are_covered_only_with_the_network():
    rng = np.random.default_rng(6)
    points, clique = rng.random((400, 2)), np.arange(400) % 50
    x, projection = rng.normal(size=50)[clique], Projection(400)
    kernels = spatial_kernel(points), spatial_kernel(points, network=clique[:, None] == clique)
    outcomes = rng.normal(size=(300, 400)) + rng.normal(size=(300, 50))[:, clique]
    blind, linked = (
        np.mean([regress(y, x, projection, kernel).test([0]).p_value < 0.05 for y in outcomes])
        for kernel in kernels
    )
    assert blind > 0.25
    assert 0.02 < linked < 0.09


def test_zero_and_collinear_columns_change_nothing():
    rng = np.random.default_rng(4)
    kernel, projection = spatial_kernel(rng.random((80, 2))), Projection(80)
    x, residuals = projection.residualize(rng.normal(size=(80, 2))), rng.normal(size=80)
    mix = np.array([[1, 0, 0, 1e5], [0, 0, 1, -1e5]])
    plain = robust_covariance(x, residuals, kernel, projection, x)
    padded = robust_covariance(x @ mix, residuals, kernel, projection, x @ mix)
    np.testing.assert_allclose(padded.matrix, mix.T @ plain.matrix @ mix)
    first, second = wald_test(x[0], plain), wald_test(x[0] @ mix, padded)
    assert (second.df, second.p_value) == (2, pytest.approx(first.p_value))
    assert not robust_covariance(0 * x, residuals, kernel, projection).matrix.any()


def test_a_variance_that_clusters_cannot_show_is_not_reported_as_zero():
    outcome, side = np.random.default_rng(5).normal(size=40), np.arange(40) // 20
    fit = regress(outcome, side, Projection(40), cluster_kernel(side))
    matrix, df = fit.covariance()
    assert matrix[0, 0] == pytest.approx(fit.residuals.var() * (1 / 20 + 1 / 20))
    assert df == 1


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("columns", [1, 2, 5])
def test_a_combination_is_corrected_as_if_it_were_the_only_influence(linked, columns):
    rng, rows = np.random.default_rng(7), len(UNIT)
    network = sparse.random_array((UNITS, UNITS), density=0.05, rng=rng) if linked else None
    kernel = spatial_kernel(rng.random((UNITS, 2)), 0.4, sites=UNIT, network=network)
    projection = Projection(rows, rng.normal(size=rows), (UNIT, PERIOD))
    x = projection.residualize(rng.normal(size=(rows, 3)) * [1e-4, 1, 1e4])
    rest = projection.residualize(rng.normal(size=rows)), kernel, projection, x
    weights = rng.normal(size=(3, columns)) / [[1e-4], [1], [1e4]]
    shared, alone = sandwich(x, *rest)(weights), robust_covariance(x @ weights, *rest)
    np.testing.assert_allclose(shared.matrix, alone.matrix, rtol=1e-8)
    assert shared.df == pytest.approx(alone.df)
    assert not sandwich(x, *rest)(0 * weights).matrix.any()


@pytest.mark.parametrize("linked", [False, True])
def test_the_kernels_quadratic_form_is_that_of_its_dense_matrix(linked):
    rng = np.random.default_rng(8)
    network = sparse.random_array((UNITS, UNITS), density=0.05, rng=rng) if linked else None
    kernel = spatial_kernel(rng.random((UNITS, 2)), 0.4, network=network)
    values, dense = rng.normal(size=(UNITS, 7, 3)), kernel.apply(np.eye(UNITS))
    expected = np.einsum("ij,imk,jml->kl", dense, values, values)
    np.testing.assert_allclose(kernel.quadratic(values), expected)
