import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbeta_kernels.statespace import Sparse
from jaxbeta_kernels.statespace.information import Evidence, Evolution, Path, condition
from jaxbeta_kernels.statespace.marginal import log_marginal

TIMES, LANES = 9, 2
PATTERN = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]])


@pytest.mark.usefixtures("x64")
def test_both_filters_in_lanes_give_the_dense_gaussian():
    rng = np.random.default_rng(0)
    matrix = PATTERN[..., None] * rng.uniform(0.5, 1, (3, 3, LANES))
    factor = np.array([[0, 0], [1, 0], [1, 1]])[..., None] * rng.normal(size=(3, 2, LANES))
    mean, start, precisions = (
        rng.normal(size=(3, LANES)),
        rng.normal(size=(3, 3, LANES)),
        rng.gamma(2, size=(TIMES, 2, LANES)),
    )
    loading, values, variances = rng.normal(size=(TIMES, 3, LANES)), *rng.gamma(2, size=(2, TIMES, LANES))
    loading[:, 1], variances[3:5, 0] = 0, np.inf
    evolution = Evolution(mean, start, Sparse(matrix, pattern=PATTERN), factor, precisions, None, ((1, 2), (2,)))

    @jax.jit
    def filtered(evolution):
        weighted = loading / variances[:, None]
        found = condition(evolution, Evidence(weighted[:, None] * loading[:, :, None], weighted * values[:, None]))
        states = found.unwhiten(Path(jnp.zeros((3, LANES, 1)), jnp.zeros((2, LANES, TIMES))))[1]
        return log_marginal(evolution, (0, 2), loading[:, ::2], values, variances), states

    found, states = filtered(evolution)
    for lane in range(LANES):
        effects, rows = np.c_[mean[:, lane], start[..., lane], np.zeros((3, 2 * TIMES))], []
        for t in range(TIMES):
            effects = matrix[..., lane] @ effects
            effects[:, 4 + 2 * t : 6 + 2 * t] = factor[..., lane] / np.sqrt(precisions[t, :, lane])
            rows.append(loading[t, :, lane] @ effects)
        seen = np.isfinite(variances[:, lane])
        centre, root, y = np.array(rows)[seen, 0], np.array(rows)[seen, 1:], values[seen, lane]
        covariance = root @ root.T + np.diag(variances[seen, lane])
        expected = stats.multivariate_normal(centre, covariance).logpdf(y) + seen.sum() * np.log(2 * np.pi) / 2
        assert found[lane] == pytest.approx(expected)
        last = effects[:, 0] + effects[:, 1:] @ root.T @ np.linalg.solve(covariance, y - centre)
        np.testing.assert_allclose(states[:, lane, -1], last)
