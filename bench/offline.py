"""Compile for an NVIDIA GPU or a TPU with the vendor's own compiler, and no such device.

`compile_for` starts `python -m bench.offline` with no network, since those libraries would ask it about a cloud.
"""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from bench.hlo import Launches

_VARIABLES = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "XLA_FLAGS": "--xla_gpu_autotune_level=0",  # Tuning would run kernels.
}


class Gpu(NamedTuple):
    """What XLA must know of a card: its compute capability, and its multiprocessors with their threads and KiB."""

    major: int
    minor: int
    processors: int
    threads: int
    shared_memory: int
    gigabytes: int
    gigabytes_a_second: int
    cache_megabytes: int


GPUS = {
    "T4": Gpu(7, 5, 40, 1024, 64, 16, 320, 4),
    "A100": Gpu(8, 0, 108, 2048, 163, 40, 1555, 40),
    "H100": Gpu(9, 0, 132, 2048, 227, 80, 3350, 50),
}


class Compiled(NamedTuple):
    """One program. The counts are for a GPU alone.

    Attributes:
        seconds: The CPU seconds to trace, lower and compile it, with those of `ptxas` standing in for the driver's.
        memory: The bytes of its arguments, results and scratch space.
        calls: The targets of its custom calls, one for each.
        kernels: As `Launches.total`.
        turns: As `Launches.turns`.
        spilled: The most bytes of registers that one of our PTX kernels spills.
    """

    seconds: float
    memory: int
    calls: list[str]
    kernels: int = 0
    turns: tuple[int, ...] = ()
    spilled: int = 0

    @property
    def loops(self) -> int:
        """The `lane_scan`s that are one kernel each."""
        return sum(call.startswith(("__gpu$xla.gpu.ptx", "mosaic_gpu")) for call in self.calls)


def lacking(device: str) -> str | None:
    """Why nothing can be compiled here for this device, which is "TPU" or one of `GPUS`."""
    extra, modules = ("tpu", ["libtpu"]) if device == "TPU" else ("cuda", ["jax_cuda12_plugin", "jax_cuda13_plugin"])
    if not any(map(importlib.util.find_spec, modules)):
        return f"it needs jaxbeta[{extra}]"
    return None if shutil.which("unshare") else "it needs Linux's unshare"


def compile_for(device: str, dtype: str, programs: str, backend: str | None = None, **options: Any) -> list[Compiled]:
    """Each of the programs that the function of this name in `bench.programs` gives for these options."""
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", "bench.offline"]
    request = json.dumps([device, dtype, programs, backend, options])
    place: Any = {"cwd": Path(__file__).parents[1], "env": os.environ | _VARIABLES}
    printed = subprocess.run([*command, request], check=True, stdout=subprocess.PIPE, text=True, **place).stdout
    return [Compiled(*facts) for facts in json.loads(printed.splitlines()[-1])]


def _device(name: str) -> Any:
    from jax.experimental.topologies import get_topology_desc

    if name == "TPU":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    gpu = GPUS[name]
    target = f"""
        platform_name: "CUDA"  device_description_str: "{name}"  dnn_version_info {{ major: 9 }}
        gpu_device_info {{
            cuda_compute_capability {{ major: {gpu.major} minor: {gpu.minor} }}
            core_count: {gpu.processors}  fpus_per_core: 64  clock_rate_ghz: 1.5
            threads_per_core_limit: {gpu.threads}  threads_per_block_limit: 1024  threads_per_warp: 32
            registers_per_core_limit: 65536  registers_per_block_limit: 65536
            shared_memory_per_core: {gpu.shared_memory * 2**10}  shared_memory_per_block: 49152
            shared_memory_per_block_optin: {gpu.shared_memory * 2**10}
            device_memory_size: {gpu.gigabytes * 10**9}  memory_bandwidth: {gpu.gigabytes_a_second * 10**9}
            l2_cache_size: {gpu.cache_megabytes * 2**20}
            block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        }}"""
    return get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def _spilled(ptx: str, gpu: Gpu) -> int:
    """Assemble a kernel. XLA leaves that to the driver, so its own compilation would pass a faulty one."""
    import nvidia

    assembler = next(path for folder in nvidia.__path__ for path in Path(folder).glob("*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "loop.ptx").write_text(ptx)
        command = [assembler, "--verbose", f"--gpu-name=sm_{gpu.major}{gpu.minor}", "loop.ptx"]
        report = subprocess.run(command, check=True, stderr=subprocess.PIPE, text=True, cwd=folder).stderr
    return max(map(int, re.findall(r"(\d+) bytes spill stores", report)))


def _compiled(name: str, function: Any, shapes: Any) -> Compiled:
    import jax

    from jaxbeta_kernels.loops import compiler_options

    began = sum(os.times()[:4])
    lowered = jax.jit(function).lower(*shapes)
    compiled = lowered.compile(compiler_options("tpu" if name == "TPU" else "cuda"))
    text = compiled.as_text()
    kernels = {json.loads(literal) for literal in re.findall(r'kernel_data = (".*?")(?=, grid_x)', text)}
    spilled = max((_spilled(ptx, GPUS[name]) for ptx in kernels), default=0)
    seconds = sum(os.times()[:4]) - began
    memory = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    calls = re.findall(r'custom_call_target="(.*?)"', text)
    if name == "TPU":
        return Compiled(seconds, size, calls)
    launches = Launches(text)
    return Compiled(seconds, size, calls, launches.total, tuple(launches.turns), spilled)


def _main(name: str, dtype: str, programs: str, backend: str | None, options: dict[str, Any]) -> None:
    import jax

    from jaxbeta.arithmetic import arithmetic
    from jaxbeta_kernels.loops import using

    there = jax.NamedSharding(jax.sharding.Mesh([_device(name)], "device"), jax.P())
    found = []
    with arithmetic(dtype):
        for function, arguments in getattr(importlib.import_module("bench.programs"), programs)(**options):
            shapes = jax.eval_shape(lambda given: given, arguments)
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), shapes)
            with using(backend) if backend else contextlib.nullcontext():
                found.append(_compiled(name, function, shapes))
    print(json.dumps(found))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
