"""What proposals for the scales make of a warm-up."""

import jax.numpy as jnp
import numpy as np

from jaxbeta_kernels.latent.blocks import HalfNormalBlock, UniformBlock
from jaxbeta_kernels.latent.bulk import Bulk
from jaxbeta_kernels.latent.priors import ScalePrior


def test_a_damping_that_has_not_moved_gets_wide_proposals_until_late_in_warm_up():
    prior = ScalePrior((HalfNormalBlock(jnp.array(0.1)), UniformBlock(jnp.array(0.0), jnp.array(1.0))))
    scales = jnp.array([0.04, 0.99])
    still = Bulk.typical(prior, scales.dtype)._replace(
        mean=prior.powered(scales, 0.5)[0], covariance=1e-6 * jnp.eye(2, dtype=scales.dtype)
    )
    early, late = (np.diag(still.after(prior, scales, 2.5 / sweep).factor) for sweep in (100, 400))
    assert early[1] > 0.15
    assert late[1] < 0.02
    assert max(early[0], late[0]) < 0.002
