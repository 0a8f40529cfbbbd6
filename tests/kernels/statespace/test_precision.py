"""An accelerator multiplies float32 at far lower precision, unless the lowered program asks otherwise."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxbeta as jb
from jaxbeta_kernels import statespace
from jaxbeta_kernels.hierarchical import StateBlock, laplace_marginal
from jaxbeta_kernels.statespace import start

pytestmark = pytest.mark.heavy

Y = np.full((5, 2), 0.3, "float32")


def assert_highest(function, argument):
    def total(x):
        return sum(leaf.sum() for leaf in jax.tree.leaves(function(x)))

    text = jax.jit(jax.value_and_grad(total)).trace(argument).lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.parametrize(
    "function",
    [
        lambda system: statespace.log_likelihood(system, Y),
        lambda system: jax.grad(statespace.log_likelihood)(system, Y),
        lambda system: statespace.smooth(system, Y),
        lambda system: statespace.kalman_filter(system, Y),
        lambda system: statespace.draw_states(jax.random.key(0), system, Y),
    ],
    ids=["log_likelihood", "second derivative", "smooth", "filter", "draw_states"],
)
def test_the_kalman_functions_and_their_gradients_multiply_at_full_precision(function, random_system):
    assert_highest(function, jax.tree.map(np.float32, random_system(0)[0]))


@pytest.mark.slow
def test_so_do_the_laplace_approximation_and_the_state_block():
    problem = jb.HierarchicalBeta(jb.Trend(1, initial_sd=1, evolution=jb.HalfNormal(1))).problem(Y[:, :1])

    def both(x):
        block = StateBlock(problem, x, x, x)
        return laplace_marginal(problem, x, x, x), block.log_weight(np.zeros(block.size))

    assert_highest(both, np.float32(1))


def test_so_does_building_a_problem():
    def problem(x):
        known = {"initial_sd": x, "evolution": jb.Fixed(0)}
        level = jb.Independent(jb.Trend(1, initial_sd=x, evolution=jb.Fixed(x)))
        return jb.HierarchicalBeta(jb.Seasonal(4, **known) + level + jb.Independent(jb.Fourier(4, 1, **known))).problem(
            Y
        )

    assert_highest(problem, np.float32(1))


@pytest.mark.usefixtures("x64")
def test_the_derivatives_of_the_qr_factor_match_differences():
    check_grads(jax.jit(start.absorb), (np.random.default_rng(0).normal(size=(4, 3)),), order=2)
