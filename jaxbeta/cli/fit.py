"""`jaxbeta fit`."""

from pathlib import Path
from typing import Any

from jaxbeta.cli.flags import ReadFlags, given, keywords
from jaxbeta.errors import note


def fit(
    data: Path | None = None,
    /,
    *,
    config: Path | None = None,
    out: Path = Path("jaxbeta-fit"),
    horizon: int | None = None,
    seed: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    sampler: str | None = None,
    dtype: str | None = None,
    max_draws: int | None = None,
    keep: list[str] | None = None,
    memory: float | None = None,
    progress: bool | None = None,
    reading: ReadFlags | None = None,
) -> None:
    """Fit a model to a file of rates, and write forecasts and a report.

    Flags override the config. After an interruption, the same command resumes.

    Args:
        data: The file of rates; by default the config's.
        config: A TOML file. Without a [model], a hierarchical model follows from the data.
        out: The folder for fit.nc, the tables, the plot and the report.
        horizon: The periods to forecast; by default one season, and 0 for none.
        seed: The same seed gives the same draws.
        chains: The number of chains; 4 by default.
        draws: The draws of each chain. By default, sampling goes on until it converges.
        warmup: The sweeps in which the sampler tunes itself.
        thin: The sweeps for each stored draw.
        sampler: One of the model's samplers, such as gibbs.
        dtype: float64 or float32.
        max_draws: The most draws of a chain that has not converged.
        keep: A variable to store beside those that forecasts need; repeat the flag for more.
        memory: The gigabytes that the draws may take; 2 by default.
        progress: Whether to show progress, as it does by default.
    """
    from jaxbeta import verbs
    from jaxbeta.cli import outputs
    from jaxbeta.config import load_config
    from jaxbeta.inference.sampling import checkpoint
    from jaxbeta.inference.settings import Settings
    from jaxbeta.models.dirichlet.rows import pointer
    from jaxbeta.results.forecasts import extended_for

    tables = load_config(config)
    flags = given(seed=seed, chains=chains, draws=draws, warmup=warmup, thin=thin, sampler=sampler, dtype=dtype)
    flags |= given(max_draws=max_draws, keep=keep, memory=memory, progress=progress)
    settings: dict[str, Any] = {"checkpoint": out, "progress": True} | tables.fit | flags
    Settings.of(settings)
    rates = tables.rates(data, **keywords(reading))
    note(f"Read {rates}.")
    for text in () if tables.model.sums_to_one else pointer(rates):
        note(text)
    request = outputs.forecast_request(tables.model, rates, tables.forecast | given(horizon=horizon))
    if "trials" in request and request["horizon"]:  # Refuse them now, not after the fit.
        extended_for(tables.model, rates, request["horizon"], None, request["trials"])
    folder = outputs.prepare(out, tables.model, request, tables.inputs(data, **keywords(reading)))
    with folder.locked():
        with checkpoint.held():
            fitted = verbs.fit(tables.model, rates, **settings)
            pending = outputs.begin(fitted, request)
            with folder.writing("fit.nc", first=True) as scratch:
                fitted.save(scratch)
        outputs.write(fitted, request, folder, pending)
