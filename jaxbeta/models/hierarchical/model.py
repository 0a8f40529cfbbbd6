"""`HierarchicalBeta`: what it checks, what it samples, and how its draws are labelled."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy.special import expit, logit

from jaxbeta.components.base import Component
from jaxbeta.components.evolution import Fixed, HalfNormal, Wishart
from jaxbeta.components.panel import BySeries, Noise, Static
from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.mixture import BetaMixture
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel
from jaxbeta.inference.sampling import outcome
from jaxbeta.models.hierarchical import assemble, defaults, forward
from jaxbeta.streams import generator
from jaxbeta_kernels import beta
from jaxbeta_kernels.hierarchical.gibbs import Gibbs
from jaxbeta_kernels.latent.model import Problem
from jaxbeta_kernels.latent.sampler import Tuned
from jaxbeta_kernels.sampler import Sampler

_sample_logit = jax.jit(beta.sample_logit)


class HierarchicalBeta(SampledModel):
    """A panel of rates whose logit means and dispersions each follow a dynamic linear model.

    Args:
        mean: The components of logit μ. By default they follow from the dates.
        dispersion: The components of −log ζ, or `Static()` for one constant precision a series, the default.
        joint_noise: A Wishart prior for each series' 2 × 2 covariance of the mean's and the dispersion's noise, in
            that order. Without it the two are independent, and each takes its prior from a `Noise` component.
    """

    mean: Component | None = None
    dispersion: Component | None = None
    joint_noise: Wishart | None = eqx.field(default=None, kw_only=True)

    warmup: ClassVar[int] = 300
    essential: ClassVar[tuple[str, ...]] = ("mu", "precision", "*_sd")
    hidden: ClassVar[tuple[str, ...]] = ("final_*", "*_factor")

    def __check_init__(self) -> None:
        for field in "mean", "dispersion":
            self.require(field, lambda c: isinstance(c, Component), "a sum of components, such as Trend() + Offsets()")
        self.require("joint_noise", lambda prior: isinstance(prior, Wishart), "a Wishart prior")
        if self.joint_noise is not None and any(isinstance(part, Noise | Static) for part in self._parts()):
            raise InputError("HierarchicalBeta: joint_noise is the noise of both processes. Remove Noise and Static.")

    def _parts(self) -> Iterator[Component]:
        for process in self.mean, self.dispersion:
            for part in process.parts if process else ():
                yield part.component if isinstance(part, BySeries) else part

    @property
    def _static_precision(self) -> bool:
        return self.dispersion is not None and [type(part) for part in self.dispersion.parts] == [Static]

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for part in self._parts() if isinstance(part, Regression) for c in part.columns))

    def _require_covariates(self, rates: Rates, needed: np.ndarray) -> None:
        for part in self._parts():
            if isinstance(part, Regression):
                part.require_covariates(rates, needed)

    def resolve(self, rates: Rates) -> Self:
        self._require_covariates(rates, ~np.isnan(rates.values))
        scale, separate = defaults.Scale.of(rates), self.joint_noise is None
        dispersion = self.dispersion or defaults.default_dispersion(moving=not separate)
        moving = not any(isinstance(part, Static) for part in dispersion.parts)
        noises = HalfNormal(scale.step) if separate else None, HalfNormal(0.3) if separate and moving else None
        resolved = dataclasses.replace(
            self,
            mean=defaults.complete(self.mean or defaults.default_mean(rates), scale, rates, "mean", noises[0]),
            dispersion=defaults.complete(dispersion, scale.for_dispersion(), rates, "dispersion", noises[1]),
        )
        resolved._problem(rates)
        return resolved

    def _problem(self, rates: Rates) -> Problem:
        """Loadings are NaN where a covariate is missing."""
        assert self.mean is not None
        assert self.dispersion is not None
        seen = np.flatnonzero(~np.isnan(rates.values).all(axis=1))
        mean = assemble.process(self.mean, rates, "mean")
        return Problem(
            logits=rates.logits,
            mean=mean,
            dispersion=assemble.process(self.dispersion, rates, "dispersion"),
            noise=assemble.noise_prior(self.mean, self.dispersion, self.joint_noise),
            origin=np.asarray(seen[-1] if seen.size else 0, np.int32),
            guesses=assemble.guesses(rates),
            static_precision=self._static_precision,
            moves_gaps=mean.has_rest and bool(np.isnan(rates.values).any()),
        )

    def problems(self, rates: Rates) -> list[Problem]:
        # A missing covariate belongs to a missing observation, whose mean is then left out of the draws.
        return [dataclasses.replace(jax.tree.map(np.nan_to_num, self._problem(rates)), logits=rates.logits)]

    def sampler(self, name: str | None) -> Sampler:
        if name in (None, "tuned"):
            return Tuned()
        if name != "gibbs":
            raise unknown("sampler", name, ["tuned", "gibbs"])
        priors = [part.prior for part in self._parts() if isinstance(part, Noise)]
        noises = sum(not isinstance(prior, Fixed) or prior.matrix(1, "Noise").any() for prior in priors)
        if self.joint_noise is None and noises < (1 if self._static_precision else 2):
            raise InputError(
                'sampler="gibbs" cannot move without noise in the mean, and in the dispersion unless that is Static() '
                "alone. Add Noise(), or use the default sampler."
            )
        return Gibbs()

    def _dataset(self, values: Mapping[str, Any], rates: Rates, leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, array in values.items():
            axes = np.ndim(array) - len(leading)
            if name.endswith("_factor"):
                dims = ("series",)[: axes - 2] + tuple(f"{name}_{side}" for side in ("row", "column"))
            elif name.startswith("final_"):
                dims = (*("series",)[: axes - 1], f"{name}_state")
            elif name.endswith("_sd") or name == "noise_correlation" or (name == "precision" and axes == 1):
                dims = ("series",)[:axes]
            else:
                dims = ("time", "series")[:axes]
            variables[name] = (*leading, *dims), array
        return xr.Dataset(variables, outcome.grid(rates))

    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        posterior = self._dataset(draws[0], rates, ("chain", "draw"))
        for part in self._parts():
            for column in part.columns if isinstance(part, Regression) else ():
                unknown_cells = np.broadcast_to(~np.isfinite(rates.covariate(column, part.lag)), rates.values.shape)  # type: ignore[attr-defined]
                for name in ("mu",) if self._static_precision else ("mu", "precision"):
                    posterior[name].data[..., unknown_cells] = np.nan
        return posterior

    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        log_precision = np.log(self.flat(groups, "precision"))
        return logit(self.flat(groups, "mu")), log_precision[:, None] if self._static_precision else log_precision

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        ahead = np.arange(len(extended.index)) >= len(rates.index)
        self._require_covariates(extended, ahead[:, None])
        names = [str(name) for name in groups["posterior"].data_vars]
        draws = {
            n: self.flat(groups, n).astype(float) for n in names if n.startswith("final_") or n.endswith("_factor")
        }
        state_key, key = jax.random.split(key)
        betas = forward.forecast(generator(state_key), self._problem(extended), draws)
        return BetaMixture(key, *(array[:, -ahead.sum() :] for array in betas))

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        self._require_covariates(grid, np.ones(grid.values.shape, bool))
        state_key, key = jax.random.split(key)
        truth, logit_mean, log_precision = forward.simulate(state_key, self._problem(grid), parameters)
        logits = np.asarray(_sample_logit(key, logit_mean, log_precision), float)
        return dataclasses.replace(grid, values=expit(logits), exact_logits=logits), self._dataset(truth, grid, ())
