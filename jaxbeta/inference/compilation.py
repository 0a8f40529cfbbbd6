"""Programs that are traced and compiled once for each structure and shape of their arguments."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jaxtyping import PyTree


class Program:
    """A traced function of flat arguments. It compiles when first asked to, in any thread."""

    def __init__(self, traced: Any) -> None:
        self.traced = traced
        self.shapes: PyTree = traced.out_info

    @functools.cached_property
    def executable(self) -> Callable[..., Any]:
        """The compiled function."""
        executable = self.traced.lower().compile()
        self.traced = None
        return executable

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.executable(*jax.tree.leaves(arguments))


def compiled(build: Callable[..., Any], options: tuple[Hashable, ...], arguments: tuple[PyTree, ...]) -> Program:
    """The function `build(*options)`, for arguments shaped like these."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _program(build, options, structure, shapes, jax.dtypes.canonicalize_dtype(float).name)


@functools.lru_cache(maxsize=96)
def _program(
    build: Callable[..., Any], options: tuple[Hashable, ...], structure: Any, shapes: tuple[Any, ...], dtype: str
) -> Program:
    function = build(*options)

    def chains(*leaves: Any) -> PyTree:
        return function(*structure.unflatten(leaves))

    return Program(jax.jit(chains).trace(*shapes))
