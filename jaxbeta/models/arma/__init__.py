"""The beta ARMA model of Rocha and Cribari-Neto."""

from jaxbeta.models.arma.model import BetaARMA as BetaARMA
