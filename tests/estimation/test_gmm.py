import numpy as np
import pytest
from scipy import optimize, stats

import spillover as sp
from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import cluster_kernel, spatial_kernel
from spillover.estimation.moments import (
    exposure_bins,
    profile_heights,
    relative_entropy,
    solve_references,
)
from spillover.estimation.projection import Projection
from spillover.estimation.search import Region, choose_coordinates, descend
from spillover.model.closed_forms import border_profile
from spillover.model.parameters import ParameterVector
from spillover.solvers.box.response import GriddedPolicy

BOX = sp.Box(x1=(0, 100), x2=(0, 100), alpha=(0, 1))


def policy(x1, x2, alpha):
    return 0.1 * (x1 > 50) * (1 + 0.3 * alpha)


def step(x1, x2, alpha):
    return 0.1 * (x1 > 50)


def scatter(seed, rows=500):
    rng = np.random.default_rng(seed)
    return rng.random((rows, 3)) * [100, 100, 1], rng.normal(size=rows)


def fit(points, outcome, source=policy, **options):
    response = GriddedPolicy(BOX, source).observed_at(points)
    return gmm(response, outcome, Projection(len(points)), spatial_kernel(points[:, :2]), **options)


@pytest.mark.parametrize("lam", [1.5, -1.5])
def test_precise_data_give_back_all_four_rates(lam):
    theta = sp.Parameters(nu_s=60, nu_n=0.03, kappa=0.4, lam=lam, beta=-2)
    points, noise = scatter(1)
    outcome = 7 + sp.steady_state(theta, policy, BOX).at(*points.T) + 1e-3 * noise
    estimate = fit(points, outcome, beta=-2)
    assert estimate.rates == pytest.approx(theta.rates, rel=0.04)
    assert {term.status for term in estimate.terms.values()} == {"ok", "fixed"}
    assert set(estimate.moments) == {"sensitivities", "border", "network", "entropy"}


def test_the_estimate_and_interval_are_those_of_least_squares_on_the_closed_form():
    points, noise = scatter(2, rows=3000)
    x1 = points[:, 0]
    outcome = 0.1 * border_profile(x1, 100, 0.25) + 0.05 * noise

    def squares(multiplier):
        def misfit(reach):
            return np.var(outcome - 0.1 * multiplier * border_profile(x1, reach**2, 1))

        return optimize.minimize_scalar(misfit, bounds=(5, 80)).fun

    best = optimize.minimize_scalar(squares, bounds=(2, 8))
    ends = [
        optimize.brentq(lambda m: 3000 * (squares(m) / best.fun - 1) - 3.84, best.x, far)
        for far in (2, 8)
    ]
    response = GriddedPolicy(BOX, step).observed_at(points)
    estimate = gmm(response, outcome, Projection(3000), cluster_kernel(np.arange(3000)))
    term, width = estimate.terms["multiplier"], ends[1] - ends[0]
    ours = term.ci_low, term.estimate, term.ci_high
    assert ours == pytest.approx([ends[0], best.x, ends[1]], abs=0.06 * width)
    assert "kappa" not in estimate.terms
    assert estimate.ratios["nu_s/kappa"].estimate == pytest.approx(
        estimate.terms["range"].estimate ** 2
    )


@pytest.mark.parametrize("rows", [5, 15])
def test_a_few_rows_without_a_kernel_give_least_squares_and_its_f_intervals(rows):
    x1 = np.linspace(5, 95, rows)
    outcome = 0.4 * border_profile(x1, 225, 1) + 0.002 * scatter(12, rows)[1]
    response = GriddedPolicy(BOX, step).observed_at(np.column_stack([x1, x1, x1 / 100]))

    def squares(reach):
        shape = response.effect(sp.Parameters(nu_s=reach**2, kappa=1).rates)
        return np.polyfit(shape, outcome, 1, full=True)[1][0]

    best = optimize.minimize_scalar(squares, bounds=(5, 40))
    allowed = best.fun * (1 + stats.f.ppf(0.95, 1, rows - 3) / (rows - 3))
    ends = [optimize.brentq(lambda r: squares(r) - allowed, best.x, far) for far in (5, 40)]
    term = gmm(response, outcome, Projection(rows), None, correct_skew=False).terms["range"]
    ours = term.ci_low, term.estimate, term.ci_high
    assert ours == pytest.approx([ends[0], best.x, ends[1]], abs=0.01 * np.ptp(ends))


def test_no_spillover_is_found_on_the_boundary_with_the_whole_jump():
    points, noise = scatter(3)
    terms = fit(points, 4 * policy(*points.T) + 0.05 * noise, beta=1).terms
    assert terms["nu_s"].estimate == terms["nu_s"].ci_low == 0 < terms["nu_s"].ci_high
    assert terms["nu_s"].status == terms["lam"].status == "boundary"
    assert terms["border"].estimate == pytest.approx(0.46, abs=0.015)


def test_a_small_lam_is_weak_and_its_interval_says_so():
    theta = sp.Parameters(nu_s=100, nu_n=0.015, kappa=0.25, lam=0.04)
    points, noise = scatter(4)
    outcome = sp.steady_state(theta, policy, BOX).at(*points.T) + 0.05 * noise
    estimate = fit(points, outcome, beta=1, profile=True)
    assert estimate.terms["lam"].status == "weak"
    assert estimate.terms["lam"].ci_low < 0 < estimate.terms["lam"].ci_high
    reach, rise, _ = estimate.profile.T
    term = estimate.terms["range"]
    inside = (term.ci_low < reach) & (reach < term.ci_high)
    assert (inside == (rise < estimate.critical_value)).all()


