import numpy as np
import pandas as pd
import pytest
import scipy

import jaxbeta as jb
from jaxbeta import verbs
from jaxbeta.inference.sampling import compilation
from jaxbeta.studies import summary
from tests.studies.conjugate import NormalMean
from tests.toy import SPREAD

SMALL = {"simulate": {"length": 8}, "fit": {"draws": 200, "target_ess": 100.0, "target_r_hat": 1.1}}


@pytest.fixture(scope="module")
def study():
    return jb.study(NormalMean(), grid={"model.shift": [0.0, 2 * SPREAD]}, replicates=60, **SMALL)


def test_an_exact_posterior_has_its_known_performance(study):
    row = study.summary().loc["shift=0", "level[series_1]"]
    assert (row["replicates"], row["unconverged"], row["failed"]) == (60, 0, 0)
    assert abs(row["bias"]) < 3 * row["bias_mcse"]
    assert abs(row["rmse"] - SPREAD) < 3 * row["rmse_mcse"]
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)
    assert row["width"] == pytest.approx(2 * 1.96 * SPREAD, rel=0.02)
    assert row["ess"] == pytest.approx(800, rel=0.1)
    assert row["rank_p_value"] > 0.01


def test_a_planted_bias_shows_in_every_measure(study):
    row = study.summary().loc["shift=0.1", "level[series_1]"]
    assert abs(row["bias"] - 2 * SPREAD) < 3 * row["bias_mcse"]
    assert abs(row["coverage"] - 0.484) < 3 * row["coverage_mcse"]
    assert row["rank_p_value"] < 1e-6


def test_a_rank_is_the_posterior_probability_below_the_truth(study):
    rows = study.results
    expected = scipy.stats.norm.cdf(rows["truth"], rows["mean"], rows["sd"])
    np.testing.assert_allclose(rows["rank"], expected, atol=4 * 0.5 / np.sqrt(800))


def test_scenarios_share_their_data_and_a_seed_gives_them_back(study):
    truths = study.results.pivot(index="replicate", columns="scenario", values="truth")
    assert truths["shift=0"].equals(truths["shift=0.1"])
    assert truths["shift=0"].is_unique
    row = study.results.iloc[17]
    assert jb.simulate(NormalMean(), length=8, seed=row["seed"]).truth["level"].item() == row["truth"]


def test_results_depend_on_the_seed_and_not_on_batches_or_other_scenarios(study):
    compiled = compilation._program.cache_info().misses
    again = jb.study(NormalMean(), scenarios={"shift=0": {}}, replicates=5, batch=2, **SMALL)
    pd.testing.assert_frame_equal(again.results, study.results.head(5), check_exact=True)
    other = jb.study(NormalMean(), replicates=5, seed=1, **SMALL)
    assert not set(other.results["truth"]) & set(study.results["truth"])
    assert compilation._program.cache_info().misses == compiled


def test_monte_carlo_errors_are_the_spread_between_studies():
    rng, size = np.random.default_rng(0), 400 * 100
    mean = rng.normal(0.5, 1, size)
    columns = {"truth": 0.0, "mean": mean, "sd": 1.0, "lower": mean - 2, "upper": mean + 2, "rank": np.nan}
    keys = {"scenario": np.arange(size) // 100, "parameter": "x", "status": "converged"}
    table = summary.summarise(pd.DataFrame(keys | columns | {"ess_bulk": rng.gamma(9, 50, size)}))
    for name in ("bias", "rmse", "coverage", "ess"):
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=4 / np.sqrt(2 * 400))


@pytest.mark.parametrize("truth", [0.0, 9.0])
def test_a_coverage_of_all_or_none_has_an_error(truth):
    columns = {"truth": truth, "mean": 0.0, "sd": 1.0, "lower": -2.0, "upper": 2.0, "rank": np.nan, "ess_bulk": 1.0}
    keys = {"scenario": "a", "parameter": "x", "status": ["converged"] * 50}
    error = summary.summarise(pd.DataFrame(keys | columns))["coverage_mcse"].item()
    exact = scipy.stats.binomtest(0, 50, alternative="less").proportion_ci(0.95).high
    assert 3 * error == pytest.approx(exact, rel=0.05)


