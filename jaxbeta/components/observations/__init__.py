"""The distribution of a value given its linear predictors, and how data choose it and reach it."""

from jaxbeta.components.observations.bounds import at_bounds, refuse_bounds, rests_on_bounds
from jaxbeta.components.observations.choice import choose_observation, guides, resolve_observation, widened
from jaxbeta.components.observations.kinds import (
    Beta,
    BetaBinomial,
    Observation,
    OrderedBeta,
    RoundedBeta,
    require_observation,
)
from jaxbeta.components.observations.unknowns import true_unknowns, unknown_names
from jaxbeta.components.observations.values import (
    Cells,
    decode,
    encode,
    for_series,
    links,
    sample,
    simulated,
    steps_of,
    trials_for,
    whole,
)

__all__ = [
    "Beta",
    "BetaBinomial",
    "Cells",
    "Observation",
    "OrderedBeta",
    "RoundedBeta",
    "at_bounds",
    "choose_observation",
    "decode",
    "encode",
    "for_series",
    "guides",
    "links",
    "refuse_bounds",
    "require_observation",
    "resolve_observation",
    "rests_on_bounds",
    "sample",
    "simulated",
    "steps_of",
    "trials_for",
    "true_unknowns",
    "unknown_names",
    "whole",
    "widened",
]
