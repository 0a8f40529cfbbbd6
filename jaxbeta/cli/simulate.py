"""`jaxbeta simulate`."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from jaxbeta.cli.flags import given
from jaxbeta.errors import InputError


def simulate(
    *,
    config: Path,
    length: int | None = None,
    series: int | None = None,
    seed: int | None = None,
    out: Path | None = None,
    truth: Path | None = None,
    trials: int | None = None,
) -> None:
    """Simulate data from a config's model, as a CSV table that `jaxbeta fit` reads.

    Args:
        config: A TOML file with the tables [model] and [simulate]. If no length or series is set, and [data] has a
            path, the simulation takes the times and series of those data.
        length: The number of times.
        series: The number of series.
        seed: The same seed gives the same data.
        out: The file to write, in place of standard output. It replaces only an earlier simulation.
        truth: A netCDF file for the true states and parameters.
        trials: The trials behind each value. The table then holds counts, to be read with the same trials.
    """
    from jaxbeta import verbs
    from jaxbeta.config import load_config
    from jaxbeta.files import write_csv

    tables = load_config(config)
    flags = given(length=length, series=series, seed=seed, trials=trials)
    options = tables.simulation(**flags)
    if out and truth and os.path.realpath(out) == os.path.realpath(truth):
        raise InputError(f"--out and --truth both name {out}. Give each a file of its own.")
    inputs = tables.inputs() if "like" in options else [config]
    writing = {path: _writer(path, inputs) for path in (out, truth) if path}

    simulation = verbs.simulate(tables.model, **options)
    if truth is not None:
        with writing[truth]() as scratch:
            simulation.truth.to_netcdf(scratch, engine="h5netcdf")
    table = simulation.data.to_frame()
    if (sizes := simulation.data.trials) is not None and not (sizes % 1 > 0).any():
        table[:] = (simulation.data.values * sizes).round()
        table = table.astype("Int64")
    if (covariates := simulation.data.covariates) is not None:
        table = table.assign(**{name: column.to_numpy()[: len(table)] for name, column in covariates.items()})
    with writing[out]() if out else contextlib.nullcontext() as target:
        write_csv(table.rename_axis("time").reset_index(allow_duplicates=True), target)


def _writer(path: Path, inputs: list[Path]) -> Callable[[], contextlib.AbstractContextManager[Path]]:
    """What writes this file, if that loses nothing. Each file has its own manifest, so that runs can share a folder."""
    from jaxbeta.files import atomic, is_stream
    from jaxbeta.folders import OutputFolder

    if is_stream(path):
        return lambda: atomic(path)
    target = Path(os.path.realpath(path)) if path.is_symlink() else path  # The user has named this link.
    folder = OutputFolder(target.parent, f"simulate-{target.name}", inputs, replaces_empty=True)
    folder.require([target.name])
    return lambda: folder.writing(target.name)
