"""Links, and the bands of quantities whose link is taken to be normal, in NumPy."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit, logit, ndtri

from jaxbeta_kernels.discount.families import Counted, Family

Function = Callable[[np.ndarray], np.ndarray]

# Rules for a standard normal. Below this standard deviation of a logit, the few nodes are as accurate as the many.
_NARROW = 0.2
_FEW_NODES = np.polynomial.hermite_e.hermegauss(8)
_MANY_NODES = np.linspace(-7, 7, 57), np.exp(-(np.linspace(-7, 7, 57) ** 2) / 2)


def _exp(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(x)


LINKS: dict[str, Function] = {"logit": logit, "log": np.log, "identity": np.positive}
RANGES = {"logit": "between 0 and 1", "log": "positive", "identity": "finite"}
INVERSES: dict[str, Function] = {"logit": expit, "log": _exp, "identity": np.positive}
LOG_SLOPES: dict[str, Function] = {
    "logit": lambda z: -log_expit(z) - log_expit(-z),
    "log": np.negative,
    "identity": np.zeros_like,
}
"""The logarithm of each link's derivative, as a function of the link's value."""


def working(family: Family, values: np.ndarray) -> np.ndarray:
    """Observations on a family's working scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return LINKS["identity" if family.discrete else family.link](np.asarray(values, float))


def log_noise(family: Family, predictors: Float[np.ndarray, "... predictor"], size: np.ndarray) -> np.ndarray:
    """Roughly the log variance of an observation's link, given the predictors."""
    centre, *precision = np.moveaxis(predictors, -1, 0)
    if precision and isinstance(family, Counted):
        scatter = family.scatter.log_information(centre, precision[0], np)
        return np.logaddexp(-family.log_information(centre, size, np), -scatter)
    return -family.log_information(centre, precision[0] if precision else size, np)


def moments(link: str, normal: Float[np.ndarray, "2 ..."]) -> Float[np.ndarray, "2 ..."]:
    """The mean and standard deviation of a quantity, from those of its link."""
    mean, sd = normal
    if link == "identity":
        return normal
    if link == "log":
        with np.errstate(over="ignore"):
            return _exp(mean + sd**2 / 2) * np.stack([np.ones_like(sd), np.sqrt(np.expm1(sd**2))])
    found, wide = _logistic_moments(mean, sd, *_FEW_NODES), ~(sd < _NARROW)
    found[:, wide] = _logistic_moments(mean[wide], sd[wide], *_MANY_NODES)
    return found


def _logistic_moments(mean: np.ndarray, sd: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    first, second, median = np.zeros(mean.shape), np.zeros(mean.shape), 1 / (1 + _exp(-mean))
    for point, weight in zip(points, weights / weights.sum(), strict=True):
        excess = 1 / (1 + _exp(-mean - sd * point)) - median  # Several times as quick as `expit`.
        first += weight * excess
        second += weight * excess**2
    return np.stack([median + first, np.sqrt(second - first**2)])


def band(link: str, normal: Float[np.ndarray, "2 ..."], level: float) -> Float[np.ndarray, "4 ..."]:
    """The mean, the median and the equal-tailed limits of that quantity."""
    mean, sd = normal
    reach = ndtri((1 + level) / 2) * sd
    return np.stack([moments(link, normal)[0], *INVERSES[link](np.stack([mean, mean - reach, mean + reach]))])
