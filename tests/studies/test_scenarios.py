import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta.studies.design import Design, fingerprint
from jaxbeta.studies.scenarios import expand

BAR = jb.BetaAutoregression(2)
BASE = {"model": BAR, "simulate": {"length": 50, "parameters": {"precision": 20}}}


def test_each_named_scenario_meets_each_point_of_the_grid():
    named = {"one": {"model": {"order": 1}}, "two": {}}
    grid = {"simulate": {"length": np.array([10, 20])}, "model.coefficients": [jb.Repulsive(), {"stick_breaking": {}}]}
    found = expand(BASE, named, grid, 0)
    assert len(found) == 8
    assert found[3].name == "one, length=20, coefficients=stick_breaking"
    assert found[3].model == jb.BetaAutoregression(1, coefficients=jb.StickBreaking())
    assert {scenario.source for scenario in found[:4]} == {jb.BetaAutoregression(1, coefficients=jb.Repulsive())}
    assert {scenario.source for scenario in found[4:]} == {BAR}
    assert found[3].simulate == {"seed": 0, "length": 20, "parameters": {"precision": 20}}
    assert found[4].model == jb.BetaAutoregression(2, coefficients=jb.Repulsive())
    assert BASE["simulate"] == {"length": 50, "parameters": {"precision": 20}}


def test_nested_tables_merge_and_dotted_keys_and_kinds_replace():
    named = {
        "merged": {"simulate": {"parameters": {"order": 1}}},
        "replaced": {"simulate.parameters": {"order": 1}},
        "other": {"model": {"kind": "beta_regression"}},
    }
    merged, replaced, other = expand(BASE, named, None, 0)
    assert merged.simulate["parameters"] == {"precision": 20, "order": 1}
    assert replaced.simulate["parameters"] == {"order": 1}
    assert other.model == jb.BetaRegression()


def test_a_source_stays_while_the_fitted_model_changes():
    first, second = expand(BASE | {"source": {"order": 3}}, None, {"model.order": [1, 4]}, 0)
    assert (first.model.order, second.model.order, first.source.order, second.source.order) == (1, 4, 3, 3)


def level(precision=200, **priors):
    priors = {"initial_mean": -1, "initial_sd": 0.1, "evolution": jb.Fixed(0.05)} | priors
    return jb.DynamicBeta(jb.Trend(1, **priors), precision=precision)


def test_two_priors_meet_the_same_truths_unless_each_is_to_have_its_own():
    options = {"simulate": {"length": 20}, "replicates": 2, "grid": {"model.mean.trend.initial_sd": [0.1, 2.0]}}
    for source, truths in (None, 1), ("fitted", 2):
        results = jb.study(level(), source=source, **options).results
        groups = results[results["parameter"].str.startswith("mu[")].groupby(["replicate", "parameter"])
        assert set(groups["truth"].nunique()) == {truths}
        assert set(groups["mean"].nunique()) == {2}


TREND, NOISE = jb.Trend(1), jb.Noise(jb.HalfNormal(0.3), df=4)


@pytest.mark.parametrize(
    ("first", "second", "paired"),
    [
        (level(), level(initial_mean=2, evolution=jb.Discount(0.9)), True),
        (BAR, jb.BetaAutoregression(2, precision=jb.Gamma(2, 0.1)), True),
        (jb.BetaAutoregression(max_order=2), jb.BetaAutoregression(max_order=2, order_prior=[0.9, 0.1]), True),
        (jb.BetaARMA(1, 1), jb.BetaARMA(1, 1, lag_sd=0.1, precision=jb.Static(initial_sd=1)), True),
        (jb.HierarchicalBeta(TREND), jb.HierarchicalBeta(TREND + NOISE, jb.Static(initial_sd=1)), True),
        (jb.BetaRegression(jb.Fourier(12, 1)), jb.BetaRegression(jb.Fourier(12, 1, initial_sd=0.2)), True),
        (level(), level(precision=50), False),
        (BAR, jb.BetaAutoregression(3), False),
        (jb.HierarchicalBeta(TREND), jb.HierarchicalBeta(jb.Trend(1, damping=0.5)), False),
        (jb.HierarchicalBeta(TREND), jb.HierarchicalBeta(TREND + jb.Seasonal(4)), False),
    ],
)
def test_a_scenario_has_its_own_source_only_if_more_than_a_prior_differs(first, second, paired):
    (scenario,) = expand({"model": first}, {"other": {"model": second}}, None, 0)
    assert scenario.source == (first if paired else second)


