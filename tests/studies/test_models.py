"""Each model in a study."""

from pathlib import Path

import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
LEVEL = jb.Trend(1, initial_mean=-1.0, initial_sd=0.5, evolution=jb.Fixed(0.1))
MOVING = jb.Trend(1, initial_mean=5.0, initial_sd=0.3, evolution=jb.Fixed(0.03))

pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")


def assert_calibrated(study):
    """At the 1% level over all the parameters together."""
    table = study.summary().dropna(subset="truth")
    assert not table["failed"].any()
    assert table["rank_p_value"].notna().all()
    assert table["rank_p_value"].min() > 0.01 / len(table)


@pytest.mark.slow
def test_an_autoregression_of_unknown_order_with_its_order_probabilities():
    model = jb.BetaAutoregression(max_order=2, precision=jb.Gamma(4, 0.08))
    study = jb.study(model, simulate={"length": 30}, fit={"draws": 250}, replicates=40, tables=["order_probabilities"])
    assert_calibrated(study)
    means = study.results.pivot(index="replicate", columns="parameter", values="mean")
    np.testing.assert_allclose(means["order[series_1]"], 1 + means["order_probabilities[2, series_1]"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jb.DynamicBeta(LEVEL, precision=np.geomspace(50, 2000, 8), conversion="exact"),
        jb.ExtendedDGLM(LEVEL, precision=MOVING),
    ],
    ids=lambda model: model.kind,
)
def test_a_filter_has_ranks_that_agree_with_its_intervals(model):
    study = jb.study(model, simulate={"length": 20}, replicates=30, level=0.5, tables=["scores"])
    assert_calibrated(study)
    rows = study.results[study.results["parameter"].str.contains("2000-")]
    assert rows["truth"].between(rows["lower"], rows["upper"]).equals(rows["rank"].between(0.25, 0.75))
    assert 0 < study.summary().loc[("base", "scores[series_1, mad]"), "mean"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["autoregression", "regression", "hierarchical", "hierarchical_ordered_beta", "hierarchical_beta_binomial"]
)
def test_simulation_based_calibration(name, tmp_path):
    assert main(["study", str(CONFIGS / f"study_calibration_{name}.toml"), "--out", str(tmp_path)]) == 0
    assert_calibrated(jb.Study.load(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["autoregression_table_2", "autoregression_table_3", "hierarchical_paper"])
def test_the_papers_studies_run(name, tmp_path):
    assert main(["study", str(CONFIGS / f"study_{name}.toml"), "--out", str(tmp_path), "--replicates", "2"]) == 0
    table = jb.Study.load(tmp_path).summary()
    assert not table["failed"].any()
    assert table["coverage"].mean() > 0.8
