"""The standardising map parallel in time.

Given the gains, the states follow an affine recurrence in the white variables, and the centres its adjoint. The map is
triangular with the deviations on its diagonal, so it has its volume whatever rounding has done to the gains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import in_parallel
from jaxbeta_kernels.statespace.affine import Matrices, Recurrence, Vectors, identity, image, padded, product
from jaxbeta_kernels.statespace.evolution import Evidence, Evolution, Path, States
from jaxbeta_kernels.statespace.spans import in_turn, informations


class Stage(NamedTuple):
    """The draws ε of one time, after the state x. They solve (I + earlier) ε = free − gains · x."""

    gains: Float[Array, "draw state *lane time"]
    earlier: Float[Array, "draw draw *lane time"]
    """How each draw's mean falls with those before it."""
    inverse: Float[Array, "draw draw *lane time"]
    """Of I + earlier."""
    variance: Float[Array, "draw *lane time"]

    @classmethod
    def of(cls, impacts: Matrices, information: Matrices, precisions: Vectors | None) -> "Stage":
        """Gaussian elimination of the draws' precision, from the last draw to the first."""
        size, count = impacts.shape[:2]
        pulled = product(impacts.swapaxes(0, 1), information)
        unit = identity(count, pulled)
        index = jnp.arange(count).reshape(count, *[1] * (pulled.ndim - 1))
        least = jnp.ones_like(pulled[:, 0]) if precisions is None else precisions

        def eliminate(turn: int | Array, rows: Matrices) -> Matrices:
            """Rounding must not leave a draw less precise than its prior."""
            pivot = rows[last := count - 1 - turn]
            return (
                rows - jnp.where(index < last, pivot[:count, None] / jnp.maximum(pivot[last], least[last]), 0) * pivot
            )

        rows = jnp.concatenate([product(pulled, impacts) + unit * least, pulled, unit], 1)
        curvature, pulled, inverse = jnp.split(in_turn(eliminate, count - 1, rows), [count, count + size], 1)
        variance = 1 / jnp.maximum((curvature * unit).sum(1), least)
        earlier = jnp.where(index.swapaxes(0, 1) < index, curvature * variance[:, None], 0)
        return cls(pulled * variance[:, None], earlier, inverse.swapaxes(0, 1), variance)

    def centre(self, impacts: Matrices, vector: Vectors) -> Vectors:
        """Each draw's, given the evidence's vector on the state after them all."""
        return self.variance * image(self.inverse.swapaxes(0, 1), image(impacts.swapaxes(0, 1), vector))


def _before(start: States, states: States) -> States:
    return jnp.concatenate([start, states[..., :-1]], -1)


class Feedback(NamedTuple):
    """The gains of the initial draws on the initial mean, and of each time's shocks on the state of the time before."""

    initial: Stage
    shocks: Stage
    response: Float[Array, "shock state *lane time"]
    """What the state before takes from the shocks, in all."""
    first: Float[Array, "state state *lane 1"]
    """The first matrix of the recurrence."""
    recurrence: Recurrence

    @jax.jit
    def draws(self, evolution: Evolution, free: Path) -> tuple[Path, States]:
        """The draws, which are `free` less their products with the gains, and the states."""
        impacts, times = evolution.shock_factor[..., None], free.shocks.shape[-1]
        initial = image(
            self.initial.inverse, free.initial - image(self.initial.gains, evolution.initial_mean[..., None])
        )
        start, shocks = evolution.start(initial), image(self.shocks.inverse, free.shocks)
        states = self.recurrence.forward(padded(image(self.first, start), 0, times - 1) + image(impacts, shocks))
        shocks -= image(self.response, before := _before(start, states))
        if states.dtype.itemsize < 8:
            shocks = _refined(shocks, self, evolution, before, states)
        return Path(initial, shocks), states

    def products(self, evolution: Evolution, path: Path) -> tuple[Path, States]:
        """What `draws` takes from the free part of each of these draws, and the states."""
        with in_parallel():
            states = evolution.states(path)
        before = evolution.initial_mean[..., None], _before(evolution.start(path.initial), states)
        stages = zip((self.initial, self.shocks), before, path, strict=True)
        return Path(*(image(stage.gains, x) + image(stage.earlier, draws) for stage, x, draws in stages)), states


@jax.custom_jvp
def _refined(shocks: Vectors, gains: Feedback, evolution: Evolution, before: States, states: States) -> Vectors:
    """The shocks after a step of iterative refinement, so that they lead to `states` when nothing damps their errors.

    A chain keeps the draws, and a trend sums their errors twice over. In differences, the amount by which the states
    miss their equation is found almost exactly.
    """
    transitions = evolution.transitions(states.shape[-1])
    change = image(transitions - identity(len(states), transitions), before)
    errors = gains.recurrence.forward(change + image(evolution.shock_factor[..., None], shocks) - (states - before))
    return shocks - image(gains.response, padded(errors, 1, -1))


# Draws that are differentiated are not kept, and their density has no use for the refinement.
_refined.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


@jax.jit  # A sweep calls it several times with the same shapes, and so traces it once.
def feedback(evolution: Evolution, evidence: Evidence) -> tuple[Feedback, Path, Path, Float[Array, "state *lane"]]:
    """The gains, the centres, the variances, and the slope in the initial mean."""
    factor, impacts = evolution.initial_factor[..., None], evolution.shock_factor[..., None]
    transitions = evolution.transitions(len(evidence.matrix))
    precisions = None if evolution.precisions is None else jnp.moveaxis(evolution.precisions, 0, -1)
    information, at_start = informations(evolution, evidence.matrix)

    shocks = Stage.of(impacts, information, precisions)
    shocks = shocks._replace(gains=product(shocks.gains, transitions))
    response = product(shocks.inverse, shocks.gains)
    closed = transitions - product(impacts, response)
    initial, recurrence = Stage.of(factor, at_start, None), Recurrence.of(closed)

    vectors = recurrence.backward(jnp.moveaxis(evidence.vector, 0, -1))
    vector = image(closed[..., :1].swapaxes(0, 1), vectors[..., :1])
    centre, variance = (
        Path(initial.centre(factor, vector), shocks.centre(impacts, vectors)),
        Path(initial[3], shocks[3]),
    )
    slope = vector - image(initial.gains.swapaxes(0, 1), centre.initial / variance.initial)
    return Feedback(initial, shocks, response, closed[..., :1], recurrence), centre, variance, slope[..., 0]
