"""row exp(Ax) column at many x, with the powers of exp(Ah) shared among the points.

With x = (k + r) h, the binary digits of k select among the squares of exp(Ah), and r takes a
short series.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from phjax._core import control
from phjax._core.grids import over_points
from phjax._core.primitives import batch_any, nan_unless
from phjax._numerics.exponential import SERIES_TERMS, Power, base_step, by_digits, first_power
from phjax._numerics.small import matmul, vecmat

Step = TypeVar("Step")

_DIGITS = 96  # of a number of steps, which so reaches 4e28
_POINTS_WORTH_A_TABLE = 8192
_POINTS_PER_ENTRY, _LARGEST_TABLE = 32, 8192  # an entry costs about as much as a point does without the table


def propagate(rows: Array, A: Array, x: Array) -> Array:
    """rows exp(A x) for a vector of x >= 0, with the points on a new leading axis."""
    n, h = A.shape[-1], base_step(A)

    def apply(vectors: Array, power: Power) -> Array:
        return matmul(vectors.reshape(-1, n), power.matrix()).reshape(vectors.shape)

    return _at_steps(x / h, _series(rows, A * h), first_power(A * h, n - 1), apply, Power.squared)


class _Sandwich(NamedTuple):
    left: Power
    integral: Array
    right: Power


def sandwich_integral(A: Array, middle: Array, B: Array, x: Array) -> Array:
    """The integral of exp(A y) middle exp(B y) over [0, x], for a vector of x >= 0."""
    h = jnp.minimum(base_step(A), base_step(B)) / 2

    def next_term(term: Array, m: Array) -> tuple[Array, Array]:
        return (matmul(A * h, term) + matmul(term, B * h)) / m, term

    def apply(integrals: Array, step: _Sandwich) -> Array:
        return step.integral + matmul(matmul(step.left.matrix(), integrals), step.right.matrix())

    def double(step: _Sandwich) -> _Sandwich:
        return _Sandwich(step.left.squared(), apply(step.integral, step), step.right.squared())

    series = control.scan(next_term, middle * h, jnp.arange(2.0, SERIES_TERMS + sum(middle.shape) + 2))[1]
    step = _Sandwich(first_power(A * h, len(A) - 1), series.sum(0), first_power(B * h, len(B) - 1))
    series = jnp.pad(series, ((1, 0), (0, 0), (0, 0)))
    return _at_steps(x / h, series, step, apply, double)


def _at_steps(
    steps: Array,
    series: Array,
    step: Step,
    apply: Callable[[Array, Step], Array],
    double: Callable[[Step], Step],
) -> Array:
    """The series at the fraction of a step, then a doubled step for each binary digit of the rest."""
    per_point, in_range = (-1,) + (1,) * (series.ndim - 1), ~(steps >= 2.0 ** (_DIGITS - 1))
    steps = jnp.where(in_range, steps, 2.0 ** (_DIGITS - 1))
    whole = jnp.floor(lax.stop_gradient(steps))
    fraction = (steps - whole).reshape(per_point)
    start = jnp.zeros((len(steps), *series.shape[1:]), series.dtype)
    values = control.scan(
        lambda tail, term: (term + fraction * tail, None), start, series, reverse=True, unroll=4
    )[0]
    values = by_digits(whole, values, step, apply, double, _DIGITS)
    return nan_unless(in_range.reshape(per_point) | (values == 0), values)


def expm_action(row: Array, A: Array, x: Array, column: Array) -> Array:
    """row exp(A x) column for x >= 0 of any shape."""

    def point_by_point(points: Array) -> Array:
        return over_points(lambda piece: matmul(propagate(row, A, piece), column[:, None])[:, 0], points)

    if x.size < _POINTS_WORTH_A_TABLE:
        return point_by_point(x)
    h, size = base_step(A), min(x.size // _POINTS_PER_ENTRY, _LARGEST_TABLE)

    def by_table() -> Array:
        # Every whole number of steps gets its own polynomial, so a point costs O(n), not O(n^2).
        polynomials = matmul(_series(column, A.T * h), propagate(row, A, h * jnp.arange(size)).T)
        whole = jnp.floor(lax.stop_gradient(x / h))
        index, fraction = whole.astype(jnp.int32), x / h - whole

        def horner(tail: Array, coefficients: Array) -> tuple[Array, None]:
            return coefficients.at[index].get(mode="clip") + fraction * tail, None

        return control.scan(
            horner, jnp.zeros(x.shape, polynomials.dtype), polynomials, reverse=True, unroll=8
        )[0]

    return control.cond(batch_any(x >= size * h), lambda: point_by_point(x), by_table)


def _series(rows: Array, Ah: Array) -> Array:
    """rows (Ah)^m / m!, for enough m that the farthest phase keeps its relative accuracy."""

    def next_term(term: Array, m: Array) -> tuple[Array, Array]:
        return vecmat(term, Ah) / m, term

    counts = jnp.arange(1, SERIES_TERMS + Ah.shape[-1] + 1, dtype=Ah.real.dtype)
    return control.scan(next_term, rows.astype(jnp.result_type(rows, Ah)), counts)[1]
