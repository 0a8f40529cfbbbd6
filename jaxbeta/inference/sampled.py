"""The base of the models that are fitted by MCMC."""

import abc
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray, PyTree
from scipy.special import expit

from jaxbeta.data.rates import Rates
from jaxbeta.inference import outcome
from jaxbeta.inference.convergence import Verdict, non_finite
from jaxbeta.inference.diagnostics import mixing
from jaxbeta.inference.mixture import BetaMixture, beta_log_density
from jaxbeta.inference.model import Groups, Model
from jaxbeta.inference.plan import matches
from jaxbeta.inference.predictive import Predictive
from jaxbeta.inference.run import Draws as Draws
from jaxbeta.inference.run import Ends
from jaxbeta.inference.runner import Task, sample
from jaxbeta.inference.settings import Settings, alike
from jaxbeta.inference.summary import BAND, band, summarised, table
from jaxbeta_kernels.sampler import Sampler

_IN_SAMPLE_NUMBERS = 2**22  # Draws times observations in the mixture behind residuals and scores.


class SampledModel(Model):
    """A model says what to sample and how to label it; the chain runner does the rest.

    A recorded quantity named "log_likelihood" is labelled like any other, with dims (time, series), and then moved
    to its own group. Convergence is judged on the summary's rows of what `judged` returns.
    """

    warmup: ClassVar[int] = 500
    """The sweeps of warm-up unless the settings say otherwise."""

    draws: ClassVar[int] = 100
    """The fewest draws that a chain makes before it is judged, for a model whose draws cost next to nothing."""

    essential: ClassVar[tuple[str, ...]] = ("*",)
    """Patterns of the recorded names that are always stored. `label` must do without any of the others."""

    hidden: ClassVar[tuple[str, ...]] = ()
    """Patterns of the variables that are always stored, but neither summarised nor judged."""

    @abc.abstractmethod
    def sampler(self, name: str | None) -> Sampler:
        """The sampler of this name, or the default."""

    @abc.abstractmethod
    def problems(self, rates: Rates) -> list[PyTree]:
        """What the sampler takes: one problem for the panel, or one a series. The runner casts floats to the dtype."""

    @abc.abstractmethod
    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        """The posterior, from the draws of each problem, with dims chain, draw and then time, series or others."""

    @abc.abstractmethod
    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        """Each observation's logit mean and log precision, as arrays that broadcast to (sample, time, series)."""

    def shown(self, posterior: xr.Dataset) -> xr.Dataset:
        """The variables of the summary."""
        unlisted = (*self.hidden, "log_likelihood")
        return posterior.drop_vars([name for name in posterior.data_vars if matches(str(name), unlisted)])

    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        """The variables that must converge."""
        return self.shown(posterior)

    @staticmethod
    def flat(groups: Groups, name: str) -> Float[np.ndarray, "sample ..."]:
        """A posterior variable with its chains laid end to end."""
        values = groups["posterior"].variables[name].transpose("chain", "draw", ...).to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    @classmethod
    def infer(cls, jobs: Sequence[tuple[Self, Rates]], settings: Settings) -> list[Groups]:
        problems = [model.problems(rates) for model, rates in jobs]
        # A model's numbers may choose its sampler, or the shape of its problems.
        samplers = [model.sampler(settings.sampler) for model, _ in jobs]
        shapes = [(structure, *map(np.shape, leaves)) for leaves, structure in map(jax.tree.flatten, problems)]
        found: dict[int, Groups] = {}
        for numbers in alike(zip(samplers, shapes, strict=True)):
            chosen = [jobs[n] for n in numbers], [problems[n] for n in numbers]
            found.update(zip(numbers, cls._sample(*chosen, settings.for_jobs(numbers)), strict=True))
        return [found[number] for number in range(len(jobs))]

    def resume(self, groups: Groups, rates: Rates, settings: Settings, draws: int) -> Groups:
        """The fit with `draws` more in each chain, as if the chains had never stopped."""
        attrs, ends = groups["posterior"].attrs, outcome.ends(groups)
        more = dataclasses.replace(
            settings, draws=draws, thin=int(attrs["thin"]), warmup=int(attrs["warmup"]), keep=ends.stored
        )
        (later,) = self._sample([(self, rates)], [self.problems(rates)], more, ends)
        return outcome.joined(groups, later)

    @classmethod
    def _sample(
        cls, jobs: Sequence[tuple[Self, Rates]], problems: list[Any], settings: Settings, resumed: Ends | None = None
    ) -> list[Groups]:
        def labelled(number: int, draws: Sequence[Draws]) -> xr.Dataset:
            return jobs[number][0].label(draws, jobs[number][1])

        first = jobs[0][0]
        task = Task(
            sampler=first.sampler(settings.sampler),
            problems=problems,
            warmup=first.warmup if settings.warmup is None else settings.warmup,
            least_draws=first.draws,
            essential=(*first.essential, *first.hidden),
            judged=lambda number, draws: jobs[number][0].judged(labelled(number, draws)),
            resumed=resumed,
        )
        run, storage = sample(task, settings)
        found = []
        for number, (_, rates) in enumerate(jobs):
            posterior = labelled(number, run.jobs[number].draws(settings.chains))
            run.jobs[number].records.clear()  # Where labelling made copies, the originals can go now.
            found.append(outcome.groups(posterior, rates, run, number, storage, task.warmup, settings))
        return found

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
