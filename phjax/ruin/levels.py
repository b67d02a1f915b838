"""Reaching a level above the start, and the scale function that describes it."""

from typing import Any

from jax import Array

from phjax._core.arguments import FINITE, NON_NEGATIVE, Numeric, Static, flag
from phjax._core.autodiff.primitives import as_probability
from phjax._core.namespace import xp
from phjax._numerics.action import expm_action
from phjax._surplus import barrier
from phjax._surplus.problem import Surplus
from phjax._surplus.terms import VOLATILITY, Terms, over_terms
from phjax.models.base import Model, ModelLike, steady_model
from phjax.models.routing import surplus_model
from phjax.ruin.rules import with_premium


@with_premium(u=NON_NEGATIVE, b=NON_NEGATIVE, volatility=VOLATILITY)
def reach_probability(
    model: ModelLike, u: Numeric, b: Numeric, *, premium: Numeric, volatility: Numeric = 0.0
) -> Array:
    """The probability that the surplus reaches b before ruin, which is 1 if u >= b.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.reach_probability(model, 1.0, 9.0, premium=1.0):.6f}")
    0.200000
    """
    return _before_ruin(model, u, b, Terms(premium, None, volatility))


@with_premium(
    u=NON_NEGATIVE, b=NON_NEGATIVE, delta=NON_NEGATIVE, before_ruin=Static(flag), volatility=VOLATILITY
)
def passage_transform(
    model: ModelLike,
    u: Numeric,
    b: Numeric,
    delta: Numeric,
    *,
    premium: Numeric,
    before_ruin: bool = False,
    volatility: Numeric = 0.0,
) -> Array:
    """E exp(-delta times the time to reach b), which is 1 if u >= b.

    As in Bergel (2013), the surplus may be ruined on the way, unless `before_ruin` is set.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.passage_transform(model, 1.0, 2.0, 0.1, premium=1.25):.6f}")
    0.795220
    """
    terms = Terms(premium, delta, volatility)
    if before_ruin:
        return _before_ruin(model, u, b, terms)

    def row(surplus: Surplus, rises: Array) -> Array:
        entry = surplus.chain.entry
        return expm_action(entry, -barrier.passage_matrix(surplus), rises, xp.ones_like(entry))

    return as_probability(over_terms(model, terms, row, inner=(xp.where(b < u, 0, b - u),)))


def _before_ruin(model: Model, u: Array, b: Array, terms: Terms) -> Array:
    def row(surplus: Surplus, starts: Array, levels: Array) -> Array:
        below = xp.where(starts > levels, levels, starts)
        if surplus.volatility is not None:
            # Every solution vanishes on a band without width, so another stands in.
            below, levels = (xp.where(levels > 0, x, surplus.claims.scale()) for x in (below, levels))
        return barrier.through_zero_loading(
            lambda one: barrier.reach(one, barrier.passages(one), below, levels), surplus, levels
        )

    value = over_terms(model, terms, row, inner=(u, b), points_at_once=8192)
    return as_probability(xp.where(u > b, 1, value))


def _poisson_model(name: str, value: Any) -> Model:
    model = steady_model(name, value)
    if not model._has_phase_type_waits() or model._order > 1:
        raise TypeError(
            "The scale function is defined for Poisson arrivals alone. Use phjax.ruin.passage_transform with "
            "before_ruin=True, which for them is W(u) / W(b)."
        )
    return surplus_model(name, model)


@with_premium(model=_poisson_model, x=FINITE, delta=NON_NEGATIVE, volatility=VOLATILITY)
def scale_function(
    model: ModelLike, x: Numeric, delta: Numeric, *, premium: Numeric, volatility: Numeric = 0.0
) -> Array:
    """The scale function W for Poisson arrivals, which is 0 below zero.

    Its Laplace transform is 1 / (kappa(s) - delta), where exp(kappa(s)) is E exp(s times the gain by time 1).

    >>> model = ph.CompoundPoisson(1.0, ph.exponential(1.0))
    >>> print(ph.ruin.scale_function(model, [0.0, 8.0], 0.0, premium=1.0).round(6))
    [1. 9.]
    """

    def row(surplus: Surplus, levels: Array) -> Array:
        return barrier.through_zero_loading(lambda one: barrier.scale_function(one, levels), surplus, levels)

    terms, levels = Terms(premium, delta, volatility), xp.where(x < 0, 0, x)
    return xp.where(x < 0, 0, over_terms(model, terms, row, inner=(levels,), points_at_once=8192))
