"""The hierarchical dynamic beta model of da-Silva and Migon: two exact samplers, and a Laplace marginal likelihood.

They take the problem that `jaxbeta.HierarchicalBeta.problems` builds. The other modules here are not public.
"""

from jaxbeta_kernels.hierarchical.gibbs import Gibbs
from jaxbeta_kernels.latent.laplace import laplace_marginal
from jaxbeta_kernels.latent.sampler import Tuned

__all__ = ["Gibbs", "Tuned", "laplace_marginal"]
