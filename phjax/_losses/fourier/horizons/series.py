"""One Fourier series for each horizon, all on the same nodes.

Each horizon's series has its own origin, where its mass begins. So the period need only hold the widest law,
and not the distance between the laws. The jump at the origin is summed in closed form. With many claims the
remaining terms decay quickly, and need no filter.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_slice_at, sigmoid, stop_gradient, to_complex
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses.chernoff import LOG_BELOW_ORIGIN
from phjax._losses.fourier.measure_transforms import COLUMNS, SF
from phjax._losses.protocol import Totals
from phjax._losses.transform.dense_output import Readings
from phjax._numerics.fourier_windows import BLOCK, DAMPING, ROUNDINGS_PER_TERM, STOPS, filters
from phjax._numerics.small_matrices import magnitude
from phjax._numerics.special import versine_and_sine

SEGMENT = BLOCK // 2  # terms that are added at a time; with many claims one segment is enough
MOST_SEGMENTS = 16
# Real values of s, times the period, at which Chernoff's bound on the left tail gives the origins.
LEFT = np.array([60.0, 160.0, 420.0])
_LAST = 16  # the truncation error of an unfiltered series is estimated from this many last terms
# A series needs no filter if that error is below this fraction of the sum of the terms' sizes.
_DIED_AWAY = 1e-9
# If a claim is less likely than this, the terms come from the transform less 1, which keeps digits.
_FEW_CLAIMS = 0.5
# A position is split at this precision, so that its multiples by the frequencies are exact.
_EXACT_BITS = 2.0**32
_WHOLE_ROW_ROUNDINGS = 30  # extra rounding for the shot noise, whose transform has absolute accuracy only


class SharedWindow(NamedTuple):
    """A window that all horizons share, with each horizon's origin and the log of its terms' unit."""

    period: Array
    tilt: Array
    origin: Array
    log_unit: Array

    @property
    def abscissa(self) -> Array:
        return self.tilt + DAMPING / self.period

    def nodes(self, segment: Array) -> Array:
        return self.abscissa + 2j * np.pi * _frequencies(segment) / self.period

    def with_references(self, segment: Array) -> Array:
        """The nodes of a segment, then the real s: those for the origins, the tilt and the abscissa."""
        return xp.concatenate([self.nodes(segment), LEFT / self.period, xp.stack([self.tilt, self.abscissa])])

    def placed(self, log_references: Array, any_claim: Array) -> "SharedWindow":
        """With the origins and units that the transforms at the real s give."""
        bounds = (LOG_BELOW_ORIGIN - log_references[:, : len(LEFT)]) / LEFT * self.period
        origin = xp.max(xp.where(bounds < xp.inf, bounds, 0), axis=1, initial=0)
        log_unit = log_references[:, -1] + self.abscissa * origin
        return self._replace(origin=origin, log_unit=xp.where(any_claim < _FEW_CLAIMS, 0, log_unit))

    def readings(self, times: Array, column: Array | None, s: Array) -> Readings:
        return Readings(times, s * self.origin[:, None] - self.log_unit[:, None], column)

    def atom(self, any_claim: Array) -> Array:
        """The chance of no claim, in the terms' unit.

        It is 0 if the origin is above zero, and so cuts it off.
        """
        return xp.where(self.origin > 0, 0, 1 - any_claim) * xp.exp(
            xp.where(self.origin > 0, 0, -self.log_unit)
        )

    def terms(self, readings: Readings, logs: Array, gains: Array, any_claim: Array) -> Array:
        """The transforms at one segment of nodes, without the atom at zero."""
        is_few = any_claim[:, None] < _FEW_CLAIMS
        exponent, gains = (logs + readings.log_factor)[:, :SEGMENT], gains[:, :SEGMENT]
        versine, sine = versine_and_sine(exponent.imag / (2 * np.pi))
        size = xp.exp(exponent.real)
        whole = to_complex(size * (1 - versine), size * sine)
        real = xp.where(
            is_few,
            xp.expm1(exponent.real) - size * versine + any_claim[:, None],
            whole.real - self.atom(any_claim)[:, None],
        )
        return to_complex(real, whole.imag) + whole * gains

    def weights(self, segment: Array) -> Array:
        """By node, the factors from the total's transform to those of sf, pdf and the stop-loss premium."""
        inverse = 1 / self.nodes(segment)
        return xp.stack([-inverse, xp.ones_like(inverse), inverse**2], axis=1)

    def sums(self, terms: Array, y: Array, segment: Array, weights: Array) -> Array:
        """The real part of one segment's sum under each column of weights, by horizon and point."""
        position, frequencies = y[..., None] / self.period, _frequencies(segment)
        coarse = xp.round(stop_gradient(position) * _EXACT_BITS) / _EXACT_BITS
        turns = coarse * frequencies
        versine, sine = versine_and_sine(turns - xp.round(turns) + (position - coarse) * frequencies)
        if y.ndim == 1:
            # All horizons have the same points, so the waves can be multiplied into the weights once.
            weights = (to_complex(1 - versine, sine).T[:, :, None] * weights[:, None]).reshape(SEGMENT, -1)
            return _real_product(terms.real, terms.imag, weights).reshape(len(terms), len(y), -1)
        real, imaginary, cosine = terms.real[:, None], terms.imag[:, None], 1 - versine
        return _real_product(real * cosine - imaginary * sine, real * sine + imaginary * cosine, weights)

    def envelope(self, y: Array) -> Array:
        return 2 / self.period * xp.exp(self.abscissa * y + self.log_unit[:, None])[..., None]

    def steps(self, totals: Totals, y: Array) -> Array:
        """What the jump at the origin adds to each column, with all its aliased copies."""
        damping = self.abscissa * self.period
        fraction, rest = sigmoid(damping), sigmoid(-damping)
        height = xp.where(self.origin > 0, 1, totals.any_claim)[:, None]
        excess = (totals.mean - self.origin)[:, None] + height * (self.period * rest - y)
        return fraction * xp.stack(xp.broadcast_arrays(height, 0.0, excess), axis=-1)


