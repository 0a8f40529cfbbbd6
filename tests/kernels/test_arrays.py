import numpy as np
import pytest

from jaxbeta_kernels.arrays import cholesky_and_inverse


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("shape", [(0, 0), (1, 1), (3, 2, 11, 11)])
def test_a_badly_scaled_factor_and_its_inverse_are_lapacks(shape):
    rng = np.random.default_rng(0)
    square, units = rng.normal(size=shape), 10 ** rng.uniform(-6, 6, (*shape[:-1], 1))
    matrix = square @ square.mT + np.eye(shape[-1])
    root, inverse = cholesky_and_inverse(units * matrix * units.mT)
    np.testing.assert_allclose(root / units, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(inverse * units.mT, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)
