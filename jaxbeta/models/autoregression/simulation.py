"""Parameters from the prior, and series from the parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.special import logit

from jaxbeta.components.priors import Gamma
from jaxbeta.components.simplex import SimplexPrior
from jaxbeta.errors import InputError
from jaxbeta_kernels.autoregression.simulation import simulate

_BURN_IN = 200


class Prior(NamedTuple):
    """That of one series' parameters. Coefficients are padded to `depth` lags."""

    orders: Int[np.ndarray, " candidate"]
    chances: Float[np.ndarray, " candidate"]
    depth: int
    coefficients: SimplexPrior
    precision: Gamma


def true_values(rng: np.random.Generator, prior: Prior, given: Mapping[str, Any]) -> dict[str, Any]:
    """One series' order, padded coefficients and precision: those `given`, and the rest from the prior."""
    order = given.get("order", rng.choice(prior.orders, p=prior.chances))
    if order not in range(1, prior.depth + 1):
        raise InputError(f"The parameter order must be a whole number from 1 to {prior.depth}, not {order}.")

    def precisions(size: int) -> np.ndarray:
        drawn = rng.gamma(prior.precision.shape, 1 / prior.precision.rate, size)
        return np.full(size, given["precision"]) if "precision" in given else drawn

    if "coefficients" in given:
        alpha, precision = np.trim_zeros(given["coefficients"], "b"), precisions(1)[0]
        order = given.get("order", max(len(alpha) - 1, 1))
        if len(alpha) > min(order, prior.depth) + 1 or not alpha[:1].any() or alpha.sum() >= 1:
            raise InputError(
                f"The coefficients must be a positive intercept and at most {int(min(order, prior.depth))} lags, "
                f"with a sum below 1, not {alpha.tolist()}."
            )
    else:
        alpha, precision = prior.coefficients.draw(rng, int(order), prior.depth, precisions)
    return {
        "order": int(order),
        "coefficients": np.pad(alpha, (0, prior.depth + 1 - len(alpha))),
        "precision": precision,
    }


def series(
    rng: np.random.Generator, key: PRNGKeyArray, truth: Mapping[str, Any], length: int, stationary: bool
) -> Float[np.ndarray, " time"]:
    """The logits of one series.

    The likelihood takes the first values as given. So where parameters come from the prior, those values are uniform
    and say nothing about them, and a fit is exactly calibrated. Otherwise the series has been running for some time.
    """
    alpha = truth["coefficients"]
    depth = len(alpha) - 1
    first = np.full(depth, logit(alpha[0] / (1 - alpha[1:].sum()))) if stationary else rng.logistic(size=depth)
    future = np.full(length + _BURN_IN * stationary, np.nan)
    path = np.asarray(simulate(key, alpha[None], np.array([truth["precision"]]), first, future).logit, float)[:, 0]
    return path[-length:] if stationary else np.append(first[::-1], path)[:length]
