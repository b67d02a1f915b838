"""Array operations that NumPy and JAX spell differently, each for both engines."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
import scipy
from jax import Array, lax

from phjax._core.namespace import on_numpy

Tree = TypeVar("Tree")

_FARTHEST_INDEX = 2.0**31 - 1


def _either(of_numpy: Callable[..., Any], of_jax: Callable[..., Any]) -> Callable[..., Array]:
    return lambda *arguments: (of_numpy if on_numpy() else of_jax)(*arguments)


ndtr = _either(scipy.special.ndtr, jax.scipy.special.ndtr)
ndtri = _either(scipy.special.ndtri, jax.scipy.special.ndtri)
gammaln = _either(scipy.special.gammaln, jax.scipy.special.gammaln)
wofz = _either(scipy.special.wofz, jax.scipy.special.wofz)
sigmoid = _either(scipy.special.expit, jax.nn.sigmoid)
# These two run over the first axis.
cummax = _either(np.maximum.accumulate, lax.cummax)
cumsum_from_the_end = _either(lambda x: x[::-1].cumsum(0)[::-1], lambda x: lax.cumsum(x, reverse=True))
bitcast = _either(lambda x, dtype: np.asarray(x).view(dtype), lax.bitcast_convert_type)
# SciPy imports its linear algebra on first use, which most programs never need.
block_diag = _either(lambda *blocks: scipy.linalg.block_diag(*blocks), jax.scipy.linalg.block_diag)


def stop_gradient(tree: Tree) -> Tree:
    return tree if on_numpy() else lax.stop_gradient(tree)


def to_complex(real: Any, imaginary: Any) -> Any:
    """A complex array. Unlike `real + 1j * imaginary`, it keeps an infinite part out of the other."""
    if not on_numpy():
        return lax.complex(real, imaginary)
    joined = np.empty(np.broadcast(real, imaginary).shape, complex)
    joined.real, joined.imag = real, imaginary
    return joined


def to_index(x: Any, dtype: Any = int) -> Any:
    """Floats as indexes, rounded towards zero. As on XLA, NaN becomes 0 and a huge number stays huge."""
    if on_numpy():
        return np.where(x == x, np.minimum(np.maximum(x, -_FARTHEST_INDEX), _FARTHEST_INDEX), 0).astype(int)
    return x.astype(dtype)


def take_rows(table: Any, index: Any) -> Any:
    """`table[index]` for an index from 0 to the last row, which compiled code need not check."""
    if on_numpy():
        return table.take(index, axis=0)
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def set_at(array: Any, index: Any, values: Any) -> Any:
    """A copy with `array[index] = values`. Write a slice as `np.s_[:, 0]`."""
    if not on_numpy():
        return jnp.asarray(array).at[index].set(values)
    copy = np.array(array)
    copy[index] = values
    return copy


def add_at(array: Any, index: Any, values: Any) -> Any:
    """A copy with `array[index] += values`, for an index that names no entry twice."""
    if on_numpy():
        return set_at(array, index, array[index] + values)
    return jnp.asarray(array).at[index].add(values)


def max_at(array: Any, index: Any, values: Any) -> Any:
    """A copy in which each entry is raised to the greatest of the values that have its index."""
    if not on_numpy():
        return array.at[index].max(values)
    copy = np.array(array)
    np.maximum.at(copy, index, values)
    return copy


def segment_sum(values: Any, index: Any, size: int) -> Any:
    """The sums of the real numbers, or rows of them, that have each index. Any other index is dropped."""
    if not on_numpy():
        return jax.ops.segment_sum(values, index, size)
    places = np.where((index >= 0) & (index < size), index, size)
    sums = [np.bincount(places, column, size + 1)[:size] for column in values.reshape(len(places), -1).T]
    return np.array(sums).T.reshape(size, *values.shape[1:])


def _clamped(array: Any, start: Any, size: int, axis: int) -> tuple[slice, ...]:
    first = min(max(int(start), 0), array.shape[axis] - size)
    return (slice(None),) * (axis % array.ndim) + (slice(first, first + size),)


def slice_at(array: Any, start: Any, size: int, axis: int = 0) -> Any:
    """`size` entries from a start that may be traced. It is moved back if they would pass the end."""
    if on_numpy():
        return array[_clamped(array, start, size, axis)]
    return lax.dynamic_slice_in_dim(array, start, size, axis)


def set_slice_at(array: Any, start: Any, rows: Any) -> Any:
    """A copy with these rows in place of those that `slice_at` gives."""
    if on_numpy():
        return set_at(array, _clamped(array, start, len(rows), 0), rows)
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0)


def top_k(values: Any, count: int) -> tuple[Any, Any]:
    """The greatest entries along the last axis, and their places. Of equal ones the first comes first."""
    if not on_numpy():
        return lax.top_k(values, count)
    places = np.argsort(-values, kind="stable")[..., :count]
    return np.take_along_axis(values, places, -1), places


def sorted_pairs(first: Any, second: Any) -> tuple[Any, ...]:
    """Both vectors, in the order of the first, and of the second where the first ties."""
    if not on_numpy():
        return lax.sort((first, second), num_keys=2)
    order = np.lexsort((second, first))
    return first[order], second[order]


def running_max(sizes: Any, width: int) -> Any:
    """The maximum over `width` rows centred on each row, for an odd width and entries of zero or more."""
    if not on_numpy():
        return lax.reduce_window(sizes, 0.0, lax.max, (width, 1), (1, 1), "SAME")
    padded, greatest = np.pad(sizes, ((width // 2, width // 2), (0, 0))), sizes
    for shift in range(width):
        greatest = np.maximum(greatest, padded[shift : shift + len(sizes)])
    return greatest


def eigenvalues(matrix: Any) -> Any:
    """The eigenvalues. They are always complex, and NaN for a matrix that is not finite."""
    if not on_numpy():
        # An eigenvalue's second derivative needs the first of its vector, whose scale then cancels.
        return lax.linalg.eig(matrix, compute_left_eigenvectors=False, enable_eigvec_derivs=True)[0]
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), complex(np.nan, np.nan))
    return np.linalg.eigvals(matrix).astype(complex)
