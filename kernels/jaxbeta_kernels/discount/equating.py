"""Between the moments (f, q) of logit μ and a Beta(r, s) distribution for μ.

A beta distribution is held as an offset, log(r / s) − f, and log(r + s). Both stay accurate as q goes to zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.newton import least_squares
from jaxbeta_kernels.special import stirling_curvature, stirling_slope


def log_gamma_moments(log_shape: Array) -> tuple[Array, Array]:
    """The mean less log x, and the variance, of the logarithm of a Gamma(x) variable: ψ(x) − log x and ψ′(x)."""
    inverse = jnp.exp(-log_shape)
    return (stirling_slope(log_shape) - 0.5) * inverse, (1 + (stirling_curvature(log_shape) + 0.5) * inverse) * inverse


def logit_moments(logit: Array, log_total: Array) -> tuple[Array, Array]:
    """The mean of logit μ less `logit`, which is log(r / s), and its variance."""
    bias, variance = log_gamma_moments(log_total + jnp.stack(log_shares(logit)))
    return bias[0] - bias[1], variance.sum()


def _expand(f: Array, q: Array) -> tuple[Array, Array]:
    """From second-order expansions h and v of the mean and variance of μ: logit h − f, and log(v / (h(1 − h))²)."""
    mu, nu = (jnp.exp(share) for share in log_shares(f))
    up, down = jnp.log1p(q * nu * (nu - mu) / 2), jnp.log1p(q * mu * (mu - nu) / 2)
    return up - down, jnp.log(q) + jnp.log1p(q * (nu - mu) ** 2 / 2) - 2 * (up + down)


def _expandable(f: Array, q: Array) -> tuple[Bool[Array, ""], Array]:
    """Whether h lies between 0 and 1; and q, or else a stand-in, so that no NaN reaches a gradient."""
    inside = jnp.isfinite(_expand(f, q)[0])
    return inside, jnp.where(inside, q, 1)


def equate(method: str, f: Array, q: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """The offset and log(r + s), and whether `method` found them. Where it did not, they are the closed form's."""
    zero, closed = jnp.zeros_like(f), -jnp.log(q) - sum(log_shares(f))
    if method == "closed_form":
        return zero, closed, jnp.ones_like(f, bool)
    if method == "newton":

        def residuals(x: Array) -> Array:
            bias, variance = logit_moments(f + x[0], x[1])
            return jnp.stack([(x[0] + bias) / jnp.sqrt(q), jnp.log(variance / q)])

        # Shapes near 1/√q are right for a large q, where the closed form is far off.
        rough = jnp.logaddexp(jnp.stack([f, -f]) / jnp.sqrt(1 + q), 0) + jnp.log1p(jnp.sqrt(q)) - jnp.log(q)
        start = jnp.where(
            q < 0.5, jnp.stack([zero, closed]), jnp.stack([rough[0] - rough[1] - f, jnp.logaddexp(*rough)])
        )
        root = least_squares(residuals, start)
        (offset, log_total), found = root.position, root.converged
    else:
        inside, safe = _expandable(f, q) if method == "second_order" else (True, q)
        offset, log_q = _expand(f, safe) if method == "second_order" else (zero, jnp.log(q))
        log_share = log_q + sum(log_shares(f + offset))  # v / (h(1 − h)) = 1 / (r + s + 1)
        found = (log_share < 0) & inside
        log_total = jnp.log(jnp.expm1(-jnp.where(found, log_share, -1)))
    return jnp.where(found, offset, zero), jnp.where(found, log_total, closed), found


def second_order(f: Array, q: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """Correct a first-order conversion (f, q): the change in f, the new q, and whether the expansions have a root."""
    inside, safe = _expandable(f, q)

    def residuals(x: Array) -> Array:
        offset, log_q = _expand(f + x[0], safe * jnp.exp(x[1]))
        return jnp.stack([(x[0] + offset) / jnp.sqrt(safe), log_q - jnp.log(safe)])

    root = least_squares(residuals, jnp.zeros(2, f.dtype))
    found = root.converged & inside
    change, log_ratio = jnp.where(found, root.position, 0)
    return change, q * jnp.exp(log_ratio), found
