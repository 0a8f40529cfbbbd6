"""What a model provides to the verbs. Every method but `resolve` is called on a resolved model."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtri

from jaxbeta.components.spec import Spec
from jaxbeta.data.rates import Rates, Support
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError
from jaxbeta.inference.reading import read_for
from jaxbeta.inference.settings import Settings
from jaxbeta.keywords import require_own
from jaxbeta.streams import IN_SAMPLE, generator, stream

Groups = dict[str, xr.Dataset]
"""What inference found, as the groups of `fit.nc`: "posterior", "log_likelihood", "sample_stats" and so on."""


class Model(Spec):
    """The base of every model. Its methods run inside the precision context of the fit's dtype."""

    sequential: ClassVar[bool] = False
    """Whether the model is a filter: `in_sample` is then one step ahead."""

    sums_to_one: ClassVar[bool] = False
    """Whether the series are the parts of one whole. A row is then one observation, with one log likelihood."""

    table_names: ClassVar[tuple[str, ...]] = ()
    """Every name that `tables` may give, so that the command line knows its files before the fit."""

    season_remedy: ClassVar[str] = "give the mean {season}, or a season that can move"
    """How the verdict ends if the residuals repeat each year or week. It may name the `lag`, and a `season` to add."""

    memory_remedy: ClassVar[str] = "give the mean a component that moves, or a term at lag {lag}"
    """The same for any other autocorrelation."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Let the `resolve` of every model take what `jaxbeta.fit` takes."""
        super().__init_subclass__(**kwargs)
        if written := vars(cls).get("resolve"):

            @functools.wraps(written)
            def resolve(self: Model, rates: Any) -> Model:
                return written(self, rates if isinstance(rates, Rates) else read_for(self, rates))

            cls.resolve = resolve  # type: ignore[method-assign, assignment]

    def __new__(cls, *_: Any, **options: Any) -> Self:
        if options.keys() - {field.name for field in dataclasses.fields(cls)}:
            own = inspect.signature(cls).parameters
            if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in own.values()):
                require_own(cls.__name__, options, own)
        return super().__new__(cls)

    @property
    def support(self) -> Support:
        """Whether observations must lie between the bounds."""
        return "unit"

    @property
    def takes_bounds(self) -> bool:
        """Whether observations may lie on the bounds."""
        return False

    def counts(self, rates: Rates) -> bool:
        """Whether the model takes these data as counts out of their trials, and so gives probabilities of them."""
        return False

    def rounds(self, rates: Rates) -> bool:
        """Whether the model takes each of these values as the interval that it was rounded from."""
        return False

    @property
    def forecasts_underlying(self) -> bool:
        """Whether a forecast of counts that lacks their trials is of the rate behind them, and no error."""
        return False

    def prepared_for(self, rates: Rates) -> Self:
        """This model, fixed to give a probability to every kind of value in `rates`. Its priors stay open."""
        return self

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of the data that the model reads as covariates."""
        return ()

    @abc.abstractmethod
    def resolve(self, rates: Rates) -> Self:
        """This model with every default filled in from `rates`, or an `InputError` if it cannot fit them.

        A caller may give any data that `jaxbeta.fit` takes. A subclass always receives `Rates`.
        """

    @classmethod
    @abc.abstractmethod
    def infer(cls, jobs: Sequence[tuple[Self, Rates]], settings: Settings) -> list[Groups]:
        """Fit each model to its data. The jobs have one structure and one shape, and share a compilation."""

    def fills_lanes(self, rates: Rates, settings: Settings) -> bool:
        """Whether a fit's time goes into compiled loops over many lanes. Only then does it run on a GPU by default."""
        return False

    @abc.abstractmethod
    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        """The distribution of the times that `extended` has beyond `rates`, the fitted data.

        In a backtest, `groups` come from `rates` padded with missing times.
        """

    @abc.abstractmethod
    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        """The distribution that each observation's residual is taken from; for a filter, one step ahead."""

    @abc.abstractmethod
    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        """The mean, median, lower and upper limit of the mean of the observations, given all the data."""

    @abc.abstractmethod
    def summary(self, groups: Groups, level: float) -> pd.DataFrame:
        """A row a parameter, starting with the columns mean, sd, lower and upper."""

    @abc.abstractmethod
    def faults(self, groups: Groups) -> list[str]:
        """Each reason not to trust the fit, with its remedy. A fit without any has converged."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        """Data on the times and series of `grid`, and the true values, named and labelled as in the posterior.

        `parameters` fixes some of those values; the rest come from the prior.
        """

    def prior_paths(self, key: PRNGKeyArray, grid: Rates, count: int) -> Float[np.ndarray, "path time series"] | None:
        """The values of `count` simulations from the prior, or None if calling `simulate` for each will serve."""
        return None

    def components(self, groups: Groups, rates: Rates, level: float) -> dict[str, xr.DataArray]:
        """Each quantity that moves, with dims band (mean, median, lower, upper), time and perhaps series."""
        return {}

    def scores(self, groups: Groups, rates: Rates, learning: int | None) -> pd.DataFrame:
        """A row a series: the errors of `in_sample`'s mean after the first `learning` times, on the model's scale."""
        errors = rates.values - self.in_sample(stream(0, IN_SAMPLE), groups, rates).mean()
        frame = pd.DataFrame(errors[learning or 0 :], columns=pd.Index(rates.names, name="series"))
        return pd.DataFrame({"mse": (frame**2).mean(), "mad": frame.abs().mean()})

    def rough_residuals(self, groups: Groups, rates: Rates) -> Float[np.ndarray, "time series"]:
        """Residuals of about one size in each series, to look for autocorrelation in. Every fit waits for them."""
        key = stream(0, IN_SAMPLE)
        return ndtri(self.in_sample(key, groups, rates).pit(rates.values, generator(key).spawn(1)[0]))

    def seasonally_adjusted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        """The mean, median, lower and upper limit of each observation less its season, on the link's scale."""
        raise InputError(
            f"This {type(self).__name__} has no season to take out. Fit a model whose mean has Seasonal or Fourier."
        )

    def joins_series(self, rates: Rates) -> bool:
        """Whether the draws of `predict` carry the dependence between the series. If not, `one_step_errors` give it."""
        return False

    def one_step_errors(self, groups: Groups, rates: Rates) -> Float[np.ndarray, "time series"]:
        """Roughly what was new in each value, on any scale of its series' own."""
        return self.rough_residuals(groups, rates)

    def replicated(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Float[np.ndarray, "chain draw ..."]:
        """The data simulated anew from each posterior draw; for a filter, one chain of one-step predictions."""
        return self.in_sample(key, groups, rates).draws[None]

    @property
    def may_take_bounds(self) -> bool:
        """Whether later observations may lie on the bounds, though `continued` may have to change the model."""
        return self.takes_bounds

    def continued(self, appended: Rates) -> Self:
        """This resolved model for data that have grown, or an `InputError` if it cannot fit them."""
        return self

    def update(self, groups: Groups, rates: Rates, appended: Rates, settings: Settings) -> Groups:
        """The fit of `appended`, which is `rates` and later times, with the defaults that `rates` gave."""
        return self.infer([(self, appended)], settings)[0]

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        """The model's own tables, which the command line writes as CSV files of these names."""
        return {}
