"""A measure by lattices over a grid of horizons and forces. Plain calls share their compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core.compilation import is_at_top_level, jit
from phjax._core.grids import Grid, over_grid
from phjax._losses.lattice.evaluation import Plan, evaluate, finish, known_from, prepare
from phjax._losses.lattice.search import SIZES, Found, Hunt, search
from phjax._losses.process import process_of
from phjax._losses.solver import Measure
from phjax.model import CompoundRenewal

_WIDTHS = (8, 1024)  # of the vectors that plain calls are cut to


def on_lattices(
    measure: Measure, model: CompoundRenewal, asked: Array, t: Array, force: Array | None
) -> Array:
    if not is_at_top_level():
        return _traced(measure, model, asked, t, force)
    grid = Grid((np.asarray(t), np.asarray(0.0 if force is None else force)), (np.asarray(asked),))
    table, found = (
        np.broadcast_to(grid.inner[0], (grid.rows, grid.columns)),
        np.empty((grid.rows, grid.columns)),
    )
    width = _WIDTHS[grid.columns > _WIDTHS[0]]
    for row, (time, rate) in enumerate(zip(*grid.outer, strict=True)):
        for start in range(0, grid.columns, width):
            piece = table[row, start : start + width]
            padded = np.pad(piece, (0, width - len(piece)), "edge")
            values = _on_the_host(measure, model, time, rate if rate else None, padded)
            found[row, start : start + width] = np.asarray(values)[: len(piece)]
    return jax.device_put(grid.restore(found))


def _on_the_host(measure: Measure, model: CompoundRenewal, t: Any, force: Any, asked: np.ndarray) -> Array:
    """A lattice is compiled only once some point needs it, and then serves every measure and law."""
    plan, hunt = _prepare(np.int64(measure), model, t, force, asked)
    for size in range(len(SIZES)):
        if np.asarray(hunt.pending).any():
            hunt = _search(size, plan.question, hunt)
    return _finish(plan, hunt.found)


@jit
def _prepare(
    measure: Array, model: CompoundRenewal, t: Array, force: Array | None, asked: Array
) -> tuple[Plan, Hunt]:
    return prepare(
        process_of(model, t, jnp.zeros(()) if force is None else force), measure, asked, force is not None
    )


_search = jit(search, static_argnums=0)


@jit
def _finish(plan: Plan, found: Found) -> Array:
    return finish(plan, plan.question.measure, found, known_from(plan, found))


def _over_rows(
    measure: Measure, model: CompoundRenewal, asked: Array, t: Array, force: Array | None
) -> Array:
    def row(time: Array, rate: Array, inner: Array) -> Array:
        return evaluate(process_of(model, time, rate), measure, inner, is_discounted=force is not None)

    outer = (t, jnp.zeros(()) if force is None else force)
    return over_grid(row, outer, (asked,), rows_at_once=1, points_at_once=_WIDTHS[-1])


_traced = jax.jit(_over_rows, static_argnums=0)
