"""Reaching a level above the start."""

from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric, Static, flag
from phjax._core.autodiff.primitives import as_probability
from phjax._core.namespace import xp
from phjax._numerics.action import expm_action
from phjax._surplus import barrier
from phjax._surplus.problem import over_surpluses, surplus_of
from phjax.models.base import Model, ModelLike
from phjax.ruin.rules import with_premium


@with_premium(u=NON_NEGATIVE, b=NON_NEGATIVE)
def reach_probability(model: ModelLike, u: Numeric, b: Numeric, *, premium: Numeric) -> Array:
    """The probability that the surplus reaches b before ruin, which is 1 if u >= b.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.reach_probability(model, 1.0, 9.0, premium=1.0):.6f}")
    0.200000
    """
    return _before_ruin(model, u, b, xp.zeros(()), premium)


@with_premium(u=NON_NEGATIVE, b=NON_NEGATIVE, delta=NON_NEGATIVE, before_ruin=Static(flag))
def passage_transform(
    model: ModelLike,
    u: Numeric,
    b: Numeric,
    delta: Numeric,
    *,
    premium: Numeric,
    before_ruin: bool = False,
) -> Array:
    """E exp(-delta times the time to reach b), which is 1 if u >= b.

    As in Bergel (2013), the surplus may be ruined on the way, unless `before_ruin` is set.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.passage_transform(model, 1.0, 2.0, 0.1, premium=1.25):.6f}")
    0.795220
    """
    if before_ruin:
        return _before_ruin(model, u, b, delta, premium)

    def row(rate: Array, force: Array, rises: Array) -> Array:
        surplus = surplus_of(model, rate, force)
        entry = surplus.chain.entry
        return expm_action(entry, -barrier.passage_matrix(surplus), rises, xp.ones_like(entry))

    return as_probability(over_surpluses(model, row, (premium, delta), (xp.where(b < u, 0, b - u),)))


def _before_ruin(model: Model, u: Array, b: Array, delta: Array, premium: Array) -> Array:
    def row(rate: Array, force: Array, starts: Array, levels: Array) -> Array:
        below = xp.where(starts > levels, levels, starts)
        return barrier.through_zero_loading(
            lambda surplus: barrier.reach(surplus, barrier.passages(surplus), below, levels),
            surplus_of(model, rate, force),
            levels,
        )

    value = over_surpluses(model, row, (premium, delta), (u, b), points_at_once=8192)
    return as_probability(xp.where(u > b, 1, value))
