"""Each series of a panel has cutpoints of its own, so that its zeros and ones say little of the others'."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbeta as jb

LEVEL = jb.Trend(1, initial_mean=-1, initial_sd=0.3, evolution=jb.HalfNormal(0.1))
POOLED = jb.OrderedBeta([-3, 3], 0.5, "lower", cutpoint_spread=2)
RUN = {"chains": 2, "draws": 400, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")


def panel(bound=None):
    """Three steady series near 30%, of which the last is on the `bound` every third month."""
    values = np.random.default_rng(0).beta(120, 280, (60, 3))
    if bound is not None:
        values[::3, 2] = bound
    return jb.read(pd.DataFrame(values, pd.date_range("2020", periods=60, freq="MS"), list("abc")), boundary="keep")


@pytest.mark.parametrize(
    ("given", "spread"),
    [(None, 3), (jb.OrderedBeta(), 3), (jb.OrderedBeta([-2, 2], 1), None), (jb.OrderedBeta(cutpoint_spread=0), 0)],
)
def test_they_are_pooled_unless_their_prior_is_given(given, spread):
    model = jb.HierarchicalBeta(LEVEL, observation=given).resolve(panel(0))
    assert model.observation.cutpoint_spread == spread
    assert repr(model.resolve(panel(0))) == repr(model)


def test_their_prior_and_its_draws_are_logistic_about_the_panels():
    with jax.enable_x64():
        shared, points = jax.numpy.array([-3.0]), np.array([-40, -3, 0.5, 9])
        found = [POOLED.of_series(shared, point[None])[1] for point in points]
        drawn = jax.vmap(POOLED.sample_series, (0, None))(jax.random.split(jax.random.key(0), 2000), shared)
    np.testing.assert_allclose(found, stats.logistic.logpdf(points, -3, 2) + np.log(2))
    assert stats.kstest(drawn[:, 0], stats.logistic(-3, 2).cdf).pvalue > 1e-3


def test_a_simulation_takes_a_cutpoint_for_each_series():
    model = jb.HierarchicalBeta(LEVEL, observation=POOLED)
    data, truth = jb.simulate(model, length=30, series=2, parameters={"lower_cutpoint": [-30, 30]})
    assert truth["lower_cutpoint"].dims == ("series",)
    assert (data.values == 0).sum(axis=0).tolist() == [0, 30]
    with pytest.raises(jb.InputError, match="one for each series"):
        jb.simulate(model, length=30, series=2, parameters={"lower_cutpoint": [-3, -2, -1]})


@pytest.mark.slow
@pytest.mark.parametrize("bound", [0, 1])
def test_a_bound_in_one_series_stays_there(bound, tmp_path):
    fit = jb.fit(jb.HierarchicalBeta(), panel(bound), **RUN)
    fit.save(tmp_path / "fit.nc")
    inside = jb.load(tmp_path / "fit.nc").probability(1, above=0, below=1)["probability"].to_numpy()
    assert (inside[:2] > 0.99).all()
    assert inside[2] == pytest.approx(2 / 3, abs=0.1)


@pytest.mark.slow
def test_a_first_zero_in_an_update_stays_in_its_series():
    updated = jb.fit(jb.HierarchicalBeta(), panel(), **RUN).update([0.3, 0.3, 0])
    chances = updated.predictive(1).cdf(0)[0]
    assert chances[:2].max() < 0.007 < chances[2] < 0.04
