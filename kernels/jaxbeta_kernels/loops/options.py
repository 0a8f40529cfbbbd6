"""The options with which XLA compiles every program of this project."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# With the library that XLA hands large sums to, JAX 0.10.2 gets a vmapped product and sum wrong.
_SOUND = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {
        **_SOUND,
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


def jit(function: Callable[Arguments, Result], **settings: Any) -> Callable[Arguments, Result]:
    """`jax.jit`, with the option that sound results need. Inside a caller's transformation it can have none."""
    inner = jax.jit(function, **settings)

    @functools.cache
    def outermost() -> Callable[Arguments, Result]:
        options = {name: value for name, value in _SOUND.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=options, **settings)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        probe = jax.lax.neg(1.0)  # Inside `jit` even this is traced.
        is_nested = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((probe, arguments, keywords)))
        return (inner if is_nested else outermost())(*arguments, **keywords)

    return call


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
