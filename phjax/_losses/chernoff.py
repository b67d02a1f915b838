"""Cheap tail bounds on the discounted claims (Chernoff, 1952), from which the Fourier windows are planned.

They use an approximate transform, with piecewise constant coefficients. They say where the mass begins, and
which exponential tilt gives a tail its relative accuracy. Nothing here carries a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.namespace import xp
from phjax._losses.discount import AnyDiscount, CurveDiscount
from phjax._losses.mixing_periods import MixingPeriod, over_mixing_periods
from phjax._losses.protocol import Bounds
from phjax._losses.time_pieces import TimePiece, over_pieces, weighty_claims
from phjax._losses.transform.claim_transforms import claim_transforms
from phjax._numerics.exponential import dominant_expm
from phjax._numerics.small_matrices import vecmat
from phjax._numerics.special import annuity
from phjax.laws.chains import reachable
from phjax.laws.outline import Tail
from phjax.models.arrivals import Arrivals
from phjax.models.mixing import mixed, unmixed

_E_FOLDS = 9.0  # claims with a larger log discount move no bound
_PIECES = 6  # the time up to there is cut into this many pieces
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
# Values of s, over the expected total: one so small that it gives the mean, then those of the left bounds.
_LEFT = 2.0 ** np.array([-7, *range(-1, 21)])
# The tilts to try, as fractions of the claims' tail rate, closer together towards both ends.
_RIGHT = 1 / (1 + np.exp(-np.arange(-10, 6.5, 0.5)))
LOG_BELOW_ORIGIN = -50.0  # the log of the mass below `Bounds.origin`
_LOG_BELOW_START = -33.0  # the log of the mass below `Bounds.start`
_RANGE = 1e100  # a larger transform, or a mass below its inverse, could overflow in products
_LEAST_FRACTION = 1e-15  # a positive floor on a probability, or on a size as a fraction of a claim
# Gamma mixing gives the transform a pole, which is sought at these fractions of a bound.
_POLE_PROBES = np.geomspace(0.02, 1, 96)
_POLE_MARGIN = 2.0  # that bound, as a multiple of the pole's position for small claims
_NEAR_THE_POLE = 0.97  # the transform is used up to this fraction of the way to the pole
# With a smaller relative variance, the skewness of the discount factor is all rounding.
_LEAST_VARIANCE = 1e-7


class BoundInputs(NamedTuple):
    """What `chernoff_bounds` needs to know of a total. Those of independent lines can be combined."""

    size: Array  # about that of the total, or of one claim if that is more
    claim_size: Array
    tail_rate: Array
    log_transform: Callable[[Array], Array]  # approximate, at real s
    ripples: Callable[[Array], Array]
    largest_claim: Callable[[Array], Array] | None
    is_heavy: bool = False  # by the type of the claims, so that no tilt need be tried


def bound_inputs(chain: Arrivals, claims: Any, discount: AnyDiscount, t: Array) -> BoundInputs:
    scale, largest = claims.scale(), discount.extremes(t)[1]
    count, ripples = weighty_claims(chain, discount, t), claims.ripples()
    log_transform = functools.partial(approximate_log_transform, chain, claims, discount, t)
    tail_rate = claims.tail_rate() / largest
    if chain.mixing is not None:
        busiest = over_mixing_periods(chain, discount, t, _greater_weight, xp.zeros(()))
        tail_rate = before_the_pole(log_transform, tail_rate, chain.mixing, busiest * scale)
    return BoundInputs(
        size=scale * largest * (1 + count),
        claim_size=scale * largest,
        tail_rate=tail_rate,
        log_transform=log_transform,
        ripples=lambda x: ripples(x / largest) / largest,
        largest_claim=largest_of(claims, count, largest),
        is_heavy=len(claims.marks) == 1 and claims.marks[0].tail is Tail.HEAVY,
    )


def _greater_weight(so_far: Array, period: MixingPeriod) -> Array:
    """About how many claims the busiest period expects, each weighted by its discount factor."""
    chain, discount, t, _, factor = period
    return xp.maximum(so_far, weighty_claims(chain, discount, t) * discount.extremes(t)[1] * factor)


def before_the_pole(
    log_transform: Callable[[Array], Array], tail_rate: Array, mixing: Array, size: Array
) -> Array:
    """The gamma factor has a tail of its own, which ends the transform of a total of this size earlier."""
    probes = xp.asarray(_POLE_PROBES) * xp.fmin(tail_rate, _POLE_MARGIN / (mixing**2 * size))
    return xp.min(xp.where(log_transform(-probes) < xp.inf, probes[-1], probes))


def usable_when_mixed(logs: Array, mixing: Array | None) -> Array:
    """A log transform at real s with the gamma factor, from the one without; inf near its pole."""
    is_usable = xp.isfinite(logs) & (mixing is None or mixing**2 * logs < _NEAR_THE_POLE)
    return xp.where(is_usable, mixed(logs, mixing), xp.inf)


def usable_together(logs: Array, mixing: Array | None) -> Array:
    """The same for lines that share the factor, from their own on the first axis; inf if any of those is."""
    return usable_when_mixed(unmixed(logs, mixing).sum(0), mixing)


def largest_of(claims: Any, count: Array, factor: Array | float) -> Callable[[Array], Array] | None:
    """`Bounds.largest_claim`, for about so many claims with at most this discount factor."""

    def largest_claim(chance: Array) -> Array:
        level = 1 - chance / xp.maximum(count, chance)
        return claims.quantile(xp.clip(level, 1 / 2, 1 - _LEAST_FRACTION)) * factor

    return largest_claim if claims.may_be_heavy else None


def chernoff_bounds(total: BoundInputs) -> Bounds:
    left, right = _LEFT / total.size, -_RIGHT * total.tail_rate
    if total.is_heavy:
        logs = xp.append(total.log_transform(left), xp.full_like(right, xp.inf))
    else:
        logs = total.log_transform(xp.concatenate([left, right]))
    origin, start = _chernoff(left[1:], logs[1 : len(left)])
    return Bounds(
        origin=origin,
        start=start,
        centre=xp.maximum(-logs[0] / left[0], _LEAST_FRACTION * total.claim_size),
        claim_size=total.claim_size,
        tilts=xp.append(0, right),
        log_transforms=xp.append(0, logs[len(left) :]),
        ripples=total.ripples,
        largest_claim=total.largest_claim,
    )


def lower_bounds(log_transform: Callable[[Array], Array], size: Array) -> tuple[Array, Array]:
    """`Bounds.origin` and `Bounds.start` alone, given the approximate size of the total."""
    left = _LEFT[1:] / size
    return _chernoff(left, log_transform(left))


def _chernoff(s: Array, logs: Array) -> tuple[Array, Array]:
    origin, start = (
        xp.maximum(xp.max((mass - logs) / s), 0) for mass in (LOG_BELOW_ORIGIN, _LOG_BELOW_START)
    )
    return origin, start


class _TimeRule(NamedTuple):
    """A quadrature rule for the mean of a function of the discount factor, over each piece of time."""

    factors: Array  # by piece and node, as are the weights
    weights: Array
    lengths: Array  # times the intensity
    idle: Array  # the time before the first piece


def _rule(chain: Arrivals, discount: AnyDiscount, t: Array) -> _TimeRule:
    if isinstance(discount, CurveDiscount) or chain.intensity is not None:
        return _two_point_rule(chain, discount, discount.horizon(t, _E_FOLDS))
    idle, active = discount.weightiest(t, _E_FOLDS)
    times = idle + active / _PIECES * (np.arange(_PIECES)[:, None] + (_GAUSS_NODES + 1) / 2)
    weights = xp.broadcast_to(_GAUSS_WEIGHTS / 2, times.shape)
    return _TimeRule(discount.factor(times), weights, xp.full(_PIECES, active / _PIECES), idle)


def _two_point_rule(chain: Arrivals, discount: AnyDiscount, t: Array) -> _TimeRule:
    """The two-point Gauss rule, from three moments of the factor. With many claims its mean must be exact."""
    edges, powers = t * np.linspace(0, 1, _PIECES + 1), np.arange(4.0)[:, None]

    def add(sums: Array, piece: TimePiece) -> Array:
        ends = xp.clip(edges - piece.start, 0, piece.length)[None]
        factors = piece.factor * xp.exp(-piece.force * ends[:, :-1])
        return sums + piece.intensity * factors**powers * annuity(powers * piece.force, xp.diff(ends))

    sums = over_pieces(chain, discount, t, add, xp.zeros((len(powers), _PIECES)))
    _, mean, second, third = xp.where(sums[:1] > 0, sums / sums[:1], 1)
    variance = xp.maximum(second / mean**2 - 1, 0)
    skew = xp.where(variance > _LEAST_VARIANCE, (third / mean**3 - 1 - 3 * variance) / variance**1.5, 0)
    low, high = (skew / 2 + sign * xp.hypot(skew / 2, 1) for sign in (-1, 1))
    factors = mean[:, None] * (1 + xp.sqrt(variance)[:, None] * xp.stack([low, high], axis=1))
    weights = xp.stack([high, -low], axis=1) / (high - low)[:, None]
    return _TimeRule(xp.maximum(factors, _LEAST_FRACTION * mean[:, None]), weights, sums[0], xp.zeros(()))


def approximate_log_transform(
    chain: Arrivals, claims: Any, discount: AnyDiscount, t: Array, s: Array
) -> Array:
    """log E exp(-sZ), with the claims' transform averaged over each piece of time; inf if unusable."""
    if chain.mixing_period is not None:

        def add(logs: Array, period: MixingPeriod) -> Array:
            own = period.chain, claims, period.discount, period.t
            return logs + approximate_log_transform(*own, s * period.factor)

        return over_mixing_periods(chain, discount, t, add, xp.zeros_like(s))
    rule = _rule(chain, discount, t)
    factors = rule.factors.ravel()
    transform, complement = (  # by s, piece and mark
        (part.reshape(*rule.weights.shape, -1, len(s)) * rule.weights[..., None, None])
        .sum(1)
        .transpose(2, 0, 1)
        for part in claim_transforms(claims, factors, s, xp.any(factors != factors[0]))
    )
    usable = xp.all(
        (transform >= 0) & (transform < _RANGE) & (complement * s[:, None, None] >= 0), axis=(1, 2)
    )
    usable = usable & xp.all(xp.any(complement != 0, axis=2), axis=1)
    if len(chain.T) == 1:
        logs = usable_when_mixed(-(complement @ chain.outflows()[:, 0]) @ rule.lengths, chain.mixing)
    else:
        transform = xp.where(usable[:, None, None], transform, 1)
        transform = xp.pad(transform, ((0, 0), (1, 0), (0, 0)), constant_values=1)
        logs = _log_product(chain, transform, xp.append(rule.idle, rule.lengths))
    return xp.where(usable & xp.isfinite(logs), logs, xp.inf)


def _log_product(chain: Arrivals, transform: Array, lengths: Array) -> Array:
    """log(entry exp(A_1 h_1) ... exp(A_n h_n) 1), over the pieces of time."""
    # A phase that is never entered could dominate, and leave the others to underflow.
    entered = reachable(chain.generator, chain.entry > 0)[:, None]
    generators = xp.where(entered, chain.T + chain.weighted_jumps(transform), 0)
    pieces, log_scales = dominant_expm(generators * lengths[:, None, None], entered)

    def apply(row: Array, piece: Array) -> tuple[Array, Array]:
        moved = vecmat(row, piece)
        return moved / moved.sum(-1, keepdims=True), moved.sum(-1)

    start = xp.broadcast_to(chain.entry, (len(pieces), len(chain.T)))
    masses = control.scan(apply, start, pieces.swapaxes(0, 1))[1]
    return xp.where(xp.all(masses > 1 / _RANGE, axis=0), xp.log(masses).sum(0) + log_scales.sum(1), xp.inf)
