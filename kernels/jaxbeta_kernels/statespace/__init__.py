"""Linear Gaussian state-space models: the likelihood, filtered and smoothed moments, and joint draws of the states."""

from jaxbeta_kernels.statespace.draw import StateDraw, draw_states
from jaxbeta_kernels.statespace.likelihood import log_likelihood
from jaxbeta_kernels.statespace.moments import Filtered, Smoothed, kalman_filter, smooth
from jaxbeta_kernels.statespace.system import System, Varying
from jaxbeta_kernels.statespace.transition import Sparse

__all__ = [
    "Filtered",
    "Smoothed",
    "Sparse",
    "StateDraw",
    "System",
    "Varying",
    "draw_states",
    "kalman_filter",
    "log_likelihood",
    "smooth",
]
