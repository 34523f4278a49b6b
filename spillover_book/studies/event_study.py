"""The simulation behind the paper's event-study figure, with our choices where it states none.

The figure gives the timing and the rates. The map, the shape of the policy and the ratio of noise
to policy are those of the paper's cross-sectional design.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from numbers import Integral
from typing import Any

import numpy as np

from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import spatial_kernel
from spillover.estimation.projection import Projection
from spillover.model.parameters import Array, Parameters
from spillover.replication.conventional.propensity import gps
from spillover.replication.design import BORDER, BOX, CONTROL_NOISE, LARGEST, SLOPE, SMALLEST
from spillover.replication.monte_carlo import FAILURES
from spillover.solvers.box import evolve
from spillover.solvers.box.field import Field
from spillover.solvers.box.response import gridded_policy

# Quarters since the policy began, and the one against which changes are measured.
EVENT_TIMES = np.arange(-5, 15)
REFERENCE = -1
PANELS = {"A": Parameters(kappa=0.3), "B": Parameters(nu_s=2.0, nu_n=0.5, lam=0.4, kappa=0.3)}
# Eight times as many cells across the border as the estimator has.
TRUTH_BOX = replace(BOX, shape=(1025, 3, 33))


def dose(x1: Array, x2: Array, alpha: Array) -> Array:
    """The paper's eastern policy, scaled to a mean of one among the treated."""
    return (x1 > BORDER) * (1 + SLOPE * alpha) / (1 + SLOPE / 2)


def policy(x1: Array, x2: Array, alpha: Array, t: float) -> Array:
    """The dose, switched on for good at time zero."""
    return dose(x1, x2, alpha) * (t > 0)


@lru_cache(maxsize=8)
def _fields(theta: Parameters) -> list[Field]:
    return evolve(theta, dose, TRUTH_BOX, EVENT_TIMES[EVENT_TIMES > 0].tolist())


def true_effects(theta: Parameters, points: Array) -> Array:
    """Return the effect at each event time (rows) and point (columns)."""
    effects = np.zeros((len(EVENT_TIMES), len(points)))
    effects[EVENT_TIMES > 0] = [field.at(*points.T) for field in _fields(theta)]
    return effects


@dataclass(frozen=True)
class Panel:
    """All that an estimator sees. ``outcome`` has a row for each event time."""

    points: Array
    controls: Array
    outcome: Array

    @property
    def dose(self) -> Array:
        """Each unit's source once the policy is on."""
        return dose(*self.points.T)

    @property
    def changes(self) -> Array:
        """The outcome less its value at the reference time."""
        return self.outcome - self.outcome[EVENT_TIMES == REFERENCE]


def draw(
    theta: Parameters,
    rng: np.random.Generator,
    *,
    n: int = 500,
    noise: float = 0.5,
    strip: float = 10.0,
) -> Panel:
    """Scatter ``n`` units over the map, and observe those within ``strip`` miles of the border.

    The outcome is the effect, plus standard normal unit and time effects, plus independent noise.
    The controls are the paper's first two, and act through the unit effects.
    """
    if not isinstance(n, Integral) or not SMALLEST <= n <= LARGEST:
        raise ValueError(f"n must be a whole number from {SMALLEST} to {LARGEST:,}, not {n!r}")
    if not (0 < noise < math.inf and strip > 0):
        raise ValueError(f"noise and strip must be positive numbers, not {noise} and {strip}")
    points = rng.uniform(*BOX.bounds.T, size=(n, 3))
    points = points[abs(points[:, 0] - BORDER) < strip]
    controls = np.column_stack([0.5 * points[:, 2], np.log1p(abs(points[:, 0] - BORDER))])
    controls += rng.normal(0, CONTROL_NOISE, controls.shape)
    outcome = true_effects(theta, points) + 0.1 * controls.sum(axis=1)
    outcome += rng.normal(size=len(points)) + rng.normal(size=(len(EVENT_TIMES), 1))
    return Panel(points, controls, outcome + rng.normal(0, noise, outcome.shape))


def twfe_path(panel: Panel) -> Array:
    """Event-study coefficients. With one date and a balanced panel they are gaps between means."""
    treated = panel.dose != 0
    if treated.all() or not treated.any():
        raise ValueError("an event study needs both treated and untreated units")
    return panel.changes[:, treated].mean(axis=1) - panel.changes[:, ~treated].mean(axis=1)


def gps_path(panel: Panel) -> Array:
    """The generalised propensity score, applied to each change since the reference time."""
    return np.array(
        [
            gps(change, panel.dose, panel.controls, draws=0).direct.estimate
            for change in panel.changes
        ]
    )


def pde_path(panel: Panel, spillovers: bool = True) -> Array:
    """The fitted effect on the treated, by GMM with unit and time effects and a free scale."""
    # Where nothing spreads, the solver is exact on any grid.
    box = BOX if spillovers else replace(BOX, shape=(4, 3, 3))
    period, unit = np.indices(panel.outcome.shape).reshape(2, -1)
    estimate = gmm(
        gridded_policy(box, policy, tuple(EVENT_TIMES)).observed_at(panel.points[unit], period),
        panel.outcome.ravel(),
        Projection(len(unit), effects=(unit, period)),
        spatial_kernel(panel.points[:, :2], position=panel.points[:, 2], sites=unit),
        intervals=(),
        channels=None if spillovers else (),
    )
    return estimate.fitted.reshape(panel.outcome.shape)[:, panel.dose != 0].mean(axis=1)


ESTIMATORS: dict[str, Callable[[Panel], Array]] = {
    "twfe": twfe_path,
    "gps": gps_path,
    "no_spillover_pde": partial(pde_path, spillovers=False),
    "full_pde": pde_path,
}


def replicate(replication: int, *, seed: int = 0, **design: Any) -> list[dict[str, Any]]:
    """Return the true path of the treated and each estimator's, in both panels of the figure.

    A path is stored to three decimals, under its event times. That of an estimator that fails is
    NaN. ``design`` goes to `draw`; both panels have the same units and noise. As in the paper,
    the full model is fitted in Panel B alone.
    """
    rows = []
    for name, theta in PANELS.items():
        panel = draw(theta, np.random.default_rng([seed, replication]), **design)
        treated = panel.points[panel.dose != 0]
        if not len(treated):
            raise ValueError("no treated unit lies within the strip: widen it, or raise n")
        paths = {"truth": true_effects(theta, treated).mean(axis=1)}
        for label, estimator in ESTIMATORS.items():
            if (name, label) == ("A", "full_pde"):
                continue
            try:
                paths[label] = estimator(panel)
            except FAILURES:
                paths[label] = np.full(len(EVENT_TIMES), np.nan)
        for label, path in paths.items():
            values = dict(zip(map(str, EVENT_TIMES), path.round(3).tolist(), strict=True))
            rows.append({"panel": name, "estimator": label, **values})
    return rows
