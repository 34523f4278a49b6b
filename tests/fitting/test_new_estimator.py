"""An estimator that is added as book/package.md says gets a whole result."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.estimation.moments import group_means
from spillover.estimation.search import choose_coordinates
from spillover.estimation.status import model_estimate
from spillover.fitting.fit import _record
from spillover.fitting.steps import read_inputs, run_estimator
from spillover.inputs.sample import name_columns
from spillover.model.parameters import PARAMETERS, ParameterVector


def by_least_squares(inputs):
    """The model without spillovers, in a cross-section."""
    source = inputs.response.source
    regression = inputs.regress(source)
    slope = regression.term(0)
    found = {name: slope.scaled(means @ source) for name, means in group_means(source).items()}
    variances = [slope.std_error**2 if name == "beta" else 0 for name in PARAMETERS]
    estimate = model_estimate(
        found | {"multiplier": slope},
        choose_coordinates(inputs.response, 1, channels=[]),
        ParameterVector(kappa=1, beta=slope.estimate),
        np.diag(variances),
        inputs.response.extent,
        source,
        level=0.95,
        fitted=slope.estimate * source,
        residuals=regression.residuals,
    )
    return _record(inputs, estimate, {})


def test_a_new_estimator_needs_no_change_to_the_summary_or_storage(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 2)), columns=["x1", "x2"])
    table["s"] = rng.integers(2, size=300)
    table["y"] = 2 * table["s"] + rng.normal(size=300)
    roles = name_columns(("x1", "x2"), None, None, (), (), outcome="y", source="s")
    fit = run_estimator(by_least_squares, read_inputs(table, roles, None, None))

    gap = table.groupby("s")["y"].mean().diff()[1]
    assert fit.tidy().loc["treated", "estimate"] == pytest.approx(gap)
    assert fit.counterfactual(3, by="all")["estimate"].item() == pytest.approx(3 * gap)
    assert fit.tests().loc["any_effect", "p_value"] < 0.001
    fit.save(tmp_path / "new.fit")
    assert sp.load(tmp_path / "new.fit").summary(full=True) == fit.summary(full=True)
