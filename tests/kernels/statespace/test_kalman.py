"""The filter and the draw against the dense joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import multivariate_normal

from jaxbeta_kernels.statespace import Sparse, kalman


def test_a_draw_has_the_dense_posterior_and_likelihood(x64):
    rng, (times, series, states, shocks) = np.random.default_rng(0), (5, 2, 3, 2)
    matrix, factor = np.triu(rng.normal(size=(states, states))), rng.normal(size=(states, shocks))
    start = kalman.Start(rng.normal(size=states), rng.normal(size=(states, states)))
    loadings, values = rng.normal(size=(times, series, states)), rng.normal(size=(times, series))
    variances, observed = rng.random((times, series)), 1.0 * (rng.random((times, series)) < 0.8)

    def split(white):
        initial, of_shocks, of_noise = jnp.split(white, [states, states + times * shocks])
        return initial, of_shocks.reshape(times, shocks), of_noise.reshape(times, series) * np.sqrt(variances)

    def describe(row):
        return kalman.Step(Sparse(matrix), factor, *row[:4]), kalman.Perturbation(*row[4:], np.eye(states))

    def drawn(white):
        initial, *normals = split(white)
        found = kalman.draw(describe, start, initial, (loadings, variances, observed, values, *normals), True)
        noise = normals[1] + variances * found.pulls
        return jnp.concatenate([x.ravel() for x in (found.viewed, found.initial, found.shocks, noise)]), found

    def prior(white):
        initial, of_shocks, noise = split(white)
        path = [start.mean + start.factor @ initial]
        for shock in of_shocks:
            path.append(matrix @ path[-1] + factor @ shock)
        path = jnp.stack(path[1:])
        data = (loadings @ path[..., None])[..., 0] + noise
        return jnp.concatenate([x.ravel() for x in (path, initial, of_shocks, noise)]), data[observed > 0]

    origin = np.zeros(states + times * (shocks + series))
    (mean, expected), (effects, on_data) = jax.jit(prior)(origin), jax.jit(jax.jacfwd(prior))(origin)
    gain = effects @ np.linalg.pinv(on_data)
    (centre, found), spread = jax.jit(drawn)(origin), jax.jit(jax.jacfwd(lambda x: drawn(x)[0]))(origin)
    np.testing.assert_allclose(centre, mean + gain @ (values[observed > 0] - expected), atol=1e-9)
    np.testing.assert_allclose(spread @ spread.T, (effects - gain @ on_data) @ effects.T, atol=1e-9)

    dense = multivariate_normal.logpdf(values[observed > 0], expected, on_data @ on_data.T)
    filtered = kalman.innovations(lambda row: describe((*row, 0, 0))[0], start, (loadings, variances, observed, values))
    for log_likelihood in found.log_likelihood, filtered.log_likelihood:
        np.testing.assert_allclose(log_likelihood - observed.sum() * np.log(2 * np.pi) / 2, dense)
