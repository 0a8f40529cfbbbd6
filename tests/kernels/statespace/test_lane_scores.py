import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbeta_kernels.compiler import in_parallel
from jaxbeta_kernels.statespace import Sparse
from jaxbeta_kernels.statespace.information import Evidence, Evolution, Path, condition
from jaxbeta_kernels.statespace.lane_scores import steering

pytestmark = pytest.mark.usefixtures("x64")

TIMES, DAMPED = 6, (1, 2)
BESIDE = np.array([[1, 1, 0], [0, 0, 0], [0.3, 0, 0]])
SHOCKED = np.array([[0, 0], [1, 0], [1, 1]])


class Case:
    """Correlated shocks with weights, two dampings and a gap. Lanes that fill no whole vector get spare ones."""

    def __init__(self, lanes):
        rng = np.random.default_rng(lanes)
        self.mean, self.start = rng.normal(size=(3, lanes)), rng.normal(size=(3, 3, lanes))
        self.loading = rng.normal(size=(TIMES, 3, lanes)) * np.array([1, 0, 1])[:, None]
        self.values, self.seen = rng.normal(size=(TIMES, lanes)), np.arange(TIMES) != 3
        self.unknowns = (
            rng.uniform(0.5, 1, (2, lanes)),
            rng.normal(size=(3, 2, lanes)),
            rng.gamma(2, size=(TIMES, 2, lanes)),
            rng.gamma(2, size=(TIMES, lanes)),
        )

    def system(self, dampings, factor, precisions, variances):
        matrix = (BESIDE[..., None] * jnp.ones_like(dampings[0])).at[DAMPED, DAMPED].set(dampings)
        transition = Sparse(matrix, pattern=BESIDE + np.eye(3))
        steps = transition, SHOCKED[..., None] * factor, precisions, None, ((1, 2), (2,))
        return Evolution(self.mean, self.start, *steps), jnp.where(self.seen[:, None], variances, jnp.inf)

    def dense(self, *unknowns):
        """Each lane's log likelihood and the mean of its last state, from the joint normal of all its values."""
        evolution, variances = self.system(*unknowns)

        def one(mean, start, matrix, factor, precisions, loading, values, variances):
            effects, rows = jnp.c_[mean, start, jnp.zeros((3, 2 * TIMES))], []
            for t in range(TIMES):
                effects = (matrix @ effects).at[:, 4 + 2 * t : 6 + 2 * t].set(factor / jnp.sqrt(precisions[t]))
                rows.append(loading[t] @ effects)
            design, y = jnp.stack(rows)[self.seen], values[self.seen]
            centre, root = design[:, 0], design[:, 1:]
            covariance = root @ root.T + jnp.diag(variances[self.seen])
            last = effects[:, 0] + effects[:, 1:] @ root.T @ jnp.linalg.solve(covariance, y - centre)
            return jax.scipy.stats.multivariate_normal.logpdf(y, centre, covariance), last

        steps = evolution.transition.matrix, evolution.shock_factor, evolution.precisions
        return jax.vmap(one, -1, -1)(self.mean, self.start, *steps, self.loading, self.values, variances)


@pytest.mark.parametrize(
    ("lanes", "form"), [(3, contextlib.nullcontext), pytest.param(2, in_parallel, marks=pytest.mark.slow)]
)
def test_the_gradient_is_that_of_a_dense_gaussian(lanes, form):
    case = Case(lanes)

    def ours(unknowns):
        evolution, variances = case.system(*unknowns)
        return steering(evolution, DAMPED, (0, 2), case.loading[:, ::2], case.values, variances)

    with form():
        found, program = jax.jit(jax.grad(ours))(case.unknowns), str(jax.make_jaxpr(ours)(case.unknowns))
    assert (f"length={TIMES}" in program) != (form is in_parallel)
    expected = jax.jit(jax.grad(lambda unknowns: case.dense(*unknowns)[0].sum()))(case.unknowns)
    for slope, dense in zip(found, expected, strict=True):
        np.testing.assert_allclose(slope, dense, atol=1e-10)


def test_the_map_in_lanes_is_centred_on_the_dense_gaussians_mean():
    case = Case(lanes := 3)

    @jax.jit
    def last_states(unknowns):
        evolution, variances = case.system(*unknowns)
        weighted = case.loading / variances[:, None]
        evidence = Evidence(weighted[:, None] * case.loading[:, :, None], weighted * case.values[:, None])
        white = Path(jnp.zeros((3, lanes, 1)), jnp.zeros((2, lanes, TIMES)))
        return condition(evolution, evidence).unwhiten(white)[1][..., -1], case.dense(*unknowns)[1]

    np.testing.assert_allclose(*last_states(case.unknowns))
