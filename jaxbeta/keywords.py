"""An option that was given to the wrong function is refused with the name of the right one."""

import functools
import importlib
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

from jaxbeta.errors import InputError, unknown

P = ParamSpec("P")
T = TypeVar("T")

_VERBS = ("read", "fit", "Fit.forecast", "Fit.probability", "simulate", "backtest")
_MOST_HOMES = 3


class UnknownOption(InputError, TypeError):
    """Python's own error for an unknown keyword is a `TypeError`, which programs may catch."""


def require_own(place: str, given: Iterable[str], own: Collection[str], what: str | None = None) -> None:
    """Refuse the first of the `given` names that is not among the `own` options of the function `place`."""
    for name in (name for name in given if name not in own):
        homes = [home for home, options in _homes() if name in options]
        if not homes:
            raise UnknownOption(*unknown(what or f"option of {place}", name, own).args)
        if "jaxbeta.read" in homes[:1]:
            homes = homes[:1]
        calls = " or ".join(f"{home}(…, {name}=…)" for home in homes[:_MOST_HOMES])
        raise UnknownOption(f"{place} has no option {name!r}. Give it to {calls}.")


def own_options(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which is public, with `require_own` before it."""
    own = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: P.args, **options: P.kwargs) -> T:
        require_own(_shown(function.__qualname__), options, own)
        return function(*arguments, **options)

    return checked


def _shown(name: str) -> str:
    return name.replace("Fit.", "fit.") if "." in name else f"jaxbeta.{name}"


def _homes() -> Iterator[tuple[str, Collection[str]]]:
    """The options of the verbs, then of the models and their parts. They lie in higher layers, so are found by name."""
    package: Any = importlib.import_module("jaxbeta")
    classes = [name for name in package.__all__ if hasattr(getattr(package, name), "kind")]
    for name in *_VERBS, *sorted(classes, key=lambda name: not hasattr(getattr(package, name), "infer")):
        yield _shown(name), inspect.signature(functools.reduce(getattr, name.split("."), package)).parameters
