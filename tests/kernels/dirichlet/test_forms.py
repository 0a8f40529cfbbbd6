"""The sampler in other people's code."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC

import jaxbeta as jb
from jaxbeta_kernels.loops.backends import compiles_every_loop
from jaxbeta_kernels.numpyro import SamplerKernel


def test_the_defaults_gradient_has_no_loop_that_must_run_as_a_scan():
    values = np.random.default_rng(0).dirichlet([30, 15, 5], 12)
    rates = jb.read(pd.DataFrame(values, pd.date_range("2000", periods=12, freq="QS"), ["a", "b", "c"]))
    model = jb.DynamicDirichlet().resolve(rates)
    density = model.log_density(model.problems(rates)[0])
    assert compiles_every_loop(jax.make_jaxpr(jax.grad(density.log_density))(density.start).jaxpr)


def test_warm_up_takes_a_model_that_has_no_season_and_so_no_block_by_series():
    rates = jb.read(np.random.default_rng(0).dirichlet([30, 15], 8))
    model = jb.DynamicDirichlet(jb.Static()).resolve(rates)
    state, _ = jax.eval_shape(lambda x: model.sampler(None).warm_up(jax.random.key(0), x, 10), model.problems(rates)[0])
    assert state.position.series.size == 0


@pytest.mark.slow
def test_numpyro_runs_it_in_float32_and_blackjax_takes_its_state(x64):
    shapes = np.array([30, 15, 5])
    rates = jb.read(np.random.default_rng(0).dirichlet(shapes, 50))
    model = jb.DynamicDirichlet(jb.Static()).resolve(rates)
    problem = jax.tree.map(lambda x: x.astype("float32") if x.dtype.kind == "f" else x, model.problems(rates)[0])
    mcmc = MCMC(SamplerKernel(model.sampler(None)), num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), problem)
    draws, last = mcmc.get_samples(), mcmc.last_state
    assert {values.dtype for values in draws.values()} == {np.dtype("float32")}
    found = draws["mu"][:, 0] * draws["precision"][:, None]
    assert (abs(found.mean(0) - shapes) < 3 * found.std(0)).all()
    assert (found.std(0) < 0.25 * shapes).all()

    algorithm = model.sampler(None).algorithm(jax.tree.map(jax.numpy.asarray, problem), last.tuning)
    state, _ = jax.eval_shape(algorithm.step, jax.random.key(1), algorithm.init(last.state))
    assert jax.tree.map(lambda x: (x.shape, x.dtype), state) == jax.tree.map(lambda x: (x.shape, x.dtype), last.state)
