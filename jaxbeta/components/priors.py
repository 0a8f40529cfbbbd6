"""Priors for one positive number."""

import equinox as eqx

from jaxbeta.components.spec import Numbers, Spec, is_traced, numbers


class Gamma(Spec):
    """The gamma distribution with mean `shape` / `rate`."""

    shape: Numbers = eqx.field(converter=numbers)
    rate: Numbers = eqx.field(converter=numbers)

    def __check_init__(self) -> None:
        for field in ("shape", "rate"):
            self.require_one_positive(field)


class Uniform(Spec):
    """The prior of an unknown damping: uniform from `low` to `high`, within 0 to 1."""

    low: Numbers = eqx.field(default=0.0, converter=numbers)
    high: Numbers = eqx.field(default=1.0, converter=numbers)

    def __check_init__(self) -> None:
        for field in ("low", "high"):
            self.require(field, lambda x: x.ndim == 0 and 0 <= x <= 1, "one number from 0 to 1")
        self.require("high", lambda high: is_traced(self.low) or high > self.low, "above low")
