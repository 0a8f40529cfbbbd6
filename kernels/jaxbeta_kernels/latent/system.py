"""A process as a plain state-space system, for the Kalman filter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.process import Process
from jaxbeta_kernels.statespace import System, Varying


def as_system(process: Process, scales: Scales, noise_variance: Float[Array, "series #time"]) -> System:
    """The signal plus normal noise. The own states enter by all their contrasts, in `fixed_basis`."""
    process = process.with_all_contrasts()
    joint = process.joint(process.fixed_basis())
    shape = process.series, joint.loading.shape[-1]
    evolution = joint.evolution(process.joint_scales(scales))
    return System(
        *(evolution.initial_mean, evolution.initial_factor, evolution.transition, evolution.shock_factor),
        Varying(joint.spread_out(jnp.broadcast_to(joint.loading, (len(joint.loaded), *shape)).T)),
        Varying(jnp.broadcast_to(noise_variance, shape).T),
    )
