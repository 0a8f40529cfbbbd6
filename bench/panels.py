"""The real panels that a topic runs on, and how they are backtested."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxbeta as jb

ORIGINS = 8
_TRIALS = "_trials"
_HORIZONS = {4: 8, 7: 14}


def is_chosen(name: str, only: Sequence[str]) -> bool:
    """Whether `name` contains one of the words, if there are any."""
    return not only or any(word in name for word in only)


def files(panels: Sequence[Path], data: Path | None, usual: Sequence[str], only: Sequence[str]) -> list[Path]:
    """The CSV files that `panels` are or hold, or else those of the `usual` names that are in `data`."""
    paths = panels or ([data / f"{name}.csv" for name in usual] if data else [])
    found = [file for path in paths for file in (sorted(path.glob("*.csv")) if path.is_dir() else [path])]
    return [file for file in found if file.is_file() and not file.stem.endswith(_TRIALS) and is_chosen(file.stem, only)]


def trials_of(file: Path) -> Path | None:
    """`X_trials.csv`, if it is beside `X.csv`."""
    trials = file.with_stem(file.stem + _TRIALS)
    return trials if trials.is_file() else None


def read(file: Path, **options: Any) -> jb.Rates:
    """The panel with its trials, and with its zeros and ones kept."""
    return jb.read(file, trials=trials_of(file), boundary="keep", **options)


def plan(rates: jb.Rates, origins: int = ORIGINS) -> tuple[int, list[int]]:
    """The horizon, and how many periods each origin sees.

    The origins spread over the later half, at the widest step that shares no factor with the season.
    """
    season, length = round(rates.period or 1), len(rates.index)
    horizon = _HORIZONS.get(season, 12)
    room = length - horizon - length // 2
    step = next((n for n in range(room // max(origins - 1, 1), 0, -1) if math.gcd(n, season) == 1), None)
    if step is None:
        raise ValueError(f"{length} periods are too few for {origins} origins at a horizon of {horizon}.")
    return horizon, sorted(length - horizon - step * n for n in range(origins))


def settings(quick: bool, chains: int | None, warmup: int | None, draws: int | None) -> dict[str, Any]:
    """The keywords of a fit. Without `draws` it runs to convergence, unless the run is quick."""
    given = {"chains": chains, "warmup": warmup, "draws": draws}
    short = {"chains": 1, "warmup": 20, "draws": 20} if quick else {}
    return short | {name: value for name, value in given.items() if value is not None}
