"""The GPU back ends against `lax.scan` with no GPU: PTX's source runs on the CPU, and Mosaic's in an interpreter."""

import ctypes
import functools
import re

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jax.extend.mlir import ir

from bench import programs
from jaxbeta_kernels.loops import backends, lane_map, lane_scan, ptx, using
from tests.kernels.loops.test_lane_scan import agree, arguments, random_loop, total

pytestmark = pytest.mark.usefixtures("x64")
GUARD = 256
"""The numbers on each side of an array, which no thread may change."""


def launch_of(text):
    with ir.Context():
        return {entry.name: entry.attr.value for entry in ir.DictAttr(ir.Attribute.parse(text))}


def run_threads(launch, results, *operands):
    """Launch a kernel as XLA would, one thread after another. Its two special registers become variables."""
    source = re.sub(r"declare i32 (@llvm\.nvvm\S+)\(\)", r"\1 = global i32 0", launch["kernel_data"])
    source = re.sub(r"call i32 (@llvm\.nvvm\S+)\(\)", r"load i32, ptr \1", source)
    source = source.replace("llvm.nvvm.read.ptx.sreg.", "").replace("ptx_kernel ", "")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source, llvm.create_context()), machine)
    engine.finalize_object()
    arrays = [*map(np.asarray, operands), *(np.full(result.shape, np.nan, result.dtype) for result in results)]
    buffers = [np.pad(array.ravel(), GUARD, constant_values=np.nan) for array in arrays]
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))(engine.get_function_address(launch["name"]))
    block, place = (ctypes.c_int32.from_address(engine.get_global_value_address(x)) for x in ("ctaid.x", "tid.x"))
    for block.value, place.value in np.ndindex(launch["grid_x"], launch["block_x"]):
        kernel(*(buffer[GUARD:].ctypes.data for buffer in buffers))
    assert all(np.isnan(buffer[:GUARD]).all() and np.isnan(buffer[-GUARD:]).all() for buffer in buffers)
    return [buffer[GUARD:-GUARD].reshape(x.shape) for buffer, x in zip(buffers[len(operands) :], results, strict=True)]


def ffi_call(target, results, custom_call_api_version, legacy_backend_config):
    """The arrays travel as bytes, since a callback may run in a thread that would round float64."""
    launch, dtype = launch_of(legacy_backend_config), results[0].dtype
    shapes = [jax.ShapeDtypeStruct((*result.shape, dtype.itemsize), np.uint8) for result in results]

    def kernel(*operands):
        found = run_threads(launch, results, *(np.asarray(operand).view(dtype) for operand in operands))
        return [array[..., None].view(np.uint8) for array in found]

    def call(*operands):
        found = jax.pure_callback(kernel, shapes, *(jax.lax.bitcast_convert_type(x, np.uint8) for x in operands))
        return [jax.lax.bitcast_convert_type(array, dtype) for array in found]

    return call


def interpreted(body, out_type, grid, **options):
    """Pallas's public interpreter knows neither a named axis of the grid nor layouts, so the fixture replaces them."""
    return pl.pallas_call(body, out_type, grid=grid, interpret=True)


@pytest.fixture(params=backends.BY_PLATFORM["cuda"])
def backend(request, monkeypatch):
    monkeypatch.setattr(ptx, "_assemble", lambda source: source)
    monkeypatch.setattr(jax.ffi, "ffi_call", ffi_call)
    monkeypatch.setattr(plgpu, "kernel", interpreted)
    monkeypatch.setattr(plgpu, "layout_cast", lambda x, layout: x)
    monkeypatch.setattr(jax.lax, "axis_index", lambda name: pl.program_id(0))
    with using(request.param):
        yield request.param


def for_cuda(function, *given):
    return jax.jit(function).trace(*given).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(("seed", "lanes"), [(0, 1), (1, 131)])
def test_values_and_gradients_of_any_number_of_lanes(backend, seed, lanes):
    agree(lambda loop: jax.vmap(jax.value_and_grad(total(loop), (0, 1, 2))), seed, arguments(seed, (lanes,)))


