"""Two operations that JAX lacks, each defined by how it transforms rather than by its value."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_batch_any = Primitive("phjax_batch_any")
_batch_any.def_impl(jnp.any)
_batch_any.def_abstract_eval(lambda flags: jax.core.ShapedArray((), jnp.bool_))
mlir.register_lowering(_batch_any, mlir.lower_fun(jnp.any, multiple_results=False))
batching.primitive_batchers[_batch_any] = lambda args, axes: (batch_any(args[0]), None)


def batch_any(flags: Array) -> Array:
    """`any` over the vmapped axes too, so that a `cond` on it still skips work under `vmap`."""
    return _batch_any.bind(flags)


def _spoil(x: Array, ok: Array, *, transposed: bool) -> Array:
    # A zero cotangent means that the caller left the bad element out, so the rest stays clean.
    return jnp.where(ok | (x == 0) if transposed else ok, x, jnp.nan)


def _spoil_batched(args: Any, axes: Any, *, transposed: bool) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    aligned = (
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(args, axes, strict=True)
    )
    return _spoiled.bind(*aligned, transposed=transposed), 0


def _spoil_transposed(cotangent: Any, x: Any, ok: Array, *, transposed: bool) -> list[Any]:
    return [_spoiled.bind(ad.instantiate_zeros(cotangent), ok, transposed=True), None]


_spoiled = Primitive("phjax_spoiled")
_spoiled.def_impl(_spoil)
_spoiled.def_abstract_eval(lambda x, ok, transposed: x)
mlir.register_lowering(_spoiled, mlir.lower_fun(_spoil, multiple_results=False))
batching.primitive_batchers[_spoiled] = _spoil_batched
ad.defjvp(_spoiled, lambda dx, x, ok, transposed: _spoiled.bind(dx, ok, transposed=transposed), None)
ad.primitive_transposes[_spoiled] = _spoil_transposed


def nan_unless(ok: Array, x: Array) -> Array:
    """`x` where `ok`, elsewhere NaN with a NaN derivative; `where` would report a derivative of 0."""
    return partial(_spoiled.bind, transposed=False)(*jnp.broadcast_arrays(x, ok))


def with_value(value: Array, like: Array) -> Array:
    """`value` with the derivatives of `like`: for repairs of rounding, which must not cut them."""
    return _with_value(*jnp.broadcast_arrays(jax.lax.stop_gradient(value), like))


@jax.custom_jvp
def _with_value(value: Array, like: Array) -> Array:
    return value.astype(like.dtype)


@_with_value.defjvp
def _with_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_value(*primals), tangents[1]


def as_probability(p: Array) -> Array:
    return with_value(jnp.clip(p, 0, 1), p)
