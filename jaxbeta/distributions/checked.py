"""A predictive distribution as a user gets it: one that refuses arguments on the wrong scale."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbeta.components.observations import Cells
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, between


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checked(Predictive):
    """`inner`, which is of `length` times of the series of `data`, on the model's scale."""

    inner: Predictive
    data: Rates
    length: int

    def __getattr__(self, name: str) -> Any:
        if name == "inner":  # While it is being copied or unpickled.
            raise AttributeError(name)
        return getattr(self.inner, name)

    @property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        return self.inner.draws

    def mean(self) -> Cells:
        return self.inner.mean()

    def sd(self) -> Cells:
        return self.inner.sd()

    def mode(self) -> Cells:
        return self.inner.mode()

    def hpd(self, level: float) -> tuple[Cells, Cells]:
        return self.inner.hpd(between("level", level, 0, 1))

    def quantile(self, probability: Any) -> Float[np.ndarray, "*probability time series"]:
        """The value that an observation stays below with this probability. An array's axes come first."""
        levels = _numbers("The probability", probability)
        for wrong in levels[~((levels >= 0) & (levels <= 1))][:1]:
            hint = f" For {wrong:g}%, give {wrong / 100:g}." if 1 < wrong <= 100 else ""
            raise InputError(f"A quantile's probability must be from 0 to 1, not {wrong:g}.{hint}")
        found = [self.inner.quantile(float(level)) for level in levels.flat]
        return np.reshape(found, (*levels.shape, self.length, len(self.data.names)))

    def log_density(self, values: Any) -> Cells:
        return self.inner.log_density(self._values(values))

    def cdf(self, values: Any) -> Cells:
        return self.inner.cdf(self._values(values))

    def below(self, values: Any) -> Cells:
        return self.inner.below(self._values(values))

    def pit(self, values: Any, rng: np.random.Generator) -> Cells:
        return self.inner.pit(self._values(values), rng)

    def _values(self, given: Any) -> Cells:
        values, shape = _numbers("The values", given), (self.length, len(self.data.names))
        low, high = self.data.bounds
        for wrong in values[(values < 0) | (values > 1)][:1] if self.data.support == "unit" else ():
            text = f"This distribution is of proportions, from 0 to 1, and {wrong:g} is not one."
            if (low, high) == (0, 1):
                raise InputError(f"{text} If it is in percent, divide it by 100.")
            first = f"subtract {low:g} and " if low else ""
            example = f": give {(wrong - low) / (high - low):g} for {wrong:g}" if low <= wrong <= high else ""
            raise InputError(f"{text} To convert from the data's scale, {first}divide by {high - low:g}{example}.")
        try:
            return np.broadcast_to(values, shape)
        except ValueError as error:
            raise InputError(
                f"The values have the shape {values.shape}. Give a number, one for each series, or an array of shape "
                f"{shape}, by time and series."
            ) from error


def _numbers(what: str, given: Any) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number or an array of numbers, not {given!r}.") from error