def test_float32_with_shared_arrays_and_nested_lanes(backend):
    matrix, _, rows = arguments(3, dtype=np.float32)
    firsts = arguments(3, (2, 70), np.float32)[1]
    agree(lambda loop: jax.vmap(jax.vmap(loop, (None, 0, None)), (None, 0, None)), 3, (matrix, firsts, rows), 1e-4)


def test_the_check_of_first_use_passes(backend):
    backends.check(backend, jax.devices()[0], np.float32)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_keep_their_limits(backend, dtype):
    x = np.array([0, -1, 1, 0.5, 1.5, -2.5, 1e-20, 30, -1e3, 1e30, np.inf, -np.inf, np.nan], dtype)
    names = ["exp", "log", "sqrt", "floor", "abs", "reciprocal"]
    found = lane_map(lambda x: [getattr(jnp, name)(x) for name in names], x)
    for name, values in zip(names, found, strict=True):
        np.testing.assert_allclose(values, getattr(jnp, name)(x), rtol=8 * np.finfo(dtype).eps, err_msg=name)


def mapped(scan, scale, rows):
    return scan(lambda _, row: ((), jnp.tanh(scale * row).sum() * scale[0]), (), rows)[1].sum()


def test_a_map_and_its_gradient_agree_with_scan(backend):
    given = np.random.default_rng(0).normal(size=(5, 2)), np.random.default_rng(1).normal(size=(5, 30, 2))
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(functools.partial(mapped, scan), (0, 1))))(*given)
        for scan in (lane_scan, jax.lax.scan)
    )
    jax.tree.map(np.testing.assert_allclose, found, expected)


@pytest.mark.parametrize(
    "step",
    [
        lambda total, x: (total + x, x * x),
        lambda total, x: (total + x, total),
        lambda total, x: (total + total * x, x),
        lambda total, x: (total[::-1] + x, x),
        lambda total, x: (total + total, x),
        lambda total, x: (x, x[:0]),
        lambda total, x: (total, jnp.ones_like(x)),
    ],
    ids=["total", "running", "growing", "swapped", "doubled", "forgotten", "idle"],
)
def test_carries_that_are_totals_or_only_look_like_them(backend, step):
    first, rows = np.arange(1.0, 7).reshape(3, 2), np.random.default_rng(0).normal(size=(3, 4, 2))
    found, expected = (jax.vmap(functools.partial(scan, step))(first, rows) for scan in (lane_scan, jax.lax.scan))
    jax.tree.map(np.testing.assert_allclose, found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["ptx"], indirect=True)  # The interpreter would take minutes.
def test_the_default_models_gradient(backend):
    ((gradient, given),) = programs.gradient(3, length=40, series=4)
    found = jax.jit(gradient)(*given)
    with using("scan"):
        expected = jax.jit(gradient)(*given)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-6), found, expected)


def grids(text):
    return [int(size) for size in re.findall(r"grid_x = (\d+)", text)]


def test_a_gradient_is_two_kernels_when_lowered_for_a_gpu_that_is_not_here():
    text = for_cuda(jax.vmap(jax.grad(total(random_loop(0, lane_scan)))), *arguments(0, (100,)))
    assert text.count(ptx.TARGET) == text.count(".visible .entry") == 2
    assert grids(text) == [2, 2]
    assert "stablehlo.while" not in text


def test_a_map_and_its_gradient_have_a_thread_for_each_time():
    gradient = jax.vmap(jax.value_and_grad(functools.partial(mapped, lane_scan)))
    assert grids(for_cuda(gradient, np.ones((64, 2)), np.ones((64, 30, 2)))) == [30, 30]


def test_a_tpu_gets_lax_scan():
    lowered = jax.jit(random_loop(0, lane_scan)).trace(*arguments(0)).lower(lowering_platforms=("tpu",))
    assert "stablehlo.while" in lowered.as_text()
    assert "custom_call" not in lowered.as_text()


@pytest.mark.parametrize("backend", ["mosaic"], indirect=True)
def test_the_next_back_end_serves_if_the_first_disagrees(backend, monkeypatch):
    monkeypatch.setitem(backends.BY_PLATFORM, "cpu", backends.BY_PLATFORM["cuda"])
    monkeypatch.setattr(ptx, "_assemble", lambda source: source.replace("%next.turn, 4", "%next.turn, 3"))
    assert backends._first_sound.__wrapped__("cpu", np.dtype("float32")) == backend
