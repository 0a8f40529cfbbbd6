"""Several models of the same data in one table."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError
from jaxbeta.evaluation import baselines
from jaxbeta.evaluation.loo import psis_loo
from jaxbeta.evaluation.result import Backtest, pointwise
from jaxbeta.evaluation.scores import standard_error
from jaxbeta.results.fit import Fit

Result = Fit | Backtest | Sequence[Fit | Backtest]
Entries = Iterator[tuple[str, dict[str, Any]]]
"""Pieces of the table: a row's name, and some of its columns."""

_BY_DENSITY = ("dic", "loo", "one_step", "log_score")


def compare(results: Mapping[str, Result] | Sequence[Result]) -> pd.DataFrame:
    """A row a model, judged on the observations that all of them score. The column `note` explains any blank.

    A `Fit` with draws gives DIC and PSIS-LOO, and a filter's gives its one-step log density. A `Backtest` gives its
    scores, and rows for the baselines. Each `_difference` is from the best row, and each `_se` is a standard error.

    Args:
        results: For each model a `Fit`, a `Backtest` or a pair of both; as a list, or by name.
    """
    named = _named(results)
    fits = {name: one for name, own in named.items() for one in own if isinstance(one, Fit)}
    backtests = {name: one for name, own in named.items() for one in own if isinstance(one, Backtest)}
    rows: dict[str, dict[str, Any]] = defaultdict(dict)
    rows |= {name: {"converged": all(one.converged for one in own)} for name, own in named.items()}
    notes = defaultdict(list)
    for name, columns in (*_in_sample(fits), *_one_step(fits), *_out_of_sample(backtests)):
        if "note" in columns:
            notes[name].append(columns.pop("note"))
        rows[name] |= columns
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model")).astype({"converged": "boolean"})
    if len({_counts(one) for own in named.values() for one in own}) > 1:
        table = table.drop(columns=[column for column in table if column.startswith(_BY_DENSITY)])
        for name in named:
            notes[name].append("No DIC, LOO or log score: a count's probability does not compare with a density.")
    return table.assign(note=[" ".join(notes[name]) for name in rows])


def _counts(result: Fit | Backtest) -> bool:
    return result.model.counts(result.data) if isinstance(result, Fit) else result.data.trials is not None


def _named(results: Any) -> dict[str, list[Fit | Backtest]]:
    usage = "compare takes a list or a dict that has, for each model, a Fit, a Backtest or a pair of both."
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise InputError(usage)
    given = results.values() if isinstance(results, Mapping) else results
    groups = [list(own) if isinstance(own, list | tuple) else [own] for own in given]
    for own in groups:
        if not own or len({type(one) for one in own} & {Fit, Backtest}) < len(own):
            raise InputError(f"{usage} One entry holds: {', '.join(type(one).__name__ for one in own) or 'nothing'}.")
    names = list(results) if isinstance(results, Mapping) else _numbered([_kind(own[0]) for own in groups])

    first = groups[0][0].data
    for name, own in zip(names, groups, strict=True):
        if name in baselines.NAMES:
            raise InputError(f"The name {name!r} belongs to a baseline. Choose another.")
        for data in (one.data for one in own):
            alike = data.names == first.names and data.index.equals(first.index)
            if not (alike and np.allclose(data.values, first.values, rtol=1e-9, atol=0, equal_nan=True)):
                raise InputError(f"{name!r} and {names[0]!r} have different data. Fit every model to the same table.")
    return dict(zip(names, groups, strict=True))


def _kind(result: Fit | Backtest) -> str:
    return type(result.model).__name__ if isinstance(result, Fit) else result.forecasts["model"].iloc[0]


def _numbered(kinds: list[str]) -> list[str]:
    counts = Counter(kinds)
    return [f"{kind} {kinds[: n + 1].count(kind)}" if counts[kind] > 1 else kind for n, kind in enumerate(kinds)]


def _totals(column: str, densities: dict[str, np.ndarray]) -> Entries:
    """Sums of log densities, which have a row a time. The series of one time may be dependent, so they count as one."""
    best = max(densities.values(), key=np.sum, default=None)
    for name, own in densities.items():
        for label, terms in (column, own), (f"{column}_difference", own - best):
            error = len(terms) * standard_error(terms, np.arange(len(terms)), 1)
            yield name, {label: terms.sum(), f"{label}_se": error}


