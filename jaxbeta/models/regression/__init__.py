"""Beta regression with a mean and a precision that follow seasons, covariates and the series' own past."""

from jaxbeta.models.regression.model import BetaRegression as BetaRegression
