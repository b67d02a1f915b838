"""Ruin and dividends with interest and phase-type claims: the same fluid, at a premium that grows with it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._numerics import two_point
from phjax._numerics.small_matrices import dominant_inverse, identity
from phjax._numerics.two_point import Piecewise, TwoPointProblem
from phjax._surplus import by_matrices
from phjax._surplus.problem import Surplus

_E_FOLDS = 64  # ruin is followed up to a level from which its chance is sure to have fallen by so many
# In mean claims above an income that is clear of the claims: the levels from which that chance is bounded.
_HEADROOMS = np.array([0.0, 32.0])
_EVEN_EDGES = np.linspace(0, 1, 9)  # a panel resolves about eight e-folds
_LARGEST_ERROR = 1e-8  # relative; the estimate overstates it tenfold


class RuinCurve(NamedTuple):
    top: Array
    curve: Piecewise
    error: Array

    def at(self, u: Array) -> tuple[Array, Array]:
        """The transform of the time of ruin, and its error."""
        is_below = u < self.top
        value = xp.where(
            is_below, self.curve.at(xp.where(is_below, u / self.top, 0).ravel()).reshape(u.shape), 0
        )
        return value, self.error * (abs(stop_gradient(value)) + two_point.NEGLIGIBLE)


@done_once
def ruin_curve(surplus: Surplus) -> RuinCurve:
    (n, m), top = surplus.falls.onsets.shape, _safe_level(stop_gradient(surplus))
    problem = _problem(surplus, top, xp.zeros((n, m)), xp.zeros((n, 1)), xp.ones((m, 1)))
    finest, (level, width) = _finest(problem), _break_even(stop_gradient(surplus))
    graded = two_point.graded(finest, level / top, xp.where(level > 0, width / top, finest))
    found = two_point.solve(problem, xp.sort(xp.append(graded, _EVEN_EDGES)))
    edges, coefficients = found.rising
    return RuinCurve(top, Piecewise(edges, coefficients[..., 0] @ surplus.chain.entry), found.error)


def _break_even(surplus: Surplus) -> tuple[Array, Array]:
    """The level at which the income meets the claims, or zero; and the width over which ruin turns there."""
    interest: Any = surplus.interest
    inverse = xp.where(interest > 0, 1 / interest, 0)
    shortfall = xp.maximum(surplus.net_premium - surplus.premium, 0)
    return shortfall * inverse, xp.sqrt(surplus.net_premium * surplus.mean_claim * inverse)


def _safe_level(surplus: Surplus) -> Array:
    """A level from which ruin is out of reach: far above one where the income is clear of the claims."""
    interest: Any = surplus.interest
    clear = surplus.net_premium + interest * _break_even(surplus)[1]
    least = xp.where(interest > 0, xp.maximum(surplus.premium, clear), surplus.premium)

    def from_above(income: Array) -> Array:
        U = by_matrices.descent(surplus._replace(premium=income, delta=surplus.delta.real)).generator
        # From the mean falls h by phase, a fall of x has a chance of at most exp(-x / max h) max h / min h.
        falls = dominant_inverse(-U).sum(1)
        reach = falls.max() * (_E_FOLDS + xp.log(falls.max() / falls.min()))
        return (income - surplus.premium) / xp.where(interest > 0, interest, 1) + reach

    return control.vmap(from_above)(least + interest * surplus.mean_claim * _HEADROOMS).min()


def under_barrier(surplus: Surplus, u: Array, b: Array, net: bool) -> tuple[Array, Array]:
    """The dividends from a vector of u under one barrier, or the net value; and the slope in b."""
    interest: Any = surplus.interest
    chain, (onsets, returns), n = surplus.chain, surplus.falls, len(surplus.chain.T)
    claims: Any = surplus.claims.phases
    killing, income = surplus.delta * identity(chain.T) - chain.T, surplus.premium + interest * b
    # The last solution has the deficit and a slope of 1 at b. Each other has a slope in one phase alone.
    slopes, times = xp.column_stack([xp.eye(n), xp.ones(n)]), dominant_inverse(killing)
    deficits = xp.outer(dominant_inverse(-claims.T).sum(1), xp.append(xp.zeros(n), -float(net)))
    reflection, given = times @ onsets, income * times @ slopes
    problem = _problem(surplus, b, reflection, given, deficits)
    found = two_point.solve(problem, two_point.graded(_finest(problem), xp.ones(()), _finest(problem)))
    after_claim = found.at_top[:, -1]
    after_claim_slope = claims.T @ after_claim + returns @ (reflection @ after_claim + given[:, -1])
    curvature = (killing.sum(1) - interest - onsets @ after_claim_slope) / income
    edges, coefficients = found.rising
    from_start = Piecewise(edges, xp.einsum("i,pdic->pdc", chain.entry, coefficients))
    values = from_start.at(xp.where(u < b, u / xp.where(u < b, b, 1), 1))
    value = nan_unless(found.error <= _LARGEST_ERROR, values[:, -1] + xp.where(u < b, 0, u - b) - net * u)
    return value, -values[:, :-1] @ curvature


def _problem(surplus: Surplus, top: Array, *boundaries: Array) -> TwoPointProblem:
    interest: Any = surplus.interest
    fluid = by_matrices.fluid_of(surplus)
    generator = xp.block([[fluid.A, fluid.C], [fluid.B, fluid.D]])
    return TwoPointProblem(top * generator, top * interest / surplus.premium, *boundaries)


def _finest(problem: TwoPointProblem) -> Array:
    return 1 / xp.maximum(xp.maximum(abs(problem.generator).max() / 2, problem.growth), 1)
