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
    trials: str | None = None,
) -> None:
    """Forecast from a saved fit, as CSV on standard output.

    Args:
        fit: The fit.nc that `jaxbeta fit` wrote.
        horizon: The number of periods.
        level: The probability of the interval; 0.95 by default.
        seed: The seed of the simulated paths; by default the fit's.
        covariates: A CSV file of their future values.
        interval: equal_tailed, or hpd for the shortest.
        trials: For counts, the future trials: a number, or a file with a column a series. Without them the forecast
            is of the underlying rate.
    """
    from jaxbeta.files import write_csv
    from jaxbeta.results.fit import warned
    from jaxbeta.verbs import load

    loaded = load(fit)
    options = given(level=level, seed=seed, covariates=covariates, interval=interval, trials=trials)
    table = loaded.forecast(horizon, **options)
    warned(loaded)
    write_csv(table)