def _by_time(values: np.ndarray, scored: np.ndarray) -> np.ndarray:
    return np.bincount(np.nonzero(scored)[0], values, len(scored))[scored.any(axis=1)]


def _in_sample(fits: dict[str, Fit]) -> Entries:
    sampled = {name: fit for name, fit in fits.items() if "draw" in fit.posterior.dims}
    for name in fits.keys() - sampled.keys():
        yield name, {"note": "No DIC or LOO: the fit has no draws."}
    if len({fit.model.sums_to_one for fit in sampled.values()}) > 1:
        text = "No DIC or LOO: the density of a row of shares does not compare with those of its parts; run a backtest."
        yield from ((name, {"note": text}) for name in sampled)
        return
    scored, found = {}, {}
    for name, fit in sampled.items():
        terms = fit.log_likelihood
        terms = terms.expand_dims("series") if fit.model.sums_to_one else terms
        log_likelihood = terms.transpose("chain", "draw", "time", "series").to_numpy()
        scored[name] = ~np.isnan(log_likelihood).all(axis=(0, 1))
        if not scored[name].any():
            raise InputError(f"{name!r} scores no observation, so there is nothing to compare it by.")
        found[name] = psis_loo(log_likelihood[..., scored[name]])
    common, reliable = np.logical_and.reduce(list(scored.values())), {}
    for name, loo in found.items():
        if extra := np.count_nonzero(scored[name] & ~common):
            yield name, {"note": f"No DIC: it counts {extra} observations that another model does not score."}
        else:
            yield name, sampled[name].dic()[["dic", "effective_parameters"]].to_dict()
        density, shapes = (part[common[scored[name]]] for part in loo[:2])
        yield name, {"pareto_k": shapes.max(initial=-np.inf)}
        if poor := np.count_nonzero(shapes > loo.limit):
            text = f"Pareto k is above {loo.limit:.2g} for {poor} of {len(shapes)} observations"
            yield name, {"note": f"No LOO: {text}; run a backtest."}
        else:
            reliable[name] = _by_time(density, common)
    yield from _totals("loo", reliable)


def _one_step(fits: dict[str, Fit]) -> Entries:
    filters = {name: fit for name, fit in fits.items() if fit.model.sequential}
    densities = {name: fit.in_sample().log_density(fit.data.values) for name, fit in filters.items()}
    common = np.logical_and.reduce([~np.isnan(own) for own in densities.values()])
    yield from _totals("one_step", {name: _by_time(own[common], common) for name, own in densities.items()})


def _out_of_sample(backtests: dict[str, Backtest]) -> Entries:
    if not backtests:
        return
    (first_name, first), tables = next(iter(backtests.items())), {}
    for name, result in backtests.items():
        table = pointwise(result).set_index(["origin", "horizon", "series"])
        tables[name] = table[~table["model"].isin(baselines.NAMES)]
        if result.level != first.level or not tables[name].index.equals(tables[first_name].index):
            raise InputError(
                f"The backtests {first_name!r} and {name!r} must have the same origins, horizon and level."
            )
    cells = tables[first_name].index
    if cells.empty:
        raise InputError("The backtests forecast no observed value. Choose other origins.")
    for name in baselines.NAMES:
        own = table[table["model"] == name]
        if len(own) == len(cells):
            tables[name] = own
        elif len(own):
            yield name, {"note": f"The past was too short or too flat for {len(cells) - len(own)} of its forecasts."}

    origin, origins = pd.factorize(cells.get_level_values("origin"))
    positions, horizon = first.data.index.get_indexer(origins), cells.get_level_values("horizon").max()

    def estimate(label: str, scores: pd.Series) -> dict[str, float]:
        mean = scores.mean(skipna=False)
        # An origin with missing observations has less weight in the mean, and so in its error.
        by_origin = np.bincount(origin, scores - mean) * len(origins) / len(scores)
        return {label: mean, f"{label}_se": standard_error(by_origin, positions, horizon)}

    for score, sign in ("crps", 1), ("log_score", -1):
        ranks = {name: np.nan_to_num(sign * own[score].mean(skipna=False), nan=np.inf) for name, own in tables.items()}
        best = tables[min(ranks, key=ranks.__getitem__)][score]
        for name, own in tables.items():
            yield name, estimate(score, own[score]) | estimate(f"{score}_difference", own[score] - best)
    for name, own in tables.items():
        yield name, estimate("mad", own["mad"]) | estimate("mse", own["mse"]) | estimate("coverage", own["coverage"])
