"""The seasonal part of a regression's mean, with its echo through the lags."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxbeta.components.states import Fourier
from jaxbeta.components.terms import Lags
from jaxbeta.data.rates import Rates
from jaxbeta.models.regression.design import Column


def effects(
    columns: Sequence[Column], coefficients: Float[np.ndarray, "sample series column"], rates: Rates
) -> list[Float[np.ndarray, "sample time series"]]:
    """The periodic solution of sₜ = waveₜ + Σ φₖ sₜ₋ₖ: each wave over 1 − Σ φₖ exp(−iωk), at its frequency ω.

    For a lag of the proportion, φₖ is its coefficient times the series' average slope y (1 − y).
    """
    pairs = [(column, own) for column, own in zip(columns, coefficients.T, strict=True) if column.side == 0]
    slope = np.ma.masked_invalid(rates.values * (1 - rates.values)).mean(axis=0).filled(0)[:, None]
    slope = slope if rates.support == "unit" else 1
    lags = [
        (column.lag, own * (slope if column.source.scale == "proportion" else 1))
        for column, own in pairs
        if isinstance(column.source, Lags)
    ]
    waves, amplitudes = [], []
    for column, own in pairs:
        if isinstance(column.source, Fourier):
            periods = {f"{column.source.period / k:.5g}": column.source.period / k for k in column.source.multiples}
            shape, _, label = column.name.partition("_")
            angle = 2 * np.pi / periods[label]
            waves.append(np.exp(1j * angle * np.arange(1, len(rates.index) + 1)) * (1 if shape == "cos" else -1j))
            amplitudes.append(own / (1 - sum(phi * np.exp(-1j * angle * lag) for lag, phi in lags)))
    return [(np.transpose(waves) @ np.transpose(amplitudes, (2, 0, 1))).real] if waves else []
