"""What a program costs, read from the text of its optimised HLO. XLA's own analysis counts each loop's body once."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_KERNELS = {"fusion", "custom-call", "copy", "sort"}
_SLICES = {"slice", "dynamic-slice"}
_NO_ARITHMETIC = {
    *("parameter", "constant", "iota", "broadcast", "bitcast", "reshape", "transpose", "reverse", "pad", "copy"),
    *("concatenate", "gather", "dynamic-update-slice", "tuple", "get-tuple-element", *_SLICES),
}


class Cost(NamedTuple):
    """Kernels in a row, their operations on single numbers, and the bytes that they read and write."""

    kernels: float
    operations: float
    bytes: float


class _Instruction(NamedTuple):
    numbers: int
    bytes: int
    kind: str
    operands: list[str]
    attributes: str

    def called(self, *keys: str) -> list[str]:
        lists = re.findall(rf"(?:{'|'.join(keys)})=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(lists))


Computation = dict[str, _Instruction]


def _sizes(shape: str) -> tuple[int, int]:
    arrays = re.findall(r"[a-z](\d*)\[([\d,]*)\]", shape)
    counts = [math.prod(map(int, filter(None, axes.split(",")))) for _, axes in arrays]
    return sum(counts), sum(count * int(bits or 8) // 8 for count, (bits, _) in zip(counts, arrays, strict=True))


def _users(fused: Computation, name: str) -> Iterator[tuple[_Instruction, int]]:
    for other, instruction in fused.items():
        if name in instruction.operands:
            passed_on = instruction.kind == "bitcast"
            yield from _users(fused, other) if passed_on else [(instruction, instruction.operands.index(name))]


def _fusion(fused: Computation, written: int) -> Cost:
    """Of an array that is sliced, or updated in place, only that part is counted."""
    operations, moved = 0, written
    for name, instruction in fused.items():
        if instruction.kind == "parameter":
            parts = (
                user.bytes
                if user.kind in _SLICES
                else 0
                if (user.kind, place) == ("dynamic-update-slice", 0)
                else 2**62
                for user, place in _users(fused, name)
            )
            moved += min(instruction.bytes, sum(parts))
        elif instruction.kind == "dynamic-update-slice":
            moved -= instruction.bytes - fused[instruction.operands[1]].bytes
        elif instruction.kind not in _NO_ARITHMETIC:
            operations += (
                fused[instruction.operands[0]].numbers if instruction.kind == "reduce" else instruction.numbers
            )
    return Cost(1, operations, max(moved, 0))


class Tally:
    """The cost of a module. A library's call counts as one kernel, with its bytes and no operations.

    Attributes:
        total: With the dearest branch of each conditional, and one turn of each loop of unknown length.
        unknown: For each such loop, how often it is entered and the cost of a turn, less the unknown loops inside it.
    """

    def __init__(self, text: str) -> None:
        self._computations: dict[str, Computation] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self._computations[header[2]] = {}
                if header[1]:
                    entry = header[2]
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.-]+)", found[4])
                current[found[1]] = _Instruction(*_sizes(found[2]), found[3], operands, found[5])
        self.unknown: list[tuple[int, Cost]] = []
        certain = self._walk(entry, 1)
        self.total = Cost(*(certain + sum(times * np.array(cost) for times, cost in self.unknown)).tolist())

    def _walk(self, name: str, times: int) -> np.ndarray:
        total, computation = np.zeros(3), self._computations[name]
        for one in computation.values():
            if one.kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)"', one.attributes)
                turns = int(known[1]) if known else 1
                turn = self._walk(one.called("body")[0], times * turns)
                if known:
                    total += turns * turn
                else:
                    self.unknown.append((times, Cost(*turn.tolist())))
            elif one.kind in ("call", "conditional"):
                branches = one.called("to_apply", "branch_computations", "true_computation", "false_computation")
                total += max((self._walk(branch, times) for branch in branches), key=lambda cost: cost[0])
            elif one.kind == "fusion":
                total += _fusion(self._computations[one.called("calls")[0]], one.bytes)
            elif one.kind in _KERNELS:
                total += 1, 0, one.bytes + sum(computation[operand].bytes for operand in one.operands)
        return total
