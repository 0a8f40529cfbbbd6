"""A Gaussian model of each series with its states integrated out, whose slope steers proposals for its own scales.

That model's likelihood costs a tenth of the exact density. A Hamiltonian trajectory is a valid proposal under any
force that depends on the position alone (Neal 2011, section 5.5), so its errors cost only speed.
"""

import jax.numpy as jnp
import numpy as np

from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.integrated import integrated
from jaxbeta_kernels.latent.metropolis import Scalar
from jaxbeta_kernels.latent.own_scales import OwnScales, scatter_count
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter, Sites, noise_factors

_PROBE = 0.5


class Screen:
    """The Gaussian model, about the `usual` predictors and the `typical` scatter. It depends on nothing that moves."""

    def __init__(self, problem: Problem, data: Data, state: State, typical: OwnScales, usual: Panel) -> None:
        self.problem, self.state, centred = problem, state, typical.placed(problem, state)
        scatter, predictor = Scatter(problem, data, centred), usual + data.level_bias(centred)
        (slope, weight), (_, less) = (
            data.scoring(Sites(predictor, scatter.log_precision - x, predictor - data.links, usual, state.parameters))
            for x in (0, _PROBE)
        )
        weight, less = jnp.maximum(weight, 1e-4), jnp.maximum(less, 1e-4)
        others = integrated(problem, state).held
        self.values = jnp.where(data.observed, predictor + slope / weight - others - scatter.lift, 0).T
        # A value's variance is taken to be linear in 1 / ζ.
        share = jnp.clip((weight / less - 1) / np.expm1(_PROBE).item(), 0, 1) * problem.static_precision
        self.fixed = jnp.where(data.observed, (1 - share) / weight, jnp.inf).T
        self.by_dispersion = (share / weight * jnp.exp(-centred.dispersion.signal)).T

    def steering(self, scales: OwnScales) -> Scalar:
        """A number with the gradient of the model's log likelihood."""
        state, variances = scales.placed(self.problem, self.state), self.fixed
        if self.problem.has_noise:
            weights = scales.log_weights.get("mean_noise", np.zeros((1, 1, 1), variances.dtype))[0]
            variances += (noise_factors(self.problem, state.noise_scales)[2] ** 2 * jnp.exp(-weights)).T
        if count := scatter_count(self.problem):
            variances += self.by_dispersion * scales.each[:, count - 1 : count].T ** 2
        return integrated(self.problem, state).steering(self.values, variances)
