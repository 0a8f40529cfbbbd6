"""Hamiltonian Monte Carlo for a posterior that is nearly standard normal in all but a few of its unknowns."""

from jaxbeta_kernels.hamiltonian.position import Position
from jaxbeta_kernels.hamiltonian.sampler import Density, Hamiltonian

__all__ = ["Density", "Hamiltonian", "Position"]
