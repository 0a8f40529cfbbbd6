"""The beta autoregression and the beta regression, as a NumPyro user would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

SHAPE, RATE = 2.0, 0.02


def autoregression(regressors: jax.Array, y: jax.Array) -> None:
    """A uniform prior on the simplex, which is what a truncated normal of variance 100 comes to within 0.5%."""
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(regressors.shape[1] + 1)))
    precision = numpyro.sample("precision", dist.Gamma(SHAPE, RATE))
    numpyro.sample("y", dist.BetaProportion(regressors @ weights[:-1], precision), obs=y)


def regression(mean: jax.Array, precision: jax.Array, y: jax.Array, noise: bool) -> None:
    """N(0, 10²) coefficients, and with `noise` a non-centred random effect whose scale is half-normal."""
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([mean.shape[1]]))
    log_precision = precision @ numpyro.sample("gamma", dist.Normal(0, 10).expand([precision.shape[1]]))
    if noise:
        shocks = numpyro.sample("shocks", dist.Normal().expand([len(y)]))
        log_precision += numpyro.sample("sd", dist.HalfNormal(0.5)) * shocks
    numpyro.sample("y", dist.BetaProportion(jax.nn.sigmoid(mean @ beta), jnp.exp(log_precision)), obs=y)


def order_probabilities(series: np.ndarray, max_order: int, seed: int) -> np.ndarray:
    """One chain of 1,000 draws for each order, and the marginal likelihoods from them by bridge sampling."""
    windows = np.lib.stride_tricks.sliding_window_view(series, max_order + 1)[:, ::-1]
    y, regressors = windows[:, 0], np.column_stack([np.ones(len(windows)), windows[:, 1:]])
    rng, evidence = np.random.default_rng(seed), []
    for order in range(1, max_order + 1):
        mcmc = MCMC(NUTS(autoregression), num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(jax.random.key(seed), regressors[:, : order + 1], y)
        evidence.append(_log_evidence(rng, jax.device_get(mcmc.get_samples()), regressors[:, : order + 1], y))
    return special.softmax(evidence)


def _log_evidence(rng: np.random.Generator, draws: dict, regressors: np.ndarray, y: np.ndarray) -> float:
    """Meng and Wong's iteration, between the posterior and a normal on the log ratios of the weights."""

    def log_ratio(points: np.ndarray) -> np.ndarray:
        log_weights = special.log_softmax(np.pad(points[:, :-1], [(0, 0), (0, 1)]), axis=1)
        mean, precision = np.exp(log_weights[:, :-1]) @ regressors.T, np.exp(points[:, -1:])
        a, b = mean * precision, (1 - mean) * precision
        likelihood = ((a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)).sum(axis=1)
        prior = special.gammaln(log_weights.shape[1]) + stats.gamma.logpdf(precision[:, 0], SHAPE, scale=1 / RATE)
        return likelihood + prior + log_weights.sum(axis=1) + points[:, -1] - normal.logpdf(points)

    points = np.log(np.column_stack([draws["weights"][:, :-1] / draws["weights"][:, -1:], draws["precision"]]))
    first, second = np.split(points, 2)
    normal = stats.multivariate_normal(first.mean(axis=0), np.cov(first.T))
    posterior, proposed = log_ratio(second), log_ratio(normal.rvs(len(second), rng))
    estimate = np.median(posterior)
    for _ in range(50):
        estimate += np.log(special.expit(proposed - estimate).mean() / special.expit(estimate - posterior).mean())
    return estimate
