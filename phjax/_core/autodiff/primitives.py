"""Operations that JAX lacks, each defined by how it transforms rather than by its value."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.numpy_rules import RULES
from phjax._core.control import varying
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings

ANY_ORDER = 100  # an order of derivative that stands for all, since no higher one could be compiled


def primitive(
    name: str, value: Callable[..., Array], kind: Callable[..., Any], batched: Callable[..., Any]
) -> Primitive:
    """A primitive from its value, the type of its result, and its rule for batched operands."""
    new = Primitive(f"phjax_{name}")
    RULES[new.name], value = value, own_settings()(value)

    def batch(_: Any, operands: Any, axes: Any, /, **options: Any) -> Any:
        if all(axis is None for axis in axes):
            return new.bind(*operands, **options), None
        return batched(operands, axes, **options)

    new.def_impl(value)
    new.def_abstract_eval(kind)
    mlir.register_lowering(new, mlir.lower_fun(value, multiple_results=False))
    batching.fancy_primitive_batchers[new] = batch
    return new


_batch_any = primitive(
    "batch_any", lambda flag: flag, lambda flag: flag, lambda x, _: (batch_any(x[0]), None)
)


def batch_any(flags: Array) -> Array:
    """`any` over the vmapped axes too, so that a `cond` on it still skips work under `vmap`."""
    return xp.asarray(flags).any() if on_numpy() else _batch_any.bind(xp.any(flags))


def _set_to_nan(x: Array, ok: Array, *, transposed: bool) -> Array:
    # A zero cotangent means that the caller left the bad element out, so it must not make the gradient NaN.
    return xp.where(ok | (x == 0) if transposed else ok, x, xp.nan)


def in_front(array: Array, axis: int | None, size: int) -> Array:
    return xp.broadcast_to(array, (size, *xp.shape(array))) if axis is None else xp.moveaxis(array, axis, 0)


def _aligned(operands: Any, axes: Any) -> list[Array]:
    """Operands of one shape, each with the batch on its first axis."""
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    return [in_front(a, axis, size) for a, axis in zip(operands, axes, strict=True)]


def _nan_unless_batched(operands: Any, axes: Any, *, transposed: bool) -> tuple[Array, int]:
    return _nan_unless.bind(*_aligned(operands, axes), transposed=transposed), 0


def _nan_unless_transposed(cotangent: Any, x: Any, ok: Array, *, transposed: bool) -> list[Any]:
    return [_nan_unless.bind(ad.instantiate_zeros(cotangent), ok, transposed=True), None]


_nan_unless = primitive("nan_unless", _set_to_nan, lambda x, ok, transposed: x, _nan_unless_batched)
ad.defjvp(_nan_unless, lambda dx, x, ok, transposed: _nan_unless.bind(dx, ok, transposed=transposed), None)
ad.primitive_transposes[_nan_unless] = _nan_unless_transposed


def nan_unless(ok: Array, x: Array) -> Array:
    """`x` where `ok`, elsewhere NaN with a NaN derivative; `where` would report a derivative of 0."""
    if on_numpy():
        return xp.where(ok, x, xp.nan)
    return _nan_unless.bind(*varying(xp.broadcast_arrays(x, ok)), transposed=False)


def with_value(value: Array, like: Array) -> Array:
    """`value` with the derivatives of `like`, so that clipping a rounding error does not zero a gradient."""
    value = xp.asarray(stop_gradient(value), xp.result_type(like))
    if on_numpy():
        return value if value.shape == xp.shape(like) else xp.broadcast_arrays(value, like)[0]
    return _with_value.bind(*varying(xp.broadcast_arrays(value, like)))


_with_value: Primitive = primitive(
    "with_value",
    lambda value, like: value,
    lambda value, like: value,
    lambda operands, axes: (_with_value.bind(*_aligned(operands, axes)), 0),
)
ad.defjvp(_with_value, None, lambda tangent, value, like: tangent)


def differentiable_up_to(order: Array | int, x: Array | float) -> Array:
    """Zero, with derivatives in `x` that are zero up to this order and NaN beyond it."""
    if on_numpy():
        return _zero_or_nan(order, x)
    return _up_to.bind(*varying(xp.broadcast_arrays(order, x)))


def _zero_or_nan(order: Array | int, x: Array | float) -> Array:
    return xp.where(order < 0, xp.nan, xp.zeros_like(x))


def _tangent_up_to(tangent: Array, order: Array, x: Array) -> Array:
    # A tangent of zero in x gives no NaN.
    nan_if_singular = xp.where(order > 0, 0, _nan_unless.bind(tangent, order > 0, transposed=True))
    return _up_to.bind(xp.maximum(order - 1, 0), x) * tangent + nan_if_singular


_up_to: Primitive = primitive(
    "differentiable_up_to",
    _zero_or_nan,
    lambda order, x: x,
    lambda operands, axes: (_up_to.bind(*_aligned(operands, axes)), 0),
)
ad.defjvp(_up_to, None, _tangent_up_to)


def no_slope_where(is_singular: Array, x: Array) -> Array:
    """Zero, whose derivative in `x` is NaN in these places."""
    return differentiable_up_to(xp.where(is_singular, 0, ANY_ORDER), x)


def first_order_at_zero(x: Array | float) -> Array:
    """Zero, whose second derivative in `x` is NaN at x = 0."""
    return differentiable_up_to(xp.where(x == 0, 1, ANY_ORDER), x)


def zero_with_slope(x: Array) -> Array:
    """Zero, with a derivative of 1 in `x` where x is zero. NumPy takes no derivative, and gets a scalar."""
    return xp.zeros(()) if on_numpy() else xp.where(x <= 0, x, 0)


def slope_at_edge(is_edge: Array, x: Array, slope: Callable[[], Array]) -> Array:
    """A zero to add to a result, with this slope in `x` at an edge where a constant replaces the formula."""
    if on_numpy():
        return xp.zeros(())
    frozen = xp.where(is_edge, stop_gradient(slope()), 0)
    is_finite = xp.isfinite(frozen)
    return with_value(xp.zeros(()), xp.where(is_finite, frozen, 0) * x) + no_slope_where(~is_finite, x)


def not_negative(x: Array) -> Array:
    return with_value(xp.maximum(x, 0), x)


def quotient(numerator: Array, denominator: Array) -> Array:
    """A division by a tiny denominator, whose cube would otherwise underflow in the second derivative."""
    unit = stop_gradient(denominator)
    return (numerator / unit) / (denominator / unit)


def as_probability(p: Array) -> Array:
    return with_value(xp.clip(p, 0, 1), p)


def _invariant_type(x: Any, *, axes: tuple[Any, ...]) -> Any:
    return x.update(
        manual_axis_type=jax.sharding.ManualAxisType(varying=x.manual_axis_type.varying - set(axes))
    )


def _invariant_transposed(cotangent: Any, _: Any, *, axes: tuple[Any, ...]) -> list[Array]:
    # The copies are equal, so the one value that stands for them is their mean.
    return [lax.pcast(cotangent / math.prod(map(lax.axis_size, axes)), axes, to="varying")]


_invariant: Primitive = primitive(
    "invariant",
    lambda x, axes: x,
    _invariant_type,
    lambda x, batch_axes, axes: (_invariant.bind(x[0], axes=axes), batch_axes[0]),
)
ad.deflinear2(_invariant, _invariant_transposed)


def as_invariant(x: Array, axes: frozenset[Any]) -> Array:
    """`x`, known to be equal along these axes of a `shard_map`, typed so without any communication."""
    return _invariant.bind(x, axes=tuple(axes)) if axes else x


def moving_only_if(is_wanted: Array, arguments: Any) -> Any:
    """The arguments, without derivatives unless wanted, so that an unused method's NaN does no harm."""

    def gate(leaf: Any) -> Any:
        is_number = isinstance(leaf, jax.core.Tracer) and xp.issubdtype(leaf.dtype, xp.inexact)
        return xp.where(is_wanted, leaf, stop_gradient(leaf)) if is_number else leaf

    return jax.tree.map(gate, arguments)
