import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta_kernels.latent.metric import Metric
from jaxbeta_kernels.latent.own_scales import OwnScales

pytestmark = pytest.mark.usefixtures("x64")


def test_a_deviation_that_nearly_vanishes_gets_no_share_of_the_total():
    """Warm-up sees its own factor hardly move, which a covariance takes for a great part in a pinned total."""
    trend = jb.Independent(jb.Trend(1, evolution=jb.Pooled(0.1, 0.6)))
    passing = jb.Independent(jb.Trend(1, evolution=jb.Pooled(0.1, 0.6), damping=0.5))
    rates = jb.read(np.random.default_rng(0).uniform(0.2, 0.4, (12, 2)))
    problem = jb.HierarchicalBeta(trend + passing + jb.Noise(jb.Fixed(0))).resolve(rates).problems(rates)[0]

    @jax.jit
    def shares(shared):
        scales = OwnScales(jnp.full((2, 3), 0.1), shared, {})
        first = Metric.first(problem, scales)
        return first.after(problem, scales, jnp.full_like(first.mean, 5), 1.0).shares[:, -2:]

    np.testing.assert_allclose(shares(jnp.array([1.0, 1.0])), 1 / 3, atol=0.1)
    level, rest = shares(jnp.array([0.03, 1.0])).T
    assert (level < 5 * 0.03**2).all()
    assert (rest > 0.4).all()
