"""Compiling a sampler's program with the options that make it fast on a CPU, for that program alone."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbeta import devices, xla

_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # With the older code generator a sweep both compiles and runs faster.
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Each core has a chain of its own already.
    # The library that XLA hands large sums to is slow on short axes, and a loop that calls it is not compiled whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def compiler_options(backend: str) -> dict[str, Any]:
    """Those of the options for a CPU that this JAX knows."""

    def known(option: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(option)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if backend == "cpu" and known({name: value})}


def compiled(lowered: Any) -> Callable[..., Any]:
    """The executable of a lowered function of flat arguments, for the device in use."""
    platform = devices.platform()
    if platform == "cpu" and not xla.is_chosen():
        # This rests on JAX's private names. Should they change, a sweep is slower but still right.
        with contextlib.suppress(AttributeError, ImportError, KeyError, TypeError):
            if executable := _with_small_loops(lowered):
                return executable
    return lowered.compile(compiler_options(platform))


def _with_small_loops(lowered: Any) -> Callable[..., Any] | None:
    """The executable as the command line's flag would make it, if it is a plain one for a single device.

    JAX has no way to pass XLA's map of extra options, so they are appended to the options' serialised form.
    """
    from jax._src import compiler

    lowering = lowered._lowering
    facts, placed = lowering.compile_args, list(lowering._device_list)
    if len(placed) > 1 or lowering.const_args or facts["host_callbacks"] or facts["ordered_effects"]:
        return None
    options = compiler.get_compile_options(
        1, 1, np.array([placed]), env_options_overrides=compiler_options("cpu"), backend=facts["backend"]
    )
    entries = (_field(1, name.encode()) + _field(2, value.encode()) for name, value in xla.EXTRA_OPTIONS.items())
    # CompileOptionsProto.executable_build_options.debug_options.xla_backend_extra_options
    extra = _field(3, _field(3, b"".join(_field(500, entry) for entry in entries)))
    options = type(options).ParseFromString(options.SerializeAsString() + extra)
    executable = compiler.compile_or_get_cached(
        facts["backend"], lowering.stablehlo(), np.array(placed), options, [], lowering._device_list
    )
    execute, used, results = executable.execute_sharded, sorted(facts["kept_var_idx"]), lowered.out_tree

    def call(*leaves: Any) -> Any:
        arguments = jax.device_put([leaves[number] for number in used], placed[0])
        return results.unflatten(shards[0] for shards in execute(arguments).disassemble_into_single_device_arrays())

    return call


def _field(number: int, content: bytes) -> bytes:
    """A field of a protocol buffer that holds a string or a message."""
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
