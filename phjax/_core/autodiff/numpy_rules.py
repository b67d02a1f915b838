"""JAX's primitives on NumPy, by name, for `interpreter`. A rule takes the operands and the parameters.

Only those are here that derivatives use at many shapes. Where NumPy's function would differ from XLA's, at
an index out of range or in an integer division, the rule does as XLA does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from phjax._core.namespace import xp


def _without_parameters(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


def _divide(a: Any, b: Any) -> Any:
    """Integers are rounded towards zero."""
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def _select(which: Any, *cases: Any) -> Any:
    if which.dtype == bool and len(cases) == 2:
        return xp.where(which, cases[1], cases[0])
    return np.choose(which.astype(int), cases, mode="clip")


def _convert(x: Any, *, new_dtype: np.dtype, **_: Any) -> Any:
    if x.dtype.kind == "c" and new_dtype.kind in "iuf":
        x = x.real
    if x.dtype.kind == "f" and new_dtype.kind in "iu":
        limits = np.iinfo(new_dtype)
        whole = np.where(x > limits.min, x, np.where(x == x, limits.min, 0)).astype(new_dtype)
        return np.where(x >= limits.max, limits.max, whole)
    return x.astype(new_dtype)


def _complex(real: Any, imaginary: Any) -> Any:
    joined = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def _ordered(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """In the total order that sorts use, where NaN comes last."""
    return lambda a, b: np.where((a == a) & (b == b), compare(a, b), compare(a != a, b != b))


def _broadcast(x: Any, *, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        sizes[axis] = size
    x = x.reshape(sizes)
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _iota(*, dtype: np.dtype, shape: tuple[int, ...], dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape=shape, broadcast_dimensions=[dimension])


def _reshape(x: Any, *, new_sizes: tuple[int, ...], dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: Any, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A window that would pass an end of the array is moved back."""
    firsts = (min(max(int(i), 0), n - size) for i, n, size in zip(starts, x.shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(x: Any, update: Any, *starts: Any) -> Any:
    copy = np.array(x)
    copy[_window(x, starts, update.shape)] = update
    return copy


def _pad(x: Any, value: Any, *, padding_config: Sequence[tuple[int, int, int]]) -> Any:
    """Padding may lie between the entries, and a negative one cuts entries off."""
    shape, inside, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, padding_config, strict=True):
        first, length = max(before, 0), size + max(size - 1, 0) * between
        shape.append(first + length + max(after, 0))
        inside.append(slice(first, first + length, between + 1))
        kept.append(slice(max(-before, 0), shape[-1] - max(-after, 0)))
    padded = np.full(shape, value)
    padded[tuple(inside)] = x
    return padded[tuple(kept)]


def _dot(a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Any:
    summed, batch = dimension_numbers

    def as_matrices(x: Any, side: int) -> tuple[Any, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], free, summed[side])
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        arranged = x.transpose([axis for group in groups for axis in group])
        return arranged.reshape(sizes), [x.shape[axis] for axis in free]

    (left, rows), (right, columns) = as_matrices(a, 0), as_matrices(b, 1)
    return (left @ right.mT).reshape([*(a.shape[axis] for axis in batch[0]), *rows, *columns])


def _reduction(function: np.ufunc) -> Callable[..., Any]:
    return lambda x, *, axes, **_: function.reduce(x, tuple(axes))


def _extreme(function: np.ufunc) -> Callable[..., Any]:
    """The maximum of no entries is the least value of their type, and the minimum is the greatest."""

    def reduce(x: Any, *, axes: Sequence[int], **_: Any) -> Any:
        least: float
        greatest: float
        if x.dtype.kind in "iu":
            least, greatest = np.iinfo(x.dtype).min, np.iinfo(x.dtype).max
        else:
            least, greatest = (False, True) if x.dtype == bool else (-np.inf, np.inf)
        return function.reduce(x, tuple(axes), initial=least if function is np.maximum else greatest)

    return reduce


def _accumulation(function: np.ufunc) -> Callable[..., Any]:
    def accumulate(x: Any, *, axis: int, reverse: bool) -> Any:
        return (
            np.flip(function.accumulate(np.flip(x, axis), axis), axis)
            if reverse
            else function.accumulate(x, axis)
        )

    return accumulate


def _sort(*arrays: Any, dimension: int, num_keys: int, **_: Any) -> list[Any]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _fft(x: Any, *, fft_type: Any, fft_lengths: Sequence[int]) -> Any:
    return getattr(np.fft, f"{fft_type.name.lower()}n")(x, fft_lengths, range(-len(fft_lengths), 0))


def _places(
    shape: tuple[int, ...], indices: Any, sizes: Sequence[int], window_axes: Sequence[int], numbers: Any
) -> tuple[tuple[Any, ...], Any]:
    """The index of each entry that a gather reads or a scatter writes, and whether its window is in range.

    `numbers` are the array's axes that have no window, those that the indices address, and those that are
    batches, with the matching axes of the indices. A window out of range is moved back.
    """
    collapsed, addressed, batched, batched_in_indices = numbers
    rank = indices.ndim - 1 + len(window_axes)
    index_axes = [axis for axis in range(rank) if axis not in window_axes]
    windowed = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]

    def along(axis: int, size: int) -> Any:
        return np.arange(size).reshape([size if other == axis else 1 for other in range(rank)])

    places: list[Any] = [0] * len(shape)
    is_inside = np.expand_dims(np.ones(indices.shape[:-1], bool), tuple(window_axes))
    for column, axis in enumerate(addressed):
        start = np.expand_dims(indices[..., column], tuple(window_axes))
        places[axis] = xp.clip(start, 0, shape[axis] - sizes[axis])
        is_inside = is_inside & (places[axis] == start)
    for axis, own in zip(batched, batched_in_indices, strict=True):
        places[axis] = along(index_axes[own], shape[axis])
    for axis, own in zip(windowed, window_axes, strict=True):
        places[axis] = places[axis] + along(own, sizes[axis])
    *spread, is_inside = np.broadcast_arrays(*places, is_inside)
    return tuple(spread), is_inside


