import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.config import load_config

MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS", name="date")
LEVEL = jb.DynamicBeta(jb.Trend(1, evolution=jb.Discount(0.9)))


def percents(seed=0, series=1):
    return np.random.default_rng(seed).uniform(5, 60, (len(MONTHS), series))


def to_step(values, step):
    return np.round(values / step) * step


@pytest.mark.parametrize("step", [0.001, 0.01, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_digits_give_the_step_on_either_scale(step, dtype):
    values = to_step(percents(series=3) + 5, step).astype(dtype)
    in_percent, in_proportions = jb.read(values).rounding, jb.read(values / 100).rounding
    np.testing.assert_allclose(in_percent, [step / 100] * 3)
    np.testing.assert_array_equal(in_percent, in_proportions)


def test_each_series_has_its_own_step(read_text):
    table = pd.DataFrame(percents(series=4), MONTHS, list("abcd")).round({"a": 0, "b": 1, "c": 2})
    table["constant"] = 5.0
    for rates in (jb.read(table, bounds=(0, 100)), read_text(table.to_csv(), bounds=(0, 100))):
        assert rates.rounding.tolist() == [0.01, 0.001, 0.0001, 0, 0.0001]


@pytest.mark.parametrize(
    ("values", "step"),
    [
        ([0.1] * 70 + [0.2] * 2, 0.1),
        ([0.1] * 69 + [0.15] + [0.2] * 2, 0.1),
        ([0.10] * 70 + [0.11] * 2, 0.01),
        ([2.5, 3.0, 4.5], 0.1),
        ([10, 20, 30], 1),
        ([5] * 40, 1),
        ([0] * 70 + [np.pi, np.e], 0),
        ([*percents().round(1).ravel(), 100 / 3, 12.345], 0.1),
    ],
)
def test_a_few_values_do_not_mislead(values, step):
    rates = jb.read(np.array(values, float), bounds=(0, 100), boundary="keep")
    np.testing.assert_allclose(rates.rounding, [step / 100])


def test_many_short_series_keep_the_step_of_their_table():
    assert set(jb.read(percents(series=300)[:5].round(1)).rounding) == {0.001}


def test_a_given_step_is_on_the_scale_of_the_data():
    values = percents(series=2).round(1)
    assert jb.read(values, rounding=0.5).rounding.tolist() == [0.005, 0.005]
    assert jb.read(values, rounding=0).rounding.tolist() == [0, 0]
    assert jb.read(jb.read(values), rounding=2).rounding.tolist() == [0.02, 0.02]


@pytest.mark.parametrize("step", [-1, np.nan, np.inf, True, "fine", 100])
def test_an_impossible_step_is_refused(step):
    with pytest.raises(jb.InputError, match="rounding"):
        jb.read(percents(), rounding=step)


def test_counts_are_exact_but_polls_are_rounded():
    counts = percents().round()
    assert jb.read(counts, trials=100).rounding.tolist() == [0]
    assert jb.read(counts, trials=800, bounds=(0, 100)).rounding.tolist() == [0.01]
    with pytest.raises(jb.InputError, match="Counts out of trials are exact"):
        jb.read(counts, trials=100, rounding=1)


def test_the_step_stays_with_its_series(tmp_path):
    table = pd.DataFrame(percents(series=2), MONTHS, list("ab")).round({"a": 0, "b": 1})
    rates = jb.read(table[:60], bounds=(0, 100))
    assert jb.read(rates, columns=["b"], start="2019-10").rounding.tolist() == [0.001]
    assert jb.read(rates, bounds=(0, 200)).rounding.tolist() == [0.005, 0.0005]
    jb.fit(LEVEL, rates).update(table[60:61][["b", "a"]]).save(tmp_path / "fit.nc")
    for kept in (rates.head(3), rates.extend(2), rates.hide_from(3), jb.load(tmp_path / "fit.nc").data):
        assert kept.rounding.tolist() == [0.01, 0.001]


def test_simulated_values_are_exact():
    assert jb.simulate(LEVEL, like=percents().round()).data.rounding.tolist() == [0]


def test_the_flag_and_the_key_reach_the_reader(tmp_path, capsys):
    pd.DataFrame(percents(), MONTHS, ["a"]).to_csv(tmp_path / "rates.csv")
    (tmp_path / "model.toml").write_text('[data]\npath = "rates.csv"\nrounding = 0.5\n')
    assert load_config(tmp_path / "model.toml").rates().rounding.tolist() == [0.005]
    assert main(["read", str(tmp_path / "rates.csv"), "--rounding", "200"]) == 2
    assert "rounding is 200" in capsys.readouterr().err
