"""The grid driver: it cuts a grid into tiles, and gives each cell to the first method that can solve it.

A cell is a rate, a horizon and a point, such as a force of interest, a time and a level. Inside a kernel the
tiles are the steps of a loop. On the host each is a compiled call, and they run on several cores. There a
method that no cell needs is never compiled, and grids of many shapes share the code for one shape of tile.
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
from phjax._core.grids import Grid, over_grid, over_horizon_tiles
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.threads import on_cores

_FEWEST_SHARED_HORIZONS = 8  # fewer are not worth compiling a second solver
_MOST_CELLS = 16_384  # in a tile of several horizons, to stay in the cache


class Method(NamedTuple):
    """`solve(problem, rate, t, points)` returns a value for each point, and NaN where it fails.

    It gets one rate, one t and a vector of points. If it `shares_horizons`, it gets one rate, a vector of t
    in rising order, and a row of points for each t.
    """

    solve: Callable[..., Array]
    problem: Callable[[], Any]  # called only if some cell needs the method
    most_rows: int
    most_columns: int
    shares_horizons: bool = False
    least_columns: int | None = None  # if given, the host pads rows to this length or to the most
    applies: Any = None  # a truth value that may be traced; None if it always does

    def height(self, width: int) -> int:
        return min(self.most_rows, _MOST_CELLS // min(width, self.most_columns))


def solve_grid(methods: Sequence[Method], rate: Any, t: Any, points: Any, *, trivial_point: float) -> Array:
    """The values on the broadcast grid. Each method gets the cells that those before it have left NaN.

    The other cells of its tiles hold the `trivial_point`, at which the solvers have nothing to do.
    """
    if is_at_top_level():
        return jax.device_put(
            _on_the_host(
                methods, Grid((np.asarray(rate), np.asarray(t)), (np.asarray(points),)), trivial_point
            )
        )
    horizons = math.prod(np.broadcast_shapes(rate.shape, t.shape)) // max(rate.size, 1)
    is_worth_sharing = horizons >= _FEWEST_SHARED_HORIZONS and points.size > 0
    first, *others = (method for method in methods if is_worth_sharing or not method.shares_horizons)
    values = _in_a_loop(first, rate, t, points)
    for method in others:
        values = _filled_in(values, method, (rate, t, points), trivial_point)
    return values


def _in_a_loop(method: Method, *cells: Any) -> Array:
    arguments = (method.problem(), *cells)
    # The NaN of a method that does not apply must not reach a gradient.
    problem, rate, t, points = (
        arguments if method.applies is None else moving_only_if(method.applies, arguments)
    )
    solve = functools.partial(method.solve, problem)
    if method.shares_horizons:
        grid = Grid((xp.asarray(rate), xp.asarray(t)), (xp.asarray(points),))
        values = over_horizon_tiles(solve, grid, method.height(grid.columns), method.most_columns)
    else:
        values = over_grid(
            solve, (rate, t), (points,), rows_at_once=method.most_rows, points_at_once=method.most_columns
        )
    return values if method.applies is None else nan_unless(method.applies, values)


def _filled_in(values: Array, method: Method, cells: tuple[Any, Any, Any], trivial_point: float) -> Array:
    """The method's values replace those that are NaN. A cell may have several values, on a last axis."""
    rate, t, points = cells
    rank = len(np.broadcast_shapes(rate.shape, t.shape, points.shape))
    is_left = xp.isnan(values) if method.applies is None else xp.isnan(values) & method.applies
    rest = xp.where(is_left.any(tuple(range(rank, values.ndim))), points, trivial_point)

    def unless_trivial(problem: Any, rate: Array, t: Array, points: Array) -> Array:
        nothing = xp.zeros(points.shape + values.shape[rank:])
        return when_needed(
            xp.any(points != trivial_point), lambda: method.solve(problem, rate, t, points), nothing
        )

    lazy = method._replace(solve=unless_trivial) if rate.size * t.size > 1 else method
    return when_needed(is_left, lambda: _in_a_loop(lazy, rate, t, rest), values)


def _on_the_host(methods: Sequence[Method], grid: Grid, trivial_point: float) -> np.ndarray:
    (rate, t), values = grid.outer, np.full((grid.rows, grid.columns), np.nan)
    for method in methods:
        is_left = np.isnan(values)
        if is_left.any() and (method.applies is None or method.applies):
            rest = np.where(is_left, grid.table, trivial_point)
            values[is_left] = _tile_by_tile(method, rate, t, rest, np.flatnonzero(is_left.any(1)))[is_left]
    return grid.restore(values)


def _tile_by_tile(method: Method, rate: Any, t: Any, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The table of values, of which only these rows are solved. All tiles have one shape."""
    columns = points.shape[1]
    if method.least_columns is None:
        width = _even_size(columns, method.most_columns)
    else:
        width = method.least_columns if columns <= method.least_columns else method.most_columns
    padded = _padded(points, columns + -columns % width)
    bands: Any = _bands(rows, rate, t, method.height(width)) if method.shares_horizons else rows
    problem, values = method.problem(), np.full(padded.shape, np.nan)

    def solve(tile: tuple[Any, slice]) -> None:
        values[tile] = method.solve(problem, np.ravel(rate[tile[0]])[0], t[tile[0]], padded[tile])

    on_cores(solve, [(band, slice(i, i + width)) for band in bands for i in range(0, columns, width)])
    return values[:, :columns]


def _bands(rows: np.ndarray, rate: np.ndarray, t: np.ndarray, most: int) -> list[np.ndarray]:
    """Groups of rows with one rate and rising t. The rows may come in any order, as from `meshgrid`."""
    rows = rows[np.lexsort((t[rows], rate[rows]))]
    runs = np.split(rows, np.flatnonzero(np.diff(rate[rows])) + 1)
    runs = [run for run in runs if len(run) >= _FEWEST_SHARED_HORIZONS]
    height = _even_size(max(map(len, runs), default=1), most)
    return [_padded(band, height) for run in runs for band in np.array_split(run, -(-len(run) // height))]


def _even_size(count: int, most: int) -> int:
    """The size of a part, when `count` is cut into the fewest equal parts of at most `most`."""
    return math.ceil(count / math.ceil(count / most))


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """The last entry is repeated along the last axis."""
    return array.take(np.arange(length), -1, mode="clip")
