"""The options of XLA."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta_kernels import loops


def test_a_vmapped_product_and_sum_is_right_in_our_programs():
    """JAX 0.10.2 gets the last of these rows wrong under a plain `jit`."""
    rows = np.random.default_rng(0).normal(size=(32_769, 3)).astype(np.float32)

    def squares(rows):
        return jax.vmap(lambda row: ((jnp.eye(3) @ row) ** 2).sum())(rows)

    programs = loops.jit(squares), jax.jit(squares, compiler_options=loops.compiler_options("cpu"))
    for program in programs:
        np.testing.assert_allclose(program(rows), (rows**2).sum(1), rtol=1e-5)


def test_our_programs_run_inside_a_callers():
    double = loops.jit(lambda x: 2 * x)
    assert jax.jit(lambda x: double(x) + double(1.0))(3.0) == 8
    assert jax.grad(double)(1.0) == 2
