"""A process, or the whole mean, as one linear system."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import total
from jaxbeta_kernels.latent.blocks import Scales, UniformBlock
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.process import Process
from jaxbeta_kernels.statespace import System, Varying


def system_of(dynamics: Dynamics, scales: Scales, noise_variance: Float[Array, "series #time"]) -> System:
    """The signal plus normal noise."""
    shape, evolution = (len(noise_variance), dynamics.loading.shape[-1]), dynamics.evolution(scales)
    return System(
        *(evolution.initial_mean, evolution.initial_factor, evolution.transition, evolution.shock_factor),
        Varying(dynamics.spread_out(jnp.broadcast_to(dynamics.loading, (len(dynamics.loaded), *shape)).T)),
        Varying(jnp.broadcast_to(noise_variance, shape).T),
    )


def as_system(process: Process, scales: Scales, noise_variance: Float[Array, "series #time"]) -> System:
    """The system of a process. The own states enter by all their contrasts, in `fixed_basis`."""
    process = process.with_all_contrasts()
    noise_variance = jnp.broadcast_to(noise_variance, (process.series, process.common.loading.shape[-1]))
    return system_of(process.joint(process.fixed_basis()), process.joint_scales(scales), noise_variance)


def _independent(problem: Problem) -> list[Dynamics]:
    return [part for part in (problem.each.moving, problem.each.fixed) if part] if problem.each else []


def _scale_names(dynamics: Dynamics) -> list[str]:
    """As the posterior calls them."""
    names, shock = [], 0
    for block in dynamics.prior.blocks:
        if block.count and not isinstance(block, UniformBlock):
            entries = [f"factor[{row}, {column}]" for row, column in zip(*np.tril_indices(block.size), strict=True)]
            names += [f"{dynamics.shock_names[shock]}_{entry}" for entry in (entries if block.correlated else ["sd"])]
        shock += block.size
    return [f"mean_{name}" for name in names + [f"{name}_damping" for name, _ in dynamics.damped]]


def _check(problem: Problem, scales: Scales) -> None:
    shared, series = list(problem.mean.parts.values()), problem.mean.series
    heavy = [part.shock_names[shock] for part in shared + _independent(problem) for shock in part.heavy]
    if heavy := heavy + ["noise"] * ("mean_noise" in problem.noise_df):
        raise ValueError(
            f"The mean must be normal given its scales, but it has Student t shocks ({', '.join(dict.fromkeys(heavy))})"
            ". Name its components without df, or use the model's own sampler."
        )
    names = [name for part in shared for name in _scale_names(part)]
    own = _scale_names(problem.each.moving) if problem.each else []
    if scales.shape != (count := len(names) + series * len(own),):
        listed = ", ".join(names + [f"{name} of each of {series} series" for name in own]) or "every scale is known"
        raise ValueError(f"scales has shape {scales.shape}, where ({count},) was expected: {listed}.")


def whole_mean(problem: Problem, scales: Scales) -> tuple[Dynamics, Scales]:
    """The common states, the offsets' contrasts and then the independent states of each series, with their scales."""
    _check(problem, scales)
    process, series = problem.mean.with_all_contrasts(), problem.mean.series
    shared, own = jnp.split(scales, [process.prior.count])
    whole, found = process.joint(process.fixed_basis()), [process.joint_scales(shared)]
    for part in _independent(problem):
        for number, only in enumerate(jnp.eye(series, dtype=scales.dtype)):
            copy = jax.tree.map(lambda x, number=number: x[number], part)
            whole = Process(whole, copy, contrasts=1, series=series).joint(only[None])
    return whole, jnp.concatenate([*found, own.reshape(len(own) // series, series).T.ravel()])


def named_states(problem: Problem, states: Float[Array, "state time"]) -> dict[str, Float[Array, "time *series"]]:
    """The states of `whole_mean`, as the posterior calls them."""
    process = problem.mean.with_all_contrasts()
    copies = [(process.own, process.contrasts)] if process.own else []
    copies += [(part, process.series) for part in _independent(problem)]
    common, *others = jnp.split(states, np.cumsum([process.common.size] + [part.size * n for part, n in copies]))[:-1]
    paths = [(process.common, common)]
    for (part, count), rows in zip(copies, others, strict=True):
        path = jnp.moveaxis(rows.reshape(count, part.size, -1), 0, -1)
        paths.append((part, total(path[..., None] * process.fixed_basis(), 2) if part is process.own else path))
    return {f"mean_{name}": path[np.array(summed)].sum(0) for part, path in paths for name, summed in part.outputs}
