"""A measure at many horizons, with derivatives that share their passes in time as the values do."""

import functools

import jax
from jax import Array

from phjax._core.adjoints import with_adjoint
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._core.primitives import with_value
from phjax._core.shares import Place, with_shares
from phjax._losses import adjoint, measures, readings
from phjax._losses.horizons.search import Recipe, search
from phjax._losses.horizons.series import PIECE, Frame, tapers
from phjax._losses.horizons.span import ACCURACY, Span
from phjax._losses.protocol import Totals
from phjax._losses.solver import Answer, Measure
from phjax._losses.terms import COLUMNS

_MOST_REPLAYED = 1024  # segments, in a forward or second derivative
_SCALED = functools.partial(readings.scaled, ACCURACY)
_PULL_BACK = functools.partial(adjoint.pull_back_readings, ACCURACY)


def evaluate(span: Span, measure: Measure, asked: Array) -> Array:
    """For a table of horizons by points or levels; NaN where the search gave up."""
    totals = span.process.totals(measures.needs_mean(measure))
    by_cell, flat = _flattened(totals, search(span, totals, measure, asked))
    return measures.finish(span, by_cell, measure, asked.ravel(), flat, _replayed).reshape(asked.shape)


def _flattened(totals: Totals, answer: Answer) -> tuple[Totals, Answer]:
    """The totals and the answer with one axis of cells, as `finish` takes them."""
    return (
        jax.tree.map(lambda field: xp.repeat(field, answer.x.shape[1]), totals),
        jax.tree.map(lambda field: field.reshape(answer.x.size, *field.shape[2:]), answer),
    )


def _replayed(span: Span, totals: Totals, x: Array, answer: Answer) -> Array:
    recipes: Recipe = answer.recipe
    return with_shares(
        answer.values, _share, _onward, (span, totals, x, recipes), recipes.pieces > 0, most=_MOST_REPLAYED
    )


def _members(place: Place, recipes: Recipe) -> Array:
    return place.members(recipes.frame.period, recipes.frame.tilt, recipes.pieces)


def _onward(place: Place, recipes: Recipe) -> Place:
    return place.onward(_members(place, recipes), recipes.pieces)


def _share(place: Place, span: Span, by_cell: Totals, x: Array, recipes: Recipe) -> Array:
    """What one segment of a series adds to each cell."""
    shape, piece = (len(span.times), -1), place.turn
    members, first = _members(place, recipes).reshape(shape), jax.tree.map(lambda f: f[place.first], recipes)
    rows, totals = members.any(1), jax.tree.map(lambda field: field.reshape(shape)[:, 0], by_cell)

    def of_rows(field: Array) -> Array:
        return xp.where(rows, xp.where(members, field.reshape(shape), -xp.inf).max(1), 0)

    frame: Frame = first.frame._replace(
        origin=of_rows(recipes.frame.origin), log_unit=of_rows(recipes.frame.log_unit)
    )
    # With the same real s as in the search, the ODE solver takes the same steps.
    s = frame.with_references(piece)
    arguments = span.march(s, rows), frame.readings(xp.where(rows, span.times, 0), span.column, s)
    frozen = stop_gradient(arguments)
    logs, gains = readings.read(ACCURACY, *frozen)
    scaled = with_adjoint(frozen[1].exponential(logs) * (1 + gains), _SCALED, arguments, _PULL_BACK)
    terms = with_value(
        frame.terms(frozen[1], logs, gains, totals.any_claim),
        scaled[:, :PIECE] - frame.atom(totals.any_claim)[:, None],
    )
    terms = terms * xp.where(of_rows(recipes.is_plain)[:, None] > 0, 1, tapers(first.pieces, piece)[0])
    y = xp.where(members, x.reshape(shape) - frame.origin[:, None], 0)
    part = frame.sums(terms, y, piece, frame.weights(piece)) * frame.envelope(y)
    part = part + xp.where(piece == 0, frame.steps(totals, y), 0)
    return xp.where(members[..., None], part, 0).reshape(-1, COLUMNS)
