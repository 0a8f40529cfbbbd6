"""The options with which XLA compiles every program of this project."""

import functools
from typing import Any

import jax

_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {
        # With the library that XLA hands large sums to, JAX 0.10.2 gets a vmapped product and sum wrong.
        "xla_cpu_experimental_ynn_fusion_type": "",
        # Each core has chains of its own, and the arrays of one call are too small to share out.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_prefer_vector_width": 512,
        # The older code generator compiles in half the time.
        "xla_cpu_use_fusion_emitters": False,
        # Cutting a program up to compile it in parallel costs half as much again.
        "xla_cpu_parallel_codegen_split_count": 1,
    }
}


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """The options for `jax.jit` or `compile` on a platform, such as "cpu", as far as this JAX knows them."""
    return {name: value for name, value in _OPTIONS.get(platform, {}).items() if _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