def test_changes_to_the_source_leave_two_priors_paired():
    grid = {"model.coefficients": [jb.Repulsive(), jb.StickBreaking()], "source.order": [3]}
    assert {scenario.source for scenario in expand(BASE, None, grid, 0)} == {jb.BetaAutoregression(3)}


def test_labels_that_would_be_alike_are_numbered():
    grid = {"model.precision": [jb.Gamma(1, 1), jb.Gamma(2, 1)], "simulate.parameters.precision": [5.0]}
    assert expand(BASE, None, grid, 0)[1].name == "model.precision=#2, simulate.parameters.precision=5"


@pytest.mark.parametrize(
    ("scenarios", "grid", "message"),
    [
        (None, {"simulate.lenght": [5]}, "In scenario 'lenght=5'.*Did you mean 'length'"),
        (None, {"length": [5]}, "Unknown table 'length'"),
        (None, {"fit.chains": 4}, "fit.chains in the grid must be a list"),
        (None, {"fit.chains": []}, "fit.chains in the grid must be a list"),
        (None, {"fit.chains": [0]}, "chains must be a whole number"),
        (None, {"fit.seed": range(101), "simulate.seed": range(101)}, "10,000 scenarios at most"),
        ({"a": {"model.ordre": 1}}, None, "Did you mean 'order'"),
        ({"a": {"simulate.length.x": 1}}, None, "Cannot set x inside 50"),
        ({"a": {"model": 3}}, None, "must be a model"),
        ({"a": 1}, None, "Scenario 'a' must be a table"),
        (["a"], None, "scenarios must be a table"),
    ],
)
def test_bad_scenarios_name_their_fault(scenarios, grid, message):
    with pytest.raises(jb.InputError, match=message):
        expand(BASE, scenarios, grid, 0)


def design(base=BASE, replicates=10, batch=3):
    return Design(expand(base, None, {"fit.chains": [1, 2]}, 0), replicates, batch, 0.95, ())


@pytest.mark.parametrize("shards", [1, 3, 8, 11])
@pytest.mark.parametrize("first", [0, 1])
def test_shards_counted_from_0_or_1_cover_each_replicate_once(shards, first):
    batches = [batch for index in range(shards) for batch in design().shard(f"{index + first}/{shards}")]
    done = sorted((batch.scenario.name, k) for batch in batches for k in batch.replicates)
    assert done == [(name, k) for name in ("chains=1", "chains=2") for k in range(10)]


def test_the_fingerprint_follows_meaning_and_data():
    def of(**changes):
        return fingerprint(design(BASE | changes).description)

    spelled = {"parameters": {"precision": np.float64(20)}, "length": 50}
    assert of() == of(simulate=spelled, fit={"dtype": "float64"}, model={"kind": "beta_autoregression", "order": 2})
    data = [jb.read(np.linspace(0.1, end, 9)) for end in (0.8, 0.8, 0.9)]
    assert of(simulate={"like": data[0]}) == of(simulate={"like": data[1]}) != of(simulate={"like": data[2]})


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[2].glob("configs/study_*.toml")), ids=lambda p: p.stem)
def test_each_config_has_valid_scenarios_and_several_batches(path):
    table = tomllib.loads(path.read_text())
    own = table.pop("study")
    scenarios = expand(table, own.get("scenarios"), own.get("grid"), 0)
    assert len(Design(scenarios, own["replicates"], own["batch"], 0.95, ()).batches) >= 4
