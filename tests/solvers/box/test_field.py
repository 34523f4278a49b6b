"""The default grid keeps its promise of 0.1% when the source varies along all three axes."""

import dataclasses
from contextlib import nullcontext

import numpy as np
import pytest
import skfem

import spillover as sp

BOX = sp.Box(x1=(-20, 80), x2=(10, 70), alpha=(0, 2))
THETA = sp.Parameters(nu_s=100, nu_n=0.06, kappa=0.25, lam=2.0)
POINTS = (BOX.bounds[:, 0] + np.random.default_rng(0).random((300, 3)) * [100, 60, 2]).T
WAVE = np.pi / 60


def ramp(x1, alpha):
    """Steep at the walls and corners, where the mixed term's condition matters most."""
    return np.exp(x1 / 60) * (1 + alpha)


def border(x1, alpha):
    return (x1 > 30) * (1 + alpha)


@pytest.mark.parametrize(("lam", "source"), [(0.1, ramp), (-3.5, ramp), (2.0, border)])
def test_the_walls_and_corners_agree_with_scikit_fem(lam, source):
    crowded = (1 - np.cos(np.linspace(0, np.pi, 41))) / 2
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(100 * crowded - 20, 2 * crowded), skfem.ElementQuad2()
    )

    def plane(decay):
        @skfem.BilinearForm
        def energy(u, v, _):
            (ux, ua), (vx, va) = u.grad, v.grad
            return 100 * ux * vx + 0.06 * ua * va + lam / 2 * (ux * va + ua * vx) + decay * u * v

        load = skfem.LinearForm(lambda v, w: source(*w.x) * v)
        return skfem.solve(energy.assemble(basis), load.assemble(basis))

    # A cosine along x2 only adds to the decay.
    expected = 2 * plane(0.25) + np.cos(WAVE * 15) * plane(0.25 + 100 * WAVE**2)
    theta = dataclasses.replace(THETA, lam=lam)
    field = sp.steady_state(
        theta, lambda x1, x2, a: source(x1, a) * (2 + np.cos(WAVE * (x2 - 10))), BOX
    )
    if source is border:
        assert field.integral() == pytest.approx(50 * 4 * 120 / 0.25, rel=1e-4)
    ours = field.at(basis.doflocs[0], 25, basis.doflocs[1])
    assert np.abs(ours - expected).max() < 1e-3 * expected.max()


@pytest.mark.parametrize("reach", [0.2, 1])
def test_a_thin_bend_at_a_wall_is_resolved_or_warned_of(reach):
    theta = sp.Parameters(nu_s=0.25 * reach**2, nu_n=0.06, kappa=0.25)

    def source(x1, x2, alpha):
        return np.exp((x1 - 80) / 60) * np.cos(WAVE * (x2 - 10)) * np.cos(np.pi * alpha / 2)

    inside = np.append(0, np.geomspace(1e-3, 10, 40))
    decay = 0.25 + theta.nu_s * WAVE**2 + 0.06 * (np.pi / 2) ** 2
    layer = np.sqrt(theta.nu_s / decay)
    exact = np.exp(-inside / 60) - layer / 60 * np.exp(-inside / layer)
    exact /= decay - theta.nu_s / 60**2
    too_thin = reach < 0.5
    with pytest.warns(RuntimeWarning, match="very short range") if too_thin else nullcontext():
        field = sp.steady_state(theta, source, BOX)
    assert field.at(80 - inside, 10, 0) == pytest.approx(exact, rel=2e-3 if too_thin else 1e-3)


def test_a_mode_evolves_as_its_ode_says():
    def mode(x1, x2, alpha):
        return np.cos(np.pi * (x1 + 20) / 50) * np.cos(WAVE * (x2 - 10)) * np.cos(np.pi * alpha / 2)

    decay = 0.25 + 100 * ((np.pi / 50) ** 2 + WAVE**2) + 0.06 * (np.pi / 2) ** 2
    theta = dataclasses.replace(THETA, lam=0, beta=2)
    for field in sp.evolve(theta, mode, BOX, [4], initial=mode):
        left = np.exp(-decay * field.time)
        height = left + 2 * (1 - left) / decay
        assert field.at(*POINTS) == pytest.approx(height * mode(*POINTS), abs=1e-3 * height)
