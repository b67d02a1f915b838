"""Products and inverses of small matrices as elementwise code.

Batched LAPACK calls can deadlock on CPU, and batched `dot` spends more time in calls than in
arithmetic below about eight rows. These stay fast, and safe, under any `vmap`.
"""

import contextlib
import functools
import math
import operator
from typing import Any, cast

import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from phjax._core import control
from phjax._core.arrays import slice_at, stop_gradient
from phjax._core.autodiff.custom_rules import CustomJvp
from phjax._core.autodiff.primitives import primitive
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings
from phjax._core.work import meter

_UNROLLED = 8  # measured: with a longer inner axis, XLA's own product is faster
_ENTRIES_WORTH_UNROLLING = 256  # measured: with fewer entries, XLA's own product is faster


def matmul(A: Array, B: Array) -> Array:
    """A @ B. It is a primitive, so that its form can be chosen once the size of any `vmap` is known."""
    if on_numpy():
        return _multiply(A, B)
    dtype = xp.result_type(A, B)
    A, B = xp.asarray(A, dtype), xp.asarray(B, dtype)
    if B.ndim == 2 and A.ndim > 2 and A.size:
        return matmul(A.reshape(-1, A.shape[-1]), B).reshape(*A.shape[:-1], B.shape[-1])
    batch = xp.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    return _product.bind(*control.varying([xp.broadcast_to(M, batch + M.shape[-2:]) for M in (A, B)]))


def _multiply(A: Array, B: Array) -> Array:
    if on_numpy():
        product = A * B if A.shape[-1] == 1 else A @ B
        meter.count(product.size)
        return product
    inner, entries = A.shape[-1], math.prod(A.shape[:-1]) * B.shape[-1]
    if not 0 < inner <= _UNROLLED or (entries < _ENTRIES_WORTH_UNROLLING and inner > 2):
        return xp.matmul(A, B, precision=lax.Precision.HIGHEST)
    terms = (
        lax.slice_in_dim(A, k, k + 1, axis=-1) * lax.slice_in_dim(B, k, k + 1, axis=-2) for k in range(inner)
    )
    return functools.reduce(lax.add, terms)


def _multiply_batched(operands: Any, axes: Any) -> tuple[Array, int]:
    return matmul(
        *(M if axis is None else xp.moveaxis(M, axis, 0) for M, axis in zip(operands, axes, strict=True))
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
    return xp.eye(like.shape[-1], dtype=like.dtype)


def magnitude(z: Array) -> Array:
    """A cheap stand-in for |z|, at most a factor of 1.42 above it."""
    return abs(z.real) + abs(z.imag) if xp.iscomplexobj(z) else abs(z)


def norm(A: Array) -> Array:
    """A bound on the largest row sum of |A|, which carries no derivative."""
    return row_sums(magnitude(stop_gradient(A))).max(-1)


def row_sums(A: Any) -> Any:
    """Over a batch, either library's own sum along a short last axis is several times slower."""
    if not 1 < A.shape[-1] <= _UNROLLED or (isinstance(A, np.ndarray) and A.ndim <= 2):
        return A.sum(-1)
    return functools.reduce(operator.add, (A[..., k] for k in range(A.shape[-1])))


def gauss_jordan(work: Array, *, trailing: int = 0, pivoting: bool = False) -> Array:
    """[A, B] becomes [the inverse of A, A^-1 B], in place. After pivoting, only the second part is right.

    The matrices are on the two axes before the last `trailing` ones.
    """
    across = -1 - trailing
    down, n = across - 1, work.shape[across - 1]
    rows = xp.arange(n).reshape(n, *(1,) * -across)
    columns = xp.arange(work.shape[across]).reshape(-1, *(1,) * trailing)

    def line(array: Array, k: Array, axis: int) -> Array:
        return slice_at(array, k, 1, axis=axis)

    def eliminate(k: Array, work: Array) -> Array:
        row = line(work, k, down)
        if pivoting:
            sizes = xp.where(rows >= k, magnitude(line(work, k, across)), -1)
            best = xp.argmax(sizes, axis=down, keepdims=True)
            work, row = (
                xp.where(rows == best, row, work),
                xp.take_along_axis(work, best, axis=down, mode="promise_in_bounds"),
            )
        row = over_pivot(xp.where(columns == k, 1, row), line(row, k, across))
        return xp.where(rows == k, row, xp.where(columns == k, 0, work) - line(work, k, across) * row)

    return control.fori_loop(0, n, eliminate, work)


def over_pivot(numerator: Array, pivot: Array) -> Array:
    """numerator / pivot, where 0 / 0 is 0: s may sit exactly on the pole of a phase that is never entered."""
    return xp.where(numerator == 0, 0, numerator * (1 / pivot))


@CustomJvp
def inverse(A: Array) -> Array:
    """The inverse, with row pivoting, over any leading axes."""
    n = A.shape[-1]
    if n <= 2:
        return _adjugate_inverse(A)
    if on_numpy():
        # LAPACK is safe here, and a hundred times faster than a loop in Python. It refuses a singular matrix.
        with contextlib.suppress(np.linalg.LinAlgError):
            meter.count(n * A.size)
            return cast(Array, np.linalg.inv(A))
    return gauss_jordan(xp.concatenate([A, xp.broadcast_to(identity(A), A.shape)], axis=-1), pivoting=True)[
        ..., n:
    ]


@CustomJvp
def dominant_inverse(A: Array) -> Array:
    """The inverse of a diagonally dominant matrix, which needs no pivoting.

    On an M-matrix it subtracts only on the diagonal, so zeros stay zeros and small entries keep
    their relative accuracy.
    """
    return _adjugate_inverse(A) if A.shape[-1] <= 2 else gauss_jordan(A)


def _adjugate_inverse(A: Array) -> Array:
    if A.shape[-1] == 1:
        return 1 / A
    # Scaling the rows keeps the determinant in range whatever the units.
    scale = 1 / xp.maximum(magnitude(A[..., 0]), magnitude(A[..., 1]))
    scaled = A * scale[..., None]
    a, b, c, d = (scaled[..., i, j] for i in (0, 1) for j in (0, 1))
    adjugate = xp.stack([xp.stack([d, -b], -1), xp.stack([-c, a], -1)], -2)
    return adjugate * (scale / (a * d - b * c)[..., None])[..., None, :]


def _differentiate_inverse(invert: Any) -> None:
    @invert.defjvp
    @own_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        inverted = invert(primals[0])
        return inverted, -matmul(matmul(inverted, tangents[0]), inverted)


_differentiate_inverse(inverse)
_differentiate_inverse(dominant_inverse)
