"""`fit_rings`, against regressors built the long way and fitted by statsmodels."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import spillover as sp
from spillover.results import report

COLUMNS = {"outcome": "y", "source": "s", "coords": ("x1", "x2")}
# Whole numbers put many pairs exactly on an edge, and some units at one place.
POINTS = np.random.default_rng(0).integers(40, size=(300, 2))
DISTANCE = cdist(POINTS, POINTS)
RINGS = [(DISTANCE <= 2) & ~np.eye(300, dtype=bool), (DISTANCE > 2) & (DISTANCE <= 5)]


def sample(seed, effect=0.5, share=0.3):
    rng = np.random.default_rng(seed)
    s = 1.0 * (rng.permutation(300) < 300 * share)
    table = pd.DataFrame(POINTS, columns=["x1", "x2"]).assign(id=range(300), s=s)
    y = s + effect * (RINGS[0] @ s) + np.sin(POINTS[:, 0] / 5) + rng.normal(0, 0.5, 300)
    return table.assign(y=y, w=rng.uniform(1, 2, 300), g=rng.integers(60, size=300))


def agrees(fit, table, formula, names, groups="g"):
    peer = smf.wls(formula, table, weights=table["w"])
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": table[groups]})
    np.testing.assert_allclose(fit.tidy()["estimate"], peer.params[names], rtol=1e-7)
    # The corrections for a small sample differ.
    np.testing.assert_allclose(fit.tidy()["std_error"], peer.bse[names], rtol=0.13)


@pytest.mark.parametrize("exposure", ["count", "share", "nearest"])
def test_each_exposure_is_the_regression_that_it_is_said_to_be(exposure):
    table, nearer = sample(1, share=0.1), False
    for k, ring in enumerate(RINGS):
        total, count = ring @ table["s"], ring.sum(axis=1)
        table[f"r{k}"], table[f"c{k}"] = {
            "count": (total, count),
            "share": (total / np.maximum(count, 1), 1.0 * (count == 0)),
            "nearest": (1.0 * ((total > 0) & (table["s"] == 0) & np.logical_not(nearer)), 0.0),
        }[exposure]
        nearer = total > 0
    fit = sp.fit_rings(
        table, **COLUMNS, rings=[0, 2, 5], exposure=exposure, weights="w", cluster="g"
    )
    controls = "".join(f" + {name}" for name in ("c0", "c1") if table[name].any())
    assert fit.tidy().index.tolist() == ["own", "ring1", "ring2"]
    agrees(fit, table, "y ~ s + r0 + r1" + controls, ["s", "r0", "r1"])


def test_a_step_holds_the_units_exactly_that_many_links_away():
    table, graph = sample(2), nx.gnm_random_graph(300, 900, seed=0, directed=True)
    steps = nx.floyd_warshall_numpy(graph)
    for k in (1, 2):
        table[f"r{k}"], table[f"c{k}"] = (steps == k) @ table["s"], (steps == k).sum(axis=1)
    options = {"unit": "id", "network": graph, "steps": 2, "exposure": "count"}
    fit = sp.fit_rings(table, outcome="y", source="s", weights="w", cluster="g", **options)
    assert fit.tidy().index.tolist() == ["own", "step1", "step2"]
    agrees(fit, table, "y ~ s + r1 + r2 + c1 + c2", ["s", "r1", "r2"])


def test_a_panel_has_unit_and_period_effects():
    periods = [sample(seed).assign(t=seed, w=1.0) for seed in range(12)]
    table = pd.concat([each.assign(r=RINGS[0] @ each["s"]) for each in periods], ignore_index=True)
    options = {"unit": "id", "time": "t", "rings": [0, 2], "exposure": "count", "cluster": "id"}
    fit = sp.fit_rings(table, **COLUMNS, **options)
    agrees(fit, table, "y ~ s + r + C(id) + C(t)", ["s", "r"], "id")


def test_a_distance_from_one_source_gives_a_difference_in_differences():
    table = sample(3, share=0.5).assign(d=DISTANCE[0])
    table = table.assign(near=1.0 * (table["d"] <= 15))
    options = {"distance": "d", "rings": [0, 15], "weights": "w", "cluster": "g"}
    agrees(
        sp.fit_rings(table, outcome="y", source="s", **options), table, "y ~ s * near", ["s:near"]
    )


def test_the_default_rings_do_not_look_at_the_outcome_and_are_printed():
    one, other = (sp.fit_rings(sample(seed), **COLUMNS) for seed in (4, 5))
    edges = one._record.table("rings")[["inner", "outer"]]
    pd.testing.assert_frame_equal(edges, other._record.table("rings")[["inner", "outer"]])
    assert f"0 to {edges.loc['ring1', 'outer']:g} (ring1)" in one.summary()


def test_reassignment_covers_despite_a_regional_trend_and_finds_the_spillover():
    options = {"unit": "id", "assigned_by": "id", "rings": [0, 2, 5], "exposure": "count"}
    fits = [
        sp.fit_rings(sample(seed), **COLUMNS, **options, draws=199).tidy() for seed in range(60)
    ]
    truth = np.array([1, 0.5, 0])
    assert sum((each["ci_low"] <= truth) & (truth <= each["ci_high"]) for each in fits).min() >= 53
    assert sum(each.loc["ring1", "ci_low"] > 0 for each in fits) >= 57


@pytest.mark.parametrize("call", [sp.fit, sp.fit_rings])
def test_kilometres_change_only_the_unit(call):
    table = sample(6).eval("lat = 40 + x1 / 20").eval("lon = x2 / 20")
    mile, found = 1.609344, {}
    for unit, scale in (("miles", 1), ("km", mile)):
        options = {"rings": [0, 8 * scale]} if call is sp.fit_rings else {}
        columns = {"outcome": "y", "source": "s", "lat": "lat", "lon": "lon", "cluster": "g"}
        fit = call(table, **columns, distance_unit=unit, **options)
        assert unit in fit.summary()
        found[unit] = fit.tidy()["estimate"]
    scales = pd.Series({"range": mile, "nu_s": mile**2}).reindex(found["km"].index, fill_value=1)
    np.testing.assert_allclose(found["km"], found["miles"] * scales, rtol=2e-3)


def test_rings_are_saved_plotted_and_reported(tmp_path):
    fit = sp.fit_rings(sample(7), **COLUMNS, rings=[0, 2, 5])
    fit.save(tmp_path / "rings.fit")
    loaded = sp.load(tmp_path / "rings.fit")
    assert loaded.summary(full=True) == fit.summary(full=True)
    drawn = loaded.plot("rings", ax=Figure().add_subplot()).axes[0].lines
    heights = np.concatenate([line.get_ydata() for line in drawn])
    assert np.isin(fit.tidy()["estimate"], heights).all()
    assert "<img" in report.as_html(loaded._record)
    with pytest.raises(ValueError, match="rings have no model"):
        fit.counterfactual(1.0)


def test_a_true_model_implies_the_rings_that_are_seen(plain_fit):
    rings = plain_fit._record.table("rings")
    assert len(rings) > 2
    np.testing.assert_array_less(abs(rings["model"] - rings["estimate"]), 4 * rings["std_error"])
    drawn = plain_fit.plot("rings", ax=Figure().add_subplot()).axes[0].lines
    assert np.isin(rings["model"], np.concatenate([line.get_ydata() for line in drawn])).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rings": [0, 1, 1.2, 5]}, "ring2, from 1 to 1.2, is empty"),
        ({"rings": [0, 2, 100], "exposure": "count"}, "ring2, from 2 to 100, is collinear"),
        ({"rings": [3, 1]}, "increasing, finite edges"),
        ({"rings": [0, np.inf]}, "increasing, finite edges"),
        ({"rings": 3}, "increasing, finite edges"),
        ({"exposure": "mean"}, "exposure must be one of"),
        ({"steps": 1}, "steps needs a network"),
        ({"coords": None}, "there is no ring or step"),
        ({"distance": "w", "exposure": "count"}, "leave exposure out"),
        ({"distance_unit": "leagues"}, "distance_unit"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        sp.fit_rings(sample(8), **COLUMNS | options)


def test_weights_fitted_to_each_units_noise_do_not_make_false_findings():
    # Units differ a hundredfold in variance, and a short panel says little about each.
    rng, state, found = np.random.default_rng(0), np.arange(600) // 10, []
    table = pd.DataFrame({"id": np.tile(range(600), 4), "t": np.repeat(range(4), 600)})
    table = table.assign(state=np.tile(state, 4), x1=table["id"] % 30, x2=table["id"] // 30)
    for _ in range(100):
        scale = np.tile(np.exp(rng.normal(0, 0.6, 600)), 4)
        start = rng.permutation(np.resize([1, 2, 3, 9, 9], 60))[table["state"]]
        table = table.assign(s=1.0 * (table["t"] >= start), y=scale * rng.normal(size=2400))
        terms = sp.fit_rings(
            table, outcome="y", source="s", unit="id", time="t", coords=("x1", "x2"),
            rings=[0, 1.5, 3], assigned_by="state", draws=199,
        ).tidy()  # fmt: skip
        found += list(terms["estimate"] / terms["std_error"])
    assert 0.88 < np.std(found) < 1.1


def test_a_design_round_one_source_needs_no_map_or_control():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"km": rng.uniform(0, 10, 400), "week": np.arange(400) // 10})
    table["on"] = rng.permutation(np.arange(40) % 2)[table["week"]]
    table["y"] = table["on"] * (table["km"] <= 2) + rng.normal(0, 0.2, 400)
    fit = sp.fit_rings(
        table, outcome="y", source="on", distance="km", rings=[0, 2], assigned_by="week"
    )
    assert fit.tidy().loc["ring1", "estimate"] == pytest.approx(1, abs=0.15)
    assert fit.tests().loc["design", "note"] == "no trait of the units varies by draw"
