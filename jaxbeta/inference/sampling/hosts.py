"""Chains over the hosts that `jax.distributed` has joined.

Each host runs a share of the lanes and learns the others' results after every leg. So all hold the whole run, take the
same decisions, and return the same fit.
"""

import hashlib
import math
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Int, PyTree

from jaxbeta.errors import InputError
from jaxbeta.inference.sampling.lanes import Lanes, Store
from jaxbeta.inference.sampling.program import Leg
from jaxbeta.inference.sampling.run import Leaves


def are_several() -> bool:
    """Whether there are other hosts, and `jax.default_device` has not kept this thread's work to its own."""
    return jax.default_device.value is None and jax.process_count() > 1


def gathered(tree: PyTree) -> PyTree:
    """Every host's arrays, end to end along their first axis. They travel as bytes, so no device rounds them."""
    leaves, structure = jax.tree.flatten(tree)
    content = np.concatenate([np.ascontiguousarray(leaf).reshape(-1).view(np.uint8) for leaf in leaves])
    # Each size of message is a program to compile, so there are few.
    message = np.pad(content, (0, 2 ** max(len(content), 1024).bit_length() - len(content)))
    parts = np.split(multihost_utils.process_allgather(message), np.cumsum([leaf.nbytes for leaf in leaves]), 1)
    joined = [
        part.flatten().view(leaf.dtype).reshape(len(part) * len(leaf), *leaf.shape[1:])
        for part, leaf in zip(parts, leaves, strict=False)
    ]
    return jax.tree.unflatten(structure, joined)


def require_agreement(description: str, fault: str) -> None:
    """Refuse, on every host, unless all have this description."""
    digests = gathered(np.frombuffer(hashlib.sha256(description.encode()).digest(), np.uint8)[None])
    if len(others := np.flatnonzero((digests != digests[0]).any(1))):
        raise InputError(f"Host {others[0]} of jax.distributed differs from host 0 in {fault}")


class SharedLanes(Lanes):
    """The lanes of all hosts. Their shares are equal, so the last may repeat some of the first lanes."""

    splits_pools = False  # The shares are whole pools, on which all hosts must agree.

    def share(self, lanes: int) -> int:
        return math.ceil(lanes / jax.process_count() / self.pool_size) * self.pool_size

    def select(self, lanes: Int[np.ndarray, " lane"]) -> None:
        self.selected = lanes
        self.own = np.resize(lanes, (jax.process_count(), self.share(len(lanes))))[jax.process_index()]
        super().select(self.own)

    def agreed(self, seconds: float) -> float:
        return float(gathered(np.array([seconds])).max())

    def start(self, leaves: Leaves) -> None:
        super().start(leaves)
        self._exchange(leaves)

    def carry_over(self, leaves: Leaves, earlier: Leaves) -> None:
        super().carry_over(leaves, earlier)
        self._exchange(leaves)

    def advance(self, leaves: Leaves, leg: Leg, store: Store | None) -> None:
        found: dict[int, Any] = {}
        super().advance(leaves, leg, store and (lambda lanes, *results: found.update({lanes[0]: results})))
        self._exchange(leaves)
        if store:
            own = jax.tree.map(lambda *parts: np.concatenate(parts), *(found[tile.lanes[0]] for tile in self.tiles))
            store(self.selected, *self._of_all(own))

    def _of_all(self, own: PyTree) -> PyTree:
        return jax.tree.map(lambda rows: rows[: len(self.selected)], gathered(own))

    def _exchange(self, leaves: Leaves) -> None:
        for name, rows in self._of_all({name: leaf[self.own] for name, leaf in leaves.items()}).items():
            leaves[name][self.selected] = rows
