"""A measure over a grid of horizons and forces.

A compiled plain call spreads its rows over the cores. A gradient outside `jit` takes its value from a plain
call too, and compiles only the reverse pass.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core.adjoints import with_adjoint
from phjax._core.arguments import NoShortcut, is_traced, without_derivatives
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.engines import on_either_engine
from phjax._core.grids import Grid, over_grid, over_points
from phjax._core.namespace import xp
from phjax._core.threads import row_by_row
from phjax._core.widths import is_wide
from phjax._losses import measures
from phjax._losses.horizons import grids as horizons
from phjax._losses.horizons.span import Span
from phjax._losses.lattice.grids import on_lattices
from phjax._losses.lattice.sketches import sketch_first
from phjax._losses.lines import losses_of
from phjax._losses.solver import Answer, Measure, idle
from phjax.book import Book
from phjax.laws.formulas import Formulas
from phjax.laws.screening import Untabulated
from phjax.model import Model
from phjax.routing import filled_in

POINTS_AT_ONCE = 4096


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
        return _on_the_host(measure, model, asked, t, delta)
    if not _shares_passes(model):
        return _one_by_one(measure, model, asked, t, delta)
    return horizons.shared_first(
        Span, measure, model, (asked, t, delta), lambda rest: _one_by_one(measure, model, rest, t, delta)
    )


def _shares_passes(model: Model) -> bool:
    """Whether one pass in time serves many horizons."""
    return not isinstance(model, Book) and model._is_steady()


def _goes_side_by_side(t: Any, delta: Any) -> bool:
    """The host takes its rows in turn, which would waste an accelerator."""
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
    if not math.prod(shape := np.broadcast_shapes(asked.shape, t.shape, delta.shape)):
        return xp.zeros(shape)
    with jax.core.eval_context():
        grid = Grid(tuple(map(np.asarray, frozen[2:])), (np.asarray(frozen[1]),))
        solve_row = functools.partial(_answered, measure, frozen[0])
        value, answers = jax.device_put(
            jax.tree.map(grid.restore, row_by_row(solve_row, grid.table, *grid.outer))
        )
    return with_adjoint(value, _Finish(measure), (model, asked, t, delta, answers))


def _on_the_host(measure: Measure, model: Model, asked: Any, t: Any, delta: Any) -> Array:
    if t.ndim == delta.ndim == 0 or not asked.size * t.size * delta.size:
        return _traced(measure, model, asked, t, delta, "auto")
    grid = Grid((t, delta), (asked,))
    found = np.full(grid.table.shape, np.nan)
    if _shares_passes(model) and grid.rows >= horizons.FEWEST_HORIZONS:
        found = horizons.on_the_host(measure, model, grid.table, *grid.outer)
    is_left = np.isnan(found)
    if (rows := is_left.any(1)).any():
        rest = np.where(is_left, grid.table, idle(measure))[rows]
        solved = row_by_row(
            lambda *row: _traced(measure, model, *row, "auto"), rest, *(part[rows] for part in grid.outer)
        )
        found[is_left] = solved[is_left[rows]]
    return jax.device_put(grid.restore(found))


@functools.partial(on_either_engine, static_argnums=(0,))
def _answered(measure: Measure, model: Model, asked: Array, t: Array, delta: Array) -> tuple[Array, Answer]:
    losses = losses_of(model, t, delta)
    return over_points(
        lambda piece: measures.answered(losses, measure, piece), asked, points_at_once=POINTS_AT_ONCE
    )


@dataclass(frozen=True)
class _Finish:
    """The measure as a function of its arguments, given the solver's answers over the whole grid."""

    measure: Measure

    def __call__(self, model: Model, asked: Array, t: Array, delta: Array, answers: Answer) -> Array:
        shape = answers.x.shape

        def row(time: Array, force: Array, inner: Array, places: Array) -> Array:
            answer = jax.tree.map(
                lambda field: field.reshape(-1, *field.shape[len(shape) :])[places], answers
            )
            losses = losses_of(model, time, force)
            totals = losses.totals(measures.needs_mean(self.measure))
            return measures.from_answer(losses, totals, self.measure, inner, answer)

        places = xp.arange(math.prod(shape)).reshape(shape)
        return over_grid(row, (t, delta), (asked, places), rows_at_once=1, points_at_once=POINTS_AT_ONCE)
