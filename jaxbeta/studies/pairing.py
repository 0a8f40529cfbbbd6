"""Which model makes a scenario's data, so that scenarios which differ only in their priors meet the same data sets."""

import contextlib
import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxbeta import verbs
from jaxbeta.components.evolution import Evolution
from jaxbeta.components.priors import Gamma, Uniform
from jaxbeta.components.simplex import SimplexPrior
from jaxbeta.components.spec import Spec
from jaxbeta.errors import InputError
from jaxbeta.inference.model import Model

_PRIORS = Evolution | Gamma | Uniform | SimplexPrior
_NUMBERS_OF_PRIORS = {"initial_mean", "initial_sd", "df", "lag_sd", "order_prior"}
_NUMBERS_OF_PRIORS |= {"cutpoint_mean", "cutpoint_sd", "cutpoint_spread"}


class Sources:
    """The first model of each structure, which makes the data for all later ones.

    Args:
        simulate: The study's keywords of `jaxbeta.simulate`. Models are compared with their defaults filled in for
            this grid, so that writing out a default component to change its prior is no change of structure.
    """

    def __init__(self, simulate: Mapping[str, Any]) -> None:
        self._grid = {key: simulate[key] for key in ("length", "series", "like", "trials") if key in simulate}
        self._first: dict[Hashable, Model] = {}
        self._known: dict[str, Model] = {}

    def of(self, model: Model) -> Model:
        """The model that makes the data to which `model` is fitted."""
        if repr(model) not in self._known:
            self._known[repr(model)] = self._first.setdefault(_structure(self._resolved(model)), model)
        return self._known[repr(model)]

    def _resolved(self, model: Model) -> Model:
        with contextlib.suppress(InputError):  # It may need a scenario's own grid. The rehearsal names any real fault.
            return verbs.simulator(model, **self._grid).model
        return model


def _structure(part: Any) -> Hashable:
    """All of a model but its priors. A known value, such as `precision=200`, is a fact about the data, and stays."""
    if isinstance(part, _PRIORS):
        return None
    if isinstance(part, Spec):
        fields = [field.name for field in dataclasses.fields(part) if field.name not in _NUMBERS_OF_PRIORS]
        return part.kind, *(_structure(getattr(part, name)) for name in fields)
    if isinstance(part, tuple | list | np.ndarray):
        return tuple(map(_structure, part))
    return part if isinstance(part, Hashable) else repr(part)
