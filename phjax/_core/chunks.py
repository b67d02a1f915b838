"""Maps in chunks, to bound memory. Chunks fit the cache on a CPU, and fill the memory of an accelerator."""

import functools
import heapq
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxprs_in_params

from phjax._core import control
from phjax._core.compilation import without_constants
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings

_VARIABLE = "PHJAX_BATCH_BYTES"
_FRACTION_OF_DEVICE = 1 / 8  # derivatives and the user's own arrays need the rest
_WITHOUT_A_REPORT = 1e9
_CACHE_BYTES = 2**20  # for the largest array of a chunk on a CPU
_FEWEST_VECTORISED = 16  # fewer elements gain too little to wait for each other's loops
_MOST_VECTORISED = 512
_LARGEST_ARRAYS = 16  # about so many of a kernel's largest arrays are alive at once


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


def map_in_cache(function: Callable[[Any], Any], elements: Any) -> Any:
    """`map_elements` for any function, with as many elements at once as fit the cache."""
    if on_numpy():
        return map_elements(function, elements)
    once = control.traced_once(function)
    example = jax.tree.map(lambda leaf: xp.zeros_like(leaf, shape=leaf.shape[1:]), elements)
    at_once = _CACHE_BYTES // max([8, *array_bytes(jax.make_jaxpr(once)(example))])
    return map_elements(
        once, elements, min(at_once, _MOST_VECTORISED) if at_once >= _FEWEST_VECTORISED else 1
    )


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


@functools.cache
def batch_bytes() -> float | None:
    """The memory that a batch may take, or None on a CPU, whose caches favour narrow batches."""
    if (text := os.environ.get(_VARIABLE)) is not None:
        try:
            given = float(text)
        except ValueError:
            given = math.nan
        if not 0 < given < math.inf:
            raise ValueError(f"{_VARIABLE} must be a positive number of bytes, such as 2e9, got {text!r}.")
        return given
    if jax.default_backend() == "cpu":
        return None
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return _WITHOUT_A_REPORT if limit is None else _FRACTION_OF_DEVICE * limit


def is_wide() -> bool:
    return batch_bytes() is not None and not on_numpy()


def width(function: Callable[..., Any], arguments: Any, on_cpu: int) -> int:
    """How much of the arguments' leading axis a vectorised function should take at once."""
    budget, count = batch_bytes(), len(jax.tree.leaves(arguments)[0])
    if budget is None or on_numpy() or count <= on_cpu:
        return on_cpu
    # A trial batch of one would hide the arrays that grow with the batch.
    trial = max(on_cpu, 2)
    example = jax.tree.map(lambda a: jax.ShapeDtypeStruct((trial, *a.shape[1:]), a.dtype), arguments)
    largest = heapq.nlargest(_LARGEST_ARRAYS, array_bytes(jax.make_jaxpr(function)(*example)))
    return max(on_cpu, int(budget * trial / max(sum(largest), 1)))


def array_bytes(traced: Any) -> Iterator[int]:
    """The size of each array that a traced function computes, in its loops and calls too."""
    for equation in without_constants(traced).eqns:
        kinds = [result.aval for result in equation.outvars if hasattr(result.aval, "shape")]
        yield from (kind.size * kind.dtype.itemsize for kind in kinds)
        for inner in jaxprs_in_params(equation.params):
            yield from array_bytes(inner)
