"""The structural panel fit with inference, beside diff-diff's SpilloverDiD with Conley errors."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import harness
import spillover as sp
from spillover.model.parameters import Rates
from spillover.solvers.units import Units

UNITS, PERIODS = 3_000, 20
SPACING, STATE = 20.0, 220.0  # miles between units, and across a state
RATES = Rates(nu_s=400, nu_n=0, lam=0, kappa=0.25)
RINGS, CUTOFF = [0, 40, 80, 120], 140.0  # miles


def commuting(points: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """Fifty links a unit: forty to its nearest neighbours, and ten faint ones anywhere."""
    count = len(points)
    distance, near = KDTree(points).query(points, range(2, 42))
    ends = np.column_stack([near, rng.integers(count, size=(count, 10))])
    weights = np.column_stack([np.exp(-distance / SPACING), np.full((count, 10), 0.02)])
    weights *= rng.exponential(size=weights.shape) * (ends != np.arange(count)[:, None])
    starts = np.repeat(np.arange(count), 50)
    return sparse.csr_array((weights.ravel(), (starts, ends.ravel())), shape=(count, count))


def simulate(count: int, linked: bool = False) -> tuple[pd.DataFrame, sparse.csr_array | None]:
    """Scattered units at a fixed density; two states in five adopt, each in a random period."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, SPACING * np.sqrt(count), (count, 2))
    states, state = np.unique(points // STATE, axis=0, return_inverse=True)
    adopts = rng.permutation(len(states)) < 0.4 * len(states)
    start = np.where(adopts, rng.integers(4, PERIODS - 2, len(states)), PERIODS)[state]
    treated = np.arange(PERIODS)[:, None] >= start
    network = commuting(points, rng) if linked else None
    rates = RATES._replace(nu_n=0.1) if linked else RATES
    effect = Units(points, network).evolve(rates, 0.1 * treated, np.arange(PERIODS))
    noise = (
        rng.normal(size=count) + rng.normal(size=(PERIODS, 1)) + rng.normal(0, 0.1, effect.shape)
    )
    period, unit = np.divmod(np.arange(effect.size), count)
    columns = {"y": (effect + noise).ravel(), "treated": treated.ravel().astype(int)}
    places = {"x1": points[unit, 0], "x2": points[unit, 1]}
    return pd.DataFrame({"unit": unit, "period": period, **places, **columns}), network


def ours(panel: pd.DataFrame, network: sparse.csr_array | None = None) -> pd.DataFrame:
    roles = {"unit": "unit", "time": "period", "coords": ("x1", "x2")}
    fit = sp.fit(panel, outcome="y", source="treated", network=network, bandwidth=CUTOFF, **roles)
    return fit.tidy()


def peer(panel: pd.DataFrame) -> Any:
    from diff_diff import SpilloverDiD

    model = SpilloverDiD(
        rings=RINGS,
        vcov_type="conley",
        conley_coords=("x1", "x2"),
        conley_metric="euclidean",
        conley_cutoff_km=CUTOFF,
        conley_lag_cutoff=PERIODS - 1,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(panel, outcome="y", unit="unit", time="period", treatment="treated")


def case(count: int, linked: bool, seconds: float, note: str) -> dict[str, Any]:
    estimate = ours(*simulate(count, linked)).estimate["nu_s"]
    statement = f"import panel; panel.ours(*panel.simulate({count}, {linked}))"
    name = f"Panel fit with inference, {count:,} units by {PERIODS} periods"
    return {
        "case": name + (", with a network" if linked else ""),
        "seconds": seconds,
        "cold_seconds": harness.cold(statement),
        "peak_mb": harness.peak_mb(statement),
        "note": f"Estimates nu_s at {estimate:.0f}; the truth is {RATES.nu_s}. {note}",
    }


def adoption_dates(panel: pd.DataFrame) -> int:
    return panel[panel["treated"] == 1].groupby("unit")["period"].min().nunique()


def measure() -> list[dict[str, Any]]:
    small, large, linked = simulate(UNITS)[0], simulate(10 * UNITS)[0], simulate(UNITS, True)
    seconds, peer_seconds, large_seconds, linked_seconds = harness.in_turns(
        lambda: ours(small),
        lambda: peer(small),
        lambda: ours(large),
        lambda: ours(*linked),
        rounds=4,
    )
    rings = "The peer fits distance rings, a different model, with the same HAC cutoff."
    dates = (
        f"This map has {adoption_dates(large)} adoption dates and the small one "
        f"{adoption_dates(small)}; each adds to the work."
    )
    no_basis = "No one basis serves a network at all rates, so each step of the search is a solve."
    usual = case(UNITS, False, seconds, rings) | {
        "peer": "diff-diff SpilloverDiD",
        "peer_seconds": peer_seconds,
        "target": "3x faster; 10x faster",
    }
    return [
        usual,
        case(10 * UNITS, False, large_seconds, dates) | {"baseline": usual["case"]},
        case(UNITS, True, linked_seconds, no_basis),
    ]


if __name__ == "__main__":
    harness.show(measure())
