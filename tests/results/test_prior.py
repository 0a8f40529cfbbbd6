import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.verbs import simulator
from tests.results.known import cells
from tests.toy import LOG_PRECISION, Toy, table


class Wild(Toy):
    """Every third simulation runs off."""

    def simulate(self, key, grid, parameters):
        data, truth = super().simulate(key, grid, parameters)
        if int(1e9 * data.values[0, 0]) % 3 == 0:
            raise jb.InputError("It ran off.")
        return data, truth


def test_paths_have_the_law_of_the_prior_on_the_scale_and_dates_of_the_data():
    prior = jb.prior_predictive(Toy(), table(), draws=100, parameters={"level": -2.0})
    assert dict(prior.draws.sizes) == {"draw": 100, "time": 24, "series": 2}
    assert list(prior.draws.indexes["time"]) == list(table().index)
    law = stats.beta(*np.exp(LOG_PRECISION) * expit([-2, 2]), scale=100)
    assert stats.kstest(prior.draws.to_numpy().ravel(), law.cdf).pvalue > 0.01
    np.testing.assert_allclose(cells(prior.summary(level=0.5), "upper"), prior.draws.quantile(0.75, "draw"))
    assert repr(prior).startswith("100 prior-predictive paths of 2 series")
    lines = prior.plot(series="south", paths=3).axes[0].lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], [*prior.draws[:3, :, 1], table()["south"]])


def test_the_seed_sets_the_paths_and_a_grid_needs_no_data():
    few, more, other = (
        jb.prior_predictive(Toy(), length=5, draws=n, seed=s).draws for n, s in [(2, 0), (3, 0), (2, 1)]
    )
    assert few.equals(more[:2])
    assert not np.isin(other, more).any()


def test_paths_that_run_off_are_counted(caplog):
    prior = jb.prior_predictive(Wild(), length=5, draws=30)
    lost = int(prior.draws.isnull().all(["time", "series"]).sum())
    assert 0 < lost < 30
    assert f"{lost} of the 30 paths are NaN" in caplog.text
    assert np.isfinite(prior.summary()["mean"]).all()
    with pytest.raises(jb.InputError, match="Unknown parameter"):
        jb.prior_predictive(jb.BetaRegression(), draws=3, parameters={"level": 1})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zeros", "counts"])
def test_hierarchical_paths_drawn_together_have_the_law_of_single_simulations(kind):
    data = table().round()
    data.iloc[:3, 0] = 0
    rates = jb.read(data, **({"trials": 100} if kind == "counts" else {"boundary": "keep"}))
    model = jb.HierarchicalBeta(None if kind == "zeros" else jb.Trend() + jb.Seasonal(4) + jb.Offsets())
    together, draw = jb.prior_predictive(model, rates, draws=1000).draws.to_numpy(), simulator(model, like=rates)
    alone = np.stack([draw(seed).data.to_frame() for seed in range(300)])
    for measure in (
        lambda y: y[:, 0, 0],
        lambda y: y[:, -1, 1],
        lambda y: y[:, 12, 0] - y[:, 12, 1],
        lambda y: np.abs(np.diff(y[..., 1]))[:, 6:].mean(1),
        lambda y: (y == 0).sum((1, 2)),
    ):
        assert stats.ks_2samp(measure(together).round(9), measure(alone).round(9), method="asymp").pvalue > 0.001


@pytest.mark.slow
def test_the_default_prior_of_a_filter_starts_at_the_data():
    first = jb.prior_predictive(jb.DynamicBeta(jb.Trend(1, initial_sd=0.01), precision=1e6), table(), draws=20).draws[
        :, 0
    ]
    np.testing.assert_allclose(first.median("draw"), table().iloc[0], rtol=0.02)


@pytest.mark.slow
def test_a_regression_whose_lags_explode_shows_it_at_the_bounds(caplog):
    last = jb.prior_predictive(jb.BetaRegression(jb.Lags(1)), table(), draws=40).draws[:, -1].to_numpy()
    assert np.isfinite(last).all()
    assert np.isin(last.round(6), [0, 100]).mean() > 0.8  # Under N(0, 10²), |φ| > 1 has the probability 0.92.
    assert "ran off to a bound, and are held there" in caplog.text
