"""row (sI - T)^-1 at many s, with the points on the last axis so that the arithmetic vectorises."""

import jax.numpy as jnp
from jax import Array, lax

from phjax._core import control
from phjax._core.primitives import batch_any
from phjax._numerics.small import gauss_jordan, identity, matmul, over_pivot


def resolvent_rows(row: Array, T: Array, s: Array) -> Array:
    """The solutions as columns, one for each s in a vector. T is a sub-generator.

    Fitted acyclic laws are triangular, and cost n^2 per point instead of n^3.
    """
    frozen_t, frozen_s = lax.stop_gradient((T, s))
    cyclic = batch_any(jnp.any(jnp.tril(frozen_t, -1) != 0))

    def solve(matrix: Array, b: Array, *, downwards: bool) -> Array:
        if len(T) <= 2:
            return _eliminate(matrix, frozen_s, b)
        return control.cond(
            cyclic,
            lambda: _eliminate(matrix, frozen_s, b),
            lambda: _substitute(matrix, frozen_s, b, downwards),
        )

    return lax.custom_linear_solve(
        lambda x: s * x - matmul(T.T, x),
        jnp.broadcast_to(row[:, None], (len(T), len(s))).astype(jnp.result_type(s, T)),
        lambda _, b: solve(frozen_t.T, b, downwards=True),
        lambda _, b: solve(frozen_t, b, downwards=False),
    )


def _substitute(M: Array, s: Array, b: Array, downwards: bool) -> Array:
    """(sI - M)^-1 b for triangular M."""
    n, off_diagonal = len(M), M * (1 - identity(M))

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, x = state
        k = i if downwards else n - 1 - i
        solved = over_pivot(pending[k], s - M[k, k])
        return pending + off_diagonal[:, k, None] * solved, x.at[k].set(solved)

    return control.fori_loop(0, n, step, (b, jnp.zeros_like(b)))[1]


def _eliminate(M: Array, s: Array, b: Array) -> Array:
    """(sI - M)^-1 b by Gauss-Jordan elimination, which diagonal dominance spares from pivoting."""
    n = len(M)
    if n == 1:
        return b / (s - M[0, 0])
    system = identity(M)[..., None] * s - M[..., None]
    return gauss_jordan(jnp.concatenate([system, b[:, None]], axis=1), trailing=1)[:, n]
