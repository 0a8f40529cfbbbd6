"""`jaxbeta forecast`."""

import re
from pathlib import Path
from typing import Any

from jaxbeta.cli.flags import given
from jaxbeta.errors import InputError
from jaxbeta.files import is_file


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
    total: str | None = None,
    quantiles: str | None = None,
    above: float | None = None,
    below: float | None = None,
    memory: float | None = None,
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
        total: Forecast the weighted mean of the series. Give weights as north=3,south=1 or in order as 3,1, or a CSV
            file of names and weights, or the word equal.
        quantiles: Probabilities such as 0.1,0.5,0.9, each of which adds a column.
        above: Print instead the probability of a value above this one, on the data's scale.
        below: The same for a value below this one. With --above, for one between the two.
        memory: The gigabytes that the fit may take. By default the limit follows from the size of its file.
    """
    from jaxbeta.files import write_csv
    from jaxbeta.results.fit import warned
    from jaxbeta.verbs import load

    options = given(seed=seed, covariates=covariates, trials=trials, total=total and _weights(total))
    columns = given(level=level, interval=interval, quantiles=quantiles and quantiles.split(","))
    thresholds = given(above=above, below=below)
    if thresholds and columns:
        raise InputError(f"--{next(iter(thresholds))} prints probabilities alone. Leave out --{next(iter(columns))}.")
    loaded = load(fit, memory=memory)
    table = (loaded.probability if thresholds else loaded.forecast)(horizon, **options | columns | thresholds)
    warned(loaded)
    write_csv(table)


def _weights(text: str) -> Any:
    """What `total` takes in Python. A name may hold commas, since only one after a weight ends its pair."""
    import pandas as pd

    if is_file(Path(text)):
        return text
    if "=" not in text:
        return text.split(",") if re.fullmatch(r"[-+\d.,eE ]+", text) else text
    pairs = re.findall(r"(.+?)=([^,=]*)(?:,|$)", text)
    if ",".join(map("=".join, pairs)) != text:
        raise InputError(f"--total takes NAME=WEIGHT for each series, such as north=3,south=1, not {text!r}.")
    return pd.Series([weight for _, weight in pairs], [name.strip() for name, _ in pairs])
