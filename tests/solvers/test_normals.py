import numpy as np
import pytest
from scipy import stats

from spillover.solvers import normals


def stream(seed):
    return np.array([seed], dtype=np.uint64)


def test_bits_are_splitmix64():
    # The reference implementation's first outputs from the seed 1234567.
    state = stream(1234567)
    assert [normals._next(state) for _ in range(3)] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]


def test_the_top_layer_has_the_area_of_the_base():
    widths, heights = normals._WIDTHS, normals._HEIGHTS
    assert widths[-2] * (1 - heights[-2]) == pytest.approx(widths[0] * heights[1], rel=1e-9)


def test_rows_are_normal_out_to_the_tails_and_independent():
    draws, state = np.empty((1000, 4000)), stream(0)
    for row in draws:
        normals.fill_normal(row, state)
    edges = np.r_[-np.inf, np.linspace(-4.3, 4.3, 87), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * draws.size
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-3
    for neighbours in (draws[1:] * draws[:-1], draws[:, 1:] * draws[:, :-1]):
        assert abs(neighbours.mean()) < 4 / np.sqrt(neighbours.size)


def test_single_draws_have_their_distributions():
    state = stream(1)
    assert stats.kstest([normals.normal(state) for _ in range(20_000)], "norm").pvalue > 1e-3
    assert stats.kstest([normals.uniform(state) for _ in range(20_000)], "uniform").pvalue > 1e-3
