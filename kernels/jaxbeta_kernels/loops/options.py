"""The options with which XLA compiles every program of this project."""

import functools
from collections.abc import Callable
from typing import Any

import jax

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
def compiler_options(platform: str, in_loops: bool = False) -> dict[str, Any]:
    """The options for `jax.jit` or `compile`, as far as this JAX knows them.

    Args:
        platform: Such as "cpu".
        in_loops: Whether nearly all the work is in `lane_scan`. The rest then need not be optimised as far, and
            compiles a third sooner.
    """
    options = _OPTIONS.get(platform, {})
    if in_loops and platform == "cpu":
        options = options | {"xla_backend_optimization_level": 1}
    return {name: value for name, value in options.items() if _is_known(name, value)}


def jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit`, with the option that sound results need. Inside a caller's transformation it can have none."""
    inner = jax.jit(function, **settings)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        options = {name: value for name, value in _SOUND.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=options, **settings)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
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
