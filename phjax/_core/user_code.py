"""Functions that users write in `jax.numpy`: calls from either engine, and snapshots of what they compute.

A kernel on NumPy hands such a function back to JAX, which compiles it whole for a few input lengths. That
takes some hundredths of a second, where running it operation by operation would compile each.

JAX knows a function by its identity, and so keeps the values that its global variables had when it was first
compiled. A caller who never wrote `jit` does not expect that, so a snapshot compares the traced steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from phjax._core.compilation import jit
from phjax._core.engines import as_numpy
from phjax._core.namespace import on_numpy, using
from phjax._core.work import meter

_LENGTHS = (512, 8192)  # inputs are padded to one of these lengths, to limit recompilation


def called_whole(function: Partial, *static: Any) -> Any:
    """`function(*static)`, for a function that holds its arrays as a `Partial`."""
    return _on_jax(_whole, function, static) if on_numpy() else function(*static)


def called_on_array(function: Partial, x: Array) -> Array:
    """`function(x)`, for a function that acts on each element alone."""
    if not on_numpy():
        return function(x)
    return _in_chunks(_on_vector, function, np.ravel(x)).reshape(np.shape(x))


def called_at_each(function: Any, *vectors: Array) -> Array:
    """A function of single numbers, at each entry of some vectors of one length. Its own axes come last."""
    return _in_chunks(_at_each, function, *vectors) if on_numpy() else _mapped(function, *vectors)


def _mapped(function: Partial, *vectors: Array) -> Array:
    return jax.vmap(lambda *numbers: jnp.asarray(function(*numbers)))(*vectors)


_at_each = jit(_mapped)


@jit
def _on_vector(function: Partial, x: Array) -> Array:
    return jnp.broadcast_to(function(x), x.shape)


@functools.partial(jit, static_argnums=1)
def _whole(function: Partial, static: tuple[Any, ...]) -> Any:
    return function(*static)


def _in_chunks(compiled: Callable[..., Array], function: Partial, *vectors: Any) -> Any:
    count = len(vectors[0])
    length = _LENGTHS[count > _LENGTHS[0]]
    # The padding repeats the last point, which is one that the function was meant to see.
    places = np.minimum(np.arange(max(-(-count // length), 1) * length), count - 1).reshape(-1, length)
    columns = vectors if count else [np.ones(1, vector.dtype) for vector in vectors]
    chunks = [_on_jax(compiled, function, *(column[chunk] for column in columns)) for chunk in places]
    return np.concatenate(chunks)[:count]


def _on_jax(compiled: Callable[..., Any], *arguments: Any) -> Any:
    meter.count(0)
    with using(numpy=False), jax.core.eval_context():
        return jax.tree.map(as_numpy, compiled(*arguments))
