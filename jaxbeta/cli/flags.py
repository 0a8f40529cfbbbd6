"""The flags that commands share."""

import dataclasses
import inspect
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxbeta.data.options import CHOICES
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError


def given(**flags: Any) -> dict[str, Any]:
    """The flags that were typed, to lay over a config's table."""
    return {name: value for name, value in flags.items() if value is not None}


def _with_options_of_read(flags: type) -> type:
    """`flags` with a field and its help for each keyword of `read`, which is their one documented list."""
    for name, parameter in list(inspect.signature(read).parameters.items())[1:]:
        kind: Any = str
        if name in CHOICES and name != "decimal":  # Its choices would not show between commas.
            kind = Literal[CHOICES[name]]
        elif "Sequence" in str(parameter.annotation):
            kind = list[str]
        elif name == "bounds":
            kind = tuple[float, float]
        elif name == "rounding":
            kind = float
        flags.__annotations__[name] = Annotated[kind | None, Parameter(allow_leading_hyphen=name == "missing")]
        setattr(flags, name, None)
    flags.__doc__ = inspect.getdoc(read)
    return flags


@Parameter(name="*", group="Reading")
@dataclasses.dataclass(frozen=True, kw_only=True)
@_with_options_of_read
class ReadFlags:
    """The options of `jaxbeta.read` as flags. One that takes a list may be repeated."""


def keywords(reading: ReadFlags | None) -> dict[str, Any]:
    """The reading flags that were typed, as keyword arguments of `jaxbeta.read`."""
    options = given(**vars(reading)) if reading else {}
    if "covariates" in options:
        options["covariates"] = [name.strip() for names in options["covariates"] for name in names.split(",")]
    for condition in options.pop("where", ()):
        column, equals, label = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=LABEL, such as sex=F, not {condition!r}.")
        options.setdefault("where", {}).setdefault(column, []).append(label)
    return options
