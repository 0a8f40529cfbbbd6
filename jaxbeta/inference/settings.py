"""How a fit is run, as opposed to what is fitted."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from jaxbeta import devices
from jaxbeta.errors import InputError, between, count, listed, note, require_known

_DTYPES = ("float64", "float32")
_MOST_SWEEPS = 2**30 - 1  # Sweeps are counted in 32 bits.
_SUPERCHAINS, _FEWEST_NESTED = 8, 64
_MOST_CHAINS = 256  # By default, on an accelerator.
# The bytes that a chain needs for each value: on the host for its draws, and on a device for its gradient.
_HOST_BYTES, _DEVICE_BYTES = 15_000, 8_000


class _DefaultCount(int):
    """A default, which an accelerator may replace where it would not replace the same value from the user."""


class _DefaultName(str):
    """The same for a name."""


CHAINS, DTYPE = _DefaultCount(4), _DefaultName("float64")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keyword arguments of `jaxbeta.fit`, which are also the keys of a config's `[fit]` table.

    `streams` is the exception: in a batch it numbers each job's random stream, and it is None for a lone fit.
    """

    seed: int = 0
    chains: int = CHAINS
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    sampler: str | None = None
    dtype: str = DTYPE
    max_draws: int = 20_000
    target_r_hat: float = 1.01
    target_ess: float = 400.0
    keep: tuple[str, ...] | None = None
    memory: float = 2.0
    checkpoint: str | None = None
    progress: bool | None = None
    streams: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        for name, least in {"seed": 0, "chains": 1, "max_draws": 1, "draws": 1, "warmup": 0, "thin": 1}.items():
            if getattr(self, name) is not None or name not in ("draws", "warmup", "thin"):
                self._set(name, count(name, getattr(self, name), least))
        for name, bound in {"target_r_hat": 1, "target_ess": 0, "memory": 0}.items():
            self._set(name, between(name, getattr(self, name), bound, math.inf))
        with contextlib.suppress(TypeError):
            self._set("dtype", self.dtype if isinstance(self.dtype, str | None) else np.dtype(self.dtype).name)
        require_known("dtype", [self.dtype], _DTYPES)
        if isinstance(self.checkpoint, os.PathLike):
            self._set("checkpoint", os.fspath(self.checkpoint))
        for name, kind, wanted in [
            ("sampler", str, "a name"),
            ("checkpoint", str, "a folder"),
            ("progress", bool, "true or false"),
        ]:
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")
        if self.keep is not None:
            self._set("keep", listed("keep", self.keep))
        if self.streams is not None:
            self._set("streams", tuple(count("A stream", stream, 0, 2**63 - 1) for stream in self.streams))
        if (self.warmup or 0) + (self.draws or self.max_draws) * (self.thin or 1) > _MOST_SWEEPS:
            raise InputError("A chain can have a billion sweeps at most. Lower warmup, draws, max_draws or thin.")

    def _set(self, name: str, value: Any) -> None:
        if not isinstance(getattr(self, name), _DefaultCount):
            object.__setattr__(self, name, value)

    @property
    def superchains(self) -> int | None:
        """The groups of chains that share a start, if the chains are so many that nested R-hat judges them."""
        return _SUPERCHAINS if self.chains >= _FEWEST_NESTED and not self.chains % _SUPERCHAINS else None

    def for_device(self, values: int) -> Self:
        """With the defaults of the device in use, for data with so many values. A batch fills a device by its jobs."""
        platform, chains, dtype = devices.platform(), int(self.chains), str(self.dtype)
        if platform != "cpu" and isinstance(self.chains, _DefaultCount) and self.streams is None:
            room = min(1e9 * self.memory / _HOST_BYTES, devices.memory() / _DEVICE_BYTES) / max(values, 1)
            chains = max(chains, 2 ** int(min(room, _MOST_CHAINS)).bit_length() // 2)
        if platform == "tpu" and dtype == "float64":
            if not isinstance(self.dtype, _DefaultName):
                raise InputError(
                    'A TPU has no float64. Leave dtype out or set it to "float32", or run on the CPU by setting '
                    "JAX_PLATFORMS=cpu."
                )
            note("Computing in float32, since a TPU has no float64.")
            dtype = "float32"
        return dataclasses.replace(self, chains=chains, dtype=dtype)

    def for_jobs(self, numbers: Iterable[int]) -> Self:
        """The settings of some of a batch's jobs."""
        return (
            self if self.streams is None else dataclasses.replace(self, streams=tuple(self.streams[n] for n in numbers))
        )

    @classmethod
    def keywords(cls) -> list[str]:
        """The names that a user may give."""
        return [field.name for field in dataclasses.fields(cls) if field.name != "streams"]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """The settings from a user's table, in which an unknown name is an error."""
        require_known("setting", given, cls.keywords())
        return cls(**given)


def alike(keys: Iterable[Hashable]) -> list[list[int]]:
    """The numbers of the jobs that can run together, because they have the same key."""
    numbers: dict[Hashable, list[int]] = {}
    for number, key in enumerate(keys):
        numbers.setdefault(key, []).append(number)
    return list(numbers.values())
