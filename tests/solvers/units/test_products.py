import numpy as np
import pytest
from scipy import linalg, sparse

from spillover.solvers.units.products import padded, product, substitution


def uneven(rng, count=40):
    """Rows with anything from no entry to many."""
    kept = rng.random((count, count)) < np.linspace(0, 0.5, count)[:, None]
    return rng.normal(size=(count, count)) * kept


@pytest.mark.parametrize("width", [1, 4, 5, 8, 21])
def test_a_product_is_the_dense_one_with_or_without_padding(width):
    rng = np.random.default_rng(width)
    dense, columns = uneven(rng), rng.normal(size=(width, 40)).T
    for given in (columns, padded(columns)):
        found = product(sparse.csr_array(dense), given)
        np.testing.assert_allclose(found[:, :width], dense @ columns, atol=1e-12)
        assert not found[:, width:].any()


@pytest.mark.parametrize("upper", [False, True])
def test_a_triangle_solves_as_lapack_does(upper):
    rng = np.random.default_rng(0)
    dense = (np.triu if upper else np.tril)(uneven(rng) + np.diag(rng.uniform(5, 9, 40)))
    columns = rng.normal(size=(40, 7))
    expected = linalg.solve_triangular(dense, columns, lower=not upper)
    substitution(sparse.csr_array(dense), upper)(columns)
    np.testing.assert_allclose(columns, expected, atol=1e-12)


@pytest.mark.parametrize("width", [1, 5, 8, 21])
def test_padding_keeps_the_columns_and_adds_zeros(width):
    columns = np.random.default_rng(0).normal(size=(30, width))
    wide = padded(columns)
    assert (wide[:, :width] == columns).all()
    assert not wide[:, width:].any()
    assert wide.shape[1] == {1: 1, 5: 8, 8: 8, 21: 24}[width]
