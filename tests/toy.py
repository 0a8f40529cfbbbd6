"""Sampled models that compile at once. The chain of `Toy` is known exactly: an AR(1) about the mean logit."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.mixture import BetaMixture
from jaxbeta.inference.sampled import SampledModel
from jaxbeta_kernels.hamiltonian import Hamiltonian, Position
from jaxbeta_kernels.sampler import Sampler

LOG_PRECISION = 5.0
SPREAD = 0.05


class Info(NamedTuple):
    sweeps: jax.Array
    adapted: jax.Array
    diverging: jax.Array


class Drift(Sampler):
    """The state is the level and a count of sweeps; the tuning counts the calls of `adapt`."""

    def init(self, key, problem):
        level = problem["centre"] + jax.random.normal(key, dtype=problem["centre"].dtype)
        return (level, jnp.zeros((), int)), jnp.zeros((), int)

    def step(self, key, state, problem, tuning):
        memory, centre = problem["memory"], problem["centre"]
        shock = SPREAD * jnp.sqrt(1 - memory**2) * jax.random.normal(key, dtype=centre.dtype)
        sweeps = state[1] + 1
        return (centre + memory * (state[0] - centre) + shock, sweeps), Info(sweeps, jnp.full(2, tuning), sweeps == 77)

    def adapt(self, tuning, state, info, problem, iteration, warmup):
        return tuning + 1

    def record(self, state, problem):
        path = state[0] + 0 * jnp.nan_to_num(problem["logits"])
        return {"level": state[0], "mu": jax.nn.sigmoid(path), "fixed": problem["memory"]}

    def carried(self, state, problem):
        return {"final_sweep": state[1]}


class BatchedDrift(Drift):
    lanes: ClassVar[int] = 3


class Toy(SampledModel):
    """Each series is its own problem."""

    memory: float = 0.0
    batched: bool = eqx.field(default=False, static=True)

    warmup: ClassVar[int] = 50
    essential: ClassVar = ("level",)
    hidden: ClassVar = ("final_*",)

    def resolve(self, rates):
        return self

    def sampler(self, name):
        return BatchedDrift() if self.batched else Drift()

    def problems(self, rates):
        return [{"centre": np.nanmean(y), "memory": self.memory, "logits": y} for y in rates.logits.T]

    def label(self, draws, rates):
        dims = {3: ("chain", "draw", "series"), 4: ("chain", "draw", "time", "series")}
        arrays = {name: np.stack([one[name] for one in draws], axis=-1) for name in draws[0]}
        coords = {"time": rates.index.rename("time"), "series": list(rates.names)}
        return xr.Dataset({name: (dims[values.ndim], values) for name, values in arrays.items()}, coords)

    def conditional(self, groups, rates):
        return self.flat(groups, "level")[:, None], np.array(LOG_PRECISION, groups["posterior"]["level"].dtype)

    def predict(self, key, groups, rates, extended):
        level, log_precision = self.conditional(groups, rates)
        return BetaMixture(key, level.repeat(len(extended.index) - len(rates.index), axis=1), log_precision)

    def simulate(self, key, grid, parameters):
        level = np.full(len(grid.names), parameters.get("level", -1.0))
        values = BetaMixture(key, np.broadcast_to(level, (1, *grid.values.shape)), LOG_PRECISION).draws[0]
        truth = xr.Dataset({"level": ("series", level)}, {"series": list(grid.names)})
        return Rates(values, grid.index, grid.names, grid.frequency, grid.bounds), truth


class Planted(Hamiltonian):
    """The level has a normal mode at the centre, and another `gap` below it, in which every second chain starts."""

    def start(self, problem):
        zero = jnp.zeros_like(problem["centre"])
        below = 0 if self.axis is None else jax.lax.axis_index(self.axis) % 2
        return Position((zero - below * problem["gap"])[None], zero[None, None], zero * problem["logits"][:1]), ()

    def log_weight(self, position, problem, approximation):
        (x,) = position.shared
        modes = jnp.logaddexp(-(x**2) / 2, -((x + problem["gap"]) ** 2) / 2 - problem["depth"])
        return modes - (position.series**2).sum() / 2, ()

    def approximation(self, found, problem, so_far):
        return ()

    def named(self, position, problem, approximation):
        return {"level": problem["centre"] + SPREAD * position.shared[0]}, {}


class Wells(Toy):
    """Its chains adapt together. The lower mode's log density is less by `depth`, and `gap` is in units of `SPREAD`."""

    gap: float = 0.0
    depth: float = 0.0

    warmup: ClassVar[int] = 100

    def sampler(self, name):
        return Planted()

    def problems(self, rates):
        return [problem | {"gap": self.gap, "depth": self.depth} for problem in super().problems(rates)]


def table(seed=0):
    """Two monthly series in percent, with one gap."""
    values = 100 * expit(np.random.default_rng(seed).normal([-2.0, -1.0], 0.2, (24, 2)))
    values[5, 1] = np.nan
    return pd.DataFrame(values, pd.date_range("2020-01-01", periods=24, freq="MS"), ["north", "south"])
