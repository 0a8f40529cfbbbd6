"""The model that `HierarchicalBeta()` stands for. One rule serves all data; the manual shows what each part earns."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import log_expit

from jaxbeta.components.base import Component, Sum
from jaxbeta.components.evolution import Fixed, HalfNormal, Pooled
from jaxbeta.components.panel import Independent, Noise, Static
from jaxbeta.components.priors import Uniform
from jaxbeta.components.states import Fourier, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.models.hierarchical.sizes import Panel, Sizes

Column = Float[np.ndarray, "series 1"]

_PANEL_DF, _OWN_DF = 3, 4
_PARTS_OF_A_YEAR = (2, 3, 4, 6, 12)
_SPREAD = 0.6
_MOVING_HARMONICS = 2
_DAYS_IN_YEAR = 365.25


def _seasons(rates: Rates) -> list[tuple[float, int]]:
    """The period and the number of harmonics of each cycle that the data cover twice. Days have a week and a year."""
    periods = [rates.period] if rates.period else []
    if rates.period and str(rates.frequency).endswith(("D", "B")):
        periods.append(rates.period * _DAYS_IN_YEAR / 7)
    return [(p, min(int(p // 2), 6 if p <= 24 else 4)) for p in periods if len(rates.index) >= 2 * p]


def _trends(sizes: Sizes, rough: Column, *, short_steps: bool) -> list[Component]:
    """What lasts is a level with a damped slope, and what passes is an AR(1). Each series has both, and so has a panel.

    Its own surprises have heavy tails: in its noise if a series has `short_steps`, or else in its AR(1). With both,
    each surprise would give the posterior two modes.
    """
    drift, centre = np.minimum(sizes.drift, 0.5)[:, None], sizes.centre.mean()
    lasting, slope = Uniform(0.8, 0.99), 0.1 * drift.min()
    own_slope = (0.3 if short_steps else 0.1) * drift  # Over two years of weeks, most of a slope's work is undone.
    trend = Trend(
        2,
        initial_mean=np.c_[sizes.centre - centre, 0 * drift],
        initial_sd=np.c_[np.maximum(sizes.spread, 0.3), 2 * own_slope],
        evolution=Pooled(np.c_[drift / 2, own_slope], _SPREAD),
        damping=lasting,
    )
    passing = Trend(1, initial_mean=0, initial_sd=0.75 * rough, evolution=Pooled(rough / 2, _SPREAD), damping=Uniform())
    if short_steps:
        own = [
            Independent(trend),
            Independent(passing),
            Noise(HalfNormal(0.4 * np.sqrt(np.mean(rough**2))), df=_OWN_DF),
        ]
    else:
        own = [
            Independent(trend),
            Independent(dataclasses.replace(passing, df=_OWN_DF, damping=Uniform(0.4, 0.95))),
            Noise(Fixed(0)),
        ]
    if len(rough) == 1:
        return [Trend(1, initial_mean=centre, initial_sd=0.3, evolution=Fixed(0)), *own]
    return [
        Trend(
            2, initial_mean=[centre, 0], initial_sd=[0.3, 2 * slope], evolution=HalfNormal([0, slope]), damping=lasting
        ),
        dataclasses.replace(
            passing, initial_sd=0.75 * rough.min(), evolution=HalfNormal(rough.min() / 2), df=_PANEL_DF
        ),
        *own,
    ]


def _season(period: float, waves: np.ndarray, rough: Column) -> list[Component]:
    """The first harmonics, which move and which all series share; and fixed ones for each series.

    Their priors are as wide as the data show each harmonic to be.
    """
    count = waves.shape[1]
    states, moving = np.where(2 * np.arange(1, count + 1) == period, 1, 2), min(count, _MOVING_HARMONICS)

    def by_state(squares: np.ndarray) -> np.ndarray:
        return np.repeat(np.sqrt(squares / states) + 0.01 * rough.min(), states)

    shared = waves.mean(0) * (np.arange(count) < moving)
    sd = by_state(np.abs(shared) ** 2)[: states[:moving].sum()]
    common = Fourier(period, moving, initial_sd=sd, evolution=HalfNormal(0.2 * sd / np.sqrt(period)))
    own = Fourier(period, count, initial_sd=by_state(np.mean(np.abs(waves - shared) ** 2, 0)), evolution=Fixed(0))
    return [common, Independent(own)]


def default_model(values: Panel, inside: Panel, rates: Rates) -> tuple[Component, Static]:
    """The mean and the dispersion, from the links of all `values` and of those `inside` the bounds."""
    seasons = _seasons(rates)
    sizes = Sizes.of(values, inside, seasons)
    rough = np.minimum(sizes.roughness, 1.0)[:, None]  # Beyond that it comes from a low precision.
    # A holiday or a storm makes an outlier of one day or week. In a month's average it is lost.
    parts = _trends(sizes, rough, short_steps=bool(rates.period) and rates.period not in _PARTS_OF_A_YEAR)
    for (period, _), waves in zip(seasons, sizes.waves, strict=True):
        parts += _season(period, waves, rough)
    log_spread = (log_expit(sizes.centre) + log_expit(-sizes.centre)) * (rates.support == "unit")
    dispersions = 2 * np.log(0.3 * sizes.roughness) + log_spread
    return Sum(tuple(parts)), Static(
        initial_mean=min(dispersions.mean(), -1), initial_sd=np.hypot(2, dispersions.std())
    )
