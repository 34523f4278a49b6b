import dataclasses
import pickle

import cloudpickle
import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st

import spillover as sp
from spillover.model.closed_forms import border_profile, position_profile
from spillover.model.parameters import Rates
from spillover.solvers.box.grid import Grid
from spillover.solvers.box.operator import BoxOperator

BOX = sp.Box(x1=(0, 100), x2=(0, 100), alpha=(0, 1))
FULL = sp.Parameters(nu_s=100, nu_n=0.015, kappa=0.25, lam=0.04)
POINTS = (np.random.default_rng(0).random((400, 3)) * [100, 100, 1]).T


def policy(x1, x2, alpha, t=0.0):
    return 0.1 * (x1 > 50) * (1 + 0.3 * alpha)


def wave(x1, x2, alpha):
    return np.cos(np.pi * x1 / 100) * np.cos(2 * np.pi * x2 / 100) * np.cos(np.pi * alpha)


def shaped(*shape):
    return dataclasses.replace(BOX, shape=shape)


def test_the_reference_values_of_configuration_4():
    values = sp.steady_state(FULL, policy, BOX).at([45, 55], 50, [0.8, 0.1])
    assert values == pytest.approx([0.188164, 0.262560], abs=1e-4)


@pytest.mark.parametrize(("nu_s", "nu_n"), [(0, 0), (100, 0), (0.5, 0), (0, 0.015), (0, 1e-4)])
def test_one_channel_gives_the_closed_form_and_keeps_a_step_sharp(nu_s, nu_n):
    def off_grid(x1, x2, alpha):
        return (x1 > 37.3) * (1 + 0.3 * alpha)

    x1 = np.append(POINTS[0], [37.3 - 1e-9, 37.3 + 1e-9])
    alpha = np.append(POINTS[2], [0, 1])
    field = sp.steady_state(sp.Parameters(nu_s=nu_s, nu_n=nu_n, kappa=0.25), off_grid, BOX)
    exact = 0.25 * border_profile(x1, nu_s, 0.25, 37.3) * position_profile(alpha, nu_n, 0.25)
    assert np.abs(field.at(x1, 20, alpha) - exact).max() < 4e-4 * exact.max()
    assert field.integral() == pytest.approx(62.7 * 100 * 1.15 / 0.25, rel=5e-4)


def test_without_network_diffusion_a_step_in_position_stays_a_step():
    theta = sp.Parameters(nu_s=100, kappa=0.25)
    field = sp.steady_state(theta, lambda x1, x2, a: (x1 > 50) * (a > 0.4321), BOX)
    assert field.at(45, 0, [0.43209, 0.43211]) == pytest.approx(
        [0, border_profile(45, 100, 0.25)], abs=1e-3
    )


@pytest.mark.parametrize("lam", [2.2, -2.2, -2.4])
def test_strong_interaction_agrees_with_scikit_fem(lam):
    # Quadratic elements, crowded toward the walls and the border, where the solution bends.
    crowded = (1 - np.cos(np.linspace(0, np.pi, 31))) / 2
    mesh = skfem.MeshQuad.init_tensor(np.append(50 * crowded, 50 + 50 * crowded[1:]), crowded)
    basis = skfem.Basis(mesh, skfem.ElementQuad2())

    @skfem.BilinearForm
    def energy(u, v, _):
        (ux, ua), (vx, va) = u.grad, v.grad
        return 100 * ux * vx + 0.015 * ua * va + lam / 2 * (ux * va + ua * vx) + 0.25 * u * v

    load = skfem.LinearForm(lambda v, w: policy(w.x[0], 0, w.x[1]) * v)
    expected = skfem.solve(energy.assemble(basis), load.assemble(basis))
    field = sp.steady_state(dataclasses.replace(FULL, lam=lam), policy, BOX)
    ours = field.at(basis.doflocs[0], 50, basis.doflocs[1])
    assert np.abs(ours - expected).max() < 1e-3 * expected.max()


