"""`jaxbeta backtest`."""

from pathlib import Path

from jaxbeta.cli.flags import ReadFlags, given, keywords

_FILES = {
    "forecasts.csv": b"model,origin,horizon,",
    "scores.csv": b"model,horizon,",
    "pit.csv": b"model,horizon,",
    "comparison.csv": b"model,converged,",
}
"""Each file, and how it begins."""


def backtest(
    data: Path | None = None,
    /,
    *,
    config: Path | None = None,
    out: Path = Path("jaxbeta-backtest"),
    horizon: int | None = None,
    origins: int | None = None,
    step: int | None = None,
    level: float | None = None,
    seed: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    sampler: str | None = None,
    dtype: str | None = None,
    max_draws: int | None = None,
    progress: bool | None = None,
    reading: ReadFlags | None = None,
) -> None:
    """Score a model's forecasts from rolling origins, beside last-value and seasonal baselines.

    Flags override the config's [backtest] and [fit] tables.

    Args:
        data: The file of rates; by default the config's.
        config: A TOML file. Without a [model], a hierarchical model follows from the data.
        out: The folder for forecasts.csv, scores.csv, pit.csv and comparison.csv.
        horizon: The most steps ahead; by default one season.
        origins: The number of origins; by default up to 12.
        step: The periods between origins. By default they spread over the later half of the data.
        level: The probability of the intervals; 0.95 by default.
        seed: The same seed gives the same scores.
        chains: The number of chains; 4 by default.
        draws: The draws of each chain. By default, each fit samples on until it converges.
        warmup: The sweeps in which the sampler tunes itself.
        sampler: One of the model's samplers, such as gibbs.
        dtype: float64 or float32.
        max_draws: The most draws of a chain that has not converged.
        progress: Whether to show a progress bar; by default, in a terminal.
    """
    import jaxbeta
    from jaxbeta.config import load_config
    from jaxbeta.errors import note
    from jaxbeta.folders import OutputFolder

    tables = load_config(config)
    options = {name: value for name, value in tables.fit.items() if name != "checkpoint"} | tables.backtest
    options |= given(horizon=horizon, origins=origins, step=step, level=level, seed=seed, chains=chains, draws=draws)
    options |= given(warmup=warmup, sampler=sampler, dtype=dtype, max_draws=max_draws, progress=progress)
    rates = tables.rates(data, **keywords(reading))
    folder = OutputFolder(out, "backtest", tables.inputs(data, **keywords(reading)))
    folder.recognise(_earlier_backtest)
    folder.require(_FILES)

    with folder.locked():
        result = jaxbeta.backtest(tables.model, rates, **options)
        summaries = [table.reset_index() for table in (result.scores(), result.pit(), jaxbeta.compare([result]))]
        for name, table in zip(_FILES, (result.forecasts, *summaries), strict=True):
            folder.write_csv(table, name, first=table is result.forecasts)
    print(result)
    note(f"The results are in {out}.")


def _earlier_backtest(out: Path) -> list[str]:
    """The files of a backtest that has no manifest, if all four are there."""
    from jaxbeta.folders import beginning_as

    found = beginning_as(out, _FILES)
    return found if len(found) == len(_FILES) else []
