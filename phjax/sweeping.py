"""A function over the outer product of named axes, in bounded memory and on every device."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from phjax._core import limits
from phjax._core.arguments import flag, is_traced, whole_number
from phjax._core.boundary import report_nan
from phjax._core.compilation import jit
from phjax._core.progress import progress_bar

_MEMORY_PER_DEVICE = 2**28
_MOST_POINTS_PER_DEVICE = 65_536


def sweep(
    fn: Callable[..., Any], /, *, chunk_size: int | None = None, progress: bool = True, **axes: Any
) -> Any:
    """`fn(**point)` at every point of the outer product of the axes, as NumPy arrays.

    Each result has one dimension per axis, in the order given, and then its own shape. `fn` may
    return any pytree. An axis is a vector, or a batched pytree such as the result of `bootstrap`.
    Work that does not depend on an axis is shared along it.

    The points go in chunks, split over all of `jax.devices()`. Under `jax.distributed`, every
    process makes the same call and gets the whole result.

    Args:
        fn: A JAX function of one point, with the axes' names as keywords.
        chunk_size: The most points on one device at a time. By default it follows from the memory
            that `fn` needs, to stay near 256 MB.
        progress: Whether long sweeps show a bar, which they do in a terminal or notebook only.
        **axes: The values along each axis.

    Examples:
        >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
        >>> ruin = lambda premium, u: ph.ruin.probability(model, u, premium=premium)
        >>> print(ph.sweep(ruin, premium=[1.25, 2.0], u=[0.0, 5.0, 10.0]).round(4))
        [[0.8    0.2943 0.1083]
         [0.5    0.041  0.0034]]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r:.80}.")
    if not axes:
        raise ValueError("sweep needs at least one axis, as in sweep(fn, u=[0.0, 1.0]).")
    values = [_axis(name, axis) for name, axis in axes.items()]
    names, shape = tuple(axes), tuple(len(jax.tree.leaves(axis)[0]) for axis in values)
    limits.check_grid(math.prod(shape))
    points = (
        _points_in_memory(fn, names, values)
        if chunk_size is None
        else whole_number("chunk_size", chunk_size, 1, limits.GRID)
    )

    mesh = Mesh(np.array(jax.devices()), ("tiles",))
    tile = _tile(shape, min(points, -(-math.prod(shape) // mesh.size)))
    counts = [-(-n // size) for n, size in zip(shape, tile, strict=True)]
    total, sharding = math.prod(counts), NamedSharding(mesh, PartitionSpec("tiles"))
    compute, results = _compiled(fn, names, mesh), None
    with progress_bar(total, "Sweep", flag("progress", progress) and jax.process_index() == 0) as bar:
        for first in range(0, total, mesh.size):
            corners = (
                np.array(np.unravel_index(np.minimum(first + np.arange(mesh.size), total - 1), counts)).T
                * tile
            )
            inputs = [_tiles_of(axis, corners[:, i], tile[i], sharding) for i, axis in enumerate(values)]
            outputs = compute(*inputs)
            outputs = (
                multihost_utils.process_allgather(outputs, tiled=True)
                if jax.process_count() > 1
                else jax.device_get(outputs)
            )
            if results is None:
                limits.check_grid(
                    sum(math.prod(shape + leaf.shape[1 + len(shape) :]) for leaf in jax.tree.leaves(outputs))
                )
                results = jax.tree.map(
                    lambda leaf: np.empty(shape + leaf.shape[1 + len(shape) :], leaf.dtype), outputs
                )
            _store(results, outputs, corners, tile)
            bar.update(min(mesh.size, total - first))
    report_nan(
        "phjax.sweep",
        "An argument is out of range there, or a method missed its tolerance: "
        "call fn at such a point to learn which.",
        results,
    )
    return results


def _axis(name: str, axis: Any) -> Any:
    if is_traced(axis):
        raise TypeError(
            f"The axis {name} cannot be traced, since sweep runs on the host. Use jax.vmap in a trace."
        )
    is_batch = hasattr(axis, "_is_batched")
    if isinstance(axis, list | tuple) and axis and hasattr(axis[0], "_is_batched"):
        if len({(jax.tree.structure(item), *map(np.shape, jax.tree.leaves(item))) for item in axis}) > 1:
            raise ValueError(f"The laws or models on the axis {name} must all have one form and one order.")
        axis, is_batch = jax.tree.map(lambda *leaves: np.stack(leaves), *axis), True
    arrays = jax.tree.map(np.asarray, axis) if is_batch else np.asarray(axis)
    leaves = jax.tree.leaves(arrays)
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise TypeError(f"The axis {name} must be numeric, got {axis!r:.80}.")
    if (is_batch and not axis._is_batched()) or any(
        not leaf.ndim or not len(leaf) or len(leaf) != len(leaves[0]) for leaf in leaves
    ):
        raise ValueError(
            f"The axis {name} must be a vector with at least one value, got {axis!r:.80}. "
            "Fix a constant inside fn."
        )
    return arrays


def _over_tile(fn: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    """One `vmap` for each axis, so that JAX batches only what depends on it."""

    def mapped(*point: Any) -> Any:
        return fn(**dict(zip(names, point, strict=True)))

    for i in reversed(range(len(names))):
        mapped = jax.vmap(mapped, in_axes=tuple(0 if j == i else None for j in range(len(names))))
    return mapped


@functools.lru_cache(maxsize=32)
def _compiled(fn: Callable[..., Any], names: tuple[str, ...], mesh: Mesh) -> Callable[..., Any]:
    def on_device(*tiles: Any) -> Any:
        result = _over_tile(fn, names)(*jax.tree.map(lambda leaf: leaf[0], tiles))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    # Each device runs its own loops to their own ends, with no communication.
    spec = PartitionSpec("tiles")
    return jit(jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))


def _points_in_memory(fn: Callable[..., Any], names: tuple[str, ...], values: list[Any]) -> int:
    point = jax.tree.map(lambda leaf: leaf[0], values)
    traced = jax.make_jaxpr(lambda *point: fn(**dict(zip(names, point, strict=True))))(*point)
    return int(np.clip(_MEMORY_PER_DEVICE // (8 * _largest_array(traced.jaxpr)), 1, _MOST_POINTS_PER_DEVICE))


def _largest_array(jaxpr: Any) -> int:
    """In bytes. A few arrays of this size are alive at once, which makes it a fair measure."""
    own = (
        math.prod(v.aval.shape) * v.aval.dtype.itemsize
        for eqn in jaxpr.eqns
        for v in eqn.outvars
        if hasattr(v.aval, "dtype")
    )
    return max([8, *own, *map(_largest_array, subjaxprs(jaxpr))])


def _tile(shape: tuple[int, ...], points: int) -> list[int]:
    """Halve the longest side until the tile is small enough: a square tile shares the most work."""
    tile = list(shape)
    while math.prod(tile) > points:
        longest = tile.index(max(tile))
        tile[longest] = -(-tile[longest] // 2)
    return tile


def _tiles_of(axis: Any, starts: np.ndarray, size: int, sharding: NamedSharding) -> Any:
    def distribute(leaf: np.ndarray) -> jax.Array:
        tiles = leaf[np.minimum(starts[:, None] + np.arange(size), len(leaf) - 1)]
        return jax.make_array_from_callback(tiles.shape, sharding, tiles.__getitem__)

    return jax.tree.map(distribute, axis)


def _store(results: Any, outputs: Any, corners: np.ndarray, tile: list[int]) -> None:
    for whole, tiles in zip(jax.tree.leaves(results), jax.tree.leaves(outputs), strict=True):
        for corner, values in zip(corners, tiles, strict=True):
            target = whole[
                tuple(slice(start, start + size) for start, size in zip(corner, tile, strict=True))
            ]
            target[...] = values[tuple(map(slice, target.shape))]
