"""The table of outliers and breaks."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.inference.settings import Settings
from jaxbeta.reports.report import write_report

DATES = pd.date_range("2015-01-01", periods=40, freq="MS")
SMALL = {"initial_sd": 0.3, "evolution": jb.Fixed(0.05), "df": 4}


def planted():
    """A fit whose two draws are a simulation with no large shock, but for one in each component."""
    mean = jb.Trend(2, damping=0.5, **SMALL) + jb.Trend(1, damping=0.3, **SMALL) + jb.Noise(jb.Fixed(0.05), df=4)
    mean += jb.Independent(jb.Trend(1, damping=jb.Uniform(0, 1), **SMALL))
    model = jb.HierarchicalBeta(mean, jb.Static())
    data, truth = jb.simulate(model, length=40, series=["a", "b"], start="2015-01-01")
    for name in truth.data_vars:
        if name.endswith("_shock"):
            truth[name] = truth[name].clip(-2, 2)
    truth["mean_own_level_damping"][:] = [0.2, 0.95]
    truth["mean_level_shock"][1], truth["mean_slope_shock"][2], truth["mean_level_2_shock"][3] = 4, -5, 6
    truth["mean_own_level_shock"][4] = [7, 8]
    truth["mean_noise_shock"][5, 1] = -9
    posterior = truth.expand_dims(chain=[0], draw=[0, 1]).copy(deep=True)
    posterior["mean_noise_shock"][0, 0, 6, 0] = 50  # In one draw of two, so not plainly.
    return jb.Fit(model.resolve(data), data, Settings(), {"posterior": posterior})


def test_what_fades_is_an_outlier_and_what_is_not_stored_is_named(caplog):
    fit = planted()
    table = fit.tables()["outliers"]
    assert table.iloc[:, :4].to_numpy().tolist() == [
        [DATES[5], "b", "mean_noise", "outlier"],
        [DATES[4], "b", "mean_own_level", "break"],
        [DATES[4], "a", "mean_own_level", "outlier"],
        [DATES[3], "", "mean_level_2", "outlier"],
        [DATES[2], "", "mean_slope", "break"],
        [DATES[1], "", "mean_level", "break"],
    ]
    np.testing.assert_allclose(table["size"], 0.05 * np.array([-9, 8, 7, 6, -5, 4]))
    assert {"2015-06-01", "2015-05-01"} == {text.get_text().strip() for text in fit.plot("components").axes[-1].texts}

    def tables(posterior):
        return fit.model.tables({"posterior": posterior}, fit.data)

    assert len(tables(fit.posterior.drop_vars("mean_noise_shock"))["outliers"]) == 5
    assert "outliers in mean_noise_shock" in caplog.text
    assert list(tables(fit.posterior.isel(time=slice(10, None)))["outliers"]) == list(table)
    assert not tables(fit.posterior.drop_vars([name for name in fit.posterior if name.endswith("_shock")]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")
def test_a_huge_passing_shock_is_found_with_its_date(tmp_path):
    rng = np.random.default_rng(0)
    passing = np.convolve(0.05 * rng.normal(size=40) + 1.5 * (np.arange(40) == 25), 0.4 ** np.arange(40))[:40]
    data = pd.DataFrame(expit(passing[:, None] + rng.normal([-1, -1.5], 0.03, (40, 2))), DATES, ["a", "b"])
    mean = jb.Trend(1, evolution=jb.HalfNormal(0.03)) + jb.Offsets()
    mean += jb.Trend(1, initial_sd=0.1, evolution=jb.HalfNormal(0.1), damping=jb.Uniform(0, 1), df=4)
    fit = jb.fit(jb.HierarchicalBeta(mean), data, chains=2, warmup=150, draws=150)
    (row,) = fit.tables()["outliers"].itertuples()
    assert (row.time, row.series, row.component, row.kind) == (DATES[25], "", "mean_level_2", "outlier")
    assert row.size == pytest.approx(1.5, abs=0.2)
    write_report(fit, None, tmp_path / "report.html")
    assert "<td>2017-02-01</td><td></td><td>mean_level_2</td>" in (tmp_path / "report.html").read_text("utf-8")
