"""A function over the outer product of named axes, in bounded memory and on every device."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from phjax._core import limits
from phjax._core.arguments import flag, is_traced, whole_number
from phjax._core.boundary import report_nan
from phjax._core.chunks import array_bytes
from phjax._core.compilation import jit
from phjax._core.progress import progress_bar
from phjax._core.pytree import Immutable
from phjax._core.user_code import Program
from phjax.laws.phase_type import PhaseType, with_order

_TILES = "tiles"
_MEMORY_PER_DEVICE = 2**28
_MOST_POINTS_PER_DEVICE = 65_536


def sweep(
    fn: Callable[..., Any], /, *, chunk_size: int | None = None, progress: bool = True, **axes: Any
) -> Any:
    """`fn(**point)` at every point of the outer product of the axes, as NumPy arrays.

    Each result has one dimension per axis, in the order given, and then its own shape. `fn` may
    return any pytree. An axis is a vector of numbers or of random keys, a list of laws or models, or
    a batch such as `bootstrap` returns. Phase-type laws in a list get phases that they never enter, up
    to the highest order. Work that does not depend on an axis is shared along it.

    The points go in chunks, split over all of `jax.devices()`, or over the automatic axes of the
    caller's mesh. Under `jax.distributed`, every process makes the same call and gets the whole
    result.

    Args:
        fn: A JAX function of one point, with the axes' names as keywords. Each sweep sees the
            present values of the variables that it reads.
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
    limits.check_grid(math.prod(_shape(values)))

    def at_point(*point: Any) -> Any:
        given = (part.wrapped() if isinstance(part, _Keys) else part for part in point)
        return fn(**dict(zip(axes, given, strict=True)))

    point = jax.tree.map(lambda leaf: leaf[0], values)
    traced = jax.make_jaxpr(at_point, axis_env=[(_TILES, jax.device_count())])(*point)
    points = (
        _points_in_memory(traced)
        if chunk_size is None
        else whole_number("chunk_size", chunk_size, 1, limits.GRID)
    )
    results = _evaluate(at_point, values, _placement(traced.consts), points, flag("progress", progress))
    reason = "An argument is out of range or a method missed its tolerance: call fn there to learn which."
    report_nan("phjax.sweep", reason, results, {})
    return results


