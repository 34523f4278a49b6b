import numpy as np
import pytest

import spillover as sp
from spillover.solvers.box.grid import Grid
from spillover.solvers.box.sources import Source, node_averages


@pytest.mark.parametrize("shape", [(9, 1, 1), (9, 4, 3)])
@pytest.mark.parametrize("profile", [lambda x: 1 + x + x**2, lambda x: 1.0 * (x > 0.43)])
def test_node_averages_are_integrals_against_each_hat(shape, profile):
    grid = Grid(sp.Box((0, 1), (0, 2)), shape)
    averages = node_averages(Source(lambda x1, x2, alpha: profile(x1)).pattern, grid)[0]
    fine = (np.arange(80_000) + 0.5) / 80_000
    hats = np.maximum(1 - 8 * abs(fine - grid.axes[0][:, None]), 0)
    expected = hats @ profile(fine) / hats.sum(axis=1)
    np.testing.assert_allclose(averages.T, np.broadcast_to(expected, shape[::-1]), atol=1e-3)
