"""A loop as machine code for this CPU, which LLVM compiles and XLA calls through its foreign function interface."""

import ctypes
import functools
import hashlib
import math
import threading
from typing import Any

import jax
import llvmlite.binding as llvm
from jaxtyping import Array

from jaxbeta_kernels.loops.graph import Node, Program, evaluate
from jaxbeta_kernels.loops.llvm import Operand, Writer
from jaxbeta_kernels.loops.loop import Loop

PREFIX = "jaxbeta_loop_"
"""The start of the name under which XLA finds a loop's code. The rest is a hash of all that the code depends on."""

# XLA first calls a handler to ask for the version of the interface that it was written for, which is 0.3.
# The offsets are those of XLA_FFI_CallFrame, XLA_FFI_Metadata and XLA_FFI_Buffer in jaxlib's header, c_api.h.
_ENTRY = """
entry:
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %is.plain = icmp eq ptr %extension, null
  br i1 %is.plain, label %start, label %extended
extended:
  %kind.at = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind.at
  %is.question = icmp eq i32 %kind, 1
  br i1 %is.question, label %answer, label %start
answer:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr i8, ptr %metadata, i64 24
  store <2 x i32> <i32 0, i32 3>, ptr %version.at, align 4
  ret ptr null
start:
"""
_OPERANDS, _RESULTS, _DATA = 72, 112, 24

_lock = threading.Lock()
_loaded: dict[str, tuple[bytes, Any]] = {}


def run(loop: Loop, program: Program, *operands: Array) -> list[Array]:
    """The loop's results. The code is compiled and registered now, while the program around it is lowered."""
    source = _source(loop, program, loop.shared(operands))
    name = PREFIX + hashlib.sha256((source + description()).encode()).hexdigest()[:24]
    if name not in _loaded:
        with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
            load(name, _machine().emit_object(module))
    results = loop.results
    spare_carries = results[: loop.carries]
    return list(jax.ffi.ffi_call(name, results + spare_carries)(*operands)[: len(results)])


def machine_code(name: str) -> bytes:
    """The object file of a loop that this process has compiled or loaded."""
    return _loaded[name][0]


def load(name: str, code: bytes) -> None:
    """Register a loop's object file, as is needed before a program that was lowered by another process can run."""
    with _lock:
        if name in _loaded:
            return
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(engine.get_function_address("handler"))))
        _loaded[name] = code, engine


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def description() -> str:
    """The processor and the compiler that machine code is for."""
    return f"{_host()} {llvm.llvm_version_info}"


def _machine() -> Any:
    processor, features = _host()
    return llvm.Target.from_default_triple().create_target_machine(processor, features, opt=1, jit=True)


def _vector_bytes() -> int:
    features = _host()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


def _width(loop: Loop, program: Program) -> int:
    """The lanes of one turn. A map has registers to spare, and further vectors fill the waits in its polynomials."""
    lanes, vector = math.prod(loop.lanes), _vector_bytes() // program.dtype.itemsize
    if loop.carries:
        return min(vector, 2 ** (lanes.bit_length() - 1))
    return lanes if lanes <= 3 * vector else 2 * vector


def _source(loop: Loop, program: Program, shared: list[bool]) -> str:
    """Times in the outer loop, and vectors of lanes in the inner one.

    The last vector overlaps the one before it if the lanes are no multiple of the width. That is harmless, because a
    turn reads the carries from one buffer and writes them to another. The two take turns so as to end in the results.
    """
    lanes = math.prod(loop.lanes)
    width = _width(loop, program)
    write = Writer(program.dtype, width)

    def follow(pointer: str, offset: int) -> str:
        return write.emit(f"load ptr, ptr {write.emit(f'getelementptr i8, ptr {pointer}, i64 {offset}')}")

    def buffers(offset: int, count: int) -> list[str]:
        table = follow("%frame", offset)
        return [follow(follow(table, 8 * number), _DATA) for number in range(count)]

    def moved(pointer: str, numbers: str | int) -> str:
        return write.emit(f"getelementptr {write.number}, ptr {pointer}, i64 {numbers}")

    def now(pointer: str, row: int) -> str:
        return moved(pointer, write.emit(f"mul i64 {time}, {row}"))

    def either(condition: str, chosen: str, otherwise: str) -> str:
        return write.emit(f"select i1 {condition}, ptr {chosen}, ptr {otherwise}")

    sources = buffers(_OPERANDS, len(shared))
    targets = buffers(_RESULTS, len(program.results) + loop.carries)
    targets, spares = targets[: len(program.results)], targets[len(program.results) :]
    write.lines += ["br label %times", "times:", "%turn = phi i64 [0, %start], [%next.turn, %times.end]"]
    turns_left = write.emit(f"sub i64 {loop.times - 1}, %turn")
    time = turns_left if loop.reverse else "%turn"
    is_first = write.emit("icmp eq i64 %turn, 0")
    is_odd = write.emit(f"trunc i64 {turns_left} to i1")
    for carry, spare in enumerate(spares):
        number = loop.fixed + carry
        sources[number] = either(is_first, sources[number], either(is_odd, targets[carry], spare))
        targets[carry] = either(is_odd, spare, targets[carry])
    for number in range(loop.fixed + loop.carries, len(sources)):
        sources[number] = now(sources[number], loop.step.in_avals[number].size * (1 if shared[number] else lanes))
    for number in range(loop.carries, len(targets)):
        targets[number] = now(targets[number], len(program.results[number]) * lanes)

    write.lines += ["br label %lanes", "lanes:", "%block = phi i64 [0, %times], [%next.block, %lanes]"]
    fits = write.emit(f"icmp slt i64 %block, {lanes - width}")
    lane = write.emit(f"select i1 {fits}, i64 %block, i64 {lanes - width}")
    sources = [pointer if alike else moved(pointer, lane) for pointer, alike in zip(sources, shared, strict=True)]

    def compute(operation: str, *arguments: Any) -> Operand:
        if operation != "read":
            return write(operation, *arguments)
        number, position = arguments
        if shared[number]:
            return write.spread(write.emit(f"load {write.number}, ptr {moved(sources[number], position)}"))
        return write.emit(f"load {write.real}, ptr {moved(sources[number], position * lanes)}, align 4")

    known: dict[Node, str] = {}
    for target, elements in zip(targets, program.results, strict=True):
        target = moved(target, lane)
        for position, element in enumerate(elements):
            value = write.text(evaluate(element, known, compute))
            write.lines.append(f"store {write.real} {value}, ptr {moved(target, position * lanes)}, align 4")
    write.lines += [f"%next.block = add i64 %block, {width}", f"br i1 {fits}, label %lanes, label %times.end"]
    write.lines += ["times.end:", "%next.turn = add i64 %turn, 1", f"%is.last = icmp eq i64 {turns_left}, 0"]
    write.lines += ["br i1 %is.last, label %done, label %times", "done:", "ret ptr null"]
    return "\n".join([*write.declarations(), "define ptr @handler(ptr %frame) nounwind {", _ENTRY, *write.lines, "}"])
