"""Estimators of a dose-response line, where nothing spills over but the dose is confounded."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from spillover.model.parameters import Array
from spillover.replication.conventional.propensity import dose_response
from spillover_book.studies.nested_models import ols

# Each estimator's slope is taken between these doses, which lie either side of the mean.
DOSES = np.array([0.17, 0.23])


def draw(kappa: float, units: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return a control, a dose that rises with it, and an outcome that rises with both."""
    control = rng.normal(size=units)
    dose = 0.2 + 0.02 * control + rng.normal(0, 0.045, units)
    return control, dose, dose / kappa + 0.2 * control + rng.normal(0, 0.05, units)


def gps_slope(control: Array, dose: Array, outcome: Array, **options: Any) -> float:
    """Return the slope by Hirano and Imbens's generalised propensity score."""
    return _slope(dose_response(outcome, dose, control[:, None], DOSES, draws=0, **options).mean)


def robust_slopes(
    dose: Array, outcome: Array, in_score: Array, in_outcome: Array, bandwidth: float = 0.02
) -> dict[str, float]:
    """Return the slopes by Kennedy and co-authors' estimator, and by the paper's formula.

    ``in_score`` and ``in_outcome`` are the controls that the two models use.
    """
    usual = _predictor(dose, in_score)(in_score)
    score = stats.norm(usual, np.std(dose - usual)).pdf
    model = _predictor(outcome, dose, in_outcome)
    weight = score(dose[:, None]).mean(axis=1) / score(dose)
    pseudo_outcome = (outcome - model(dose, in_outcome)) * weight + model(dose, in_outcome.mean())
    kennedy, printed = [], []
    for at in DOSES:
        kernel = stats.norm.pdf(dose, at, bandwidth)
        kennedy.append(np.polyfit(dose - at, pseudo_outcome, 1, w=np.sqrt(kernel))[1])
        # A local mean needs a narrower kernel than a local line.
        kernel = stats.norm.pdf(dose, at, bandwidth / 4)
        terms = kernel * outcome - (kernel - score(at)) * model(at, in_outcome)
        printed.append(terms.mean() / kernel.mean())
    return {"Kennedy et al.": _slope(kennedy), "As printed": _slope(printed)}


def replicate(replication: int, *, seed: int, kappa: float, units: int) -> list[dict[str, Any]]:
    """Return every estimator's slope in one sample. A wrong model leaves out the control."""
    control, dose, outcome = draw(kappa, units, np.random.default_rng([seed, replication]))
    slopes = {
        ("Least squares", "both right"): ols(outcome, dose, control)[0][0],
        ("Least squares", "outcome wrong"): ols(outcome, dose)[0][0],
        ("Hirano and Imbens", "both right"): gps_slope(control, dose, outcome),
    }
    left_out = np.zeros(units)
    cases = {
        "both right": (control, control),
        "score wrong": (left_out, control),
        "outcome wrong": (control, left_out),
        "both wrong": (left_out, left_out),
    }
    for case, controls in cases.items():
        for name, slope in robust_slopes(dose, outcome, *controls).items():
            slopes[name, case] = slope
    return [
        {"estimator": name, "models": case, "slope": slope}
        for (name, case), slope in slopes.items()
    ]


def _slope(curve: Any) -> float:
    return float(np.diff(curve)[0] / np.ptp(DOSES))


def _predictor(target: Array, *columns: Array) -> Callable[..., Array]:
    slopes = np.linalg.lstsq(np.column_stack([np.ones(target.size), *columns]), target)[0]
    return lambda *at: slopes[0] + sum(b * v for b, v in zip(slopes[1:], at, strict=True))