def test_three_axes_agree_with_a_cosine_mode():
    theta = dataclasses.replace(FULL, lam=0, beta=-3)
    decay = 0.25 + 100 * 5 * (np.pi / 100) ** 2 + 0.015 * np.pi**2
    error = sp.steady_state(theta, wave, BOX).at(*POINTS) + 3 * wave(*POINTS) / decay
    assert np.abs(error).max() < 1e-3 * 3 / decay


def test_second_order_convergence_on_a_manufactured_solution_with_the_mixed_term():
    # A bump that is flat at every wall meets the conormal condition for any lam.
    theta, k1, ka = dataclasses.replace(FULL, lam=-1.8), 2 * np.pi / 100, 2 * np.pi

    def exact(x1, x2, a):
        return (1 - np.cos(k1 * x1)) * (1 - np.cos(ka * a)) * np.cos(np.pi * x2 / 100)

    def source(x1, x2, a):
        bends = 100 * k1**2 * np.cos(k1 * x1) * (1 - np.cos(ka * a))
        bends += 0.015 * ka**2 * np.cos(ka * a) * (1 - np.cos(k1 * x1))
        bends += theta.lam * k1 * ka * np.sin(k1 * x1) * np.sin(ka * a)
        return (0.25 + np.pi**2 / 100) * exact(x1, x2, a) - bends * np.cos(np.pi * x2 / 100)

    fields = [sp.steady_state(theta, source, shaped(n, n, n)) for n in (13, 25, 49)]
    errors = [np.abs(f.values - exact(*np.meshgrid(*f.axes, indexing="ij"))).max() for f in fields]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(1, 1e3), st.floats(1e-3, 1), st.floats(-1, 1), st.floats(0.01, 5))
def test_mass_is_conserved_whatever_the_rates(nu_s, nu_n, correlation, kappa):
    lam = 2 * correlation * np.sqrt(nu_s * nu_n)
    theta, box = sp.Parameters(nu_s=nu_s, nu_n=nu_n, kappa=kappa, lam=lam), shaped(33, 3, 17)
    assert sp.steady_state(theta, policy, box).integral() == pytest.approx(575 / kappa)
    later = sp.evolve(theta, policy, box, [2])[0]
    assert later.integral() == pytest.approx(575 * -np.expm1(-2 * kappa) / kappa)


@pytest.mark.parametrize("shape", [(9, 1, 7), (9, 5, 7)])
@pytest.mark.parametrize("band_limit", [0, 10**6])
@pytest.mark.parametrize("lam", [0.0, -2.0, 2.4])
def test_every_solver_inverts_the_operator(shape, band_limit, lam, monkeypatch):
    monkeypatch.setattr("spillover.solvers.box.operator.NODES_AT_ONCE", 2 * 9 * 7)
    monkeypatch.setattr("spillover.solvers.box.operator.BAND_LIMIT", band_limit)
    operator, rates = BoxOperator(Grid(BOX, shape)), Rates(100, 0.015, lam, 0.3)
    load = np.random.default_rng(1).normal(size=(2, *shape))
    u = operator.resolvent(rates, 0.3)(load)
    # The operator is linear in the rates, so it is their sum with its derivatives.
    applied = np.tensordot(rates[:3], operator.derivatives(rates, u), 1)
    assert applied + 0.3 * u == pytest.approx(load, abs=1e-6)


def test_an_axis_along_which_nothing_varies_has_one_node():
    assert sp.steady_state(FULL, policy, BOX).values.shape[1] == 1
    assert sp.steady_state(FULL, policy, shaped(9, 1, 5)).values.shape == (9, 1, 5)
    assert sp.steady_state(FULL, lambda x1, x2, a: 2.0, BOX).values.tolist() == [[[8.0]]]


