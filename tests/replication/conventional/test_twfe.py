import moderndid
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from spillover.estimation.kernels import cluster_kernel
from spillover.estimation.projection import Projection
from spillover.estimation.regression import regress
from spillover.replication.conventional.regressions import pseudo_panel_twfe, twfe


def test_published_minimum_wage_estimate():
    data = moderndid.load_mpdta().to_pandas()
    treated = (data["first.treat"] > 0) & (data["year"] >= data["first.treat"])
    projection = Projection(2500, effects=(data["countyreal"], data["year"]))
    kernel = cluster_kernel(data["countyreal"])
    effect = twfe(data["lemp"], treated, projection, kernel).direct
    assert effect.estimate == pytest.approx(-0.036549, abs=5e-7)
    assert effect.std_error == pytest.approx(0.013265, rel=0.005)

    # The published error has the usual factor in place of our small-sample correction.
    fit = regress(data["lemp"], treated, projection, kernel)
    variance = kernel.meat(fit.influence * fit.residuals[:, None])[0, 0]
    assert np.sqrt(variance * 500 / 499 * 2499 / 2494) == pytest.approx(0.013265, abs=5e-7)


@pytest.mark.parametrize("axis", [0, 1])
def test_pseudo_panel_is_a_regression_on_bin_dummies(axis):
    rng = np.random.default_rng(0)
    points, control = rng.random((300, 3)), rng.normal(size=300)
    source = (points[:, 0] > 0.5) * (1 + points[:, 2])
    outcome = -2 * source + control + points.sum(axis=1) ** 2 + rng.normal(size=300)
    frame = {"y": outcome, "s": source, "c": control}
    frame |= {"period": pd.qcut(points[:, axis], 5), "unit": pd.qcut(points[:, 2], 5)}
    slope = smf.ols("y ~ s + c + period + unit", pd.DataFrame(frame)).fit().params["s"]
    effects = pseudo_panel_twfe(outcome, source, points, control, period_axis=axis, border_dose=-3)
    assert effects.direct.estimate == pytest.approx(slope * source[source > 0].mean())
    assert effects.border.estimate == pytest.approx(-3 * slope)
    assert effects.border.ci_low < effects.border.estimate < effects.border.ci_high


def test_a_source_that_the_effects_absorb_is_refused():
    unit = np.arange(20) // 2
    with pytest.raises(ValueError, match="'source' is collinear with the fixed effects"):
        twfe(np.arange(20), unit > 4, Projection(20, effects=[unit]), cluster_kernel(unit))
