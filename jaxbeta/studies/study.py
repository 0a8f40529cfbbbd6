"""`study`: which batches are still to do, where they run, and what is written once all are done."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxbeta.errors import ConvergenceWarning, InputError, between, count, listed, note
from jaxbeta.identity import release
from jaxbeta.inference.model import Model
from jaxbeta.inference.sampling.progress import watched
from jaxbeta.studies import cluster, storage
from jaxbeta.studies.design import Batch, Design
from jaxbeta.studies.replicates import rehearse, run
from jaxbeta.studies.result import Study
from jaxbeta.studies.scenarios import expand

_MOST_REPLICATES, _MOST_BATCHES = 10**7, 10**6


def study(
    model: Model | Mapping[str, Any],
    *,
    simulate: Mapping[str, Any] | None = None,
    fit: Mapping[str, Any] | None = None,
    source: Model | Mapping[str, Any] | str | None = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    grid: Mapping[str, Any] | None = None,
    replicates: int = 100,
    batch: int = 32,
    seed: int = 0,
    level: float = 0.95,
    tables: Sequence[str] = (),
    out: str | Path | None = None,
    shard: str | tuple[int, int] | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Study:
    """Simulate data sets, fit `model` to each, and compare the estimates with the truth.

    Args:
        model: Any model, or its table as in a config.
        simulate: The keywords of `jaxbeta.simulate`. Parameters that they do not fix come from the prior.
        fit: The keywords of `jaxbeta.fit`.
        source: The model that makes the data. By default it is the one that is fitted, with the priors of `model`, so
            that scenarios which differ only in their priors meet the same data. With "fitted" each has its own priors.
        scenarios: Changes to the four arguments above, by name: `{"short": {"simulate.length": 50}}`.
        grid: Values to try in every combination, in each of `scenarios`: `{"simulate.length": [50, 200]}`.
        replicates: The data sets of each scenario.
        batch: The replicates that are fitted at once and saved together. Memory grows with it.
        seed: The same seed gives the same results, however the work is divided.
        level: The probability of the intervals.
        tables: Names of the model's own tables, such as "order_probabilities", to average over the replicates.
        out: A folder for the batches and the results. A second run there skips the finished batches.
        shard: "I/N" or (I, N), to run one of N shares of the batches. The last to finish writes the results.
        scheduler: The address of a `dask.distributed` scheduler, or a client of one, to run the batches.
        progress: Whether to report each batch on standard error; by default, in a terminal or a notebook.
    """
    base = {"model": model, "source": source, "simulate": simulate, "fit": fit}
    design = Design(
        expand(base, scenarios, grid, count("seed", seed, 0)),
        count("replicates", replicates, 1, _MOST_REPLICATES),
        count("batch", batch, 1),
        between("level", level, 0, 1),
        listed("tables", tables),
    )
    if len(design.scenarios) * design.replicates > design.batch * _MOST_BATCHES:
        raise InputError(f"A study can have {_MOST_BATCHES:,} batches at most. Raise batch, or lower replicates.")
    mine = design.shard(shard)
    if not isinstance(out, str | os.PathLike | None) or (out is None and shard is not None):
        raise InputError(f"out must be a folder, which all shards share, not {out!r}.")
    progress = watched(progress)

    if out is None:
        done = {own.name: table for own, table in _finished(mine, scheduler, progress)}
        result = Study(storage.joined([done[own.name] for own in mine]), design.description)
    else:
        result = _in_folder(design, mine, storage.Folder(Path(out), design.description), scheduler, progress)
    _warn(result)
    return result


def _in_folder(design: Design, mine: list[Batch], folder: storage.Folder, scheduler: Any, progress: bool) -> Study:
    folder.claim()
    pending = [batch for batch in mine if folder.read(batch) is None]
    if progress and len(pending) < len(mine):
        note(f"Skipping {len(mine) - len(pending):,} of {len(mine):,} batches, which are already in {folder.path}.")
    if others := sorted(set(folder.releases.values()) - {release()}):
        note(
            f"Keeping the finished batches from jaxbeta {', '.join(others)}. This is {release()}, whose samplers and "
            "defaults may differ: for a study by one release, choose another folder."
        )
    try:
        for batch, table in _finished(pending, scheduler, progress):
            folder.write(batch, table)
    except InputError:
        folder.release()
        raise

    found = [table for batch in design.batches if (table := folder.read(batch)) is not None]
    result = Study(storage.joined(found), folder.design)
    if len(found) == len(design.batches):
        with folder.outputs.locked(wait=True):  # Two shards may finish together.
            folder.write_results(result.results)
            folder.outputs.write_csv(result.summary().reset_index(), storage.SUMMARY)
            for kind in storage.PLOTS:
                with folder.outputs.writing(f"{kind}.png") as scratch:
                    result.plot(kind).savefig(scratch)
    return result


def _finished(batches: list[Batch], scheduler: Any, progress: bool) -> Iterator[tuple[Batch, pa.Table]]:
    """Each batch with its results, in any order."""
    if not batches:
        return
    for scenario in {batch.scenario.name: batch.scenario for batch in batches}.values():
        rehearse(scenario)
    if progress:
        total = sum(len(batch.replicates) for batch in batches)
        note(f"Running {total:,} replicate{'s' * (total > 1)} in {len(batches):,} batch{'es' * (len(batches) > 1)}.")
    began = time.monotonic()
    work: Any = ((batch, run(batch)) for batch in batches) if scheduler is None else cluster.run(batches, scheduler)
    with contextlib.closing(work):
        for number, (batch, table) in enumerate(work, 1):
            yield batch, table
            if progress:
                seconds = time.monotonic() - began
                note(f"Batch {number:,} of {len(batches):,} done after {seconds:,.0f} s ({batch.scenario.name}).")


def _warn(result: Study) -> None:
    totals = result.counts().sum()
    if totals["failed"] or totals["unconverged"]:
        worst = "failed" if totals["failed"] else "unconverged"
        first = result.results[result.results["status"] == worst].iloc[0]
        warnings.warn(
            f"Of {totals.drop('pending').sum():,} replicates, {totals['failed']:,} failed and "
            f"{totals['unconverged']:,} did not converge; all are in the results. Replicate {first['replicate']} of "
            f"{first['scenario']!r}: {first['message']}",
            ConvergenceWarning,
            stacklevel=3,
        )
