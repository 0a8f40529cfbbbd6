"""A step's graph as LLVM instructions on vectors of lanes, with exp and log as polynomials that vectorise."""

import math
import struct
from collections.abc import Sequence

import numpy as np

Operand = str | float | bool
"""A register, or a constant."""

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "rint"}

# log 2 as a part whose products with exponents are exact in float32, and the rest.
_LOG_2 = 0.693359375, -2.121944400546905827679e-4
# The terms that reach the rounding error, by the bytes of a number.
_EXP_TERMS = {4: 8, 8: 13}
_LOG_TERMS = {4: 5, 8: 10}


class Writer:
    """Writes the instructions of one function, on vectors of `width` numbers of one dtype.

    With `approximate`, reciprocals and roots may be a unit off in the last place, as a GPU's quick ones are.
    """

    def __init__(self, dtype: np.dtype, width: int, approximate: bool = False) -> None:
        self.limits = np.finfo(dtype)
        self.number = {4: "float", 8: "double"}[dtype.itemsize]
        self.real = f"<{width} x {self.number}>"
        self.truth = f"<{width} x i1>"
        self.whole = f"<{width} x i{self.limits.bits}>"
        self.lines: list[str] = []
        self._width = width
        self._flags = "afn " if approximate else ""
        self._truths: set[str] = set()

    def declarations(self) -> list[str]:
        """Those of the intrinsics that the instructions may call."""
        return [f"declare {self.real} {self._intrinsic(name)}({self.real})" for name in _INTRINSICS]

    def emit(self, instruction: str) -> str:
        """The register that holds an instruction's result."""
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def spread(self, number: str) -> str:
        """A vector with one number in every lane."""
        first = self.emit(f"insertelement {self.real} poison, {self.number} {number}, i32 0")
        return self.emit(
            f"shufflevector {self.real} {first}, {self.real} poison, <{self._width} x i32> zeroinitializer"
        )

    def text(self, x: Operand) -> str:
        """A real operand. LLVM writes a constant of either type in the bits of a double."""
        if isinstance(x, str):
            return x
        with np.errstate(over="ignore"):
            bits = struct.pack(">d", self.limits.dtype.type(x))
        return f"splat ({self.number} 0x{bits.hex()})"

    def __call__(self, operation: str, *arguments: Operand) -> str:
        """The register that holds the result of one of the graph's operations."""
        if operation in ("and", "or", "not") or (operation == "where" and self._truths.intersection(arguments[1:])):
            return self._logic(operation, *arguments)
        if operation in ("exp", "log"):
            return (self._exp if operation == "exp" else self._log)(arguments[0])
        x, *others = map(self.text, arguments)
        match operation:
            case "add" | "sub" | "mul":
                return self.emit(f"{_ARITHMETIC[operation]} contract {self.real} {x}, {others[0]}")
            case "lt" | "le" | "eq":
                return self._as_truth(f"fcmp {_COMPARISONS[operation]} {self.real} {x}, {others[0]}")
            case "reciprocal":
                return self.emit(f"fdiv {self._flags}{self.real} {self.text(1.0)}, {x}")
            case "neg":
                return self.emit(f"fneg contract {self.real} {x}")
            case "where":
                return self.emit(f"select {self.truth} {x}, {self.real} {others[0]}, {self.real} {others[1]}")
        return self.emit(f"call {self._flags}{self.real} {self._intrinsic(operation)}({self.real} {x})")

    def _intrinsic(self, operation: str) -> str:
        return f"@llvm.{_INTRINSICS[operation]}.v{self._width}f{self.limits.bits}"

    def _as_truth(self, instruction: str) -> str:
        self._truths.add(register := self.emit(instruction))
        return register

    def _logic(self, operation: str, *arguments: Operand) -> str:
        x, *others = (x if isinstance(x, str) else f"splat (i1 {int(x)})" for x in arguments)
        if operation == "where":
            return self._as_truth(f"select {self.truth} {x}, {self.truth} {others[0]}, {self.truth} {others[1]}")
        if operation == "not":
            return self._as_truth(f"xor {self.truth} {x}, splat (i1 1)")
        return self._as_truth(f"{operation} {self.truth} {x}, {others[0]}")

    def _on_bits(self, instruction: str, x: str, y: str | int) -> str:
        y = y if isinstance(y, str) else f"splat (i{self.limits.bits} {y})"
        return self.emit(f"{instruction} {self.whole} {x}, {y}")

    def _bits(self, x: Operand) -> str:
        return self.emit(f"bitcast {self.real} {self.text(x)} to {self.whole}")

    def _from_bits(self, bits: str) -> str:
        return self.emit(f"bitcast {self.whole} {bits} to {self.real}")

    def _polynomial(self, coefficients: Sequence[float], x: str) -> Operand:
        """By Estrin's scheme, whose chain of dependent operations is short."""
        terms: list[Operand] = list(coefficients)
        while len(terms) > 1:
            pairs = [self("add", low, self("mul", high, x)) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms = [*pairs, *terms[2 * len(pairs) :]]
            x = self("mul", x, x)
        return terms[0]

    def _exp(self, x: Operand) -> str:
        """2ⁿ eʳ, with n whole and |r| at most half of log 2. Results that would be subnormal are zero."""
        n = self("round", self("mul", x, 1 / math.log(2)))
        rest = self("sub", self("sub", x, self("mul", n, _LOG_2[0])), self("mul", n, _LOG_2[1]))
        series = self._polynomial([1 / math.factorial(k) for k in range(_EXP_TERMS[self.limits.dtype.itemsize])], rest)
        # Adding a large power of two leaves the biased exponent in the lowest bits.
        biased = self("add", n, 2.0**self.limits.nmant + self.limits.maxexp - 1)
        power = self._from_bits(self._on_bits("shl", self._bits(biased), self.limits.nmant))
        found = self("where", self("lt", n, self.limits.minexp), 0.0, self("mul", series, power))
        return self("where", self("le", self.limits.maxexp, n), math.inf, found)

    def _log(self, x: Operand) -> str:
        """n log 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m with m within a factor √2 of one."""
        bits = self._bits(x)
        exponent = self._on_bits("ashr", self._on_bits("sub", bits, self._bits(math.sqrt(0.5))), self.limits.nmant)
        mantissa = self._from_bits(self._on_bits("sub", bits, self._on_bits("shl", exponent, self.limits.nmant)))
        n = self.emit(f"sitofp {self.whole} {exponent} to {self.real}")
        ratio = self("mul", self("sub", mantissa, 1.0), self("reciprocal", self("add", mantissa, 1.0)))
        coefficients = [2 / (2 * k + 1) for k in range(_LOG_TERMS[self.limits.dtype.itemsize])]
        series = self("mul", ratio, self._polynomial(coefficients, self("mul", ratio, ratio)))
        found = self("add", self("mul", n, math.log(2)), series)
        found = self("where", self("lt", x, math.inf), found, x)
        return self("where", self("lt", 0.0, x), found, self("where", self("eq", x, 0.0), -math.inf, math.nan))
