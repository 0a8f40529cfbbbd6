"""The description of a loop that every back end takes, and the back end that runs anywhere."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

Item = TypeVar("Item")


class Loop(NamedTuple):
    """A step `(*fixed, *carry, *x) -> (*carry, *y)` of one lane, and how it is run.

    The operands are the fixed arrays, the first carries and the xs, and the results are the last carries and the ys.
    Time is the first axis of an x or a y. The lanes are the last axes of every result and carry. A fixed array or an x
    has either all of those axes or none, in which case the lanes share it.

    Attributes:
        fixed: How many of the step's arguments are the same at every time.
        carries: How many it hands on to the next time.
    """

    step: ClosedJaxpr
    fixed: int
    carries: int
    times: int
    reverse: bool
    lanes: tuple[int, ...] = ()

    def split(self, operands: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        """The fixed arrays, the carries and the xs."""
        first_x = self.fixed + self.carries
        return list(operands[: self.fixed]), list(operands[self.fixed : first_x]), list(operands[first_x:])

    def lane_shape(self, number: int) -> tuple[int, ...]:
        """The shape that an operand has in one lane."""
        shape = self.step.in_avals[number].shape
        return shape if number < self.fixed + self.carries else (self.times, *shape)

    def shared(self, operands: Sequence[Any]) -> list[bool]:
        """Which operands have no axes of lanes."""
        return [operand.ndim == len(self.lane_shape(number)) for number, operand in enumerate(operands)]

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        found = []
        for number, result in enumerate(self.step.out_avals):
            time = () if number < self.carries else (self.times,)
            found.append(jax.ShapeDtypeStruct((*time, *result.shape, *self.lanes), result.dtype))
        return found


def by_scan(loop: Loop, *operands: Array) -> list[Array]:
    """The loop as `lax.scan` of the step under `vmap`."""
    step = jaxpr_as_fun(loop.step)
    axes = tuple(None if shared else -1 for shared in loop.shared(operands))
    for _ in loop.lanes:
        step = jax.vmap(step, axes, -1)
    fixed, first, xs = loop.split(operands)

    def turn(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        found = step(*fixed, *carry, *x)
        return found[: loop.carries], found[loop.carries :]

    last, ys = jax.lax.scan(turn, [jnp.asarray(x) for x in first], xs, loop.times, loop.reverse)
    return [*last, *ys]
