"""The links g, as maps to and from the logit, so that nothing rounds to 0 or 1. They take NumPy's arrays or JAX's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

LINKS = ("logit", "loglog", "cloglog")
"""log(μ / (1 − μ)), −log(−log μ) and log(−log(1 − μ)). Each of the last two is the other's mirror image."""

_TAIL = -36.0  # Below this the cloglog and the logit agree to rounding error, and further down exp underflows.


def from_logit(link: str, logit: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """g(μ), given logit μ."""
    if link != "cloglog":
        return logit if link == "logit" else -from_logit("cloglog", -logit)
    xp: Any = np if isinstance(logit, np.ndarray) else jnp
    softplus = xp.maximum(logit, 0) + xp.log1p(xp.exp(-xp.abs(xp.maximum(logit, _TAIL))))
    return xp.where(logit < _TAIL, logit, xp.log(softplus))


def to_logit(link: str, predictor: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """logit μ, given g(μ)."""
    if link != "cloglog":
        return predictor if link == "logit" else -to_logit("cloglog", -predictor)
    xp: Any = np if isinstance(predictor, np.ndarray) else jnp
    hazard = xp.exp(xp.maximum(predictor, _TAIL))
    return xp.where(predictor < _TAIL, predictor, hazard + xp.log(-xp.expm1(-hazard)))
