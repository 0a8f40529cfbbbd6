"""Parameters from the prior, and series from the parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import logit

from jaxbeta.errors import InputError
from jaxbeta_kernels.autoregression.simulation import simulate

if TYPE_CHECKING:
    from jaxbeta.models.autoregression.model import BetaAutoregression

_BURN_IN = 200


def true_values(rng: np.random.Generator, model: "BetaAutoregression", given: Mapping[str, Any]) -> dict[str, Any]:
    """One series' order, padded coefficients and precision: those `given`, and the rest from the prior."""
    orders, chances = model.order_chances()
    order = given.get("order", rng.choice(orders, p=chances))
    if order not in range(1, model.depth + 1):
        raise InputError(f"The parameter order must be a whole number from 1 to {model.depth}, not {order}.")

    def precisions(size: int) -> np.ndarray:
        drawn = rng.gamma(model.precision.shape, 1 / model.precision.rate, size)
        return np.full(size, given["precision"]) if "precision" in given else drawn

    if "coefficients" in given:
        alpha, precision = np.trim_zeros(given["coefficients"], "b"), precisions(1)[0]
        order = given.get("order", max(len(alpha) - 1, 1))
        if len(alpha) > min(order, model.depth) + 1 or not alpha[:1].any() or alpha.sum() >= 1:
            raise InputError(
                f"The coefficients must be a positive intercept and at most {int(min(order, model.depth))} lags, "
                f"with a sum below 1, not {alpha.tolist()}."
            )
    else:
        alpha, precision = model.coefficients.draw(rng, int(order), model.depth, precisions)
    return {
        "order": int(order),
        "coefficients": np.pad(alpha, (0, model.depth + 1 - len(alpha))),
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
