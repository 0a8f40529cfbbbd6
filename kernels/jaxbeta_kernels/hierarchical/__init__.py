"""The hierarchical dynamic model of da-Silva and Migon: two exact samplers, and its states for models of your own.

They take the problem that `jaxbeta.HierarchicalBeta.problem` builds. The other modules here are not public.
"""

from jaxbeta_kernels.hierarchical.gibbs import Gibbs
from jaxbeta_kernels.latent.laplace import laplace_marginal
from jaxbeta_kernels.latent.sampler import Tuned
from jaxbeta_kernels.latent.state_block import StateBlock

__all__ = ["Gibbs", "StateBlock", "Tuned", "laplace_marginal"]
