"""The verdict on many short chains, whose draws are made up: an AR(1) with a standard normal as its target."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

from jaxbeta.inference.diagnostics.convergence import Judge, Verdict
from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta.inference.diagnostics.ranks import normal_scores

SUPERCHAINS, TARGETS = 8, (1.01, 400)


def stationary(memory, chains, draws, rows=1, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(rows, chains, draws))
    shocks[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks)


def verdict(rows):
    """The faults, on which the judge of a growing run must agree."""
    faults = Verdict.of(list(map(str, range(len(rows)))), rows, SUPERCHAINS).faults(*TARGETS)
    posterior = xr.Dataset({"x": (("row", "chain", "draw"), rows)})
    assert Judge(*TARGETS, superchains=SUPERCHAINS).settled(posterior) == (not faults)
    return " ".join(faults)


@pytest.mark.parametrize(("memory", "chains", "draws"), [(0, 64, 100), (0.5, 256, 50), (0.8, 1024, 50), (0, 1024, 8)])
def test_converged_chains_pass_in_every_row(memory, chains, draws):
    rows = stationary(memory, chains, draws, rows=60)
    rows[:10], rows[10:20], rows[20:30] = np.exp(3 * rows[:10]), rows[10:20].round(), rows[20:30] > 2
    assert not verdict(rows)


@pytest.mark.parametrize("memory", [1, 0.9999, 0.99])
@pytest.mark.parametrize("chains", [1024, 4096])
def test_chains_that_hardly_move_fail_however_many_they_are(memory, chains):
    rows = stationary(memory, chains, 50)
    r_hat, ess = mixing(rows, SUPERCHAINS)
    assert r_hat < TARGETS[0]
    assert ess > TARGETS[1]
    assert "effective sample size is below" in verdict(rows)


@pytest.mark.parametrize("memory", [0.5, 0.8, 0.95, 0.99, 1])
@pytest.mark.parametrize("chains", [256, 1024])
def test_chains_that_all_begin_off_target_fail_or_are_near_it(memory, chains):
    rows = stationary(memory, chains, 50) + 0.7 * memory ** np.arange(50)
    assert verdict(rows) or abs(rows.mean()) < 1 / np.sqrt(TARGETS[1])


def test_chains_that_are_still_spreading_out_fail():
    assert "still drift" in verdict(stationary(0.7, 1024, 50) * np.linspace(0.8, 1, 50))


def test_starts_that_still_show_fail_below_the_usual_threshold():
    rows = stationary(0.5, 1024, 50) + np.tile([-0.07, 0.07], 512)[:, None]
    assert mixing(rows, SUPERCHAINS)[0] < TARGETS[0]
    assert "depend on where they began" in verdict(rows)


@pytest.mark.parametrize("seed", range(5))
def test_normal_scores_are_those_of_scipys_ranks(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(4, rng.integers(1, 9), rng.integers(2, 30)))
    rows[1], rows[2], rows[3] = rows[1].round(), rows[2].round(1), rows[3] > 0
    distances = np.abs(rows - np.median(rows, axis=(1, 2), keepdims=True))
    for found, values in zip(normal_scores(rows), (rows, distances), strict=True):
        ranks = stats.rankdata(values.reshape(4, -1), axis=1)
        np.testing.assert_allclose(found.reshape(4, -1), stats.norm.ppf((ranks - 0.375) / (rows[0].size + 0.25)))
