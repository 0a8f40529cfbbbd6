"""A differentiable approximation to the marginal likelihood, for empirical Bayes and for use in other models.

It is Durbin and Koopman's (1997) approximating Gaussian model, found by Kalman passes.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels import loops
from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.given import BySite, GivenScales, Pseudo
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.statespace import log_likelihood, smooth
from jaxbeta_kernels.statespace.likelihood import Panel

_NODES = 48
"""Of the Gauss-Hermite rule for the mean of a new value."""

_SETTLED = 0.01
"""A step below this share of each pseudo-observation's deviation ends the search."""


class _Pair(NamedTuple):
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]


@jax.tree_util.register_pytree_node_class
class Marginal(_Pair):
    """The pair (log_likelihood, converged), with the approximate posterior as further attributes.

    Attributes:
        converged: Whether one more step would move no predictor by a hundredth of its observation's deviation.
        states: The mode of the mean's states, named as in a fit's posterior.
        predictor: The mode of the linear predictors, offset and noise included.
        mean: The mean of a new value at each time, if the predictor is normal about that mode with the
            approximation's variance. Where the data end in rows of NaN, it is the mean of the forecast.
    """

    states: dict[str, Float[Array, "time *series"]]
    predictor: Float[Array, "time series"]
    mean: Float[Array, "time series"]

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, vars(self)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> Self:
        marginal = cls(*children[:2])
        vars(marginal).update(children[2])
        return marginal


@eqx.filter_custom_jvp
def _mode(given: GivenScales, *, steps: int) -> tuple[Panel, Float[Array, ""]]:
    """As `GivenScales.climb`, with the derivative of the mode itself."""
    return given.climb(steps)


@_mode.def_jvp
def _mode_jvp(primals: tuple[GivenScales], tangents: tuple[GivenScales], *, steps: int) -> tuple[tuple, tuple]:
    """At the mode, where a step of Newton's method ends does not depend on where it starts or on its curvature.

    So the mode moves as the end of one such step does. The curvature must be the true one, which may be negative.
    """
    (given,) = primals
    mode, remaining = _mode(given, steps=steps)
    curvature = -jax.jvp(given.slope, (mode,), (jnp.ones_like(mode),))[1]

    def newton_step(given: GivenScales) -> Panel:
        return given.smoothed(Pseudo.at(mode, given.slope(mode), curvature))

    return (mode, remaining), (eqx.filter_jvp(newton_step, primals, tangents)[1], None)


def _posterior(given: GivenScales, pseudo: Pseudo) -> dict[str, Any]:
    """The further attributes of `Marginal`."""
    system, values = given.model(pseudo)
    states, covariances = (moment[1:] for moment in smooth(system, values))
    loading, noise_variance = system.loading.values, given.noise_sd**2  # type: ignore[union-attr]
    signal_variance = (matmul(loading, covariances) * loading).sum(-1)

    # The noise draws a predictor from the signal towards its pseudo-observation.
    kept = jnp.where(given.observed, pseudo.variance / (pseudo.variance + noise_variance), 1)
    predictor = kept * given.signal(states) + (1 - kept) * pseudo.values
    variance = kept**2 * signal_variance + kept * noise_variance

    sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).tiny))
    nodes, weights = (x.astype(sd.dtype)[:, None, None] for x in np.polynomial.hermite_e.hermegauss(_NODES))
    mean = (weights * jax.vmap(given.expected)(predictor + sd * nodes)).sum(0) / weights.sum()
    return {"states": given.named(states), "predictor": predictor, "mean": mean}


@functools.partial(loops.jit, static_argnames="steps")
def _marginal(given: GivenScales, steps: int) -> Marginal:
    mode, remaining = _mode(given, steps=steps)
    pseudo = given.pseudo(mode)
    value = log_likelihood(*given.model(pseudo)) + given.log_correction(pseudo, mode)
    return Marginal.tree_unflatten(None, (value, remaining < _SETTLED**2, _posterior(given, pseudo)))


def laplace_marginal(
    problem: Problem,
    scales: Scales,
    noise_sd: Float[Array, "#series"] | float,
    log_precision: BySite,
    *,
    steps: int = 30,
    offset: BySite = 0.0,
    parameters: Mapping[str, Any] | None = None,
) -> Marginal:
    """Laplace's approximation to the log density of the data, with the mean's states and noise integrated out.

    The mode of the predictors is found by Fisher scoring, a Kalman pass a step. It and the determinant use the
    curvature that the observation offers, as the observed one can be negative. Derivatives pass through the mode
    implicitly.

    Args:
        problem: The data and the mean's components. The priors of the scales and of the dispersion are not used.
        scales: The mean's unknown shock deviations and then dampings: the common ones with the trends' first, the
            offsets', and last each of the independent ones for every series. A wrong number of them is refused with
            a list of their names.
        noise_sd: √V of the mean.
        log_precision: log ζ.
        steps: The number of steps towards the mode.
        offset: A known term of the predictors.
        parameters: The observation's own unknowns by name, such as "lower_cutpoint".
    """
    return _marginal(GivenScales.of(problem, scales, noise_sd, log_precision, offset, parameters), steps)
