import re

import pytest

import jaxbeta as jb
from jaxbeta.config import load_config
from tests.results.known import released
from tests.toy import Toy, table


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.fit(Toy(), table(), boundary="keep"), "Give it to jaxbeta.read(…, boundary=…)."),
        (lambda: jb.fit(Toy(), table(), horizon=3), "Give it to fit.forecast(…, horizon=…)"),
        (lambda: jb.fit(Toy(), table(), max_order=3), "jaxbeta.BetaAutoregression(…, max_order=…)"),
        (lambda: jb.fit(Toy(), table(), chain=3), "Did you mean 'chains'?"),
        (lambda: jb.fit_many([], columns="north"), "jaxbeta.read("),
        (lambda: jb.backtest(Toy(), table(), bounds=(0, 100)), "jaxbeta.read("),
        (lambda: jb.simulate(Toy(), chains=2), "jaxbeta.fit("),
        (lambda: jb.prior_predictive(Toy(), table(), columns="north"), "jaxbeta.read("),
        (lambda: jb.read(table(), draws=5), "jaxbeta.read has no option 'draws'. Give it to jaxbeta.fit("),
        (lambda: jb.HierarchicalBeta(warmup=5), "jaxbeta.fit("),
        (lambda: jb.DynamicBeta(period=12), "jaxbeta.Seasonal("),
        (lambda: released("beta_regression").forecast(2, above=7), "fit.probability("),
    ],
)
def test_a_misplaced_option_is_sent_to_its_function(call, message):
    with pytest.raises(jb.InputError, match=re.escape(message)):
        call()


def test_a_misplaced_key_is_sent_to_its_table(tmp_path):
    (tmp_path / "model.toml").write_text("[fit]\nboundary = 'keep'")
    with pytest.raises(jb.InputError, match=r"Put it under \[data\]"):
        load_config(tmp_path / "model.toml")


def test_a_warning_points_at_the_caller():
    with pytest.warns(jb.ConvergenceWarning) as caught:
        jb.fit(Toy(), table(), draws=20)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "model", [jb.HierarchicalBeta(), jb.BetaRegression(), jb.BetaAutoregression(), jb.DynamicBeta(), jb.ExtendedDGLM()]
)
def test_resolve_takes_what_fit_takes(model, tmp_path):
    table().to_csv(tmp_path / "rates.csv")
    for data in table(), tmp_path / "rates.csv", table()["north"].to_numpy():
        assert repr(model.resolve(data)) == repr(model.resolve(jb.read(data)))


def test_resolve_reads_for_its_model():
    data = table().assign(x=range(24))
    data.iloc[0, 0] = 0
    assert jb.BetaRegression(jb.Regression("x")).resolve(data).observation.cutpoints == "lower"
