"""A centred step on the factors that all series share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.metropolis import log_uniform, normal_like


def move(key: PRNGKeyArray, each: Independent, state: IndependentState) -> IndependentState:
    """New shared factors that leave each series' deviations as they are. This centred step is interwoven with the
    non-centred ones (Yu and Meng 2011), so that one of them suits any amount of data."""
    normals = normal_like(key, jnp.stack([state.shared] * 3))
    blocks = each.moving.prior.by_scale
    means, sds = (jnp.stack([getattr(blocks[n], name) for n in each.pooled], 1) for name in ("mean", "sd"))
    precision = (sds**-2).sum(0)
    errors = jnp.log(state.scales[:, np.array(each.pooled)]) - means
    change = (errors / sds**2).sum(0) / precision + normals[2] * jax.lax.rsqrt(precision)
    log_ratio = change - 0.5 * state.shared**2 * jnp.expm1(2 * change)
    factors = jnp.exp(jnp.where(log_uniform(normals) < log_ratio, change, 0))
    return state._replace(scales=each.scales(state._replace(shared=1 / factors)), shared=state.shared * factors)
