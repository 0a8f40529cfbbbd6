"""A Gaussian model of each series with its states integrated out, whose slope steers proposals for its own scales.

That model's likelihood costs a tenth of the exact density. A Hamiltonian trajectory is a valid proposal under any
force that depends on the position alone (Neal 2011, section 5.5), so its errors cost only speed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.integrated import integrated
from jaxbeta_kernels.latent.own_scales import OwnScales, scatter_count
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Column, Data, Scatter, noise_factors
from jaxbeta_kernels.latent.usual import Usual
from jaxbeta_kernels.metropolis import Scalar

_PROBE = 0.5


class Screen:
    """The Gaussian model, about the `usual` predictors and the `typical` scatter. It depends on nothing that moves."""

    def __init__(self, problem: Problem, data: Data, state: State, typical: OwnScales, usual: Usual) -> None:
        self.problem, self.state, centred = problem, state, typical.placed(problem, state)
        scatter, predictor = Scatter(problem, data, centred), usual.predictor + data.level_bias(centred)
        at = scatter.at(predictor)
        slope, weight = usual.corrected(*data.scoring(at))
        _, less = usual.corrected(*data.scoring(at._replace(log_precision=at.log_precision - _PROBE)))
        weight, less = jnp.maximum(weight, 1e-4), jnp.maximum(less, 1e-4)
        others = integrated(problem, state).held
        self.values = jnp.where(data.observed, predictor + slope / weight - others - scatter.lift, 0).T
        # A value's variance is taken to be linear in 1 / ζ.
        share = jnp.clip((weight / less - 1) / math.expm1(_PROBE), 0, 1) * problem.static_precision
        self.fixed = jnp.where(data.observed, (1 - share) / weight, jnp.inf).T
        self.by_dispersion = (share / weight * jnp.exp(-centred.dispersion.signal)).T

        def remainder(change: Scalar) -> Column:
            """What the model leaves out of the log likelihood of the usual predictors, at a greater log(1 / ζ)."""
            variance = (1 + share * jnp.expm1(change)) / weight
            normal = jnp.where(data.observed, log(variance) + (slope / weight) ** 2 / variance, 0) / -2
            exact = data.log_likelihoods(at._replace(log_precision=at.log_precision - change))
            return (exact - normal).sum(1, keepdims=True)

        # With small counts that moves the precision by several standard errors. It too is taken to be linear.
        if problem.static_precision:
            below, above = jax.lax.map(remainder, jnp.array([-_PROBE, _PROBE], predictor.dtype) / 2)
            self.tilt = (above - below) / (2 * math.sinh(_PROBE / 2)) * jnp.exp(-centred.dispersion.signal[:, :1])

    def steering(self, scales: OwnScales) -> Scalar:
        """A number with the gradient of the model's log likelihood."""
        state, variances = scales.placed(self.problem, self.state), self.fixed
        if self.problem.has_noise:
            weights = scales.log_weights.get("mean_noise", np.zeros((1, 1, 1), variances.dtype))[0]
            variances += (noise_factors(self.problem, state.noise_scales)[2] ** 2 * jnp.exp(-weights)).T
        system = integrated(self.problem, state)
        if not (count := scatter_count(self.problem)):
            return system.steering(self.values, variances)
        inverse = scales.each[:, count - 1 : count] ** 2
        return system.steering(self.values, variances + self.by_dispersion * inverse.T) + (self.tilt * inverse).sum()
