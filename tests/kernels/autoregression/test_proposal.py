import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxbeta_kernels.autoregression.proposal import CutLogistic, log_logistic


@jax.jit
def density_and_return(cut, x):
    proposal = CutLogistic.near(-cut, 1.0)
    noise, log_slope = proposal.locate(x)
    return jax.numpy.exp(log_logistic(noise) + log_slope), proposal.draw(noise)


@pytest.mark.parametrize("cut", [-8.0, -1.0, 0.0, 1.0, 3.0, 30.0])
def test_the_logistic_stays_close_to_a_normal_wherever_it_is_cut(cut, x64):
    normal = stats.truncnorm(cut, np.inf, loc=-cut)
    x = np.linspace(1e-12, normal.mean() + 25 * normal.std(), 20_001)
    density, returned = jax.device_get(density_and_return(cut, x))
    np.testing.assert_allclose(returned, x, rtol=1e-9)
    assert integrate.simpson(density, x=x) == pytest.approx(1, abs=1e-6)
    assert integrate.simpson(np.minimum(density, normal.pdf(x)), x=x) > 0.94
