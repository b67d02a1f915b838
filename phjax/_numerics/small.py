"""Products and inverses of small matrices as elementwise code.

Batched LAPACK calls can deadlock on CPU, and batched `dot` spends more time in calls than in
arithmetic below about eight rows. These stay fast, and safe, under any `vmap`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from phjax._core import control
from phjax._core.primitives import primitive
from phjax._core.settings import own_settings

_UNROLLED = 6
_ENTRIES_WORTH_UNROLLING = 256


def matmul(A: Array, B: Array) -> Array:
    """A @ B. It is a primitive, so that its form can be chosen once the size of any `vmap` is known."""
    dtype = jnp.result_type(A, B)
    A, B = jnp.asarray(A, dtype), jnp.asarray(B, dtype)
    if B.ndim == 2 and A.ndim > 2 and A.size:
        return matmul(A.reshape(-1, A.shape[-1]), B).reshape(*A.shape[:-1], B.shape[-1])
    batch = jnp.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    return _product.bind(*control.varying([jnp.broadcast_to(M, batch + M.shape[-2:]) for M in (A, B)]))


def _multiply(A: Array, B: Array) -> Array:
    inner, entries = A.shape[-1], math.prod(A.shape[:-1]) * B.shape[-1]
    if not 0 < inner <= _UNROLLED or (entries < _ENTRIES_WORTH_UNROLLING and inner > 2):
        return jnp.matmul(A, B, precision=lax.Precision.HIGHEST)
    terms = (
        lax.slice_in_dim(A, k, k + 1, axis=-1) * lax.slice_in_dim(B, k, k + 1, axis=-2) for k in range(inner)
    )
    return functools.reduce(lax.add, terms)


def _multiply_batched(operands: Any, axes: Any) -> tuple[Array, int]:
    return matmul(
        *(M if axis is None else jnp.moveaxis(M, axis, 0) for M, axis in zip(operands, axes, strict=True))
    ), 0


_product = primitive(
    "matmul",
    _multiply,
    lambda A, B: A.update(shape=A.shape[:-1] + B.shape[-1:], weak_type=False),
    _multiply_batched,
)
ad.defbilinear(_product, lambda out, A, B: matmul(out, B.mT), lambda out, A, B: matmul(A.mT, out))


def vecmat(row: Array, A: Array) -> Array:
    return matmul(row[..., None, :], A)[..., 0, :]


def matvec(A: Array, column: Array) -> Array:
    return matmul(A, column[..., None])[..., 0]


def dot(row: Array, column: Array) -> Array:
    return matmul(row[..., None, :], column[..., None])[..., 0, 0]


def identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)


def magnitude(z: Array) -> Array:
    """A cheap stand-in for |z|, at most a factor of 1.42 above it."""
    return abs(z.real) + abs(z.imag) if jnp.iscomplexobj(z) else abs(z)


def norm(A: Array) -> Array:
    """A bound on the largest row sum of |A|, which carries no derivative."""
    return jnp.max(jnp.sum(magnitude(lax.stop_gradient(A)), axis=-1), axis=-1)


@jax.custom_jvp
def inverse(A: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting, over any leading axes."""
    n = A.shape[-1]
    if n <= 2:
        return _adjugate_inverse(A)
    rows = jnp.arange(n)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        column = lax.dynamic_slice_in_dim(work, k, 1, axis=-1)
        best = jnp.argmax(jnp.where(rows >= k, magnitude(column), -1), axis=-2, keepdims=True)
        pivot_row = jnp.take_along_axis(work, best, axis=-2, mode="promise_in_bounds")
        work = jnp.where(rows == best, lax.dynamic_slice_in_dim(work, k, 1, axis=-2), work)
        pivot_row /= lax.dynamic_slice_in_dim(pivot_row, k, 1, axis=-1)
        column = lax.dynamic_slice_in_dim(work, k, 1, axis=-1)
        return jnp.where(rows == k, pivot_row, work - column * pivot_row)

    augmented = jnp.concatenate([A, jnp.broadcast_to(identity(A), A.shape)], axis=-1)
    return control.fori_loop(0, n, eliminate, augmented)[..., n:]


@jax.custom_jvp
def dominant_inverse(A: Array) -> Array:
    """The inverse of a diagonally dominant matrix, which needs no pivoting.

    On an M-matrix it subtracts only on the diagonal, so zeros stay zeros and small entries keep
    their relative accuracy.
    """
    n = A.shape[-1]
    if n <= 2:
        return _adjugate_inverse(A)
    index = jnp.arange(n)

    def eliminate(k: Array, work: Array) -> Array:
        row = lax.dynamic_slice_in_dim(work, k, 1, axis=-2)
        column = lax.dynamic_slice_in_dim(work, k, 1, axis=-1)
        row = jnp.where(index == k, 1, row) * (1 / lax.dynamic_slice_in_dim(row, k, 1, axis=-1))
        return jnp.where(index[:, None] == k, row, jnp.where(index == k, 0, work) - column * row)

    return control.fori_loop(0, n, eliminate, A)


def _adjugate_inverse(A: Array) -> Array:
    if A.shape[-1] == 1:
        return 1 / A
    # Scaling the rows keeps the determinant in range whatever the units.
    scale = 1 / jnp.maximum(magnitude(A[..., 0]), magnitude(A[..., 1]))
    scaled = A * scale[..., None]
    a, b, c, d = (scaled[..., i, j] for i in (0, 1) for j in (0, 1))
    adjugate = jnp.stack([jnp.stack([d, -b], -1), jnp.stack([-c, a], -1)], -2)
    return adjugate * (scale / (a * d - b * c)[..., None])[..., None, :]


def _differentiate_inverse(invert: Any) -> None:
    @invert.defjvp
    @own_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        inverted = invert(primals[0])
        return inverted, -matmul(matmul(inverted, tangents[0]), inverted)


_differentiate_inverse(inverse)
_differentiate_inverse(dominant_inverse)


def dominant_solve(A: Array, b: Array) -> Array:
    """A^-1 b for diagonally dominant A. Its derivative costs n^2, not n^3, per system."""
    inverted = dominant_inverse(lax.stop_gradient(A))
    b = jnp.broadcast_to(b, A.shape[:-1]).astype(A.dtype)
    return lax.custom_linear_solve(
        lambda x: matvec(A, x), b, lambda _, r: matvec(inverted, r), lambda _, r: vecmat(r, inverted)
    )
