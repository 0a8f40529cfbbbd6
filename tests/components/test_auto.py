"""`Auto`, and the intercept of components that have no level."""

import numpy as np
import pytest
from scipy.special import logit

import jaxbeta as jb
from jaxbeta.results.tables import model_from_table, model_to_table

TABLE = jb.example_data().iloc[:48, :3]
RATES = jb.read(TABLE.assign(x=100 + np.cos(np.arange(48))), covariates=["x"])
SHARES = jb.read(TABLE.div(TABLE.sum(axis=1), axis=0))
STEP, PASSING = jb.Step("2002-01"), jb.Trend(1, damping=0.5)
LEVELLESS = [
    STEP,
    jb.Pulse("2002-01"),
    jb.Regression("x"),
    jb.Fourier(12),
    jb.Seasonal(12) + jb.Offsets(),
    PASSING,
    jb.Independent(PASSING),
    jb.Trend(1, damping=jb.Uniform()) + jb.BySeries(jb.Trend(1)),
]
MODELS = [jb.HierarchicalBeta, jb.DynamicDirichlet, jb.BetaRegression, jb.BetaARMA]


def last_logits(model, draws=400):
    """Draws from the prior of the first series' last value."""
    paths = jb.prior_predictive(model, RATES, draws=draws).draws
    return logit(np.asarray(paths)[:, -1, 0] / 100)


def assert_centred_on_the_data(logits):
    spread = np.subtract(*np.quantile(logits, [0.84, 0.16])) / 2
    error = 1.25 * spread / np.sqrt(len(logits))  # That of a median.
    assert abs(np.median(logits) - np.median(RATES.logits)) < 4 * error


@pytest.mark.parametrize("mean", [*LEVELLESS, PASSING + jb.Trend(1)], ids=repr)
def test_a_mean_with_no_level_is_centred_on_the_data_and_not_on_a_half(mean):
    assert_centred_on_the_data(last_logits(jb.HierarchicalBeta(mean)))


def test_an_autoregression_that_is_started_away_from_zero_is_the_level():
    mean = jb.Trend(1, damping=0.99, initial_mean=-3)
    assert [part.kind for part in jb.HierarchicalBeta(mean).resolve(RATES).mean.parts] == ["trend", "noise"]


@pytest.mark.parametrize("joint_noise", [None, jb.Wishart(5, 0.01)])
@pytest.mark.parametrize("dispersion", [STEP, jb.Regression("x"), PASSING], ids=repr)
def test_a_dispersion_with_no_level_gets_that_of_a_static_one(dispersion, joint_noise):
    model = jb.HierarchicalBeta(STEP, dispersion, joint_noise=joint_noise).resolve(RATES)
    static = jb.HierarchicalBeta(STEP).resolve(RATES).dispersion
    assert np.ravel(model.dispersion.parts[0].initial_mean) == [static.initial_mean]
    assert repr(model.resolve(RATES)) == repr(model)


@pytest.mark.parametrize("kind", MODELS)
def test_auto_alone_is_the_default_and_a_step_adds_to_it(kind):
    rates = SHARES if kind is jb.DynamicDirichlet else RATES
    options = {"ar": 1} if kind is jb.BetaARMA else {}
    default = kind(**options).resolve(rates)
    assert repr(kind(mean=jb.Auto(), **options).resolve(rates)) == repr(default)
    for mean in jb.Auto() + STEP, STEP + jb.Auto():
        *parts, step = kind(mean=mean, **options).resolve(rates).mean.parts
        assert repr(parts) == repr(list(default.mean.parts))
        assert step.time == STEP.time


def test_what_is_added_to_auto_is_centred_and_a_noise_replaces_the_defaults():
    mean = jb.Trend(1) + jb.Auto() + jb.Regression("x") + jb.Noise(jb.HalfNormal(0.1))
    model = jb.HierarchicalBeta(mean, jb.Auto()).resolve(RATES)
    trend, regression, noise = model.mean.parts[-3:]
    assert trend.initial_mean == (0,)
    assert regression.centre == pytest.approx([RATES.covariates["x"].mean()])
    assert [part for part in model.mean.parts if isinstance(part, jb.Noise)] == [noise]
    assert model.dispersion == jb.HierarchicalBeta().resolve(RATES).dispersion


def test_a_config_names_it_auto():
    model = model_from_table({"kind": "hierarchical_beta", "mean": {"auto": {}, "step": "2002-01"}})
    assert model == jb.HierarchicalBeta(jb.Auto() + STEP) == model_from_table(model_to_table(model))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.HierarchicalBeta(jb.Auto() + jb.Auto()).resolve(RATES), "Auto twice"),
        (lambda: jb.Independent(jb.Auto()), "must be one Trend"),
        (lambda: jb.HierarchicalBeta(jb.Auto()).problem(RATES.values), "Auto"),
    ],
)
def test_a_misplaced_auto_is_refused(call, message):
    with pytest.raises(jb.InputError, match=message):
        call()
