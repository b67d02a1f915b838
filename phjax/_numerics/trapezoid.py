"""The trapezoid rule in log x, which converges geometrically on an analytic integrand.

Trefethen and Weideman (2014) give the theory.
"""

from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.small_matrices import magnitude


class Trapezoid(NamedTuple):
    total: Array
    gap: Array  # to the sum over every other node; halving the step squares the error
    size: Array  # the sum of the magnitudes
    is_whole: Array  # whether the terms that are unknown do not matter


def trapezoid(terms: Array, unknown: Array | None) -> Trapezoid:
    """The sum over the last axis of terms that include their weights, with the means to check it."""
    total = terms.sum(-1)
    gap = abs(2 * terms[..., ::2].sum(-1) - total)
    return Trapezoid(
        total,
        gap,
        magnitude(terms).sum(-1),
        xp.array(True) if unknown is None else ~hides_mass(unknown, terms),
    )


def hides_mass(unknown: Array, terms: Array) -> Array:
    """Whether a sum over the last axis would be wrong without its unknown terms.

    A user's formula often overflows to NaN far out, which is harmless once the terms have died away.
    """
    sizes = xp.where(unknown, 0, magnitude(stop_gradient(terms)))
    matters = ~unknown & (sizes > epsilon() * sizes.sum(-1, keepdims=True))
    borders = (unknown[..., 1:] & matters[..., :-1]) | (unknown[..., :-1] & matters[..., 1:])
    return borders.any(-1) | (unknown.any(-1) & ~matters.any(-1))
