"""row exp(Ax) column at many x, with the powers of exp(Ah) shared among the points.

With x = (k + r) h, the binary digits of k select among the repeated squares of exp(Ah), and r takes a short
Taylor series.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import slice_at, stop_gradient, take_rows, to_index
from phjax._core.autodiff.primitives import batch_any, nan_unless
from phjax._core.grids import over_points
from phjax._core.loops import bounded_for, select
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.exponential import SERIES_TERMS, Power, base_step, by_digits, first_power, series_of
from phjax._numerics.shared_points import sharing_points
from phjax._numerics.small_matrices import magnitude, matmul, vecmat
from phjax._numerics.special import polynomial, powers

Step = TypeVar("Step")

_DIGITS = 96  # binary digits in a number of steps, which so reaches 4e28
_POINTS_WORTH_ROWS = 512  # with fewer, a table of rows costs more to compile than it saves
_MOST_ROWS = 4096
_POINTS_WORTH_A_TABLE = 8192  # of polynomials
# The table has one entry for so many points, so building it costs less than reading it.
_POINTS_PER_ENTRY = 32
_LARGEST_TABLE = 8192
_TERMS_AT_ONCE = 12  # Taylor terms in one group, which is enough for the finest cell
_FINEST_CELL = -2  # log2 of that cell's length, in base steps


def propagate(rows: Array, A: Array, x: Array) -> Array:
    """rows exp(A x) for a vector of x >= 0, with the points on a new leading axis."""
    return xp.moveaxis(_propagated(rows, A, x), -1, 0)


def _propagated(rows: Array, A: Array, x: Array) -> Array:
    """`propagate`, with the points on the last axis, along which the arithmetic vectorises."""
    h = base_step(A)

    def apply(vectors: Array, power: Power) -> Array:
        return matmul(power.matrix().T, vectors)

    return _at_steps(x / h, series_of(rows, A * h), first_power(A * h, len(A) - 1), apply, Power.squared)


class _Sandwich(NamedTuple):
    left: Power
    integral: Array
    right: Power


def sandwich_integral(A: Array, middle: Array, B: Array, x: Array) -> Array:
    """The integral of exp(A y) middle exp(B y) over [0, x], for a vector of x >= 0."""
    h = xp.minimum(base_step(A), base_step(B)) / 2

    def next_term(term: Array, m: Array) -> tuple[Array, Array]:
        return (matmul(A * h, term) + matmul(term, B * h)) / m, term

    def apply(integrals: Array, step: _Sandwich) -> Array:
        moved = matmul(step.left.matrix(), integrals.reshape(len(A), -1)).reshape(integrals.shape)
        return step.integral[..., None] + matmul(step.right.matrix().T, moved)

    def double(step: _Sandwich) -> _Sandwich:
        return _Sandwich(
            step.left.squared(), apply(step.integral[..., None], step)[..., 0], step.right.squared()
        )

    series = control.scan(next_term, middle * h, xp.arange(2.0, SERIES_TERMS + sum(middle.shape) + 2))[1]
    step = _Sandwich(first_power(A * h, len(A) - 1), series.sum(0), first_power(B * h, len(B) - 1))
    series = xp.pad(series, ((1, 0), (0, 0), (0, 0)))
    return xp.moveaxis(_at_steps(x / h, series, step, apply, double), -1, 0)


def _at_steps(
    steps: Array,
    series: Array,
    step: Step,
    apply: Callable[[Array, Step], Array],
    double: Callable[[Step], Step],
) -> Array:
    """The series at the fraction of a step, then a doubled step for each binary digit of the rest."""
    in_range, whole, fraction = _in_steps(steps)
    fraction = xp.expand_dims(fraction, range(series.ndim - 1))
    start = xp.zeros((*series.shape[1:], len(steps)), series.dtype)
    values = control.scan(
        lambda tail, term: (term + fraction * tail, None), start, series[..., None], reverse=True, unroll=8
    )[0]
    values = by_digits(whole, values, step, apply, double, _DIGITS, select)
    return nan_unless(in_range | (values == 0), values)


def _in_steps(steps: Array) -> tuple[Array, Array, Array]:
    """Whether the digits reach so far, and the whole part and the fraction of what they reach."""
    in_range = ~(steps >= 2.0 ** (_DIGITS - 1))
    steps = xp.where(in_range, steps, 2.0 ** (_DIGITS - 1))
    whole = xp.floor(stop_gradient(steps))
    return in_range, whole, steps - whole


def expm_action(row: Array, A: Array, x: Array, column: Array) -> Array:
    """row exp(A x) column for x >= 0 of any shape."""
    if x.size < _POINTS_WORTH_A_TABLE:
        return sharing_points(_point_by_point, row, A, x, column)
    size, h = min(1 << (x.size // _POINTS_PER_ENTRY).bit_length(), _LARGEST_TABLE), base_step(A)
    filled = stop_gradient(xp.max(xp.where(x > 0, x, 0)) / (size * h))
    cell_size = xp.ldexp(xp.ones_like(h), xp.clip(xp.frexp(filled)[1], _FINEST_CELL, 0))
    return control.cond(
        batch_any(filled >= 1),
        _point_by_point,
        functools.partial(_by_table, size, cell_size),
        row,
        A,
        x,
        column,
    )


def _point_by_point(row: Array, A: Array, x: Array, column: Array) -> Array:
    if x.size < _POINTS_WORTH_ROWS:
        return over_points(lambda chunk: vecmat(column, _propagated(row, A, chunk)), x)
    # A table of the row after whole steps stands for the low digits, which are all that most points have.
    h, size = base_step(A), min(1 << x.size.bit_length(), _MOST_ROWS)
    rows, leap = _at_whole_steps(row, A * h, size, x / h)
    series = series_of(column, A.T * h)

    @control.checkpoint
    def onward(starts: Array, leaps: Array, power: Power) -> Array:
        return by_digits(
            leaps, starts, power, lambda now, by: matmul(now, by.matrix()), Power.squared, _DIGITS
        )

    def at(chunk: Array) -> Array:
        in_range, whole, fraction = _in_steps(chunk / h)
        leaps = xp.floor(whole / size)
        starts = take_rows(rows, xp.clip(to_index(whole - leaps * size, np.int32), 0, size - 1))
        starts = control.cond(batch_any(leaps > 0), lambda: onward(starts, leaps, leap), lambda: starts)
        values = xp.sum(starts * matmul(powers(fraction, len(series)), series), axis=-1)
        return nan_unless(in_range | (values == 0), values)

    return over_points(at, x)


def _by_table(size: int, cell_size: Array, row: Array, A: Array, x: Array, column: Array) -> Array:
    """A polynomial on each cell of `cell_size` base steps. A point then costs O(n) at most."""
    h = base_step(A) * cell_size
    rows, series = _at_whole_steps(row, A * h, size, x / h)[0], series_of(column, A.T * h)
    series = xp.pad(series, ((0, -len(series) % _TERMS_AT_ONCE), (0, 0)))
    whole = xp.floor(stop_gradient(x / h))
    index, fraction = xp.clip(to_index(whole, np.int32), 0, size - 1), x / h - whole

    # A term may vanish while its derivatives do not, so an a priori bound on the terms counts too.
    sizes, degrees = magnitude(stop_gradient(series)), np.arange(len(series))
    bounds = xp.cumprod(cell_size / np.maximum(degrees, 1).astype(h.dtype)) / cell_size
    counts = xp.any(sizes > epsilon() * sizes[:1], axis=1) | (bounds > epsilon())
    groups = xp.max(xp.where(counts, degrees, 0)) // _TERMS_AT_ONCE + 1

    def horner(done: Array, tail: Array) -> Array:
        terms = slice_at(series, (groups - 1 - done) * _TERMS_AT_ONCE, _TERMS_AT_ONCE)
        own = take_rows(matmul(rows, terms.T), index)
        return polynomial([*(own[..., m] for m in range(len(terms))), tail], fraction)

    start = xp.zeros(x.shape, xp.result_type(rows, series))
    return bounded_for(groups, horner, start, most=len(series) // _TERMS_AT_ONCE)


def _at_whole_steps(row: Array, Ah: Array, count: int, steps: Array) -> tuple[Array, Power]:
    """The row after 0, 1, 2 and so on steps, for a count that is a power of two; and the power after all.

    Both stop growing past the given steps, where an overflow would spoil the derivatives.
    """
    farthest, rows = xp.max(xp.where(steps > 0, stop_gradient(steps), 0)), row[None]

    def doubled(now: Power, length: Array) -> tuple[Power, Array]:
        return select(2 * length <= farthest, now.squared(), now), xp.where(
            length <= farthest, now.matrix(), 0
        )

    lengths = 2 ** np.arange(count.bit_length() - 1, dtype=steps.dtype)
    last, squares = control.scan(doubled, first_power(Ah, len(Ah) - 1), lengths)
    for square in squares:
        rows = xp.concatenate([rows, matmul(rows, square)], dtype=xp.result_type(row, square))
    return rows, last
