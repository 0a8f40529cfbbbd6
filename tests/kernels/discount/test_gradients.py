"""Every rule's gradient against central differences, over seeded settings from vague and noisy to tight and precise."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, logit

from jaxbeta_kernels.discount import BetaPrior, Conjugate, ConjugateCounts, NormalPrior, System, run, scores, smooth
from jaxbeta_kernels.discount.families import Dispersed, Family

pytestmark = pytest.mark.heavy

LENGTH, STEP, TRIALS = 40, 1e-5, 30.0
NAMES = ("discount", "initial mean", "initial sd", "size", "noise", "values", "loading")


def rules():
    """Every family under either update, and every value of every option."""
    found = {"default": BetaPrior()}
    for option, (_, *others) in BetaPrior.choices.items():
        found |= {f"{option}-{value}": BetaPrior(**{option: value}) for value in others}
    for name in "beta", "normal", "gamma", "inverse_gaussian", "poisson", "binomial":
        family = Family.named[name]()
        found[f"moments-{name}"] = NormalPrior(family)
        found[f"conjugate-{name}"] = Conjugate(family) if isinstance(family, Dispersed) else ConjugateCounts(family)
    beta = Family.named["beta"]()
    found["conjugate-laplace"] = Conjugate(beta, integration="laplace")
    found["conjugate-two_stage"] = Conjugate(beta, two_stage=True, weights=np.diag([1.0, 2.0, 300.0, 1.0]))
    return found


RULES = rules()


def setting(rule, seed):
    """A point in the order of NAMES, the values with a gap, and a covariate. The model's precision may be far off."""
    rng, family = np.random.default_rng(seed), rule.family
    covariate, level = rng.normal(size=LENGTH), rng.uniform(-3, 1)
    path = level + 0.2 * covariate + rng.normal(0, 0.05, LENGTH).cumsum()
    size = rng.uniform(np.log(3), np.log(3000))
    if family.discrete:
        size, values = TRIALS, rng.binomial(int(TRIALS), expit(path)).astype(float)
    else:
        values = logit(rng.beta(200 * expit(path), 200 * expit(-path)))
    values[7:9] = np.nan
    start = rng.uniform(0.7, 0.99), level + rng.normal(), np.exp(rng.uniform(np.log(0.2), np.log(5)))
    return np.array([*start, size, 0.02, 0, 1]), values, covariate


def arguments(rule, point, values, covariate):
    """A level and a coefficient; and a moving log precision, for a rule that takes one."""
    discount, mean, sd, size, noise, tilt, gain = point
    moving = not isinstance(rule, BetaPrior) and not rule.family.discrete
    system = System(
        jnp.eye(3),
        jnp.stack([mean, 0, size]),
        jnp.diag(jnp.stack([sd, 0.3, 0.7]) ** 2),
        jnp.stack([discount, 1, discount**0.3]),
        jnp.arange(3),
        jnp.diag(jnp.stack([0, noise**2, 0])),
    )
    loading = jnp.zeros((LENGTH, 2, 3)).at[:, 0, 0].set(1).at[:, 0, 1].set(gain * covariate).at[:, 1, 2].set(1)
    values = values if rule.family.discrete else values + tilt * covariate
    return rule, system, loading[:, : 1 + moving], values, size


def scored(rule, *given):
    found = scores(*arguments(rule, *given))
    return found.log_predictive_density, found.flagged


def worst_error(rule, seeds):
    """Relative to each derivative, or to 0.01 if it is smaller. A flagged run may jump, and is only held finite."""
    slope, worst, compared = jax.jit(jax.value_and_grad(lambda *given: scored(rule, *given), has_aux=True)), 0, 0
    for seed in seeds:
        point, *data = setting(rule, seed)
        (_, flagged), gradient = jax.device_get(slope(point, *data))
        assert np.isfinite(gradient).all(), seed
        if not flagged:
            steps = STEP * np.eye(len(NAMES))
            up, down = np.array([[slope(point + sign * step, *data)[0][0] for step in steps] for sign in (1, -1)])
            differences = (up - down) / (2 * STEP)
            worst = max(worst, (np.abs(gradient - differences) / np.maximum(np.abs(differences), 0.01)).max())
            compared += 1
    assert compared >= len(seeds) / 3
    return worst


@pytest.mark.usefixtures("x64")
def test_the_default_rules_gradient_is_that_of_its_value():
    assert worst_error(RULES["default"], range(12)) < 1e-4


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", RULES)
def test_every_rules_gradient_is_that_of_its_value(name):
    assert worst_error(RULES[name], range(100, 112)) < 1e-4


@pytest.mark.parametrize(
    "name",
    [
        "default",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("integration-laplace", "moments-beta", "conjugate-two_stage", "conjugate-poisson")
        ),
    ],
)
def test_float32_products_lower_at_the_highest_precision(name):
    def smoothed(*given):
        rule, system, *rest = arguments(RULES[name], *given)
        steps = run(rule, system, *rest)[1]
        return steps.log_density.sum() + smooth(system, steps).covariance.sum()

    with jax.enable_x64(False):
        text = jax.jit(jax.value_and_grad(smoothed)).lower(*setting(RULES[name], 0)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert products
    assert [line for line in products if line.count("HIGHEST") < 2] == []
