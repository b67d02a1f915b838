"""A measure by lattices over a grid of horizons and forces. Plain calls share their compiled code."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core.adjoints import with_adjoint
from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.engines import on_either_engine
from phjax._core.grids import Grid, over_grid
from phjax._core.namespace import xp
from phjax._core.threads import on_cores
from phjax._losses.lattice.evaluation import (
    Plan,
    at_once,
    evaluate,
    finish,
    known_from,
    prepare,
    with_derivatives,
)
from phjax._losses.lattice.search import Found, Hunt, search, sizes_for
from phjax._losses.lines import losses_of
from phjax._losses.solver import Measure
from phjax.model import Model

_WIDTHS = (8, 1024)  # of the vectors that plain calls are cut to


def on_lattices(measure: Measure, model: Model, asked: Any, t: Any, force: Any) -> Array:
    """A derivative outside `jit` takes the search from the host too, and compiles only what that used."""
    if is_at_top_level():
        return jax.device_put(_on_the_host(measure, model, asked, t, force)[0])
    if is_traced(frozen := without_derivatives((model, asked, t, force))):
        return traced(measure, model, asked, t, force)
    with jax.core.eval_context():
        values, found = _on_the_host(measure, *frozen)
        values = jax.device_put(values)
    if not values.size:
        return values
    used = found.size[found.is_accurate].tolist()
    sizes = range(min(used, default=1), max(used, default=1) + 1)
    return with_adjoint(values, _Replay(measure, sizes), (model, asked, t, force, found))


def _on_the_host(measure: Measure, model: Model, asked: Any, t: Any, force: Any) -> tuple[Any, Any]:
    """The values, and what the search found, in the shape of the grid."""
    grid = Grid((np.asarray(t), np.asarray(0.0 if force is None else force)), (np.asarray(asked),))
    if not grid.rows * grid.columns:
        return np.zeros(grid.shape), None
    width = _WIDTHS[grid.columns > _WIDTHS[0]]
    table = grid.table
    rows = zip(*grid.outer, np.pad(table, ((0, 0), (0, -grid.columns % width)), "edge"), strict=True)
    cells = [
        (time, None if force is None else rate, piece)
        for time, rate, row in rows
        for piece in row.reshape(-1, width)
    ]
    pieces = on_cores(lambda cell: _solved(measure, model, *cell), cells)
    return jax.tree.map(
        lambda *parts: grid.restore(np.reshape(parts, (grid.rows, -1))[:, : grid.columns]), *pieces
    )


def _solved(measure: Measure, model: Model, t: Any, force: Any, asked: np.ndarray) -> tuple[Array, Found]:
    """A lattice is compiled only once some point needs it, and then serves every measure and law."""
    plan, hunt = _prepare(np.int64(measure), model, t, force, asked)
    for size in sizes_for(plan.question.total.claims):
        if np.asarray(hunt.pending).any():
            hunt = _search(size, plan.question, hunt)
    return _finish(plan, hunt.found), hunt.found


@on_either_engine
def _prepare(measure: Array, model: Model, t: Array, force: Array | None, asked: Array) -> tuple[Plan, Hunt]:
    return prepare(
        losses_of(model, t, xp.zeros(()) if force is None else force), measure, asked, force is not None
    )


_search = on_either_engine(search, static_argnums=(0,))


@on_either_engine
def _finish(plan: Plan, found: Found) -> Array:
    return finish(plan, plan.question.measure, found, known_from(plan, found))


def _over_rows(
    row: Callable[..., Array], model: Model, t: Array, force: Array | None, *inner: Array
) -> Array:
    outer = (t, xp.zeros(()) if force is None else force)
    claims: Any = model.claims
    return over_grid(row, outer, inner, rows_at_once=at_once(claims), points_at_once=_WIDTHS[-1])


@functools.partial(jit, static_argnums=0)
def traced(measure: Measure, model: Model, asked: Array, t: Array, force: Array | None) -> Array:
    def row(time: Array, rate: Array, inner: Array) -> Array:
        return evaluate(losses_of(model, time, rate), measure, inner, is_discounted=force is not None)

    return _over_rows(row, model, t, force, asked)


@dataclass(frozen=True)
class _Replay:
    """The measure from what the search found, for its derivatives. Equal ones share their compiled code."""

    measure: Measure
    sizes: range

    def __call__(self, model: Model, asked: Array, t: Array, force: Array | None, found: Found) -> Array:
        def row(time: Array, rate: Array, inner: Array, places: Array) -> Array:
            plan = prepare(losses_of(model, time, rate), self.measure, inner, force is not None)[0]
            here = jax.tree.map(lambda field: field.ravel()[places], found)
            return with_derivatives(plan, self.measure, here, self.sizes)

        return _over_rows(row, model, t, force, asked, xp.arange(found.x.size).reshape(found.x.shape))