def _evaluate(
    at_point: Callable[..., Any], values: list[Any], sharding: NamedSharding, points: int, progress: bool
) -> Any:
    shape, at_once = _shape(values), math.prod(sharding.mesh.shape[axis] for axis in sharding.mesh.auto_axes)
    tile = _tile(shape, min(points, -(-math.prod(shape) // at_once)))
    counts = [-(-n // size) for n, size in zip(shape, tile, strict=True)]
    total, compute, results = math.prod(counts), None, None
    with progress_bar(total, "Sweep", progress and jax.process_index() == 0) as bar:
        for first in range(0, total, at_once):
            chosen = np.minimum(first + np.arange(at_once), total - 1)
            corners = np.array(np.unravel_index(chosen, counts)).T * tile
            inputs = [_tiles_of(axis, corners[:, i], tile[i], sharding) for i, axis in enumerate(values)]
            compute = compute or _as_it_is_now(_on_devices(at_point, sharding), inputs, sharding.mesh)
            outputs = compute(inputs)
            outputs = (
                multihost_utils.process_allgather(outputs, tiled=True)
                if jax.process_count() > 1
                else jax.device_get(outputs)
            )
            results = _empty_results(outputs, shape) if first == 0 else results
            _store(results, outputs, corners, tile)
            bar.update(min(at_once, total - first))
    return results


def _shape(values: list[Any]) -> tuple[int, ...]:
    return tuple(len(jax.tree.leaves(axis)[0]) for axis in values)


def _placement(constants: list[Any]) -> NamedSharding:
    """How tiles are laid out: on the caller's mesh if one is set or `fn` reads from one, else on our own."""
    shardings = (c.sharding for c in constants if isinstance(c, jax.Array) and not is_traced(c))
    theirs = [jax.sharding.get_mesh(), *(s.mesh for s in shardings if isinstance(s, NamedSharding))]
    mesh = next((mesh for mesh in theirs if not mesh.empty), None)
    if mesh is None:
        mesh = Mesh(np.array(jax.devices()), (_TILES,), axis_types=(jax.sharding.AxisType.Auto,))
    return NamedSharding(mesh, PartitionSpec(mesh.auto_axes or None))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Keys:
    """Random keys as plain integers, which NumPy can cut into tiles."""

    data: Any
    kind: Any = dataclasses.field(metadata={"static": True})

    def wrapped(self) -> jax.Array:
        return jax.random.wrap_key_data(self.data, impl=self.kind)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _axis(name: str, axis: Any) -> Any:
    if is_traced(axis):
        raise TypeError(
            f"The axis {name} cannot be traced, since sweep runs on the host. Use jax.vmap in a trace."
        )
    is_list = isinstance(axis, list | tuple) and len(axis) > 0
    if is_list and all(map(_is_key, axis)):
        axis = jnp.stack(axis)
    if _is_key(axis):
        if not axis.ndim or not len(axis):
            raise ValueError(f"The axis {name} must be a vector of keys. Make one with jax.random.split.")
        return _Keys(np.asarray(jax.random.key_data(axis)), jax.random.key_impl(axis))
    is_batch = isinstance(axis, Immutable)
    if is_list and isinstance(axis[0], Immutable):
        axis, is_batch = _stacked(name, axis), True
    arrays = jax.tree.map(np.asarray, axis) if is_batch else np.asarray(axis)
    leaves = jax.tree.leaves(arrays)
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise TypeError(f"The axis {name} must be numeric, got {axis!r:.80}.")
    if (is_batch and not is_list and not axis.batch_shape) or any(
        not leaf.ndim or not len(leaf) or len(leaf) != len(leaves[0]) for leaf in leaves
    ):
        raise ValueError(
            f"The axis {name} must be a vector with at least one value, got {axis!r:.80}. "
            "Fix a constant inside fn."
        )
    return arrays


def _stacked(name: str, items: Any) -> Any:
    """The laws or models as one batch. Phase-type laws among them take the highest order in their place."""

    def is_phase_type(part: Any) -> bool:
        return isinstance(part, PhaseType)

    def stack(*parts: Any) -> Any:
        if all(map(is_phase_type, parts)):
            order = max(law.order for law in parts)
            parts = tuple(with_order(law, order) for law in parts)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

    try:
        return jax.tree.map(stack, *items, is_leaf=is_phase_type)
    except ValueError:
        raise ValueError(
            f"The laws or models on the axis {name} must all have one form, and may differ only in their "
            "numbers and in the orders of phase-type laws."
        ) from None


def _on_devices(at_point: Callable[..., Any], sharding: NamedSharding) -> Callable[..., Any]:
    def over_tile(tiles: list[Any]) -> Any:
        # One `vmap` for each axis, so that JAX batches only what depends on it.
        mapped = at_point
        for i in reversed(range(len(tiles))):
            mapped = jax.vmap(mapped, in_axes=tuple(0 if j == i else None for j in range(len(tiles))))
        return mapped(*tiles)

    def on_device(tiles: list[Any]) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], over_tile(jax.tree.map(lambda leaf: leaf[0], tiles)))

    if sharding.mesh.axis_names != (_TILES,):
        # A `shard_map` could not read the arrays that live on the caller's mesh.
        return jax.vmap(over_tile)
    # Each device runs its own loops to their own ends, with no communication.
    spec = sharding.spec
    return jax.shard_map(on_device, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False)


def _as_it_is_now(function: Callable[..., Any], inputs: list[Any], mesh: Any) -> Callable[..., Any]:
    """The function as it is now. It is traced on every sweep, and compiled only if its steps are new."""
    traced, example = jax.make_jaxpr(function, return_shape=True)(inputs)
    compiled, structure = _compiled(Program(traced)), jax.tree.structure(example)
    constants = [_for_mesh(constant, mesh) for constant in traced.consts]
    return lambda inputs: jax.tree.unflatten(structure, compiled(constants, *jax.tree.leaves(inputs)))


@functools.lru_cache(maxsize=32)
def _compiled(program: Program) -> Callable[..., Any]:
    return jit(lambda *arguments: program(*arguments))


def _for_mesh(constant: Any, mesh: Mesh) -> Any:
    """An array that is tied to other devices is copied to those of the mesh."""
    if (
        isinstance(constant, jax.Array)
        and constant.committed
        and constant.devices() != set(mesh.devices.flat)
    ):
        return jax.device_put(constant, NamedSharding(mesh, PartitionSpec()))
    return constant


def _empty_results(outputs: Any, shape: tuple[int, ...]) -> Any:
    def full_shape(tiles: np.ndarray) -> tuple[int, ...]:
        return shape + tiles.shape[1 + len(shape) :]

    limits.check_grid(sum(math.prod(full_shape(leaf)) for leaf in jax.tree.leaves(outputs)))
    return jax.tree.map(lambda leaf: np.empty(full_shape(leaf), leaf.dtype), outputs)


def _points_in_memory(traced: Any) -> int:
    """A few arrays of the largest size are alive at once, so that size is a fair measure."""
    largest = max([8, *array_bytes(traced)])
    return int(np.clip(_MEMORY_PER_DEVICE // (8 * largest), 1, _MOST_POINTS_PER_DEVICE))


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
