"""Laplace inversion by Fourier series: the search for windows and lengths that settle each point.

The search carries no derivative. For each point it records the parameters of the series that settled it, and
the derivatives come from summing that series again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.replay import ReplayCursor, with_replay
from phjax._core.loops import hoisted, select
from phjax._core.namespace import xp
from phjax._numerics.fourier_windows import (
    BLOCK,
    MOST_BLOCKS,
    Series,
    SeriesParameters,
    Window,
    blank_parameters,
    empty_series,
    filters,
    plain_window,
)

State = TypeVar("State")
# From a window and its nodes, to the terms with a column for each function, and the log of their unit.
Terms = Callable[[Window, Array], tuple[Array, Array]]
# From a transform's parameters, a series' parameters and its nodes, to the terms in that series' unit.
ReplayedTerms = Callable[[Any, SeriesParameters, Array], Array]

_MOST_REPLAYED = 512  # blocks, in a forward or second derivative


class Inverted(NamedTuple):
    """By point and column: the values, and their errors, which are inf on failure."""

    value: Array
    error: Array
    series_parameters: SeriesParameters

    def settle(self, which: Array, series: Series, value: Array, error: Array) -> "Inverted":
        return Inverted(
            xp.where(which[:, None], value, self.value),
            xp.where(which[:, None] & series.is_resolved, error, self.error),
            select(which, series.series_parameters, self.series_parameters),
        )


def nothing_found(points: int, width: int) -> Inverted:
    return Inverted(xp.zeros((points, width)), xp.full((points, width), xp.inf), blank_parameters((points,)))


class Task(Protocol[State]):
    """What a search is after, such as values at given points or the points with given values."""

    def is_unfinished(self, state: State) -> Array: ...

    def next_window(self, state: State) -> Window: ...

    def update(self, state: State, series: Series) -> tuple[State, Array]:
        """Take what the series has settled, and say whether its window has served."""


class _Searching(NamedTuple):
    state: Any
    series: Series


def search(terms: Terms, width: int, task: Task[State], state: State) -> State:
    """Add a block at a time, on one window after another, until the task is finished."""

    def advance(now: _Searching) -> _Searching:
        series_parameters = now.series.series_parameters
        window = select(series_parameters.blocks == 0, task.next_window(now.state), series_parameters.window)
        series = now.series.extended(window, *terms(window, window.nodes(series_parameters.blocks)))
        state, has_served = task.update(now.state, series)
        blocks = xp.where(has_served, 0, series.series_parameters.blocks)
        return _Searching(
            state, series._replace(series_parameters=series.series_parameters._replace(blocks=blocks))
        )

    start = _Searching(state, empty_series(width))
    return control.while_loop(lambda now: task.is_unfinished(now.state), advance, start).state


class PointSearch(NamedTuple):
    found: Inverted
    pending: Array
    served: Array  # the points that still wait for the present window


class AtPoints(NamedTuple):
    """The task of finding the values at a vector of t, from the smallest up.

    `plan(anchor, t)` returns a window that covers the anchor, and says which other t may use it.
    `aim(values)` is the error to aim at.
    """

    t: Array
    plan: Callable[[Array, Array], tuple[Window, Array]]
    aim: Callable[[Array], Array]

    def start(self, wanted: Array, width: int) -> PointSearch:
        return PointSearch(nothing_found(len(self.t), width), wanted, xp.zeros_like(wanted))

    def is_unfinished(self, state: PointSearch) -> Array:
        return xp.any(state.pending)

    def next_window(self, state: PointSearch) -> Window:
        return stop_gradient(self.plan(self.t[self._first(state)], self.t)[0])

    def update(self, state: PointSearch, series: Series) -> tuple[PointSearch, Array]:
        first, window = self._first(state), series.series_parameters.window
        may_use = window.covers(self.t) & self.plan(self.t[first], self.t)[1] | (
            xp.arange(len(self.t)) == first
        )
        served = xp.where(series.series_parameters.blocks == 1, state.pending & may_use, state.served)
        sums = series.at_some(xp.where(served, self.t, window.anchor), served)
        settled = served & series.has_converged(sums, stop_gradient(self.aim(sums.value)))
        found = state.found.settle(settled, series, sums.value, sums.error)
        return PointSearch(found, state.pending & ~settled, served & ~settled), ~xp.any(served & ~settled)

    def _first(self, state: PointSearch) -> Array:
        """The point that the next window is for. Even a NaN is served, so that the search always ends."""
        return xp.argmin(xp.where(state.pending, xp.nan_to_num(self.t), xp.inf))


def invert(
    transform: Callable[[Array], Array],
    t: Array,
    aim: Callable[[Array], Array],
    plan: Callable[[Array, Array], tuple[Window, Array]],
    wanted: Array | None = None,
) -> tuple[Array, Array]:
    """The inverse at a vector of t > 0, and an estimate of its error, which is inf on failure.

    `transform(s)` returns values with s on the leading axis. `aim` acts on each value alone.
    """
    pure, captured, (kind,) = hoisted(lambda s: [transform(s)], control.varying([xp.zeros(BLOCK, complex)]))
    shape, width = (len(t), *kind.shape[1:]), math.prod(kind.shape[1:])

    def replayed(parameters: list[Array], _: SeriesParameters | None, s: Array) -> Array:
        return pure(parameters, control.varying([s]))[0].reshape(BLOCK, width)

    frozen, task = stop_gradient(captured), AtPoints(stop_gradient(t), plan, aim)
    start = task.start(xp.ones(len(t), bool) if wanted is None else wanted, width)
    found = search(lambda _, s: (replayed(frozen, None, s), xp.zeros(())), width, task, start).found
    found = stop_gradient(found)
    return with_series_derivatives(found.value, replayed, captured, t, found.series_parameters).reshape(
        shape
    ), found.error.reshape(shape)


def plain_plan(
    least_frequency: Callable[[Array], Array], widest: float = xp.inf
) -> Callable[[Array, Array], tuple[Window, Array]]:
    """The plan of windows for a function that starts at zero and grows no faster than a power.

    A window serves points up to `widest` times its anchor; the nearer, the less their rounding.
    """
    return lambda anchor, t: (plain_window(anchor, least_frequency(anchor)), t <= widest * anchor)


def with_series_derivatives(
    value: Array, terms: ReplayedTerms, parameters: Any, t: Array, all_parameters: SeriesParameters
) -> Array:
    """The values that a search found, with the derivatives of their series in the parameters and in t."""
    return with_replay(
        value,
        functools.partial(_contribution, terms),
        _onward,
        (parameters, t, all_parameters),
        all_parameters.blocks > 0,
        most=min(MOST_BLOCKS * len(t), _MOST_REPLAYED),
    )


def _members(cursor: ReplayCursor, all_parameters: SeriesParameters) -> Array:
    return cursor.members(all_parameters.window.period, all_parameters.window.tilt, all_parameters.blocks)


def _onward(cursor: ReplayCursor, all_parameters: SeriesParameters) -> ReplayCursor:
    return cursor.onward(_members(cursor, all_parameters), all_parameters.blocks)


def _contribution(
    terms: ReplayedTerms, cursor: ReplayCursor, parameters: Any, t: Array, all_parameters: SeriesParameters
) -> Array:
    """What one block adds to each point."""
    series_parameters, members = all_parameters.of_point(cursor.first), _members(cursor, all_parameters)
    window, block, points = (
        series_parameters.window,
        cursor.turn,
        xp.where(members, t, series_parameters.window.anchor),
    )
    filtered = (
        terms(parameters, series_parameters, window.nodes(block))
        * filters(series_parameters.blocks, block)[0, :, None]
    )
    part = (
        window.sum_of_block(filtered, points, block)
        * window.envelope(points, series_parameters.log_unit)[:, None]
    )
    return xp.where(members[:, None], part, 0)
