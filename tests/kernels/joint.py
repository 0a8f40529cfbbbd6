"""A test of the joint distribution of unknowns and data (Geweke 2004), for a sampler whose coordinates depend on data.

Each replicate draws the unknowns and the data from the prior, and runs a chain on those data until it has forgotten its
start. Given the data, the truth and the chain's last draw are then exchangeable, so any statistic has the same mean in
both. The replicates are independent, so each difference has an exact standard error.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, rankdata

from jaxbeta_kernels.loops import compiler_options

LANES = 64
"""The replicates of one call. Their number must be a multiple of it."""


def compiled(function):
    """As a fit compiles its programs."""
    return jax.jit(function, compiler_options=compiler_options("cpu"))


def last_draws(sampler, problem, values, warmup=30, sweeps=15):
    """What is recorded and carried after `warmup` adaptive sweeps and `sweeps` more, for each of a stack of values."""
    problem = jax.tree.map(lambda x: jnp.asarray(x, values.dtype if np.asarray(x).dtype.kind == "f" else None), problem)
    keys = jax.random.split(jax.random.key(1), len(values)).reshape(-1, LANES)
    batches = zip(keys, values.reshape(-1, LANES, *values.shape[1:]), strict=True)
    found = [_chains(sampler)(*batch, problem, np.int32(warmup), np.int32(sweeps)) for batch in batches]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *found)


@functools.cache
def _chains(sampler):
    def chain(key, values, problem, warmup, sweeps):
        problem = dataclasses.replace(problem, values=values)
        init_key, key = jax.random.split(key)

        def sweep(iteration, carry):
            state, tuning = carry
            state, info = sampler.step(jax.random.fold_in(key, iteration), state, problem, tuning)
            adapt = functools.partial(sampler.adapt, tuning, state, info, problem, iteration, warmup)
            return state, jax.lax.cond(iteration < warmup, lambda: adapt(), lambda: tuning)

        state, _ = jax.lax.fori_loop(np.int32(0), warmup + sweeps, sweep, sampler.init(init_key, problem))
        return sampler.record(state, problem) | sampler.carried(state, problem)

    return compiled(jax.vmap(chain, (0, 0, None, None, None)))


def scores(truth, draws, values):
    """The z-score, by name, of each statistic's difference between the draws and the truth.

    The statistics are of ranks: each number, and each path's roughness; the square of each, and its product with what
    the data predict of it; and the products of the averages of any two quantities.

    Args:
        truth: Arrays by name, with a first axis of replicates. A path has time next.
        draws: The same from the chains. They must be finite, so that no fault is found by a NaN alone.
        values: The data, by replicate and time.
    """
    pairs = {name: np.stack([true, draws[name]]) for name, true in truth.items()}
    faulty = [name for name, pair in pairs.items() if not np.isfinite(pair).all()]
    assert not faulty, f"Not finite: {faulty}"
    paths = {name: pair for name, pair in pairs.items() if pair.shape[2:3] == values.shape[1:2]}
    pairs |= {f"roughness of {name}": np.abs(np.diff(pair, axis=2)).mean(2) for name, pair in paths.items()}
    ranks = {
        name: _ranks(pair.reshape(2 * len(values), -1)).reshape(2, len(values), -1) for name, pair in pairs.items()
    }

    data = np.nan_to_num(values.reshape(*values.shape[:2], -1), nan=0, posinf=1e3, neginf=-1e3)
    changes = np.abs(np.diff(data, axis=1)).mean(1)
    basis = np.linalg.qr(_ranks(np.hstack([data.reshape(len(data), -1), changes])))[0]
    statistics = {}
    for name, rank in ranks.items():
        # The prediction treats the truth and the draw alike, so they remain exchangeable.
        predicted = basis @ (basis.T @ rank.mean(0))
        statistics |= {name: rank, f"spread of {name}": (rank - predicted) ** 2, f"{name} by data": rank * predicted}
    statistics |= {f"average {name}": x.mean(-1, keepdims=True) for name, x in statistics.items()}
    averages = [(name, rank.mean(-1, keepdims=True)) for name, rank in ranks.items()]
    statistics |= {f"{a} by {b}": x * y for n, (a, x) in enumerate(averages) for b, y in averages[:n]}

    found = {}
    for name, (true, drawn) in statistics.items():
        change = drawn - true
        for number in np.flatnonzero(change.std(0) > 1e-6):
            found[f"{name} [{number}]"] = change[:, number].mean() / change[:, number].std() * len(values) ** 0.5
    return found


def _ranks(x):
    """Between −½ and ½ along the first axis. Numbers that differ only by rounding are tied."""
    return (rankdata(np.asarray(x, float).round(6), axis=0) - 0.5) / len(x) - 0.5


def excesses(scores):
    """Those beyond the limit that chance exceeds in one run of a thousand, the largest first."""
    limit = norm.isf(0.0005 / len(scores))
    ordered = sorted(scores.items(), key=lambda item: -abs(item[1]))
    return {name: round(float(z), 1) for name, z in ordered if abs(z) > limit}
