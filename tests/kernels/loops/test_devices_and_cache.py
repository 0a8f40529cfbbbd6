"""`lane_scan` on several devices, and in JAX's persistent cache."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxbeta_kernels.loops import lane_scan
from tests.kernels.loops.test_lane_scan import arguments, compiled_loops, random_loop, total

LOOP = """
import functools, jax, jax.numpy as jnp, numpy as np
from jaxbeta_kernels.loops import cpu, lane_scan

def last(scan, weight, first, rows):
    level, rows = scan(lambda level, x: (jnp.tanh(weight * level + x), level * x), first, rows)
    return level + rows.sum()

def gradients(scan):
    return jax.vmap(jax.value_and_grad(functools.partial(last, scan), (1, 2)), (None, 0, 0))

given = np.float32(0.7), np.linspace(-1, 1, 12, dtype="f"), np.sin(np.arange(60, dtype="f")).reshape(12, 5)

def check(found):
    expected = gradients(jax.lax.scan)(*given)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), found, expected)
"""


def run(script, **variables):
    command = [sys.executable, "-c", LOOP + script]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.heavy
def test_each_device_runs_its_own_lanes():
    script = """
mesh, chain = jax.sharding.Mesh(jax.devices(), "chain"), jax.P("chain")
specs = dict(in_specs=(jax.P(), chain, chain), out_specs=chain, check_vma=False)
program = jax.jit(jax.shard_map(gradients(lane_scan), mesh=mesh, **specs)).lower(*given).compile()
check(found := program(*given))
print(len(found[0].devices()), program.as_text().count(f'target="{cpu.PREFIX}'), "all-gather" in program.as_text())
"""
    assert run(script, JAX_NUM_CPU_DEVICES="3") == ["3", "2", "False"]


def test_arrays_on_a_mesh_keep_the_compiled_gradient():
    there = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:1], "chain"), jax.P())
    gradient = jax.vmap(jax.grad(total(random_loop(0, lane_scan))))
    assert compiled_loops(gradient, *jax.device_put(arguments(0, (4,), np.float32), there)) == 2


def test_a_shard_map_that_tracks_variation_is_refused():
    mesh, chain = jax.sharding.Mesh(jax.devices()[:1], "chain"), jax.P("chain")

    @jax.shard_map(mesh=mesh, in_specs=chain, out_specs=chain)
    def totals(rows):
        return lane_scan(lambda so_far, x: (so_far + x, so_far), rows[0], rows)[1]

    with pytest.raises(ValueError, match="check_vma=False"):
        totals(np.ones(3))


@pytest.mark.heavy
def test_a_second_process_runs_the_program_that_the_first_compiled(tmp_path):
    script = """
lowered, events = jax.jit(gradients(lane_scan)).lower(*given), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
program = lowered.compile()
print(cpu.PREFIX in program.as_text(), "/jax/compilation_cache/cache_hits" in events)
check(program(*given))
"""
    variables = {
        "JAX_ENABLE_COMPILATION_CACHE": "1",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert [run(script, **variables) for _ in range(2)] == [["True", "False"], ["True", "True"]]
