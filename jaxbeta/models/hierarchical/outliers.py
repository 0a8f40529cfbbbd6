"""The Student t shocks that were plainly large, with their dates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxbeta.errors import note
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.problem import Problem

_DEVIATIONS, _PLAIN = 3, 0.8
_FADING = 0.5 ** (1 / 3)  # The damping at which a shock halves in three periods.
_COLUMNS = ["time", "series", "component", "kind", "size", "deviations", "probability"]


class _Source(NamedTuple):
    """A component with Student t shocks, and the share of one that is left a period later; None if that is learnt."""

    name: str
    damping: float | None


def _sources(problem: Problem) -> Iterator[_Source]:
    parts: list[tuple[str, Dynamics]] = [
        (name, part) for name, process in problem.processes.items() for part in process.parts.values()
    ]
    for process, dynamics in parts + ([("mean", problem.each.moving)] if problem.each else []):
        pattern, learnt = np.array(dynamics.pattern), [state for _, state in dynamics.damped]
        diagonal = np.diagonal(np.reshape(dynamics.matrix, (-1, *pattern.shape))[0])
        for name in dict.fromkeys(dynamics.shock_names[shock] for shock in dynamics.heavy):
            state = dynamics.driven[dynamics.shock_names.index(name)]
            # What a slope or a season passes on to other states stays, however it is damped.
            lasts = np.delete(pattern[:, state], state).any()
            yield _Source(f"{process}_{name}", 1.0 if lasts else None if state in learnt else abs(diagonal[state]))
    yield from (_Source(name, 0.0) for name in problem.noise_df)


def _rows(source: _Source, posterior: xr.Dataset) -> Iterator[tuple[Any, ...]]:
    shocks = posterior[f"{source.name}_shock"].transpose("chain", "draw", "time", ...)
    probabilities = np.mean([(np.abs(chain) > _DEVIATIONS).mean(0) for chain in shocks.to_numpy()], axis=0)
    for place in np.argwhere(probabilities >= _PLAIN):
        at = posterior.isel(dict(zip(shocks.dims[2:], place, strict=True)))
        shock, series = at[f"{source.name}_shock"], at["series"].item() if "series" in shocks.dims else ""
        damping = at[f"{source.name}_damping"].median() if source.damping is None else source.damping
        sizes = float((shock * at[f"{source.name}_sd"]).median()), float(shock.median())
        time, kind = posterior.get_index("time")[place[0]], "outlier" if damping <= _FADING else "break"
        yield time, series, source.name, kind, *sizes, probabilities[tuple(place)]


def outliers(problem: Problem, posterior: xr.Dataset) -> pd.DataFrame | None:
    """A row for each shock that is probably beyond three deviations, the largest first. None if no shock is stored."""
    sources = list(_sources(problem))
    stored = [source for source in sources if f"{source.name}_shock" in posterior]
    if lacking := [f"{source.name}_shock" for source in sources if source not in stored]:
        note(f"Cannot look for outliers in {', '.join(lacking)}, which the fit did not store. Add '*_shock' to keep.")
    if not stored:
        return None
    table = pd.DataFrame([row for source in stored for row in _rows(source, posterior)], columns=_COLUMNS)
    table = table.astype({"time": posterior.get_index("time").dtype} | dict.fromkeys(_COLUMNS[4:], float))
    return table.sort_values("size", key=np.abs, ascending=False, ignore_index=True)
