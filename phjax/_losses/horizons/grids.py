"""A measure over a grid with many horizons for each force: by shared passes, and the rest cell by cell."""

import functools
import itertools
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
from phjax._losses.solver import Measure, idle, takes_levels
from phjax.laws.formulas import Formulas
from phjax.model import Model

FEWEST_HORIZONS = 8  # fewer are not worth a second compiled solver
# The shapes of table that plain calls compile. Up to the first, the pass costs more than the sums.
_HEIGHTS, _WIDTHS, _MOST_CELLS = (64, 256, 512), (1, 4, 16, 64, 256), 16_384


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
    table = xp.broadcast_to(grid.inner[0], (grid.rows, grid.columns)).reshape(grid.runs, -1, grid.columns)
    forces, times = (part.reshape(grid.runs, -1) for part in grid.outer)
    width = min(grid.columns, _WIDTHS[-1])

    def tile(force: Array, times: Array, asked: Array) -> tuple[Array, Array]:
        span = kind(process_of(model, times, force))
        totals = span.process.totals(measures.needs_mean(measure))
        answer = search(span, totals, measure, asked, bool(takes_levels(measure)))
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
        height = min(_HEIGHTS[-1], _MOST_CELLS // width)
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
    with_mean = measures.needs_mean(measure) or Formulas(model.claims).is_built_in
    width = next((size for size in _WIDTHS if size >= table.shape[1]), _WIDTHS[-1])
    heights = [size for size in _HEIGHTS if size * width <= _MOST_CELLS]
    runs = np.split(order, np.flatnonzero(np.diff(force[order])) + 1)
    runs = [run for run in runs if len(run) >= FEWEST_HORIZONS]
    height = next((size for size in heights if size >= max(map(len, runs), default=0)), heights[-1])
    bands = [band for run in runs for band in np.array_split(run, -(-len(run) // height))]

    def fill(tile: tuple[np.ndarray, int]) -> None:
        band, column = tile
        piece, packed = table[band, column : column + width], np.full((height + 1, width + 1), idle(measure))
        packed[0, :2], packed[1:, 0] = (measure, force[band[0]]), 0
        packed[1 : len(band) + 1, : piece.shape[1] + 1] = np.column_stack([t[band], piece])
        values = np.asarray(_solve(model, packed, bool(takes_levels(measure)), with_mean))
        found[band, column : column + width] = values[: len(band), : piece.shape[1]]

    on_cores(fill, itertools.product(bands, range(0, table.shape[1], width)))
    return found


@functools.partial(jit, static_argnums=(2, 3))
def _solve(model: Model, packed: Array, seeks: bool, with_mean: bool) -> Array:
    """The first row holds the measure and the force, and each other a horizon and what is asked of it."""
    (measure, force), asked = packed[0, :2], packed[1:, 1:]
    span = Span(process_of(model, packed[1:, 0], force))
    totals = span.process.totals(with_mean)
    answer = search(span, totals, measure, asked, seeks)
    by_cell, flat = derivatives.flattened(totals, answer)
    return measures.any_measure(by_cell, measure, asked.ravel(), flat).reshape(asked.shape)
