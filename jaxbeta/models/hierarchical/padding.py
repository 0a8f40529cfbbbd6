"""Missing values after the end of the data, so that next month's file finds its compiled program in the cache."""

import dataclasses
from typing import Any

import numpy as np

from jaxbeta_kernels.latent.problem import Problem

_SHORTEST = 32


def length(times: int) -> int:
    """The next of eight lengths in each doubling."""
    step = 2 ** (times.bit_length() - 4) if times > _SHORTEST else 1
    return -(-times // step) * step


def padded(problem: Problem) -> Problem:
    """The same posterior, with the last loadings repeated to that length."""
    extra = length(len(problem.values)) - len(problem.values)

    def longer(array: Any, axis: int = -1, **how: Any) -> Any:
        widths = [(0, extra * (n == axis % array.ndim)) for n in range(array.ndim)]
        return np.pad(array, widths, **(how or {"mode": "edge"}))

    def with_longer(owner: Any, *parts: str) -> Any:
        found = {name: part for name in parts if (part := getattr(owner, name))}
        changes = {name: dataclasses.replace(part, loading=longer(part.loading)) for name, part in found.items()}
        return dataclasses.replace(owner, **changes)

    each = problem.each and with_longer(problem.each, "moving", "fixed")
    return dataclasses.replace(
        problem,
        values=longer(problem.values, 0, constant_values=np.nan),
        trials=None if problem.trials is None else longer(problem.trials, 0),
        each=each and dataclasses.replace(each, effects=each.fixed and longer(each.effects, 0)),
        **{name: with_longer(process, "common", "own") for name, process in problem.processes.items()},
    )
