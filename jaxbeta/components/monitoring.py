"""West and Harrison's interventions and monitor, which the two filters take."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxbeta.components import timing
from jaxbeta.components.spec import Numbers, Spec, numbers
from jaxbeta.errors import InputError


class Intervention(Spec):
    """What a filter is told about one time, before it sees that time's value.

    Attributes:
        time: A date, which stands for the month, quarter or year that holds it; or a time of undated data.
        ignore: Whether to treat the value as missing.
        shift: An expected change in the state, on the link's scale.
        sd: The standard deviation of that change. Its square is added to the state's variance.
        state: The state that changes, by its name in `fit.components()`.
        series: The series that it acts on; by default all.
    """

    time: str | float = eqx.field(static=True, converter=timing.as_time)
    ignore: bool = eqx.field(default=False, static=True, kw_only=True)
    shift: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    sd: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    state: str = eqx.field(default="mean_level", static=True, kw_only=True)
    series: tuple[str, ...] | None = eqx.field(default=None, static=True, converter=timing.as_names, kw_only=True)

    def __check_init__(self) -> None:
        timing.check(self)
        self.require_flag("ignore")
        self.require("shift", lambda shift: shift.ndim == 0 and np.isfinite(shift), "one finite number")
        self.require("sd", lambda sd: sd.ndim == 0 and 0 <= sd < np.inf, "one number, zero or positive")
        self.require("state", lambda name: isinstance(name, str), 'a name such as "mean_level"')
        if not (self.ignore or self.moves):
            raise InputError(f"{timing.named(self)} does nothing. Give ignore=True, a shift or an sd.")

    @property
    def moves(self) -> bool:
        """Whether it changes a state."""
        return self.shift is not None or self.sd is not None


class Monitor(Spec):
    """Bayes factors that flag outliers and breaks. A filter skips an outlier, and after either adapts more quickly.

    Attributes:
        shift: How many standard deviations above and below the prediction the two alternatives lie.
        threshold: The Bayes factor, of the model against an alternative, below which there is a signal.
        discount: The exceptional discount of the mean's trend after a signal: one factor, or one a state.
        jump: Whether a signal also adds the squared error to the level's variance, so that one step can follow a
            break of any size.
        run_length: So many values in a row that together favour an alternative are a break too.
        learning: The first observations of each series, which pass unexamined.
    """

    shift: Numbers = eqx.field(default=4.0, converter=numbers, kw_only=True)
    threshold: Numbers = eqx.field(default=0.135, converter=numbers, kw_only=True)
    discount: Numbers = eqx.field(default=0.2, converter=numbers, kw_only=True)
    jump: bool = eqx.field(default=True, static=True, kw_only=True)
    run_length: int = eqx.field(default=3, static=True, kw_only=True)
    learning: int = eqx.field(default=12, static=True, kw_only=True)

    def __check_init__(self) -> None:
        self.require_one_positive("shift")
        self.require("threshold", lambda factor: factor.ndim == 0 and 0 < factor < 1, "one number between 0 and 1")
        self.require("discount", lambda d: (d > 0) & (d <= 1), "above 0 and at most 1")
        self.require_flag("jump")
        self.require_count("run_length", 2)
        self.require_count("learning", 0)


def as_interventions(given: Any) -> tuple[Any, ...] | None:
    """One intervention or several as a tuple, and none as None."""
    return (tuple(given) or None) if isinstance(given, list | tuple) else None if given is None else (given,)


def as_monitor(given: Any) -> Any:
    """True as the default monitor, and False as none."""
    return Monitor() if given is True else None if given is False else given
