"""The mean's states and noise as one block of a user's own sampler."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import loops
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.given import BySite, GivenScales, Pseudo
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.system import States
from jaxbeta_kernels.statespace import log_likelihood
from jaxbeta_kernels.statespace.draw import Normals, blank, condition
from jaxbeta_kernels.statespace.likelihood import Panel
from jaxbeta_kernels.statespace.system import unfold

Scalar = Float[Array, ""]
White = Float[Array, " size"]

# A quarter turn takes a standard normal to an independent draw.
_QUARTER_TURN = math.pi / 2


@functools.partial(loops.jit, static_argnames="steps")
def _approximation(given: GivenScales, steps: int) -> tuple[Pseudo, Scalar]:
    """The pseudo-observations of the last of these steps, and their log likelihood with the states integrated out."""
    pseudo = given.pseudo(given.climb(steps - 1)[0] if steps > 1 else given.guess())
    return pseudo, log_likelihood(*given.model(pseudo))


def _template(given: GivenScales, pseudo: Pseudo) -> tuple[Normals, Panel]:
    """The white variables: of the start, the shocks and the pseudo-observations' errors, and of the mean's noise."""
    return blank(unfold(*given.model(pseudo))), pseudo.values


@loops.jit
def _unwhitened(given: GivenScales, pseudo: Pseudo, white: White) -> tuple[States, Panel]:
    """The states and the predictors. For standard normal `white`, they are a draw given the pseudo-observations."""
    normals, white_noise = ravel_pytree(_template(given, pseudo))[1](white)
    noise = given.noise_sd * white_noise
    errors = (noise + jnp.sqrt(pseudo.variance) * normals.noise) / jnp.sqrt(pseudo.variance + given.noise_sd**2)
    draw, pulls = condition(unfold(*given.model(pseudo)), normals._replace(noise=errors))
    return draw.states[1:], given.signal(draw.states[1:]) + noise + given.noise_sd**2 * pulls


class StateBlock(eqx.Module):
    """The mean's states and noise as a vector of *white* variables, whose posterior is nearly standard normal.

    Give them a standard normal prior and add `log_weight` to the log density: that is the model exactly, however poor
    the Gaussian approximation behind them. As the states follow the scales while the white variables are held, a
    sampler of the scales moves almost as if the states were integrated out.

    The arguments are those of `laplace_marginal`. Fewer `steps` towards the mode cost efficiency, never correctness.
    """

    _given: GivenScales
    _pseudo: Pseudo
    _log_likelihood: Scalar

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
        self._pseudo, self._log_likelihood = _approximation(self._given, steps)

    @property
    def size(self) -> int:
        """The number of white variables."""
        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(_template, self._given, self._pseudo)))

    def _apply(self, white: White) -> tuple[States, Panel]:
        if jnp.shape(white) != (self.size,):
            raise ValueError(f"white has shape {jnp.shape(white)}, where the block's size, {self.size}, was expected.")
        return _unwhitened(self._given, self._pseudo, jnp.asarray(white, self._log_likelihood.dtype))

    def states(self, white: White) -> dict[str, Float[Array, "time *series"]]:
        """The states that the white variables stand for, named as in a fit's posterior."""
        return self._given.named(self._apply(white)[0])

    def predictor(self, white: White) -> Float[Array, "time series"]:
        """The linear predictors, offset and noise included."""
        return self._apply(white)[1]

    def log_weight(self, white: White) -> Scalar:
        """log p(data, white) less the standard normal log density of `white`.

        It is an importance weight: over standard normal draws, its exponential averages to the marginal likelihood.
        """
        return self._log_likelihood + self._given.log_correction(self._pseudo, self.predictor(white))

    @eqx.filter_jit
    def step(self, key: PRNGKeyArray, white: White, *, leaps: int = 6) -> tuple[White, Scalar]:
        """A Hamiltonian step that leaves the posterior of `white` as it is, and its acceptance probability.

        The trajectory takes up to a quarter turn in `leaps` leaps. More of them raise the acceptance.
        """

        def log_density(white: White) -> Scalar:
            return self.log_weight(white) - 0.5 * (white**2).sum()

        white = jnp.asarray(white, self._log_likelihood.dtype)
        length_key, key = jax.random.split(key)
        # Mostly long, and now and then short, which is accepted where the approximation is poor.
        length = _QUARTER_TURN * jnp.sqrt(jax.random.uniform(length_key, dtype=white.dtype))
        hmc = blackjax.hmc(log_density, length / leaps, jnp.ones_like(white), leaps)
        state, info = hmc.step(key, hmc.init(white))
        return state.position, info.acceptance_rate
