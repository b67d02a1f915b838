"""A measure over a grid of horizons and forces. Plain calls all share one compiled solver.

Its measure is an argument and its vector has one of three lengths, and the host cuts the grid to fit.
A gradient outside `jit` takes its value from it too, and compiles only the reverse pass.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.adjoints import with_adjoint
from phjax._core.arguments import NoShortcut, is_traced, without_derivatives
from phjax._core.arrays import set_slice_at, slice_at
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.grids import Grid, over_grid
from phjax._core.namespace import xp
from phjax._core.threads import WORKERS, on_cores
from phjax._core.widths import is_wide
from phjax._losses import measures
from phjax._losses.horizons import grids as horizons
from phjax._losses.horizons.span import Span
from phjax._losses.lattice.grids import on_lattices
from phjax._losses.lattice.sketches import sketch_first
from phjax._losses.lines import losses_of
from phjax._losses.protocol import Losses
from phjax._losses.solver import Answer, Measure, idle, solve, takes_levels
from phjax._numerics.windows import Recipe, Window
from phjax.book import Book
from phjax.laws.formulas import Formulas
from phjax.laws.screening import Untabulated
from phjax.model import Model
from phjax.routing import filled_in

POINTS_AT_ONCE = 4096


class _Room(NamedTuple):
    points: int
    levels: int  # fewer, since each costs several sums of the series


# Filling the first costs less than one block of the transform, and the others little more than is asked.
_ROOMS = (_Room(256, 8), _Room(1024, 128), _Room(POINTS_AT_ONCE, 1024))
_FEWEST_ROWS = 4  # that are worth a thread
_HEADER = 3  # of a packed request: the measure, and the numbers of rows and columns
_ANSWER_WIDTH = 13  # the numbers in the answer for one point


def over_cells(measure: Measure, model: Model, asked: Array, t: Array, delta: Any, method: str) -> Array:
    """`delta` is as `Domain.with_shortcut` leaves it, with None for zero."""
    force = delta.value if isinstance(delta, NoShortcut) else delta

    def kernel(routed: Model) -> Array:
        if isinstance(routed.claims, Untabulated) or Formulas(routed.claims).is_tabulated:
            if method != "auto":
                raise ValueError(
                    f"method must be 'auto' for claims with atoms, corners or ends, got {method!r}."
                )
            if isinstance(routed, Book):
                return on_lattices(measure, routed, asked, t, force)
            return sketch_first(measure, routed, asked, t, force)
        return _by_transform(measure, routed, asked, t, np.zeros(()) if force is None else force, method)

    return filled_in(kernel, model, may_fill=method == "auto")


def _by_transform(measure: Measure, model: Model, asked: Array, t: Array, delta: Any, method: str) -> Array:
    if method != "auto":
        return _traced(measure, model, asked, t, delta, method)
    if is_at_top_level() and not _goes_side_by_side(t, delta):
        return _to_device(_on_the_host(measure, model, (asked, t, delta), 1)[..., 0])
    if not _shares_passes(model):
        return _one_by_one(measure, model, asked, t, delta)
    return horizons.shared_first(
        Span, measure, model, (asked, t, delta), lambda rest: _one_by_one(measure, model, rest, t, delta)
    )


def _shares_passes(model: Model) -> bool:
    """Whether one pass in time serves many horizons."""
    return not isinstance(model, Book) and model._is_steady()


def _goes_side_by_side(t: Any, delta: Any) -> bool:
    """The shared solver takes its rows in turn, which would waste an accelerator."""
    return is_wide() and t.size * delta.size > 1


@functools.partial(jit, static_argnums=(0, 5))
def _traced(measure: Measure, model: Model, asked: Array, t: Array, delta: Array, method: str) -> Array:
    def row(time: Array, force: Array, inner: Array) -> Array:
        return measures.evaluate(losses_of(model, time, force), measure, inner, method)

    has_idle_rows = method == "auto" and _shares_passes(model) and horizons.has_many_horizons(t, delta)
    kernel = horizons.skipping_idle_rows(measure, row) if has_idle_rows else row
    return over_grid(kernel, (t, delta), (asked,), rows_at_once=1, points_at_once=POINTS_AT_ONCE)


def _one_by_one(measure: Measure, model: Model, asked: Array, t: Array, delta: Array) -> Array:
    frozen = without_derivatives((model, asked, t, delta))
    if is_traced(frozen) or _goes_side_by_side(t, delta):
        return _traced(measure, model, asked, t, delta, "auto")
    with jax.core.eval_context():
        found = _on_the_host(measure, frozen[0], frozen[1:], 1 + _ANSWER_WIDTH)
        value = _to_device(found[..., 0])
    if not value.size:
        return value
    return with_adjoint(value, _Finish(measure), (model, asked, t, delta, found[..., 1:]))


def _on_the_host(measure: Measure, model: Model, numbers: Any, depth: int) -> np.ndarray:
    """The first `depth` columns of `_solve`, on a last axis after those of the grid."""
    asked, t, delta = map(np.asarray, numbers)
    if t.ndim == delta.ndim == 0:
        # Laying out a grid would take as long as a small solve does.
        return _in_tiles(measure, model, asked.reshape(1, -1), depth, t[None], delta[None]).reshape(
            *asked.shape, depth
        )
    grid = Grid((t, delta), (asked,))
    table = np.broadcast_to(grid.inner[0], (grid.rows, grid.columns))
    if depth > 1 or not _shares_passes(model) or grid.rows < horizons.FEWEST_HORIZONS:
        return grid.restore(_in_tiles(measure, model, table, depth, *grid.outer))
    found = horizons.on_the_host(measure, model, table, *grid.outer)
    is_left = np.isnan(found)
    rows, rest = is_left.any(1), np.where(is_left, table, idle(measure))
    one_by_one = _in_tiles(measure, model, rest[rows], depth, *(part[rows] for part in grid.outer))
    found[is_left] = one_by_one[is_left[rows], 0]
    return grid.restore(found[..., None])


def _in_tiles(
    measure: Measure, model: Model, table: np.ndarray, depth: int, t: Any, delta: Any
) -> np.ndarray:
    (rows, columns), seeks = table.shape, takes_levels(measure)
    room = next((room for room in _ROOMS if columns <= (room.levels if seeks else room.points)), _ROOMS[-1])
    width = min(max(columns, 1), room.levels if seeks else room.points)
    height, found = (
        min(room.points // width, max(-(-rows // WORKERS), _FEWEST_ROWS)),
        np.empty((rows, columns, depth)),
    )
    # A user's `moment` need not be traceable, so it stays out of a program that can do without.
    with_mean = measures.needs_mean(measure) or Formulas(model.claims).is_built_in

    def fill(tile: tuple[int, int]) -> None:
        row, column = tile
        band, stripe = slice(row, row + height), slice(column, column + width)
        piece = table[band, stripe]
        packed = _packed(measure, room, piece, t[band], delta[band])
        results = np.asarray(_solve(model, packed, room.levels, with_mean))
        found[band, stripe] = results[: piece.size, :depth].reshape(*piece.shape, depth)
        if measure == Measure.PDF and np.isnan(results[: piece.size, 0]).any():
            patched = np.asarray(_beside_the_atom(model, packed, results[:, 0]))
            found[band, stripe, 0] = patched[: piece.size].reshape(piece.shape)

    on_cores(fill, itertools.product(range(0, rows, height), range(0, columns, width)))
    return found


def _to_device(values: np.ndarray) -> Array:
    # For a single number a compiled call is several times quicker, and for each shape it would compile.
    return jax.device_put(values) if values.ndim else _identity(values)


_identity = control.traced_once(lambda x: x)


def _as_columns(answer: Answer) -> Array:
    return xp.column_stack([field.astype(float) for field in jax.tree.leaves(answer)])


def _from_columns(columns: Array) -> Answer:
    x, *values, period, origin, tilt, least_frequency, blocks, log_unit, inside, beyond, accurate = columns.T
    recipe = Recipe(Window(period, origin, tilt, least_frequency), blocks.astype(int), log_unit)
    return Answer(x, xp.stack(values, axis=1), recipe, inside > 0, beyond > 0, accurate > 0)


def _packed(measure: Measure, room: _Room, asked: np.ndarray, t: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """One array, since each transfer to the device costs about as much as a small solve."""
    packed = np.zeros(_HEADER + 4 * room.points)
    packed[:_HEADER] = measure, *asked.shape
    for i, part in enumerate((t, delta, asked.ravel())):
        packed[_HEADER + i * room.points :][: len(part)] = part
    return packed


def _over_rows(model: Model, packed: Array, kernel: Callable[[Losses, Array, Array], Array]) -> Array:
    """`kernel(losses, asked, offset)` for each packed row. Each result overwrites the last one's padding."""
    rows, columns = packed[1:_HEADER].astype(int)
    size = (len(packed) - _HEADER) // 4
    t, delta, asked = xp.split(packed[_HEADER:], [size, 2 * size])

    @control.traced_once
    def row(i: Array) -> Array:
        return kernel(losses_of(model, t[i], delta[i]), slice_at(asked, i * columns, size), i * columns)

    def add_row(i: Array, results: Array) -> Array:
        return set_slice_at(results, i * columns, row(i))

    blank = xp.zeros((2 * size, *control.eval_shape(row, rows).shape[1:]))
    return control.fori_loop(xp.zeros_like(rows), rows, add_row, blank)


