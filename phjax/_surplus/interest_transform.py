"""Ultimate ruin with interest, for Poisson arrivals and any claims, through its transform in the surplus.

The chance of survival is a cdf. Over its atom at zero, its Laplace-Stieltjes transform g obeys

    interest g'(s) = drift(s) g(s) - premium,    drift(s) = premium - rate (1 - L(s)) / s

(Sundt and Teugels, 1995). Without interest this is the formula of Pollaczek and Khinchine. The equation is
stable from right to left, and Radau's rule takes it there from where the start no longer matters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to, nan_unless
from phjax._core.loops import bounded_while, select
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._core.settings import tiny
from phjax._numerics import radau
from phjax._surplus.problem import Surplus

# From a vector of real shifts to 1 - L at the nodes plus each, with the nodes on the last axis.
Complements = Callable[[Array], Array]

_E_FOLDS = 30  # by which the error of the start fades
_PROBES = 2.0 ** np.arange(48)
_AIM = 1e-8  # for what a step leaves unresolved; the error at its end is about the square of that
_MOST_GROWTH = 5.0  # e-folds in a step, since the rule would damp a faster growth unseen
_MOST_FADING = 14.0  # e-folds by which a step may count on the later ones to damp its error
_MOST_STEPS = 1024
_LAST_STEP = 1 / 5  # as a fraction of the nodes' real part, which is their distance from a singularity
_LAST_STEP_TO_ZERO = 1e-13  # as a fraction of the whole way
# Interest that changes the chance of survival from zero by less than this does so in proportion.
_SLIGHT = 1e-8
_SURE = np.log(1e-16)  # of a chance of survival that is lost in rounding


class Rescaled(NamedTuple):
    """Values times exp(log_unit), since g overflows if the premium is far short of the claims."""

    values: Array
    log_unit: Array


class _Progress(NamedTuple):
    found: Rescaled
    shift: Array
    step: Array


@done_once
def log_survival_from_zero(surplus: Surplus) -> Array:
    interest: Any = surplus.interest
    premium, (moments, has_no_variance) = surplus.premium, surplus.claims.finite_moments(2)
    drift, spread = premium - surplus.net_premium, surplus.chain.exits[0] * moments[2] / 2
    is_slight = (interest == 0) | (drift > 0) & ~has_no_variance & (interest * spread < _SLIGHT * drift**2)
    # A sweep so short would lose the digits of its derivative in the interest.
    swept = surplus._replace(interest=xp.where(is_slight, stop_gradient(surplus.chain.exits[0]), interest))
    found = _swept(swept, xp.zeros(1), lambda shifts: surplus.claims.transforms(shifts[:, None])[1])
    drift = premium - surplus.chain.exits[0] * surplus.finite_mean_claim
    drift = xp.where(is_slight, drift, 1)
    slight = xp.log((drift + xp.where(is_slight, interest * spread, 0) / drift) / premium)
    orders = xp.where(is_slight, xp.where(has_no_variance, 0, 1), ANY_ORDER)
    whole = xp.where(is_slight, slight, -xp.log(found.values[0]) - found.log_unit)
    return whole + differentiable_up_to(orders, interest)


def ruin_terms(
    surplus: Surplus, log_atom: Array, s: Array, complements: Complements, farthest: Array | float = xp.inf
) -> Array:
    """The transform of the chance of ruin, at nodes with one real part. The first node chooses the steps.

    It is NaN if it needs `complements` beyond the `farthest` shift.
    """
    found = _swept(surplus, s, complements, farthest)
    return (1 - found.values * xp.exp(found.log_unit + log_atom)) / s


def is_sure(surplus: Surplus, u: Array) -> Array:
    """Whether ruin is sure to rounding, by Chernoff's bound on survival: exp(s (u + drift / interest))."""
    surplus, u = stop_gradient((surplus, u))
    interest: Any = surplus.interest
    s = np.sqrt(_PROBES[-1]) / _PROBES / surplus.claims.scale()
    drifts = _drift(surplus, s, surplus.claims.transforms(s)[1])
    return (s * (interest * u[:, None] + drifts) < interest * _SURE).any(1)


def _drift(surplus: Surplus, s: Array, complement: Array) -> Array:
    return surplus.premium - surplus.chain.exits[0] * complement / s


def _start(surplus: Surplus, real: Array) -> Array:
    """A shift from which the start is forgotten. The drift rises with s."""
    interest: Any = surplus.interest
    shifts = xp.maximum(_E_FOLDS * interest / surplus.premium, _LAST_STEP * real / _PROBES[8]) * _PROBES
    halfway = real + shifts / 2
    is_far = (
        shifts / 2 * _drift(surplus, halfway, surplus.claims.transforms(halfway)[1]) > _E_FOLDS * interest
    )
    return nan_unless(is_far.any(), xp.maximum(shifts[xp.argmax(is_far)], _LAST_STEP * real))


def _swept(
    surplus: Surplus, s: Array, complements: Complements, farthest: Array | float = xp.inf
) -> Rescaled:
    interest: Any = surplus.interest
    real = stop_gradient(s[0].real)
    start = _start(stop_gradient(surplus), real)
    start, last = nan_unless(start <= farthest, start), _LAST_STEP * real + _LAST_STEP_TO_ZERO * start

    def drifts(shifts: Array) -> Array:
        return _drift(surplus, s + shifts[:, None], complements(shifts))

    least_drift = stop_gradient(drifts(last[None])[0, 0].real)

    def advance(now: _Progress) -> _Progress:
        # Under vmap a finished sweep steps on unseen, and a step of zero would make its gradient NaN.
        step = xp.where(
            now.shift > 0, xp.minimum(now.step, xp.minimum(now.shift, (now.shift + last) / 2)), last
        )
        # The last stage of the sweep would fall on s = 0, where the drift may be infinite.
        rates = drifts(xp.maximum(now.shift - step * radau.NODES, _LAST_STEP_TO_ZERO * last))
        source = surplus.premium * xp.exp(-now.found.log_unit) - rates * now.found.values
        changes = radau.linear_changes(interest / step, rates, source)
        values = now.found.values + changes[-1]
        size, pilot, growth = stop_gradient((abs(values[0]), changes[:, :1], -rates[:, 0].real.min() * step))
        excess = radau.unresolved(radau.rate_of(pilot))[0] / (_AIM * size)
        ahead = least_drift * (now.shift - step) / (stop_gradient(interest) + tiny() ** 0.5)
        excess = excess * xp.exp(-xp.clip(ahead, 0, _MOST_FADING))
        excess = xp.where(growth > _MOST_GROWTH * stop_gradient(interest), 1 / _AIM, excess)
        following = step * xp.clip(0.8 * (excess + _AIM) ** (-1 / radau.STAGES), 0.1, 4)
        moved = _Progress(
            Rescaled(values / size, now.found.log_unit + xp.log(size)), now.shift - step, following
        )
        return select(excess > 1, now._replace(step=following), moved)

    first = Rescaled(surplus.premium / drifts(start[None])[0], xp.zeros(()))
    final = bounded_while(
        lambda now: now.shift > 0, advance, _Progress(first, start, start), most=_MOST_STEPS, group_size=32
    )
    return final.found._replace(values=nan_unless(final.shift == 0, final.found.values))
