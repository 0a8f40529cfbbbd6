"""The paper's hierarchical model in NumPyro, in the best form that we could write for it.

With precise data the mean's level plus season and its offsets are centred. Everything else is non-centred, with each
scale the size of a signed normal and each random walk placed by its average, which the data know better than its
start. The peer has jaxbeta's beta density.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import HalfNormal, ImproperUniform, Normal, constraints

from bench.peers.hierarchical_problem import Problem, Process
from jaxbeta_kernels import beta


def normal(name: str, *shape: int) -> Array:
    return numpyro.sample(name, Normal().expand(shape).to_event())


def flat(name: str, *shape: int) -> Array:
    return numpyro.sample(name, ImproperUniform(constraints.real, (), shape))


def signed(name: str, scale: float, *shape: int) -> Array:
    value = scale * normal(f"{name}_signed", *shape)
    numpyro.deterministic(name, jnp.abs(value))
    return value


def _season(problem: Problem) -> Array:
    """Each effect is that of a period before, plus the change in the shock."""
    length, period = len(problem.logits), len(problem.season_basis)
    shocks = signed("mean_seasonal_sd", problem.season_scale) * normal("season_shocks", length)
    changes = jnp.pad(jnp.diff(shocks, prepend=0), (0, -length % period)).reshape(-1, period)
    return (problem.season_basis @ normal("season_start", period - 1) + changes.cumsum(0)).ravel()[:length]


def _placed(name: str, path: Array, mean: float, sd: float, guess: float | np.ndarray) -> Array:
    """`path` plus a start with this normal prior. The parameter is the average of the sum, less `guess`."""
    start = guess + flat(f"{name}_average", *path.shape[1:]) - path.mean(0)
    numpyro.factor(f"{name}_start", Normal(mean, sd).log_prob(start).sum())
    return start + path


def _slope(name: str, prior: Process, length: int) -> Array:
    """The slope at times 0 to T."""
    shocks = signed(f"{name}_slope_sd", prior.scales[1]) * normal(f"{name}_slope_shocks", length)
    sd = prior.initial_sd[1]
    return sd * _placed(f"{name}_slope", jnp.append(0, shocks.cumsum()) / sd, prior.initial_mean[1] / sd, 1, 0)


def _non_centred(name: str, prior: Process, slope: Array, series: int, guess: float) -> tuple[Array, Array]:
    length = len(slope) - 1
    steps = slope[:-1] + signed(f"{name}_level_sd", prior.scales[0]) * normal(f"{name}_level_shocks", length)
    level = _placed(f"{name}_level", steps.cumsum(0), prior.initial_mean[0], prior.initial_sd[0], guess)
    steps = signed(f"{name}_offset_sd", prior.scales[2]) * normal(f"{name}_offset_shocks", length, series - 1)
    return level, _placed(f"{name}_offset", steps.cumsum(0), 0, prior.offset_sd, 0)


def _centred(problem: Problem, slope: Array, season: Array) -> tuple[Array, Array]:
    prior, (length, series) = problem.mean, problem.logits.shape
    level = problem.guess.mean(1) + problem.unit * flat("signal", length) - season
    offsets = problem.guess @ problem.contrasts.T + problem.unit * flat("offsets", length, series - 1)
    walks = {
        "level": (jnp.diff(level, prepend=prior.initial_mean[0]) - slope[:-1], prior.initial_sd[0], prior.scales[0]),
        "offset": (jnp.diff(offsets, axis=0, prepend=0), prior.offset_sd, prior.scales[2]),
    }
    for name, (steps, initial_sd, scale) in walks.items():
        sd = numpyro.deterministic(f"mean_{name}_sd", scale * numpyro.sample(f"{name}_size", HalfNormal()))
        first, rest = Normal(0, jnp.hypot(initial_sd, sd)).log_prob(steps[0]), Normal(0, sd).log_prob(steps[1:])
        numpyro.factor(f"{name}_walk", first.sum() + rest.sum())
    return level, offsets


def _predictor(name: str, problem: Problem, prior: Process, common: Array, offsets: Array) -> Array:
    length, series = problem.logits.shape
    noise = signed(f"{name}_noise_sd", prior.scales[3], series) * normal(f"{name}_noise", length, series)
    return common[:, None] + offsets @ problem.contrasts + noise


def model(problem: Problem) -> None:
    length, series = problem.logits.shape
    season, slope = _season(problem), _slope("mean", problem.mean, length)
    if problem.centred:
        level, offsets = _centred(problem, slope, season)
    else:
        level, offsets = _non_centred("mean", problem.mean, slope, series, problem.guess.mean())
    logit_mean = _predictor("mean", problem, problem.mean, level + season, offsets)

    if prior := problem.dispersion:
        states = _non_centred("dispersion", prior, _slope("dispersion", prior, length), series, prior.initial_mean[0])
        log_precision = -_predictor("dispersion", problem, prior, *states)
    else:
        constant = problem.static["initial_mean"] + problem.static["initial_sd"] * normal("dispersion", series)
        log_precision = -jnp.broadcast_to(constant, (length, series))
    numpyro.factor("y", beta.logit_log_density(problem.guess, logit_mean, log_precision).sum(where=problem.observed))

    paths = {"mean_level": level, "mean_slope": slope[1:], "mean_seasonal": season}
    for name, path in (paths | {"mu": jax.nn.sigmoid(logit_mean), "precision": jnp.exp(log_precision)}).items():
        numpyro.deterministic(name, path[problem.times])
