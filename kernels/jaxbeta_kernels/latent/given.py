"""A panel in which everything is given but the mean's states and noise."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels import beta
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics, Panel
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.sites import Column, Data
from jaxbeta_kernels.latent.start import Guess
from jaxbeta_kernels.latent.system import whole_mean
from jaxbeta_kernels.observations import Given

BySite = Float[Any, "*#time #series"] | float


def _broadcast(name: str, value: Any, shape: tuple[int, ...], like: Array) -> Array:
    value = jnp.asarray(value, like.dtype)
    if value.ndim > len(shape) or any(n not in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)):
        axes = "(time, series)" if len(shape) == 2 else "(series,)"
        raise ValueError(f"{name} has shape {value.shape}, which does not broadcast to {axes} = {shape}.")
    return jnp.broadcast_to(value, shape)


class GivenScales(eqx.Module):
    """η = signal + offset + noise_sd × e, where the signal is that of `dynamics` and e is standard normal."""

    problem: Problem
    dynamics: Dynamics
    scales: Scales
    noise_sd: Column
    log_precision: Panel
    offset: Panel
    parameters: dict[str, Array]

    @classmethod
    def of(
        cls,
        problem: Problem,
        scales: Scales,
        noise_sd: Float[Any, "#series"] | float,
        log_precision: BySite,
        offset: BySite,
        parameters: Mapping[str, Any] | None,
    ) -> Self:
        """From a user's arguments, which are checked, and take the dtype of the data."""
        problem, parameters = jax.tree.map(jnp.asarray, problem), parameters or {}
        values, observation = problem.values, problem.observation
        wanted = list(observation.named(jnp.zeros(len(observation.start()), values.dtype)))
        if set(parameters) != set(wanted):
            raise ValueError(
                f"parameters must name the unknowns of {type(observation).__name__}, {wanted}, not {list(parameters)}."
            )
        return cls(
            problem,
            *whole_mean(problem, jnp.atleast_1d(jnp.asarray(scales, values.dtype))),
            _broadcast("noise_sd", jnp.ravel(jnp.asarray(noise_sd)), values.shape[1:], values)[:, None],
            _broadcast("log_precision", log_precision, values.shape, values).T,
            _broadcast("offset", offset, values.shape, values).T,
            {name: _broadcast(name, value, values.shape, values).T for name, value in parameters.items()},
        )

    @property
    def observed(self) -> Bool[Array, "series time"]:
        return ~jnp.isnan(self.problem.values.T)

    def guess(self) -> Panel:
        """Predictors to start a search from."""
        return jnp.where(self.observed, Guess.of(Data(self.problem)).mean, 0)

    def _given(self, data: Data, predictor: Panel) -> Given:
        """What a missing value is given is never used, but it must not overflow a gradient."""
        predictor = jnp.where(data.observed, predictor, data.links)
        return Given(predictor, jnp.where(data.observed, self.log_precision, 0), data.trials, self.parameters)

    def log_likelihood(self, predictor: Panel) -> Float[Array, ""]:
        """The exact log density of the data."""
        data = Data(self.problem)
        return data.observation.log_density(data.values, self._given(data, predictor)).sum(where=data.observed)

    def scoring(self, predictor: Panel) -> tuple[Panel, Panel]:
        """Its slope and each value's information, which for the beta is the expected one. Both are 0 where missing."""
        data = Data(self.problem)
        given = self._given(data, predictor)
        if data.is_beta:
            information = beta.mean_information(given.predictor, given.log_precision)
        else:
            information = data.observation.scoring(data.values, given, given.predictor - data.links)[1]
        return jax.grad(self.log_likelihood)(predictor), jnp.where(data.observed, information, 0)

    def expected(self, predictor: Panel) -> Panel:
        """The mean of a value at each site, observed or not."""
        trials = None if self.problem.trials is None else self.problem.trials.T
        return self.problem.observation.mean(Given(predictor, self.log_precision, trials, self.parameters))


def shortened(change: Panel, turn: Array) -> Panel:
    """A safe part of a scoring step. Full steps can cycle where the observed information is over twice the expected."""
    return jnp.where(turn % 3 == 2, 0.4, 1).astype(change.dtype) * jnp.tanh(change)
