"""The matrix exponential by scaling and squaring (Higham, Functions of Matrices, chapter 10).

This version keeps the digits of slow and fast modes alike. `jax.scipy.linalg.expm` loses up to five digits on
1 by 1 matrices, gives NaN on stiff ones and calls batched LAPACK, so it cannot serve here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import Moving, with_adjoint
from phjax._core.autodiff.primitives import batch_any, nan_unless
from phjax._core.loops import bounded_for, bounded_while, select
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax._numerics.small_matrices import identity, magnitude, matmul, norm, vecmat

# Taylor terms that bring exp of a matrix of norm 1 to rounding error.
SERIES_TERMS = 18
_GROUP = 4  # terms for one product, by Paterson and Stockmeyer's scheme
_DEEPEST = 64  # entries more transitions away than this are negligible until squaring fills them in
_MOST_SQUARINGS = 192  # for a norm of 6e57
_MOST_PLAIN_SQUARINGS = 44  # each doubles the rounding, so these leave two digits of the logarithm

State = TypeVar("State")
Step = TypeVar("Step")


class Power(NamedTuple):
    """exp(A h), with the diagonal held twice.

    A slow phase needs the digits of `diagonal - 1`, which `diagonal` rounds away. A phase that has decayed
    needs the digits of `diagonal`, which the difference rounds away.
    """

    off_diagonal: Array
    diagonal: Array
    diagonal_less_one: Array

    def matrix(self) -> Array:
        return self.off_diagonal + self.diagonal[..., None] * identity(self.off_diagonal)

    def squared(self) -> "Power":
        off, diagonal, less_one = self
        two_steps = matmul(off, off)
        returns = xp.diagonal(two_steps, axis1=-2, axis2=-1)
        off = (two_steps + off * (diagonal[..., None] + diagonal[..., None, :])) * (1 - identity(off))
        diagonal, less_one = diagonal**2 + returns, less_one * (2 + less_one) + returns
        near_one = magnitude(less_one) < 0.5
        return Power(
            off, xp.where(near_one, 1 + less_one, diagonal), xp.where(near_one, less_one, diagonal - 1)
        )


def base_step(A: Array) -> Array:
    """A power of two, h, with |A| h between 1/2 and 1: dividing by it is exact."""
    size = xp.maximum(norm(A), tiny() ** 0.5)
    return xp.ldexp(xp.ones_like(size), -xp.frexp(size)[1])


def first_power(Ah: Array, depth: int) -> Power:
    """exp(Ah) for a norm up to 1, with relative accuracy in entries `depth` transitions away."""
    groups, eye, square = -(-(SERIES_TERMS + depth) // _GROUP), identity(Ah), matmul(Ah, Ah)
    cube, fourth = matmul(square, Ah), matmul(square, square)

    def horner(i: Array, tail: Array) -> Array:
        m = ((groups - 1 - i) * _GROUP).astype(Ah.real.dtype)
        tail = matmul(fourth, tail)
        for power, degree in ((fourth, 4), (cube, 3), (square, 2), (Ah, 1)):
            tail = (power + tail) / (m + degree)
        return tail

    less_identity = control.fori_loop(0, groups, horner, xp.zeros_like(Ah))
    less_one = xp.diagonal(less_identity, axis1=-2, axis2=-1)
    return Power(less_identity * (1 - eye), 1 + less_one, less_one)


def series_of(rows: Array, Ah: Array) -> Array:
    """rows (Ah)^m / m!, for enough m that the farthest phase keeps its relative accuracy."""

    square, count = matmul(Ah, Ah), SERIES_TERMS + Ah.shape[-1]
    fourth, pair = (
        matmul(square, square),
        xp.stack([rows, vecmat(rows, Ah)], dtype=xp.result_type(rows, Ah)),
    )
    first = xp.concatenate([pair, vecmat(pair, square) / _per_term([2, 6], pair)])
    degrees = np.arange(-(-count // _GROUP) * _GROUP).reshape(-1, _GROUP)
    divisors = _per_term(np.prod(degrees[..., None] + np.arange(1, _GROUP + 1), axis=-1), first)
    groups = control.scan(lambda group, divisor: (vecmat(group, fourth) / divisor, group), first, divisors)[1]
    return groups.reshape(-1, *rows.shape)[:count]


def _per_term(numbers: Any, terms: Array) -> Array:
    return xp.expand_dims(xp.asarray(numbers, terms.real.dtype), range(1 - terms.ndim, 0))


def _select_leading(which: Array, chosen: State, other: State) -> State:
    """`select`, by a condition on the leading axes of each leaf."""
    return jax.tree.map(
        lambda a, b: xp.where(xp.expand_dims(which, range(which.ndim, a.ndim)), a, b), chosen, other
    )


def square_repeatedly(square: Callable[[State], State], power: State, counts: Array, most: int) -> State:
    """Square each of a batch of powers its own number of times, or `most` times if that is fewer."""

    def square_those_due(level: Array, power: State) -> State:
        return _select_leading(level < counts, square(power), power)

    return bounded_for(xp.max(counts, initial=0), square_those_due, power, most=most, group_size=8)


class _Digits(NamedTuple):
    values: Any
    unit: Array  # one over the value of the present digit
    step: Any


def by_digits(
    counts: Array,
    values: State,
    step: Step,
    apply: Callable[[State, Step], State],
    double: Callable[[Step], Step],
    digits: int,
    choose: Callable[[Array, State, State], State] = _select_leading,
) -> State:
    """Apply a step to each of the values its own whole number of times, by the binary digits of that.

    The points share the doubled steps, and lie on the axis that `choose` picks along. The counts are floats.
    """

    largest = xp.max(xp.where(counts > 0, counts, 0), initial=0)

    def apply_digit(now: _Digits) -> _Digits:
        left = counts * now.unit
        values = choose(left - 2 * xp.floor(left / 2) >= 1, apply(now.values, now.step), now.values)
        # Under `vmap` the loop goes on for the others, and a spare doubling could overflow.
        return _Digits(values, now.unit / 2, select(largest * now.unit >= 2, double(now.step), now.step))

    start = _Digits(values, xp.ones((), counts.dtype), step)
    return bounded_while(
        lambda now: batch_any(largest * now.unit >= 1), apply_digit, start, most=digits
    ).values


def _halved(A: Array) -> tuple[Array, Array]:
    """A over the power of two that brings its norm to 1 or less, and that power."""
    squarings = xp.maximum(xp.frexp(norm(A))[1], 0)
    return A * xp.ldexp(xp.ones(squarings.shape, A.real.dtype), -squarings)[..., None, None], squarings


def expm(A: Array) -> Array:
    """exp(A) over any leading axes."""
    return with_adjoint(_expm(stop_gradient(A)), _expm, (A,), _pull_back_expm)


@control.traced_once
def _expm(A: Array) -> Array:
    small, squarings = _halved(A)
    power = square_repeatedly(Power.squared, first_power(small, _depth(A)), squarings, _MOST_SQUARINGS)
    return nan_unless((squarings <= _MOST_SQUARINGS)[..., None, None], power.matrix())


def _pull_back_expm(moving: Moving, cotangent: Array) -> list[Array]:
    """The transpose of the derivative at A is the derivative at A's transpose, which forward mode gives."""
    (A,) = moving.arguments
    return [jax.jvp(_expm, (A.mT,), (cotangent,))[1]]


def _depth(A: Array) -> int:
    return min(A.shape[-1] - 1, _DEEPEST)


def dominant_expm(A: Array, rows: Array) -> tuple[Array, Array]:
    """Some rows of exp(A) for a Metzler A, scaled to a norm of 1 against overflow, and the log of the scale.

    Only entries near the largest keep their digits. The unit is inf where rounding has taken those too.
    """
    small, squarings = _halved(A)

    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, log_unit = state
        squared = matmul(matrix, matrix)
        return squared / norm(squared)[..., None, None], 2 * log_unit + xp.log(norm(squared))

    start = (first_power(small, 0).matrix() * rows, xp.zeros(squarings.shape))
    matrix, log_unit = square_repeatedly(square, start, squarings, _MOST_PLAIN_SQUARINGS + 4)
    return matrix, xp.where(squarings <= _MOST_PLAIN_SQUARINGS, log_unit, xp.inf)


def block_triangular(upper_left: Array, corner: Array, lower_right: Array) -> Array:
    """The matrix whose exponential has the integral of exp(Ax) corner exp(B(t-x)) as its corner."""
    zeros = xp.zeros_like(corner.T)
    return xp.block([[upper_left, corner], [zeros, lower_right]])
