"""A damped Fourier series on a window of points, and the test of when it is long enough.

The trapezoid rule on the Bromwich line gives the function plus damped copies of it, one period apart (Abate
and Whitt, 1992). A smooth filter on the terms removes the effect of the jump at the origin, as Euler
summation does, but over a whole window of points, which so share their transform values. The series grows, a
block at a time, until two filters of different lengths agree.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_slice_at, slice_at, stop_gradient, to_complex
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.small_matrices import magnitude
from phjax._numerics.special import powers

BLOCK = 128  # terms; one block serves most smooth laws
MOST_BLOCKS = 32
# The next copy weighs exp(-DAMPING), and rounding is amplified by exp(DAMPING t / period).
DAMPING = 27.0
NEAREST = 0.16  # a window's start, as a fraction of the period; nearer the origin the filter is weak
ANCHOR = 0.2  # the position of the point for which a window is planned
FARTHEST = 0.42  # a window's end; further out rounding grows
# The numbers of blocks after which a series may stop, each with its filter and a shorter check.
STOPS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, MOST_BLOCKS])

_SLAB = 192  # points that are summed at once; with fewer, calls cost more than arithmetic
_FINE = 16  # a block's waves are products of this many consecutive powers and a few coarse ones
_KAISER_SHAPE = 30.0  # its side lobes are near exp(-30), below the damped copies
ROUNDINGS_PER_TERM = 3
_WITHIN_ROUNDING = 8  # more terms cannot help once two filters agree to this many times the rounding


@functools.cache
def taper(length: int, padded: int = BLOCK * MOST_BLOCKS) -> np.ndarray:
    """1 on the first third of the terms, then the integral of a Kaiser window down to 0."""
    flat = length // 3
    fall = np.cumsum(np.kaiser(length - flat, _KAISER_SHAPE))
    return np.concatenate([np.ones(flat), 1 - fall / fall[-1], np.zeros(padded - length)])


_FILTERS = np.array([[taper(BLOCK * n), taper(BLOCK * n * 3 // 4)] for n in STOPS])


def filters(blocks: Array, block: Array, length: int = BLOCK) -> Array:
    """One block, or a segment of another length, of the filter for a series of `blocks` and of its check."""
    segments = _FILTERS.reshape(len(STOPS), 2, -1, length)
    return xp.asarray(segments)[xp.sum(blocks > STOPS[:-1]), :, block]


class Window(NamedTuple):
    """Inverts F(s) exp(s origin), damped by a further exp(-tilt t), around t = origin + period / 4."""

    period: Array
    origin: Array
    tilt: Array
    least_frequency: Array

    @property
    def abscissa(self) -> Array:
        return self.tilt + DAMPING / self.period

    @property
    def anchor(self) -> Array:
        return self.origin + ANCHOR * self.period

    def nodes(self, block: Array | int, blocks: int = 1) -> Array:
        # Half-integer frequencies stay off the real axis, where removable singularities lie.
        return self.abscissa + 2j * np.pi * (block * BLOCK + np.arange(blocks * BLOCK) + 0.5) / self.period

    def covers(self, t: Array) -> Array:
        position = (t - self.origin) / self.period
        return (position >= NEAREST) & (position <= FARTHEST)

    def resolves(self, blocks: Array | int) -> Array:
        return np.pi * BLOCK * blocks / self.period >= self.least_frequency

    def envelope(self, t: Array, log_unit: Array | float = 0.0) -> Array:
        return 2 / self.period * xp.exp(self.abscissa * (t - self.origin) + log_unit)

    def sum_of_block(self, terms: Array, t: Array, block: Array) -> Array:
        """One block of terms, with any columns, summed at a vector of t.

        The waves factor into a fine and a coarse power, which saves forming one for every term.
        """
        turn = 2j * np.pi * (t - self.origin) / self.period
        fine, coarse, first = xp.exp(turn * xp.array([1, _FINE, block * BLOCK + 0.5])[:, None])
        waves = control.scan(lambda wave, _: (wave * fine, wave), first, length=_FINE)[1]
        table = terms.reshape(BLOCK // _FINE, _FINE, -1).swapaxes(1, 2).reshape(-1, _FINE)
        blocks = xp.block([[table.real, -table.imag], [table.imag, table.real]])
        parts = (blocks @ xp.concatenate([waves.real, waves.imag])).reshape(2, BLOCK // _FINE, -1, len(t))
        total = control.scan(
            lambda tail, part: (tail * coarse + part, None),
            xp.zeros(parts.shape[2:], complex),
            to_complex(*parts),
            reverse=True,
        )[0]
        return total.real.T

    def sum_at_one_point(self, terms: Array, t: Array) -> "SeriesSums":
        """The sum at one t of a series of fixed length, with the terms on the first axis.

        The scan for the best barrier looks up hundreds of points in a table of windows, each in
        its own. A search for each would repeat the transform.
        """
        turn = 2j * np.pi * (t - self.origin) / self.period
        both = _FILTERS[np.searchsorted(STOPS, len(terms) // BLOCK), :, : len(terms)]
        weights = both * powers(xp.exp(turn), len(terms)) * xp.exp(turn / 2)
        value, check = (weights.real @ terms.real - weights.imag @ terms.imag) * self.envelope(t)
        return SeriesSums(value, *stop_gradient((abs(value - check), _rounding(terms) * self.envelope(t))))


def plain_window(t: Array, least_frequency: Array | float = 0.0) -> Window:
    """The window with t at its anchor, for a function that starts at zero and needs no tilt."""
    zero = xp.zeros_like(t)
    return Window(t / ANCHOR, zero, zero, zero + least_frequency)


class SeriesSums(NamedTuple):
    """A series at some points, with the two parts of its error."""

    value: Array
    gap: Array  # between the filter and its check
    floor: Array  # the rounding, which more terms cannot lower

    @property
    def error(self) -> Array:
        return self.gap + self.floor


class SeriesParameters(NamedTuple):
    """The parameters that are needed to sum a series again. For many points, each field is a vector."""

    window: Window
    blocks: Array
    log_unit: Array

    def of_point(self, point: Array | int) -> "SeriesParameters":
        return SeriesParameters(
            Window(*(field[point] for field in self.window)), self.blocks[point], self.log_unit[point]
        )


class Series(NamedTuple):
    """The terms found so far on one window. Nothing here carries a derivative."""

    series_parameters: SeriesParameters
    terms: Array  # by block, term and column, in units of exp(log_unit)
    noise: Array

    @property
    def is_exhausted(self) -> Array:
        return self.series_parameters.blocks == MOST_BLOCKS

    @property
    def is_resolved(self) -> Array:
        """Whether the series covers the frequencies at which the transform may rise again after decaying."""
        return self.series_parameters.window.resolves(self.series_parameters.blocks)

    @property
    def may_stop(self) -> Array:
        return xp.any(self.series_parameters.blocks == STOPS) & (self.is_resolved | self.is_exhausted)

    def extended(self, window: Window, fresh: Array, log_unit: Array) -> "Series":
        blocks = self.series_parameters.blocks
        return Series(
            SeriesParameters(window, blocks + 1, log_unit),
            set_slice_at(self.terms, blocks, fresh[None]),
            xp.where(blocks == 0, 0, self.noise) + _rounding(fresh),
        )

    def at(self, t: Array) -> SeriesSums:
        """The sums at a vector of t, or zeros if the series may not stop here."""
        (window, blocks, log_unit), width = self.series_parameters, self.terms.shape[-1]

        def add_block(block: Array, total: Array) -> Array:
            filtered = filters(blocks, block).T[:, :, None] * self.terms[block][:, None, :]
            return total + window.sum_of_block(filtered.reshape(BLOCK, 2 * width), t, block)

        both = control.fori_loop(
            0, xp.where(self.may_stop, blocks, 0), add_block, xp.zeros((len(t), 2 * width))
        )
        value, check, envelope = both[:, :width], both[:, width:], window.envelope(t, log_unit)[:, None]
        return SeriesSums(value * envelope, abs(value - check) * envelope, self.noise * envelope)

    def at_some(self, t: Array, wanted: Array) -> SeriesSums:
        """`at`, which skips long runs of points that are not wanted. It is quickest for t in order."""
        if len(t) <= 2 * _SLAB:
            return self.at(t)

        def add_slab(state: tuple[Array, SeriesSums]) -> tuple[Array, SeriesSums]:
            waiting, sums = state
            first = xp.minimum(xp.argmax(waiting), len(t) - _SLAB)
            fresh = self.at(slice_at(t, first, _SLAB))
            parts = (set_slice_at(part, first, rows) for part, rows in zip(sums, fresh, strict=True))
            return waiting & (np.arange(len(t)) >= first + _SLAB), SeriesSums(*parts)

        blank = SeriesSums(*xp.zeros((3, len(t), self.terms.shape[-1])))
        return control.while_loop(lambda state: state[0].any(), add_slab, (wanted, blank))[1]

    def has_converged(self, sums: SeriesSums, aim: Array) -> Array:
        """For each point, whether to stop: the aim is met, rounding dominates, or no terms are left."""
        is_short = xp.any(sums.gap > xp.maximum(aim, _WITHIN_ROUNDING * sums.floor), axis=1)
        return self.may_stop & (~is_short | self.is_exhausted)


def empty_series(width: int) -> Series:
    return Series(blank_parameters(()), xp.zeros((MOST_BLOCKS, BLOCK, width), complex), xp.zeros(width))


def blank_parameters(shape: tuple[int, ...]) -> SeriesParameters:
    return SeriesParameters(plain_window(xp.ones(shape)), xp.zeros(shape, int), xp.zeros(shape))


def _rounding(terms: Array) -> Array:
    """The noise to expect in a sum of these terms, over the first axis."""
    return ROUNDINGS_PER_TERM * epsilon() * xp.sum(magnitude(stop_gradient(terms)), axis=0)
