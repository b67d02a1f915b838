"""The Laplace transform of an analytic density, along a ray on which it does not oscillate.

Turning x to x exp(-i angle), against the argument of s, trades the oscillation of exp(-sx) for
decay. The trapezoid rule in log x then converges geometrically.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient, to_complex
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.special import versine_and_sine
from phjax._numerics.trapezoid import trapezoid
from phjax.laws.outline import Number

NODES = 192  # enough for twelve digits where the ray may turn freely
CUTOFF = 45.0  # exp(-45) is far below rounding

_FRACTION_OF_RANGE = 0.9  # the nodes stay within this fraction of the range of floating point, in logs
_LEAST_STRETCH = 7.0  # the least length in log x of the even nodes; over it exp(-sx) goes from 1 to nothing
# The rule with twice the step must agree to this power of rounding; halving at least squares the error.
_GAP_POWER = 0.25
# The first and last terms must be within this many roundings of the sum, which bounds all beyond.
_END_ROUNDINGS = 1e3
_END_FLOOR_POWER = 1.2  # end terms below this power of rounding always pass
_OUTER_LEVEL = 1e-4  # for a law known by its quantiles: the tail probability that bounds the even nodes
_LAST_LEVEL = 64  # the highest level, in roundings below 1
_DECILES_APART = 2.5  # the distance from the first to the last decile of a normal law, in standard deviations
_MOST_BELOW = 6.0  # the nodes thin out from this far below the median, in log x
_MOST_ABOVE = 30.0  # the nodes end this far above the median, in log x
# How many times further than the outer level the nodes reach to the left; a power law needs five.
_REACH_BELOW = 20.0


class Contour(NamedTuple):
    """The extent of a density, on the axis of log x. The nodes thin out rapidly beyond low and high."""

    median: Number
    low: Number
    high: Number
    highest: Number  # where x times the density is negligible, which matters for small s
    width: Number  # the scale of the density's features, at most 1
    reach_low: Number  # how far below low, and above high, the density still counts
    reach_high: Number
    angle: Number  # the ray's angle for imaginary s: half the sector in which the density stays bounded
    cutoff: Number = CUTOFF  # the value of s x beyond which nothing is left


def contour_transforms(
    log_density: Callable[[Array], Array],
    contour: Callable[[Array], Contour],
    s: Array,
    nodes: int,
    *,
    is_trusted: bool,
) -> tuple[Array, Array]:
    """L(s) and 1 - L(s), given the log density as a function of log x; NaN where the rule fails.

    A trusted density is never NaN, which spares a test that costs a third of the time.
    """
    return over_points(
        lambda chunk: _transforms(log_density, contour, chunk[:, None], nodes, is_trusted),
        s,
        points_at_once=256,
    )


def contour_by_quantiles(quantile: Callable[[Array], Array]) -> Contour:
    """The contour for a density that is known only through its quantiles."""
    levels = xp.array([_OUTER_LEVEL, 1 / 10, 1 / 2, 9 / 10, 1 - _OUTER_LEVEL, 1 - _LAST_LEVEL * epsilon()])
    low, tenth, median, ninth, high, far = xp.log(quantile(levels))
    width = xp.minimum((ninth - tenth) / _DECILES_APART, 1)
    highest = xp.minimum(far + (far - high) / 2 + width, median + _MOST_ABOVE)
    core = xp.minimum(highest, high + 2)
    return Contour(
        median=median,
        low=xp.maximum(low, median - _MOST_BELOW),
        high=core,
        highest=highest,
        width=width,
        reach_low=_REACH_BELOW * (median - low),
        reach_high=2 * (highest - core) + 2 * width,
        angle=xp.minimum(np.pi / 8, width / 2),
    )


class _Ray(NamedTuple):
    angle: Array
    low: Array  # the stretch of log x on which the nodes are evenly spaced
    high: Array
    direct: Array  # whichever of L and 1 - L is the smaller is integrated, and the other follows


def _ray(c: Contour, s: Array) -> _Ray:
    size, argument = xp.maximum(abs(s), tiny()), xp.arctan2(s.imag, abs(s.real))
    # Left of the axis, turning too far would climb above the real saddle point.
    most = abs(s.imag) * c.width / xp.maximum(-s.real, tiny())
    angle = xp.clip(argument * c.angle / (np.pi / 2), -most, most)
    direct = (xp.log(size) + c.median > 0) & (s.real >= 0)
    fades = xp.where(s.real >= 0, xp.log(c.cutoff / (size * xp.cos(argument - angle))), xp.inf)
    high = xp.where(direct, xp.minimum(c.high, fades), xp.clip(fades, c.high, c.highest))
    return _Ray(angle, xp.minimum(c.low, high - xp.minimum(c.high - c.low, _LEAST_STRETCH)), high, direct)


def _transforms(
    log_density: Callable[[Array], Array],
    contour: Callable[[Array], Contour],
    s: Array,
    nodes: int,
    is_trusted: bool,
) -> tuple[Array, Array]:
    frozen = stop_gradient(s)
    c = Contour(*stop_gradient(tuple(contour(frozen))))
    angle, low, high, direct = _ray(c, frozen)
    first = low - c.width * xp.log(c.reach_low / c.width)
    step = (high + c.width * xp.log(c.reach_high / c.width) - first) / (nodes - 1)
    u = first + step * np.arange(nodes, dtype=angle.dtype)
    below, above = xp.exp((low - u) / c.width), xp.exp((u - high) / c.width)
    limit = -_FRACTION_OF_RANGE * np.log(tiny())
    log_x = xp.clip(u + c.width * (above - below), -limit, limit - xp.log(xp.maximum(abs(frozen), 1)))
    x = xp.exp(log_x)
    if xp.iscomplexobj(s):
        log_x, x = log_x - 1j * angle, x * xp.exp(-1j * angle)
    log_mass = log_density(log_x) + log_x
    counts = stop_gradient(log_mass.real + xp.maximum(-(frozen * x).real, 0)) > -limit
    mass = _kernel(xp.where(counts, log_mass, -xp.inf), True) * (step * (1 + above + below))
    terms = mass * _kernel(-s * xp.where(counts, x, 0), direct)

    total, gap, size, is_whole = trapezoid(terms, None if is_trusted else xp.isnan(log_mass.real))
    ends = abs(terms[:, 0]) + abs(terms[:, -1])
    has_ended = ends <= _END_ROUNDINGS * epsilon() * size + epsilon() ** _END_FLOOR_POWER
    total = nan_unless(is_whole & has_ended & (gap <= epsilon() ** _GAP_POWER * size + epsilon()), total)
    return xp.where(direct[:, 0], total, 1 + total), xp.where(direct[:, 0], 1 - total, -total)


def _kernel(z: Array, direct: Array | bool) -> Array:
    """exp(z) where `direct`, else exp(z) - 1, for the price of one complex exponential."""
    grown, less_one = xp.exp(z.real), xp.expm1(z.real)
    if not xp.iscomplexobj(z):
        return xp.where(direct, grown, less_one)
    versine, sine = versine_and_sine(xp.where(grown > 0, z.imag, 0) * (0.5 / np.pi))
    return to_complex(xp.where(direct, grown, less_one) - grown * versine, grown * sine)