@functools.partial(jit, static_argnums=(2, 3))
def _solve(model: Model, packed: Array, most_levels: int, with_mean: bool) -> Array:
    """For each point, the measure and then the answer behind it."""
    measure, _, columns = packed[:_HEADER]

    def kernel(losses: Losses, asked: Array, _: Array) -> Array:
        totals = losses.totals(with_mean)
        answer = solve(losses, totals, measure, asked, count=columns, most_levels=most_levels)
        return xp.column_stack([measures.any_measure(totals, measure, asked, answer), _as_columns(answer)])

    return _over_rows(model, packed, kernel)


@jit
def _beside_the_atom(model: Model, packed: Array, density: Array) -> Array:
    def kernel(losses: Losses, x: Array, offset: Array) -> Array:
        return measures.beside_the_atom(losses, x, slice_at(density, offset, len(x)))

    return _over_rows(model, packed, kernel)


@dataclass(frozen=True)
class _Finish:
    """The measure as a function of its arguments, given the solver's answers over the whole grid."""

    measure: Measure

    def __call__(self, model: Model, asked: Array, t: Array, delta: Array, answers: Array) -> Array:
        def row(time: Array, force: Array, inner: Array, places: Array) -> Array:
            losses, answer = (
                losses_of(model, time, force),
                _from_columns(answers.reshape(-1, _ANSWER_WIDTH)[places]),
            )
            totals = losses.totals(measures.needs_mean(self.measure))
            value = measures.finish(losses, totals, self.measure, inner, answer, measures.by_series)
            return measures.beside_the_atom(losses, inner, value) if self.measure == Measure.PDF else value

        places = xp.arange(answers.size // _ANSWER_WIDTH).reshape(answers.shape[:-1])
        return over_grid(row, (t, delta), (asked, places), rows_at_once=1, points_at_once=POINTS_AT_ONCE)
