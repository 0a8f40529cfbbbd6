"""The standardising map parallel in time, against a dense Gaussian and the sequential form."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from jaxbeta_kernels.compiler import bounded_loop, in_parallel
from jaxbeta_kernels.latent.blocks import gamma
from jaxbeta_kernels.statespace import Sparse
from jaxbeta_kernels.statespace.affine import Recurrence
from jaxbeta_kernels.statespace.information import Evidence, Evolution, Path, condition

pytestmark = pytest.mark.usefixtures("x64")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def passes(evolution, evidence, white, parallel):
    @jax.jit
    def run(evolution, evidence, white):
        with in_parallel() if parallel else contextlib.nullcontext():
            found = condition(evolution, evidence)
            path, states = found.unwhiten(white)
            return found[2:], path, states, *found.whiten(path)

    return jax.device_get(run(evolution, evidence, white))


def random_case(times, size, shocks, lanes):
    """Its start and its shocks are singular, and half of its times have no evidence."""
    rng = np.random.default_rng(times)
    pattern = np.eye(size) + np.eye(size, k=1)
    matrix = (pattern * rng.uniform(0.2, 0.6, (*lanes, size, size))).T
    start, factor = rng.normal(size=(size, size, *lanes)), rng.normal(size=(size, shocks, *lanes))
    start[:, -1], factor[1:2] = 0, 0
    by_time = rng.gamma(2, size=(times, shocks, *lanes)), 0.1 * rng.normal(size=(times, size, *lanes))
    parts = rng.normal(size=(size, *lanes)), start, Sparse(matrix, pattern=pattern.T), factor, *by_time
    loading = rng.normal(size=(times, size, *lanes))
    loading[times // 4 : 3 * times // 4] = 0
    evidence = Evidence(loading[:, None] * loading[:, :, None], loading * rng.normal(size=(times, 1, *lanes)))
    white = Path(rng.normal(size=(size, *lanes, 1)), rng.normal(size=(shocks, *lanes, times)))
    return Evolution(*parts, (tuple(range(size)),) * shocks), evidence, white


@pytest.mark.parametrize(("times", "size", "shocks"), [(11, 2, 2), slow(1, 3, 1), slow(23, 6, 3), slow(20, 18, 2)])
def test_the_map_is_that_of_the_dense_posteriors_triangular_root(times, size, shocks):
    evolution, evidence, white = random_case(times, size, shocks, ())
    (*_, log_volume, _), path, states, again, rebuilt = passes(evolution, evidence, white, True)

    effects, rows = np.c_[evolution.initial_mean, evolution.initial_factor, np.zeros((size, shocks * times))], []
    for t in range(times):
        effects = (evolution.transition.matrix + np.diag(evolution.varying[t])) @ effects
        effects[:, 1 + size + shocks * t :][:, :shocks] = evolution.shock_factor
        rows.append(effects)
    mean, design = np.concatenate(rows)[:, 0], np.concatenate(rows)[:, 1:]
    information = block_diag(*evidence.matrix)
    precision = np.diag(np.r_[np.ones(size), evolution.precisions.ravel()]) + design.T @ information @ design
    root = np.linalg.cholesky(np.linalg.inv(precision))
    draws = np.linalg.solve(precision, design.T @ (evidence.vector.ravel() - information @ mean))
    draws += root @ np.r_[white.initial.ravel(), white.shocks.T.ravel()]

    np.testing.assert_allclose(np.r_[path.initial.ravel(), path.shocks.T.ravel()], draws, atol=1e-9)
    np.testing.assert_allclose([states.T.ravel(), rebuilt.T.ravel()], [mean + design @ draws] * 2, atol=1e-9)
    assert log_volume == pytest.approx(np.log(np.diag(root)).sum())
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), again, white)


@pytest.mark.slow
@pytest.mark.parametrize(("times", "size", "shocks"), [(2, 1, 1), (150, 4, 2), (9, 2, 0)])
def test_in_lanes_it_is_the_sequential_map(times, size, shocks):
    case = random_case(times, size, shocks, (3,))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), passes(*case, True), passes(*case, False))


def long_case(sds, weight):
    """A trend and a monthly season over 5,000 steps, with a late start, a gap of 600 and many single gaps."""
    rng, times = np.random.default_rng(0), 5000
    matrix = block_diag([[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)]))
    factor, loading = np.eye(13, 3) * sds, np.eye(13)[0] + np.eye(13)[2]
    state, values = np.r_[-2, 0, 0.1 * rng.normal(size=11)], np.empty(times)
    for t in range(times):
        state = matrix @ state + factor @ rng.normal(size=3)
        values[t] = loading @ state + rng.normal() / np.sqrt(weight)
    weights = weight * (rng.uniform(size=times) > 1 / 3)
    weights[:40] = weights[2000:2600] = 0
    start = np.diag([2, 0.05] + [0.3] * 11)
    evolution = Evolution(np.zeros(13), start, Sparse(matrix), factor, None, None, ((0,), (1,), (2,)))
    evidence = Evidence(weights[:, None, None] * np.outer(loading, loading), np.outer(weights * values, loading))
    return evolution, evidence, Path(rng.normal(size=(13, 1)), rng.normal(size=(3, times))), weights, loading


@jax.jit
def in_float32(evolution, evidence, white):
    evolution, evidence, white = jax.tree.map(lambda x: x.astype("float32"), (evolution, evidence, white))
    with in_parallel():
        found = condition(evolution, evidence)
        path, states = found.unwhiten(white)
        return found.log_volume, path, states, found.whiten(path)[0]


@jax.jit
def exactly_whitened(evolution, evidence, path):
    found = condition(evolution, evidence)
    return found.log_volume, *found.whiten(jax.tree.map(lambda x: x.astype("float64"), path))


@pytest.mark.slow
@pytest.mark.parametrize("weight", [10, 1e4])
@pytest.mark.parametrize("sds", [(0.03, 1e-4, 0.01), (0, 1e-4, 0), (0.1, 0, 0), (0, 0, 0), (1e-3, 1e-5, 1e-4)])
def test_float32_is_stable_with_singular_shocks_gaps_and_5000_steps(sds, weight):
    """Errors are in the units that a Metropolis ratio feels: the white variables', and the log likelihood's."""
    evolution, evidence, white, weights, loading = long_case(sds, weight)
    log_volume, path, states, again = in_float32(evolution, evidence, white)
    exact_volume, exact_white, exact_states = exactly_whitened(evolution, evidence, path)

    def distance(one, other):
        return np.sqrt(sum(((a - b) ** 2).sum() for a, b in zip(one, other, strict=True)))

    drift = np.sqrt((weights * (loading @ (states - exact_states)) ** 2).sum())
    assert states.dtype == np.float32
    assert drift < 0.1
    assert distance(again, white) < 0.1
    assert distance(exact_white, white) < 1
    assert abs(log_volume - exact_volume) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 2, 8, 9, 129, 600])
def test_a_recurrence_of_any_length_is_solved_both_ways(times):
    rng = np.random.default_rng(times)
    matrices, pushes = 0.5 * rng.normal(size=(2, 2, times)), rng.normal(size=(2, times))
    system = np.eye(2 * times) - np.roll(block_diag(0 * np.eye(2), *matrices.transpose(2, 0, 1)[1:]), -2, 1)
    found = jax.jit(lambda a, b: [Recurrence.of(a).forward(b), Recurrence.of(a).backward(b)])(matrices, pushes)
    for solution, matrix in zip(found, (system, system.T), strict=True):
        np.testing.assert_allclose(matrix @ solution.T.ravel(), pushes.T.ravel(), atol=1e-10)


def test_a_bounded_loop_drops_its_spare_turns_and_has_a_known_length():
    loop = jax.jit(lambda count: bounded_loop(count, 5, lambda turn, x: 10 * x + turn + 1, 0))
    with in_parallel():
        assert [loop(count) for count in (0, 3, 5)] == [0, 123, 12345]
        assert "while" not in str(loop.trace(3).jaxpr)
    assert loop(3) == 123


@pytest.mark.parametrize("shape", [0.5, 3, 1e5])
def test_gamma_draws_without_a_loop_have_scipys_distribution(shape):
    draws = jax.jit(gamma)(jax.random.key(0), jnp.full(20_000, shape, "float32"))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3
