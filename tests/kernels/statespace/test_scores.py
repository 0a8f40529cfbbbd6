import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbeta_kernels.statespace.scores import Variances, score
from jaxbeta_kernels.statespace.transition import Sparse

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [4, 5])
def test_the_score_is_the_gradient_of_a_dense_gaussian(size):
    rng, times, loaded = np.random.default_rng(0), 5, [(0, 2), (0, size - 1)]
    beside = np.zeros((size, size))
    beside[0, 1], beside[2, 3], beside[3, 2] = 1, 0.5, -0.5
    loading = rng.normal(size=(times, 2, size)) * [[np.isin(range(size), states) for states in loaded]]
    values, seen, mean = rng.normal(size=(times, 2)), np.arange(2 * times) != 4, rng.normal(size=size)
    shocks = rng.uniform(0.1, 1, (times, size)) * (np.arange(size) > 0)
    at = Variances(
        jnp.array([1, 0.9, 0.7, 0.7, 0.4][:size]), jnp.array(shocks), jnp.array(rng.uniform(0.1, 1, (times, 2)))
    )

    def log_likelihood(at):
        """Each state is linear in the start and in all shocks."""
        effect, rows = jnp.eye(size, size * (times + 1)), []
        for t in range(times):
            effect = (beside + jnp.diag(at.dampings)) @ effect + jnp.eye(*effect.shape, size * (t + 1))
            rows.append(loading[t] @ effect)
        design = jnp.concatenate(rows)[seen]
        covariance = design * jnp.r_[jnp.ones(size), at.shocks.ravel()] @ design.T + jnp.diag(at.errors.ravel()[seen])
        return jax.scipy.stats.multivariate_normal.logpdf(values.ravel()[seen], design[:, :size] @ mean, covariance)

    gapped = at._replace(errors=jnp.where(seen.reshape(times, 2), at.errors, jnp.inf))
    found = score(
        (mean, jnp.eye(size)), Sparse(jnp.array(beside + np.diag(at.dampings))), gapped, loading, loaded, values
    )
    for ours, dense in zip(found, jax.jit(jax.grad(log_likelihood))(at), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-10)
