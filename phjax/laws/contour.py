"""The Laplace transform of an analytic density, along a ray on which it does not oscillate.

Turning x to x exp(-i angle), against the argument of s, trades the oscillation of exp(-sx) for
decay. The trapezoid rule in log x then converges geometrically.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core.grids import over_points
from phjax._core.precision import epsilon, tiny
from phjax._core.primitives import nan_unless
from phjax._numerics.quadrature import hides_mass

Number = Array | float


class Contour(NamedTuple):
    """Where a density lives, on the axis of log x. The nodes thin out rapidly beyond low and high."""

    median: Number
    low: Number
    high: Number
    highest: Number  # where x times the density is negligible, which matters for small s
    width: Number  # the scale of the density's features, at most 1
    reach_low: Number  # how far below low, and above high, the density still counts
    reach_high: Number
    angle: Number  # the turn for imaginary s: half the sector in which the density stays tame
    cutoff: Number = 45.0  # the value of s x beyond which nothing is left


def contour_transforms(
    log_density: Callable[[Array], Array], contour: Callable[[Array], Contour], s: Array, nodes: int = 192
) -> tuple[Array, Array]:
    """L(s) and 1 - L(s), given the log density as a function of log x; NaN where the rule fails."""
    return over_points(
        lambda piece: _transforms(log_density, contour, piece[:, None], nodes), s, points_at_once=256
    )


def _transforms(
    log_density: Callable[[Array], Array], contour: Callable[[Array], Contour], s: Array, nodes: int
) -> tuple[Array, Array]:
    frozen = lax.stop_gradient(s)
    c = Contour(*lax.stop_gradient(tuple(contour(frozen))))
    size = jnp.maximum(abs(frozen), tiny())
    argument = jnp.arctan2(frozen.imag, abs(frozen.real))
    # Left of the axis, turning too far would climb above the real saddle point.
    most = abs(frozen.imag) * c.width / jnp.maximum(-frozen.real, tiny())
    angle = jnp.clip(argument * c.angle / (np.pi / 2), -most, most)
    # Whichever of L and 1 - L is the smaller is integrated, and the other follows from it.
    direct = (jnp.log(size) + c.median > 0) & (frozen.real >= 0)
    fades = jnp.where(frozen.real >= 0, jnp.log(c.cutoff / (size * jnp.cos(argument - angle))), jnp.inf)
    high = jnp.where(direct, jnp.minimum(c.high, fades), jnp.clip(fades, c.high, c.highest))
    low = jnp.minimum(c.low, high - jnp.minimum(c.high - c.low, 7))

    first, last = (
        low - c.width * jnp.log(c.reach_low / c.width),
        high + c.width * jnp.log(c.reach_high / c.width),
    )
    step = (last - first) / (nodes - 1)
    u = first + step * np.arange(nodes, dtype=size.dtype)
    below, above = jnp.exp((low - u) / c.width), jnp.exp((u - high) / c.width)
    limit = -0.9 * np.log(tiny())
    log_x = jnp.clip(u + c.width * (above - below), -limit, limit + jnp.minimum(0, -jnp.log(size)))
    x = jnp.exp(log_x)
    if jnp.iscomplexobj(s):
        log_x, x = log_x - 1j * angle, x * jnp.exp(-1j * angle)
    log_mass = log_density(log_x) + log_x
    counts = lax.stop_gradient(log_mass.real + jnp.maximum(-(frozen * x).real, 0)) > -limit
    mass = jnp.exp(jnp.where(counts, log_mass, -jnp.inf)) * (step * (1 + above + below))
    terms = mass * _kernel(-s * jnp.where(counts, x, 0), direct)

    total = terms.sum(-1)
    # Halving the step squares the error, so the coarse sum need only have half the digits.
    gap, scale = abs(2 * terms[:, ::2].sum(-1) - total), abs(terms).sum(-1)
    ends = abs(terms[:, 0]) + abs(terms[:, -1])
    ok = (gap <= epsilon() ** 0.25 * scale + epsilon()) & (ends <= 1e3 * epsilon() * scale + epsilon() ** 1.2)
    ok &= ~hides_mass(jnp.isnan(log_mass.real), terms)
    total, direct = nan_unless(ok, total), direct[:, 0]
    return jnp.where(direct, total, 1 + total), jnp.where(direct, 1 - total, -total)


def _kernel(z: Array, direct: Array) -> Array:
    """exp(z) where `direct`, else exp(z) - 1, for the price of one complex exponential."""
    grown, less_one = jnp.exp(z.real), jnp.expm1(z.real)
    if not jnp.iscomplexobj(z):
        return jnp.where(direct, grown, less_one)
    half = jnp.where(grown > 0, z.imag / 2, 0)
    sine, cosine = jnp.sin(half), jnp.cos(half)
    return lax.complex(jnp.where(direct, grown, less_one) - 2 * grown * sine**2, 2 * grown * sine * cosine)
