"""The base of models, components and priors: immutable, checked when built, and known by name."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxbeta.errors import InputError

Numbers = Any
"""A float, nested tuples of floats, or a traced array."""

_PLAIN = {float, np.float64, np.ndarray}


class Spec(eqx.Module):
    """A subclass is known in configs and saved fits by its `kind`, which is its name in snake case.

    Its constructor takes exactly its fields, so a table of those fields rebuilds it.
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Spec"]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()
        Spec.kinds[cls.kind] = cls

    def __repr__(self) -> str:
        given = [f for f in dataclasses.fields(self) if repr(getattr(self, f.name)) != repr(f.default)]
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in given)})"

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which these values stand for the fields that are None."""
        unset = {field: value for field, value in defaults.items() if getattr(self, field) is None}
        return dataclasses.replace(self, **unset) if unset else self

    def require(self, field: str, holds: Any, wanted: str) -> None:
        """Refuse a field, unless it is None or traced, if the function `holds` is not true of all its values."""
        value = getattr(self, field)
        if value is None or is_traced(value):
            return
        try:
            good = bool(np.all(holds(value if isinstance(value, Spec | str) else np.asarray(value))))
        except (AttributeError, TypeError, ValueError):
            good = False
        if not good:
            raise InputError(f"{type(self).__name__}: {field} must be {wanted}, not {value!r}.")

    def require_count(self, field: str, least: int) -> None:
        """Refuse a field that is not one whole number from `least` on."""
        self.require(
            field, lambda n: n.ndim == 0 and n.dtype.kind == "i" and n >= least, f"a whole number of at least {least}"
        )

    def require_positive(self, field: str) -> None:
        """Refuse a field with a value that is not finite and above zero."""
        self.require(field, lambda x: np.isfinite(x) & (x > 0), "positive")

    def require_one_positive(self, field: str) -> None:
        """Refuse a field that is not one such number."""
        self.require(field, lambda x: x.ndim == 0 and 0 < x < np.inf, "one positive number")

    def require_flag(self, field: str) -> None:
        """Refuse a field that is not true or false."""
        self.require(field, lambda flag: flag.ndim == 0 and flag.dtype == bool, "true or false")


def is_traced(value: Any) -> bool:
    """Whether a JAX transformation is following any number in `value`."""
    # A check against Tracer is slow, and this runs for every number of every series.
    return any(type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(values) else np


def block_diagonal(matrices: Sequence[Any]) -> Any:
    """The matrices down a diagonal, in NumPy unless one is traced."""
    return (jax.scipy.linalg if is_traced(matrices) else scipy.linalg).block_diag(*matrices)


def assumed(value: Any) -> Any:
    """`value` with a half for each traced number. Structure follows from this, so a traced number is never a zero."""
    return jax.tree.map(lambda x: np.full(x.shape, 0.5) if is_traced(x) else x, value) if is_traced(value) else value


def numbers(value: Any) -> Numbers:
    """Numbers as floats and tuples of floats, which are pytree leaves. Anything else passes, to be checked later."""
    if isinstance(value, jax.core.Tracer | bool):
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(numbers(item) for item in value)
    return float(value) if isinstance(value, int) else value


def plain(value: Any) -> Any:
    """An array or a list as a tuple, and a NumPy number as Python's, which a static field needs. Others pass."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, list | tuple | range) else value


def as_array(value: Numbers) -> Any:
    """A NumPy array, or a JAX one if `value` is traced."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value, dtype=float)


def one_each(value: Numbers, count: int, place: str) -> Any:
    """One number, or `count` of them, as a vector of length `count`."""
    array = as_array(value)
    if array.shape not in ((), (1,), (count,)):
        raise InputError(f"{place} has {array.size} values. Give one" + (f" or {count}." if count > 1 else "."))
    return array * np.ones(count)
