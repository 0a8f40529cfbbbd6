"""A model's default as a component, and the intercept that stands in for a missing level."""

from collections.abc import Callable

import numpy as np

from jaxbeta.components.base import Component, Sum
from jaxbeta.components.panel import Independent, Noise, Static
from jaxbeta.components.spec import assumed
from jaxbeta.components.states import Trend
from jaxbeta.errors import InputError


class Auto(Component):
    """The components that the model would choose by itself, so that `Auto() + Step("2020-04")` adds to them.

    They follow from the data, as when the field is left out. A `Noise` beside it takes the place of the default's.
    """


def wants_default(given: Component | None) -> bool:
    """Whether a field is left out or has `Auto`."""
    return given is None or any(isinstance(part, Auto) for part in given.parts)


def with_default(given: Component | None, default: Callable[[], Component]) -> Component:
    """`given`, with the `default` for `Auto` or for None. It comes first, so that its states keep their names."""
    if given is not None and not wants_default(given):
        return given
    added = () if given is None else tuple(part for part in given.parts if not isinstance(part, Auto))
    if given is not None and len(given.parts) > len(added) + 1:
        raise InputError(f"{given!r} has Auto twice. Keep one.")
    if not added:
        return default()
    has_noise = any(isinstance(part, Noise) for part in added)
    kept = (part for part in default().parts if not (has_noise and isinstance(part, Noise)))
    return Sum((*kept, *added))


def is_level(part: Component) -> bool:
    """Whether it can hold a series at any height for good. A damped AR(1) cannot, nor can copies that sum to zero."""
    part = part.component if isinstance(part, Independent) else part
    if isinstance(part, Trend):
        return part.order > 1 or assumed(part.damping) == 1
    return isinstance(part, Static)


def with_intercept(components: Component, intercept: Component | None = None) -> Component:
    """The components, after an `intercept` if none is a level: without one, a rate would be held near a half.

    An AR(1) that the user has started away from zero stands for the level too, and an intercept would count it twice.
    """
    inner = [part.component if isinstance(part, Independent) else part for part in components.parts]
    started = any(isinstance(part, Trend) and np.any(assumed(part.initial_mean)) for part in inner)
    return components if started or any(map(is_level, inner)) else (intercept or Static()) + components
