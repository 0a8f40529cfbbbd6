"""All that decides a study's results, and how the work is cut into batches."""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import json
import re
from typing import Any, NamedTuple

import numpy as np

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.identity import release
from jaxbeta.inference.settings import Settings
from jaxbeta.results.tables import model_from_table, model_to_table
from jaxbeta.studies.scenarios import Scenario


class Batch(NamedTuple):
    """Some replicates of one scenario, and all that another machine needs to run them."""

    name: str
    scenario: Scenario
    replicates: range
    width: int
    """The replicates in a full batch."""
    level: float
    tables: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Design:
    """The scenarios, and the keywords of `study` that its results depend on."""

    scenarios: tuple[Scenario, ...]
    replicates: int
    batch: int
    level: float
    tables: tuple[str, ...]

    @functools.cached_property
    def batches(self) -> list[Batch]:
        """Every batch, in the order of the results."""
        width, every = min(self.batch, self.replicates), range(self.replicates)
        return [
            Batch(f"{number:04d}-{first:07d}", scenario, every[first : first + width], width, self.level, self.tables)
            for number, scenario in enumerate(self.scenarios)
            for first in every[::width]
        ]

    @functools.cached_property
    def description(self) -> dict[str, Any]:
        """The design as plain JSON data. Two configs that mean the same have the same description."""
        fields = {name: getattr(self, name) for name in ("replicates", "batch", "level", "tables")}
        scenarios = [
            {
                "name": scenario.name,
                "model": model_to_table(scenario.model),
                "source": model_to_table(scenario.source),
                "simulate": scenario.simulate,
                "fit": dataclasses.asdict(Settings.of(scenario.fit)),
            }
            for scenario in self.scenarios
        ]
        return json.loads(json.dumps({"jaxbeta": release(), **fields, "scenarios": scenarios}, default=_plain))

    def shard(self, shard: Any) -> list[Batch]:
        """The batches of shard I of N, dealt out in turn. I counts from 0 or from 1, as shard N is shard 0."""
        if shard is None:
            return self.batches
        text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
        match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text.strip())
        if not match or int(match[1]) > int(match[2]) or not int(match[2]):
            raise InputError(f"shard must be I/N, such as 3/8, with I from 1 to N or from 0 to N - 1, not {text!r}.")
        return self.batches[int(match[1]) % int(match[2]) :: int(match[2])]


def restated(description: dict[str, Any]) -> dict[str, Any]:
    """A description from any release as this one would write it, with the fields that were added since."""
    description = copy.deepcopy(description) | {"jaxbeta": release()}
    description.pop("releases", None)
    with contextlib.suppress(InputError, LookupError, TypeError):  # What cannot be read shows as a difference.
        for scenario in description["scenarios"]:
            scenario |= {key: model_to_table(model_from_table(scenario[key])) for key in ("model", "source")}
            scenario["fit"] = dataclasses.asdict(Settings(**scenario["fit"]))
    return json.loads(json.dumps(description, default=_plain))


def fingerprint(description: Any) -> str:
    """A hash of a description, in which 100 and 100.0 are one number."""
    numbers_alike = json.loads(json.dumps(description), parse_int=float)
    return hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Rates):
        parts = value.to_frame().to_csv(), None if value.covariates is None else value.covariates.to_csv()
        trials = [] if value.trials is None else [value.trials.tolist()]
        return {"sha256": fingerprint([*parts, value.bounds, value.frequency, *trials])}
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)