def test_a_regional_trend_is_a_ridge_and_not_a_range():
    points, noise = scatter(5)
    estimate = fit(points, points[:, 0] / 300 + 0.05 * noise, step)
    assert estimate.ridge
    assert estimate.terms["range"].status == estimate.terms["direct"].status == "weak"
    assert estimate.terms["direct"].ci_high == np.inf


def test_j_rejects_a_spillover_that_is_no_diffusion():
    points, noise = scatter(6)
    band = (points[:, 0] > 30) & (points[:, 0] < 50)
    assert fit(points, 4 * step(*points.T) - 0.2 * band + 0.05 * noise, step).j_test.p_value < 1e-3


def test_units_and_row_order_do_not_matter():
    points, noise = scatter(7)
    outcome = 0.1 * border_profile(points[:, 0], 100, 0.25) + 0.05 * noise
    first = fit(points, outcome, step).terms
    second = fit(points[::-1], 5 - 1e6 * outcome[::-1], step).terms
    assert second["range"].ci_high == pytest.approx(first["range"].ci_high, rel=1e-5)
    assert second["direct"].ci_low == pytest.approx(-1e6 * first["direct"].ci_high, rel=1e-5)


def test_rounding_noise_does_not_choose_the_entropy_bins():
    response = GriddedPolicy(BOX, policy).observed_at(scatter(7)[0])
    *_, spatial, networked = solve_references(response, ["nu_s", "nu_n", "lam"])
    bins = exposure_bins(spatial, networked)
    assert exposure_bins(spatial, networked + 1e-16 * scatter(8)[1]).tolist() == bins.tolist()


def test_the_entropy_moment_is_centred_and_scaled_under_noise():
    rng, bins = np.random.default_rng(8), np.arange(400) % 10
    projection, kernel = Projection(400), cluster_kernel(np.arange(400))
    heights = profile_heights(bins, bins / 10, 0.2, projection)
    instruments = np.linalg.qr(projection.residualize(np.log(heights)[bins])[:, None])[0]
    moments = []
    for _ in range(300):
        residuals = projection.residualize(0.2 * rng.normal(size=400))
        entropy = relative_entropy(bins, heights, instruments, residuals, projection, kernel)
        moments.append(entropy(residuals @ entropy.loadings)[0])
    assert (np.mean(moments), np.std(moments)) == pytest.approx((0, 1), abs=0.2)
    gap = residuals @ entropy.loadings
    divergence = stats.entropy(entropy.shares + gap, entropy.shares)
    root = (divergence / entropy.mean) ** (1 / 3)
    assert moments[-1] == pytest.approx((root - 1 + entropy.variance) / entropy.variance**0.5)


@pytest.mark.parametrize("beta", [None, 2.0])
def test_every_coordinate_is_admissible_and_has_the_right_gradient(beta):
    response = GriddedPolicy(BOX, policy).observed_at(scatter(0)[0])
    coordinates = choose_coordinates(response, 10.0, beta=beta, local=True)
    low, high = np.clip([coordinates.whole.low, coordinates.whole.high], -6, 6)
    for point in np.random.default_rng(9).uniform(low, high, (20, 6)):
        values, gradients = coordinates.parameters(ParameterVector(*point))
        assert values["lam"] ** 2 <= 4 * values["nu_s"] * values["nu_n"]
        for name, gradient in gradients.items():
            up, down = (
                [
                    coordinates.parameters(ParameterVector(*moved))[0][name]
                    for moved in point + steps
                ]
                for steps in (1e-6 * np.eye(6), -1e-6 * np.eye(6))
            )
            assert gradient == pytest.approx(np.subtract(up, down) / 2e-6, rel=1e-4, abs=1e-6)


def test_the_search_agrees_with_scipy_on_bounded_problems():
    rng, region = np.random.default_rng(10), Region(ParameterVector(), ParameterVector(1, 1, 1, 1))
    start = ParameterVector(0.5, 0.5, 0.5, 0.5)
    for matrix, target in zip(rng.normal(size=(30, 7, 4)), rng.normal(size=(30, 7)), strict=True):
        slopes = np.pad(matrix, [(0, 0), (0, 2)])
        ours = descend(lambda p, a=slopes, b=target: (a @ p - b, a), start, region, 1e-12, 60)
        expected = optimize.lsq_linear(matrix, target, (0, 1), method="bvls").x
        assert ours.rates == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"blocks": ["entropy"]}, "do not identify"),
        ({"blocks": ["boarder"]}, "blocks must be a list drawn from"),
        ({"channels": ["lam"]}, "together with nu_s and nu_n"),
        ({"beta": 0}, "not zero"),
        ({"max_range": -1}, "must be positive"),
        ({"max_range": 1e-3}, "shortest range that can be seen"),
        ({"local": True, "channels": []}, "needs a channel"),
        ({"level": 95}, "between 0 and 1"),
        ({"source": lambda x1, x2, alpha: 1.0}, "source has no variation"),
    ],
)
def test_bad_options_name_their_cause(options, reason):
    with pytest.raises(ValueError, match=reason):
        fit(*scatter(11), **options)
