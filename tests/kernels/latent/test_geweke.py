"""Chains on data from the prior must give back the prior, jointly with those data."""

import jax.numpy as jnp
import pytest

from jaxbeta_kernels.hamiltonian import sampler
from jaxbeta_kernels.latent import coordinates, posterior, stages
from tests.kernels.joint import excesses
from tests.kernels.latent.cases import CASES, patched, scores

QUICK = ("default", "default-staged")


@pytest.mark.parametrize("case", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES])
def test_chains_keep_the_joint_distribution(case):
    assert not excesses(scores(CASES[case], 1024 if case in QUICK else 2048))


def forget_the_jacobian_of_the_dispersion():
    dispersion = coordinates.dispersion
    return patched(coordinates, "dispersion", lambda *given: (dispersion(*given)[0], 0.0))


def forget_the_correction_of_the_offsets_stage():
    offsets = stages._offsets
    return patched(stages, "_offsets", lambda *given: (0.0, *offsets(*given)[1:]))


def forget_the_variances_in_the_residual():
    residual = posterior._residual

    def wrong(problem, sites, *rest):
        return residual(problem, sites, *rest) - 0.5 * (sites.observed * jnp.log(rest[-1])).sum() / len(sites.observed)

    return patched(posterior, "_residual", wrong)


def let_the_start_choose_the_length_of_a_trajectory():
    trajectory = sampler.trajectory

    def irreversible(log_weight, given, factors, start, step, count):
        return trajectory(log_weight, given, factors, start, step, jnp.where(start[0].shared[0] > 0, 1, count))

    return patched(sampler, "trajectory", irreversible)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [
        forget_the_jacobian_of_the_dispersion,
        forget_the_correction_of_the_offsets_stage,
        forget_the_variances_in_the_residual,
        let_the_start_choose_the_length_of_a_trajectory,
    ],
)
def test_a_planted_bug_is_found(plant):
    with plant():
        assert excesses(scores(CASES["plain-staged"], 1024))
