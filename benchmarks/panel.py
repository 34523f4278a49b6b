"""The default panel fit with its summary, beside diff-diff's SpilloverDiD with Conley errors."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

import fits
import harness
from spillover.model.parameters import Rates
from spillover.solvers.units import Units

UNITS, PERIODS = 3_025, 20
SPACING, STATE = 20.0, 220.0  # miles between units, and across a state
RATES = Rates(nu_s=400, nu_n=0, lam=0, kappa=0.25)
LINKS, NU_N = 4, 0.1
RINGS, CUTOFF = [0, 40, 80, 120], 140.0  # miles


def random_links(count: int, rng: np.random.Generator) -> sparse.csr_array:
    """Expose each unit to a few others, anywhere on the map."""
    starts = np.repeat(np.arange(count), LINKS)
    ends = (starts + rng.integers(1, count, len(starts))) % count
    return sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))


def simulate(count: int, linked: bool, dates: np.ndarray | None = None) -> fits.Call:
    """Scattered units at a fixed density; two states in five adopt, each in a random period.

    With ``dates``, the periods are drawn from those.
    """
    rng = np.random.default_rng(0)
    points = rng.uniform(0, SPACING * np.sqrt(count), (count, 2))
    states, state = np.unique(points // STATE, axis=0, return_inverse=True)
    adopts = rng.permutation(len(states)) < 0.4 * len(states)
    dates = np.arange(4, PERIODS - 2) if dates is None else dates
    start = np.where(adopts, rng.choice(dates, len(states)), PERIODS)[state]
    treated = np.arange(PERIODS)[:, None] >= start
    network = random_links(count, rng) if linked else None
    rates = RATES._replace(nu_n=NU_N) if linked else RATES
    effect = Units(points, network).evolve(rates, 0.1 * treated, np.arange(PERIODS))
    noise = (
        rng.normal(size=count) + rng.normal(size=(PERIODS, 1)) + rng.normal(0, 0.1, effect.shape)
    )
    period, unit = np.divmod(np.arange(effect.size), count)
    columns = {"y": (effect + noise).ravel(), "treated": treated.ravel().astype(int)}
    places = {"x1": points[unit, 0], "x2": points[unit, 1]}
    data = pd.DataFrame({"unit": unit, "period": period, **places, **columns})
    roles = {"outcome": "y", "source": "treated", "unit": "unit", "time": "period"}
    return {"data": data, "coords": ("x1", "x2"), "network": network, **roles}


def peer(panel: pd.DataFrame) -> str:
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
        fit = model.fit(panel, outcome="y", unit="unit", time="period", treatment="treated")
        return fit.summary()


def describe(count: int, linked: bool) -> str:
    return f"{count:,} units by {PERIODS} periods" + (", with a network" if linked else "")


def adoption_dates(panel: pd.DataFrame) -> np.ndarray:
    return np.unique(panel[panel["treated"] == 1].groupby("unit")["period"].min())


def cases(count: int, linked: bool) -> list[dict]:
    """Time a panel beside the peer, and two of ten times the units."""
    small, large = simulate(count, linked), simulate(10 * count, linked)
    dates = adoption_dates(small["data"])
    seconds, peer_seconds = harness.in_turns(
        partial(fits.run, small), partial(peer, small["data"]), rounds=2
    )
    estimate = fits.run(small).tidy()["estimate"]["nu_s"]
    links = f" Each unit has {LINKS} random links, which the peer cannot use." if linked else ""
    usual = {
        "case": f"Panel of {describe(count, linked)}",
        "seconds": seconds,
        "peak_mb": fits.warm(small, small).peak_mb,
        "peer": "diff-diff SpilloverDiD",
        "peer_seconds": peer_seconds,
        "target": "3x faster; 10x faster",
        "note": f"Estimates nu_s at {estimate:.0f}; the truth is {RATES.nu_s}. The peer fits "
        f"distance rings, a different model, with Conley errors out to {CUTOFF:.0f} miles.{links}",
    }
    grown = {
        "case": f"Panel of {describe(10 * count, linked)}",
        **fits.warm(large, small)._asdict(),
        "baseline": usual["case"],
        "note": f"This map has {len(adoption_dates(large['data']))} adoption dates and the small "
        f"one {len(dates)}; each adds to the work.",
    }
    alike = {
        "case": f"{grown['case']}, on the small panel's adoption dates",
        **fits.warm(simulate(10 * count, linked, dates), small)._asdict(),
        "baseline": usual["case"],
    }
    return [usual, grown, alike]


def measure(count: int = UNITS) -> list[dict]:
    return [*cases(count, False), *cases(count, True)]


if __name__ == "__main__":
    harness.show(measure())
