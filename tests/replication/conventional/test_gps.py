import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from spillover.replication.conventional.propensity import dose_response, gps


def confounded(rng, size):
    control = rng.normal(size=size)
    treated = rng.random(size) < special.expit(0.8 * control)
    source = treated * (3 + 0.1 * control + 0.4 * rng.normal(size=size))
    return source + control + 0.3 * rng.normal(size=size), source, control


def test_three_steps_match_a_plain_version_in_statsmodels():
    outcome, source, control = confounded(np.random.default_rng(0), 800)
    design, on = sm.add_constant(control), source != 0
    chance = sm.Logit(on, design).fit(disp=0).predict()
    model = sm.OLS(source[on], design[on]).fit()

    def terms(dose):
        score = chance * stats.norm.pdf(dose, model.predict(design), model.resid.std())
        return np.column_stack([score**0, dose + 0 * score, score, score**2, dose * score])

    expected = [np.polyval(np.polyfit(1 - chance[~on], outcome[~on], 2), 1 - chance).mean()]
    for dose in (2.6, 3.3):
        near = stats.norm.pdf(source[on], dose, 0.3)
        expected.append(
            sm.WLS(outcome[on], terms(source)[on], near).fit().predict(terms(dose)).mean()
        )
    curve = dose_response(outcome, source, control, [0, 2.6, 3.3], bandwidth=0.3, draws=0)
    np.testing.assert_allclose(curve.mean, expected, rtol=1e-6)


def test_most_of_the_confounding_goes_and_the_bootstrap_measures_the_spread():
    rng = np.random.default_rng(1)
    rows = []
    for _ in range(150):
        outcome, source, control = confounded(rng, 400)
        effect, on = gps(outcome, source, control, draws=20, rng=rng).direct, source != 0
        naive, truth = outcome[on].mean() - outcome[~on].mean(), source[on].mean()
        rows.append([effect.estimate - truth, naive - truth, effect.std_error])
    error, naive, std_error = np.transpose(rows)
    assert abs(error.mean()) < 0.5 * naive.mean()
    assert std_error.mean() == pytest.approx(error.std(), rel=0.2)


def test_cross_validation_narrows_the_bandwidth_for_a_curved_response():
    rng = np.random.default_rng(2)
    dose, control, noise = rng.normal(size=(3, 2000))
    at = np.array([-0.5, 0.0, 0.5])
    straight = dose_response(dose + noise, dose, control, at, draws=0)
    curved = dose_response(np.sin(3 * dose) + 0.1 * noise, dose, control, at, draws=0)
    assert curved.bandwidth < straight.bandwidth
    np.testing.assert_allclose(curved.mean, np.sin(3 * at), atol=0.15)


def test_one_dose_and_no_controls_give_the_difference_in_means():
    outcome, treated = np.random.default_rng(3).normal(size=100), np.arange(100) < 40
    difference = outcome[treated].mean() - outcome[~treated].mean()
    assert gps(outcome, 0.3 * treated).direct.estimate == pytest.approx(difference)


def test_what_the_data_cannot_show_is_refused():
    outcome, source, control = confounded(np.random.default_rng(4), 200)
    with pytest.raises(ValueError, match="ask for none beyond"):
        dose_response(outcome, source, control, [0.5])
    with pytest.raises(ValueError, match="every unit is treated"):
        gps(outcome, 1 + source, control)
    with pytest.raises(ValueError, match="too few"):
        gps(outcome[:20], source[:20])
    with pytest.raises(ValueError, match="controls determine the dose"):
        dose_response(outcome, control, control, [0.1])
