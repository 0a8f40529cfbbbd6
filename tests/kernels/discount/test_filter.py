"""The loop and the smoother. A rule that is exact for normal data makes them a Kalman filter, with known answers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jaxbeta_kernels.discount import (
    BetaPrior,
    Conjugate,
    NormalPrior,
    Status,
    System,
    run,
    scores,
    smooth,
)
from jaxbeta_kernels.discount.families import Beta, Normal
from jaxbeta_kernels.discount.rule import Rule, Update
from jaxbeta_kernels.statespace import Sparse

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
LENGTH = 8


class Kalman(Rule):
    family: Normal = Normal()

    def match(self, predictor):
        return predictor, jnp.ones((), bool)

    def mean(self, prior, size):
        return prior.mean[0]

    def update(self, prior, value, size):
        total = prior.covariance[0, 0] + jnp.exp(-size)
        gain, log_density = prior.covariance / total, self.family.log_density(value, prior.mean[0], -jnp.log(total))
        return Update(gain[0] * (value - prior.mean), gain * jnp.exp(-size), log_density, jnp.ones((), bool))


def trend_and_regressor(**changes):
    transition = linalg.block_diag([[1.0, 1], [0, 1]], 1)
    covariance = np.array([[0.3, 0.01, 0.05], [0.01, 0.01, 0], [0.05, 0, 0.2]])
    system = System(transition, np.array([-1, 0.1, 0.5]), covariance, np.ones(3), np.array([0, 0, 1]), np.zeros((3, 3)))
    return dataclasses.replace(system, **changes)


def data(length=LENGTH):
    rng = np.random.default_rng(1)
    return np.c_[np.ones(length), np.zeros(length), rng.normal(size=length)][:, None], rng.normal(-1, 0.3, length)


@jax.jit
def kalman(system, loading, values):
    _, steps = run(Kalman(), system, loading, values, 2.0)
    return steps, smooth(system, steps), scores(Kalman(), system, loading, values, 2.0, learning=3)


@pytest.mark.parametrize("singular", [False, True])
def test_it_is_the_dense_gaussian_with_gaps_and_with_singular_covariances(singular):
    system = trend_and_regressor(noise=np.diag([0.02, 0.001, 0]))
    if singular:
        system = trend_and_regressor(initial_covariance=np.diag([0, 0.01, 0]))
    loading, values = data()
    values[[0, 4, 5]] = np.nan
    steps, smoothed, total = jax.device_get(kalman(system, loading, values))

    powers = [np.linalg.matrix_power(system.transition, k) for k in range(LENGTH + 1)]
    paths = np.block([[powers[t - s] * (s <= t) for s in range(LENGTH + 1)] for t in range(1, LENGTH + 1)])
    mean = paths[:, :3] @ system.initial_mean
    covariance = paths @ linalg.block_diag(system.initial_covariance, *[system.noise] * LENGTH) @ paths.T
    seen = ~np.isnan(values)
    design = linalg.block_diag(*loading)[seen]
    marginal = design @ covariance @ design.T + np.exp(-2) * np.eye(seen.sum())
    gain = covariance @ design.T @ np.linalg.inv(marginal)
    after = (covariance - gain @ design @ covariance).reshape(LENGTH, 3, LENGTH, 3)
    np.testing.assert_allclose(smoothed.mean.ravel(), mean + gain @ (values[seen] - design @ mean), atol=1e-9)
    np.testing.assert_allclose(smoothed.covariance, np.einsum("titj->tij", after), atol=1e-9)
    assert steps.log_density.sum() == pytest.approx(
        stats.multivariate_normal(design @ mean, marginal).logpdf(values[seen])
    )
    assert (total.observations, total.flagged) == (3, 0)
    assert total.log_predictive_density == pytest.approx(steps.log_density[3:].sum())
    assert total.squared_error == pytest.approx(np.nansum((values - steps.mean)[3:] ** 2))


@pytest.mark.parametrize("joint", [False, True])
def test_each_papers_discount_rule(joint):
    discount = np.array([0.9, 0.9, 0.8])
    system = trend_and_regressor(discount=discount, joint=joint)
    steps = jax.device_get(kalman(system, *data())[0])
    moved = system.transition @ steps.posterior.covariance[3] @ system.transition.T
    inflation = np.outer(discount, discount) ** -0.5
    inflation = inflation if joint else np.where(system.blocks[:, None] == system.blocks, inflation, 1)
    np.testing.assert_allclose(steps.prior.covariance[4], moved * inflation, rtol=1e-12)


def test_a_sparse_transition_changes_nothing():
    dense = trend_and_regressor(discount=np.full(3, 0.9))
    sparse = dataclasses.replace(dense, transition=Sparse(dense.transition))
    np.testing.assert_allclose(*(kalman(system, *data())[1].covariance for system in (sparse, dense)), rtol=1e-10)


def test_a_long_gap_and_an_idle_regressor_add_a_constant_variance_at_each_step():
    system = trend_and_regressor(discount=np.full(3, 0.9), transition=np.eye(3))
    loading, values = data(420)
    values[10:210], loading[220:, 0, 2] = np.nan, 0
    steps = jax.device_get(kalman(system, loading, values)[0])
    before, after = steps.posterior.covariance[:, 0, 0], steps.prior.covariance[:, 0, 0]
    assert after[209] == pytest.approx(before[9] * (1 + 200 / 9))
    assert steps.prior.covariance[-1, 2, 2] < steps.posterior.covariance[219, 2, 2] * (1 + 200 / 9) * 1.001
    assert np.isfinite(steps.log_density).all()


def test_a_failed_step_is_flagged_and_skipped():
    system, (loading, values) = trend_and_regressor(discount=np.full(3, 0.9)), data()
    broken, skipped = (
        kalman(system, loading, np.where(np.arange(LENGTH) == 2, x, values))[0] for x in (np.inf, np.nan)
    )
    assert broken.status.tolist() == [0, 0, Status.FAILED, 0, 0, 0, 0, 0]
    assert broken.log_density[2] == -np.inf
    np.testing.assert_array_equal(broken.posterior.mean, skipped.posterior.mean)


def test_a_run_continues_from_its_state():
    system, (loading, values) = trend_and_regressor(discount=np.full(3, 0.9)), data()
    values[3:5] = np.nan
    half = jax.jit(lambda state, loading, values: run(Kalman(), system, loading, values, 2.0, state=state))
    state, _ = half(jax.jit(System.start)(system), loading[:4], values[:4])
    _, later = half(state, loading[4:], values[4:])
    np.testing.assert_allclose(later.posterior.covariance, kalman(system, loading, values)[0].posterior.covariance[4:])


def test_the_memory_for_scores_does_not_grow_with_the_length():
    def memory(length):
        lowered = jax.jit(scores).lower(Kalman(), trend_and_regressor(), data()[0][:1], np.zeros(length))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(100)


def test_a_rule_refuses_an_unknown_option():
    with pytest.raises(ValueError, match="equating must be one of"):
        BetaPrior(equating="newtn")


def problem(rule):
    system, (loading, values) = trend_and_regressor(discount=np.array([0.8, 0.9, 0.95])), data()
    values[3] = np.nan
    if not isinstance(rule, BetaPrior):
        loading = np.tile(np.eye(3)[[0, 2]], (LENGTH, 1, 1))
        system = dataclasses.replace(system, initial_mean=np.array([-1, 0.1, 4]), joint=True)
    return system, loading, values


@pytest.mark.parametrize(
    "rule",
    [BetaPrior(), pytest.param(NormalPrior(Beta()), marks=slow), pytest.param(Conjugate(Beta()), marks=slow)],
    ids=["dynamic_beta", "moments", "conjugate"],
)
def test_it_lowers_for_accelerators_in_float32(rule):
    def filtered(system, loading, values):
        return smooth(system, run(rule, system, loading, values, 4.0)[1]).mean

    arguments = jax.tree.map(lambda x: x.astype("float32" if x.dtype == float else "int32"), problem(rule))
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(filtered), platforms=["cuda", "tpu"])(*jax.tree.map(np.asarray, arguments))
    assert "f64" not in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
