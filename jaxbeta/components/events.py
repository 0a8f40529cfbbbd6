"""Known breaks and events, after Box and Tiao: regressions on a column that follows from the times alone."""

import abc
import re
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxbeta.components import timing
from jaxbeta.components.spec import Numbers, as_array, numbers
from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates


class Event(Regression):
    """An effect of unknown size on the link's scale, which begins at `time`. It needs no covariate.

    Attributes:
        time: A date, which stands for the month, quarter or year that holds it; or a time of undated data.
        decay: How much of what is passing is left after each period; see `Step` and `Pulse`.
        series: The series that it acts on; by default all.
        name: That of its size in the results; by default its kind, time and series, as in "step_2020_04".
    """

    columns: ClassVar[tuple[str, ...]] = ()  # type: ignore[misc]
    lag: ClassVar[int] = 0  # type: ignore[misc]
    centre: ClassVar[None] = None  # type: ignore[misc]

    time: str | float = eqx.field(static=True, converter=timing.as_time)
    decay: Numbers = eqx.field(default=0.0, converter=numbers, kw_only=True)
    series: tuple[str, ...] | None = eqx.field(default=None, static=True, converter=timing.as_names, kw_only=True)
    name: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        timing.check(self)
        self.require("decay", lambda d: d.ndim == 0 and 0 <= d < 1, "one number from 0 to below 1")
        self.require("name", lambda name: name.isidentifier(), "a word of letters, digits and underscores")

    @abc.abstractmethod
    def _course(self, periods: np.ndarray) -> Any:
        """The share of its size that acts so many periods after it began."""

    @property
    def label(self) -> str:
        """The name of its size."""
        return self.name or re.sub(r"\W+", "_", "_".join([self.kind, str(self.time), *(self.series or ())]))

    def regressors(self, rates: Rates) -> dict[str, Float[Any, "time #series"]]:
        periods = timing.since(self, rates)[:, None]
        acts = (periods >= 0) & timing.chosen(self, rates)
        return {self.label: self._course(np.maximum(periods, 0).astype(float)) * acts}


class Step(Event):
    """A lasting change from `time` on. With a `decay` it arrives gradually: 1 − decay, 1 − decay², … of its size."""

    def _course(self, periods: np.ndarray) -> Any:
        return 1 - as_array(self.decay) ** (periods + 1)


class Pulse(Event):
    """A change at `time` alone. With a `decay` it fades: 1, decay, decay², … of its size."""

    def _course(self, periods: np.ndarray) -> Any:
        return as_array(self.decay) ** periods


def unseen_events(model: Any, rates: Rates) -> list[str]:
    """A sentence for each event of `model` that acts on no observation, such as one that is yet to come."""
    parts = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Event))
    return [
        f"{timing.named(part)} acts on no observation up to {rates.index.astype(str)[-1]}, so its size is that of "
        "its prior. Check its time, or say what you expect with initial_mean and initial_sd."
        for part in parts
        if isinstance(part, Event)
        and part.initial_sd is None
        and not (part.regressors(rates)[part.label] * ~np.isnan(rates.values)).any()
    ]
