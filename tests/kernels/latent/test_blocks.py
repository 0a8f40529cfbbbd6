import jax
import jax.numpy as jnp
import pytest
from scipy import stats

from jaxbeta_kernels.latent.blocks import gamma

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("shape", [0.5, 3, 1e5])
def test_gamma_draws_without_a_loop_have_scipys_distribution(shape):
    draws = jax.jit(gamma)(jax.random.key(0), jnp.full(20_000, shape, "float32"))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3
