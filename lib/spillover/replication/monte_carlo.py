"""The paper's Monte Carlo study: six estimators on each sample, and their scores."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spillover.estimation.exposure import link_shares, spillover_regressors, spillover_test
from spillover.estimation.gmm import gmm
from spillover.estimation.kernels import Kernel, spatial_kernel
from spillover.estimation.projection import Projection
from spillover.model.parameters import Parameters
from spillover.replication.conventional import Effects
from spillover.replication.conventional.propensity import gps, ipw_did
from spillover.replication.conventional.regressions import network_iv, pseudo_panel_twfe, spatial_rd
from spillover.replication.design import (
    BORDER,
    BOX,
    CONFIGURATIONS,
    PRINTED_SCALE,
    Design,
    Sample,
    Truth,
    border_mean,
    diffusion,
    draw,
    policy,
)
from spillover.solvers.box.response import gridded_policy

ESTIMANDS = ("direct", "border")
# The policy is known, so every estimator may use its mean along the border.
BORDER_DOSE = border_mean(policy)
# How an estimator says that a sample defeats it. Anything else is a bug, and stops the run.
FAILURES = (ValueError, ArithmeticError, RuntimeError)

Estimator = Callable[[Sample], Effects]


def fit_twfe(sample: Sample, **options: Any) -> Effects:
    """Two-way fixed effects on the pseudo-panel."""
    data = sample.outcome, sample.source, sample.points, sample.controls
    return pseudo_panel_twfe(*data, border_dose=BORDER_DOSE, **options)


def fit_did(sample: Sample) -> Effects:
    """The weighted difference of treated and untreated; the design has no earlier period."""
    return ipw_did(sample.outcome, sample.source, sample.controls, border_dose=BORDER_DOSE)


def fit_gps(sample: Sample) -> Effects:
    """The generalised propensity score."""
    return gps(sample.outcome, sample.source, sample.controls, border_dose=BORDER_DOSE)


def fit_spatial_rd(sample: Sample) -> Effects:
    """The jump at the border."""
    data = sample.outcome, sample.source, sample.points[:, 0] - BORDER, sample.controls
    return spatial_rd(*data, border_dose=BORDER_DOSE)


def fit_network_iv(sample: Sample) -> Effects:
    """Two-stage least squares on own and partners' policy."""
    data = sample.outcome, sample.source, sample.points[:, 0] - BORDER
    networks = sample.network, sample.lagged_network
    return network_iv(*data, *networks, sample.controls, border_dose=BORDER_DOSE)


def fit_gmm(sample: Sample, bandwidth: float | None = None, **options: Any) -> Effects:
    """The structural GMM. Its diagnostics are the four rates and the p-value of Hansen's J."""
    units = len(sample.outcome)
    estimate = gmm(
        gridded_policy(BOX, policy).observed_at(sample.points),
        sample.outcome,
        Projection(units, sample.controls),
        _kernel(sample, bandwidth),
        network_instruments=(link_shares(sample.lagged_network, units) @ sample.source)[:, None],
        **{"beta": 1.0, "intervals": ESTIMANDS, **options},
    )
    terms = estimate.terms
    diagnostics = {name: terms[name].estimate for name in estimate.rates._fields if name in terms}
    diagnostics["j_p"] = estimate.j_test.p_value if estimate.j_test else math.nan
    if "lam" in options.get("intervals", ()):
        diagnostics |= {"lam_low": terms["lam"].ci_low, "lam_high": terms["lam"].ci_high}
    return Effects(terms["direct"], terms["border"], diagnostics)


ESTIMATORS: dict[str, Estimator] = {
    "twfe": fit_twfe,
    "did": fit_did,
    "gps": fit_gps,
    "spatial_rd": fit_spatial_rd,
    "network_iv": fit_network_iv,
    "gmm": fit_gmm,
}
LABELS = dict(
    zip(ESTIMATORS, ("TWFE", "DiD", "GPS", "Spatial RD", "Network IV", "GMM"), strict=True)
)
# The diagnostics that a study keeps, besides all of the GMM's.
_KEPT = {"effective_share", "off_support", "first_stage_f", "uniform"}


def _kernel(sample: Sample, bandwidth: float | None = None) -> Kernel:
    return spatial_kernel(sample.points[:, :2], bandwidth, position=sample.points[:, 2])


def spillover_p_value(sample: Sample) -> float:
    """The paper's joint regression test of no spillovers; NaN if it cannot be computed."""
    try:
        columns = spillover_regressors(sample.source[None], sample.points[:, :2], sample.network)
        projection = Projection(len(sample.outcome), sample.controls)
        return spillover_test(sample.outcome, columns, projection, _kernel(sample)).p_value
    except FAILURES:
        return math.nan


