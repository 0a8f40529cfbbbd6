"""A loop as one kernel for any NVIDIA GPU: LLVM writes its PTX, which the driver compiles at the first launch."""

import functools
import hashlib
import json
import math
from typing import Any

import jax
import llvmlite.binding as llvm
from jaxtyping import Array

from jaxbeta_kernels.loops import threads
from jaxbeta_kernels.loops.graph import Node, Program, evaluate
from jaxbeta_kernels.loops.llvm import Operand, Writer
from jaxbeta_kernels.loops.loop import Loop

TARGET = "__gpu$xla.gpu.ptx"
"""XLA's custom call. It hands the kernel the addresses of the operands, and then those of the results."""

_BLOCK = 64  # Small blocks spread few lanes over many multiprocessors, and this size can still fill them.
_OLDEST = "sm_60", "+ptx63"  # The driver compiles this for every later GPU.
_GLOBAL = "ptr addrspace(1)"
_THREAD = """
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @loop({parameters}) nounwind "denormal-fp-math-f32"="preserve-sign" {{
entry:
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %place = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block.wide = zext i32 %block to i64
  %place.wide = zext i32 %place to i64
  %before = mul i64 %block.wide, {block}
  %thread = add i64 %before, %place.wide
  %has.work = icmp ult i64 %thread, {count}
  br i1 %has.work, label %start, label %end
end:
  ret void
start:
"""


def run(loop: Loop, program: Program, *operands: Array) -> list[Array]:
    """The loop's results."""
    return threads.spread(_launch, loop, program, *operands)


def _launch(loop: Loop, program: Program, *operands: Array) -> list[Array]:
    count = math.prod(loop.lanes) * (1 if loop.carries else loop.times)
    source = _source(loop, program, loop.shared(operands), count)
    name = "loop_" + hashlib.sha256(source.encode()).hexdigest()[:12]
    launch = {
        "name": name,
        "kernel_type": "ptx",
        "kernel_data": _assemble(source.replace("@loop(", f"@{name}(")),
        **{"grid_x": math.ceil(count / _BLOCK), "grid_y": 1, "grid_z": 1},
        **{"block_x": _BLOCK, "block_y": 1, "block_z": 1},
        "shared_mem_bytes": 0,
    }
    # XLA parses this text as a dictionary of MLIR's, whose strings are escaped as JSON's are.
    text = "{" + ", ".join(f"{key} = {json.dumps(value)}" for key, value in launch.items()) + "}"
    call = jax.ffi.ffi_call(TARGET, loop.results, custom_call_api_version=2, legacy_backend_config=text)
    return list(call(*operands))


@functools.lru_cache(maxsize=256)
def _assemble(source: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple = "nvptx64-nvidia-cuda"
    machine = llvm.Target.from_triple(triple).create_target_machine(*_OLDEST, opt=1, codemodel="default")
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.triple = triple
        module.data_layout = str(machine.target_data)
        return machine.emit_assembly(module)


def _source(loop: Loop, program: Program, shared: list[bool], count: int) -> str:
    """A thread takes one lane through all times, or through one time if there is no carry.

    The carries stay in registers. Each turn begins by loading the next turn's row, which arrives while it computes.
    """
    lanes = math.prod(loop.lanes)
    turns = loop.times if loop.carries else 1
    first_x = loop.fixed + loop.carries
    write = Writer(program.dtype, 1, approximate=program.dtype.itemsize == 4)

    def moved(pointer: str, numbers: str | int) -> str:
        return write.emit(f"getelementptr {write.number}, {_GLOBAL} {pointer}, i64 {numbers}")

    def time_of(turn: str | int) -> str:
        return write.emit(f"sub i64 {last_time}, {turn}" if loop.reverse else f"add i64 {first_time}, {turn}")

    def row(pointer: str, time: str, size: int) -> str:
        return moved(pointer, write.emit(f"mul i64 {time}, {size}"))

    def load(number: int, position: int, time: str) -> str:
        pointer, stride = (f"%in{number}", 1) if shared[number] else (moved(f"%in{number}", lane), lanes)
        if number >= first_x:
            pointer = row(pointer, time, loop.step.in_avals[number].size * stride)
        return write.emit(f"load {write.real}, {_GLOBAL} {moved(pointer, position * stride)}, !invariant.load !{{}}")

    def store(value: str, pointer: str, position: int) -> None:
        write.lines.append(f"store {write.real} {value}, {_GLOBAL} {moved(pointer, position * lanes)}")

    lane = write.emit(f"urem i64 %thread, {lanes}")
    first_time = write.emit(f"udiv i64 %thread, {lanes}")
    last_time = write.emit(f"add i64 {first_time}, {turns - 1}")
    targets = [moved(f"%out{number}", lane) for number in range(len(program.results))]
    time = time_of(0)
    values = {read: load(*read, time) for read in threads.reads(program)}

    write.lines += ["br label %times", "times:", "%turn = phi i64 [0, %start], [%next.turn, %times]"]
    for number, position in values:
        if number >= loop.fixed:
            choices = f"[{values[number, position]}, %start], [%next.{number}.{position}, %times]"
            values[number, position] = write.emit(f"phi {write.real} {choices}")
    write.lines += ["%next.turn = add i64 %turn, 1", f"%goes.on = icmp ult i64 %next.turn, {turns}"]
    time = time_of(write.emit("select i1 %goes.on, i64 %next.turn, i64 %turn"))
    following = {read: load(*read, time) for read in values if read[0] >= first_x and turns > 1}

    def compute(operation: str, *arguments: Any) -> Operand:
        return values[arguments] if operation == "read" else write(operation, *arguments)

    known: dict[Node, str] = {}
    time = time_of("%turn")
    for target, elements in zip(targets[loop.carries :], program.results[loop.carries :], strict=True):
        target = row(target, time, len(elements) * lanes)
        for position, element in enumerate(elements):
            store(write.text(evaluate(element, known, compute)), target, position)
    updates = threads.updates(loop, program)
    carried = {read: write.text(evaluate(element, known, compute)) for read, element in updates.items()}
    for (number, position), value in (values | following | carried).items():
        write.lines.append(f"%next.{number}.{position} = bitcast {write.real} {value} to {write.real}")
    write.lines += [f"br i1 {'%goes.on' if turns > 1 else 'false'}, label %times, label %done", "done:"]
    for (number, position), value in carried.items():
        store(value, targets[number - loop.fixed], position)

    parameters = [f"{_GLOBAL} noalias readonly %in{number}" for number in range(len(shared))]
    parameters += [f"{_GLOBAL} noalias %out{number}" for number in range(len(targets))]
    head = _THREAD.format(parameters=", ".join(parameters), block=_BLOCK, count=count)
    return "\n".join([*write.declarations(), head, *write.lines, "ret void", "}"])
