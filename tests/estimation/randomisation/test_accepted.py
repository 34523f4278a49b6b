"""The accepted set against brute force: fresh solves off the grid, and every statistic ranked."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spillover as sp
from spillover.estimation.randomisation.accepted import first_grids
from spillover.estimation.randomisation.ranks import whitener
from spillover.fitting import fit as estimators
from spillover.model.parameters import Rates
from spillover.solvers.units import Units

POINTS = np.mgrid[:16, :16].reshape(2, -1).T + 0.0
STATE = (POINTS[:, 0] // 2 * 8 + POINTS[:, 1] // 2).astype(int)
LINKS = sparse.csr_array(
    (np.ones(768), (np.arange(768) // 3, (np.arange(768) // 3 + np.tile([37, 90, 171], 256)) % 256))
)
COLUMNS = {"outcome": "y", "source": "s", "unit": "id", "coords": ("x1", "x2")}
MAX_RANGE = 5


def sample(periods, network, noise=0.25, seed=None):
    rng = np.random.default_rng(periods if seed is None else seed)
    start = rng.integers(1, 2 * periods, 64) if periods > 1 else rng.integers(2, size=64)
    policy = 1.0 * (np.arange(periods)[:, None] >= start[STATE])
    rates = Rates(1.5, 0 if network is None else 0.3, 0, 0.6)
    tau = 0.6 * Units(POINTS, network).evolve(rates, policy, np.arange(periods))
    y = tau + noise * (rng.normal(size=tau.shape) + 0.5 * rng.normal(size=(periods, 64))[:, STATE])
    table = pd.DataFrame({"id": range(256), "x1": POINTS[:, 0], "x2": POINTS[:, 1], "state": STATE})
    table = pd.concat([table.assign(t=t) for t in range(periods)], ignore_index=True)
    return table.assign(s=policy.ravel(), y=y.ravel())


def fit(table, **options):
    time = "t" if table["t"].any() else None
    return sp.fit(table, **COLUMNS, time=time, assigned_by="state", draws=199, **options)


def accepted_by_brute_force(
    effects, outcome, instruments, weights, coordinates, *_, shapes=400, size=0.05
):
    """Return the range, the multiplier and the mean effects at each accepted point."""
    residuals, outcome = weights.fit(outcome).refit_beyond(outcome, instruments.real())
    white = whitener(instruments.scores(weights(residuals[:, None]))[0])
    response, rng, found = effects.changes, np.random.default_rng(0), []
    y, source = white @ instruments.scores(weights(np.column_stack([outcome, response.source])))
    for _ in range(shapes):
        reach = min(rng.uniform(0, 1.1 * MAX_RANGE), MAX_RANGE)
        ratio = np.exp(rng.uniform(-4, 6)) if "nu_n" in coordinates.rates else 0
        kappa = 1 if response.periods is None else np.exp(rng.uniform(-4, 3))
        tau = kappa * response.effect(Rates(kappa * reach**2, kappa * ratio, 0, kappa))
        slopes = np.array([white @ instruments.scores(weights(tau[:, None]))[0], source])
        slopes = slopes[: 1 + coordinates.local]
        real = slopes[..., 0]
        best = np.linalg.lstsq(real.T, y[:, 0])[0]
        metric = whitener(y - np.tensordot(best, slopes, 1))
        steps = rng.uniform(-7, 7, (300, len(best)))
        sizes = best + steps @ np.linalg.cholesky(np.linalg.inv(real @ real.T)).T
        statistics = np.sum((metric @ y - np.tensordot(sizes, metric @ slopes, 1)) ** 2, axis=1)
        columns = np.column_stack([tau, response.source])[:, : len(best)]
        means = np.array([effects.means[name] for name in ("treated", "untreated")]) @ columns
        for kept in sizes[np.mean(statistics >= statistics[:, :1], axis=1) > size]:
            found.append([reach, kept[0], *means @ kept])
    return pd.DataFrame(found, columns=["range", "multiplier", "treated", "untreated"])


@pytest.fixture
def calls(monkeypatch):
    """The arguments with which the estimator is called."""
    made, estimator = [], estimators.fit_by_randomisation
    monkeypatch.setattr(
        estimators, "fit_by_randomisation", lambda *given: made.append(given) or estimator(*given)
    )
    return made


def assert_within(accepted, terms):
    for name, values in accepted.items():
        low, high = terms.loc[name, ["ci_low", "ci_high"]]
        slack = 0.03 * min(high - low, 2 * np.ptp(values))
        assert low - slack <= values.min() and values.max() <= high + slack, name


@pytest.mark.parametrize(
    ("periods", "options"),
    [
        (1, {}),
        (4, {}),
        (4, {"local": True}),
        (1, {"network": LINKS, "channels": ["nu_s", "nu_n"]}),
        (3, {"network": LINKS, "channels": ["nu_s", "nu_n"], "local": True}),
    ],
    ids=["cross-section", "panel", "local", "network", "everything"],
)
def test_no_accepted_point_lies_outside_an_interval(periods, options, calls):
    terms = fit(sample(periods, options.get("network")), max_range=MAX_RANGE, **options).tidy()
    accepted = accepted_by_brute_force(*calls[0])
    assert len(accepted) > 100
    assert_within(accepted, terms)
    for name, values in accepted[["treated", "untreated"]].items():
        width = terms.loc[name, "ci_high"] - terms.loc[name, "ci_low"]
        # An interval is not much wider than what is accepted, unless that runs off without end.
        assert width < 1.6 * np.ptp(values) or np.ptp(values) > 20, name


@pytest.mark.parametrize("seed", range(3))
def test_a_set_that_is_thinner_than_the_first_grid_is_not_cut_short(seed, calls):
    table = sample(1, LINKS, noise=0.04, seed=seed)
    terms = fit(table, max_range=MAX_RANGE, network=LINKS).tidy()
    # A grid can miss an island whose p-value only just exceeds 5%, and seed 0 has one.
    accepted = accepted_by_brute_force(*calls[0], shapes=1000, size=0.06)
    assert len(accepted) > 20
    assert_within(accepted, terms)


def test_sets_nest_as_the_longest_range_grows():
    table = sample(4, None, noise=0.8)
    fits = [fit(table, max_range=limit) for limit in (1, 2, 4, 8, 16)]
    ends = np.array([each.tidy()[["ci_low", "ci_high"]] for each in fits])
    assert (ends[1:, :, 0] <= ends[:-1, :, 0]).all() and (ends[1:, :, 1] >= ends[:-1, :, 1]).all()
    assert (ends[-1] != ends[0]).any()
    # The rows that one fit gives for lower limits are the intervals of fits with those limits.
    rows = fits[-1]._record.table("by_range")[["ci_low", "ci_high"]]
    for limit, each in zip((4, 8, 16), fits[2:], strict=True):
        expected = each.tidy().loc[rows.loc[limit].index, rows.columns]
        np.testing.assert_allclose(rows.loc[limit], expected, rtol=1e-6)


def test_names_and_order_change_nothing_and_the_seed_a_little():
    table = sample(4, None)
    names = np.random.default_rng(0).permutation(256)
    renamed = table.assign(state=names[table["state"]].astype(str), id=names[table["id"]])
    first = fit(table).tidy()
    pd.testing.assert_frame_equal(
        fit(renamed.sample(frac=1, random_state=0)).tidy(), first, rtol=1e-4
    )
    widths = [
        np.ptp(each.loc["treated", ["ci_low", "ci_high"]])
        for each in (first, fit(table, seed=1).tidy())
    ]
    assert widths[0] != widths[1] and widths[0] == pytest.approx(widths[1], rel=0.3)


def test_rounding_cannot_pass_for_a_spillover_where_nothing_spreads():
    # There the response is the source itself, so the multiplier and the local part can offset.
    table = sample(1, None, noise=0.01)
    table["y"] -= table["s"]
    for seed in range(20):
        nudged = table["y"] * (1 + 1e-5 * np.random.default_rng(seed).normal(size=256))
        result = fit(table.assign(y=nudged), local=True)
        assert result.tests().loc["spillover", "p_value"] <= 0.01


@pytest.mark.parametrize("periods", [2, 4, 40])
def test_the_last_point_of_each_axis_stands_for_the_greatest_values(periods):
    response = Units(POINTS, LINKS).response(np.ones((periods, 256)), range(periods), [0], [0])
    (grid,) = first_grids(response, response.channels)
    beyond = grid.shapes(grid.index[-1:] + 0.95)[0]
    assert beyond == pytest.approx([axis.most for axis in grid.axes])
