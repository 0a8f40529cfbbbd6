"""A linear predictor with a copy of some dynamics for each part. The softmax couples them, so one filter takes all."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import once, total
from jaxbeta_kernels.dirichlet.density import Parts
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.record import Draw
from jaxbeta_kernels.statespace.information import Evidence, Evolution, Path
from jaxbeta_kernels.statespace.transition import Sparse

Coefficients = Float[Array, "coefficient part"]


class Latent(NamedTuple):
    """The unknowns of a predictor. `signal` follows from the rest."""

    scales: Scales
    weights: Float[Array, "part heavy time"]
    """The gamma weights behind Student t shocks."""
    path: Path
    """Of the joint system, in which the parts' copies of one state, or of one shock, are neighbours."""
    coefficients: Coefficients
    """The standard normal draws behind the fixed states."""
    signal: Parts


class Predictor(eqx.Module):
    """Every array of `moving` and `fixed` has a first axis of parts. The dispersion has one part.

    Attributes:
        fixed: Seasons and coefficients that take no shocks. They are a regression, and stay out of the filter.
        design: What each of their draws adds to the signal, and last what their means do.
        prior: That of the unknown scales. A part's scale is `relative` times the product of those in `sources`.
        tied: For each Student t shock, whether the parts share its weight.
        constant: The outputs that never change.
        centred: The outputs of which the data tell only the differences between parts.
    """

    moving: Dynamics
    fixed: Dynamics | None
    design: Float[Any, "coefficient+1 part time"]
    prior: ScalePrior
    relative: Float[Any, "part scale"]
    sources: tuple[tuple[tuple[int, ...], ...], ...] = eqx.field(static=True)
    tied: tuple[bool, ...] = eqx.field(static=True)
    constant: tuple[str, ...] = eqx.field(static=True)
    centred: tuple[str, ...] = eqx.field(static=True)

    @property
    def parts(self) -> int:
        return len(self.relative)

    @property
    def systems(self) -> dict[str, Dynamics]:
        return {"moving": self.moving} | ({"fixed": self.fixed} if self.fixed else {})

    def blank(self, scales: Scales) -> Latent:
        """Draws that are zero and weights that are one. The signal is not yet theirs."""
        moving, zeros = self.moving, jnp.zeros_like(self.design[-1])
        sizes = (moving.size, 1), (len(moving.driven), zeros.shape[1])
        path = Path(*(jnp.zeros((rows * self.parts, times), zeros.dtype) for rows, times in sizes))
        weights = jnp.ones((self.parts, len(moving.heavy), zeros.shape[1]), zeros.dtype)
        return Latent(scales, weights, path, jnp.zeros_like(self.design[:-1, :, 0]), zeros)

    def part_scales(self, scales: Scales) -> Float[Array, "part scale"]:
        chosen = np.array([[np.isin(range(len(scales)), own) for own in row] for row in self.sources], bool)
        return self.relative * jnp.where(chosen.reshape(*self.relative.shape, len(scales)), scales, 1).prod(-1)

    def evolution(self, latent: Latent) -> Evolution:
        """That of the joint system."""
        count, unit = self.parts, np.eye(self.parts, dtype=bool)
        moving = dataclasses.replace(self.moving, weights=latent.weights if self.moving.heavy else None)
        lanes = jax.vmap(Dynamics.evolution, out_axes=-1)(moving, self.part_scales(latent.scales))

        def joint(x: Float[Array, "row column part"]) -> Array:
            return jnp.where(unit[:, None], x[:, None], 0).reshape(x.shape[0] * count, x.shape[1] * count)

        return Evolution(
            lanes.initial_mean.ravel(),
            joint(lanes.initial_factor),
            Sparse(joint(lanes.transition.matrix), pattern=np.kron(moving.pattern, unit)),
            joint(lanes.shock_factor),
            None if lanes.precisions is None else lanes.precisions.reshape(len(lanes.precisions), -1),
            None,
            tuple(tuple(row * count + part for row in rows) for rows in lanes.targets for part in range(count)),
        )

    def evidence(self, matrix: Float[Array, "part part time"], linear: Float[Array, "time part column"]) -> Evidence:
        """What a `Quadratic` says of the joint states, with a lane for each of several linear terms."""
        loading = self.moving.spread_out(self.moving.loading[:, :, 0].transpose(2, 0, 1)).mT[..., None]
        times, size = len(loading), loading[0].size
        rows = once(matrix.T[:, :, None] * loading[:, None, ..., 0]).reshape(times, 1, self.parts, size)
        return Evidence(
            (loading * rows).reshape(times, size, size), (loading * linear[:, None]).reshape(times, size, -1)
        )

    def fixed_signal(self, coefficients: Coefficients) -> Parts:
        return (self.design[:-1] * coefficients[..., None]).sum(0) + self.design[-1]

    def placed(self, latent: Latent, path: Path, states: Float[Array, "state time"]) -> Latent:
        """`latent` with this path, which has these states."""
        loaded = jnp.stack([self.by_part(states)[n] for n in self.moving.loaded])
        signal = total(self.moving.loading[:, :, 0].swapaxes(0, 1) * loaded, 0)
        return latent._replace(path=path, signal=signal + self.fixed_signal(latent.coefficients))

    def with_signal(self, latent: Latent) -> Latent:
        return self.placed(latent, latent.path, self.evolution(latent).states(latent.path))

    def by_part(self, joint: Float[Array, "joint time"]) -> Float[Array, "own part time"]:
        return joint.reshape(len(joint) // self.parts, self.parts, joint.shape[1])

    def log_prior(self, latent: Latent) -> Float[Array, ""]:
        """Given the weights."""
        draws = self.evolution(latent).log_density(latent.path) - 0.5 * (latent.coefficients**2).sum()
        return self.prior.log_density(latent.scales) + draws

    def draws(self, latent: Latent) -> dict[str, Draw]:
        """One for each of the `systems`."""

        def draw(dynamics: Dynamics, scales: Scales, path: Path) -> Draw:
            matrix = dynamics.transition(scales).matrix
            return Draw(dynamics.prior.factor(scales), matrix.diagonal(), dynamics.states(scales, path).T, None)

        scales, path = self.part_scales(latent.scales), jax.tree.map(self.by_part, latent.path)
        given = {"moving": (scales, path), "fixed": (scales[:, :0], Path(latent.coefficients[..., None], path[1][:0]))}
        each = jax.vmap(draw, (0, 0, 1), Draw(0, 0, 1, None))
        return {kind: each(dynamics, *given[kind]) for kind, dynamics in self.systems.items()}

    def named(self, process: str, draws: Mapping[str, Draw]) -> dict[str, Any]:
        """The paths, deviations and dampings of these draws, in JAX or NumPy arrays with the parts last."""
        found: dict[str, Any] = {}
        for kind, dynamics in self.systems.items():
            found |= draws[kind].named(process, dataclasses.replace(dynamics, heavy=()))
        for name in (f"{process}_{output}" for output in self.centred):
            found[name] = found[name] - found[name].mean(-1, keepdims=True)
        for name in (f"{process}_{output}" for output in self.constant):
            found[name] = found[name][0]
        return found if self.parts > 1 else {name: value[..., 0] for name, value in found.items()}
