"""The dynamic beta model's rule: a Beta(r, s) prior for the mean of a beta observation of known precision."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array

from jaxbeta_kernels.beta import log_shares, logit_log_density
from jaxbeta_kernels.discount import quadrature
from jaxbeta_kernels.discount.equating import equate, second_order
from jaxbeta_kernels.discount.families import Beta
from jaxbeta_kernels.discount.rule import Rule, Update
from jaxbeta_kernels.discount.system import Moments
from jaxbeta_kernels.newton import Maximum, fine_tolerance
from jaxbeta_kernels.special import stirling


class Matched(NamedTuple):
    """Beta(r, s), where log(r / s) = f + offset."""

    f: Array
    offset: Array
    log_total: Array


class BetaPrior(Rule):
    """Values are logits, and `size` is the log precision.

    Attributes:
        equating: How (r, s) follow from (f, q): "closed_form", "newton", "first_order" or "second_order".
        integration: How the posterior moments of μ are found: "quadrature" or "laplace".
        conversion: How they become moments of logit μ: "first_order" or "second_order". "exact" takes the
            latter directly, by quadrature.
    """

    equating: str = eqx.field(default="closed_form", static=True, kw_only=True)
    integration: str = eqx.field(default="quadrature", static=True, kw_only=True)
    conversion: str = eqx.field(default="first_order", static=True, kw_only=True)
    family: Beta = eqx.field(default_factory=Beta, init=False)

    choices: ClassVar[dict[str, tuple[str, ...]]] = {
        "equating": ("closed_form", "newton", "first_order", "second_order"),
        "integration": ("quadrature", "laplace"),
        "conversion": ("first_order", "second_order", "exact"),
    }

    def match(self, predictor: Moments) -> tuple[Matched, Array]:
        offset, log_total, found = equate(self.equating, predictor.mean[0], predictor.covariance[0, 0])
        return Matched(predictor.mean[0], offset, log_total), found

    def mean(self, prior: Matched, size: Array) -> Array:
        return sigmoid(prior.f + prior.offset)

    def update(self, prior: Matched, value: Array, size: Array) -> Update:
        centre = prior.f + prior.offset
        start = sigmoid(size - prior.log_total) * (self.family.peak(value, size) - centre)
        near, information, found = _mode(start, centre, prior.log_total, value, size, self.smooth)
        # Reflect so that μ is the smaller share near the mode. Then nothing cancels as it approaches a bound.
        side = jnp.where(centre + near < 0, 1, -1).astype(centre.dtype)
        posterior = _Posterior(side * centre, prior.log_total, side * value, size, side * near)
        zero = jnp.zeros_like(near)
        nodes = quadrature.line(posterior.log_density, Maximum(zero, zero, information, found), 16)
        if self.conversion == "exact":
            (shift,), ((variance,),) = nodes.moments()
            converged = nodes.converged
        else:
            moments = posterior.tierney_kadane if self.integration == "laplace" else posterior.integrate
            excess, spread, converged = moments(nodes)
            shift = jnp.log1p(excess) - jnp.log1p(-excess * jnp.exp(posterior.logit))
            variance = spread / (1 - sigmoid(posterior.logit) * (1 + excess)) ** 2
        if self.conversion == "second_order":
            change, variance, found = second_order(posterior.logit + shift, variance)
            shift, converged = shift + change, converged & found
        shift = prior.offset + near + side * shift
        log_density = posterior.log_density_near() + nodes.log_integral
        return Update(shift[None], variance[None, None], log_density, converged)


def _mode(
    start: Array, centre: Array, log_total: Array, value: Array, size: Array, smooth: bool
) -> tuple[Array, Array, Array]:
    """Roughly the posterior mode of logit μ − centre, the information there, and whether they were found.

    The slope in μ falls all the way from 0 to 1, so Newton's method needs no values of the density. It takes
    ψ(1 + a) as log(a + ½), which is ample for centring the nodes. That equation is solved closely, and
    differentiated implicitly, so that the nodes move smoothly.
    """
    precision, r, s = jnp.exp(size), *(1 + jnp.exp(log_total) * sigmoid(sign * centre) for sign in (1, -1))
    enough = fine_tolerance(start) ** 2 if smooth else 0.01
    rounding = 8 * jnp.finfo(start.dtype).eps * (1 + jnp.abs(centre))

    def derivatives(x: Array) -> tuple[Array, Array]:
        mu, nu = sigmoid(centre + x), sigmoid(-centre - x)
        a, b, weight = precision * mu + 0.5, precision * nu + 0.5, precision * mu * nu
        return r * nu - s * mu + weight * (value - jnp.log(a / b)), r * nu**2 + s * mu**2 + weight**2 * (1 / a + 1 / b)

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slope, information = derivatives(carry[0])
        step = slope / information
        return carry[0] + jnp.clip(step, -1.5, 1.5), (slope * step > enough) & (jnp.abs(step) > rounding), carry[2] + 1

    def search(_: Callable[[Array], Array], x: Array) -> Array:
        first: tuple[Array, ...] = x, jnp.ones_like(x, bool), jnp.zeros((), "int32")
        return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < 60), newton, first)[0]

    mode = jax.lax.custom_root(
        lambda x: derivatives(x)[0], start, search, lambda linear, y: y / linear(jnp.ones_like(y))
    )
    slope, information = derivatives(mode)
    return mode, information, slope * (slope / information) <= 0.01


class _Posterior(NamedTuple):
    """Prior × likelihood as a function of x, where logit μ = centre + near + x. At x = 0 the mean is μ₀."""

    centre: Array
    log_total: Array
    value: Array
    size: Array
    near: Array

    @property
    def logit(self) -> Array:
        return self.centre + self.near

    def log_density_near(self) -> Array:
        """The joint log density of logit y and logit μ at x = 0."""
        prior = logit_log_density(self.logit, self.centre, self.log_total, -self.near)
        return prior + logit_log_density(self.value, self.logit, self.size, self.centre - self.value + self.near)

    def _moved(self, x: Array) -> tuple[Array, Array]:
        """μ / μ₀ − 1, and log((1 − μ₀) / (1 − μ))."""
        share, growth = sigmoid(self.logit), jnp.expm1(x)
        return (1 - share) * growth / (1 + share * growth), jnp.log1p(share * growth)

    def log_density(self, x: Array) -> Array:
        """Written as changes from x = 0, which needs one logarithm a node."""
        (log_mu, log_nu), share, (excess, fall) = log_shares(self.logit), sigmoid(self.logit), self._moved(x)
        prior = jnp.exp(self.log_total) * (sigmoid(self.centre) * x - fall)
        divergence = share * (excess * (self.centre - self.value + self.near + x) + x) - fall
        remainder = stirling(self.size + log_mu + x - fall) + stirling(self.size + log_nu - fall)
        remainder = remainder - (stirling(self.size + log_mu) + stirling(self.size + log_nu))
        return prior - jnp.exp(self.size) * divergence + x / 2 - fall - remainder

    def integrate(self, nodes: quadrature.Nodes) -> tuple[Array, Array, Array]:
        """E μ / μ₀ − 1, Var μ / (E μ)², and whether they converged."""
        (excess,), ((variance,),) = nodes._replace(points=self._moved(nodes.points)[0]).moments()
        return excess, variance / (1 + excess) ** 2, nodes.converged

    def tierney_kadane(self, nodes: quadrature.Nodes) -> tuple[Array, Array, Array]:
        """The same from Laplace's approximations to the integrals of 1, μ and μ² times the density."""
        start = jnp.zeros_like(self.near)

        def integral(power: Array) -> tuple[Array, ...]:
            top = quadrature.laplace(lambda x: self.log_density(x) + power * (x - self._moved(x)[1]), start, 3.0)
            return top.log_integral, top.covariance, top.converged

        (zeroth, first, second), variances, converged = jax.vmap(integral)(jnp.arange(3, dtype=start.dtype))
        excess = jnp.expm1(first - zeroth)
        # The second difference tends to this limit, which replaces it where rounding would err by more.
        limit = (1 - sigmoid(self.logit) * (1 + excess)) ** 2 * variances[1]
        drowned = limit**2 < jnp.finfo(start.dtype).eps * (10 + jnp.abs(zeroth) + jax.lax.rsqrt(limit))
        return (
            excess,
            jnp.where(drowned, limit, jnp.expm1(second - 2 * first + zeroth)),
            converged.all() & nodes.converged,
        )
