import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from spillover.model.parameters import Rates
from spillover.results.effects import mean_effects


def fitted_effect(fit, counties, policy, **switched_off):
    estimates = fit.tidy()["estimate"]
    rates = Rates(*estimates[list(Rates._fields)])._replace(**switched_off)
    return estimates["beta"] * counties.units.evolve(rates, policy, counties.years)


def test_a_counterfactual_is_the_solver_at_the_estimates(counties, county_fit):
    new = 0.3 * ((counties.table["lat"] < 37.5) & (counties.table["year"] > 2001))
    result = county_fit.counterfactual(new.sample(frac=1, random_state=0))
    expected = fitted_effect(county_fit, counties, new.to_numpy().reshape(-1, 6).T)
    assert result.index.equals(counties.table.index)
    np.testing.assert_allclose(result["estimate"], expected.T.ravel(), atol=2e-4)
    assert (result["ci_low"] <= result["estimate"]).all()
    assert (result["estimate"] <= result["ci_high"]).all()


@pytest.mark.parametrize(
    ("by", "column"), [("time", "year"), ("unit", "fips"), ("region", "region")]
)
def test_averages_are_means_of_the_rows(by, column, counties, plain_fit):
    rows = plain_fit.counterfactual("s")["estimate"].groupby(counties.table[column]).mean()
    means = plain_fit.counterfactual("s", by=by)["estimate"]
    assert list(means.index) == [str(name) for name in rows.index]
    np.testing.assert_allclose(means, rows, atol=1e-12)


def test_a_uniform_policy_has_the_multiplier_as_its_effect(plain_fit):
    effect = plain_fit.counterfactual(1.0, by="all").iloc[0]
    columns = ["estimate", "std_error"]
    assert list(effect[columns]) == pytest.approx(
        list(plain_fit.tidy().loc["multiplier", columns]), rel=1e-2
    )


@pytest.mark.parametrize("name", ["county_fit", "plain_fit", "firm_fit"])
def test_no_policy_has_no_effect(name, request):
    assert not request.getfixturevalue(name).counterfactual(0).to_numpy().any()


def test_a_moved_border_matches_the_closed_form(firms, firm_fit):
    result = firm_fit.counterfactual(lambda x1, x2, alpha: 0.1 * (x1 > 30))
    error = result["estimate"] - firms.effect(firms.table["x1"], 30)
    assert (error.abs() < 4 * result["std_error"] + 1e-4).all()
    assert result["std_error"].max() < 0.01


def test_intervals_are_the_delta_method_until_a_term_is_weak(firms, firm_fit):
    design, estimate = firm_fit._geometry, firm_fit._record.estimate
    response, means = design.response(firms.policy, design.layout.used), np.eye(400)[:20]

    def effect(vector):
        return vector[4] * means @ response.effect(Rates(*vector[:4]))

    centre = np.array([*estimate.rates, estimate.beta])
    slopes = [(effect(centre + step) - effect(centre)) / 1e-4 for step in 1e-4 * np.eye(5)[[0, 4]]]
    variances = np.einsum("ar,ab,br->r", slopes, estimate.covariance[::4, ::4], slopes)
    table = mean_effects(estimate, response, means)
    half = stats.t.ppf(0.975, estimate.df) * np.sqrt(variances)
    np.testing.assert_allclose(table["ci_high"] - table["estimate"], half, rtol=1e-2)

    weak = {"range": replace(estimate.terms["range"], status="weak")}
    far = centre * [1, 1, 1, 1, 3]
    wide = mean_effects(replace(estimate, terms=weak, extremes=far[None]), response, means)
    np.testing.assert_allclose(wide["ci_high"], effect(far))
    np.testing.assert_allclose(wide["ci_low"], table["ci_low"])


def test_the_parts_are_solves_with_channels_off_and_add_up(counties, county_fit):
    def mean(**off):
        return fitted_effect(county_fit, counties, counties.policy, **off)[
            counties.policy > 0
        ].mean()

    parts, direct = county_fit.decomposition()["estimate"], mean(nu_s=0, nu_n=0, lam=0)
    expected = [direct, mean(nu_n=0, lam=0) - direct, mean(nu_s=0, lam=0) - direct, mean()]
    np.testing.assert_allclose(parts.drop("interaction"), expected, atol=1e-4)
    assert parts.drop("total").sum() == pytest.approx(parts["total"])
    assert county_fit.decomposition("untreated").loc["direct", "estimate"] == pytest.approx(
        0, abs=1e-6
    )
    np.testing.assert_allclose(
        county_fit.tidy().loc["treated", "estimate"], parts["total"], rtol=1e-4
    )


