"""Priors for one positive number."""

import equinox as eqx
import numpy as np

from jaxbeta.components.spec import Numbers, Spec, numbers


class Gamma(Spec):
    """The gamma distribution with mean `shape` / `rate`."""

    shape: Numbers = eqx.field(converter=numbers)
    rate: Numbers = eqx.field(converter=numbers)

    def __check_init__(self) -> None:
        for field in ("shape", "rate"):
            self.require(field, lambda x: x.ndim == 0 and 0 < x < np.inf, "one positive number")
