"""A process's states given normal pseudo-observations, by one filter for all of them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import helmert

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.parts import Block, Part, Rows, beside, copies, joint_start, unit
from jaxbeta_kernels.statespace import kalman

Panel = Float[Array, "time series"]
Scalar = Float[Array, ""]


class Pseudo(NamedTuple):
    """Normal observations of a signal. `observed` is 1 or 0, and `white` is the draw behind their perturbation."""

    values: Panel
    variance: Panel
    observed: Panel
    white: Panel

    def less(self, signal: Float[Array, "time #series"]) -> "Pseudo":
        return self._replace(values=self.values - signal)

    def step(self, block: Block) -> kalman.Step:
        """The system that these make with a block, at one time."""
        loading = jnp.broadcast_to(block.loading, (len(self.values), block.loading.shape[1]))
        return kalman.Step(block.transition, block.shock_factor, loading, self.variance, self.observed, self.values)

    def perturbed(self, block: Block, view: Any) -> tuple[kalman.Step, kalman.Perturbation]:
        return self.step(block), kalman.Perturbation(block.shocks, jnp.sqrt(self.variance) * self.white, view)

    def gap(self, drawn_pulls: Panel) -> Panel:
        """A draw's signal less these values. It is small beside both, so it is not found by subtraction."""
        return -(jnp.sqrt(self.variance) * self.white + self.variance * drawn_pulls)


class Path(NamedTuple):
    """A part's states, and its shocks in units of their deviations given their weights."""

    states: Float[Array, "time *copy state"]
    shocks: Float[Array, "time *copy shock"]


class Conditioned(NamedTuple):
    """A draw of a process.

    Attributes:
        log_weight: The log likelihood of the pseudo-observations, with any correction for an approximate draw.
        gap: The signal less each pseudo-observation that is observed.
        common: What the common states add to the signal, if the draw was in stages.
        paths: Each part's, if they were asked for.
    """

    log_weight: Scalar
    gap: Panel
    common: Float[Array, "time #series"] | None
    paths: dict[str, Path]


def draw(parts: dict[str, Part], seen: Pseudo, with_paths: bool) -> Conditioned:
    """The exact draw. The offsets are the copies of "own" in an orthonormal basis of contrasts."""
    series, dtype = seen.values.shape[1], seen.values.dtype
    weights = {"own": helmert(series).astype(dtype), "each": np.eye(series, dtype=dtype)}
    start, initial = joint_start(list(parts.values()))
    view = unit(len(initial) if with_paths else 0, len(initial))

    def describe(given: tuple[dict[str, Rows], Pseudo]) -> tuple[kalman.Step, kalman.Perturbation]:
        rows, seen = given
        blocks = []
        for kind, part in parts.items():
            blocks += copies(part, rows[kind], weights[kind]) if kind in weights else [part.block(rows[kind])]
        return seen.perturbed(beside(blocks), view)

    rows = {kind: part.rows for kind, part in parts.items()}
    drawn = kalman.draw(describe, start, initial, (rows, seen), with_paths)
    paths = _by_part(parts, drawn) if with_paths else {}
    if "own" in paths:
        paths["own"] = jax.tree.map(lambda x: matmul(weights["own"].T, x), paths["own"])
    return Conditioned(drawn.log_likelihood, seen.gap(drawn.pulls), None, paths)


def _by_part(parts: dict[str, Part], drawn: kalman.Drawn) -> dict[str, Path]:
    def pieces(joint: Any, shapes: list[tuple[int, ...]]) -> list[Array]:
        found = jnp.split(joint, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return [piece.reshape(len(joint), *shape) for piece, shape in zip(found, shapes, strict=True)]

    states = pieces(drawn.viewed, [part.initial.shape for part in parts.values()])
    shocks = pieces(drawn.shocks, [(*part.initial.shape[:-1], len(part.dynamics.driven)) for part in parts.values()])
    return dict(zip(parts, map(Path, states, shocks), strict=True))
