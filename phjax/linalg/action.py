"""row exp(Ax) column at many x, with the powers of exp(Ah) shared among the points.

With x = (k + r) h, the binary digits of k select among the squares of exp(Ah), and r takes a
short series.
"""

import jax.numpy as jnp
from jax import Array, lax

from phjax._core.grids import over_points
from phjax._core.loops import bounded_while
from phjax._core.primitives import batch_any, nan_unless
from phjax.linalg.exponential import SERIES_TERMS, Power, base_step, first_power
from phjax.linalg.small import matmul, vecmat

_DIGITS = 96
_POINTS_WORTH_A_TABLE = 8192


def propagate(rows: Array, A: Array, x: Array) -> Array:
    """rows exp(A x) for a vector of x >= 0, with the points on a new leading axis."""
    n, h = A.shape[-1], base_step(A)
    dtype = jnp.result_type(rows, A)
    steps = jnp.minimum(x / h, 2.0 ** (_DIGITS - 1))
    whole = jnp.floor(lax.stop_gradient(steps))
    per_point = (-1,) + (1,) * rows.ndim
    fraction = (steps - whole).reshape(per_point)

    series = _series(rows.astype(dtype), A * h)
    start = jnp.zeros((len(x), *rows.shape), dtype)
    vectors = lax.scan(
        lambda tail, term: (term + fraction * tail, None), start, series, reverse=True, unroll=4
    )[0]

    def apply_digit(state: tuple[Array, Array, Power]) -> tuple[Array, Array, Power]:
        vectors, digits, power = state
        higher = jnp.floor(digits / 2)
        moved = matmul(vectors.reshape(-1, n), power.matrix()).reshape(vectors.shape)
        return jnp.where((digits > 2 * higher).reshape(per_point), moved, vectors), higher, power.squared()

    state = (vectors, whole, first_power(A * h, n - 1))
    vectors = bounded_while(lambda s: jnp.any(s[1] > 0), apply_digit, state, groups=_DIGITS // 8)[0]
    return nan_unless((steps < 2.0 ** (_DIGITS - 1)).reshape(per_point) | (vectors == 0), vectors)


def expm_action(row: Array, A: Array, x: Array, column: Array) -> Array:
    """row exp(A x) column for x >= 0 of any shape."""

    def by_digits(points: Array) -> Array:
        return over_points(lambda piece: matmul(propagate(row, A, piece), column[:, None])[:, 0], points)

    if x.size < _POINTS_WORTH_A_TABLE:
        return by_digits(x)
    h, size = base_step(A), min(x.size // 32, 8192)

    def by_table() -> Array:
        # Every whole number of steps gets its own polynomial, so a point costs O(n), not O(n^2).
        polynomials = matmul(_series(column, A.T * h), propagate(row, A, h * jnp.arange(size)).T)
        whole = jnp.floor(lax.stop_gradient(x / h))
        index, fraction = whole.astype(jnp.int32), x / h - whole

        def horner(tail: Array, coefficients: Array) -> tuple[Array, None]:
            return coefficients.at[index].get(mode="clip") + fraction * tail, None

        return lax.scan(horner, jnp.zeros(x.shape, polynomials.dtype), polynomials, reverse=True, unroll=8)[0]

    return lax.cond(batch_any(x >= size * h), lambda: by_digits(x), by_table)


def _series(rows: Array, Ah: Array) -> Array:
    """rows (Ah)^m / m!, for enough m that the farthest phase keeps its relative accuracy."""

    def next_term(term: Array, m: Array) -> tuple[Array, Array]:
        return vecmat(term, Ah) / m, term

    counts = jnp.arange(1, SERIES_TERMS + Ah.shape[-1] + 1, dtype=Ah.real.dtype)
    return lax.scan(next_term, rows.astype(jnp.result_type(rows, Ah)), counts)[1]
