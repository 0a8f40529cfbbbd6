"""Saved fits with events, interventions and a monitor open whole, and forecast as they did."""

import pandas as pd
import pytest

import jaxbeta as jb
from tests.models.saved.save import FOLDER, MODELS


def assert_as_saved(table, name):
    expected = pd.read_csv(FOLDER / f"{name}.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False, rtol=1e-6)


def test_they_open():
    events, monitor = (jb.load(FOLDER / f"{name}.nc") for name in MODELS)
    assert events.model == MODELS["events"].resolve(events.data)
    assert {"mean_step_2008_10", "mean_own_strike"} <= set(events.posterior)
    assert monitor.model == MODELS["monitor"]._pinned(monitor.data)  # An unset discount was then 0.95.
    assert_as_saved(monitor.tables()["signals"], "monitor_signals")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_they_forecast_as_they_did(name):
    assert_as_saved(jb.load(FOLDER / f"{name}.nc").forecast(3), f"{name}_forecast")
