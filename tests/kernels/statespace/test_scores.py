import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbeta_kernels.statespace.scores import Variances, score
from jaxbeta_kernels.statespace.transition import Sparse

pytestmark = pytest.mark.usefixtures("x64")


def test_the_score_is_the_gradient_of_a_dense_gaussian():
    rng, times, loaded = np.random.default_rng(0), 5, [(0, 2), (0, 3)]
    beside = np.zeros((4, 4))
    beside[0, 1], beside[2, 3], beside[3, 2] = 1, 0.5, -0.5
    loading = rng.normal(size=(times, 2, 4)) * [[np.isin(range(4), states) for states in loaded]]
    values, seen, mean = rng.normal(size=(times, 2)), np.arange(2 * times) != 4, rng.normal(size=4)
    shocks = rng.uniform(0.1, 1, (times, 4)) * [0, 1, 1, 1]
    at = Variances(jnp.array([1, 0.9, 0.7, 0.7]), jnp.array(shocks), jnp.array(rng.uniform(0.1, 1, (times, 2))))

    def log_likelihood(at):
        """Each state is linear in the start and in all shocks."""
        effect, rows = jnp.eye(4, 4 * times + 4), []
        for t in range(times):
            effect = (beside + jnp.diag(at.dampings)) @ effect + jnp.eye(4, 4 * times + 4, 4 * t + 4)
            rows.append(loading[t] @ effect)
        design = jnp.concatenate(rows)[seen]
        covariance = design * jnp.r_[jnp.ones(4), at.shocks.ravel()] @ design.T + jnp.diag(at.errors.ravel()[seen])
        return jax.scipy.stats.multivariate_normal.logpdf(values.ravel()[seen], design[:, :4] @ mean, covariance)

    gapped = at._replace(errors=jnp.where(seen.reshape(times, 2), at.errors, jnp.inf))
    found = score((mean, jnp.eye(4)), Sparse(jnp.array(beside + np.diag(at.dampings))), gapped, loading, loaded, values)
    for ours, dense in zip(found, jax.jit(jax.grad(log_likelihood))(at), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-10)
