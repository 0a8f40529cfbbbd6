"""The shape that every MCMC sampler has, and the BlackJAX algorithm that follows from it."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Int, PRNGKeyArray, PyTree


class Sampler(eqx.Module):
    """One chain's moves, as pure functions of a *problem*: a pytree of arrays that holds the data and the priors.

    A sampler has only static fields, so equal samplers share a compilation and a batch of problems is one `vmap`.
    The *state* holds nothing computed from the problem's data unless `step` computes it anew. The *tuning* holds
    step sizes and the like: `adapt` changes it during warm-up, and `step` is exact for any fixed value of it.
    """

    lanes: ClassVar[int] = 1
    """How many chains to `vmap` on one CPU thread when there are many. Cheap sweeps gain from a batch."""

    def pooled(self, axis: str) -> Self | None:
        """The sampler whose chains adapt together along the axis of `vmap` with this name, if it gains from that.

        Its tuning may then have the fields `settled`, whether warm-up can end, and `leader`, the index along that
        axis of the chain that this one should go on from.
        """
        return None

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, problem: Any) -> tuple[PyTree, PyTree]:
        """A dispersed starting state, and the tuning that warm-up starts from."""

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any, problem: Any, tuning: Any) -> tuple[PyTree, Any]:
        """One sweep: the new state, and a named tuple of scalar statistics such as acceptance rates."""

    @abc.abstractmethod
    def adapt(
        self, tuning: Any, state: Any, info: Any, problem: Any, iteration: Int[Array, ""], warmup: Int[Array, ""]
    ) -> PyTree:
        """The tuning after sweep `iteration`, counted from 0, of `warmup`. Both counts may be traced."""

    @abc.abstractmethod
    def record(self, state: Any, problem: Any) -> dict[str, Array]:
        """The named quantities of one draw."""

    def carried(self, state: Any, problem: Any) -> dict[str, Array]:
        """What only forecasts need of a draw. A fit stores it with the record, and NumPyro's samples leave it out."""
        return {}

    def carry_over(self, state: Any, fresh: Any, problem: Any) -> PyTree:
        """Where a chain starts once its data have grown by some times: by default at `fresh`, which `init` gave.

        `state` is where it stopped, with the new times filled in from `fresh`. To start there, return it with
        whatever follows from its unknowns computed anew.
        """
        return fresh

    def carry_tuning(self, tuning: Any, state: Any, problem: Any) -> PyTree:
        """The earlier tuning for that chain, which starts at `state`. What it held for the new times may be stale."""
        return tuning

    def warm_up(self, key: PRNGKeyArray, problem: Any, sweeps: int) -> tuple[PyTree, PyTree]:
        """The state and the tuning after `sweeps` adaptive sweeps."""
        init_key, key = jax.random.split(key)

        def sweep(iteration: Int[Array, ""], carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            state, info = self.step(jax.random.fold_in(key, iteration), carry[0], problem, carry[1])
            return state, self.adapt(carry[1], state, info, problem, iteration, jnp.asarray(sweeps))

        return jax.lax.fori_loop(0, sweeps, sweep, self.init(init_key, problem))

    def algorithm(self, problem: Any, tuning: Any) -> SamplingAlgorithm:
        """The sampler at a fixed tuning, as BlackJAX runs it. Its position is a state."""

        def init(position: Any, rng_key: PRNGKeyArray | None = None) -> PyTree:
            return position

        def step(rng_key: PRNGKeyArray, state: Any) -> tuple[PyTree, Any]:
            return self.step(rng_key, state, problem, tuning)

        return SamplingAlgorithm(init, step)


def statistics_of(info: PyTree) -> dict[str, Array]:
    """Each leaf of a sweep's information as one number, named by its path."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="_"): jnp.mean(jnp.asarray(leaf, float))
        for path, leaf in jax.tree.leaves_with_path(info)
        if jnp.size(leaf)
    }


def standard_statistics(statistics: Mapping[str, Any]) -> dict[str, Any]:
    """A sampler's statistics under the two names that ArviZ knows, for NumPy or JAX arrays.

    `acceptance_rate` is the statistic `acceptance`, or the mean of all with "accept" in their names, or 1 if no move
    can be refused. `n_steps` is the statistic `n_steps` or `steps`, or 1 for a sweep that integrates no path.
    """
    rates = [value for name, value in statistics.items() if "accept" in name] or [1.0]
    return {
        "acceptance_rate": statistics.get("acceptance_rate", statistics.get("acceptance", sum(rates) / len(rates))),
        "n_steps": statistics.get("n_steps", statistics.get("steps", 1.0)),
    }