def test_failed_replicates_are_counted_and_leave_the_others_alone(study):
    model = NormalMean(simulates_below=1.0, resolves_below=0.5, finite_below=0.0)
    with pytest.warns(jb.ConvergenceWarning, match=r"Of 24 replicates, \d+ failed"):
        found = jb.study(model, scenarios={"shift=0": {}}, replicates=24, **SMALL)
    rows, whole = found.results, study.results.head(24)
    good = rows["status"] == "converged"
    assert list(rows["replicate"]) == list(range(24))
    assert set(rows["parameter"]) == {"level[series_1]"}
    assert {text[:11] for text in rows["message"][~good]} == {"The simulat", "The fit fai", "Some draws "}
    pd.testing.assert_frame_equal(rows[good], whole[good], check_exact=True)
    assert found.counts().iloc[0].tolist() == [good.sum(), 0, 24 - good.sum(), 0]
    row = found.summary().iloc[0]
    assert (row["replicates"], row["failed"]) == (24, 24 - good.sum())
    assert row["bias"] == pytest.approx((whole["mean"] - whole["truth"])[good].mean())


def test_unconverged_replicates_stay_in_the_summary():
    with pytest.warns(jb.ConvergenceWarning, match="0 failed and 3 did not converge"):
        found = jb.study(NormalMean(memory=0.999), replicates=3, **SMALL)
    assert found.summary()["unconverged"].item() == 3
    assert found.summary()["mean"].item() == pytest.approx(found.results["mean"].mean())
    assert "0 converged, 3 unconverged, 0 failed" in repr(found)


def test_a_lack_of_memory_stops_the_study_and_is_not_a_result(monkeypatch, tmp_path):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(verbs, "fit_many", exhausted)
    with pytest.raises(MemoryError):
        jb.study(NormalMean(), replicates=2, out=tmp_path, **SMALL)
    assert not list(tmp_path.rglob("*.parquet"))


def test_where_a_batch_is_one_shape_a_short_one_is_padded(study, monkeypatch):
    sizes, fit_many = [], verbs.fit_many
    monkeypatch.setattr("jax.local_device_count", lambda: 4)
    monkeypatch.setattr(verbs, "fit_many", lambda jobs, **rest: sizes.append(len(jobs)) or fit_many(jobs, **rest))
    found = jb.study(NormalMean(), scenarios={"shift=0": {}}, replicates=4, batch=3, **SMALL)
    assert sizes == [3, 3]
    pd.testing.assert_frame_equal(found.results, study.results.head(4), check_exact=True)


def test_plots_show_each_scenario_and_can_be_narrowed(study):
    errors = study.plot("errors")
    assert [text.get_text() for text in errors.axes[0].texts] == ["1: shift=0", "2: shift=0.1"]
    dots = [line.get_xdata()[0] for line in errors.axes[1].lines if line.get_marker() == "o"]
    np.testing.assert_allclose(dots, study.summary()["bias"])
    assert len(study.plot("ranks", scenarios="shift=0").axes) == 1
    with pytest.raises(jb.InputError, match="Did you mean 'coverage'"):
        study.plot("coverge")
    with pytest.raises(jb.InputError, match="Unknown parameter"):
        study.plot(parameters=["level"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be a whole number"),
        ({"batch": 2.5}, "batch must be a whole number"),
        ({"level": 95}, "level must be a number between 0 and 1"),
        ({"shard": "3/2"}, "shard must be I/N"),
        ({"shard": "0/0"}, "shard must be I/N"),
        ({"shard": "1/2", "out": None}, "out must be a folder"),
        ({"tables": [1]}, "tables must be a name or a list"),
        ({"tables": ["scores"]}, "Unknown table of NormalMean"),
        ({"simulate": {"length": -1}}, "length must be a whole number"),
        ({"simulate": {"parameters": {"level": 100}}}, "In scenario 'base': This level is too high"),
        ({"fit": {"keep": ["levl"]}}, "Did you mean 'level'"),
        ({"scheduler": ""}, "scheduler must be an address"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_folder_free(options, message, tmp_path):
    with pytest.raises(jb.InputError, match=message):
        jb.study(NormalMean(), **({"replicates": 2, "out": tmp_path} | SMALL | options))
    assert not list(tmp_path.iterdir())
