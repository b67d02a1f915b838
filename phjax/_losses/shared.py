"""A measure over a grid of horizons and forces. Plain calls all share one compiled solver.

Its measure is an argument and its vector has one of two lengths, and the grid is walked on the host.
A gradient outside `jit` takes its value from it too, and compiles only the reverse pass.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core.adjoints import with_adjoint
from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.compilation import jit
from phjax._core.grids import Grid, over_grid
from phjax._losses import measures
from phjax._losses.process import process_of
from phjax._losses.solver import Answer, Measure, is_among, solve
from phjax.model import CompoundRenewal

POINTS_AT_ONCE = 4096


class _Room(NamedTuple):
    points: int
    levels: int  # fewer, since each costs several sums of the series


# Filling the first costs less than one block of the transform.
_ROOMS = (_Room(256, 16), _Room(POINTS_AT_ONCE, 512))


def over_cells(
    measure: Measure, model: CompoundRenewal, asked: Array, t: Array, delta: Array, method: str
) -> Array:
    arguments = (model, asked, t, delta)
    frozen = without_derivatives(arguments)
    if is_traced(frozen):

        def row(time: Array, force: Array, inner: Array) -> Array:
            return measures.evaluate(process_of(model, time, force), measure, inner, method)

        return over_grid(row, (t, delta), (asked,), rows_at_once=1, points_at_once=POINTS_AT_ONCE)
    with jax.core.eval_context():
        value, answers = _on_the_host(measure, *frozen, with_answers=is_traced(arguments))
    return value if answers is None else with_adjoint(value, _Finish(measure), (*arguments, answers))


def _on_the_host(
    measure: Measure, model: CompoundRenewal, *numbers: Array, with_answers: bool
) -> tuple[Array, Answer | None]:
    asked, t, delta = map(np.asarray, numbers)
    grid = Grid((t, delta), (asked,))
    if grid.rows * grid.columns == 0:
        return jax.device_put(np.zeros(grid.shape)), None
    sizes = {
        room: room.levels if is_among(measure, Measure.QUANTILE, Measure.TVAR) else room.points
        for room in _ROOMS
    }
    room = next((room for room in _ROOMS if sizes[room] >= grid.columns), _ROOMS[-1])
    pieces = []
    for time, force, row in zip(
        *grid.outer, np.broadcast_to(grid.inner[0], (grid.rows, grid.columns)), strict=True
    ):
        for piece in np.split(row, range(sizes[room], grid.columns, sizes[room])):
            # One array, since each transfer costs about as much as a small solve's arithmetic.
            packed = np.concatenate(
                [[measure, len(piece), time, force], piece, np.full(room.points - len(piece), piece[-1])]
            )
            value, answer = _solve(model, packed, room.levels)
            if measure == Measure.PDF and np.isnan(value).any():
                value = _beside_the_atom(model, packed, value)
            pieces.append(_first(len(piece), (value, answer if with_answers else None)))

    def assembled(*parts: np.ndarray) -> Array:
        table: Any = np.concatenate(parts).reshape(grid.rows, grid.columns, *parts[0].shape[1:])
        return jax.device_put(grid.restore(table))

    return jax.tree.map(assembled, *pieces)


def _first(count: int, results: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[:count].copy(), results)


@functools.partial(jit, static_argnums=2)
def _solve(model: CompoundRenewal, packed: Array, most_levels: int) -> tuple[Array, Answer]:
    (measure, count, t, delta), asked = packed[:4], packed[4:]
    losses = process_of(model, t, delta)
    totals = losses.totals()
    answer = solve(losses, totals, measure, asked, count=count, most_levels=most_levels)
    return measures.any_measure(totals, measure, asked, answer), answer


@jit
def _beside_the_atom(model: CompoundRenewal, packed: Array, density: Array) -> Array:
    (_, _, t, delta), x = packed[:4], packed[4:]
    return measures.beside_the_atom(process_of(model, t, delta), x, density)


@dataclass(frozen=True)
class _Finish:
    """The measure as a function of its arguments, given the solver's answers over the whole grid."""

    measure: Measure

    def __call__(
        self, model: CompoundRenewal, asked: Array, t: Array, delta: Array, answers: Answer
    ) -> Array:
        flat = jax.tree.map(lambda x: x.reshape(answers.x.size, *x.shape[answers.x.ndim :]), answers)

        def row(time: Array, force: Array, inner: Array, places: Array) -> Array:
            losses, answer = process_of(model, time, force), jax.tree.map(lambda x: x[places], flat)
            return measures.finish(
                losses, measures.totals_for(losses, self.measure), self.measure, inner, answer
            )

        places = jnp.arange(answers.x.size).reshape(answers.x.shape)
        return over_grid(row, (t, delta), (asked, places), rows_at_once=1, points_at_once=POINTS_AT_ONCE)
