"""Problems on a band [0, b], for any claims.

Every solution that vanishes on ruin is (exp(-K(b - u)) - Phi(u) exp(-Kb)) d for some vector d, where Phi is
the transform of ruin followed by the return to zero. K is the passage matrix of Bergel (2013). Each
exponential here decays, so no barrier is too high.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, not_negative
from phjax._core.loops import bounded_for
from phjax._core.namespace import xp
from phjax._numerics.action import propagate
from phjax._numerics.small_matrices import dot, identity, inverse, matmul, matvec, vecmat
from phjax._surplus import by_inversion, by_matrices, ladder
from phjax._surplus.problem import AtRuin, Surplus

Passages = by_matrices.MatrixPassages | by_inversion.TransformPassages

FAILURE = (
    "Rounding or the inversion spoils the result: the claims may be nearly constant, or delta and "
    "the loading both nearly zero. Phase-type claims, from phjax.approximate, have a wider range."
)
LARGEST_ERROR = 1e-5  # the error bound that passes; the bound overstates the error by several digits
# Near zero loading, results are interpolated over loadings up to this over the number of claims in the band.
_RADIUS_BY_MATRICES = 0.02
_RADIUS_BY_INVERSION = 0.1  # inversion has fewer digits than matrices, and must keep further from zero
# Interpolate if the loading is below this fraction of the radius: between the two middle loadings.
_NEAR = 0.19
_NEAR_IN_FORCE = 0.1  # the square root of the force per wait must also be below this fraction of the radius
_LOADINGS = np.array([-1.0, -0.6, -0.2, 0.2, 0.6, 1.0])  # the interpolation nodes, as fractions of the radius


def passages(surplus: Surplus) -> Passages:
    return (by_matrices if surplus.has_phase_type_claims else by_inversion).passages(surplus)


def passage_matrix(surplus: Surplus) -> Array:
    return (by_matrices if surplus.has_phase_type_claims else ladder).passage_matrix(surplus)


def ladder_matrix(surplus: Surplus) -> Array:
    return (by_matrices if surplus.has_phase_type_claims else ladder).ladder_matrix(surplus)


class BarrierBand(NamedTuple):
    """The solutions on [0, b], seen from a start u <= b, for vectors of u and b."""

    K: Array
    climb: Array
    from_start: Array  # the row that turns d into the value at u
    deficit: Array  # the expected discounted deficit from u, without a barrier
    at_top: AtRuin
    whole_way: Array  # exp(-Kb)

    def matrix(self, derivative: int) -> Array:
        """The matrix that turns d into this derivative of the solution at b."""
        n = len(self.K)
        leading = (identity(self.K), self.K, matmul(self.K, self.K))[derivative]
        return leading - matmul(self.at_top[derivative][..., :n], self.whole_way)

    def solver(self, derivative: int) -> Array:
        """The inverse of `matrix`, or NaN where it would magnify the errors too much."""
        inverted = inverse(self.matrix(derivative))
        row_errors = abs(xp.diagonal(self.climb)) if derivative else xp.ones(len(self.K))
        growth = stop_gradient(matvec(abs(inverted), row_errors).max(-1))
        return nan_unless((growth * self.at_top.error <= LARGEST_ERROR)[:, None, None], inverted)


def band(surplus: Surplus, found: Passages, u: Array, b: Array) -> BarrierBand:
    n, count, entry = len(found.K), len(b), surplus.chain.entry
    both = found.at_ruin(xp.concatenate([u, b]))
    at_start = vecmat(entry, both.value[:count])
    at_top = AtRuin._make([*(part[count:] for part in both[:3]), both.error[count:] + both.error[:count]])
    rises = propagate(identity(found.K), -found.K, xp.concatenate([b - u, b]))
    from_start = vecmat(entry, rises[:count]) - vecmat(at_start[:, :n], rises[count:])
    return BarrierBand(found.K, surplus.climb, from_start, at_start[:, -1], at_top, rises[count:])


def reach(surplus: Surplus, found: Passages, u: Array, b: Array) -> Array:
    """The transform of the time to reach b before ruin."""
    solutions = band(surplus, found, u, b)
    return dot(solutions.from_start, solutions.solver(0).sum(-1))


def scale_function(surplus: Surplus, x: Array) -> Array:
    """For one phase, the solution that starts from 1 / premium, or else with a slope of 1 / diffusion."""
    found = passages(surplus)
    at_ruin, root = found.at_ruin(xp.append(0, x)), found.K[0, 0]
    if surplus.volatility is None:
        unit = surplus.premium * (1 - at_ruin.value[0, 0, 0])
    else:
        unit = surplus.diffusion * (root - at_ruin.slope[0, 0, 0])
    value = (xp.exp(root * x) - at_ruin.value[1:, 0, 0]) / unit
    return nan_unless(at_ruin.error[1:] * surplus.premium <= LARGEST_ERROR * abs(unit), not_negative(value))


def through_zero_loading(function: Callable[[Surplus], Array], surplus: Surplus, widths: Array) -> Array:
    """`function(surplus)` for problems on bands of these widths, also where the basis degenerates.

    That happens with neither discount nor loading. The answer is analytic in the premium there, so
    it is interpolated from six loadings around zero, and its derivatives are right too.
    """
    frozen = stop_gradient(surplus)
    mean_wait = frozen.mean_wait
    spread = frozen.claims.var() / frozen.mean_claim**2 + frozen.chain.wait.var() / mean_wait**2
    claims_across = 1 + 2 * stop_gradient(widths).max() / (frozen.mean_claim * xp.fmin(spread, 2))
    radius = (_RADIUS_BY_MATRICES if surplus.has_phase_type_claims else _RADIUS_BY_INVERSION) / claims_across
    near = (abs(frozen.loading) < _NEAR * radius) & (
        frozen.delta * mean_wait < (_NEAR_IN_FORCE * radius) ** 2
    )
    centre = xp.where(near, frozen.net_premium, 1)
    position = xp.where(near, (surplus.premium / centre - 1) / radius, 0)
    others = np.array([np.delete(_LOADINGS, i) for i in range(len(_LOADINGS))])
    weights = xp.where(near, xp.prod((position - others) / (_LOADINGS[:, None] - others), axis=1), 1)
    premiums = xp.where(near, centre * (1 + radius * _LOADINGS), surplus.premium)

    def add(i: Array, total: Array) -> Array:
        return total + weights[i] * function(surplus._replace(premium=premiums[i]))

    return bounded_for(xp.where(near, len(_LOADINGS), 1), add, xp.zeros_like(widths), most=len(_LOADINGS))
