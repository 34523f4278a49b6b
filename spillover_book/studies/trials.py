"""Simulated trials, on which rings and the model are scored against a known truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from spillover.fitting.fit import fit
from spillover.fitting.rings import fit_rings
from spillover.model.parameters import Array, Rates
from spillover.results.result import Fit
from spillover.solvers.units import Units
from spillover_book.typeset import ENDS

Row = dict[str, Any]
DRAWS = 499
VILLAGES = 80
# The map is this many units across, and a district is three.
SIDE = 24
# What is true in each trial on the map: the range, and the rate of decay if it is a panel.
SPREADS = {
    "Inside the ring": (1.5, None),
    "Beyond the ring": (5.0, None),
    "Arrives late": (1.5, 0.3),
    "Very short": (0.2, None),
    "Displacement": (None, None),
}
PERIODS = 5


@dataclass(frozen=True)
class TwoStageTrial:
    """Villages of 5 to 40 households, half of which treat 40% and half 80%.

    A household's own treatment adds 1. Villages have shocks with standard deviation 0.5, and
    households 1. Called with a number, it fits that trial with and without a spillover.
    """

    seed: int = 1

    def draw(self, number: int, spillover: float) -> pd.DataFrame:
        """Return a trial in which treating all of a household's neighbours adds ``spillover``."""
        rng = np.random.default_rng([self.seed, number])
        village = np.repeat(np.arange(VILLAGES), rng.integers(5, 41, VILLAGES))
        shares = rng.permutation(np.resize([0.4, 0.8], VILLAGES))
        ranks = pd.Series(rng.random(len(village))).groupby(village).rank()
        sizes = np.bincount(village)[village]
        s = 1.0 * (ranks.to_numpy() <= np.round(shares[village] * sizes))
        others = (np.bincount(village, s)[village] - s) / (sizes - 1)
        effect = s + spillover * others
        y = effect + rng.normal(0, 0.5, VILLAGES)[village] + rng.normal(size=len(s))
        return pd.DataFrame({"village": village, "s": s, "y": y, "effect": effect}).reset_index()

    def __call__(self, number: int) -> list[Row]:
        call: dict[str, Any] = {"outcome": "y", "source": "s", "unit": "index", "draws": DRAWS}
        call |= {"network": "village", "assigned_by": ["village", "index"]}
        rows = []
        for scenario, spillover in {"No spillover": 0.0, "A spillover": 1.0}.items():
            table = self.draw(number, spillover)
            untreated = table[table["s"] == 0]
            exposure = self.draw(number, 1.0).loc[untreated.index, "effect"].mean()
            fits = fit_rings(table, **call), fit(table, **call)
            rows += _rows(scenario, untreated["effect"].mean(), *fits, "step1", exposure)
        return rows


