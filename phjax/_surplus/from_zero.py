"""Ruin and its deficit from a surplus of zero, for any claims.

Both solve a linear system in the ladder matrix R, whose eigenvalues are the roots of Lundberg's equation.
Under a positive loading the smallest root falls to zero with delta, and R's rounding swamps it. That
root is then found apart, from a scalar equation, and its left eigenvector supplies the missing equation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.custom_rules import system_root
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._core.settings import epsilon
from phjax._numerics.roots import converge, solve_elementwise
from phjax._numerics.small_matrices import dominant_inverse, identity, inverse, matvec, vecmat
from phjax._numerics.special import exp_remainder
from phjax._surplus import ladder
from phjax._surplus.problem import Surplus

# A root below this, per mean claim, is found apart. Above it R alone keeps 13 digits of a value and 10 of a
# slope.
_SMALL_ROOT = 1e-3
_NUDGE = 1e-4  # the relative step of the difference that gives Newton's method its slope
_LARGEST_MOVE = 1e-9  # a last relative move below this passes; the error left is that times the nudge
_MOST_NEWTON_STEPS = 60
_ROUNDINGS = 16  # the noise in the residual, which is a difference
_NEGLIGIBLE = 1e-10  # the fraction of a moment that may lie beyond the last node
_MEAN_ROUNDING = 1e-14  # a smaller fraction of the mean beyond the last node is rounding
_HIGHER_MOMENTS = np.array([3, 4, 5])  # each allows one more derivative at delta = 0


class FromZero(NamedTuple):
    """By phase: E[exp(-delta tau); ruin], and the same with the deficit as a factor.

    With a Brownian part ruin from zero comes at once, and these are the claims' share of the transforms.
    """

    ruin: Array
    deficit: Array  # meaningless where the moment that it needs is infinite
    magnification: Array  # the factor by which an error in `ruin` grows in `deficit`


class _SmallestRoot(NamedTuple):
    """The left eigenvector of R, summing to 1, and its products with the unknowns, on a last axis."""

    vector: Array
    survival: Array  # with 1 - ruin
    deficit: Array


@done_once
def from_zero(surplus: Surplus, R: Array) -> FromZero:
    is_small, zeros = _has_small_root(surplus), xp.zeros_like(R[..., 0])
    root = when_needed(
        is_small[..., None],
        lambda: _smallest_root(surplus, is_small),
        _SmallestRoot(zeros, zeros[..., :1], zeros[..., :1]),
    )
    # Any multiple of a true equation may be added to the system. This one has the size of R.
    column = surplus.chain.exits / surplus.premium
    solver = inverse(R + column[:, None] * root.vector[..., None, :])
    kill = _net_force(surplus, surplus.delta[..., None], R[..., 0]) / surplus.premium
    ruin = 1 - matvec(solver, kill + column * root.survival)
    deficit = matvec(solver, column * (surplus.finite_mean_claim + root.deficit) - ruin)
    return FromZero(ruin, deficit, stop_gradient(abs(solver).sum(-1).max(-1)))


def _net_force(surplus: Surplus, delta: Array, root: Array) -> Array:
    """The force at which the same surplus without its Brownian part has this root."""
    return delta if surplus.volatility is None else delta - surplus.diffusion * root**2


def _has_small_root(surplus: Surplus) -> Array:
    """Whether to find the smallest root apart.

    The bound by the longest wait avoids a pole of their transform.
    """
    longest_wait = dominant_inverse(-surplus.chain.T).sum(1).max()
    largest_delta = xp.minimum(_SMALL_ROOT / surplus.mean_wait, 1 / (2 * longest_wait)) * (
        1 - surplus.net_premium / surplus.premium
    )
    return ~surplus.is_losing & ((surplus.delta == 0) | (abs(surplus.delta) <= largest_delta))


def _smallest_root(surplus: Surplus, is_small: Array) -> _SmallestRoot:
    """Lundberg's equation, divided by its root s, says that delta / (premium s) is `survival`."""
    chain, mean = surplus.chain, surplus.finite_mean_claim
    # Where the root is not small, a well-conditioned problem is solved instead, to keep derivatives finite.
    delta = xp.where(is_small, surplus.delta, 0)[..., None]
    premium = xp.where(is_small, surplus.premium, surplus.premium + 2 * mean / surplus.mean_wait)[..., None]

    def at(s: Array) -> _SmallestRoot:
        second = _second_order_transform(surplus, s)
        first = mean - s * second  # the transform of the claims' survival function
        shift = (delta - premium * s)[..., None] * identity(chain.T)
        vector = vecmat(chain.restart + 0 * s, inverse(shift - chain.T))
        total = vector.sum(-1, keepdims=True)
        rate = (vector @ chain.exits)[..., None] / total / premium
        return _SmallestRoot(vector / total, 1 - rate * first, rate * second)

    drift = xp.where(delta == 0, 1, premium - mean / surplus.mean_wait)
    root = system_root(
        lambda s: s * at(s).survival - _net_force(surplus, delta, s) / premium,
        control.varying(stop_gradient(delta / drift)),
        _newton,
        solve_elementwise,
    )
    found = at(root)
    if xp.iscomplexobj(delta):
        return found
    return found._replace(survival=found.survival + _nan_where_unresolved(surplus, delta, root))


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method, elementwise. Its slope is a difference, which serves complex roots too."""

    def step(s: Array) -> tuple[Array, Array]:
        value, nudged = control.vmap(residual)(xp.stack([s, s * (1 + _NUDGE)]))
        is_settled = abs(value) <= _ROUNDINGS * epsilon() * abs(s)
        move = xp.where(is_settled, 0, _NUDGE * value / (nudged - value))
        return s * (1 - move), abs(move).max()

    def search() -> Array:
        final = converge(step, start, _LARGEST_MOVE, _MOST_NEWTON_STEPS)
        return xp.where(final.change <= _LARGEST_MOVE, final.point, xp.nan)

    return when_needed(start != 0, search, start)


@control.traced_once
def _second_order_transform(surplus: Surplus, s: Array) -> Array:
    """E[exp(-sX) - 1 + sX] / s^2 for a claim X, which is E[X^2] / 2 at zero."""
    mean = surplus.finite_mean_claim
    if xp.iscomplexobj(s):
        # This difference keeps only the digits that `ruin` needs, and no more is asked of a complex force.
        away = xp.where(s == 0, 1 / surplus.claims.scale(), s)
        return (mean - surplus.claims.transforms(away.ravel())[1].reshape(s.shape) / away) / away
    nodes = ladder.claim_nodes(surplus)
    factorials = np.array([float(math.factorial(k + 1)) for k in range(1, len(nodes.low_moments))])
    low = xp.polyval((nodes.low_moments[1:] / factorials)[::-1], -s * nodes.unit) * nodes.unit**2
    high = (exp_remainder(-s * nodes.points) @ (nodes.weights * nodes.points**2))[..., None]
    # Beyond the last node, exp(-sx) is either 1 or has died out.
    moments, is_infinite = surplus.claims.finite_moments(2)
    at_zero = xp.where((s == 0) & ~is_infinite, (moments[2] - nodes.moment(2)) / 2, 0)
    has_died = (nodes.mean_beyond > _MEAN_ROUNDING * mean) & (s * nodes.end > 1)
    away = xp.where(has_died, s, 1)
    return low + high + xp.where(has_died, (nodes.mean_beyond - nodes.mass_beyond / away) / away, at_zero)


def _nan_where_unresolved(surplus: Surplus, delta: Array, root: Array) -> Array:
    """A zero that turns NaN, in value or derivative, where the nodes miss a moment that is needed.

    At delta = 0, each derivative in delta needs one more moment of the claims.
    """
    nodes = ladder.claim_nodes(surplus)
    derivatives = xp.where(surplus.claims.finite_moments(2)[1], 0, 1 + _resolved_moments(nodes))
    is_covered = (root * nodes.end > -np.log(_NEGLIGIBLE)) | (
        nodes.mean_beyond <= _NEGLIGIBLE * surplus.finite_mean_claim
    )
    return differentiable_up_to(xp.where(delta == 0, derivatives, xp.where(is_covered, ANY_ORDER, -1)), delta)


def _resolved_moments(nodes: ladder.ClaimNodes) -> Array:
    """How many of the moments above the second are finite, and lie within the nodes."""
    nodes = stop_gradient(nodes)
    terms = abs(nodes.weights) * (nodes.points / nodes.unit) ** _HIGHER_MOMENTS[:, None]
    in_last_octave = xp.where(nodes.points > nodes.end / 2, terms, 0).sum(1)
    return (in_last_octave <= _NEGLIGIBLE * terms.sum(1)).sum()
