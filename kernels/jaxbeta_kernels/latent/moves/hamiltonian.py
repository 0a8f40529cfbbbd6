"""One Hamiltonian trajectory of the dispersion's white variables, its noise, and the noise scales.

The first two are many and nearly standard normal. The integrator turns them exactly as that distribution would, and
only what is left of the density gives kicks, so a few long steps do where the leapfrog method would need many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform, normal_like, select
from jaxbeta_kernels.latent.model import NoiseScales, State
from jaxbeta_kernels.latent.moves.scales import Scalar
from jaxbeta_kernels.latent.moves.surrogate import Surrogate
from jaxbeta_kernels.latent.whitening import Point, Split

_LENGTH = 1.8
"""A little over the quarter turn that makes standard normal variables independent of where they started."""
_MOST_STEPS = 12
_REACH = 2.6
"""How far a lone series' noise scales go, in units of their deviation given everything else.

It falls with the fourth root of the number of series, or the stiffest of them would shorten a wide panel's steps.
"""


class Position(NamedTuple):
    """Also the shape of a momentum or a force."""

    turning: tuple[Split, Panel]
    """The white variables, and e₂."""
    drifting: tuple[NoiseScales, Panel | None]
    """The change in the noise scales, and in the mean's signal where data are missing, in units of their widths."""


class _Phase(NamedTuple):
    position: Position
    momentum: Position
    force: Position
    excess: Scalar
    """The log density, less the standard normal one of the turning variables."""

    @property
    def energy(self) -> Scalar:
        return _half_square((self.position.turning, self.momentum)) - self.excess


def _half_square(tree: PyTree) -> Scalar:
    return 0.5 * jax.tree.reduce(jnp.add, jax.tree.map(lambda x: (x**2).sum(), tree))


def _mixed(a: Scalar | float, x: PyTree, b: Scalar, y: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: a * x + b * y, x, y)


def _flow(x: Position, p: Position, time: Scalar) -> tuple[Position, Position]:
    cos, sin = jnp.cos(time), jnp.sin(time)
    moved = Position(_mixed(cos, x.turning, sin, p.turning), _mixed(1, x.drifting, time, p.drifting))
    return moved, p._replace(turning=_mixed(cos, p.turning, -sin, x.turning))


def move(
    key: PRNGKeyArray, surrogate: Surrogate, state: State, point: Point, curvature: NoiseScales, step: Scalar
) -> tuple[State, Scalar, tuple[NoiseScales, Panel]]:
    """Move from `state`, whose dispersion is at `point` in the surrogate's white variables.

    Returns the state once the mean has followed, the acceptance probability, and two gradients at the start for warm-up
    to average: the square of that in the noise scales, whose average is `curvature`, and that in the signal.
    """
    rescaling, whitening = surrogate.rescaling, surrogate.whitening
    widths, gap_widths = _REACH * len(curvature) ** -0.25 * jax.lax.rsqrt(curvature), rescaling.gap_widths()

    def place(position: Position) -> tuple[Point, State, Panel | float]:
        (white, noise), (scales, gaps) = position
        now = whitening.unwhiten(point.at.scales, white, point.filters)
        moved = state._replace(dispersion_noise=noise, noise_scales=state.noise_scales + widths * scales)
        return now, moved, 0.0 if gap_widths is None or gaps is None else gap_widths * gaps

    def excess(position: Position, probe: Panel) -> Scalar:
        """`probe` is zero, and is there for the gradient in the signal."""
        now, moved, gaps = place(position)
        sites = surrogate.likelihood(moved.with_dispersion(now.at.signal + probe), gaps)
        return whitening.log_prior(now.at) + sites + _half_square(position.turning)

    origin = Position(
        (whitening.restricted(point.white), state.dispersion_noise), jax.tree.map(jnp.zeros_like, (widths, gap_widths))
    )
    ((white, noise), drifting), normals = normal_like(key, (origin, jnp.zeros(3, step.dtype)))
    momentum, steps = Position((whitening.restricted(white), noise), drifting), jnp.minimum(_LENGTH / step, _MOST_STEPS)
    if rescaling.problem.static_precision:  # Other moves do all but the gaps.
        steps = jnp.minimum(steps, 4)
    step *= 1 + 0.3 * jnp.tanh(normals[2])
    probe = jnp.zeros_like(point.at.signal)

    def advance(count: Array, carry: tuple[_Phase, tuple]) -> tuple[_Phase, tuple]:
        """The first step has length zero and finds the density and force at the start, so they compile once."""
        last, time = carry[0], jnp.where(count > 0, step, 0)
        position, momentum = _flow(last.position, _mixed(1, last.momentum, time / 2, last.force), time)
        value, (force, slope) = jax.value_and_grad(excess, (0, 1))(position, probe)
        now = _Phase(position, _mixed(1, momentum, time / 2, force), force, value)
        return now, select(count > 0, carry[1], (value, ((force.drifting[0] / widths) ** 2, slope)))

    start = _Phase(origin, momentum, jax.tree.map(jnp.zeros_like, origin), jnp.zeros_like(step))
    stop = jnp.round(steps).astype(jnp.int32) + 1
    unknown = start.excess, (widths, probe)
    end, (before, gradients) = jax.lax.fori_loop(jnp.int32(0), stop, advance, (start, unknown))
    log_ratio = start._replace(excess=before).energy - end.energy
    now, moved, gaps = place(select(log_uniform(normals) < log_ratio, end.position, origin))
    return rescaling.apply(moved._replace(dispersion=whitening.state(now.at)), gaps), acceptance(log_ratio), gradients
