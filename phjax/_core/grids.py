"""Broadcasting that shares work: the costly arguments are met once each, not once per point."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.chunks import map_elements, map_in_chunks
from phjax._core.namespace import xp


class Grid:
    """Lays broadcast arguments out as a table: a row per value of the costly (outer) arguments.

    `outer` holds vectors with an entry per row. `inner` holds matrices, whose columns are the
    points that share a row's work; one that is the same in every row has a single row. The rows
    come in `runs` of equal length, along each of which only the last outer argument varies.
    """

    def __init__(self, outer: tuple[Any, ...], inner: tuple[Any, ...]) -> None:
        self._library: Any = np if all(isinstance(a, np.ndarray) for a in outer + inner) else xp
        lib, self.shape = self._library, np.broadcast_shapes(*(a.shape for a in outer + inner))
        rank = len(self.shape)
        outer_shape = np.broadcast_shapes((1,) * rank, *(a.shape for a in outer))
        first_shape = np.broadcast_shapes((1,) * rank, *(a.shape for a in outer[:-1]))
        row_axes = sorted((i for i in range(rank) if outer_shape[i] != 1), key=lambda i: first_shape[i] == 1)
        column_axes = [i for i in range(rank) if outer_shape[i] == 1]
        self._axes = row_axes + column_axes
        self.rows = math.prod(outer_shape)
        self.columns = math.prod(self.shape[i] for i in column_axes)
        self.runs = math.prod(first_shape)
        self.outer = tuple(lib.broadcast_to(a, outer_shape).transpose(self._axes).ravel() for a in outer)

        def table(array: Array) -> Array:
            padded = (1,) * (rank - array.ndim) + array.shape
            same_in_each_row = all(padded[i] == 1 for i in row_axes)
            shape = [1 if same_in_each_row and i in row_axes else n for i, n in enumerate(self.shape)]
            arranged = lib.broadcast_to(array, shape).transpose(self._axes)
            return arranged.reshape(1 if same_in_each_row else self.rows, self.columns)

        self.inner = tuple(map(table, inner))

    @property
    def table(self) -> Any:
        """The first of the inner arguments, with all its rows."""
        return self._library.broadcast_to(self.inner[0], (self.rows, self.columns))

    def restore(self, table: Any) -> Any:
        """From rows by columns, with any trailing axes, back to the broadcast shape."""
        arranged = table.reshape((*(self.shape[i] for i in self._axes), *table.shape[2:]))
        return self._library.moveaxis(arranged, range(len(self._axes)), self._axes)


def over_grid(
    kernel: Callable[..., Any],
    outer: tuple[Array, ...],
    inner: tuple[Array, ...] = (),
    *,
    rows_at_once: int = 256,
    points_at_once: int = 32_768,
) -> Any:
    """`kernel(*outer scalars, *inner vectors)` over a broadcast grid, in bounded memory.

    The kernel's results have a leading axis like the inner vectors, or none if there are none.
    """
    grid = Grid(tuple(map(xp.asarray, outer)), inner)
    count = len(outer)

    def row(*arguments: Array) -> Any:
        scalars, vectors = arguments[:count], arguments[count:]
        if not vectors:
            return jax.tree.map(lambda r: r[None], kernel(*scalars))
        return map_in_chunks(lambda *chunk: kernel(*scalars, *chunk), vectors, points_at_once)

    if grid.rows * grid.columns == 0:
        example = [xp.ones((), a.dtype) for a in outer] + [xp.ones(1, a.dtype) for a in inner]
        empty = control.eval_shape(row, *example)
        return jax.tree.map(lambda r: xp.zeros(grid.shape + r.shape[1:], r.dtype), empty)

    # What is the same in every row stays out of the batch, so that work on it alone is done once.
    arguments = [xp.asarray(a) for a in grid.outer + grid.inner]
    own = {i: a for i, a in enumerate(arguments) if len(a) == grid.rows}

    def with_the_rest(given: dict[int, Array]) -> Any:
        return row(*(given[i] if i in given else a[0] for i, a in enumerate(arguments)))

    def rows(given: dict[int, Array]) -> Any:
        if len(given[0]) == 1:
            return jax.tree.map(lambda r: r[None], with_the_rest({i: a[0] for i, a in given.items()}))
        return control.vmap(with_the_rest)(given)

    size = max(1, min(rows_at_once, points_at_once // grid.columns))
    return jax.tree.map(grid.restore, map_in_chunks(rows, (own,), size))


def over_points(kernel: Callable[[Array], Any], x: Array, *, points_at_once: int = 8192) -> Any:
    """A kernel of a vector, applied to an array of any shape in bounded memory."""
    if not x.size:
        example = control.eval_shape(kernel, xp.ones(1, x.dtype))
        return jax.tree.map(lambda r: xp.zeros(x.shape + r.shape[1:], r.dtype), example)
    results = map_in_chunks(kernel, (x.ravel(),), points_at_once)
    return jax.tree.map(lambda r: r.reshape(x.shape + r.shape[1:]), results)


def over_slices(kernel: Callable[..., Array], scalars: Array, *others: Array) -> Array:
    """`kernel(scalar, *arrays)` for each of the `scalars`, with the slices that broadcast against it."""
    shape = xp.broadcast_shapes(scalars.shape, *(a.shape for a in others))
    axes = [i + len(shape) - scalars.ndim for i, n in enumerate(scalars.shape) if n > 1]

    def stacked(array: Array) -> Array:
        padded = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
        spread = xp.broadcast_to(padded, [shape[i] if i in axes else n for i, n in enumerate(padded.shape)])
        moved = xp.moveaxis(spread, axes, range(len(axes)))
        return moved.reshape(scalars.size, *moved.shape[len(axes) :])

    results = map_elements(lambda slices: kernel(*slices), (scalars.ravel(), *map(stacked, others)))
    return xp.moveaxis(
        results.reshape((*(shape[i] for i in axes), *results.shape[1:])), range(len(axes)), axes
    )


def over_tiles(kernel: Callable[..., Array], grid: Grid, height: int, width: int) -> Array:
    """`kernel(*outer, points)` on tiles up to this size, in which only the last outer argument varies.

    That one, such as the horizon, is a vector in rising order, with a row of points for each entry.
    """
    *fixed, varying = (part.reshape(grid.runs, -1) for part in grid.outer)
    table = grid.table.reshape(*varying.shape, -1)

    def along_a_run(run: Array, *scalars: Array) -> Array:
        def band(entries: Array, points: Array) -> Array:
            return map_in_chunks(
                lambda own: kernel(*scalars, entries, own.T).T, (points.T,), width, widens=False
            ).T

        order = xp.argsort(stop_gradient(varying[run]))
        return map_in_chunks(band, (varying[run, order], table[run, order]), height, widens=False)[
            xp.argsort(order)
        ]

    values = over_grid(along_a_run, (xp.arange(grid.runs), *(part[:, 0] for part in fixed)), rows_at_once=1)
    return grid.restore(values.reshape(grid.rows, grid.columns))