@dataclass(frozen=True)
class TrialOnMap:
    """576 irregular units in 64 districts, half of which are drawn to be treated.

    The multiplier is 1. Units have noise, and districts have shocks half as large. The regression
    has one ring, out to ``radius``. Called with a number, it fits that trial under each of the
    `SPREADS`.
    """

    radius: float = 4.0
    max_range: float = 8.0
    noise: float = 0.2
    seed: int = 1

    def draw(self, number: int, scenario: str) -> pd.DataFrame:
        """Return a trial, with the true ``effect`` and the treated ``share`` of each ring."""
        rng = np.random.default_rng([self.seed, number])
        cells = np.mgrid[:SIDE, :SIDE].reshape(2, -1).T
        points, district = cells + rng.uniform(-0.3, 0.3, cells.shape), cells // 3 @ [SIDE // 3, 1]
        (reach, kappa), districts = SPREADS[scenario], district.max() + 1
        periods = np.arange(1 if kappa is None else PERIODS)
        dates = np.resize(periods[1:] if kappa else 0, districts // 2)
        start = rng.permutation(np.append(dates, np.full(districts // 2, len(periods))))
        policy = 1.0 * (periods[:, None] >= start[district])

        within = (cdist(points, points) <= self.radius) & ~np.eye(len(points), dtype=bool)
        share = policy @ within / within.sum(axis=0)
        if reach is None:  # Half of what a unit gains is taken from its ring.
            effect: Array = policy - 0.5 * share
        else:
            rate = kappa or 1.0
            effect = rate * Units(points).evolve(
                Rates(rate * reach**2, 0, 0, rate), policy, periods
            )
        shocks = rng.normal(size=(len(periods), districts))[:, district] / 2
        y = effect + self.noise * (rng.normal(size=effect.shape) + shocks)

        units = pd.DataFrame({"x1": points[:, 0], "x2": points[:, 1], "district": district})
        table = pd.concat([units.assign(t=t) for t in periods]).reset_index(names="unit")
        return table.assign(
            s=policy.ravel(), y=y.ravel(), effect=effect.ravel(), share=share.ravel()
        )

    def columns(self, table: pd.DataFrame) -> dict[str, Any]:
        """Return the arguments that both fits share."""
        call = {"outcome": "y", "source": "s", "coords": ("x1", "x2"), "unit": "unit"}
        time = "t" if table["t"].any() else None
        return call | {"time": time, "assigned_by": "district", "draws": DRAWS}

    def __call__(self, number: int) -> list[Row]:
        rows = []
        for scenario in SPREADS:
            table = self.draw(number, scenario)
            call, untreated = self.columns(table), table[table["s"] == 0]
            rings = fit_rings(table, **call, rings=[0, self.radius])
            model = fit(table, **call, max_range=self.max_range)
            truth, exposure = untreated[["effect", "share"]].mean()
            rows += _rows(scenario, truth, rings, model, "ring1", exposure)
        return rows


def _rows(
    scenario: str, truth: float, rings: Fit, model: Fit, ring: str, exposure: float
) -> list[Row]:
    """The mean effect on the untreated: for a ring, its coefficient times their mean exposure."""
    terms = {"Rings": (rings, ring, exposure), "Model": (model, "untreated", 1.0)}
    return [
        {"scenario": scenario, "method": method, "truth": truth}
        | dict(scale * fitted.tidy().loc[term, ENDS].astype(float))
        | {
            "spillover_p": fitted.tests().loc["spillover", "p_value"],
            "design_p": fitted.tests().loc["design", "p_value"],
            "warned": float(any(text.startswith("The checks reject") for text in fitted.warnings)),
        }
        for method, (fitted, term, scale) in terms.items()
    ]


def score(draws: pd.DataFrame) -> pd.DataFrame:
    """Return the truth, bias, RMSE, coverage, median width and power, by scenario and method."""
    error = draws["estimate"] - draws["truth"]
    scored = draws[["scenario", "method", "truth", "warned"]].assign(
        bias=error,
        rmse=error**2,
        coverage=draws["truth"].between(draws["ci_low"], draws["ci_high"]),
        width=draws["ci_high"] - draws["ci_low"],
        found=draws["spillover_p"] <= 0.05,
        design=draws["design_p"] <= 0.05,
    )
    groups = scored.groupby(["scenario", "method"], sort=False)
    table = groups.mean()
    return table.assign(rmse=table["rmse"] ** 0.5, width=groups["width"].median())


def as_text(scores: pd.DataFrame) -> pd.DataFrame:
    """Print the main columns of `score`."""
    formats = {"bias": "{:z.2f}", "rmse": "{:.2f}", "coverage": "{:.0%}", "width": "{:.2f}"}
    formats["found"] = "{:.0%}"
    text = pd.DataFrame({name: scores[name].map(form.format) for name, form in formats.items()})
    text = text.replace({"-": "−", "inf": "∞"}, regex=True).rename_axis([None, None])
    return text.set_axis(["Bias", "RMSE", "Covers", "Width", "Found"], axis=1)
