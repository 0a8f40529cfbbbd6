"""Under default priors, neither filter depends on the zero or the unit of a covariate."""

import dataclasses
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxbeta as jb

LENGTH, HORIZON = 100, 3
DATES = pd.date_range("2001-01-01", periods=LENGTH + HORIZON, freq="MS")
CHANGES = [(100, 1), (-3e4, -7), (0, 1e-30), (5e31, 1e30)]
slow = pytest.mark.slow


def beta(**options):
    """Most tests have two states, and so share one compilation."""
    return jb.DynamicBeta(jb.Trend(1) + jb.Regression("x", **options), precision=500)


def covariate(kind="normal", seed=0):
    x, time = np.random.default_rng(seed).normal(size=len(DATES)), np.arange(len(DATES))
    return {
        "normal": x,
        "idle at first": x * (time >= 20),
        "still at first": x * np.where(time < 20, 1e-4, 1),
        "switch": 1.0 * (time % 30 > 14),
        "in the future alone": 1.0 * (time > LENGTH),
    }[kind]


def panel(effects, **covariates):
    """A series for each effect on its logit; the covariates run on into the future."""
    mu = expit(-2 + np.transpose(effects)[:LENGTH])
    values = np.random.default_rng(1).beta(500 * mu, 500 * (1 - mu))
    names = tuple("ab"[: len(effects)])
    return jb.Rates(values, DATES[:LENGTH], names, "MS", covariates=pd.DataFrame(covariates, DATES))


def forecast(fit):
    return fit.forecast(HORIZON)[["mean", "lower", "upper"]].to_numpy()


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        *((beta(), kind) for kind in ("normal", "idle at first", "still at first", "switch", "in the future alone")),
        (beta(lag=2), "normal"),
        *((beta(evolution=jb.Discount(0.9)), kind) for kind in ("normal", "switch", "in the future alone")),
        pytest.param(jb.DynamicBeta(jb.Static() + jb.Regression("x"), discounting="joint"), "normal", marks=slow),
        pytest.param(
            jb.ExtendedDGLM(beta().mean, precision=jb.Trend(1) + jb.Regression("x")), "idle at first", marks=slow
        ),
    ],
)
def test_forecasts_are_the_same_after_any_shift_or_rescaling(model, kind):
    x = covariate(kind)
    first = jb.fit(model, panel([0.2 * x], x=x))
    for shift, unit in CHANGES:
        fit = jb.fit(model, panel([0.2 * x], x=shift + unit * x))
        np.testing.assert_allclose(forecast(fit), forecast(first), rtol=1e-7)
        np.testing.assert_allclose(fit.scores(), first.scores(), rtol=1e-7)


@pytest.mark.parametrize("kind", ["normal", "idle at first", "still at first"])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), *CHANGES])
def test_the_coefficient_is_in_the_covariates_units_and_the_level_at_its_zero(kind, shift, unit):
    x = covariate(kind)
    rates = panel([0.2 * x], x=shift + unit * x)
    found = jb.fit(beta(), rates).posterior.isel(series=0)
    mean, sd = found["mean_x"][:, -1].to_numpy()
    assert abs(mean * unit - 0.2) < 3 * sd * abs(unit) < 0.06
    parts = found["mean_level"][0] + found["mean_x"][0] * rates.covariate("x")[:, 0]
    np.testing.assert_allclose(parts, found["mean_predictor"][0], rtol=1e-8)


def test_known_shocks_stay_in_the_covariates_units():
    x = covariate()
    fits = [jb.fit(beta(evolution=jb.Fixed(0.01 / k)), panel([0.2 * x], x=100 * k + k * x)) for k in (1, 1e4)]
    np.testing.assert_allclose(*map(forecast, fits), rtol=1e-7)
    assert fits[0].posterior["mean_x"][0].mean() == pytest.approx(0.2, abs=0.05)


