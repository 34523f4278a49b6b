import numpy as np
import pytest

from spillover.estimation.randomisation.ranks import fewest_to_accept, invert_test
from spillover.estimation.randomisation.scores import shuffle, shuffle_in_two_stages


@pytest.mark.parametrize("seed", range(5))
def test_sorting_the_roots_gives_what_ranking_every_value_does(seed):
    rng = np.random.default_rng(seed)
    outcome, slope = rng.normal(size=(2, 3, 200))
    slope[:, 0] *= 6
    outcome[:, 0] += 0.7 * slope[:, 0]
    values = np.linspace(-4, 4, 8001)
    statistics = np.sum((outcome - values[:, None, None] * slope) ** 2, axis=1)
    p_values = np.mean(statistics >= statistics[:, :1], axis=1)
    parts = (np.sum(each, axis=0)[None] for each in (slope**2, slope * outcome, outcome**2))
    ends, greatest = invert_test(*parts, np.array([[-4.0, 4.0]]), fewest_to_accept(0.95, 200))
    np.testing.assert_allclose(ends[0, 0], values[p_values > 0.05][[0, -1]], atol=2e-3)
    assert greatest.item() == pytest.approx(p_values.max(), abs=0.006)
    assert ends[1, 0, 0] <= ends[0, 0, 0] <= ends[2, 0, 0]


def test_a_shuffle_is_uniform_within_strata():
    stratum = np.array([0, 1, 0, 1, 0])
    given = shuffle(stratum, 6000, np.random.default_rng(0))
    assert given[0].tolist() == [0, 1, 2, 3, 4] and (stratum[given] == stratum).all()
    counts = np.unique(given[1:], axis=0, return_counts=True)[1]
    assert len(counts) == 12 and np.abs(counts - 500).max() < 80


def test_two_stages_move_shares_between_clusters_of_unequal_size():
    cluster = np.repeat([0, 1], [10, 40])
    histories = 1.0 * np.concatenate([np.arange(10) < 2, np.arange(40) < 32])[:, None]
    given = shuffle_in_two_stages(
        histories, cluster, np.zeros(2, int), 4000, np.random.default_rng(0)
    )
    treated = histories[given, 0]
    counts = np.column_stack([treated[:, :10].sum(axis=1), treated[:, 10:].sum(axis=1)])
    assert np.unique(counts, axis=0).tolist() == [[2, 32], [8, 8]]
    np.testing.assert_allclose(treated.mean(axis=0), 0.5, atol=0.04)
