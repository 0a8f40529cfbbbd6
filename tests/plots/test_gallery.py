import dataclasses
import io
import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxbeta as jb
from jaxbeta.plots import bands, bars, checks
from tests.toy import Toy, table

NAMES = ["$5 to $10 \\frac{", "_north"]


@pytest.fixture(scope="module")
def fit():
    return jb.fit(Toy(), table().set_axis(NAMES, axis=1))


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def band_table(names, index, centre=0.1):
    rows = pd.MultiIndex.from_product([index, names], names=["time", "series"]).to_frame(index=False)
    median = centre * (1 + np.arange(len(rows)) / len(rows))
    return rows.assign(median=median, lower=0.9 * median, upper=1.1 * median)


def test_fan_chart_draws_the_data_and_the_forecast_on_the_users_scale(fit):
    figure, forecast = fit.plot(horizon=3, series=NAMES[1]), fit.forecast(3).query("series == '_north'")
    (axes,) = figure.axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), table()["south"])
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), forecast["median"])
    widest = axes.collections[1].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([widest.min(), widest.max()], [forecast["lower"].min(), forecast["upper"].max()])


@pytest.mark.parametrize("kind", ["forecast", "components", "residuals", "calibration", "traces", "periodogram"])
def test_names_stay_text_and_no_setting_changes(fit, kind):
    before = dict(matplotlib.rcParams.copy().find_all("^(?!backend)"))
    figure = fit.plot(kind)
    figure.savefig(io.BytesIO(), dpi=30)  # Mathtext would fail here, on the open brace.
    assert figure.canvas.manager is None
    assert dict(matplotlib.rcParams.copy().find_all("^(?!backend)")) == before
    if kind in ("forecast", "residuals", "periodogram"):
        assert titles(figure) == NAMES
    if kind == "components":
        assert [text.get_text() for text in figure.legends[0].get_texts()] == NAMES


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("trace", {}, "Did you mean 'traces'"),
        ("forecast", {"series": "north"}, "Did you mean '_north'"),
        ("residuals", {"horizon": 3}, "Unknown option of the residuals plot"),
        ("traces", {"parameters": "levle"}, "Did you mean 'level'"),
        ("dispersion", {}, "no estimate of the precision"),
        ("order", {}, "no order_probabilities"),
    ],
)
def test_bad_requests(fit, kind, options, message):
    with pytest.raises(jb.InputError, match=message):
        fit.plot(kind, **options)


def test_dispersion_is_one_over_one_plus_the_precision(fit):
    draws = fit.posterior["level"] * 0 + [99, 9]
    static = dataclasses.replace(fit, groups=fit.groups | {"posterior": fit.posterior.assign(precision=draws)})
    np.testing.assert_allclose(static.plot("dispersion").axes[0].lines[0].get_xdata(), [0.01, 0.1])
    path = 1 / fit.posterior["mu"] * np.linspace(1, 2, 24)[:, None]
    moving = dataclasses.replace(fit, groups=fit.groups | {"posterior": fit.posterior.assign(precision=path)})
    expected = 1 / (1 + path.median(["chain", "draw"])[:, 1])
    np.testing.assert_allclose(moving.plot("dispersion").axes[1].lines[0].get_ydata(), expected)


def test_traces_of_a_named_variable(fit):
    figure = fit.plot("traces", parameters="level")
    assert titles(figure) == [f"level[{name}]" for name in NAMES]
    assert len(figure.axes[0].lines) == 4


def test_a_notebook_shows_the_figure(fit):
    assert fit.plot("calibration")._repr_png_().startswith(b"\x89PNG")


def test_no_labels_of_fifty_series_collide():
    index, names = (
        pd.date_range("1976", periods=519, freq="MS"),
        [f"A rather long name for state {n}" for n in range(50)],
    )
    figure = bands.fan("", pd.DataFrame(0.1, index, names), band_table(names, index), {})
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [axes.get_tightbbox(renderer) for axes in figure.axes[:9]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert len(set(titles(figure))) == 50


@pytest.mark.parametrize("index", [pd.Index([10.4, 11.7, 11.7]), pd.Index([3, 1, 2]), pd.Index(["a", "b", "c"])])
def test_times_need_not_be_dates(index):
    figure = bands.over_time("", band_table(["x"], index), index)
    assert (np.diff(figure.axes[0].lines[0].get_xdata()) >= 0).all()


def test_calibration_shows_intervals_that_are_too_narrow():
    probabilities = pd.DataFrame({"x": [0.01, 0.99, 0.02, 0.5, np.nan]})
    levels, coverage = checks.calibration("", probabilities).axes[1].lines[-1].get_data()
    assert np.interp(0.9, levels, coverage) == 0.25


def test_an_infinite_residual_is_marked_at_the_edge():
    axes = checks.residuals("", pd.DataFrame({"x": [0.5, -np.inf, np.nan]})).axes[0]
    assert [list(values) for values in axes.lines[-1].get_data()] == [[1], [-6]]


def test_order_bars_are_the_probabilities():
    axes = bars.orders("", pd.DataFrame({"x": [0.2, 0.7, 0.1]}, index=[1, 2, 3])).axes[0]
    assert [bar.get_height() for bar in axes.patches] == [0.2, 0.7, 0.1]
