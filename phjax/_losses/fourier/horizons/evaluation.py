"""A measure at many horizons, with derivatives that share their passes in time as the values do."""

import jax
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import with_value
from phjax._core.autodiff.replay import ReplayCursor, with_replay
from phjax._core.namespace import xp
from phjax._losses.fourier import evaluation
from phjax._losses.fourier.horizons.processes import SharedTotals
from phjax._losses.fourier.horizons.search import CellParameters, search
from phjax._losses.fourier.horizons.series import SEGMENT, SharedWindow, tapers
from phjax._losses.fourier.measure_transforms import COLUMNS
from phjax._losses.fourier.search import Answer
from phjax._losses.measure import Measure
from phjax._losses.protocol import Totals

_MOST_REPLAYED = 1024  # segments, in a forward or second derivative


def evaluate(shared: SharedTotals, measure: Measure, asked: Array) -> Array:
    """For a table of horizons by points or levels; NaN where the search gave up."""
    totals = shared.totals(evaluation.needs_mean(measure))
    by_cell, flat = _flattened(totals, search(shared, totals, measure, asked))
    return evaluation.finish(shared, by_cell, measure, asked.ravel(), flat, _replayed).reshape(asked.shape)


def _flattened(totals: Totals, answer: Answer) -> tuple[Totals, Answer]:
    """The totals and the answer with one axis of cells, as `finish` takes them."""
    return (
        jax.tree.map(lambda field: xp.repeat(field, answer.x.shape[1]), totals),
        jax.tree.map(lambda field: field.reshape(answer.x.size, *field.shape[2:]), answer),
    )


def _replayed(shared: SharedTotals, totals: Totals, x: Array, answer: Answer) -> Array:
    all_parameters: CellParameters = answer.series_parameters
    return with_replay(
        answer.values,
        _contribution,
        _onward,
        (shared, totals, x, all_parameters),
        all_parameters.segments > 0,
        most=_MOST_REPLAYED,
    )


def _members(cursor: ReplayCursor, all_parameters: CellParameters) -> Array:
    return cursor.members(all_parameters.window.period, all_parameters.window.tilt, all_parameters.segments)


def _onward(cursor: ReplayCursor, all_parameters: CellParameters) -> ReplayCursor:
    return cursor.onward(_members(cursor, all_parameters), all_parameters.segments)


def _contribution(
    cursor: ReplayCursor,
    shared: SharedTotals,
    by_cell: Totals,
    x: Array,
    all_parameters: CellParameters,
) -> Array:
    """What one segment of a series adds to each cell."""
    shape, segment = (len(shared.exposures), -1), cursor.turn
    members, first = (
        _members(cursor, all_parameters).reshape(shape),
        jax.tree.map(lambda f: f[cursor.first], all_parameters),
    )
    rows, totals = members.any(1), jax.tree.map(lambda field: field.reshape(shape)[:, 0], by_cell)

    def of_rows(field: Array) -> Array:
        return xp.where(rows, xp.where(members, field.reshape(shape), -xp.inf).max(1), 0)

    window: SharedWindow = first.window._replace(
        origin=of_rows(all_parameters.window.origin), log_unit=of_rows(all_parameters.window.log_unit)
    )
    # With the same real s as in the search, the ODE solver takes the same steps.
    s = window.with_references(segment)
    readings = window.readings(xp.where(rows, shared.exposures, 0), shared.column, s)
    frozen = stop_gradient(readings)
    logs, gains = stop_gradient(shared).read(s, frozen)
    scaled = shared.scaled(s, readings, frozen.exponential(logs) * (1 + gains))
    terms = with_value(
        window.terms(frozen, logs, gains, totals.any_claim),
        scaled[:, :SEGMENT] - window.atom(totals.any_claim)[:, None],
    )
    terms = terms * xp.where(
        of_rows(all_parameters.is_plain)[:, None] > 0, 1, tapers(first.segments, segment)[0]
    )
    y = xp.where(members, x.reshape(shape) - window.origin[:, None], 0)
    part = window.sums(terms, y, segment, window.weights(segment)) * window.envelope(y)
    part = part + xp.where(segment == 0, window.steps(totals, y), 0)
    return xp.where(members[..., None], part, 0).reshape(-1, COLUMNS)
