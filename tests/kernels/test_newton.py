import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxbeta_kernels.newton import maximise

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_gaussian_is_solved_and_integrated_exactly(size):
    rng = np.random.default_rng(size)
    root, mean = rng.normal(size=(size, size)), rng.normal(size=size)
    precision = root @ root.T + np.eye(size)

    @jax.jit
    def run(mean):
        top = maximise(lambda x: -0.5 * (x - mean) @ precision @ (x - mean), jnp.zeros(size), steps=2)
        return top.position, top.covariance, top.log_integral, top.converged

    position, covariance, log_integral, converged = run(mean)
    assert converged
    np.testing.assert_allclose(position, mean, rtol=1e-12)
    np.testing.assert_allclose(covariance, np.linalg.inv(precision), rtol=1e-10)
    assert log_integral == pytest.approx(-stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(mean))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_gives_stirlings_formula_and_flags_its_bad_member(dtype):
    def run(shape):
        top = maximise(lambda x: shape * x - jnp.exp(x), jnp.zeros_like(shape), steps=14, max_step=2.0)
        return top.position, top.log_integral, top.converged

    shapes = np.array([0.5, 30, 1000, np.nan, -1], dtype)
    position, log_integral, converged = jax.jit(jax.vmap(run))(shapes)
    assert position.dtype == dtype
    assert converged.tolist() == [True, True, True, False, False]
    np.testing.assert_allclose(position[:3], np.log(shapes[:3]), rtol=1e-5)
    np.testing.assert_allclose(log_integral[1:3], special.gammaln(shapes[1:3]) - 1 / (12 * shapes[1:3]), rtol=1e-5)


def test_it_climbs_out_of_a_region_that_is_not_concave():
    top = jax.jit(lambda start: maximise(lambda x: -jnp.log1p((x**2).sum()), start, steps=25))(np.array([5.0, -3.0]))
    assert top.converged
    np.testing.assert_allclose(top.position, 0, atol=1e-8)


def test_a_step_out_of_the_domain_is_retried():
    top = jax.jit(lambda start: maximise(lambda x: jnp.log(x) - x, start, steps=14))(5.0)
    assert top.position == pytest.approx(1)


def test_derivatives_are_exact_even_with_a_stand_in_for_the_hessian():
    def position(shape):
        return maximise(lambda x: shape * x - jnp.exp(x), 1.0, information=lambda _: 1.2 * shape, steps=25).position

    assert jax.jit(jax.grad(position))(3.0) == pytest.approx(1 / 3)
    assert jax.jit(jax.grad(jax.grad(position)))(3.0) == pytest.approx(-1 / 9)


def test_two_dimensions_need_no_library_call():
    def run(scale):
        return maximise(lambda x: -jnp.cosh(x - scale).sum() - x.prod() / 4, jnp.zeros(2)).log_integral

    assert "custom_call" not in jax.jit(jax.grad(run)).lower(1.0).as_text()
