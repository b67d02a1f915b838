"""The grid driver: it cuts a grid into tiles, and gives each cell to the first method that can solve it.

A cell is a row and a point. A row is a few costly numbers, such as a force of interest and a horizon, and a
point may be a level. Inside a kernel the tiles are the steps of a loop. On the host each is a compiled call,
and they run on several cores. There a method that no cell needs is never compiled, and grids of many shapes
share the code for one shape of tile.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core.autodiff.primitives import moving_only_if, nan_unless
from phjax._core.compilation import is_at_top_level
from phjax._core.grids import Grid, over_grid, over_tiles
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.threads import on_cores

FEWEST_SHARED = 8  # fewer rows are not worth compiling a second solver
_MOST_CELLS = 16_384  # in a tile of several rows, to stay in the cache


class Method(NamedTuple):
    """`solve(problem, *row, points)` returns a value for each point, and NaN where it fails.

    It gets one row and a vector of points. If it `shares_rows`, the last entry of the row is a vector in
    rising order, with a vector of points for each.
    """

    solve: Callable[..., Array]
    problem: Callable[[], Any]  # called only if some cell needs the method
    most_rows: int
    most_columns: int
    shares_rows: bool = False
    least_columns: int | None = None  # if given, the host pads rows to this length or to the most
    applies: Any = None  # a truth value that may be traced; None if it always does

    def height(self, width: int) -> int:
        return min(self.most_rows, _MOST_CELLS // min(width, self.most_columns))


def solve_grid(methods: Sequence[Method], rows: Sequence[Any], points: Any, *, trivial_point: float) -> Array:
    """The values on the broadcast grid. Each method gets the cells that those before it have left NaN.

    The other cells of its tiles hold the `trivial_point`, at which the solvers have nothing to do.
    """
    if is_at_top_level():
        grid = Grid(tuple(map(np.asarray, rows)), (np.asarray(points),))
        return jax.device_put(_on_the_host(methods, grid, trivial_point))
    is_worth_sharing = run_length(rows) >= FEWEST_SHARED and points.size > 0
    first, *others = (method for method in methods if is_worth_sharing or not method.shares_rows)
    values = _in_a_loop(first, rows, points)
    for method in others:
        values = _filled_in(values, method, rows, points, trivial_point)
    return values


def run_length(rows: Sequence[Any]) -> int:
    """How many rows differ in their last entry alone, by the shapes."""
    shapes = [np.shape(entry) for entry in rows]
    return math.prod(np.broadcast_shapes(*shapes)) // max(math.prod(np.broadcast_shapes(*shapes[:-1])), 1)


def _in_a_loop(method: Method, rows: Sequence[Any], points: Any) -> Array:
    arguments = (method.problem(), tuple(rows), points)
    # The NaN of a method that does not apply must not reach a gradient.
    problem, outer, points = (
        arguments if method.applies is None else moving_only_if(method.applies, arguments)
    )
    solve = functools.partial(method.solve, problem)
    if method.shares_rows:
        grid = Grid(tuple(map(xp.asarray, outer)), (xp.asarray(points),))
        values = over_tiles(solve, grid, method.height(grid.columns), method.most_columns)
    else:
        values = over_grid(
            solve, outer, (points,), rows_at_once=method.most_rows, points_at_once=method.most_columns
        )
    return values if method.applies is None else nan_unless(method.applies, values)


def _filled_in(
    values: Array, method: Method, rows: Sequence[Any], points: Any, trivial_point: float
) -> Array:
    """The method's values replace those that are NaN. A cell may have several values, on a last axis."""
    rank = max(np.ndim(entry) for entry in (*rows, points))
    is_left = xp.isnan(values) if method.applies is None else xp.isnan(values) & method.applies
    rest = xp.where(is_left.any(tuple(range(rank, values.ndim))), points, trivial_point)

    def unless_trivial(*arguments: Any) -> Array:
        nothing = xp.zeros(arguments[-1].shape + values.shape[rank:])
        return when_needed(xp.any(arguments[-1] != trivial_point), lambda: method.solve(*arguments), nothing)

    lazy = method._replace(solve=unless_trivial) if any(entry.size > 1 for entry in rows) else method
    return when_needed(is_left, lambda: _in_a_loop(lazy, rows, rest), values)


def _on_the_host(methods: Sequence[Method], grid: Grid, trivial_point: float) -> np.ndarray:
    values = np.full((grid.rows, grid.columns), np.nan)
    for method in methods:
        is_left = np.isnan(values)
        if is_left.any() and (method.applies is None or method.applies):
            rest = np.where(is_left, grid.table, trivial_point)
            values[is_left] = _tile_by_tile(method, grid.outer, rest, np.flatnonzero(is_left.any(1)))[is_left]
    return grid.restore(values)


def _tile_by_tile(method: Method, outer: Sequence[Any], points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The table of values, of which only these rows are solved. All tiles have one shape."""
    columns = points.shape[1]
    if method.least_columns is None:
        width = _even_size(columns, method.most_columns)
    else:
        width = method.least_columns if columns <= method.least_columns else method.most_columns
    padded = _padded(points, columns + -columns % width)
    bands: Any = _bands(rows, outer, method.height(width)) if method.shares_rows else rows
    problem, values = method.problem(), np.full(padded.shape, np.nan)

    def solve(tile: tuple[Any, slice]) -> None:
        *fixed, last = (entry[tile[0]] for entry in outer)
        values[tile] = method.solve(problem, *(np.ravel(one)[0] for one in fixed), last, padded[tile])

    on_cores(solve, [(band, slice(i, i + width)) for band in bands for i in range(0, columns, width)])
    return values[:, :columns]


def _bands(rows: np.ndarray, outer: Sequence[Any], most: int) -> list[np.ndarray]:
    """Groups of rows that differ in their last entry alone, which rises. Rows may come in any order."""
    entries = np.stack(outer)
    rows = rows[np.lexsort(entries[::-1, rows])]
    runs = np.split(rows, np.flatnonzero(np.diff(entries[:-1, rows]).any(0)) + 1)
    runs = [run for run in runs if len(run) >= FEWEST_SHARED]
    height = _even_size(max(map(len, runs), default=1), most)
    return [_padded(band, height) for run in runs for band in np.array_split(run, -(-len(run) // height))]


def _even_size(count: int, most: int) -> int:
    """The size of a part, when `count` is cut into the fewest equal parts of at most `most`."""
    return math.ceil(count / math.ceil(count / most))


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """The last entry is repeated along the last axis."""
    return array.take(np.arange(length), -1, mode="clip")
