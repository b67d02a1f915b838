"""row exp(Tx) for a sub-generator T, at x so large that the result underflows.

Every number is held as its digits and a separate power of two. The powers carry no derivative, so derivatives
stay right at the zeros of `row` and T, where plain logarithms would lose them.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import bitcast, stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.exponential import SERIES_TERMS, base_step, by_digits, first_power
from phjax._numerics.small_matrices import identity, matmul, matvec
from phjax._numerics.special import powers

_DIGITS = 64
_LOG_2 = math.log(2)


class ScaledNumbers(NamedTuple):
    """`digits` times 2 to the power of `exponent`, entry by entry."""

    digits: Array
    exponent: Array


class _Balanced(NamedTuple):
    """A matrix whose rows and columns each have a power of two taken out."""

    digits: Array
    rows: Array
    columns: Array


class _ScaledStep(NamedTuple):
    matrix: _Balanced
    diagonal_less_one: Array
    visits: Array  # each phase's rate times the length of the step


def farthest(T: Array) -> Array:
    """The largest x that the functions here reach."""
    return 2.0 ** (_DIGITS - 2) * base_step(T)


def propagate_scaled(row: Array, T: Array, whole_steps: Array) -> tuple[Array, Array]:
    """row exp(T h k), with h = base_step(T), for a vector of whole k: digits, and a power of two each."""
    h, zeros = base_step(T), xp.zeros_like(row)
    power, start = first_power(T * h, len(T) - 1), xp.broadcast_to(row, (len(whole_steps), len(T)))
    step = _ScaledStep(
        _Balanced(power.matrix(), zeros, zeros),
        power.diagonal_less_one,
        stop_gradient(-xp.diagonal(T) * h),
    )
    vectors = ScaledNumbers(start, xp.zeros_like(start))
    return _level(
        *by_digits(whole_steps, vectors, step, lambda v, s: _product(v, s.matrix), _doubled, _DIGITS)
    )


def _doubled(step: _ScaledStep) -> _ScaledStep:
    matrix, less_one, visits = step
    # As in `Power`, a diagonal entry near 1 is rebuilt from its distance to 1.
    entries, eye = (
        ScaledNumbers(matrix.digits, matrix.rows[:, None] + matrix.columns),
        identity(matrix.digits),
    )
    off = entries.digits * _two_to(entries.exponent) * (1 - eye)
    less_one = less_one * (2 + less_one) + xp.sum(off * off.T, axis=1)
    near_one = (eye > 0) & (less_one > -1 / 2)
    square = select(near_one, ScaledNumbers(1 + less_one, xp.zeros_like(less_one)), _product(entries, matrix))
    return _ScaledStep(_balanced(square, 2 * visits), less_one, 2 * visits)


def scaled_action(row: Array, T: Array, x: Array, columns: Array) -> tuple[Array, Array, Array]:
    """row exp(Tx) columns, as digits * exp(own + shared), for a vector of x up to `farthest`.

    `shared` is the same for all columns, so that their ratios need not subtract large logarithms.
    """
    n, h = len(T), base_step(T)
    # At small x the last phases of a long chain underflow in exp(Th), so the series covers several steps.
    reach = max(1, n // 3)
    terms = n + SERIES_TERMS + 3 * (reach - 1)
    steps = x / h
    whole = xp.where(steps < reach, 0, xp.floor(stop_gradient(steps)))
    fraction = steps - whole
    vectors, exponent = propagate_scaled(row, T, whole)

    # Uniformisation: exp(Thr) is a Poisson mixture of the powers of I + Th, all non-negative.
    jump = identity(T) + T * h
    _, visits = control.scan(
        lambda c, _: (matvec(jump, c), c),
        columns.T / _two_to(_exponent(columns.max(0)))[:, None],
        length=terms,
    )
    log2_factorials = np.array([math.lgamma(m + 1) / _LOG_2 for m in range(terms)])
    shift = xp.where(fraction > 0, _exponent(fraction), 0)
    poisson = powers(fraction * _two_to(-shift), terms) * (
        2 ** (np.floor(log2_factorials) - log2_factorials)
    ).astype(x.dtype)
    exponents = shift[:, None] * np.arange(terms, dtype=x.dtype) - np.floor(log2_factorials).astype(x.dtype)
    mass = matmul(vectors, visits.transpose(2, 1, 0).reshape(n, -1)).reshape(len(x), -1, terms)
    weights, top = _level(mass * poisson[:, None], exponents[:, None])
    # Past the series' reach, so small a result rests on entries that may have underflowed.
    trusted = (whole == 0)[:, None] | (top > math.log2(tiny() / epsilon()))
    own = (top + _exponent(columns.max(0))) * _LOG_2
    return nan_unless(trusted, weights.sum(-1)), own, exponent * _LOG_2 - fraction


def _product(left: ScaledNumbers, right: _Balanced) -> ScaledNumbers:
    weights, top = _level(left.digits, left.exponent + right.rows)
    return ScaledNumbers(matmul(weights, right.digits), top[:, None] + right.columns)


def _balanced(matrix: ScaledNumbers, visits: Array) -> _Balanced:
    """Scale rows and columns. In a chain of equal rates a row's entries differ by powers of x, and underflow.

    Only such columns are scaled up. One that is small because its phase is fast stays as it is, so that the
    derivative of a transition into it can still be represented.
    """
    sizes = xp.where(matrix.digits != 0, _exponent(matrix.digits) + matrix.exponent, -xp.inf)
    rows = sizes.max(1)
    columns = (sizes - rows[:, None]).max(0)
    polynomial = columns >= -len(rows) * xp.log2(2 + visits)
    columns = xp.where(polynomial, xp.minimum(columns + xp.finfo(rows.dtype).maxexp // 4, 0), 0)
    return _Balanced(_lifted(matrix.digits, matrix.exponent - rows[:, None] - columns), rows, columns)


def _level(digits: Array, exponents: Array) -> tuple[Array, Array]:
    """digits * 2^exponents, as weights whose largest is near 1 and the power of two taken out."""
    top = xp.max(xp.where(digits != 0, _exponent(digits) + exponents, -xp.inf), axis=-1)
    top = xp.where(top > -xp.inf, top, 0)
    return _lifted(digits, exponents - top[..., None]), top


def _lifted(digits: Array, lift: Array) -> Array:
    # The derivative in a zero entry would overflow if it were scaled up this much, so it is dropped.
    overflows = (digits == 0) & (lift > xp.finfo(digits.dtype).maxexp // 3)
    return digits * xp.where(overflows, 0, _two_to(lift))


def _exponent(x: Array) -> Array:
    """floor(log2 |x|), read from the bits."""
    info = xp.finfo(x.dtype)
    bits = bitcast(abs(stop_gradient(x)), xp.dtype(f"int{info.bits}"))
    return ((bits >> info.nmant) - (info.maxexp - 1)).astype(x.dtype)


def _two_to(exponent: Array) -> Array:
    """2^exponent for whole exponents, written to the bits; 0 on underflow."""
    info = xp.finfo(exponent.dtype)
    biased = xp.clip(stop_gradient(exponent) + (info.maxexp - 1), 0, 2 * info.maxexp - 2)
    return bitcast(biased.astype(f"int{info.bits}") << info.nmant, exponent.dtype)
