import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbeta_kernels.statespace.transition import Sparse, apply


@pytest.mark.usefixtures("x64")
def test_slicing_equals_the_matrix_product_for_any_pattern():
    rng = np.random.default_rng(0)
    column = np.eye(6, k=1) + np.eye(6)[0]
    patterns = [np.zeros((6, 6)), np.eye(6)[::-1], column, *(rng.random((6, 6)) < share for share in (0.15, 0.3, 0.6))]
    matrices, x = [rng.normal(size=(6, 6)) * (pattern != 0) for pattern in patterns], rng.normal(size=(6, 6, 2))

    def products(matrix, pattern):
        forms = (
            matrix,
            matrix[..., None],
            Sparse(matrix[..., None], pattern=pattern),
            Sparse(matrix.T, pattern=pattern.T).T,
        )
        return [apply(form, x, axis) for form in forms for axis in (0, 1)]

    for matrix, found in zip(matrices, jax.jit(lambda all_: [*map(products, all_, patterns)])(matrices), strict=True):
        expected = (np.tensordot(matrix, x, 1), matrix @ x) * 4
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-12)


def test_a_trend_and_a_long_season_take_a_few_slices(seasonal_system):
    assert len(Sparse(seasonal_system(period=52).transition).bands) <= 4
