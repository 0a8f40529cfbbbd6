"""How a fit is run, as opposed to what is fitted."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keyword arguments of `jaxbeta.fit`, which are also the keys of a config's `[fit]` table."""

    seed: int = 0
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    sampler: str | None = None
    dtype: str = "float64"
