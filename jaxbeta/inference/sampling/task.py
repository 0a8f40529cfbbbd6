"""What a run is to sample, and the names by which its checkpoint is found again."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from jaxbeta.data.rates import Rates
from jaxbeta.inference.model import Model
from jaxbeta.inference.sampling.run import Draws, Ends, Run, Shorter
from jaxbeta.inference.settings import Settings
from jaxbeta_kernels.sampler import Sampler

_SETTINGS_OF_FORMAT_1 = (
    "seed chains draws warmup thin sampler dtype max_draws target_r_hat target_ess keep memory checkpoint progress "
    "streams"
)


class Task(NamedTuple):
    """What to sample.

    Attributes:
        jobs: The models and the data.
        problems: Those of each job, all of one structure and shape.
        warmup: The sweeps of warm-up.
        lengthens: Whether it goes on beyond those until the chains have settled, if their tuning can tell.
        least_draws: The fewest draws of a chain in an open-ended run.
        essential: Patterns of the recorded names that the tables of a fit need.
        hidden: Patterns of those that only its forecasts need.
        judged: What must converge, from a job's number and its draws.
        upgraded: An earlier release's draws under the present names, from the same two.
        resumed: Where the chains stopped, if they are to go on from there.
        shorter: The same for an update, whose data have grown since.
    """

    jobs: Sequence[tuple[Model, Rates]]
    sampler: Sampler
    problems: Sequence[Sequence[PyTree]]
    warmup: int
    lengthens: bool
    least_draws: int
    essential: tuple[str, ...]
    hidden: tuple[str, ...]
    judged: Callable[[int, list[Draws]], xr.Dataset]
    upgraded: Callable[[int, Draws], Draws]
    resumed: Ends | None = None
    shorter: Shorter | None = None


class Identity:
    """What decides a run's draws, given the stacked `problems` and the `words` of its chains' keys.

    Attributes:
        name: A hash of what the user asked for, which is the same in any release. It leaves out the fields that are at
            their defaults, since a later release may add some.
        fields: Every field of the models and the settings, since a later release may also change a default.
        fingerprint: A hash of what this release made of them.
    """

    def __init__(self, task: Task, settings: Settings, words: np.ndarray, problems: PyTree) -> None:
        self._task, self._inputs = task, (words, problems)
        self._settings = dataclasses.replace(settings, checkpoint=None, progress=None)
        fields = [*_fields(self._settings, "settings"), *_fields([model for model, _ in task.jobs], "model")]
        self.fields = {place: text for place, text, _ in fields}
        chosen = sorted((place, text) for place, text, default in fields if not default)
        arrays = [array for _, rates in task.jobs for array in _arrays(rates)]
        ends = task.shorter.ends if task.shorter else task.resumed
        self.name = _hash(json.dumps(chosen), [*arrays, *(ends.leaves.values() if ends else ())])
        arrays, structure = jax.tree.flatten(problems)
        self.fingerprint = _hash(f"{jax.tree.structure(task.sampler)} {structure} {task.warmup}", arrays)

    def name_in_format_1(self, saved: Run) -> str:
        """The name that 0.1.0 gave to `saved` if that is this run, and the model's problems are still as they were."""
        task, job = self._task, saved.jobs[0]
        arrays, structure = jax.tree.flatten((self._inputs, list(task.resumed.leaves.values()) if task.resumed else []))
        layout = [(leaf.shape, leaf.dtype.name) for leaf in saved.leaves.values()], [*job.records, *job.statistics]
        settings = ", ".join(f"{name}={getattr(self._settings, name)!r}" for name in _SETTINGS_OF_FORMAT_1.split())
        sampler = jax.tree.structure(task.sampler)
        return _hash(f"0.1.0 {sampler} {structure} {layout} {task.warmup} Settings({settings})", arrays)


def _fields(value: Any, place: str, default: bool = False) -> Iterator[tuple[str, str, bool]]:
    """Each place in nested dataclasses and sequences, its value as text, and whether that is only the default."""
    if dataclasses.is_dataclass(value):
        yield place, type(value).__name__, default
        for field in dataclasses.fields(value):
            inner = getattr(value, field.name)
            yield from _fields(inner, f"{place}.{field.name}", default or repr(inner) == repr(field.default))
    elif isinstance(value, list | tuple) and any(map(dataclasses.is_dataclass, value)):
        for number, inner in enumerate(value):
            yield from _fields(inner, f"{place}[{number}]", default)
    else:
        yield place, repr(value.tolist() if hasattr(value, "tolist") else value), default


def _arrays(rates: Rates) -> list[np.ndarray]:
    covariates = "" if rates.covariates is None else rates.covariates.to_csv(lineterminator="\n")
    labels = np.frombuffer(json.dumps([list(map(str, rates.index)), rates.names, covariates]).encode(), np.uint8)
    grids = rates.values, rates.exact_logits, rates.trials
    return [labels, *(grid for grid in grids if grid is not None)]


def _hash(description: str, arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:24]
