"""The whitened posterior of normal observations against dense Gaussians, and the loops that it compiles to."""

import dataclasses
from unittest import mock

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from blackjax.util import run_inference_algorithm
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxbeta as jb
from jaxbeta_kernels.hamiltonian.position import normal_like
from jaxbeta_kernels.hamiltonian.sampler import Info
from jaxbeta_kernels.latent.sampler import Tuned
from jaxbeta_kernels.loops import scalar
from tests.kernels.joint import compiled
from tests.kernels.latent.cases import Case, H, arranged, level

TIMES = 6
STEPS = np.arange(1, TIMES + 1)
WALK = np.minimum.outer(STEPS, STEPS)
PRECISION = jb.Static(initial_mean=-3, initial_sd=1)


class NormalValues(jb.Observation):
    support = "real"

    def mean(self, given):
        return given.predictor

    def link(self, value, trials):
        return value

    def log_density(self, value, given):
        return jax.scipy.stats.norm.logpdf(value, given.predictor, jnp.exp(-given.log_precision / 2))

    def sample(self, key, given):
        return given.predictor + jnp.exp(-given.log_precision / 2) * jax.random.normal(key, given.predictor.shape)


def dense_covariance(draw, x):
    """That of the predictors, series by series, written from the model's equations."""
    series = x.shape[1]
    centring, effects = np.eye(series) - 1 / series, np.outer(x.T, x.T)
    covariance = np.kron(np.ones((series, series)), 0.3**2 + draw["mean_level_sd"] ** 2 * WALK)
    covariance += np.kron(centring, 0.4**2 + draw["mean_offset_sd"] ** 2 * WALK)
    covariance += np.kron(centring, 0.2**2 + draw["mean_x_offset_sd"] ** 2 * WALK) * effects
    for own, sd, damping in zip(np.eye(series), draw["mean_own_level_sd"], draw["mean_own_level_damping"], strict=True):
        responses = np.tril(damping ** np.abs(STEPS[:, None] - STEPS)) * sd
        start = 0.5 * damping**STEPS
        covariance += np.kron(np.diag(own), responses @ responses.T + np.outer(start, start))
    return covariance + np.kron(np.diag(draw["mean_noise_sd"] ** 2), np.eye(TIMES))


@pytest.mark.heavy
@pytest.mark.parametrize("staged", [False, True], ids=["joint", "staged"])
def test_the_white_variables_give_the_dense_likelihood_and_posterior(staged):
    """Given the parameters, the log density is quadratic in the white variables, and the predictors are linear."""
    rng = np.random.default_rng(0)
    values, x = rng.normal(-1, 0.5, (TIMES, 3)), rng.normal(size=(TIMES, 3))
    values[:2, 0] = values[3] = np.nan
    mean = (
        level()
        + jb.Offsets(initial_sd=0.4, evolution=H(0.2))
        + jb.BySeries(jb.Regression("x", initial_sd=0.2, evolution=H(0.2)))
        + jb.Independent(jb.Trend(1, initial_mean=0, initial_sd=0.5, damping=jb.Uniform(), evolution=jb.Pooled(0.3)))
        + jb.Noise(H(0.2))
    )
    model, sampler = jb.HierarchicalBeta(mean, PRECISION, observation=NormalValues()), Tuned()

    with arranged(Case(model, 3, staged)):
        problem = jax.tree.map(jnp.asarray, model.problem(values, covariates={"x": x}))
        centre, approximation = jax.jit(sampler.start)(problem)
        origin, unravel = ravel_pytree(centre.white)

        def at(white, position, values):
            def log_weight(white):
                return sampler.log_weight(position._replace(white=unravel(white)), given, approximation)[0]

            given = dataclasses.replace(problem, values=values)
            draw = sampler.named(position._replace(white=unravel(white)), given, approximation)[0]
            return *jax.value_and_grad(log_weight)(white), draw

        along_axes = compiled(jax.vmap(at, (0, None, None)))

        def integrated(position, values):
            """The log of the weight's mean, the parameters, and the predictors' mean and covariance."""
            whites = np.vstack([origin, np.eye(len(origin))])
            weights, slopes, draws = jax.device_get(along_axes(whites, position, values))
            precision = np.eye(len(origin)) - (slopes[1:] - slopes[0])
            mode = np.linalg.solve(precision, slopes[0])
            predictors = draws["predictor"].mT.reshape(len(whites), -1)
            spread = predictors[1:] - predictors[0]
            log_mean = weights[0] + slopes[0] @ mode / 2 - np.linalg.slogdet(precision)[1] / 2
            moments = predictors[0] + mode @ spread, spread.T @ np.linalg.solve(precision, spread)
            return log_mean, {name: found[0] for name, found in draws.items()}, *moments

        positions = [normal_like(jax.random.key(seed), centre) for seed in range(3)]
        found = [(integrated(p, values), integrated(p, np.nan * values)[0]) for p in positions]

    seen = np.isfinite(values.T.ravel())
    errors = values.T.ravel()[seen] + 1
    for (log_mean, draw, mean, covariance), log_prior in found:
        prior = dense_covariance(draw, x)
        marginal = (prior + np.diag(np.repeat(1 / draw["precision"], TIMES)))[seen][:, seen]
        gain = np.linalg.solve(marginal, prior[seen]).T
        assert log_mean - log_prior == pytest.approx(stats.multivariate_normal(cov=marginal).logpdf(errors), abs=1e-7)
        np.testing.assert_allclose(mean, gain @ errors - 1, atol=1e-8)
        np.testing.assert_allclose(covariance, prior - gain @ prior[seen], atol=1e-8)


