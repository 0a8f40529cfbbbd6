"""The kernels that a program launches one after another, read from the text of its optimised HLO."""

import re

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) \([^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%[\w.-]+ = .*? ([a-z][\w-]*)\(.*?\)(.*)", re.M)
_KERNELS = {"fusion", "custom-call", "copy", "sort"}


class Launches:
    """A module's kernels. Every turn of a loop counts, and the dearest branch of a conditional.

    Attributes:
        turns: The kernels in one turn of each loop of unknown length, less the loops of that kind inside it.
            An inner loop comes before the one around it.
        total: With one turn of each such loop.
    """

    def __init__(self, text: str) -> None:
        computations = _COMPUTATION.findall(text)
        self._bodies = {name: body for _, name, body in computations}
        self.turns: list[int] = []
        certain = self._count(next(name for is_entry, name, _ in computations if is_entry))
        self.total = certain + sum(self.turns)

    def _count(self, name: str) -> int:
        total = 0
        for kind, attributes in _INSTRUCTION.findall(self._bodies[name]):
            if kind == "while":
                (turn,) = map(self._count, re.findall(r"body=%([\w.-]+)", attributes))
                if known := re.search(r'known_trip_count":\{"n":"(\d+)"', attributes):
                    total += int(known[1]) * turn
                else:
                    self.turns.append(turn)
            elif kind in ("call", "conditional", "async-start"):
                called = re.findall(r"%([\w.-]+)", attributes)
                total += max(self._count(branch) for branch in called if branch in self._bodies)
            else:
                total += kind in _KERNELS
        return total
