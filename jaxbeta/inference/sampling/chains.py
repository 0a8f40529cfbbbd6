"""The half of an MCMC model that runs chains: what it samples, and how its draws are labelled and judged."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, note
from jaxbeta.identity import release
from jaxbeta.inference.model import Groups, Model
from jaxbeta.inference.sampling import outcome
from jaxbeta.inference.sampling.plan import matches
from jaxbeta.inference.sampling.run import Draws, Ends, Shorter
from jaxbeta.inference.sampling.runner import sample
from jaxbeta.inference.sampling.task import Task
from jaxbeta.inference.settings import Settings, alike
from jaxbeta_kernels.hamiltonian import Density, Hamiltonian
from jaxbeta_kernels.loops import compiles_every_loop
from jaxbeta_kernels.sampler import Sampler

_MOST_GROWTH = 1.25  # Of the data in an update. Beyond it, the earlier tuning is no better than a new one.


class ChainModel(Model):
    """A model says what to sample and how to label it; the chain runner does the rest.

    A recorded quantity named "log_likelihood" is labelled like any other, with dims (time, series), and then moved
    to its own group. Convergence is judged on the summary's rows of what `judged` returns.
    """

    warmup: ClassVar[int] = 500
    """The sweeps of warm-up unless the settings say otherwise. If the tuning tells when it has settled, the fewest."""

    update_warmup: ClassVar[int | None] = None
    """The same for chains that go on with later data. None starts new ones, where warm-up costs next to nothing."""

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

    def shown(self, posterior: xr.Dataset) -> xr.Dataset:
        """The variables of the summary."""
        unlisted = (*self.hidden, "log_likelihood")
        return posterior.drop_vars([name for name in posterior.data_vars if matches(str(name), unlisted)])

    def log_density(self, problem: Any) -> Density:
        """A problem's whitened posterior, for BlackJAX and NumPyro.

        Args:
            problem: One of `problems(rates)`, or for `HierarchicalBeta` the result of `problem(values)`.

        Returns:
            `start`, a vector; `log_density(vector)`; and `draw(vector)`, the named quantities that it stands for.
        """
        if not isinstance(sampler := self.sampler(None), Hamiltonian):
            raise InputError(f"{type(self).__name__} has no whitened posterior. Use its sampler(None) instead.")
        return sampler.density(problem)

    def fills_lanes(self, rates: Rates, settings: Settings) -> bool:
        if not isinstance(sampler := self.sampler(settings.sampler), Hamiltonian):
            return False
        problem = jax.device_put(self.problems(rates)[0])
        position, approximation = jax.eval_shape(sampler.start, problem)
        gradient = jax.make_jaxpr(jax.grad(sampler.log_weight, has_aux=True))(position, problem, approximation)
        return compiles_every_loop(gradient.jaxpr)

    def padded_length(self, times: int) -> int:
        """That of the chains' arrays. A model that is slow to compile rounds it up, and its `label` cuts them back."""
        return times

    def padded(self, problem: Any) -> Any:
        """The problem at that length."""
        return problem

    def judged(self, posterior: xr.Dataset) -> xr.Dataset:
        """The variables that must converge."""
        return self.shown(posterior)

    def upgraded(self, draws: Draws, rates: Rates) -> Draws:
        """An earlier release's draws, with whatever the present sampler records in their place.

        They are a posterior's variables or a checkpoint's records. A run that goes on from them keeps only what both
        samplers have, so a model whose forecasts now need other variables computes those here.
        """
        return draws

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
        """The fit with `draws` more in each chain, as if they had never stopped if this release ran them."""
        attrs, ends = groups["posterior"].attrs, outcome.ends(groups)
        warmup = int(attrs["warmup"]) if ends.release == release() else settings.warmup
        more = dataclasses.replace(settings, draws=draws, thin=int(attrs["thin"]), warmup=warmup)
        (later,) = self._sample([(self, rates)], [self.problems(rates)], more, ends)
        return outcome.joined(groups, later, lambda earlier: self.upgraded(earlier, rates))

    def update(self, groups: Groups, rates: Rates, appended: Rates, settings: Settings) -> Groups:
        """The exact posterior of `appended`. The earlier chains only shorten the warm-up."""
        ends, jobs, problems = outcome.ends(groups), [(self, appended)], [self.problems(appended)]
        if self.update_warmup is None:
            reason = f"a {type(self).__name__} warms up quickly"
        elif ends.release != release():
            reason = "another release ran the earlier chains"
        elif len(appended.index) > _MOST_GROWTH * len(rates.index):
            reason = "they have grown by over a quarter"
        else:
            before, after = (self.padded_length(len(data.index)) for data in (rates, appended))
            return self._sample(jobs, problems, settings, None, Shorter(ends, before, after, self.update_warmup))[0]
        note(text := f"Fitted all the data afresh, since {reason}.")
        return outcome.noted(self._sample(jobs, problems, settings)[0], text)

    @classmethod
    def _sample(
        cls,
        jobs: Sequence[tuple[Self, Rates]],
        problems: list[Any],
        settings: Settings,
        resumed: Ends | None = None,
        shorter: Shorter | None = None,
    ) -> list[Groups]:
        def labelled(number: int, draws: Sequence[Draws]) -> xr.Dataset:
            return jobs[number][0].label(draws, jobs[number][1])

        first = jobs[0][0]
        task = Task(
            jobs=jobs,
            sampler=first.sampler(settings.sampler),
            problems=[list(map(model.padded, own)) for (model, _), own in zip(jobs, problems, strict=True)],
            warmup=first.warmup if settings.warmup is None else settings.warmup,
            lengthens=settings.warmup is None,
            least_draws=first.draws,
            essential=first.essential,
            hidden=first.hidden,
            judged=lambda number, draws: jobs[number][0].judged(labelled(number, draws)),
            upgraded=lambda number, draws: jobs[number][0].upgraded(draws, jobs[number][1]),
            resumed=resumed,
            shorter=shorter,
        )
        run, storage = sample(task, settings)
        found = []
        for number, (_, rates) in enumerate(jobs):
            posterior = labelled(number, run.jobs[number].draws(settings.chains))
            run.jobs[number].records.clear()  # Where labelling made copies, the originals can go now.
            found.append(outcome.groups(posterior, rates, run, number, storage, task.warmup, settings))
        return found
