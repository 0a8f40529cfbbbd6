"""`jaxbeta forecast`."""

from pathlib import Path

from jaxbeta.cli.flags import given


def forecast(
    fit: Path,
    /,
    *,
    horizon: int,
    level: float | None = None,
    seed: int | None = None,
    covariates: Path | None = None,
    interval: str | None = None,
) -> None:
    """Forecast from a saved fit, as CSV on standard output.

    Args:
        fit: The fit.nc that `jaxbeta fit` wrote.
        horizon: The number of periods.
        level: The probability of the interval; 0.95 by default.
        seed: The seed of the simulated paths; by default the fit's.
        covariates: A CSV file of their future values.
        interval: equal_tailed, or hpd for the shortest.
    """
    from jaxbeta.files import write_csv
    from jaxbeta.results.fit import warned
    from jaxbeta.verbs import load

    loaded = load(fit)
    table = loaded.forecast(horizon, **given(level=level, seed=seed, covariates=covariates, interval=interval))
    warned(loaded)
    write_csv(table)
