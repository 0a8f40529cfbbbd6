"""The components and priors that stand where the user gave none: `HierarchicalBeta`'s rules, on log ratios."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax

from jaxbeta.components.auto import wants_default, with_default
from jaxbeta.components.base import Component, Sum
from jaxbeta.components.evolution import Fixed, HalfNormal
from jaxbeta.components.panel import Noise, Static
from jaxbeta.components.priors import Uniform
from jaxbeta.components.states import Fourier, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.models.dirichlet.assemble import is_level
from jaxbeta.models.dirichlet.rows import log_shares
from jaxbeta.models.hierarchical.default_mean import PARTS_OF_A_YEAR, seasons_of
from jaxbeta.models.hierarchical.defaults import Scale, complete
from jaxbeta.models.hierarchical.sizes import LARGEST_LOGIT, Sizes

_DF = 4
_LEAST_SHARE = 0.1  # Of the variance of a part's steadiest ratio, that is taken to be the part's own.


def _own(deviations: Float[np.ndarray, "part other"]) -> Float[np.ndarray, " part"]:
    """Each part's deviation, from those of its log ratios to the others: least squares for vᵢⱼ = vᵢ + vⱼ."""
    count, variances = len(deviations), deviations**2
    if count == 2:
        return np.sqrt(variances[:, 0] / 2)
    own = (variances.sum(1) - variances.sum() / (2 * count - 2)) / (count - 2)
    return np.sqrt(np.maximum(own, _LEAST_SHARE * variances.min(1)))


def part_sizes(rates: Rates) -> Sizes:
    """The sizes of each part's predictor. They come from the ratios of all pairs, which no missing part disturbs."""
    logs, count = np.maximum(log_shares(rates), -LARGEST_LOGIT), len(rates.names)
    ratios = (logs[:, :, None] - logs[:, None])[:, ~np.eye(count, dtype=bool)]
    pairs = Sizes.of(ratios, ratios, seasons_of(rates))

    def centred(x: np.ndarray) -> np.ndarray:
        return x.reshape(count, count - 1, *x.shape[1:]).sum(1) / count

    spread, roughness, drift = (_own(x.reshape(count, -1)) for x in (pairs.spread, pairs.roughness, pairs.drift))
    return Sizes(centred(pairs.centre), spread, roughness, drift, [centred(waves) for waves in pairs.waves])


def _default_mean(sizes: Sizes, rates: Rates) -> Component:
    """What lasts is a level with a damped slope, what passes has heavy tails, and seasons are fixed."""
    drift, rough = np.minimum(sizes.drift, 0.5)[:, None], np.minimum(sizes.roughness, 1.0)[:, None]
    short_steps = rates.period and rates.period not in PARTS_OF_A_YEAR
    passing: Component
    if short_steps:  # A holiday or a storm makes an outlier of one day or week.
        passing, shocks = Noise(HalfNormal(rough / 2), df=_DF), np.c_[drift / 2, 0.3 * drift]
    else:  # An AR(1) that may be nearly a random walk. With shocks to the level too, no chain could tell them apart.
        passing = Trend(1, initial_sd=2 * rough, evolution=HalfNormal(rough), damping=Uniform(0.4, 0.99), df=_DF)
        shocks = np.c_[0 * drift, 0.1 * drift]
    trend = Trend(
        2,
        initial_mean=np.c_[sizes.centre, 0 * drift],
        initial_sd=np.c_[np.maximum(2 * sizes.spread, 0.5), 2 * shocks[:, 1]],
        evolution=HalfNormal(shocks),
        damping=Uniform(0.8, 0.99),
    )
    parts: list[Component] = [trend, passing]
    for (period, count), waves in zip(seasons_of(rates), sizes.waves, strict=True):
        states = np.where(2 * np.arange(1, count + 1) == period, 1, 2)
        sd = np.sqrt(np.mean(np.abs(waves) ** 2, 0) / states) + 0.01 * rough.min()
        parts.append(Fourier(period, count, initial_sd=np.repeat(sd, states), evolution=Fixed(0)))
    return Sum(tuple(parts))


def _completed(
    components: Component, scale: Scale, rates: Rates, place: str, noise: float, placed: bool = False
) -> Component:
    """With every prior filled in, and with an intercept unless some component is a level."""
    parts = [p.with_defaults(prior=HalfNormal(noise)) if isinstance(p, Noise) else p for p in components.parts]
    return complete(
        Sum((*[Static()] * (not any(map(is_level, parts))), *parts)), scale, rates, place, None, placed=placed
    )


def resolved(mean: Component | None, dispersion: Component | None, rates: Rates) -> tuple[Component, Component]:
    """The mean and the dispersion, with nothing left open."""
    sizes = part_sizes(rates)
    spread, roughness = (float(np.mean(x) ** 0.5) for x in (sizes.centre**2 + sizes.spread**2, sizes.roughness**2))
    of_mean = Scale(0.0, max(2.0, 2 * spread), max(1.0, spread), roughness)
    # The Dirichlet's own noise in a log share is about 1 / √(ζμ), which is centred at 0.3 of the roughness.
    dispersions = 2 * np.log(0.3 * sizes.roughness) + log_softmax(sizes.centre)
    of_dispersion = Scale(min(float(dispersions.mean()), -1.0), float(np.hypot(2, dispersions.std())), 1.0, 0.1)
    whole = with_default(mean, lambda: _default_mean(sizes, rates))
    return (
        _completed(whole, of_mean, rates, "mean", of_mean.step, placed=wants_default(mean)),
        _completed(with_default(dispersion, Static), of_dispersion, rates, "dispersion", 0.3),
    )
