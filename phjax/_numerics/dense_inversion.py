"""Laplace inversion with thousands of terms, by FFT, for functions with slight corners.

As in `fourier_windows`, a filter on the terms removes the effect of the jump at the origin, and a shorter one
checks it. Here the nodes are those at which an FFT of masses on a lattice gives their transform.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import running_max, stop_gradient, to_index
from phjax._core.loops import bounded_while, select, when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.fourier_windows import taper
from phjax._numerics.lattice_masses import DAMPING, STENCIL, Spread, interpolate
from phjax._numerics.small_matrices import magnitude

SIZE = 2**14
_TERMS = SIZE * 3 // 8  # beyond, a lattice's transform has lost its digits
_FARTHEST = 0.36  # a window's end, as a fraction of its period
_RATIO = 2.5  # a window's end over its start
_FIRST, _END = int(_FARTHEST / _RATIO * SIZE) - STENCIL, int(_FARTHEST * SIZE) + STENCIL
_WINDOWS = 42  # in a table, which so spans sixteen powers of ten
_WAVE = 9  # the gap between the filters oscillates, so its maximum over this many points is the error
_ON_THE_EDGE = 1e-9

# From a period to the terms at its `nodes`, with a column for each function.
TermsOfPeriod = Callable[[Array], Array]


def nodes(period: Array) -> Array:
    """The nodes. Half-integer frequencies stay off the real axis, where removable singularities lie."""
    return (DAMPING + 2j * np.pi * (xp.arange(_TERMS + 0.0) + 1 / 2)) / period


def complement(claims: Spread, shift: Array | float = 0.0) -> Array:
    """1 - L at the nodes, for masses on a lattice of SIZE points to the period.

    The nodes may be moved to the right by a `shift` over the span, or by each of a column of shifts.
    """
    tails = claims.damped_tails() * xp.exp((-1j * np.pi / SIZE - shift) * claims.cyclic_points())
    to_masses = -xp.expm1(-nodes(xp.asarray(SIZE, float)) - shift)
    return to_masses * xp.fft.fft(tails)[..., :_TERMS] + claims.truncated_mass


class Inverse(NamedTuple):
    """An inverse transform, by point and column."""

    value: Array
    gap: Array  # to the shorter filter's value
    error: Array


def _on_window(terms: Array, period: Array) -> Inverse:
    points, main = xp.arange(_FIRST, _END + 0.0), taper(_TERMS, _TERMS)
    envelope = 2 / period * xp.exp((DAMPING + 1j * np.pi) / SIZE * points)

    def summed(series: Array, weights: np.ndarray) -> Array:
        return (xp.fft.ifft(series.T * weights, SIZE)[:, _FIRST:_END] * (SIZE * envelope)).real.T

    frozen = stop_gradient(terms)
    gap = summed(frozen, main - taper(_TERMS * 3 // 4, _TERMS))
    nearby = running_max(abs(gap), _WAVE)
    return Inverse(
        summed(terms, main), gap, nearby + epsilon() * abs(envelope)[:, None] * magnitude(frozen).sum(0)
    )


def _read(window: Inverse, position: Array) -> Inverse:
    nearest = xp.clip(to_index(position), 0, len(window.error) - 1)
    return Inverse(
        interpolate(window.value, position), interpolate(window.gap, position), window.error[nearest]
    )


def _period_for(farthest: Array) -> Array:
    return stop_gradient(farthest) / _FARTHEST


class _Inverting(NamedTuple):
    pending: Array
    found: Inverse
    periods: Array


def invert(terms: TermsOfPeriod, columns: int, x: Array) -> tuple[Inverse, Array]:
    """The inverse at a vector of x > 0, and the period on which each was found."""

    def advance(now: _Inverting) -> _Inverting:
        farthest = xp.max(xp.where(now.pending, x, 0))
        period, served = _period_for(farthest), now.pending & ~(x * _RATIO < farthest)
        found = _read(
            _on_window(terms(period), period), xp.where(served, x, farthest) / period * SIZE - _FIRST
        )
        return _Inverting(
            now.pending & ~served,
            select(served[:, None], found, now.found),
            xp.where(served, period, now.periods),
        )

    zeros = xp.zeros((len(x), columns))
    start = _Inverting(xp.ones(len(x), bool), Inverse(zeros, zeros, zeros + xp.inf), xp.ones_like(x))
    final = bounded_while(
        lambda now: now.pending.any(), advance, start, most=min(len(x), _WINDOWS), group_size=1
    )
    return final.found, final.periods


class WindowTable(NamedTuple):
    """Windows in geometric progression, for points that are not known beforehand."""

    periods: Array
    values: Array  # by window, point and column
    errors: Array  # by window and point

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The values, their error and their period."""
        index = xp.floor(
            xp.log(self.periods[0] * _FARTHEST / stop_gradient(x)) / np.log(_RATIO) + _ON_THE_EDGE
        )
        window = to_index(xp.clip(index, 0, _WINDOWS - 1))
        position = xp.clip(x / self.periods[window] * SIZE - _FIRST, 0, _END - _FIRST - 1)
        values = interpolate(
            self.values.reshape(-1, self.values.shape[-1]), position + window * (_END - _FIRST)
        )
        error = xp.where(window == index, self.errors[window, to_index(position)], xp.inf)
        return values, error, self.periods[window]


def tabulate(
    terms: TermsOfPeriod, columns: int, nearest: Array, farthest: Array, worst: Callable[[Array], Array]
) -> WindowTable:
    """The inverse from `nearest` to `farthest`. `worst` turns the errors of the columns into one."""
    periods = _period_for(farthest) / _RATIO ** np.arange(_WINDOWS)
    blank = (
        xp.zeros((_END - _FIRST, columns)),
        xp.full(_END - _FIRST, xp.inf),
    )

    @control.checkpoint
    def window(period: Array) -> tuple[Array, Array]:
        def compute() -> tuple[Array, Array]:
            found = _on_window(terms(period), period)
            return found.value, worst(found.error)

        return when_needed(period >= nearest, compute, blank)

    return WindowTable(periods, *control.map_rows(window, periods))
