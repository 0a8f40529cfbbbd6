"""Every model's backtest forecast is that of an ordinary fit to the past alone."""

import numpy as np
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
