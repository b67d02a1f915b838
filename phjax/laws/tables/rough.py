"""The defaults for a law with atoms, corners or a bounded support, which rest on its `LawTable`.

Such a law is called rough. Any other is smooth.
"""

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, no_slope_where, not_negative
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax.laws.parts import Parts, Stretch
from phjax.laws.tables.meshing import table_of_parts

_TRUNCATION_POWER = 0.8  # the truncated mass may add this power of rounding to a limited mean, relatively
_LOOK_AHEAD = 1.5  # the far tail's hazard is taken at the last edge, and at this multiple of it
_TAIL_ERROR = 1e-8  # the relative gap allowed between the transforms that those two give


def overshoot(parts: Parts, y: Array, k: int) -> Array:
    """E max(X - y, 0)^k past every atom and corner, where the plain laws' own formulas hold."""
    total = xp.zeros_like(y)
    for stretch in parts.stretches:
        is_open = _is_open(stretch)
        start = xp.where(is_open, stretch.source(y), stop_gradient(stretch.law._typical()))
        excess = xp.where(is_open, stretch.law._smooth_excess_moment(start, k), 0)
        total = total + weighted_moment(xp.asarray(stretch.weight * stretch.factor**k), excess)
    return total


def weighted_moment(weight: Array, moment: Array) -> Array:
    """weight * moment. An infinite moment without weight adds nothing, and has no slope in the weight."""
    is_infinite = xp.isinf(moment)
    finite = weight * xp.where(is_infinite, 0, moment) + no_slope_where(is_infinite & (weight == 0), weight)
    return xp.where(is_infinite & (weight > 0), xp.inf, finite)


def excess_moment(parts: Parts, x: Array, k: int) -> Array:
    table = table_of_parts(parts)
    is_far, later = x > table.far, xp.append(xp.where(x > table.far, x, table.far), table.far)
    over = overshoot(parts, later, k)
    overshoots = [*(overshoot(parts, table.far, j) for j in range(1, k)), over[-1]]
    near = table.excess_moment(xp.where(is_far, 0, x), k, overshoots)
    return not_negative(xp.where(is_far, over[:-1].reshape(x.shape), near))


def limited_mean(parts: Parts, cap: Array) -> Array:
    """E min(X, cap) for a finite cap, as a sum of positive terms, so that it keeps its digits."""
    table = table_of_parts(parts)
    truncated = xp.where(cap > table.far, table.truncated_mass, 0)
    total = table.size_below(cap) + cap * parts.tails(cap)[1] + truncated * table.far
    # The truncated mass matters only for a mean that is infinite or nearly so, and under a huge cap.
    return nan_unless(truncated * table.far <= epsilon() ** _TRUNCATION_POWER * total, total)


def transforms(parts: Parts, s: Array) -> tuple[Array, Array]:
    table = table_of_parts(parts)
    transform, complement = table.transforms(s)
    if not parts.stretches:
        return transform, complement
    # For negative s, exp(-sx) magnifies the truncated mass. That mass is taken as exponential with the hazard
    # at the last edge, and the change in the hazard gives the error.
    counts = (s.real < 0) & (table.truncated_mass > 0)
    points = stop_gradient(table.far) * xp.array([1, _LOOK_AHEAD])
    here, later = xp.exp(parts.logpdf(points) - parts.far_logsf(points))
    left, rate = xp.where(counts, s, 0), xp.where(table.truncated_mass > 0, here, 1)
    truncated = xp.exp(xp.log(xp.where(counts, table.truncated_mass, 1)) - left * table.far)
    more, other = (
        -truncated * left / (hazard + left) for hazard in (rate, xp.where(table.truncated_mass > 0, later, 1))
    )
    is_sound = (xp.minimum(here, later) + s.real > 0) & (
        abs(more - other) <= _TAIL_ERROR * abs(transform + more)
    )
    is_sound = ~counts | is_sound & has_mgf(parts, -left.real)
    return nan_unless(is_sound, transform + more), nan_unless(is_sound, complement - more)


def has_mgf(parts: Parts, s: Array) -> Array:
    """Whether E exp(sX) is finite, for s >= 0.

    Where that is unknown it is true, and the transform decides.
    """
    converges = xp.ones(s.shape, bool)
    for stretch in stop_gradient(parts).stretches:
        converges = converges & ~(
            _is_open(stretch)
            & (stretch.weight > 0)
            & stretch.law._diverges(stop_gradient(s) * stretch.factor)
        )
    return converges | (s == 0)


def _is_open(stretch: Stretch) -> Array:
    return (stretch.high == xp.inf) & (stretch.low < xp.inf)
