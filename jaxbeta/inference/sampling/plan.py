"""What a run stores, and when it asks whether it may stop. Neither depends on the other jobs of a batch."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

import numpy as np

from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.settings import Settings

_GROWTH = 1.08
_LARGE_DRAW, _LONG_ARRAY = 8192, 512  # Bytes.
_NEAR_ONE = 1 - 2**-6


@dataclasses.dataclass(frozen=True)
class Plan:
    """The storage of one job.

    Attributes:
        names: The recorded quantities that are stored.
        draw_bytes: Their size in one draw of one chain of one problem.
        capacity: The draws that a chain stores. An open-ended run that reaches it keeps every other one.
        first_check: The draws a chain has when convergence is first judged.
        gigabytes: The size of the job's draws at capacity.
        rounded: The long arrays of a large draw, which keep only float32's digits and so take half the space in a file.
    """

    names: tuple[str, ...]
    draw_bytes: int
    capacity: int
    first_check: int
    gigabytes: float
    notes: tuple[str, ...] = ()
    rounded: tuple[str, ...] = ()

    def with_room_for(self, draws: int) -> "Plan":
        """The plan for a run that has come this far under another one."""
        return self if draws <= self.capacity else dataclasses.replace(self, capacity=draws + draws % 2)

    def next_check(self, stored: int) -> int:
        """The draws at the next check. A check that fails is cheap beside the sweeps that a wider step would waste."""
        return min(self.capacity, _round_up(stored * _GROWTH, 10))


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Whether `name` fits one of the patterns, in which * stands for anything."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def to_single(values: np.ndarray, perhaps_rates: bool) -> np.ndarray:
    """Doubles rounded to float32's digits, but for those out of its range and for rates that are too near 1 for it."""
    if values.dtype != np.float64:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        harmless = np.abs(single - values) <= 2**-24 * np.abs(values)
    return np.where(harmless & ~((values > _NEAR_ONE) & (values < 1)) if perhaps_rates else harmless, single, values)


def plan(
    sizes: Mapping[str, int],
    essential: Iterable[str],
    problems: int,
    fewest: int,
    settings: Settings,
    hidden: Iterable[str] = (),
) -> Plan:
    """Fit the draws of a job, with `sizes` bytes for each quantity, into the memory that the settings allow."""
    for pattern in settings.keep or ():
        if not any(matches(name, [pattern]) for name in [*sizes, "log_likelihood"]):
            raise unknown("variable in keep", pattern, sizes)
    required = [name for name in sizes if matches(name, [*essential, *hidden, *(settings.keep or ())])]
    names = list(sizes) if settings.keep is None else required

    def gigabytes(draws: int, stored: Iterable[str]) -> float:
        return draws * settings.chains * problems * sum(sizes[name] for name in stored) / 1e9

    # Nearly independent draws must number several times the target for the worst of many rows to pass.
    shortest, fewest = (1, 1) if settings.superchains else (200, fewest)
    enough = _round_up(max(5 * settings.target_ess / settings.chains, shortest))
    least = settings.draws or min(enough, settings.max_draws)
    if gigabytes(least, required if settings.draws is None else names) > settings.memory:
        raise InputError(
            f"{settings.chains:,} chains of {least:,} draws need {gigabytes(least, names):.3g} GB, and memory allows "
            f"{settings.memory:g} GB. Store fewer draws and raise thin, run fewer chains, name the variables to keep "
            f"(those that must stay need {gigabytes(least, required):.3g} GB), or raise memory."
        )
    whole, dropped = gigabytes(least, names), []
    optional = sorted((name for name in reversed(names) if name not in required), key=lambda name: -sizes[name])
    while gigabytes(least, names) > settings.memory:
        dropped.append(optional.pop(0))
        names.remove(dropped[-1])
    notes = [
        f"Not storing {', '.join(dropped)}: all variables would need {whole:.3g} GB, and memory allows "
        f"{settings.memory:g} GB. Raise memory, or choose with keep."
    ] * bool(dropped)

    large = problems * sum(sizes.values()) >= _LARGE_DRAW
    rounded = tuple(name for name in names if large and sizes[name] >= _LONG_ARRAY and not matches(name, hidden))
    capacity = first_check = least
    if settings.draws is None:
        room = int(settings.memory / max(gigabytes(1, names), 1e-12))
        first_check = _round_up(max(2.5 * settings.target_ess / settings.chains, fewest))
        # Thinning leaves a large fit the draws of its first check. In fewer, some row's R-hat would be high by chance.
        wanted = 2 * first_check if large else max(4 * least, 2 * fewest)
        capacity = max(least, min(wanted, room, settings.max_draws) // 2 * 2)
        first_check = min(capacity, first_check)
    draw_bytes = sum(sizes[name] for name in names)
    return Plan(tuple(names), draw_bytes, capacity, first_check, gigabytes(capacity, names), tuple(notes), rounded)


def _round_up(draws: float, unit: int = 50) -> int:
    return unit * math.ceil(draws / unit)
