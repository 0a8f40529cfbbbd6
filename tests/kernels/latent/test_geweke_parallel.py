"""Joint-distribution tests of the sampler that is parallel in time."""

import jax
import numpy as np
import pytest

from jaxbeta_kernels.latent.parallel import Parallel
from jaxbeta_kernels.latent.sampler import Tuned
from jaxbeta_kernels.statespace.feedback import Feedback
from tests.kernels.latent.test_geweke import CASES, limit, problem_for, scores

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def parallel_scores(case):
    return scores(Parallel(), *CASES[case][1:], 1500)


@pytest.mark.parametrize("case", ["half-normal"])
def test_a_sweep_keeps_the_joint_distribution(case):
    z = parallel_scores(case)
    assert np.abs(z).max() < limit(z)


@pytest.mark.parametrize("case", ["independent-ordered"])
def test_a_key_gives_the_sequential_samplers_sweep(case):
    """So the joint-distribution tests of that sampler speak for this one too."""
    problem = problem_for(*CASES[case][1:])[1]
    state, tuning = jax.jit(Tuned().init)(jax.random.key(0), problem)
    sweeps = jax.jit(Tuned().step), jax.jit(Parallel().step)
    for key in jax.random.split(jax.random.key(1), 20):
        expected, found = (sweep(key, state, problem, tuning) for sweep in sweeps)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7), found, expected)
        state = expected[0]


def test_a_map_that_is_not_its_inverses_inverse_is_found(monkeypatch):
    products = Feedback.products

    def without_the_gains(self, *given):
        return products(self._replace(shocks=self.shocks._replace(gains=0 * self.shocks.gains)), *given)

    monkeypatch.setattr(Feedback, "products", without_the_gains)
    z = parallel_scores("static-one-series")
    assert np.abs(z).max() > limit(z)
