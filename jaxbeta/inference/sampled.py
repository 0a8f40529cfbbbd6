"""The base of the models that are fitted by MCMC."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray
from scipy.special import expit

from jaxbeta.components.observations import (
    Beta,
    BetaBinomial,
    Observation,
    RoundedBeta,
    choose_observation,
    encode,
    links,
    require_observation,
    steps_of,
    trials_for,
    unknown_names,
    widened,
)
from jaxbeta.data.rates import Rates, Support
from jaxbeta.distributions import sites
from jaxbeta.distributions.masses import mixture_of
from jaxbeta.distributions.mixture import Mixture
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import note
from jaxbeta.inference.diagnostics.convergence import Verdict, non_finite
from jaxbeta.inference.diagnostics.summary import BAND, band, summarised, table
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampling import outcome
from jaxbeta.inference.sampling.chains import ChainModel
from jaxbeta.inference.sampling.run import Draws as Draws
from jaxbeta.inference.settings import Settings
from jaxbeta.streams import generator, next_stream, stream
from jaxbeta_kernels.observations import Given

_HELD_NUMBERS = 2**22  # Draws times observations that a table holds at once.
_IN_SAMPLE_NUMBERS = 2**20  # The same in the mixture behind residuals, where each costs an incomplete beta function.
_FEWEST_IN_SAMPLE = 200
_ROUGH_DRAWS = 32


class SampledModel(ChainModel):
    """A model that is fitted by MCMC. Its tables follow from the distribution of each observation given each draw."""

    def __check_init__(self) -> None:
        require_observation(getattr(self, "observation", None))

    @property
    def observed_as(self) -> Observation:
        """The field `observation`, if the model has one and it is set, and otherwise the beta."""
        return getattr(self, "observation", None) or Beta()

    @property
    def support(self) -> Support:
        return self.observed_as.support

    @property
    def takes_bounds(self) -> bool:
        return not isinstance(getattr(self, "observation", Beta()), Beta)

    @property
    def may_take_bounds(self) -> bool:
        return hasattr(self, "observation")

    def continued(self, appended: Rates) -> Self:
        """A first value on a bound needs a cutpoint there. Every prior that is set stays."""
        observation = self.observed_as
        if (wider := widened(observation, appended)) is observation:
            return self.resolve(appended)
        model = dataclasses.replace(self, observation=wider).resolve(appended)  # type: ignore[call-arg]
        note(f"The new data reach a bound for the first time, so the observation is now {model.observed_as!r}.")
        return model

    def counts(self, rates: Rates) -> bool:
        return rates.trials is not None and trials_for(self.prepared_for(rates).observed_as, rates.trials) is not None

    def rounds(self, rates: Rates) -> bool:
        return isinstance(self.prepared_for(rates).observed_as, RoundedBeta)

    @property
    def forecasts_underlying(self) -> bool:
        return isinstance(self.observed_as, BetaBinomial)

    def prepared_for(self, rates: Rates) -> Self:
        if not hasattr(self, "observation"):
            return self
        return dataclasses.replace(self, observation=choose_observation(self.observation, rates))  # type: ignore[call-arg]

    @abc.abstractmethod
    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        """Each observation's linear predictor and log precision, as arrays that broadcast to (sample, time, series)."""

    @staticmethod
    def flat(groups: Groups, name: str) -> Float[np.ndarray, "sample ..."]:
        """A posterior variable with its chains laid end to end."""
        values = groups["posterior"].variables[name].transpose("chain", "draw", ...).to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def _given(
        self, groups: Groups, predictor: Any, log_precision: Any, trials: Any, samples: Any = slice(None)
    ) -> Given:
        unknowns = {name: self.flat(groups, name)[samples] for name in unknown_names(self.observed_as)}
        unknowns = {name: draws.reshape(len(draws), 1, -1) for name, draws in unknowns.items()}
        trials, steps = trials_for(self.observed_as, trials), steps_of(self.observed_as)
        return Given(predictor, log_precision, trials, unknowns, steps)

    def mixture(
        self,
        key: PRNGKeyArray,
        groups: Groups,
        predictor: Any,
        log_precision: Any,
        trials: Float[np.ndarray, "time series"] | None,
        samples: Any = slice(None),
    ) -> Mixture:
        """The distribution of observations with these predictors, which broadcast to (sample, time, series).

        `trials` are as `Rates` holds them, NaN where unknown. `samples` are the posterior draws behind the predictors.
        """
        return mixture_of(key, self.observed_as, self._given(groups, predictor, log_precision, trials, samples))

    def _fitted_given(self, groups: Groups, rates: Rates) -> Given:
        sizes = groups["posterior"].sizes
        shape = sizes["chain"] * sizes["draw"], *rates.values.shape
        return sites.broadcast(self._given(groups, *self.conditional(groups, rates), rates.trials), shape)

    def _by_chain(self, groups: Groups, rates: Rates) -> Iterator[Given]:
        """`_fitted_given` of one chain after another, which spares the memory of a large panel."""
        for chain in range(groups["posterior"].sizes["chain"]):
            yield self._fitted_given(
                groups | {"posterior": groups["posterior"].isel(chain=slice(chain, chain + 1))}, rates
            )

    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        thinned = _thinned(groups, _affordable(rates, _IN_SAMPLE_NUMBERS))
        return mixture_of(key, self.observed_as, self._fitted_given(thinned, rates))

    def rough_residuals(self, groups: Groups, rates: Rates) -> Float[np.ndarray, "time series"]:
        return super().rough_residuals(_thinned(groups, _ROUGH_DRAWS), rates)

    def joins_series(self, rates: Rates) -> bool:
        return len(self.problems(rates)) == 1

    def seasons(self, groups: Groups, rates: Rates) -> list[Float[np.ndarray, "sample time #series"]]:
        """What each season of the mean adds to the link of an observation, under each draw."""
        return []

    def without_season(
        self, groups: Groups, rates: Rates, season: Float[np.ndarray, "sample time #series"]
    ) -> Float[np.ndarray, "sample time series"]:
        """The observations with each draw of the season taken from their link."""
        if self.support == "unit":
            return expit(rates.logits - season)
        # Such an observation has no inverse link, but its mean says what the season is worth on the data's scale.
        link: Any = links(self.observed_as, rates)
        given = self._fitted_given(groups, rates)
        plain, whole = (sites.mean(self.observed_as, given._replace(predictor=x)) for x in (link - season, link))
        return rates.values + plain - whole

    def seasonally_adjusted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        thinned = _thinned(groups, _affordable(rates, _HELD_NUMBERS))
        if not (seasons := self.seasons(thinned, rates)):
            return super().seasonally_adjusted(groups, rates, level)
        return band(self.without_season(thinned, rates, sum(seasons[1:], seasons[0])), level)

    def replicated(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Float[np.ndarray, "chain draw ..."]:
        posterior, rng = groups["posterior"], generator(key)
        found = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], *rates.values.shape))
        for chain, first in itertools.product(range(len(found)), range(0, found.shape[1], _FEWEST_IN_SAMPLE)):
            draws = slice(first, first + _FEWEST_IN_SAMPLE)  # So few that `in_sample` takes them all.
            some = groups | {"posterior": posterior.isel(chain=[chain], draw=draws)}
            found[chain, draws] = self.in_sample(next_stream(rng), some, rates).draws
        return found

    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        mixture = mixture_of(stream(0), self.observed_as, self._fitted_given(groups, rates))
        return np.stack([band(mixture.expected(np.s_[..., i]), level) for i in range(len(rates.names))], axis=2)

    def components(self, groups: Groups, rates: Rates, level: float) -> dict[str, xr.DataArray]:
        found = {}
        for name, variable in self.shown(groups["posterior"]).items():
            if {"chain", "draw", "time"} <= set(variable.dims):
                dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
                coords = {"band": list(BAND)} | {dim: variable[dim] for dim in dims}
                found[str(name)] = xr.DataArray(band(self.flat(groups, str(name)), level), coords, ["band", *dims])
        return found

    def log_likelihood(self, groups: Groups, rates: Rates) -> xr.DataArray:
        """Each observation's log density under each draw; NaN where it is missing or the model does not score it."""
        if "log_likelihood" in groups:
            return groups["log_likelihood"]["y"]
        posterior = groups["posterior"]
        values = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], *rates.values.shape))
        observed = encode(self.observed_as, rates)[0]
        for chain, given in zip(values, self._by_chain(groups, rates), strict=True):
            chain[:] = sites.log_density(self.observed_as, observed, given)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **outcome.grid(rates)}
        return xr.DataArray(values, coords, list(coords), name="y")

    def dic(self, groups: Groups, rates: Rates) -> pd.Series:
        """The deviance information criterion, with the plug-in at the mean of all that each density is given."""
        mean = self.log_likelihood(groups, rates).to_numpy().mean(axis=(0, 1), dtype=float)
        centres = [jax.tree.map(lambda x: x.mean(axis=0, dtype=float), one) for one in self._by_chain(groups, rates)]
        centre = jax.tree.map(lambda *chains: np.mean(chains, axis=0), *centres)
        plug_in = sites.log_density(self.observed_as, encode(self.observed_as, rates)[0], centre)
        scored = ~np.isnan(mean)
        return dic_of(-2 * mean[scored].sum(), 2 * (plug_in - mean)[scored].sum())

    def summary(self, groups: Groups, level: float) -> pd.DataFrame:
        posterior = groups["posterior"]
        return table(summarised(self.shown(posterior)), level, posterior.attrs.get("superchains"))

    def faults(self, groups: Groups) -> list[str]:
        posterior = groups["posterior"]
        judged = self.judged(posterior)
        if broken := non_finite(judged):
            return [
                f"Some draws of {', '.join(broken[:5])} are not finite. Look for extreme values in the data and the "
                "priors, and fit in float64."
            ]
        labels, draws = summarised(judged)
        targets = (posterior.attrs.get(name, getattr(Settings, name)) for name in ("target_r_hat", "target_ess"))
        return Verdict.of(labels, draws, posterior.attrs.get("superchains")).faults(*targets)


def dic_of(deviance: float, effective: float) -> pd.Series:
    """The criterion and its parts, from the mean deviance and the effective number of parameters."""
    return pd.Series({"dic": deviance + effective, "effective_parameters": effective, "mean_deviance": deviance})


def _affordable(rates: Rates, numbers: int) -> int:
    """How many draws to hold for every observation at once."""
    return int(np.clip(numbers // rates.values.size, _FEWEST_IN_SAMPLE, 4000))


def _thinned(groups: Groups, wanted: int) -> Groups:
    posterior = groups["posterior"]
    step = math.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] / wanted)
    return groups | {"posterior": posterior.isel(draw=slice(0, None, step))}
