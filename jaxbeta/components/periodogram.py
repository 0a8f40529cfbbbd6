"""The periodogram, and the harmonics that stand out in it."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError


def periodogram(data: Any, *, detrend: bool = True) -> pd.DataFrame:
    """Each series as a sum of waves: series, harmonic, frequency, period, cosine, sine and intensity.

    Harmonic i makes i cycles in the T steps from the panel's first observation to its last. Its amplitudes are those
    of cos(2πit / T) and sin(2πit / T) on the user's scale, with t = 1 at the first time, and its intensity is its
    share of the sum of squares. A missing value counts as lying on the mean or the trend, and the amplitudes are
    scaled up to make good the loss.

    Args:
        data: Rates, or anything that `read` takes.
        detrend: Whether to take out a straight line first, or only the mean.
    """
    rates = data if isinstance(data, Rates) else read(data)
    times = _observed_span(rates)
    span, harmonic = len(times), np.arange(1, len(times) // 2 + 1)
    tables = []
    for name, values in zip(rates.names, rates.to_user_scale(rates.values[times - 1]).T, strict=True):
        seen = ~np.isnan(values)
        if seen.sum() < 4:
            raise InputError(f"A periodogram needs four or more values, and {name!r} has {seen.sum()}.")
        rest = np.nan_to_num(values - np.polynomial.Polynomial.fit(times[seen], values[seen], int(detrend))(times))
        # The wave at half the span is a cosine alone, whose mean square is 1 and not ½.
        share = np.where(2 * harmonic == span, 1, 2) / seen.sum()
        waves = share * np.fft.rfft(np.roll(rest, times[0]))[1:]
        columns = {"series": name, "harmonic": harmonic, "frequency": harmonic / span, "period": span / harmonic}
        tables.append(
            pd.DataFrame(columns | {"cosine": waves.real, "sine": -waves.imag, "intensity": abs(waves) ** 2 / share})
        )
    return pd.concat(tables, ignore_index=True)


def _observed_span(rates: Rates) -> Float[np.ndarray, " time"]:
    seen = np.flatnonzero(~np.isnan(rates.values).all(axis=1)) + 1
    return np.arange(seen[0], seen[-1] + 1) if seen.size else seen


def strongest_harmonics(rates: Rates, count: int) -> tuple[int, tuple[int, ...]]:
    """The span, and the harmonics of it at the `count` highest local maxima, with each series given equal weight.

    A cycle that does not divide the span leaks into the harmonics beside its own, which are therefore passed over.
    """
    intensity = periodogram(rates).pivot(index="harmonic", columns="series", values="intensity")
    total = (intensity / intensity.sum()).sum(axis=1)
    peaks = total[(total > total.shift(1, fill_value=0)) & (total >= total.shift(-1, fill_value=0))]
    if len(peaks) < count:
        raise InputError(f"The periodogram has {len(peaks)} peaks, not {count}. Lower the count, or use Fourier.")
    return len(_observed_span(rates)), tuple(sorted(peaks.nlargest(count).index.tolist()))
