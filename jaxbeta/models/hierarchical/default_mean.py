"""The model that `HierarchicalBeta()` stands for. The manual shows what each part earns."""

import dataclasses
import enum

import numpy as np
from jaxtyping import Float
from scipy.special import log_expit

from jaxbeta.components.base import Component, Sum
from jaxbeta.components.evolution import Fixed, HalfNormal, Pooled
from jaxbeta.components.observations import rests_on_bounds
from jaxbeta.components.panel import Independent, Noise, Static
from jaxbeta.components.priors import Uniform
from jaxbeta.components.states import Fourier, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.models.hierarchical.sizes import Panel, Sizes

Column = Float[np.ndarray, "series 1"]

_PANEL_DF, _OWN_DF = 3, 4
PARTS_OF_A_YEAR = (2, 3, 4, 6, 12)
_SPREAD = 0.6
_MOVING_HARMONICS = 2
_DAYS_IN_YEAR = 365.25
_SMOOTH = 0.1  # The correlation of one change with the next.
_WALKING = 0.7  # A random walk's drift is its roughness.


def seasons_of(rates: Rates) -> list[tuple[float, int]]:
    """The period and the number of harmonics of each cycle that the data cover twice. Days have a week and a year."""
    periods = [rates.period] if rates.period else []
    if rates.period and str(rates.frequency).endswith(("D", "B")):
        periods.append(rates.period * _DAYS_IN_YEAR / 7)
    return [(p, min(int(p // 2), 6 if p <= 24 else 4)) for p in periods if len(rates.index) >= 2 * p]


class _Surprises(enum.Enum):
    """Where a series' heavy tails are. With them in two places, each surprise would give the posterior two modes."""

    PASS = "in its AR(1)"
    STAND_OUT = "in its noise"
    TURN = "in its slope"

    @classmethod
    def of(cls, sizes: Sizes, rates: Rates) -> "_Surprises":
        """A holiday or a storm makes an outlier of one day or week, unless it fills a reservoir. A month hides it."""
        if not rates.period or rates.period in PARTS_OF_A_YEAR:
            return cls.PASS
        return cls.TURN if sizes.momentum > _SMOOTH else cls.STAND_OUT


def _trends(sizes: Sizes, rough: Column, surprises: _Surprises) -> list[Component]:
    """What lasts is a level with a damped slope, and what passes is an AR(1). A panel and each series have both."""
    drift, centre = np.minimum(sizes.drift, 0.5)[:, None], sizes.centre.mean()
    lasting, slope, turns = Uniform(0.8, 0.99), 0.1 * drift.min(), surprises is _Surprises.TURN
    # Over two years of weeks, most of a slope's work is undone.
    own_slope = (0.1 if surprises is _Surprises.PASS else 0.3) * drift
    trend = Trend(
        2,
        initial_mean=np.c_[sizes.centre - centre, 0 * drift],
        initial_sd=np.c_[np.maximum(sizes.spread, 0.3), 2 * own_slope],
        evolution=Pooled(np.c_[drift / 2 * (not turns), own_slope], _SPREAD),
        damping=lasting,
        df=_OWN_DF if turns else None,
    )
    passing = Trend(
        1, initial_mean=0, initial_sd=0.75 * rough, evolution=Pooled(rough / 2, _SPREAD), damping=Uniform(0.4, 1)
    )
    noise = Noise(Fixed(0))
    if surprises is _Surprises.STAND_OUT:
        noise = Noise(HalfNormal(0.5 * np.sqrt(np.mean(rough**2))), df=_OWN_DF)
    elif surprises is _Surprises.PASS:
        passing = dataclasses.replace(passing, df=_OWN_DF, damping=Uniform(0.4, 0.95))
    own = [Independent(trend), Independent(passing), noise]
    if len(rough) == 1:
        return [Trend(1, initial_mean=centre, initial_sd=0.3, evolution=Fixed(0)), *own]
    return [
        Trend(
            2, initial_mean=[centre, 0], initial_sd=[0.3, 2 * slope], evolution=HalfNormal([0, slope]), damping=lasting
        ),
        Trend(
            1,
            initial_mean=0,
            initial_sd=0.75 * rough.min(),
            evolution=HalfNormal(rough.min() / 2),
            damping=Uniform(),
            df=None if turns else _PANEL_DF,
        ),
        *own,
    ]


def _spells(sizes: Sizes, rough: Column) -> list[Component]:
    """For rates that rest on a bound for long spells: each series wanders about a constant of its own.

    A bound hides the predictor, and with it how a richer model's parts would divide it up. Such rates also tend to
    repeat exactly, and a Student t would shrink its scale to fit the repeats.
    """
    spread = np.full_like(rough, 1.5 * max(sizes.spread.max(), 0.3))
    steps = Pooled(rough, _SPREAD)
    return [
        Independent(Trend(1, initial_mean=sizes.centre[:, None], initial_sd=spread, evolution=Fixed(0))),
        Independent(Trend(1, initial_mean=0, initial_sd=spread, evolution=steps, damping=Uniform(0.8, 1))),
        Noise(Fixed(0)),
    ]


def _season(period: float, waves: np.ndarray, rough: Column, moving: int) -> list[Component]:
    """The first harmonics, which are `moving` and which all series share; and fixed ones for each series.

    Their priors are as wide as the data show each harmonic to be.
    """
    count = waves.shape[1]
    states, moving = np.where(2 * np.arange(1, count + 1) == period, 1, 2), min(count, moving)

    def by_state(squares: np.ndarray) -> np.ndarray:
        return np.repeat(np.sqrt(squares / states) + 0.01 * rough.min(), states)

    shared = waves.mean(0) * (np.arange(count) < moving)
    sd = by_state(np.abs(shared) ** 2)[: states[:moving].sum()]
    own = Fourier(period, count, initial_sd=by_state(np.mean(np.abs(waves - shared) ** 2, 0)), evolution=Fixed(0))
    common = (
        [Fourier(period, moving, initial_sd=sd, evolution=HalfNormal(0.2 * sd / np.sqrt(period)))] if moving else []
    )
    return [*common, Independent(own)]


def default_model(values: Panel, inside: Panel, rates: Rates) -> tuple[Component, Static]:
    """The mean and the dispersion, from the links of all `values` and of those `inside` the bounds."""
    seasons = seasons_of(rates)
    sizes = Sizes.of(values, inside, seasons)
    rough = np.minimum(sizes.roughness, 1.0)[:, None]  # Beyond that it comes from a low precision.
    censored, surprises = np.isnan(inside) & ~np.isnan(values), _Surprises.of(sizes, rates)
    in_spells = censored.any() and rests_on_bounds(rates)
    parts = _spells(sizes, rough) if in_spells else _trends(sizes, rough, surprises)
    for (period, _), waves in zip(seasons, sizes.waves, strict=True):
        parts += _season(period, waves, rough, 0 if in_spells else _MOVING_HARMONICS)
    # Beside a noise, the beta's own would explain the same scatter. So it is then kept small.
    share, sd = (0.1, 0.3) if surprises is _Surprises.STAND_OUT and not in_spells else (0.3, 2)
    log_spread = (log_expit(sizes.centre) + log_expit(-sizes.centre)) * (rates.support == "unit")
    dispersions = 2 * np.log(share * sizes.roughness) + log_spread
    static = Static(initial_mean=min(dispersions.mean(), -1), initial_sd=np.hypot(sd, dispersions.std()))
    if in_spells and np.median(sizes.drift / sizes.roughness) > _WALKING:
        # Such rates show no noise. Only the few values next to a bound would speak for one, and chains stick there.
        static = Static(initial_mean=min(dispersions.min(), -1) - 5, initial_sd=0.1)
    return Sum(tuple(parts)), static
