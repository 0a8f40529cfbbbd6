from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from jaxbeta_kernels.statespace import System, Varying


def _dense(system, y):
    """The posterior by conditioning one joint Gaussian of z = (ε, w₁, …, w_T), in which the states are affine."""
    times = len(y)
    transition, factor, loading, noise = (
        np.asarray(part.values) if isinstance(part, Varying) else np.stack([part] * times) for part in system[2:]
    )
    states, initial = system.initial_factor.shape
    shocks = factor.shape[-1]
    means, maps = [system.initial_mean], [np.hstack([system.initial_factor, np.zeros((states, times * shocks))])]
    for t in range(times):
        means.append(transition[t] @ means[-1])
        maps.append(transition[t] @ maps[-1])
        maps[-1][:, initial + t * shocks : initial + (t + 1) * shocks] += factor[t]
    means, maps, seen = np.array(means), np.array(maps), ~np.isnan(y)
    design, error = (loading @ maps[1:])[seen], (y - np.einsum("tis,ts->ti", loading, means[1:]))[seen]
    covariance = np.linalg.inv(np.eye(maps.shape[-1]) + design.T @ (design / noise[seen][:, None]))
    mean = covariance @ design.T @ (error / noise[seen])
    data_covariance = design @ design.T + np.diag(noise[seen])
    return SimpleNamespace(
        error=error,
        data_covariance=data_covariance,
        log_likelihood=multivariate_normal.logpdf(error, cov=data_covariance),
        mean=means + maps @ mean,
        covariance=maps @ covariance @ maps.mT,
        standardised_mean=mean,
        standardised_covariance=covariance,
    )


def _random_system(seed, times=5, series=2):
    """Everything varies in time, m₀ = 100, both factors are singular, and some values are missing."""
    rng = np.random.default_rng(seed)
    system = System(
        np.full(3, 100.0),
        rng.normal(size=(3, 2)),
        Varying(0.6 * rng.normal(size=(times, 3, 3))),
        Varying(rng.normal(size=(times, 3, 1))),
        Varying(rng.normal(size=(times, series, 3))),
        Varying(rng.uniform(0.2, 2, (times, series))),
    )
    state, y = system.initial_mean, rng.normal(size=(times, series))
    for t in range(times):
        state = system.transition.values[t] @ state
        y[t] += system.loading.values[t] @ state
    y[rng.integers(times)] = y[rng.integers(times), rng.integers(series)] = np.nan
    return system, y


def _seasonal_system(period=12, initial_sd=1.0, shock_sd=(0.03, 0.003, 0.01), noise=1e-2):
    season = np.eye(period - 1, k=-1)
    season[0] = -1
    unit = np.eye(period + 1)
    transition = block_diag([[1.0, 1.0], [0.0, 1.0]], season)
    loading = (unit[0] + unit[2])[None]
    return System(unit[0] * 0, initial_sd * unit, transition, unit[:, :3] * shock_sd, loading, np.array([noise]))


@pytest.fixture(scope="session")
def dense():
    return _dense


@pytest.fixture(scope="session")
def random_system():
    return _random_system


@pytest.fixture(scope="session")
def seasonal_system():
    return _seasonal_system
