"""The base of the models that are fitted by MCMC."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray
from scipy.special import expit

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.mixture import BetaMixture, beta_log_density
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.inference.diagnostics.convergence import Verdict, non_finite
from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta.inference.diagnostics.summary import BAND, band, summarised, table
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampling import outcome
from jaxbeta.inference.sampling.chains import ChainModel
from jaxbeta.inference.sampling.run import Draws as Draws
from jaxbeta.inference.settings import Settings

_IN_SAMPLE_NUMBERS = 2**22  # Draws times observations in the mixture behind residuals and scores.


class SampledModel(ChainModel):
    """A model that is fitted by MCMC. Its tables follow from the distribution of each observation given each draw."""

    @abc.abstractmethod
    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        """Each observation's logit mean and log precision, as arrays that broadcast to (sample, time, series)."""

    @staticmethod
    def flat(groups: Groups, name: str) -> Float[np.ndarray, "sample ..."]:
        """A posterior variable with its chains laid end to end."""
        values = groups["posterior"].variables[name].transpose("chain", "draw", ...).to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def _betas(self, groups: Groups, rates: Rates) -> list[np.ndarray]:
        sizes = groups["posterior"].sizes
        shape = sizes["chain"] * sizes["draw"], *rates.values.shape
        return [np.broadcast_to(np.asarray(array), shape) for array in self.conditional(groups, rates)]

    def _betas_by_chain(self, groups: Groups, rates: Rates) -> Iterator[list[np.ndarray]]:
        """`_betas` of one chain after another, which spares the memory of a large panel."""
        for chain in range(groups["posterior"].sizes["chain"]):
            yield self._betas(groups | {"posterior": groups["posterior"].isel(chain=slice(chain, chain + 1))}, rates)

    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        posterior = groups["posterior"]
        wanted = np.clip(_IN_SAMPLE_NUMBERS // rates.values.size, 200, 4000)
        step = math.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] / wanted)
        return BetaMixture(key, *self._betas(groups | {"posterior": posterior.isel(draw=slice(0, None, step))}, rates))

    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        logit_mean = self._betas(groups, rates)[0]
        return np.stack([band(expit(series, dtype=float), level) for series in np.moveaxis(logit_mean, 2, 0)], axis=2)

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
        for chain, betas in zip(values, self._betas_by_chain(groups, rates), strict=True):
            chain[:] = beta_log_density(rates.logits, *betas)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **outcome.grid(rates)}
        return xr.DataArray(values, coords, list(coords), name="y")

    def dic(self, groups: Groups, rates: Rates) -> pd.Series:
        """The deviance information criterion, with the plug-in at the mean of logit mean and of log precision."""
        mean = self.log_likelihood(groups, rates).to_numpy().mean(axis=(0, 1), dtype=float)
        centres = [
            [array.mean(axis=0, dtype=float) for array in betas] for betas in self._betas_by_chain(groups, rates)
        ]
        plug_in = beta_log_density(rates.logits, *np.mean(centres, axis=0)[:, None])[0]
        scored = ~np.isnan(mean)
        deviance, effective = -2 * mean[scored].sum(), 2 * (plug_in - mean)[scored].sum()
        return pd.Series({"dic": deviance + effective, "effective_parameters": effective, "mean_deviance": deviance})

    def summary(self, groups: Groups, level: float) -> pd.DataFrame:
        return table(summarised(self.shown(groups["posterior"])), level)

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
        return Verdict(labels, *mixing(draws)).faults(*targets)
