"""Maps in chunks, to bound memory. Chunks fit the cache on a CPU, and fill the memory of an accelerator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from phjax._core import control
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings
from phjax._core.widths import width


def map_in_chunks(
    function: Callable[..., Any], arguments: tuple[Any, ...], size: int, *, widens: bool = True
) -> Any:
    """Map a vectorised function over the leading axis. If it `widens`, an accelerator takes larger chunks.

    Unlike `lax.map(batch_size=...)`, it pads the last chunk and so compiles the function once.
    """
    count = len(jax.tree.leaves(arguments)[0])
    if widens:
        size = width(function, arguments, size)
    if count <= size:
        return function(*arguments)
    chunks = -(-count // size)
    size = -(-count // chunks)

    def split(array: Array) -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return xp.pad(array, padding, mode="edge").reshape(chunks, size, *array.shape[1:])

    results = control.map_rows(
        control.checkpoint(lambda chunk: function(*chunk)), jax.tree.map(split, arguments)
    )
    return jax.tree.map(lambda r: r.reshape(chunks * size, *r.shape[2:])[:count], results)


def map_elements(function: Callable[[Any], Any], elements: Any, at_once: int = 1) -> Any:
    """`lax.map`, with `at_once` elements vectorised in each step."""
    at_once = width(control.vmap(function), (elements,), at_once)
    if at_once == 1 or on_numpy():
        return control.map_rows(function, elements)
    return map_in_chunks(control.vmap(function), (elements,), at_once, widens=False)


def few_at_a_time(function: Callable[..., Any], *arguments: Any, at_once: int = 1) -> Any:
    """A call that `vmap` turns into a loop, for work whose memory or cost differs widely between elements.

    The function reads its arguments alone, and is not differentiated.
    """
    if on_numpy():
        return function(*arguments)
    function = own_settings()(function)
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def batched(_: int, is_batched: Any, *given: Any) -> Any:
        mapped = functools.partial(_over_the_batch, function, jax.tree.leaves(is_batched), at_once)
        results = few_at_a_time(mapped, *given)
        return results, jax.tree.map(lambda _: True, results)

    return call(*arguments)


def _over_the_batch(function: Callable[..., Any], is_batched: list[bool], at_once: int, *given: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(given)

    def of_one(own: dict[int, Array]) -> Any:
        return function(*structure.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return map_elements(of_one, {i: leaf for i, leaf in enumerate(leaves) if is_batched[i]}, at_once)