def score(sample: Sample, truth: Truth, estimators: Mapping[str, Estimator]) -> list[dict]:
    """Return a row for each estimator: its answers beside the truth, or why it has none."""
    targets, p_value, rows = truth.estimands(sample), spillover_p_value(sample), []
    for name, estimator in estimators.items():
        row: dict[str, Any] = {"estimator": name, "failure": None, "spillover_p": p_value}
        for estimand in ESTIMANDS:
            row[f"{estimand}_truth"] = targets[estimand]
            row |= dict.fromkeys(_answer_columns(estimand), math.nan)
        try:
            row |= _answers(estimator(sample))
        except FAILURES as error:
            row["failure"] = str(error) or type(error).__name__
        rows.append(row)
    return rows


def _answer_columns(estimand: str) -> list[str]:
    return [estimand, f"{estimand}_low", f"{estimand}_high"]


def _answers(effects: Effects) -> dict[str, float]:
    structural = "j_p" in effects.diagnostics
    answers = {k: v for k, v in effects.diagnostics.items() if structural or k in _KEPT}
    for estimand in ESTIMANDS:
        term = getattr(effects, estimand)
        if not (math.isfinite(term.estimate) and term.ci_low <= term.ci_high):
            raise ValueError(f"no estimate or no interval for the {estimand} effect")
        values = term.estimate, term.ci_low, term.ci_high
        answers |= zip(_answer_columns(estimand), values, strict=True)
    return answers


@dataclass(frozen=True)
class Study:
    """The task whose call runs one replication of each configuration.

    The stream of a sample is fixed by the seed, the configuration and the replication, so a
    part of the study repeats the whole one's samples.

    The paper's equation gives a direct effect of 0.46, and its tables print 0.1. With
    ``printed_scale`` the source is scaled to give 0.1; places, links and errors stay the same.
    """

    design: Design = Design()
    seed: int = 2025
    configurations: Sequence[int] = tuple(CONFIGURATIONS)
    printed_scale: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise ValueError(f"the seed must be a whole number from 0 on, not {self.seed!r}")
        asked = np.ravel(self.configurations).tolist()
        if not asked or not set(asked) <= CONFIGURATIONS.keys() or len(set(asked)) < len(asked):
            raise ValueError(
                "configurations must be a list of different numbers among 1, 2, 3 and 4, "
                f"not {self.configurations!r}"
            )
        object.__setattr__(self, "configurations", tuple(sorted(map(int, asked))))

    def parameters(self, configuration: int) -> Parameters:
        """The true parameters of one configuration, on this study's scale."""
        theta = CONFIGURATIONS[configuration]
        return replace(theta, beta=PRINTED_SCALE) if self.printed_scale else theta

    def sample(self, configuration: int, replication: int) -> Sample:
        """Draw the sample of one configuration in one replication."""
        rng = np.random.default_rng([self.seed, configuration, replication])
        return draw(self.design, diffusion(self.parameters(configuration)), rng)

    def __call__(self, replication: int) -> list[dict]:
        estimators = ESTIMATORS
        if self.printed_scale:  # The GMM knows the source's scale, so its rates keep their units.
            estimators = ESTIMATORS | {"gmm": partial(fit_gmm, beta=PRINTED_SCALE)}
        return [
            {"configuration": number, **row}
            for number in self.configurations
            for row in score(
                self.sample(number, replication), diffusion(self.parameters(number)), estimators
            )
        ]


def summarise(draws: pd.DataFrame, by: str = "configuration") -> pd.DataFrame:
    r"""Score each estimator on each estimand, within the groups of column ``by``.

    With errors :math:`e` in :math:`m` replications, the Monte Carlo errors of the bias and of
    the RMSE are :math:`\mathrm{sd}(e)/\sqrt m` and :math:`\mathrm{sd}(e^2)/(2\,\mathrm{RMSE}
    \sqrt m)`. A failed replication counts as an interval that missed, and is left out of the
    other columns. ``ci_length`` is a median, because an interval may have no upper end. A few
    wild estimates can rule a mean, so the medians of :math:`e` and :math:`|e|` are given too.
    """
    rows = []
    for (group, estimator), part in draws.groupby([by, "estimator"], sort=False):
        for estimand in ESTIMANDS:
            truth = part[f"{estimand}_truth"]
            estimate, low, high = (part[column] for column in _answer_columns(estimand))
            error = (estimate - truth).dropna()
            rmse = math.sqrt((error**2).mean())
            coverage = ((low <= truth) & (truth <= high)).mean()
            unbounded = np.isinf(high - low)
            rows.append(
                {
                    by: group,
                    "estimator": estimator,
                    "estimand": estimand,
                    "truth": truth.mean(),
                    "bias": error.mean(),
                    "rmse": rmse,
                    "coverage": coverage,
                    "ci_length": (high - low).dropna().median(),
                    "replications": len(part),
                    "failures": len(part) - len(error),
                    "bias_mcse": error.sem(),
                    "rmse_mcse": (error**2).sem() / (2 * rmse) if rmse else 0.0,
                    "coverage_mcse": math.sqrt(coverage * (1 - coverage) / len(part)),
                    "spread": error.std(),
                    "unbounded": int(unbounded.sum()),
                    "unbounded_share": unbounded.mean(),
                    "median_bias": error.median(),
                    "median_error": error.abs().median(),
                }
            )
    return pd.DataFrame(rows)
