"""Discount filters: one scan of evolve, match moments, update and linear Bayes, for any `Rule` of updating."""

from jaxbeta_kernels.discount.beta_prior import BetaPrior
from jaxbeta_kernels.discount.conjugate import Conjugate, ConjugateCounts
from jaxbeta_kernels.discount.filter import Scores, Status, log_predictive_density, run, scores
from jaxbeta_kernels.discount.normal_prior import NormalPrior
from jaxbeta_kernels.discount.smoother import smooth
from jaxbeta_kernels.discount.student import Overdispersed, Student
from jaxbeta_kernels.discount.system import State, System

__all__ = [
    "BetaPrior",
    "Conjugate",
    "ConjugateCounts",
    "NormalPrior",
    "Overdispersed",
    "Scores",
    "State",
    "Status",
    "Student",
    "System",
    "log_predictive_density",
    "run",
    "scores",
    "smooth",
]
