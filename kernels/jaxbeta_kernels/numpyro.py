"""Any `Sampler` as a kernel for `numpyro.infer.MCMC`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from numpyro.infer.mcmc import MCMCKernel

from jaxbeta_kernels.sampler import Sampler, standard_statistics, statistics_of


class KernelState(NamedTuple):
    """A chain as NumPyro carries it. `z` is the sampler's record, and `i` counts the sweeps."""

    z: dict[str, Array]
    state: PyTree
    tuning: PyTree
    info: PyTree
    i: Int[Array, ""]
    warmup: Int[Array, ""]
    rng_key: PRNGKeyArray

    @property
    def acceptance_rate(self) -> Float[Array, "*chain"]:
        return self._statistics()["acceptance_rate"]

    @property
    def n_steps(self) -> Float[Array, "*chain"]:
        return self._statistics()["n_steps"]

    @property
    def diverging(self) -> Bool[Array, "*chain"]:
        return self._statistics()["diverging"]

    def _statistics(self) -> dict[str, Array]:
        def of_one(info: PyTree, _: Array) -> dict[str, Array]:
            found = statistics_of(info)
            standard = standard_statistics(found) | {"diverging": found.get("diverging", 0) > 0}
            return jax.tree.map(jnp.asarray, standard)

        return (jax.vmap(of_one) if self.i.ndim else of_one)(self.info, self.i)


class SamplerKernel(MCMCKernel):
    """`MCMC(SamplerKernel(sampler), …).run(key, problem)`, with sequential, parallel or vectorized chains.

    The sampler adapts for `num_warmup` sweeps. The samples are its records, `init_params` may be one of its states,
    and `extra_fields=["info"]` collects its statistics. `arviz.from_numpyro` takes the result.
    """

    model = None
    """ArviZ asks a kernel for its NumPyro model."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "acceptance_rate", "n_steps", "diverging"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> KernelState:
        single = rng_key.ndim == (0 if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key) else 1)
        problem = _problem(*model_args, **model_kwargs)
        return (_start if single else _start_each)(self.sampler, rng_key, init_params, problem, num_warmup)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        problem = _problem(*model_args, **model_kwargs)
        if state.i.ndim == 0:
            return _sweep(self.sampler, state, problem, state.i < state.warmup)
        # NumPyro leaves "vectorized" to the kernel. One flag for all chains keeps `adapt` a true branch.
        return jax.vmap(lambda chain: _sweep(self.sampler, chain, problem, state.i[0] < state.warmup[0]))(state)


def _problem(problem: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, problem)


@jax.jit
def _step(sampler: Sampler, key: Array, state: PyTree, problem: PyTree, tuning: PyTree) -> tuple[PyTree, PyTree]:
    return sampler.step(key, state, problem, tuning)


@jax.jit
def _start(sampler: Sampler, key: Array, given: PyTree, problem: PyTree, warmup: Any) -> KernelState:
    key, init_key = jax.random.split(key)
    state, tuning = sampler.init(init_key, problem)
    state = state if given is None else given
    info = jax.tree.map(jnp.zeros_like, _step.eval_shape(sampler, key, state, problem, tuning)[1])
    chain = KernelState(sampler.record(state, problem), state, tuning, info, jnp.int32(0), jnp.int32(warmup), key)
    return jax.tree.map(lambda leaf: leaf if leaf is key else jnp.asarray(leaf, jnp.result_type(leaf)), chain)


@jax.jit
def _start_each(sampler: Sampler, keys: Array, given: PyTree, problem: PyTree, warmup: Any) -> KernelState:
    return jax.vmap(lambda key, state: _start(sampler, key, state, problem, warmup))(keys, given)


def _sweep(sampler: Sampler, chain: KernelState, problem: PyTree, adapting: Array) -> KernelState:
    key, step_key = jax.random.split(chain.rng_key)
    state, info = _step(sampler, step_key, chain.state, problem, chain.tuning)
    tuning = jax.lax.cond(
        adapting,
        lambda: sampler.adapt(chain.tuning, state, info, problem, chain.i, chain.warmup),
        lambda: chain.tuning,
    )
    return KernelState(sampler.record(state, problem), state, tuning, info, chain.i + 1, chain.warmup, key)
