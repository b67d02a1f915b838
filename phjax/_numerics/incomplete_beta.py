"""The regularised incomplete beta function. JAX's own has no derivative in the shapes."""

import scipy
from jax import Array

from phjax._core.arrays import gammaln, stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import bounded_for
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import epsilon

# The continued fraction's length follows from the shapes, and not from its convergence: for a whole b it
# ends early, while its derivative in b does not.
_LEAST_STEPS, _STEPS_PER_ROOT, _MOST_STEPS = 24, 2.5, 1024
_SETTLED_ROUNDINGS = 1e3  # by which the last step may still change it


def log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def beta_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """I_x(a, b) and 1 less that, for two numbers a and b, x inside (0, 1), and `rest` = 1 - x."""
    is_lower = x * (a + b + 2) < a + 1
    p, q, z = xp.where(is_lower, a, b), xp.where(is_lower, b, a), xp.where(is_lower, x, rest)
    if on_numpy():
        nearer = scipy.special.betainc(p, q, z)
    else:
        nearer = xp.exp(a * xp.log(x) + b * xp.log(rest) - log_beta(a, b)) * _continued_fraction(p, q, z) / p
    return xp.where(is_lower, nearer, 1 - nearer), xp.where(is_lower, 1 - nearer, nearer)


def _continued_fraction(p: Array, q: Array, z: Array) -> Array:
    steps = stop_gradient(_LEAST_STEPS + _STEPS_PER_ROOT * xp.sqrt(xp.maximum(p, q).max(initial=0)))

    def advance(i: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Two terms of Lentz's method (DLMF 8.17.22)."""
        (value, c, d, _), m = state, (i + 1).astype(z.dtype)
        for term in (m * (q - m) / (p + 2 * m - 1), -(p + m) * (p + q + m) / (p + 2 * m + 1)):
            c, d = 1 + term * z / (p + 2 * m) / c, 1 / (1 + term * z / (p + 2 * m) * d)
            value = value * c * d
        return value, c, d, c * d

    first = 1 / (1 - (p + q) * z / (p + 1))
    value, _, _, last = bounded_for(
        steps.astype(int), advance, (first, xp.ones_like(z), first, first), most=_MOST_STEPS, group_size=8
    )
    return nan_unless(abs(last - 1) <= _SETTLED_ROUNDINGS * epsilon(), value)
