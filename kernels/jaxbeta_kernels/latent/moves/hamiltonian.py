"""One Hamiltonian trajectory of the dispersion's white variables, its noise, and the noise scales."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.moves.surrogate import Surrogate
from jaxbeta_kernels.latent.problem import NoiseScales, State
from jaxbeta_kernels.latent.splitting import LENGTH, Position, half_square, trajectory
from jaxbeta_kernels.latent.whitening import Point
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like

_MOST_STEPS = 12
_REACH = 2.6
"""How far a lone series' noise scales go, in units of their deviation given everything else.

It falls with the fourth root of the number of series, or the stiffest of them would shorten a wide panel's steps.
"""


def move(
    key: PRNGKeyArray, surrogate: Surrogate, state: State, point: Point, curvature: NoiseScales, step: Scalar
) -> tuple[State, Scalar, tuple[NoiseScales, Panel]]:
    """Move from `state`, whose dispersion is at `point` in the surrogate's white variables.

    Those and e₂ turn. The noise scales drift, and so does the mean's signal where data are missing.

    Returns the state once the mean has followed, the acceptance probability, and two gradients at the start for warm-up
    to average: the square of that in the noise scales, whose average is `curvature`, and that in the signal.
    """
    rescaling, whitening = surrogate.rescaling, surrogate.whitening
    widths, gap_widths = _REACH * len(curvature) ** -0.25 * jax.lax.rsqrt(curvature), rescaling.gap_widths()
    probe = jnp.zeros_like(point.at.signal)

    def place(position: Position) -> tuple[Point, State, Panel | float]:
        (white, noise), (scales, gaps) = position
        now = whitening.unwhiten(point.at.scales, white, point.filters)
        moved = state._replace(dispersion_noise=noise, noise_scales=state.noise_scales + widths * scales)
        return now, moved, 0.0 if gap_widths is None or gaps is None else gap_widths * gaps

    def excess(position: Position, probe: Panel) -> Scalar:
        """`probe` is zero, and is there for the gradient in the signal."""
        now, moved, gaps = place(position)
        sites = surrogate.likelihood(moved.with_dispersion(now.at.signal + probe), gaps)
        return whitening.log_prior(now.at) + sites + half_square(position.turning)

    def force(position: Position) -> tuple[Scalar, Position, tuple[NoiseScales, Panel]]:
        value, (gradient, slope) = jax.value_and_grad(excess, (0, 1))(position, probe)
        return value, gradient, ((gradient.drifting[0] / widths) ** 2, slope)

    still = jax.tree.map(jnp.zeros_like, (widths, gap_widths))
    origin = Position((whitening.restricted(point.white), state.dispersion_noise), still)
    ((white, noise), drifting), normals = normal_like(key, (origin, jnp.zeros(3, step.dtype)))
    most = 4 if rescaling.problem.static_precision else _MOST_STEPS  # Other moves then do all but the gaps.
    count = jnp.round(jnp.minimum(LENGTH / step, most)).astype(jnp.int32)
    momentum, step = Position((whitening.restricted(white), noise), drifting), step * (1 + 0.3 * jnp.tanh(normals[2]))
    end, log_ratio, gradients = trajectory(force, origin, momentum, step, count, (widths, probe), most=most)
    now, moved, gaps = place(select(log_uniform(normals) < log_ratio, end, origin))
    return rescaling.apply(moved._replace(dispersion=whitening.state(now.at)), gaps), acceptance(log_ratio), gradients
