"""What a component is, and how components add up."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbeta.components.spec import Numbers, Spec
from jaxbeta.errors import InputError
from jaxbeta_kernels.statespace import System


class Block(NamedTuple):
    """A component in state-space form: θₜ = transition θₜ₋₁ + selection wₜ, which adds loadingₜᵢ · θₜ to series i.

    θ₀, one step before the data, is initial_mean + initial_factor ε. A `series` axis of length 1 serves every series.
    Arrays are NumPy's, or JAX's where the component's numbers are traced.
    """

    transition: Float[Any, "state state"]
    loading: Float[Any, "time #series state"]
    selection: Float[np.ndarray, "state shock"]
    initial_mean: Float[Any, " state"]
    initial_factor: Float[Any, "state state"]
    outputs: dict[str, Float[np.ndarray, " state"]]
    """The combinations of states that a fit reports, such as "level"."""
    shocks: tuple[str, ...]
    """The output that each shock drives. Shocks of one name share an unknown standard deviation."""


class Component(Spec):
    """One term of a linear predictor. Add components with `+`."""

    @property
    def parts(self) -> tuple["Component", ...]:
        """The terms of the sum."""
        return (self,)

    def system(
        self,
        length: int,
        *,
        noise_variance: Numbers = 0.0,
        series: int = 1,
        covariates: Mapping[str, Any] | None = None,
    ) -> System:
        """These components as a linear Gaussian system for `jaxbeta_kernels.statespace`. Any number may be traced.

        Each needs its `initial_sd` and a `Fixed` evolution. The states follow the order of the components, and one that
        gives each series states of its own has a copy for each in turn.

        Args:
            length: The number of times.
            noise_variance: One number, one a series, or an array by time and series. A `Noise` adds to it.
            series: The number of series.
            covariates: For each column of a `Regression`, an array by time, or by time and series.
        """
        from jaxbeta.components import grid, system  # They are built on the subclasses.

        return system.system(self, grid.Grid(length, series, covariates, before=np.nan), noise_variance)

    def __add__(self, other: "Component") -> "Sum":
        if not isinstance(other, Component):
            raise InputError(f"Only components, such as Trend(), can be added to {self!r}; got {other!r}.")
        return Sum(self.parts + other.parts)


class Sum(Component):
    """Several components, added."""

    terms: tuple[Component, ...]

    @property
    def parts(self) -> tuple[Component, ...]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))
