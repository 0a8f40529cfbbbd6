import numpy as np
import pytest

import jaxbeta as jb


def humidity(length=312):
    """The waves of the paper's Table 1, in percent, with some noise."""
    angle = 2 * np.pi * np.arange(1, length + 1) / 52
    waves = -6.4829 * np.cos(angle) + 3.0063 * np.sin(angle) - 2.1038 * np.cos(2 * angle) + 2.7019 * np.sin(2 * angle)
    return 68.7664 + waves + np.random.default_rng(0).normal(0, 1, length)


@pytest.mark.parametrize(("length", "late"), [(104, 0), (105, 0), (104, 7)])
def test_amplitudes_are_least_squares_and_intensities_share_the_sum_of_squares(length, late):
    values, times = humidity(length), np.arange(1, length + 1) + late
    table = jb.periodogram(np.append(np.full(late, np.nan), values), detrend=False)
    for row in table.iloc[[0, 1, 7, -1]].itertuples():
        waves = np.column_stack([wave(2 * np.pi * row.frequency * times) for wave in (np.cos, np.sin)])
        expected = np.linalg.lstsq(waves, values - values.mean(), rcond=1e-9)[0]
        np.testing.assert_allclose([row.cosine, row.sine], expected, atol=1e-9)
    assert table["intensity"].sum() == pytest.approx(length * values.var())


def test_peaks_find_the_seasons_through_a_trend_and_gaps():
    values = humidity() + np.linspace(-15, 15, 312)
    values[[20, 21, 100, 250]] = np.nan
    assert jb.Peaks(2).resolve(jb.read(values)) == jb.Fourier(312, (6, 12))


def test_peaks_pass_over_the_leak_beside_a_strong_cycle():
    first, second = jb.Peaks(2).resolve(jb.read(humidity(338))).harmonics
    assert first in (6, 7)
    assert second == 13


def test_too_little_data_is_refused():
    with pytest.raises(jb.InputError, match="four or more"):
        jb.periodogram([0.2, 0.3, 0.4])
    with pytest.raises(jb.InputError, match="Lower the count"):
        jb.Peaks(9).resolve(jb.read(humidity(12)))
