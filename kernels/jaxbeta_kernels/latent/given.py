"""A panel in which everything is given but the mean's states and noise, and the normal model that approximates it.

As in Durbin and Koopman (1997), each value is replaced by a normal *pseudo-observation* of its predictor, whose log
likelihood has the slope and the curvature of the true one at some point. The posterior mean of the predictors under
those is the next point in a search for the mode.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels import beta
from jaxbeta_kernels.latent.blocks import Scales, UniformBlock
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.guess import guessed_predictors
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Sites
from jaxbeta_kernels.latent.system import Copies, States, copies_of, signal, split, system_of
from jaxbeta_kernels.loops import elementwise
from jaxbeta_kernels.observations import Beta, Given
from jaxbeta_kernels.statespace import System
from jaxbeta_kernels.statespace.likelihood import Panel, pulls

BySite = Float[Any, "*#time #series"] | float

# Full steps can cycle where the observed information is over twice the expected, so every third is shorter.
_STEP_LENGTHS = (1.0, 1.0, 0.4)


class Pseudo(NamedTuple):
    """Normal observations of the predictors."""

    values: Panel
    variance: Panel

    @classmethod
    def at(cls, predictor: Panel, slope: Panel, curvature: Panel) -> Self:
        """Those that match a log likelihood at a point. A curvature that no variance can express is raised a little."""
        least = math.sqrt(jnp.finfo(predictor.dtype).eps)
        variance = 1 / jnp.where(jnp.abs(curvature) < least, least, curvature)
        return cls(predictor + variance * slope, variance)

    def log_densities(self, predictor: Panel) -> Panel:
        return -0.5 * ((self.values - predictor) ** 2 / self.variance + jnp.log(2 * math.pi * self.variance))


class GivenScales(eqx.Module):
    """η = signal + offset + noise_sd × e, where the signal is that of the problem's mean and e is standard normal."""

    problem: Problem
    scales: Scales
    noise_sd: Float[Array, " series"]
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
        problem = jax.tree.map(jnp.asarray, problem)
        shape, dtype = problem.values.shape, problem.values.dtype
        scales = jnp.atleast_1d(jnp.asarray(scales, dtype))
        parameters = parameters or {}
        _check_parameters(problem, parameters)
        _check_normal(problem)
        _check_scales(problem, scales)
        return cls(
            problem,
            scales,
            _broadcast("noise_sd", jnp.ravel(jnp.asarray(noise_sd)), shape[1:], dtype),
            _broadcast("log_precision", log_precision, shape, dtype),
            _broadcast("offset", offset, shape, dtype),
            {name: _broadcast(name, value, shape, dtype) for name, value in parameters.items()},
        )

    @property
    def observed(self) -> Bool[Array, "time series"]:
        return ~jnp.isnan(self.problem.values)

    @property
    def parts(self) -> list[Copies]:
        """The common states, the offsets' contrasts, and then the independent states of each series."""
        process, series = self.problem.mean, self.problem.mean.series
        shared, own = jnp.split(self.scales, [process.prior.count])
        own = own.reshape(len(own) // series, series).T
        independent = [Copies(part, own[:, : part.prior.count], np.eye(series)) for part in _independent(self.problem)]
        return copies_of(process, shared) + independent

    def signal(self, states: States) -> Panel:
        """With the offset."""
        return signal(self.parts, states, self.problem.mean.series) + self.offset

    def named(self, states: States) -> dict[str, Float[Array, "time *series"]]:
        """The states as the posterior calls them."""
        parts = self.parts
        found: dict[str, Array] = {}
        for part, own in zip(parts, split(parts, states), strict=True):
            path = part.by_series(own)
            found |= {f"mean_{name}": path[..., np.array(summed)].sum(-1) for name, summed in part.dynamics.outputs}
        return found

    def _sites(self, predictor: Panel) -> tuple[Panel, Given]:
        """The observation's arguments. Those of a missing value are never used, but must not overflow a gradient."""
        sites = Sites.of(self.problem)
        predictor = jnp.where(self.observed, predictor, sites.link)
        return sites.value, Given(
            predictor, jnp.where(self.observed, self.log_precision, 0), sites.trials, self.parameters, sites.step
        )

    def log_likelihood(self, predictor: Panel) -> Float[Array, ""]:
        """The exact log density of the data."""
        return elementwise(self.problem.observation.log_density, *self._sites(predictor)).sum(where=self.observed)

    def log_correction(self, pseudo: Pseudo, predictor: Panel) -> Float[Array, ""]:
        """The exact log density of the data, less that of the pseudo-observations."""
        return self.log_likelihood(predictor) - pseudo.log_densities(predictor).sum(where=self.observed)

    def _slope(self, value: Array, given: Given) -> Array:
        """Of one site's log density, in its predictor."""
        log_density = self.problem.observation.log_density
        return jax.grad(lambda predictor: log_density(value, given._replace(predictor=predictor)))(given.predictor)

    def _information(self, value: Array, given: Given) -> Array:
        """The curvature that the observation offers, which is never negative. The beta's is the expected one."""
        observation = self.problem.observation
        if type(observation).scoring is Beta.scoring:
            return beta.mean_information(given.predictor, given.log_precision)
        return observation.scoring(value, given, given.predictor - observation.link(value, given.trials))[1]

    @eqx.filter_jit
    def slope(self, predictor: Panel) -> Panel:
        """That of the log likelihood in each observed predictor."""
        return elementwise(self._slope, *self._sites(predictor))

    def pseudo(self, predictor: Panel) -> Pseudo:
        """Those of Fisher scoring."""
        return Pseudo.at(predictor, self.slope(predictor), elementwise(self._information, *self._sites(predictor)))

    def model(self, pseudo: Pseudo) -> tuple[System, Panel]:
        """The normal model of the pseudo-observations, and its data."""
        system = system_of(self.parts, pseudo.variance + self.noise_sd**2)
        return system, jnp.where(self.observed, pseudo.values - self.offset, jnp.nan)

    def smoothed(self, pseudo: Pseudo) -> Panel:
        """The posterior mean of the observed predictors in that model, with zeros for the others."""
        return jnp.where(self.observed, pseudo.values - pseudo.variance * pulls(*self.model(pseudo)), 0)

    def guess(self) -> Panel:
        """Predictors to start a search from."""
        return jnp.where(self.observed, guessed_predictors(self.problem), 0)

    @eqx.filter_jit
    def climb(self, steps: int) -> tuple[Panel, Float[Array, ""]]:
        """The predictors after some steps of Fisher scoring, and the largest square of the last step, in variances."""

        def step(predictor: Panel, length: Array) -> tuple[Panel, Array]:
            pseudo = self.pseudo(predictor)
            change = self.smoothed(pseudo) - predictor
            return predictor + length * jnp.tanh(change), (change**2 / pseudo.variance).max()

        first = self.guess()
        predictor, remaining = jax.lax.scan(step, first, jnp.asarray(np.resize(_STEP_LENGTHS, steps), first.dtype))
        return predictor, remaining[-1]

    def expected(self, predictor: Panel) -> Panel:
        """The mean of a value at each site, observed or not."""
        return self.problem.observation.mean(Given(predictor, self.log_precision, self.problem.trials, self.parameters))


def _independent(problem: Problem) -> list[Dynamics]:
    return [part for part in (problem.each.moving, problem.each.fixed) if part] if problem.each else []


def _broadcast(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    value = jnp.asarray(value, dtype)
    if value.ndim > len(shape) or any(n not in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)):
        axes = "(time, series)" if len(shape) == 2 else "(series,)"
        raise ValueError(f"{name} has shape {value.shape}, which does not broadcast to {axes} = {shape}.")
    return jnp.broadcast_to(value, shape)


def _check_parameters(problem: Problem, parameters: Mapping[str, Any]) -> None:
    observation = problem.observation
    wanted = list(observation.named(jnp.zeros(len(observation.start()), problem.values.dtype)))
    if set(parameters) != set(wanted):
        raise ValueError(
            f"parameters must name the unknowns of {type(observation).__name__}, {wanted}, not {list(parameters)}."
        )


def _check_normal(problem: Problem) -> None:
    parts = [*problem.mean.parts.values(), *_independent(problem)]
    heavy = [part.shock_names[shock] for part in parts for shock in part.heavy]
    if "mean_noise" in problem.noise_df:
        heavy.append("noise")
    if heavy:
        raise ValueError(
            f"The mean must be normal given its scales, but it has Student t shocks ({', '.join(dict.fromkeys(heavy))})"
            ". Name its components without df, or use the model's own sampler."
        )


def _check_scales(problem: Problem, scales: Scales) -> None:
    series = problem.mean.series
    shared = [name for part in problem.mean.parts.values() for name in _scale_names(part)]
    own = _scale_names(problem.each.moving) if problem.each else []
    count = len(shared) + series * len(own)
    if scales.shape != (count,):
        listed = ", ".join(shared + [f"{name} of each of {series} series" for name in own]) or "every scale is known"
        raise ValueError(f"scales has shape {scales.shape}, where ({count},) was expected: {listed}.")


def _scale_names(dynamics: Dynamics) -> list[str]:
    """As the posterior calls them."""
    names, shock = [], 0
    for block in dynamics.prior.blocks:
        if block.count and not isinstance(block, UniformBlock):
            entries = [f"factor[{row}, {column}]" for row, column in zip(*np.tril_indices(block.size), strict=True)]
            names += [f"{dynamics.shock_names[shock]}_{entry}" for entry in (entries if block.correlated else ["sd"])]
        shock += block.size
    return [f"mean_{name}" for name in names + [f"{name}_damping" for name, _ in dynamics.damped]]
