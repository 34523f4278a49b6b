import math

import numpy as np
import pytest
import sympy

import spillover as sp
from spillover.model.closed_forms import border_profile, position_profile


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"kappa": 0}, "kappa must be positive"),
        ({"kappa": -1}, "no steady state"),
        ({"nu_s": -1}, "nu_s must not be negative"),
        ({"nu_n": -1e-9}, "nu_n must not be negative"),
        ({"lam": 2.45}, "4 nu_s nu_n"),
        ({"lam": -2.45}, "4 nu_s nu_n"),
        ({"nu_n": 0, "lam": 0.04}, "4 nu_s nu_n"),
        ({"nu_s": math.inf}, "nu_s must be finite"),
        ({"beta": math.nan}, "beta must be finite"),
    ],
)
def test_ill_posed_parameters_are_refused_with_the_reason(values, reason):
    with pytest.raises(ValueError, match=reason):
        sp.Parameters(**{"nu_s": 100, "nu_n": 0.015, "kappa": 0.25, **values})


def test_the_bound_on_lam_is_itself_allowed():
    theta = sp.Parameters(nu_s=100, nu_n=0.015, kappa=0.25, lam=-2 * math.sqrt(1.5), beta=2)
    assert (theta.correlation, theta.range, theta.multiplier) == pytest.approx((-1, 20, 8))


def test_the_position_profile_is_the_solution_that_sympy_finds():
    a, tau = sympy.Symbol("a"), sympy.Function("tau")
    walls = {tau(a).diff(a).subs(a, end): 0 for end in (0, 1)}
    solution = sympy.dsolve(tau(a).diff(a, 2) / 16 - tau(a) / 4 + 1 + a / 2, ics=walls).rhs
    alpha = np.linspace(0, 1, 7)
    expected = sympy.lambdify(a, solution)(alpha)
    assert position_profile(alpha, 1 / 16, 1 / 4, slope=0.5) == pytest.approx(expected)


def test_the_border_profile_is_its_cosine_series():
    x, waves = np.linspace(0, 100, 11), np.pi * np.arange(1, 20_000) / 100
    amplitudes = -np.sin(waves * 33) / (50 * waves) / (0.3 + 70 * waves**2)
    expected = 0.67 / 0.3 + np.cos(np.outer(x, waves)) @ amplitudes
    assert border_profile(x, 70, 0.3, border=33) == pytest.approx(expected, abs=1e-7)


def test_a_very_short_range_does_not_overflow():
    assert border_profile([0, 50, 100], 1e-9, 0.25) == pytest.approx([0, 2, 4])
