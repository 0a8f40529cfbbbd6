"""The mean's states and noise as one block of a user's own sampler."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.given import BySite, GivenScales, shortened
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.splitting import LENGTH, Position, trajectory
from jaxbeta_kernels.latent.system import named_states
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like
from jaxbeta_kernels.statespace.information import Conditionals, Path, States

White = Float[Array, " size"]


class _Map(NamedTuple):
    """From white variables to the unknowns, under the log likelihood Σ (linear x − ½ weight x²) of x = η − offset."""

    conditionals: Conditionals
    weight: Panel
    linear: Panel

    def apply(self, given: GivenScales, white: Path, white_noise: Panel | float) -> tuple[States, Panel, Scalar]:
        """The states, the predictors, and the white variables' log prior density but for its constant."""
        path, states = self.conditionals.unwhiten(white)
        signal, share = given.dynamics.signal(states), 1 / (1 + given.noise_sd**2 * self.weight)
        noise = given.noise_sd * share * (self.linear - self.weight * signal) + jnp.sqrt(share) * white_noise
        log_prior = path.log_density + self.conditionals.log_volume + 0.5 * (jnp.log(share) - noise**2).sum()
        return states, signal + given.offset + given.noise_sd * noise, log_prior


@functools.partial(jax.jit, static_argnames="steps")
def _standardising_map(given: GivenScales, steps: int) -> _Map:
    dynamics = given.dynamics

    def step(eta: Panel, turn: Array) -> tuple[Panel, _Map]:
        slope, weight = given.scoring(eta)
        linear, share = slope + weight * (eta - given.offset), 1 / (1 + given.noise_sd**2 * weight)
        conditionals = dynamics.condition(given.scales, dynamics.information(share * weight), share * linear)
        found = _Map(conditionals, weight, linear)
        return eta + shortened(found.apply(given, dynamics.blank(), 0.0)[1] - eta, turn), found

    # Taking the last from the loop compiles the filter once.
    return jax.tree.map(lambda x: x[-1], jax.lax.scan(step, given.guess(), jnp.arange(steps))[1])


class StateBlock(eqx.Module):
    """The mean's states and noise as a vector of *white* variables, whose posterior is nearly standard normal.

    Give them a standard normal prior and add `log_weight` to the log density: that is the model exactly, however poor
    the Gaussian approximation behind them. As the states follow the scales while the white variables are held, a
    sampler of the scales moves almost as if the states were integrated out.

    The arguments are those of `laplace_marginal`. Fewer `steps` towards the mode cost efficiency, never correctness.
    """

    _given: GivenScales
    _map: _Map

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        noise_sd: Float[Array, "#series"] | float,
        log_precision: BySite,
        *,
        steps: int = 6,
        offset: BySite = 0.0,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        self._given = GivenScales.of(problem, scales, noise_sd, log_precision, offset, parameters)
        self._map = _standardising_map(self._given, steps)

    @property
    def size(self) -> int:
        """The number of white variables."""
        return sum(x.size for x in (*self._map.conditionals.centre, self._map.weight))

    def _apply(self, white: White) -> tuple[States, Panel, Scalar]:
        if jnp.shape(white) != (self.size,):
            raise ValueError(f"white has shape {jnp.shape(white)}, where the block's size, {self.size}, was expected.")
        flat, unravel = ravel_pytree((self._map.conditionals.centre, self._map.weight))
        return self._map.apply(self._given, *unravel(jnp.asarray(white, flat.dtype)))

    def states(self, white: White) -> dict[str, Float[Array, "time *series"]]:
        """The states that the white variables stand for, named as in a fit's posterior."""
        return named_states(self._given.problem, self._apply(white)[0])

    def predictor(self, white: White) -> Float[Array, "time series"]:
        """The linear predictors, offset and noise included."""
        return self._apply(white)[1].T

    def log_weight(self, white: White) -> Scalar:
        """log p(data, white) less the standard normal log density of `white`.

        It is an importance weight: over standard normal draws, its exponential averages to the marginal likelihood.
        """
        _, predictor, log_prior = self._apply(white)
        return self._given.log_likelihood(predictor) + log_prior + 0.5 * (white**2).sum()

    def step(self, key: PRNGKeyArray, white: White, *, leaps: int = 6) -> tuple[White, Scalar]:
        """A Hamiltonian step that leaves the posterior of `white` as it is, and its acceptance probability.

        The trajectory takes about a quarter turn in `leaps` leaps. More of them raise the acceptance.
        """

        def force(position: Position) -> tuple[Scalar, Position, tuple]:
            value, gradient = jax.value_and_grad(self.log_weight)(position.turning)
            return value, Position(gradient), ()

        white = jnp.asarray(white, self._map.weight.dtype)
        momentum, normals = normal_like(key, (white, jnp.zeros(3, white.dtype)))
        # Now and then a short one, which is accepted where the approximation is poor.
        length = LENGTH * jax.nn.sigmoid(2 + 2 * normals[2])
        end, log_ratio, _ = trajectory(force, Position(white), Position(momentum), length / leaps, jnp.int32(leaps))
        return jnp.where(log_uniform(normals) < log_ratio, end.turning, white), acceptance(log_ratio)
