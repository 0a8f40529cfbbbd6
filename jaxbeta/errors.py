"""The errors and warnings that a user is meant to read."""

import difflib
import logging
from collections.abc import Iterable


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


def note(text: str) -> None:
    """Tell the user one line. It goes to standard error unless the logger "jaxbeta" is set up otherwise."""
    logging.getLogger("jaxbeta").warning("%s", text)
