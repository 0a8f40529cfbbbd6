"""Compile for an A100 or a TPU v5e with the vendor's own compiler, and no such device.

`compile_for` starts `python -m bench.offline` with no network, since those libraries would ask it about a cloud.
"""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from bench.hlo import Cost, Tally

_LIBRARIES = {"cuda": "jax_cuda12_plugin", "tpu": "libtpu"}
_VARIABLES = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "XLA_FLAGS": "--xla_gpu_autotune_level=0",  # Tuning would run kernels.
}
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 1555 * 10**9,
    "device_memory_size": 42 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Compiled(NamedTuple):
    """One program. `total` and `unknown` are as in `Tally`, and for CUDA alone."""

    seconds: float
    memory: int
    workarounds: list[str]
    """The host callbacks and the CPU's workarounds that the compiler was given."""
    total: Cost | None
    unknown: list[tuple[int, Cost]]


def lacking(platform: str) -> str | None:
    """Why nothing can be compiled for this platform here."""
    if not importlib.util.find_spec(_LIBRARIES[platform]):
        return f"it needs jaxbeta[{platform}]"
    return None if shutil.which("unshare") else "it needs Linux's unshare"


def compile_for(platform: str, dtype: str, programs: str, **options: Any) -> list[Compiled]:
    """Each of the programs that the function of this name in `bench.programs` gives for these options."""
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", "bench.offline"]
    request = json.dumps([platform, dtype, programs, options])
    place: Any = {"cwd": Path(__file__).parents[1], "env": os.environ | _VARIABLES}
    printed = subprocess.run([*command, request], check=True, stdout=subprocess.PIPE, text=True, **place).stdout
    return [
        Compiled(*facts, total and Cost(*total), [(times, Cost(*cost)) for times, cost in unknown])
        for *facts, total, unknown in json.loads(printed.splitlines()[-1])
    ]


def _device(platform: str) -> Any:
    from jax.experimental.topologies import get_topology_desc

    if platform == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" dnn_version_info {{ major: 9 }} '
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }}"
    )
    return get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def _main(platform: str, dtype: str, name: str, options: dict[str, Any]) -> None:
    import jax

    from bench import programs
    from jaxbeta.arithmetic import arithmetic

    there, found = jax.NamedSharding(jax.sharding.Mesh([_device(platform)], "device"), jax.P()), []
    with arithmetic(dtype):
        for function, arguments in getattr(programs, name)(**options):
            shapes = jax.eval_shape(lambda given: given, arguments)
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), shapes)
            began = time.perf_counter()
            lowered = jax.jit(function).lower(*shapes)
            compiled = lowered.compile()
            seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
            size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
            workarounds = re.findall(
                r"optimization_barrier|stablehlo\.sort|custom_call @\w*callback", lowered.as_text()
            )
            tally = Tally(compiled.as_text()) if platform == "cuda" else None
            found.append(Compiled(seconds, size, workarounds, tally and tally.total, tally.unknown if tally else []))
    print(json.dumps(found))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
