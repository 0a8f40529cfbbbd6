"""`jaxbeta simulate`."""

from pathlib import Path

from jaxbeta.cli.flags import given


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
        out: The file to write, in place of standard output.
        truth: A netCDF file for the true states and parameters.
        trials: The trials behind each value. The table then holds counts, to be read with the same trials.
    """
    from jaxbeta import verbs
    from jaxbeta.config import load_config
    from jaxbeta.files import atomic, write_csv

    tables = load_config(config)
    flags = given(length=length, series=series, seed=seed, trials=trials)
    simulation = verbs.simulate(tables.model, **tables.simulation(**flags))
    if truth is not None:
        with atomic(truth) as scratch:
            simulation.truth.to_netcdf(scratch, engine="h5netcdf")
    table = simulation.data.to_frame()
    if (sizes := simulation.data.trials) is not None and not (sizes % 1 > 0).any():
        table[:] = (simulation.data.values * sizes).round()
        table = table.astype("Int64")
    if (covariates := simulation.data.covariates) is not None:
        table = table.assign(**{name: column.to_numpy()[: len(table)] for name, column in covariates.items()})
    write_csv(table.rename_axis("time").reset_index(allow_duplicates=True), out)
