"""The seasonal part of the mean, from a fit's draws."""

import re
from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from jaxbeta.errors import InputError
from jaxbeta_kernels.latent.problem import Problem

_SEASON = re.compile(r"(own_)?seasonal(_offset)?(_\d+)?")


def effects(
    problem: Problem, stored: Collection[str], draws: Callable[[str], np.ndarray]
) -> list[Float[np.ndarray, "sample time #series"]]:
    """What each season adds to the predictor. One that was not `stored` but never moves follows from its last state."""
    parts, found = dict(problem.mean.parts), []
    if problem.each:
        parts |= {"each": problem.each.moving} | ({"fixed": problem.each.fixed} if problem.each.fixed else {})
    for kind, dynamics in parts.items():
        matrix = np.reshape(dynamics.matrix, (-1, dynamics.size, dynamics.size))[0]
        blocks = connected_components(matrix != 0, directed=False)[1]
        for output, summed in dynamics.outputs:
            # A coefficient's state stays as it is, and its covariate may have any name.
            if not _SEASON.fullmatch(output) or matrix[summed[0], summed[0]] == 1:
                continue
            name, states = f"mean_{output}", np.flatnonzero(np.isin(blocks, blocks[list(summed)]))
            if name in stored:
                found.append(np.atleast_3d(draws(name)))
            elif np.isin(states, dynamics.driven).any():
                raise InputError(
                    f"This fit did not store {name}, a season that moves. Fit again with keep='*seasonal*', and if "
                    "need be more memory."
                )
            else:
                final = draws(f"final_mean_{kind}")
                final = final.reshape(len(final), -1, dynamics.size)[..., states]
                rows = _loadings(matrix[np.ix_(states, states)], np.isin(states, summed), problem)
                found.append(rows @ final.swapaxes(1, 2))
    return found


def _loadings(transition: np.ndarray, weights: np.ndarray, problem: Problem) -> Float[np.ndarray, "time state"]:
    """The effect at each time of the states at the problem's origin."""
    rows = [weights @ np.linalg.matrix_power(transition, -int(problem.origin))]
    for _ in problem.values[1:]:
        rows.append(rows[-1] @ transition)
    return np.array(rows)
