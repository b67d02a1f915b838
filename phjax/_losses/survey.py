"""A rough, cheap look at the discounted claims, from which the Fourier windows are planned.

Chernoff's bounds, on a transform with piecewise constant coefficients, say where the mass begins
and which exponential tilt gives a tail its relative accuracy. Nothing here carries a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core import control
from phjax._losses.claim_transforms import claim_transforms
from phjax._losses.discount import Discount
from phjax._losses.protocol import Bounds
from phjax._numerics.exponential import dominant_expm
from phjax._numerics.small import vecmat
from phjax.laws.chains import reachable
from phjax.laws.formulas import Formulas
from phjax.laws.outline import Tail
from phjax.model import Arrivals

_E_FOLDS, _PIECES = 9.0, 6  # claims discounted further move no bound; the rest is cut into pieces
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
# Values of s, over the expected total: one so small that it gives the mean, then those of the left bounds.
_LEFT = 2.0 ** np.array([-7, *range(-1, 21)])
# Tilts, as shares of the claims' tail rate; they crowd towards both ends.
_RIGHT = 1 / (1 + np.exp(-np.arange(-10, 6.5, 0.5)))
LOG_BELOW_ORIGIN, _LOG_BELOW_START = -50.0, -33.0  # the masses that `Bounds` promises
_RANGE = 1e100  # of a transform or a mass, beyond which products could overflow
_LEAST_SHARE = 1e-15  # of a claim or a probability, where zero would not do


class Outlook(NamedTuple):
    """What the survey asks of a total. Those of independent lines combine."""

    size: Array  # about that of the total, or of one claim if that is more
    claim_size: Array
    tail_rate: Array
    log_transform: Callable[[Array], Array]  # rough, at real s
    ripples: Callable[[Array], Array]
    largest_claim: Callable[[Array], Array] | None


def outlook(chain: Arrivals, claims: Formulas, discount: Discount, t: Array) -> Outlook:
    scale, largest = claims.scale(), discount.extremes(t)[1]
    count, ripples = discount.effective_time(t) / chain.occupation.sum(), claims.ripples()

    def largest_claim(chance: Array) -> Array:
        level = 1 - chance / jnp.maximum(count, chance)
        return claims.quantile(jnp.clip(level, 1 / 2, 1 - _LEAST_SHARE)) * largest

    return Outlook(
        size=scale * largest * (1 + count),
        claim_size=scale * largest,
        tail_rate=claims.tail_rate() / largest,
        log_transform=functools.partial(rough_log_transform, chain, claims, discount, t),
        ripples=lambda x: ripples(x / largest) / largest,
        largest_claim=largest_claim if claims.tail in (Tail.HEAVY, Tail.BY_PARAMETERS) else None,
    )


def survey(total: Outlook) -> Bounds:
    left, right = _LEFT / total.size, -_RIGHT * total.tail_rate
    logs = total.log_transform(jnp.concatenate([left, right]))
    origin, start = _chernoff(left[1:], logs[1 : len(left)])
    return Bounds(
        origin=origin,
        start=start,
        centre=jnp.maximum(-logs[0] / left[0], _LEAST_SHARE * total.claim_size),
        claim_size=total.claim_size,
        tilts=jnp.append(0, right),
        log_transforms=jnp.append(0, logs[len(left) :]),
        ripples=total.ripples,
        largest_claim=total.largest_claim,
    )


def lower_bounds(log_transform: Callable[[Array], Array], size: Array) -> tuple[Array, Array]:
    """The origin and the start alone, given a rough size of the total."""
    left = _LEFT[1:] / size
    return _chernoff(left, log_transform(left))


def _chernoff(s: Array, logs: Array) -> tuple[Array, Array]:
    origin, start = (
        jnp.maximum(jnp.max((mass - logs) / s), 0) for mass in (LOG_BELOW_ORIGIN, _LOG_BELOW_START)
    )
    return origin, start


def rough_log_transform(chain: Arrivals, claims: Any, discount: Discount, t: Array, s: Array) -> Array:
    """With the claims' transform averaged over each piece of time; inf where it is unusable."""
    idle, active = discount.weightiest(t, _E_FOLDS)
    times = idle + active / _PIECES * (np.arange(_PIECES)[:, None] + (_GAUSS_NODES + 1) / 2)
    transform, complement = (
        part.T.reshape(-1, *times.shape) @ (_GAUSS_WEIGHTS / 2)
        for part in claim_transforms(claims, discount, times.ravel(), s)
    )
    usable = jnp.all((transform >= 0) & (transform < _RANGE) & (complement * s[:, None] > 0), axis=1)
    if len(chain.T) == 1:
        logs = -chain.exits[0] * active / _PIECES * complement.sum(1)
    else:
        transform = jnp.pad(jnp.where(usable[:, None], transform, 1), ((0, 0), (1, 0)), constant_values=1)
        logs = _log_product(chain, transform, jnp.append(idle, jnp.full(_PIECES, active / _PIECES)))
    return jnp.where(usable & jnp.isfinite(logs), logs, jnp.inf)


def _log_product(chain: Arrivals, transform: Array, lengths: Array) -> Array:
    """log of entry times the exponentials of the pieces times 1."""
    # A phase that is never entered could dominate, and leave the others to underflow.
    entered = reachable(chain.generator, chain.entry > 0)[:, None]
    generators = jnp.where(entered, chain.T + transform[..., None, None] * chain.jumps, 0)
    pieces, log_scales = dominant_expm(generators * lengths[:, None, None], entered)

    def apply(row: Array, piece: Array) -> tuple[Array, Array]:
        moved = vecmat(row, piece)
        return moved / moved.sum(-1, keepdims=True), moved.sum(-1)

    start = jnp.broadcast_to(chain.entry, (len(pieces), len(chain.T)))
    masses = control.scan(apply, start, pieces.swapaxes(0, 1))[1]
    return jnp.where(
        jnp.all(masses > 1 / _RANGE, axis=0), jnp.log(masses).sum(0) + log_scales.sum(1), jnp.inf
    )
