"""The joint distribution of the unknowns and the shares, against the model's own forward simulation in NumPy."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.models.dirichlet.forward import simulate
from jaxbeta_kernels.dirichlet.sampler import Joint
from jaxbeta_kernels.observations.dirichlet import at_its_shape
from tests.kernels import joint

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
TIMES, REPLICATES, H = 6, 2048, jb.HalfNormal
STATIC = jb.Static(initial_mean=-3.5, initial_sd=0.8)
CASES = {
    "shared": jb.DynamicDirichlet(
        jb.Trend(1, initial_mean=[[0.5], [0], [-1]], initial_sd=0.5, evolution=H([[0.2], [0.4], [0.6]]), df=4)
        + jb.Fourier(4, 1, initial_mean=0.1, initial_sd=0.4, evolution=jb.Fixed(0)),
        STATIC,
    ),
    "own-and-moving": jb.DynamicDirichlet(
        jb.Independent(jb.Trend(1, initial_sd=0.5, evolution=jb.Pooled(0.3), damping=jb.Uniform(), df=4))
        + jb.Static(initial_sd=0.5)
        + jb.Regression("x", initial_sd=0.4),
        jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=H(0.3), df=5) + jb.Regression("z", initial_sd=0.3),
    ),
}


class WithoutTheSum(Joint):
    """Forgets to divide the parts' gamma densities by that of their sum."""

    def log_weight(self, position, problem, approximation):
        value, found = super().log_weight(position, problem, approximation)
        return value + problem.rows.observed[:, 0] @ at_its_shape(found.log_mass - found.dispersion), found


def excesses(sampler, model, replicates=REPLICATES):
    """The data lack the first part at one time, and all of them at another."""
    rng = np.random.default_rng(0)
    values = rng.dirichlet([9, 6, 3], TIMES)
    values[1, 0] = values[3] = np.nan
    covariates = pd.DataFrame(rng.normal(size=(TIMES, 4)), columns=["x:a", "x:b", "x:c", "z"])
    rates = jb.Rates(values, pd.RangeIndex(TIMES), ("a", "b", "c"), covariates=covariates)
    (problem,) = model.resolve(rates).problems(rates)

    drawn = [simulate(key, problem, {}) for key in jax.random.split(jax.random.key(0), replicates)]
    truth, log_shapes = jax.tree.map(lambda *arrays: np.stack(arrays), *drawn)
    gammas = np.where(np.isnan(values), np.nan, stats.loggamma.rvs(np.exp(log_shapes), random_state=rng))
    log_y = gammas - special.logsumexp(np.nan_to_num(gammas, nan=-1e300), axis=-1, keepdims=True)
    draws = joint.last_draws(sampler, dataclasses.replace(problem, values=log_y[0]), log_y)
    return joint.excesses(joint.scores(truth, draws, log_y))


@pytest.mark.parametrize("case", CASES)
def test_the_chains_draw_from_the_joint_distribution(case):
    assert not excesses(Joint(), CASES[case])


def test_a_forgotten_term_of_the_density_is_found_in_the_precision():
    found = excesses(WithoutTheSum(), jb.DynamicDirichlet(jb.Static(initial_sd=0.5), STATIC), 256)
    assert "precision [0]" in found