def test_the_checks_pass_on_the_model_and_catch_what_they_should(counties, county_fit):
    p = county_fit.tests()["p_value"]
    assert p["spillover"] < 1e-3 < p.drop(["spillover", "any_effect"]).min()
    table = counties.table
    early = table["s"].groupby(table["fips"]).shift(-1).ffill() * (table["year"] < 2006)
    early += table["s"] * (table["year"] == 2006)
    fit = counties.fit(table.assign(y=table["y"] + 0.3 * early))
    assert fit.tests().loc["pre_trend", "p_value"] < 1e-3
    assert "so no term is ok" in " ".join(fit.summary(full=True).split())
    assert "fades by a factor" not in fit.summary()


def test_a_dose_that_everyone_gets_is_still_tested_and_plotted(counties, plain_fit):
    fit = counties.fit(counties.table.assign(s=counties.table["s"] + 5))
    assert fit.tests().loc["spillover", "p_value"] < 1e-3
    assert fit.tidy().loc["range", "estimate"] == pytest.approx(
        plain_fit.tidy().loc["range", "estimate"], rel=0.02
    )
    np.testing.assert_allclose(
        fit._record.table("distance").index, plain_fit._record.table("distance").index
    )


def test_the_placebo_finds_a_border_that_is_not_the_policys(firms, firm_fit):
    fit = firms.fit(firms.table.assign(y=firms.table["y"] + 0.1 * (firms.table["x1"] > 75)))
    assert fit.tests().loc["placebo", "p_value"] < 0.01 < firm_fit.tests().loc["placebo", "p_value"]
    assert fit.tests().loc["pre_trend", "note"] == "it needs a panel"


def test_the_summary_says_what_a_design_cannot_show(firm_fit, plain_fit):
    text = firm_fit.summary(full=True)
    assert repr(text) == str(text)
    assert "A cross-section shows only ratios to kappa" in text
    assert "Without a network" in plain_fit.summary(full=True)
    assert "A cross-section" not in plain_fit.summary(full=True)


def test_the_summary_does_not_call_a_loose_interval_pinned_down(firms):
    fit = firms.fit()
    assert "pin down nu_s/kappa, multiplier," in fit.summary(full=True)
    terms = fit._record.estimate.terms
    terms["multiplier"] = replace(terms["multiplier"], ci_high=40.0)
    assert "not to within a factor of 5: multiplier." in " ".join(fit.summary(full=True).split())


def test_changing_a_returned_table_changes_nothing(plain_fit):
    table = plain_fit.tests()
    table["p_value"] = -1.0
    assert (plain_fit.tests()["p_value"] >= 0).all()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones(7), "each of the data's 900 rows"),
        (pd.Series(1.0, index=range(5, 905)), "does not match"),
        (np.full(900, np.nan), "empty for unit '1001'"),
        (lambda x1, x2, alpha: x1, "on units"),
        ("z", "no column 'z'"),
    ],
)
def test_a_bad_counterfactual_is_explained(source, message, plain_fit):
    with pytest.raises(ValueError, match=message):
        plain_fit.counterfactual(source)


def test_a_counterfactual_cannot_lean_on_a_rate_that_was_never_seen(firm_fit):
    with pytest.raises(ValueError, match="depends on nu_n"):
        firm_fit.counterfactual(lambda x1, x2, alpha: alpha)


@pytest.mark.parametrize("kind", ["map", "network", "box"])
def test_without_a_channel_nothing_reaches_the_untreated(kind, counties, firms):
    network = counties.edges if kind == "network" else None
    fit = firms.fit(channels=[]) if kind == "box" else counties.fit(network=network, channels=[])
    untreated = fit.tidy().loc["untreated"]
    assert untreated[["estimate", "ci_low", "ci_high", "status"]].tolist() == [0, 0, 0, "fixed"]
    assert not fit.decomposition("untreated").loc["total"].any()


def test_a_fit_can_be_sent_to_another_process(county_fit, firm_fit):
    for fit in (county_fit, firm_fit):
        assert pickle.loads(pickle.dumps(fit)).summary(full=True) == fit.summary(full=True)
