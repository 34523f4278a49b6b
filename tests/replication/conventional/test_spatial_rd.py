import numpy as np
import pytest
import statsmodels.api as sm
from rdhonest.datasets import load_lee08

from spillover.replication.conventional.regressions import spatial_rd


def test_published_bandwidth_and_estimate_on_lees_elections():
    margin, share = load_lee08()[["margin", "voteshare"]].to_numpy().T / 100
    effects = spatial_rd(share, margin >= 0, margin)
    assert effects.diagnostics["bandwidth"] == pytest.approx(0.293873, abs=3e-5)
    assert effects.border.estimate == pytest.approx(0.079921, abs=5e-6)


def test_local_fit_with_controls_matches_weighted_least_squares():
    rng = np.random.default_rng(0)
    x, control = rng.uniform(-50, 50, 2000), rng.normal(size=2000)
    source = 2.0 * (x >= 0)
    outcome = source + np.sin(x / 20) + 3 * control + rng.normal(size=2000)
    effects = spatial_rd(outcome, source, x, control, border_dose=4)
    weights = 1 - abs(x) / effects.diagnostics["bandwidth"]
    design, near = np.column_stack([x >= 0, x, x * (x >= 0), control, x**0]), weights > 0
    peer = sm.WLS(outcome[near], design[near], weights[near]).fit(cov_type="HC1")
    assert effects.border.estimate == pytest.approx(peer.params[0])
    assert effects.border.std_error == pytest.approx(peer.bse[0], rel=0.01)
    assert effects.direct.estimate == pytest.approx(peer.params[0] / 2)


@pytest.mark.parametrize("bandwidth", [None, 5.0])
def test_an_empty_strip_along_the_border_is_refused(bandwidth):
    x = np.concatenate([np.linspace(-60, -50, 200), np.linspace(0, 10, 200)])
    with pytest.raises(ValueError, match="too few points near the border.*untreated side"):
        spatial_rd(np.sin(x), x >= 0, x, bandwidth=bandwidth)