def test_each_series_has_its_own_centre_and_spread():
    x, z = covariate(), covariate(seed=5)
    plain, moved = (
        jb.fit(beta(), panel([0.2 * x, -0.1 * z], **{"x:a": a, "x:b": b})) for a, b in [(x, z), (x + 100, 9 - 1e3 * z)]
    )
    np.testing.assert_allclose(forecast(moved), forecast(plain), rtol=1e-7)
    np.testing.assert_allclose(moved.posterior["mean_x"][0] * [1, -1e3], plain.posterior["mean_x"][0], rtol=1e-7)


@pytest.mark.parametrize("kind", ["normal", "idle at first"])
def test_updates_equal_a_batch_run(kind, tmp_path):
    rates = panel([0.2 * covariate(kind)], x=covariate(kind) + 100)
    batch, early = jb.fit(beta(), rates), jb.fit(beta(), rates.head(5))
    early.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(forecast(jb.load(tmp_path / "fit.nc")), forecast(early))
    later = dataclasses.replace(rates, values=rates.values[5:], index=rates.index[5:], covariates=None)
    np.testing.assert_array_equal(forecast(early.update(later)), forecast(batch))
    assert jb.fit(beta(), rates.head(40)).groups["filtered"].equals(batch.groups["filtered"].isel(time=slice(40)))


def test_given_priors_are_at_the_covariates_zero_and_the_fit_says_what_that_costs():
    level, x = jb.Trend(1, initial_mean=-22, initial_sd=0.5, evolution=jb.Discount(0.95)), covariate()
    model = jb.DynamicBeta(level + jb.Regression("x", initial_mean=0.2, initial_sd=0.01), precision=500)
    fit = jb.fit(model, panel([0.2 * x], x=x + 100))
    first = fit.groups["one_step"].isel(time=0)
    assert first["predictor_mean"].item() == pytest.approx(-22 + 0.2 * (x[0] + 100))
    assert first["predictor_covariance"].item() == pytest.approx(0.25 / 0.95 + (0.01 * (x[0] + 100)) ** 2)
    assert "'x' lie far from zero" in fit.notes[0]
    centred = jb.fit(beta(initial_sd=1, centre=100), fit.data)
    assert not centred.notes
    np.testing.assert_allclose(forecast(centred), forecast(jb.fit(beta(initial_sd=1), panel([0.2 * x], x=x))))


def test_a_fit_saved_with_no_centres_forecasts_as_it_did(request):
    folder = request.config.rootpath / "tests" / "released" / "0.1.0"
    expected = pd.read_csv(folder / "dynamic_beta_covariate_forecast.csv")[["mean", "lower", "upper"]]
    np.testing.assert_allclose(forecast(jb.load(folder / "dynamic_beta_covariate.nc")), expected, rtol=1e-5)


@pytest.mark.parametrize("value", [200, -200, 1e6, -1e200])
@pytest.mark.parametrize(
    "model", [beta(), pytest.param(jb.ExtendedDGLM(jb.Trend(1), precision=beta().mean), marks=slow)], ids=["mu", "zeta"]
)
def test_a_future_covariate_too_far_out_is_named(model, value):
    fit = jb.fit(model, panel([0.2 * covariate()], x=covariate()))
    assert np.isfinite(fit.forecast(1, covariates={"x": [12]})[["lower", "upper"]]).all(axis=None)
    with pytest.raises(
        jb.InputError, match=re.escape(f"2009-06-01 is too extreme to compute: covariate 'x' is {value:g}")
    ):
        fit.forecast(2, covariates={"x": [0, value]})


@pytest.mark.heavy
def test_a_models_float32_gradient_lowers_at_the_highest_precision():
    rates = panel([0.2 * covariate()], x=covariate())

    def density(sd):
        moving = jb.Regression("x", centre=sd, evolution=jb.Fixed(sd))
        mean = jb.Trend(2, damping=sd) + jb.Seasonal(4, initial_sd=sd) + moving
        return jb.DynamicBeta(mean, precision=500).log_predictive_density(rates)

    with jax.enable_x64(False):
        products = re.findall(r"stablehlo\.dot_general.*", jax.jit(jax.grad(density)).lower(0.5).as_text())
    assert products
    assert [line for line in products if line.count("HIGHEST") < 2] == []
