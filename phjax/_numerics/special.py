"""Elementary functions with their removable singularities filled in, derivatives included."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SERIES_RADIUS, _SERIES_TERMS = 0.1, 11  # the series then reaches rounding, in two derivatives too
_LOG_SERIES_RADIUS = 0.02  # likewise, for one without factorials
_FEW = 256
# Taylor's series, which reach rounding up to a right angle.
_COSINE, _SINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(11)] for odd in (0, 1))


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    small = abs(z) < _SERIES_RADIUS
    series = jnp.polyval(
        jnp.array([1 / math.factorial(k) for k in range(_SERIES_TERMS, 0, -1)], z.dtype),
        jnp.where(small, z, 0),
    )
    away = jnp.where(small, 1, z)
    return jnp.where(small, series, jnp.expm1(away) / away)


def annuity(delta: Array, t: Array) -> Array:
    """The integral of exp(-delta x) over [0, t], where t may be inf."""
    endless = jnp.isinf(t)
    finite_t = jnp.where(endless, 0, t)
    return jnp.where(endless, 1 / jnp.where(endless, delta, 1), finite_t * exprel(-delta * finite_t))


def powers(z: Array, count: int) -> Array:
    """1, z, ..., z^(count - 1) along a new last axis, as products of repeated squares."""
    exponents, square = np.arange(count), z[..., None]
    table = jnp.where(exponents & 1, square, 1)
    for digit in range(1, (count - 1).bit_length()):
        square = square * square
        table = table * jnp.where(exponents >> digit & 1, square, 1)
    return table


def log1p_ratio(z: Array) -> Array:
    """log(1 + z) / z."""
    small = abs(z) < _LOG_SERIES_RADIUS
    coefficients = jnp.array([1 / k for k in range(_SERIES_TERMS, 0, -1)], z.dtype)
    away = jnp.where(small, 1, z)
    return jnp.where(small, jnp.polyval(coefficients, jnp.where(small, -z, 0)), jnp.log1p(away) / away)


def rank(ordered: Array, x: Array) -> Array:
    """How many of the rising values are at or below each x. A search of few is the slower."""
    method = "compare_all" if len(ordered) <= _FEW else "scan"
    return jnp.searchsorted(lax.stop_gradient(ordered), lax.stop_gradient(x), side="right", method=method)


def versine_and_sine(turns: Array) -> tuple[Array, Array]:
    """1 - cos and sin of 2 pi turns. XLA calls the C library for each sine, which is ten times slower."""
    half = np.pi * (turns - jnp.round(turns))
    sine, cosine = (_horner(series, half * half) for series in (_SINE, _COSINE))
    return 2 * (half * sine) ** 2, 2 * half * sine * cosine


def _horner(coefficients: list[float], x: Array) -> Array:
    return functools.reduce(lambda tail, c: tail * x + c, coefficients[-2::-1], x * 0 + coefficients[-1])
