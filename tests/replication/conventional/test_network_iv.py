import numpy as np
import pytest
from linearmodels.iv import IV2SLS

from spillover.replication.conventional.regressions import network_iv


def test_matches_linearmodels_when_links_respond_to_the_shock():
    rng = np.random.default_rng(0)
    size = 600
    running, control, shock = rng.uniform(-1, 1, size), *rng.normal(size=(2, size))
    source = (running > 0) * rng.uniform(1, 2, size)
    lagged = rng.random((size, size)) < 0.03
    network = lagged | (rng.random((size, size)) < 0.02 * np.outer(shock > 0, source > 0))
    for links in (lagged, network):
        np.fill_diagonal(links, False)
    exposure, instrument = (links @ source / links.sum(axis=1) for links in (network, lagged))
    outcome = source + 2 * exposure + control + 0.5 * shock

    effects = network_iv(outcome, source, running, network, lagged, control)
    exogenous = np.column_stack([np.ones(size), control, source])
    peer = IV2SLS(outcome, exogenous, exposure, instrument).fit(debiased=True)
    own, partners = peer.params.iloc[2:]
    dose = source[source > 0].mean()
    assert effects.diagnostics["network"] == pytest.approx(partners)
    assert partners == pytest.approx(2, abs=0.3)
    assert effects.direct.estimate == pytest.approx(own * dose)
    assert effects.direct.std_error == pytest.approx(peer.std_errors.iloc[2] * dose, rel=0.005)
    first_stage = peer.first_stage.diagnostics["f.stat"].iloc[0]
    assert effects.diagnostics["first_stage_f"] == pytest.approx(first_stage, rel=0.02)
    assert effects.border.ci_low < dose + 2 * exposure.mean() < effects.border.ci_high

    with pytest.raises(ValueError, match="'lagged exposure' is collinear"):
        network_iv(outcome, source, running, network, 0 * lagged)
