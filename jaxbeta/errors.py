"""The errors, warnings and notes that a user is meant to read, and the checks of arguments that raise them."""

import difflib
import json
import logging
import math
import numbers
import shlex
from collections.abc import Hashable, Iterable
from typing import Any


class InputError(ValueError):
    """Bad data, settings or files. The message names the place and the remedy."""


class ConvergenceWarning(UserWarning):
    """The result cannot be trusted yet. The message says what to change."""


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the `known` ones, with the nearest as a suggestion."""
    names = [str(candidate) for candidate in known]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
    return InputError(f"Unknown {what} {name!r}.{hint} " + (f"Choose from: {choices}." if names else "There is none."))


def option(name: str, value: str | tuple[float, float]) -> str:
    """For a message, a setting as it is typed on the command line, then in Python or a config."""
    flag = "--" + name.replace("_", "-")
    if isinstance(value, tuple):
        return f"{flag} {value[0]:g} {value[1]:g} ({name}=[{value[0]:g}, {value[1]:g}])"
    return f"{flag} {shlex.quote(value)} ({name}={json.dumps(value, ensure_ascii=False)})"


def quoted(names: Iterable[object], limit: int = 5) -> str:
    """For a message, the first few names, quoted, and how many more there are."""
    words = [str(name) for name in names]
    shown = ", ".join(repr(word if len(word) <= 60 else word[:59] + "…") for word in words[:limit])
    return shown + (f" and {len(words) - limit} more" if len(words) > limit else "")


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def note(text: str) -> None:
    """Tell the user one line. It goes to standard error unless the logger "jaxbeta" is set up otherwise."""
    logging.getLogger("jaxbeta").warning("%s", text)


def require_known(what: str, names: Iterable[object], known: Iterable[object]) -> None:
    """Refuse the first of `names` that is not among the `known` ones."""
    known = dict.fromkeys(known)
    for name in names:
        if not isinstance(name, Hashable) or name not in known:
            raise unknown(what, name, known)


def count(name: str, value: Any, least: int, most: int = 2**32 - 1) -> int:
    """`value` as a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def between(name: str, value: Any, lower: float, upper: float) -> float:
    """`value` as a number strictly between the two limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        limits = f"above {lower}" if upper == math.inf else f"between {lower} and {upper}"
        raise InputError(f"{name} must be a number {limits}, not {value!r}.")
    return float(value)


def listed(name: str, value: Any) -> tuple[str, ...]:
    """`value`, which is one name or several, as distinct names in their order."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(one, str) for one in names):
        raise InputError(f"{name} must be a name or a list of names, not {value!r}.")
    return tuple(dict.fromkeys(map(str, names)))
