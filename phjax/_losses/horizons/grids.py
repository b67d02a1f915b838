"""A measure over a grid with many horizons for each force: by shared passes, and the rest cell by cell."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.arrays import stop_gradient
from phjax._core.batches import map_in_chunks
from phjax._core.compilation import jit
from phjax._core.grids import Grid, over_grid
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.threads import on_cores
from phjax._losses import measures
from phjax._losses.horizons import derivatives
from phjax._losses.horizons.search import search
from phjax._losses.horizons.span import Span
from phjax._losses.process import process_of
from phjax._losses.solver import Measure, idle
from phjax.model import Model

FEWEST_HORIZONS = 8  # fewer are not worth a second solver
_MOST_HORIZONS, _MOST_COLUMNS, _MOST_CELLS = 512, 256, 16_384  # of one table, to stay in the cache


def skipping_idle_rows(measure: Measure, row: Callable[..., Array]) -> Callable[..., Array]:
    """For the cells that are left: a row that has none costs nothing."""

    def lazy(t: Array, force: Array, asked: Array) -> Array:
        is_wanted = xp.any(asked != idle(measure))
        return when_needed(is_wanted, lambda: row(t, force, asked), xp.zeros_like(asked))

    return lazy


def has_many_horizons(t: Any, force: Any) -> bool:
    return math.prod(np.broadcast_shapes(t.shape, force.shape)) >= FEWEST_HORIZONS * max(force.size, 1)


def shared_first(
    kind: type[Span],
    measure: Measure,
    model: Model,
    numbers: tuple[Array, Array, Array],
    one_by_one: Callable[[Array], Array],
) -> Array:
    """For the numbers (asked, t, force). `one_by_one(asked)` gets the cells that are left, the rest idle."""
    asked, t, force = numbers
    if not has_many_horizons(t, force) or not asked.size:
        return one_by_one(asked)
    value, is_settled = _over_forces(kind, measure, model, *numbers)
    is_settled = without_derivatives(is_settled)
    if not is_traced(is_settled) and is_settled.all():
        return value
    return xp.where(is_settled, value, one_by_one(xp.where(is_settled, idle(measure), asked)))


@functools.partial(jit, static_argnums=(0, 1))
def _over_forces(
    kind: type[Span], measure: Measure, model: Model, asked: Array, t: Array, force: Array
) -> tuple[Array, Array]:
    grid = Grid((xp.asarray(force), xp.asarray(t)), (xp.asarray(asked),))
    table = grid.table.reshape(grid.runs, -1, grid.columns)
    forces, times = (part.reshape(grid.runs, -1) for part in grid.outer)
    width = min(grid.columns, _MOST_COLUMNS)

    def tile(force: Array, times: Array, asked: Array) -> tuple[Array, Array]:
        span = kind(process_of(model, times, force))
        totals = span.process.totals(measures.needs_mean(measure))
        answer = search(span, totals, measure, asked)
        value = derivatives.finish(span, totals, measure, asked, answer)
        is_settled = ~xp.isnan(value)
        return xp.where(is_settled, value, 0), is_settled

    def band(force: Array, times: Array, asked: Array) -> Any:
        stripes = map_in_chunks(
            lambda stripe: jax.tree.map(xp.transpose, tile(force, times, stripe.T)),
            (asked.T,),
            width,
            widens=False,
        )
        return jax.tree.map(xp.transpose, stripes)

    def run(force: Array, i: Array) -> Any:
        height = _height(width)
        order = xp.argsort(stop_gradient(times[i]))
        found = map_in_chunks(functools.partial(band, force), (times[i, order], table[i, order]), height)
        return jax.tree.map(lambda part: part[xp.argsort(order)], found)

    found = over_grid(run, (forces[:, 0], xp.arange(grid.runs)), rows_at_once=1)
    return jax.tree.map(lambda part: grid.restore(part.reshape(grid.rows, grid.columns)), found)


def on_the_host(
    measure: Measure, model: Model, table: np.ndarray, t: np.ndarray, force: np.ndarray
) -> np.ndarray:
    """The values at a table with a row for each t and force; NaN where they are still to be found.

    The rows may come in any order, as from `meshgrid`.
    """
    found, order = np.full(table.shape, np.nan), np.lexsort((t, force))
    runs = np.split(order, np.flatnonzero(np.diff(force[order])) + 1)
    runs = [run for run in runs if len(run) >= FEWEST_HORIZONS]
    longest = max(map(len, runs), default=1)
    height = math.ceil(longest / math.ceil(longest / _height(table.shape[1])))

    def fill(band: np.ndarray) -> None:
        # Its last row fills a short band, so that all have one shape.
        rows = np.pad(band, (0, height - len(band)), "edge")
        values, is_settled = _over_forces(Span, measure, model, table[rows], t[rows, None], force[band[0]])
        found[band] = np.where(is_settled, values, np.nan)[: len(band)]

    on_cores(fill, [band for run in runs for band in np.array_split(run, -(-len(run) // height))])
    return found


def _height(columns: int) -> int:
    return min(_MOST_HORIZONS, _MOST_CELLS // min(columns, _MOST_COLUMNS))
