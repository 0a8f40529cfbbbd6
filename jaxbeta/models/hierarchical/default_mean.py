"""The model that `HierarchicalBeta()` stands for. One rule serves all data; the manual shows what each part earns."""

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

_DF = 3
_MOVING_HARMONICS = 2
_DAYS_IN_YEAR = 365.25


def _seasons(rates: Rates) -> list[tuple[float, int]]:
    """The period and the number of harmonics of each cycle that the data cover twice. Days have a week and a year."""
    periods = [rates.period] if rates.period else []
    if rates.period and str(rates.frequency).endswith(("D", "B")):
        periods.append(rates.period * _DAYS_IN_YEAR / 7)
    return [(p, min(int(p // 2), 6 if p <= 24 else 4)) for p in periods if len(rates.index) >= 2 * p]


def _trends(sizes: Sizes, rough: Column) -> list[Component]:
    """A level with a damped slope, and a passing disturbance; once for all series, and once for each."""
    slope, centre, zero = 0.1 * np.minimum(sizes.drift, 0.5)[:, None], sizes.centre.mean(), 0 * rough
    lasting, passing = {"damping": Uniform(0.7, 1)}, {"damping": Uniform(0, 1), "initial_mean": 0}
    common = {"initial_mean": [centre, 0], "initial_sd": [0.3, 2 * slope.min()]}
    own = {
        "initial_mean": np.c_[sizes.centre - centre, zero],
        "initial_sd": np.c_[np.maximum(2 * sizes.spread, 0.3), 2 * slope],
    }
    return [
        Trend(2, evolution=HalfNormal([0, slope.min()]), df=_DF, **common, **lasting),
        Trend(1, evolution=HalfNormal(rough.min()), df=_DF, initial_sd=1.5 * rough.min(), **passing),
        Independent(Trend(2, evolution=Pooled(np.c_[zero, slope]), **own, **lasting)),
        Independent(Trend(1, evolution=Pooled(rough), initial_sd=1.5 * rough, **passing)),
    ]


def _season(period: float, waves: np.ndarray, rough: Column, moving: int) -> list[Component]:
    """Some harmonics that move and that all series share, and fixed ones for each, as large as the data show them."""
    count = waves.shape[1]
    states = np.where(2 * np.arange(1, count + 1) == period, 1, 2)
    shared = waves.mean(0) * (np.arange(count) < moving)
    apart = np.abs(waves - shared) ** 2
    own_sd = np.sqrt((apart + rough**2 * (apart / rough**2).mean(0)) / 2 / states) + 0.01 * rough
    own = Independent(Fourier(period, count, initial_sd=np.repeat(own_sd, states, 1), evolution=Fixed(0)))
    if not moving:
        return [own]
    sd = np.repeat((np.abs(shared) / np.sqrt(states) + 0.1 * rough.min())[:moving], states[:moving])
    return [Fourier(period, moving, initial_sd=sd, evolution=HalfNormal(0.05 * rough.min())), own]


def default_model(values: Panel, inside: Panel, rates: Rates) -> tuple[Component, Static]:
    """The mean and the dispersion, from the links of all `values` and of those `inside` the bounds."""
    seasons = _seasons(rates)
    sizes = Sizes.of(values, inside, seasons)
    rough = np.minimum(sizes.roughness, 1.0)[:, None]  # Beyond that it comes from a low precision.
    parts = _trends(sizes, rough)
    for number, ((period, count), waves) in enumerate(zip(seasons, sizes.waves, strict=True)):
        parts += _season(period, waves, rough, 0 if number else min(count, _MOVING_HARMONICS))
    parts.append(Noise(HalfNormal(0.5 * np.median(rough)), df=_DF))
    log_spread = (log_expit(sizes.centre) + log_expit(-sizes.centre)) * (rates.support == "unit")
    dispersions = 2 * np.log(0.3 * sizes.roughness) + log_spread
    return Sum(tuple(parts)), Static(
        initial_mean=min(dispersions.mean(), -1), initial_sd=np.hypot(2, dispersions.std())
    )