def test_a_time_varying_source_and_an_initial_condition_match_the_ode_of_their_mode():
    def mode(x1, x2, a):
        return np.cos(np.pi * x1 / 100) * np.cos(np.pi * a)

    def source(x1, x2, a, t):
        return mode(x1, x2, a) * (np.sin(t) + (t > 2.3456))

    theta, times = dataclasses.replace(FULL, lam=0, beta=2), np.array([8, 0, 0.5, 3])
    mu = 0.25 + np.pi**2 / 100 + 0.015 * np.pi**2
    forced = (mu * np.sin(times) - np.cos(times) + np.exp(-mu * times)) / (1 + mu**2)
    forced -= np.expm1(-mu * np.maximum(times - 2.3456, 0)) / mu
    fields = sp.evolve(theta, source, BOX, times, initial=mode)
    for field, amplitude in zip(fields, 2 * forced + np.exp(-mu * times), strict=True):
        assert field.at(*POINTS) == pytest.approx(amplitude * mode(*POINTS), abs=1e-3 * amplitude)


def test_evolution_restarts_from_a_field_and_ends_in_the_steady_state():
    theta = dataclasses.replace(FULL, lam=1.0)
    early, late, final = sp.evolve(theta, policy, shaped(65, 3, 33), [2, 5, 150])
    restarted = sp.evolve(theta, policy, shaped(65, 3, 33), [3], initial=early)[0]
    assert restarted.values == pytest.approx(late.values, abs=2e-4)
    assert final.values == pytest.approx(sp.steady_state(theta, policy, shaped(65, 3, 33)).values)


@pytest.mark.parametrize("name", ["nu_s", "nu_n", "lam", "kappa", "beta"])
@pytest.mark.parametrize("time", [None, 3.0])
def test_sensitivities_match_finite_differences(name, time):
    theta, box = dataclasses.replace(FULL, lam=-1.0, beta=2), shaped(33, 3, 17)

    def solve(factor):
        moved = dataclasses.replace(theta, **{name: getattr(theta, name) * factor})
        if time is None:
            return sp.steady_state(moved, policy, box)
        return sp.evolve(moved, policy, box, [time], initial=lambda x1, x2, a: x1 * a / 100)[0]

    expected = (solve(1.001).values - solve(0.999).values) / (0.002 * getattr(theta, name))
    ours = solve(1).sensitivity(name).values
    assert np.abs(ours - expected).max() < 1e-4 * np.abs(expected).max()


def test_a_field_can_be_sent_to_a_worker():
    field = sp.steady_state(FULL, policy, BOX)
    sent = pickle.loads(cloudpickle.dumps(field))
    assert sent.sensitivity("kappa").at(45, 0, 1) == field.sensitivity("kappa").at(45, 0, 1)


def test_a_fourth_argument_with_a_default_is_not_taken_for_time():
    field = sp.evolve(FULL, lambda x1, x2, a, size=0.5: size + 0 * x1, BOX, [200])[0]
    assert field.at(1, 2, 0.3) == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: sp.Box((1, 0), (0, 1)), "low < high"),
        (lambda: sp.Box((0, np.inf), (0, 1)), "finite"),
        (lambda: shaped(10, 10), "three positive whole numbers"),
        (lambda: sp.steady_state(FULL, policy, shaped(9, 9, 1)), "varies along alpha"),
        (lambda: shaped(1000, 1000, 1000), "limit is 20,000,000"),
        (lambda: sp.steady_state(FULL, lambda x1, x2, a: x1 * np.nan, BOX), "not finite"),
        (lambda: sp.steady_state(FULL, lambda x1, x2, a: np.ones(3), BOX), "one value for each"),
        (lambda: sp.steady_state(FULL, policy, BOX).at(101, 0, 0), "x1 = 101 lies outside"),
        (lambda: sp.steady_state(FULL, policy, BOX).at(1, 0, np.nan), "alpha must be finite"),
        (lambda: sp.evolve(FULL, policy, BOX, [1, -1]), "non-negative"),
        (lambda: sp.steady_state(sp.Parameters(kappa=1), policy, BOX).sensitivity("nu_s"), "= 0"),
    ],
)
def test_bad_input_names_its_cause(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()