def _gather(
    x: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, **_: Any
) -> Any:
    window_axes, *numbers = dimension_numbers
    places, is_inside = _places(x.shape, indices, slice_sizes, window_axes, numbers)
    return np.where(is_inside, x[places], fill_value) if mode.name == "FILL_OR_DROP" else x[places]


def _scatter(
    combine: np.ufunc | None,
    x: Any,
    indices: Any,
    updates: Any,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Any:
    window_axes, *numbers = dimension_numbers
    windows = iter(updates.shape[axis] for axis in window_axes)
    sizes = [1 if axis in (*numbers[0], *numbers[2]) else next(windows) for axis in range(x.ndim)]
    places, is_inside = _places(x.shape, indices, sizes, window_axes, numbers)
    is_kept, copy = is_inside | (mode.name == "CLIP"), np.array(x)
    targets = np.ravel_multi_index(places, x.shape)[is_kept]
    if combine is None:
        np.put(copy, targets, updates[is_kept])
        return copy
    combine.at(flat := copy.ravel(), targets, updates[is_kept])
    return flat.reshape(x.shape)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "atan2": np.arctan2,
    "ceil": np.ceil,
    "complex": _complex,
    "conj": np.conj,
    "cos": np.cos,
    "div": _divide,
    "eq": np.equal,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "exp": np.exp,
    "expm1": lambda x: xp.expm1(x),
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "imag": np.imag,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "le_to": _ordered(np.less_equal),
    "log": np.log,
    "log1p": lambda x: xp.log1p(x),
    "lt": np.less,
    "lt_to": _ordered(np.less),
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "real": np.real,
    "rem": np.fmod,
    "select_n": _select,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
# phjax's own primitives add their rules where they are defined.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _without_parameters(function) for name, function in _ELEMENTWISE.items()},
    "integer_pow": lambda x, *, y: x**y,
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda x, *, new_dtype: x.view(new_dtype),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "empty2": lambda *, dtype, **_: np.zeros((), dtype),
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "slice": _slice,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-max": functools.partial(_scatter, np.maximum),
    "sort": _sort,
    "fft": _fft,
    "dot_general": _dot,
    "reduce_sum": _reduction(np.add),
    "reduce_max": _extreme(np.maximum),
    "reduce_min": _extreme(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _accumulation(np.add),
    "cummax": _accumulation(np.maximum),
    "argmax": lambda x, *, axes, **_: x.argmax(axes[0]),
    "argmin": lambda x, *, axes, **_: x.argmin(axes[0]),
}
