"""Arguments with batches of laws or models, as rows: each has one element of every batch.

A row keeps the other axes of the grid, so that its points share their work as they do for a single model.
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import is_traced
from phjax._core.chunks import map_in_cache
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable

Arguments = dict[Any, Any]
Shape = tuple[int, ...]

_MOST_KEPT = 64  # parts of models that rows may share, each perhaps with a table


class Rows:
    """`shapes` has each argument's shape in the grid. The rows span those of the `batches`."""

    def __init__(self, arguments: Arguments, shapes: dict[Any, Shape], batches: Collection[Any]) -> None:
        self.arguments, self.shapes, self.batches = arguments, shapes, batches
        self.shape = np.broadcast_shapes(*shapes.values())
        self.sizes = np.broadcast_shapes((1,) * len(self.shape), *(shapes[name] for name in batches))
        self.count = math.prod(self.sizes)
        self._axes = [i for i, size in enumerate(self.sizes) if size != 1]
        self._kept: dict[Any, Any] = {}

    def map(self, function: Callable[[Arguments], Any], leading: int = 0) -> Any:
        """The results on the whole grid, which comes after their `leading` axes."""
        structure: Any
        leaves, structure = jax.tree.flatten(self._each_leaf(self._by_row))
        own = {i: leaf for i, leaf in enumerate(leaves) if len(leaf) == self.count}

        def of_row(row: dict[int, Any]) -> Any:
            given = structure.unflatten([row[i] if i in row else leaf[0] for i, leaf in enumerate(leaves)])
            return function(self.arguments | given)

        if self.count == 1:
            return self.restore(jax.tree.map(lambda result: result[None], of_row({})), leading)
        return self.restore(map_in_cache(of_row, own), leading)

    def at(self, index: Shape) -> Arguments:
        """One row, for the host. Rows share the parts that they have in common, and so their tables."""

        def numbers(leaf: Any, rank: int) -> Any:
            padded = self._padded(leaf, rank)
            place = (
                slice(j, j + 1) if i in self._axes and padded.shape[i] > 1 else slice(None)
                for i, j in enumerate(index)
            )
            return padded[tuple(place)].reshape(self._in_a_row(padded.shape))

        def of_argument(name: Any, value: Any) -> Any:
            return (
                self._element(value, index)
                if isinstance(value, Immutable)
                else numbers(value, len(self.shapes[name]))
            )

        return self.arguments | {name: of_argument(name, self.arguments[name]) for name in self._in_the_grid}

    def portion(self, axis: int, places: np.ndarray) -> Arguments:
        """The arguments at these places along one axis of the grid."""

        def taken(leaf: Any, rank: int) -> Any:
            padded = self._padded(leaf, rank)
            return padded if padded.shape[axis] == 1 else padded.take(places, axis)

        return self.arguments | self._each_leaf(taken)

    def can_cut(self, axis: int) -> bool:
        """False if a static argument varies along it."""
        static = (shape for name, shape in self.shapes.items() if name not in self._in_the_grid)
        return np.broadcast_shapes((1,) * len(self.shape), *static)[axis] == 1

    def restore(self, stacked: Any, leading: int = 0, shape: Shape | None = None) -> Any:
        """From results with the rows on a first axis, to the grid."""
        shapes = (
            self._in_a_row(self._padded_shape(shape)) if name in self._in_the_grid else shape
            for name, shape in self.shapes.items()
        )
        inner, library = np.broadcast_shapes(*shapes), xp if is_traced(stacked) else np
        rows = library.broadcast_to(library.arange(self.count).reshape(self.sizes), shape or self.shape)
        columns = library.arange(math.prod(inner)).reshape(inner)

        def of_leaf(leaf: Any) -> Any:
            front, back = leaf.shape[1 : 1 + leading], leaf.shape[1 + leading + len(inner) :]
            table = library.moveaxis(leaf, 0, leading).reshape(*front, self.count * columns.size, *back)
            return table.take(rows * columns.size + columns, leading, mode="clip")

        return jax.tree.map(of_leaf, stacked)

    @functools.cached_property
    def _in_the_grid(self) -> list[Any]:
        """The arguments that are cut into rows. A static one reaches each row whole."""
        return [
            name
            for name, value in self.arguments.items()
            if self.shapes[name] and isinstance(value, Immutable | jax.Array | np.ndarray)
        ]

    def _each_leaf(self, function: Callable[[Any, int], Any]) -> Arguments:
        """`function(leaf, number of its axes that are in the grid)`."""

        def of_argument(value: Any) -> Any:
            if not isinstance(value, Immutable):
                return function(value, value.ndim)
            return value._with_leaves(
                function(one.value, len(one.batch_shape)) for one in value._parameters()
            )

        return {name: of_argument(self.arguments[name]) for name in self._in_the_grid}

    def _padded_shape(self, shape: Shape) -> Shape:
        return (1,) * (len(self.shape) - len(shape)) + shape

    def _padded(self, leaf: Any, rank: int) -> Any:
        return leaf.reshape((1,) * (len(self.shape) - rank) + leaf.shape)

    def _in_a_row(self, shape: Shape) -> Shape:
        """What is left of a padded shape in one row. Without leading ones, it shares plain code."""
        left = [1 if i in self._axes else size for i, size in enumerate(shape)]
        ones = next((i for i, size in enumerate(left[: len(self.shape)]) if size != 1), len(self.shape))
        return tuple(left[ones:])

    def _by_row(self, leaf: Any, rank: int) -> Any:
        """The leaf with a first axis for the rows, which has a length of one if it is the same in all."""
        padded = self._padded(xp.asarray(leaf), rank)
        if all(padded.shape[i] == 1 for i in self._axes):
            return padded.reshape(1, *self._in_a_row(padded.shape))
        whole = [self.sizes[i] if i in self._axes else size for i, size in enumerate(padded.shape)]
        in_front = xp.moveaxis(xp.broadcast_to(padded, whole), self._axes, range(len(self._axes)))
        return in_front.reshape(self.count, *self._in_a_row(padded.shape))

    def _element(self, batch: Immutable, index: Shape) -> Any:
        index = index[len(index) - len(batch.batch_shape) :]

        def within(shape: Shape) -> Shape:
            return tuple(i if size > 1 else 0 for i, size in zip(index, shape, strict=False))

        def of_part(part: Any) -> Any:
            if isinstance(part, Immutable):
                return self._element(part, index)
            return part[(*within(part.shape), ...)]

        key = id(batch), within(batch.batch_shape)
        element = self._kept.pop(key, None) or jax.tree.map(
            of_part, batch, is_leaf=lambda part: isinstance(part, Immutable) and part is not batch
        )
        self._kept[key] = element
        for oldest in list(self._kept)[:-_MOST_KEPT]:
            self._kept.pop(oldest, None)
        return element


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """`on_either_engine` for a function of single laws and numbers, which then broadcasts them all."""

    @functools.wraps(function)
    def mapped(*arguments: Any) -> Any:
        shapes = {
            i: one.batch_shape if isinstance(one, Immutable) else np.shape(one)
            for i, one in enumerate(arguments)
        }
        if not any(shapes.values()):
            return function(*arguments)
        return Rows(dict(enumerate(arguments)), shapes, shapes).map(lambda row: function(*row.values()))

    return on_either_engine(mapped)
