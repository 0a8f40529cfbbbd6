"""`jaxbeta study`."""

from pathlib import Path

from jaxbeta.cli.flags import given


def study(
    config: Path,
    /,
    *,
    out: Path = Path("jaxbeta-study"),
    shard: str | None = None,
    scheduler: str | None = None,
    replicates: int | None = None,
    batch: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> None:
    """Run a simulation study: simulate, fit and summarise, for each scenario and replicate.

    Flags override the config's [study] table. After an interruption, the same command skips the finished batches.

    Args:
        config: A TOML file with the tables [model], [simulate], [fit] and [study].
        out: The folder for results.parquet, summary.csv, the plots and the finished batches.
        shard: I/N, to run one of N shares of the batches, with I from 1 to N or from 0 to N - 1. The last shard to
            finish writes the results.
        scheduler: The address of a dask.distributed scheduler whose workers are to run the batches.
        replicates: The data sets of each scenario; 100 by default.
        batch: The replicates that are fitted at once and saved together; 32 by default.
        seed: The same seed gives the same results.
        progress: Whether to report each batch.
    """
    import jaxbeta
    from jaxbeta.config import load_config
    from jaxbeta.errors import note

    tables = load_config(config)
    options = tables.study | given(replicates=replicates, batch=batch, seed=seed, shard=shard, scheduler=scheduler)
    # Scenarios change the model's table as it was written, with whatever shorthand it uses.
    model = tables.written_model or tables.model
    result = jaxbeta.study(model, simulate=tables.simulation(), fit=tables.fit, out=out, progress=progress, **options)
    if result.complete:
        print(result)
        note(f"The results are in {out}.")
    else:
        pending = result.counts()["pending"].sum()
        note(f"Shard {shard} is done. Other shards have {pending:,} replicates to go, and the last writes the results.")
