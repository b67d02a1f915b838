"""The search that settles a table of horizons by points or levels, a window at a time.

Each window is planned for a target cell, the earliest that is pending, and settles every cell in which it is
accurate. The plan is only a guess: accuracy is judged from the series itself. A cell that the search gives up
goes to the solver for one horizon. Poisson rates may take the place of the horizons. Nothing here carries a
derivative.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_at, stop_gradient
from phjax._core.loops import select, when_needed
from phjax._core.namespace import xp
from phjax._losses.fourier.horizons import quantiles
from phjax._losses.fourier.horizons.processes import SharedTotals
from phjax._losses.fourier.horizons.series import (
    MOST_SEGMENTS,
    SEGMENT,
    SharedSeries,
    SharedWindow,
    has_filter,
)
from phjax._losses.fourier.measure_transforms import COLUMNS, SF
from phjax._losses.fourier.quantiles import AtLevels
from phjax._losses.fourier.search import (
    LOG_NOTHING,
    Answer,
    allowed_at_levels,
    allowed_at_points,
    column_of,
    has_root,
)
from phjax._losses.measure import Measure, takes_levels
from phjax._losses.protocol import Bounds, Totals
from phjax._numerics.fourier_windows import DAMPING

# Errors must be this much smaller than the solver for one horizon accepts, which aims lower still.
_MARGIN = 30
_WITHIN_ROUNDING = 8  # more terms cannot help once the truncation error is within this factor of the rounding
_LOOSE_AIM = 0.01  # for a root outside the window, an error of this fraction of the miss is enough
_WIDTHS = 5.0  # with many claims: the least period, in distances from the origin to the centre of the total
_FAR_POSITION = 0.6  # with many claims: the target's position, as a fraction of the period
# A milder tilt, which also serves later horizons, may raise the target's log rounding by this.
_LOG_MILDER = 6.0
_MORE_CLAIMS = 40.0  # one pass serves horizons with up to this many times the target's expected claims
# Under a negative force, a pass serves up to this many times the target's discount factor.
_LARGER_CLAIMS = 8.0
_OF_TAIL_RATE = 0.9  # a pass serves only horizons whose tilt is within this fraction of the claims' tail rate
_MOST_TRIES = 5  # windows for one target cell
_SAME_GUESS = 0.05  # a guess at a root that moves by less than this would give the same window again
_TOO_NEAR = 0.05  # for a root below this fraction of the period, a shorter period is cheaper than more terms
_BEYOND = 1.5  # a root outside its window is taken to lie at least this many periods out
_NEAR_POSITION = 0.15  # with few claims: the target's position, early enough that later horizons fit in too
_LOOK_AHEAD = 4.0  # a tail bound at this many times the target's horizon may settle all earlier ones as zero
# When a cell is too fine to resolve, its column is given up for horizons within this ratio.
_LIKE_HORIZONS = 2.0
_SPARE_SEGMENTS = 256  # segments that the search may compute, besides those for each horizon
_SEGMENTS_PER_HORIZON = 4  # with more segments than this for each horizon, one horizon at a time is no slower


class CellParameters(NamedTuple):
    """For each cell, the parameters that are needed to sum its series again."""

    window: SharedWindow
    segments: Array
    is_plain: Array


class _Trial(NamedTuple):
    """What a series says of each cell."""

    x: Array
    values: Array
    is_accurate: Array
    is_short: Array  # more terms would help
    guess: Array


class _SearchState(NamedTuple):
    answer: Answer
    pending: Array
    guess: Array  # each root's distance from its origin; if negative, minus a lower bound on it
    tries: Array
    segments: Array  # the number computed so far
    looks_ahead: Array


def search(shared: SharedTotals, totals: Totals, measure: Measure, asked: Array) -> Answer:
    """`asked` has a row for each horizon, of points or levels. A cell that was given up is not accurate."""
    return _HorizonSearch(*stop_gradient((shared, totals, asked)), measure).run()


class _HorizonSearch:
    def __init__(self, shared: SharedTotals, totals: Totals, asked: Array, measure: Measure) -> None:
        self.shared, self.totals, self.asked, self.measure = shared, totals, asked, measure
        self.seeks = takes_levels(measure)
        claims, self.exposures = shared.process.claims, shared.exposures
        self.by_cell = jax.tree.map(lambda field: field[:, None], totals)
        self.count, self.largest = shared.counts_and_factors()
        self.claim_size, self.ripples = claims.scale() * self.largest[:, None], claims.ripples()

    def run(self) -> Answer:
        asked, ones = self.asked, xp.ones_like(self.asked)
        if self.seeks:
            pending, is_beyond = has_root(asked, self.by_cell.any_claim), asked == 1
        else:
            pending, is_beyond = (
                (asked > 0) & (asked < xp.inf) & (self.exposures[:, None] > 0),
                asked == xp.inf,
            )
        # Unused cells get harmless values, which keep the derivatives of the rest finite.
        never = xp.zeros_like(pending)
        series_parameters = CellParameters(
            SharedWindow(ones, 0 * ones, 0 * ones, 0 * ones), never.astype(int), never
        )
        is_known = ~pending & ~xp.isnan(asked + self.by_cell.any_claim)
        answer = Answer(ones, xp.ones((*asked.shape, COLUMNS)), series_parameters, never, is_beyond, is_known)
        most = _SPARE_SEGMENTS + _SEGMENTS_PER_HORIZON * len(asked)
        answer = control.while_loop(
            lambda now: now.pending.any() & (now.segments < most),
            self._advance,
            _SearchState(answer, pending, 0 * ones, xp.array(0), xp.array(0), xp.array(False)),
        ).answer
        return answer._replace(is_inside=answer.is_inside | ~answer.is_accurate)

    def _advance(self, now: _SearchState) -> _SearchState:
        """Settle the points whose tail bound underflows.

        If the target cell is still pending, try a window.
        """
        row = xp.argmin(xp.where(now.pending.any(1), self.exposures, xp.inf))
        column = xp.argmin(xp.where(now.pending[row], self.asked[row], xp.inf))
        exposure = self.exposures[row] * xp.where(now.looks_ahead, _LOOK_AHEAD, 1)
        bounds = self.shared.bounds(exposure)
        if self.seeks:
            return self._next_window(now, bounds, row, column)
        is_beyond = (
            now.pending
            & (self.exposures <= exposure)[:, None]
            & (self.asked >= bounds.end_of_mass(LOG_NOTHING))
        )
        answer = now.answer._replace(
            is_beyond=now.answer.is_beyond | is_beyond, is_accurate=now.answer.is_accurate | is_beyond
        )
        rest = now._replace(
            answer=answer, pending=now.pending & ~is_beyond, looks_ahead=is_beyond[row, column]
        )
        return when_needed(
            ~rest.looks_ahead & ~now.looks_ahead, lambda: self._next_window(rest, bounds, row, column), rest
        )

    def _next_window(self, now: _SearchState, bounds: Bounds, row: Array, column: Array) -> _SearchState:
        window = self._plan(bounds, self._anchor(bounds, now, row, column), is_first_try=now.tries == 0)
        wanted = (
            now.pending & self._within_reach(row, window.tilt)[:, None] & ~(abs(now.guess) > window.period)
        )
        series, trial = self._grow(window, bounds, wanted, (row, column))

        settled, origin = wanted & trial.is_accurate, series.window.origin[:, None]
        is_inside = settled & (trial.x > origin)
        series_parameters = CellParameters(
            series.window._replace(origin=origin, log_unit=series.window.log_unit[:, None]),
            series.segments,
            series.is_plain[:, None],
        )
        answer = now.answer._replace(
            x=xp.where(is_inside, trial.x, now.answer.x),
            values=xp.where(is_inside[..., None], trial.values, now.answer.values),
            series_parameters=select(is_inside, series_parameters, now.answer.series_parameters),
            is_inside=now.answer.is_inside | is_inside,
            is_accurate=now.answer.is_accurate | settled,
        )
        has_failed = ~settled[row, column]
        is_too_fine = trial.is_short[row, column]
        has_stalled = (now.tries > 0) & (abs(trial.guess / now.guess - 1)[row, column] < _SAME_GUESS)
        gives_up = has_failed & ((now.tries + 1 == _MOST_TRIES) | is_too_fine | has_stalled)
        # A failure by rounding concerns one cell, but detail too fine to resolve affects nearby horizons too.
        is_near = is_too_fine & (self.exposures <= _LIKE_HORIZONS * self.exposures[row])
        is_like = set_at(is_near, row, True)[:, None] & (np.arange(self.asked.shape[1]) == column)
        return now._replace(
            answer=answer,
            pending=now.pending & ~settled & ~(gives_up & is_like),
            guess=xp.where(wanted & self.seeks, trial.guess, now.guess),
            tries=xp.where(has_failed & ~gives_up, now.tries + 1, 0),
            segments=now.segments + series.segments,
        )

    def _anchor(self, bounds: Bounds, now: _SearchState, row: Array, column: Array) -> Array:
        asked = self.asked[row, column]
        if not self.seeks:
            return asked
        first = AtLevels(bounds, self.totals.any_claim[row], 1 - asked[None]).first_guess(xp.array([True]))
        guess = now.guess[row, column]
        return xp.maximum(bounds.origin + abs(guess), xp.where(guess > 0, 0, first[0]))

    def _plan(self, bounds: Bounds, anchor: Array, is_first_try: Array) -> SharedWindow:
        distance = anchor - bounds.origin
        around_the_mass = xp.maximum(distance / _FAR_POSITION, _WIDTHS * (bounds.centre - bounds.origin))
        has_many = (bounds.start > 0) & (bounds.light & is_first_try | (anchor < bounds.centre))
        period = xp.where(has_many, around_the_mass, distance / _NEAR_POSITION)
        noise = bounds.log_noise(anchor, xp.maximum(anchor, bounds.origin))
        mild = bounds.tilts[xp.argmax(noise <= noise.min() + xp.where(is_first_try, _LOG_MILDER, 0))]
        # A tilt that undoes the damping spreads the rounding evenly over the period.
        strongest = bounds.window(xp.maximum(anchor, bounds.origin + period / 2), _FAR_POSITION).tilt
        tilt = xp.minimum(mild, xp.where(is_first_try, xp.maximum(-DAMPING / period, strongest), 0))
        return SharedWindow(period, tilt, *xp.zeros((2, len(self.asked))))

    def _within_reach(self, row: Array, tilt: Array) -> Array:
        growth, tail_rate = self.largest / self.largest[row], self.shared.process.claims.tail_rate()
        is_finite = (growth <= 1) | (-tilt * self.largest <= _OF_TAIL_RATE * tail_rate)
        has_like_count = self.count <= _MORE_CLAIMS * xp.maximum(self.count[row], 1)
        is_target_row = np.arange(len(growth)) == row
        return is_finite & (growth <= _LARGER_CLAIMS) & has_like_count | is_target_row

    def _grow(
        self, window: SharedWindow, bounds: Bounds, wanted: Array, target_cell: tuple[Array, Array]
    ) -> tuple[SharedSeries, _Trial]:
        """Add segments to the series for as long as they would help the target cell."""
        shared, any_claim = self.shared, self.totals.any_claim
        times = xp.where(wanted.any(1), self.exposures, 0)

        def add_segment(state: tuple[SharedSeries, _Trial]) -> tuple[SharedSeries, _Trial]:
            series, trial = state
            s = window.with_references(series.segments)
            logs, gains = shared.read(s, window.readings(times, shared.column, s))
            references = logs[:, SEGMENT:].real + xp.log1p(gains[:, SEGMENT:].real)
            placed = select(series.segments == 0, window.placed(references, any_claim), series.window)
            series = series._replace(window=placed, log_at_tilt=references[:, -2]).extended(
                placed.readings(times, shared.column, s), logs, gains, any_claim
            )
            may_stop = has_filter(series.segments) | series.is_plain[target_cell[0]]
            return series, control.cond(may_stop, lambda: self._try(series, bounds, wanted), lambda: trial)

        blank = _Trial(
            self.asked,
            xp.zeros((*wanted.shape, COLUMNS)),
            wanted & False,
            wanted | True,
            xp.zeros_like(self.asked),
        )
        return control.while_loop(
            lambda state: state[1].is_short[target_cell] & (state[0].segments < MOST_SEGMENTS),
            add_segment,
            (SharedSeries.empty(window), blank),
        )

    def _try(self, series: SharedSeries, bounds: Bounds, wanted: Array) -> _Trial:
        origin, period = series.window.origin[:, None], series.window.period
        if self.seeks:
            target = 1 - self.asked
            y, estimate, is_held = quantiles.at_levels(series, self.totals, target, wanted)
            x, miss = (
                origin + y,
                abs(estimate.value[..., SF] - target)[..., None] * (np.arange(COLUMNS) == SF),
            )
            allowed = allowed_at_levels(estimate.value, self.measure, x, target, self.claim_size)
        else:
            x, miss, is_held = self.asked, xp.zeros(()), self.asked - origin < period
            estimate = series.at(self.totals, xp.clip(x - origin, 0, period))
            size = origin + period / _WIDTHS + self.claim_size
            allowed = allowed_at_points(estimate.value, self.by_cell, size, bounds.light)
            allowed = xp.where(np.arange(COLUMNS) == column_of(self.measure), allowed, xp.inf)
        allowed, largest = allowed / _MARGIN, self.largest[:, None]
        is_resolved = (
            control.vmap(control.vmap(self.ripples))(x / largest) / largest <= series.highest_frequency
        )
        is_accurate = xp.all((estimate.error + miss <= allowed) | (allowed == xp.inf), axis=-1)
        is_accurate = is_accurate & is_held & is_resolved & xp.isfinite(estimate.value).all(-1)
        if self.seeks:
            is_lost = ~(y >= _TOO_NEAR * period)
            guess = xp.where(is_held, y, -_BEYOND * period)
        else:
            is_accurate, is_lost, guess = is_accurate | (x <= origin), ~is_held, x
        useful = xp.maximum(xp.maximum(allowed / 2, _WITHIN_ROUNDING * estimate.floor), _LOOSE_AIM * miss)
        is_short = xp.any(estimate.truncation > useful, axis=-1) | ~is_resolved
        return _Trial(x, estimate.value, is_accurate, is_short & ~is_accurate & ~is_lost, guess)
