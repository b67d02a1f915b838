"""Elementary functions with their removable singularities filled in, derivatives included."""

import math
from typing import Any

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_complex
from phjax._core.namespace import on_numpy, xp

_SERIES_RADIUS, _SERIES_TERMS = 0.1, 11  # the series then reaches rounding, in two derivatives too
_LOG_SERIES_RADIUS = 0.02  # likewise, for one without factorials
_FEW = 256  # up to this many values, comparing with all is quicker than a binary search
# Taylor's series, which reach rounding up to a right angle.
_COSINE, _SINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(11)] for odd in (0, 1))


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    small = abs(z) < _SERIES_RADIUS
    series = xp.polyval(
        xp.array([1 / math.factorial(k) for k in range(_SERIES_TERMS, 0, -1)], z.dtype),
        xp.where(small, z, 0),
    )
    away = xp.where(small, 1, z)
    return xp.where(small, series, xp.expm1(away) / away)


def exp_remainder(z: Array) -> Array:
    """(exp(z) - 1 - z) / z^2."""
    small = abs(z) < _SERIES_RADIUS
    series = polynomial([1 / math.factorial(k + 2) for k in range(_SERIES_TERMS)], xp.where(small, z, 0))
    away = xp.where(small, 1, z)
    return xp.where(small, series, (xp.expm1(away) / away - 1) / away)


def annuity(delta: Array, t: Array) -> Array:
    """The integral of exp(-delta x) over [0, t], where t may be inf."""
    endless = xp.isinf(t)
    finite_t = xp.where(endless, 0, t)
    return xp.where(endless, 1 / xp.where(endless, delta, 1), finite_t * exprel(-delta * finite_t))


def powers(z: Array, count: int) -> Array:
    """1, z, ..., z^(count - 1) along a new last axis, as products of repeated squares."""
    exponents, square = np.arange(count), z[..., None]
    table = xp.where(exponents & 1, square, 1)
    for digit in range(1, (count - 1).bit_length()):
        square = square * square
        table = table * xp.where(exponents >> digit & 1, square, 1)
    return table


def log1p_ratio(z: Array) -> Array:
    """log(1 + z) / z."""
    small = abs(z) < _LOG_SERIES_RADIUS
    coefficients = xp.array([1 / k for k in range(_SERIES_TERMS, 0, -1)], z.dtype)
    away = xp.where(small, 1, z)
    return xp.where(small, xp.polyval(coefficients, xp.where(small, -z, 0)), xp.log1p(away) / away)


def normal_density(z: Array | float) -> Array:
    return xp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def rank(ordered: Array, x: Array) -> Array:
    """How many of the rising values are at or below each x."""
    method = "compare_all" if len(ordered) <= _FEW else "scan"
    return xp.searchsorted(stop_gradient(ordered), stop_gradient(x), side="right", method=method)


def versine_and_sine(turns: Array) -> tuple[Array, Array]:
    """1 - cos and sin of 2 pi turns. XLA calls the C library for each sine, which is several times slower."""
    half = np.pi * (turns - xp.round(turns))
    if on_numpy():
        sine, cosine = xp.sin(half), xp.cos(half)
    else:
        sine, cosine = half * polynomial(_SINE, half * half), polynomial(_COSINE, half * half)
    return 2 * sine**2, 2 * sine * cosine


def times_in_parts(a: Any, b: Any) -> tuple[Array, ...]:
    """The product of two numbers, each given as its real part and any imaginary part."""
    if len(a) == 1:
        return (a[0] * b[0],)
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def from_parts(parts: Any) -> Array:
    return parts[0] if len(parts) == 1 else to_complex(parts[0], parts[1])


def polynomial(coefficients: list[Any], x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose chains of dependent operations are shorter than Horner's."""
    while len(coefficients) > 1:
        pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = pairs + coefficients[2 * len(pairs) :], x * x
    return coefficients[0]


def product_of_series(series: Array, axis: int = 0) -> Array:
    """The product of power series along an axis, to the same order. Coefficients lie on the last axis."""
    series = xp.moveaxis(series, axis, 0)
    gaps = np.subtract.outer(*[np.arange(series.shape[-1])] * 2)

    def times(product: Array, factor: Array) -> tuple[Array, None]:
        return xp.where(gaps >= 0, factor[..., abs(gaps)] * product[..., None, :], 0).sum(-1), None

    return control.scan(times, series[0], series[1:])[0]