def _frequencies(segment: Array) -> Array:
    return segment * SEGMENT + np.arange(SEGMENT) + 0.5


def _real_product(real: Array, imaginary: Array, weights: Array) -> Array:
    return real @ weights.real - imaginary @ weights.imag


def tapers(segments: Array, segment: Array) -> Array:
    """One segment of the filter and of its shorter check. They exist only where `has_filter`."""
    return filters(segments * SEGMENT // BLOCK, segment, SEGMENT)


def has_filter(segments: Array) -> Array:
    return xp.any(segments * SEGMENT == STOPS * BLOCK)


class SeriesValues(NamedTuple):
    """The sums and their errors, by horizon, point and column."""

    value: Array
    truncation: Array
    floor: Array  # rounding and aliasing, which more terms cannot lower

    @property
    def error(self) -> Array:
        return self.truncation + self.floor


class SharedSeries(NamedTuple):
    """The terms found so far. Nothing here carries a derivative."""

    window: SharedWindow
    segments: Array
    terms: Array  # by segment, horizon and node
    sizes: Array  # the sum of the terms' magnitudes before cancellation, by horizon and column
    left_out: Array  # the truncation error if no filter is used
    log_at_tilt: Array

    @classmethod
    def empty(cls, window: SharedWindow) -> "SharedSeries":
        sizes = xp.zeros((len(window.origin), COLUMNS))
        terms = xp.zeros((MOST_SEGMENTS, len(sizes), SEGMENT), complex)
        return cls(window, xp.array(0), terms, sizes, sizes, sizes[:, 0])

    def extended(self, readings: Readings, logs: Array, gains: Array, any_claim: Array) -> "SharedSeries":
        window, segment = self.window, self.segments
        terms, weights = window.terms(readings, logs, gains, any_claim), magnitude(window.weights(segment))
        sizes, atom = magnitude(terms), window.atom(any_claim)[:, None]
        if readings.column is None:
            rounded = sizes + xp.minimum(atom, any_claim[:, None] * xp.exp(-window.log_unit)[:, None])
        else:
            rounded = _WHOLE_ROW_ROUNDINGS * (sizes + atom)
        return self._replace(
            segments=segment + 1,
            terms=set_slice_at(self.terms, segment, terms[None]),
            sizes=xp.where(segment == 0, 0, self.sizes) + rounded @ weights,
            # The remaining terms are assumed to fall no faster than an inverse square.
            left_out=sizes[:, -_LAST:] @ weights[-_LAST:] * ((segment + 1) * SEGMENT / _LAST),
        )

    @property
    def is_plain(self) -> Array:
        """For each horizon, whether its series does without a filter."""
        return self.left_out[:, SF] <= _DIED_AWAY * self.sizes[:, SF]

    @property
    def highest_frequency(self) -> Array:
        """The highest frequency that the series covers."""
        return np.pi * SEGMENT * self.segments / self.window.period

    def at(self, totals: Totals, y: Array, columns: int = COLUMNS) -> SeriesValues:
        """The sums at distances y from the origins: a row of y for each horizon, or one vector for all."""
        window, is_plain = self.window, self.is_plain[:, None, None]

        def add_segment(segment: Array, total: Array) -> Array:
            (long, short), weights = (
                tapers(self.segments, segment)[..., None],
                window.weights(segment)[:, :columns],
            )
            # The gap between the filters is taken as a modulus, which cannot vanish by chance.
            kinds = [weights, weights * long, weights * (long - short), 1j * weights * (long - short)]
            return total + window.sums(self.terms[segment], y, segment, xp.concatenate(kinds, axis=1))

        blank = xp.zeros((len(window.origin), y.shape[-1], 4 * columns))
        plain, filtered, *gap = xp.split(control.fori_loop(0, self.segments, add_segment, blank), 4, axis=-1)
        gap_size = xp.where(has_filter(self.segments), abs(gap[0]) + abs(gap[1]), xp.inf)
        steps, envelope = window.steps(totals, y)[..., :columns], window.envelope(y)
        value = steps + envelope * xp.where(is_plain, plain, filtered)
        rounding = ROUNDINGS_PER_TERM * epsilon() * (abs(steps) + envelope * self.sizes[:, None, :columns])
        truncation = envelope * xp.where(is_plain, self.left_out[:, None, :columns], gap_size)
        return SeriesValues(value, truncation, rounding + self._copies(value, y)[..., :columns])

    def _copies(self, value: Array, y: Array) -> Array:
        """A bound on the aliasing error, from Chernoff's bound or from the fact that a tail only falls."""
        period, tilt, origin, _ = self.window
        damping, rate = self.window.abscissa * period, 1 / period - tilt
        chernoff = xp.exp(self.log_at_tilt[:, None] + tilt * (origin[:, None] + y) - DAMPING)[..., None]
        sf, excess = (abs(value[..., column]) * xp.exp(-damping) for column in (SF, -1))
        right = xp.fmin(
            chernoff * xp.stack([1, rate, 1 / abs(tilt)]), xp.stack([sf, sf * rate, excess], axis=-1)
        )
        left = (origin[:, None] > 0) * xp.exp(damping + LOG_BELOW_ORIGIN - LEFT[0] * (1 - y / period))
        return right + left[..., None] * xp.stack([1, LEFT[-1] / period, period / LEFT[0]])
