"""Every model's backtest forecast is that of an ordinary fit to the past alone."""

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb

pytestmark = pytest.mark.heavy


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("DynamicBeta", {}),
        pytest.param("ExtendedDGLM", {}, marks=pytest.mark.slow),
        pytest.param("BetaAutoregression", {"order": 2}, marks=pytest.mark.slow),
        pytest.param("BetaRegression", {"mean": jb.Fourier(12, 1) + jb.Lags(1)}, marks=pytest.mark.slow),
        pytest.param("HierarchicalBeta", {"mean": jb.Trend(1) + jb.Offsets()}, marks=pytest.mark.slow),
    ],
)
def test_a_backtest_equals_a_fit_to_the_past_and_ignores_the_future(kind, options):
    model, data = getattr(jb, kind)(**options), jb.example_data()[["construction", "finance"]][:60]
    changed, columns = data.mul(np.where(np.arange(60) < 45, 1, 2), axis=0), ["mean", "lower", "upper"]
    runs = (jb.backtest(model, each, horizon=4, origins=data.index[[44, 55]]).forecasts for each in (data, changed))
    first, second = (rows[columns].to_numpy()[:8] for rows in runs)
    assert (first == second).all()

    # With 400 effective draws or more in each fit, a 2.5% quantile differs by about 0.05 of the interval's width.
    alone = jb.fit(model, data[:45]).forecast(4)[columns].to_numpy()
    assert (np.abs(first - alone) / (alone[:, 2:] - alone[:, 1:2])).max() < (1e-3 if model.sequential else 0.15)


@pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")
def test_a_category_that_first_occurs_after_an_origin_is_scored_by_its_prior():
    kinds, months = np.array(["plain", "sale"] * 24, object), pd.date_range("2019-01", periods=48, freq="MS")
    kinds[45] = "holiday"  # It sorts first, but must not become the baseline.
    table = pd.DataFrame({"rate": np.random.default_rng(0).beta(30, 170, 48), "kind": kinds}, months)
    model, run = jb.BetaRegression(jb.Factor("kind")), {"chains": 1, "draws": 400, "warmup": 150}
    rows = jb.backtest(model, table, horizon=4, origins=["2022-08"], **run).forecasts[:4]
    widths = (rows["upper"] - rows["lower"]).to_numpy()
    assert np.isfinite(rows["log_score"]).all()
    assert widths[[0, 2, 3]].max() < 0.15 < 0.3 < widths[1] < 0.7  # A logit of -1.7 ± 2 runs from 0.02 to 0.57.
