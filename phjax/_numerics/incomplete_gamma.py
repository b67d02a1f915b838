"""The regularised incomplete gamma functions. JAX's own have only one derivative in the shape."""

import functools
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array, lax

from phjax._core.autodiff.custom_rules import is_moving, keeping_its_rule
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings

# The trapezoid rule in the logarithm of the distance from log x. It has twelve digits at any shape.
_STEP = 1 / 8
_DISTANCES = np.exp(np.arange(-28, 4.5, _STEP))
_FARTHEST = 50.0  # the integrand is negligible this far to the right, in log x


def gammainc(a: Array, x: Array) -> Array:
    """P(a, x)."""
    return scipy.special.gammainc(a, x) if on_numpy() else keeping_its_rule(_LOWER, a, x)


def gammaincc(a: Array, x: Array) -> Array:
    """Q(a, x) = 1 - P(a, x)."""
    return scipy.special.gammaincc(a, x) if on_numpy() else keeping_its_rule(_UPPER, a, x)


def _density(a: Array, x: Array) -> Array:
    return xp.exp((a - 1) * xp.log(x) - x - lax.lgamma(a))


def _slope_of_density(a: Array, x: Array) -> Array:
    return _density(a, x) * (xp.log(x) - lax.digamma(a))


def _curvature_in_shape(a: Array, x: Array) -> Array:
    """The second derivative of P in the shape. The density's is integrated over the smaller tail."""
    a, x = a[..., None], xp.where(x > 0, x, 1)[..., None]
    side = xp.where(x > xp.maximum(a, 1), 1, -1)
    rate = xp.maximum(side * (x - a), 0) + xp.minimum(a, xp.sqrt(a)) + (side > 0)
    distances = _DISTANCES.astype(a.dtype) / lax.stop_gradient(rate)
    shifts = xp.minimum(side * distances, _FARTHEST)
    logs = xp.log(x) + shifts
    mass = xp.exp(a * logs - x * xp.exp(shifts) - lax.lgamma(a)) * distances * _STEP
    return (-side * mass * ((logs - lax.digamma(a)) ** 2 - lax.polygamma(xp.ones_like(a), a))).sum(-1)


def _with_slopes(function: Any, in_shape: Any, in_x: Any, sign: int = 1) -> Any:
    """`function(a, x)` with these two partial derivatives, times the sign."""
    with_rule = jax.custom_jvp(lambda a, x: function(*xp.broadcast_arrays(a, x)))

    @functools.partial(with_rule.defjvp, symbolic_zeros=True)
    @own_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, (a, x) = keeping_its_rule(with_rule, *primals), xp.broadcast_arrays(*primals)
        pairs = zip((in_shape, in_x), tangents, strict=True)
        changes = (sign * slope(a, x) * tangent for slope, tangent in pairs if is_moving(tangent))
        return value, sum(changes, xp.zeros_like(value))

    return with_rule


_slope_in_shape = functools.partial(
    keeping_its_rule,
    _with_slopes(
        lax.igamma_grad_a, lambda a, x: xp.where(x > 0, _curvature_in_shape(a, x), 0), _slope_of_density
    ),
)
_LOWER = _with_slopes(jax.scipy.special.gammainc, _slope_in_shape, _density)
_UPPER = _with_slopes(jax.scipy.special.gammaincc, _slope_in_shape, _density, -1)