def by_blackjax(density):
    warmup = blackjax.window_adaptation(blackjax.nuts, density.log_density)
    (state, tuning), _ = warmup.run(jax.random.key(0), density.start, 300)
    nuts = blackjax.nuts(density.log_density, **tuning)
    return run_inference_algorithm(jax.random.key(1), nuts, 4000, state, transform=lambda state, _: state.position)[1]


def by_numpyro(density):
    nuts = NUTS(potential_fn=lambda vector: -density.log_density(vector))
    mcmc = MCMC(nuts, num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=density.start)
    return mcmc.get_samples()


@pytest.mark.heavy
@pytest.mark.parametrize("sample", [by_blackjax, by_numpyro])
def test_nuts_on_the_log_density_agrees_with_quadrature(sample, x64):
    values = np.array([-0.9, -0.4, np.nan, -0.5, 0.2, 0.1])
    model = jb.HierarchicalBeta(level(), PRECISION, observation=NormalValues())
    density = model.log_density(model.problem(values[:, None]))
    draws = jax.jit(jax.vmap(density.draw))(sample(density))
    found = draws["mean_level_sd"], -np.log(draws["precision"][:, 0]), draws["mean_level"][:, 2]

    sd, dispersion = (x.ravel() for x in np.meshgrid(np.arange(0.005, 1.2, 0.01), np.arange(-9, 3, 0.1)))
    seen, prior = np.isfinite(values), 0.3**2 + sd[:, None, None] ** 2 * WALK
    marginal = prior[:, seen][..., seen] + np.exp(dispersion)[:, None, None] * np.eye(seen.sum())
    pulls = np.linalg.inv(marginal) @ (values[seen] + 1)
    squares = pulls @ (values[seen] + 1) + np.linalg.slogdet(marginal)[1] + (sd / 0.2) ** 2 + (dispersion + 3) ** 2
    expected = np.array([sd, dispersion, (prior[:, 2, seen] * pulls).sum(1) - 1]) @ special.softmax(-squares / 2)
    for chain, mean in zip(map(np.asarray, found), expected, strict=True):
        size = effective_sample_size(chain[None])
        assert size > 400
        assert abs(chain.mean() - mean) < 4 * chain.std() / np.sqrt(size)


def test_a_chain_that_refuses_its_first_move_teaches_the_approximation_nothing():
    model = jb.HierarchicalBeta(level(), level(-3.0) + jb.Noise(H(0.3)))
    sampler, problem = Tuned(), model.problem(np.linspace(0.2, 0.3, TIMES)[:, None])

    def adapted(problem):
        state, tuning = sampler.init(jax.random.key(0), problem)
        refused = Info(jnp.zeros(()), jnp.int32(1))
        return tuning.approximation, sampler.adapt(tuning, state, refused, problem, jnp.int32(0), 9).approximation

    jax.tree.map(np.testing.assert_array_equal, *compiled(adapted)(problem))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params, is_leaf=lambda x: hasattr(x, "eqns")):
            yield from equations(inner) if hasattr(inner, "eqns") and "loop" not in equation.params else ()


@pytest.mark.parametrize(
    ("frequency", "length", "series", "trials"),
    [
        ("MS", 48, 3, None),
        pytest.param("MS", 48, 1, 200, marks=pytest.mark.heavy),
        pytest.param("MS", 48, 51, None, marks=pytest.mark.heavy),
        pytest.param("W", 160, 2, None, marks=pytest.mark.heavy),
        pytest.param("D", 800, 1, None, marks=pytest.mark.heavy),
    ],
)
def test_every_loop_of_the_defaults_gradient_compiles(frequency, length, series, trials):
    """A step that cannot be broken down into arithmetic would run as `lax.scan`, correctly and many times as slowly."""
    values = special.expit(np.random.default_rng(0).normal(0, 0.05, (length, series)).cumsum(0) - 1)
    values = values if trials is None else (trials * values).round()
    rates = jb.read(pd.DataFrame(values, pd.date_range("2001", periods=length, freq=frequency)), trials=trials)
    model = jb.HierarchicalBeta().resolve(rates)
    sampler, problem = model.sampler(None), jax.tree.map(jnp.asarray, model.problems(rates)[0])
    position, approximation = jax.eval_shape(sampler.start, problem)
    with mock.patch.object(scalar, "can_compile", wraps=scalar.can_compile) as asked:
        traced = jax.make_jaxpr(jax.grad(sampler.log_weight, has_aux=True))(position, problem, approximation)

    found = list(equations(traced))
    loops = [equation.params["loop"] for equation in found if equation.primitive.name == "lane_scan"]
    assert any(loop.carries for loop in loops)
    assert not {"scan", "while"} & {equation.primitive.name for equation in found}
    assert all(map(scalar.can_compile, [loop.step for loop in loops] + [call.args[0] for call in asked.call_args_list]))
