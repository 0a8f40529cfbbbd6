"""The beta autoregression of Casarin, Dalla Valle and Leisen."""

from jaxbeta.models.autoregression.model import BetaAutoregression as BetaAutoregression
