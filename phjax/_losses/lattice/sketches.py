"""One short lattice first, for many laws or horizons side by side. What it leaves goes to the long ones."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.compilation import is_at_top_level
from phjax._core.grids import Grid
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.primitives import moving_only_if
from phjax._core.threads import on_cores
from phjax._core.widths import is_wide
from phjax._losses.lattice.evaluation import SKETCHES_AT_ONCE
from phjax._losses.lattice.grids import on_lattices, traced
from phjax._losses.solver import Measure, idle
from phjax.laws.marks import Marks
from phjax.laws.screening import MOST_SKETCHED_ATOMS, Untabulated
from phjax.model import Model

_FEWEST_ROWS = 32  # of a grid for one law; fewer are not worth a second compiled solver
_COLUMNS = 8  # with more points in a row, some would need a long lattice anyway


def sketch_first(measure: Measure, model: Model, asked: Array, t: Array, force: Array | None) -> Array:
    """For claims that are `Untabulated`, or else tabulated."""
    claims: Any = model.claims
    if isinstance(claims, Untabulated):
        sketch, table = claims.sketch(), claims.table
    elif _is_worth_it(model, asked, t, force):
        sketch, table = claims.as_sketch(), lambda: claims
    else:
        return on_lattices(measure, model, asked, t, force)

    def finer(is_lost: Array) -> Array:
        rest = xp.where(is_lost, asked, idle(measure))
        return on_lattices(measure, model._with_claims(table()), rest, t, force)

    if is_at_top_level() and not is_wide():
        return jax.device_put(_on_the_host(measure, model, asked, t, force))
    is_fitted = ~xp.isnan(sketch.pieces.panels.masses).any()
    value = traced(measure, *moving_only_if(is_fitted, (model._with_claims(sketch), asked, t, force)))
    is_lost = xp.isnan(value) | ~is_fitted
    if is_traced(is_lost):
        return xp.where(is_lost, when_needed(is_lost.any(), lambda: finer(is_lost), value), value)
    return xp.where(is_lost, finer(is_lost), value) if is_lost.any() else value


def _is_worth_it(model: Any, asked: Array, t: Array, force: Any) -> bool:
    # With slices of time, a batch takes as many as its hardest row, and saves nothing.
    if (
        isinstance(model.claims, Marks)
        or model._interest is not None
        or (force is not None and model._order > 1)
    ):
        return False
    claims = model.claims
    outer = np.broadcast_shapes(np.shape(t), np.shape(force))
    rows, cells = math.prod(outer), math.prod(np.broadcast_shapes(outer, asked.shape))
    is_plain = claims.pieces.has_density and len(claims.pieces.atoms.values) <= MOST_SKETCHED_ATOMS
    # A derivative outside `jit` replays the search of the host.
    is_replayed = not is_at_top_level() and not is_traced(without_derivatives((claims, asked, t, force)))
    return is_plain and not is_replayed and _FEWEST_ROWS <= rows <= cells <= _COLUMNS * rows


def _on_the_host(measure: Measure, model: Any, asked: Any, t: Any, force: Any) -> np.ndarray:
    """In bands of one shape, so that all grids share the compiled code."""
    grid = Grid((np.asarray(t), np.asarray(0.0 if force is None else force)), (np.asarray(asked),))
    table, found = (
        grid.table,
        np.empty((grid.rows, grid.columns)),
    )
    sketched, (times, forces) = model._with_claims(model.claims.as_sketch()), grid.outer
    order, padding = np.lexsort((times, forces)), ((0, 0), (0, _COLUMNS - grid.columns))

    def fill(band: np.ndarray) -> None:
        rates = forces[band, None] if forces[band].any() else None
        values = traced(measure, sketched, np.pad(table[band], padding, "edge"), times[band, None], rates)
        found[band] = np.asarray(values)[:, : grid.columns]

    on_cores(fill, np.pad(order, (0, -grid.rows % SKETCHES_AT_ONCE), "edge").reshape(-1, SKETCHES_AT_ONCE))
    is_lost = np.isnan(found)
    if (rows := is_lost.any(1)).any():
        rest = np.where(is_lost, table, idle(measure))[rows]
        found[is_lost] = np.asarray(on_lattices(measure, model, rest, times[rows, None], forces[rows, None]))[
            is_lost[rows]
        ]
    return grid.restore(found)
