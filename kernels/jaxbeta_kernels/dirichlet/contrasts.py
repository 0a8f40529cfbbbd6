"""The parts' states, given normal pseudo-observations of their signals that are all off by one unknown number.

Only contrasts are then observed. Each part less the weighted mean of those before it is one, and their errors are
independent, so the Kalman filter takes them one at a time.

No observation ever shrinks the variance of what all the parts share, and beside it rounding would swamp the small
variances that count. So the filter takes such states less the first part's, which also makes it smaller.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.joint import Pseudo, Scalar
from jaxbeta_kernels.latent.parts import Block, Part, Rows, beside, copies, joint_start, unit
from jaxbeta_kernels.latent.stages import normal
from jaxbeta_kernels.statespace import kalman
from jaxbeta_kernels.statespace.transition import Sparse


class Shifted(NamedTuple):
    """The pseudo-observations and their precisions; whether each time has any; and the draws that perturb them."""

    values: Float[Array, "*time part"]
    weights: Float[Array, "*time part"]
    observed: Float[Array, "*time 1"]
    white: Float[Array, "*time part-1"]

    def contrasts(self) -> tuple[Float[Array, "part-1 part"], Pseudo]:
        """At one time, the matrix that takes the contrasts, and their pseudo-observations."""
        count = len(self.values)
        earlier = np.tri(count - 1, count, dtype=np.float32) * self.weights
        totals = earlier.sum(1)
        matrix = unit(count, count)[1:] - earlier / totals[:, None]
        observed = jnp.broadcast_to(self.observed, totals.shape)
        return matrix, Pseudo(matmul(matrix, self.values), 1 / self.weights[1:] + 1 / totals, observed, self.white)

    def gaps(self, pulls: Float[Array, " part-1"]) -> tuple[Float[Array, " part"], Scalar]:
        """At one time, a draw's signals less the values and less the weighted mean of that; and its log likelihood."""
        matrix, seen = self.contrasts()
        gap = seen.observed * seen.gap(pulls)
        return matmul(gap / seen.variance, matrix) / self.weights, (seen.observed * normal(gap, seen.variance)).sum()


def draw(part: Part, contrasted: tuple[int, ...], shifted: Shifted, with_states: bool) -> kalman.Drawn:
    """The draw. If the states are wanted it views them all, part by part, the `contrasted` less the first part's."""
    count, size = part.initial.shape
    every, kept = unit(count * size, count * size), np.setdiff1d(range(count * size), contrasted)
    of_first = np.kron(np.tile(unit(1, count), (count, 1)), np.diag(np.isin(range(size), contrasted)))
    reduction, expansion = (every - of_first)[kept], every[:, kept]
    view = expansion if with_states else expansion[:0]

    def describe(given: tuple[Rows, Shifted]) -> tuple[kalman.Step, kalman.Perturbation]:
        matrix, seen = given[1].contrasts()
        whole = beside(copies(part, given[0], unit(count, count)))
        pattern = np.abs(reduction) @ np.array(whole.transition.pattern) @ expansion
        transition = Sparse(matmul(reduction, matmul(whole.transition.matrix, expansion)), pattern=pattern)
        loading = matmul(matrix, matmul(whole.loading, expansion))
        return seen.perturbed(Block(transition, matmul(reduction, whole.shock_factor), loading, whole.shocks), view)

    start, initial = joint_start([part])
    start = kalman.Start(matmul(reduction, start.mean), matmul(reduction, start.factor))
    return kalman.draw(describe, start, initial, (part.rows, shifted))
