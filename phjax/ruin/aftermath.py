"""When ruin comes, how deep it is, and what it would cost to undo."""

from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric, Static, moment_order
from phjax._core.autodiff.primitives import as_probability, not_negative, with_value
from phjax._core.namespace import xp
from phjax._surplus import barrier, deficits, time_moments
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax._surplus.terms import VOLATILITY, Terms, over_terms
from phjax.models.base import ModelLike
from phjax.models.routing import model_with_any_waits
from phjax.ruin.rules import GIVEN_RUIN_FAILURE, with_premium


@with_premium(
    k=Static(moment_order), u=NON_NEGATIVE, failure=f"{GIVEN_RUIN_FAILURE} High orders lose digits too."
)
def time_moment(model: ModelLike, k: int, u: Numeric, *, premium: Numeric) -> Array:
    """E[tau^k | ruin] for the time of ruin tau.

    It is `inf` at a loading of zero, and at a positive one if the claims lack the moment k + 1.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.time_moment(model, 1, [0.0, 2.0], premium=1.5).round(4))
    [2.     4.6667]
    """
    if k == 0:
        return xp.ones(xp.broadcast_shapes(u.shape, premium.shape))

    def row(rate: Array, starts: Array) -> Array:
        surplus = surplus_of(model, rate)
        is_infinite = ~surplus.is_losing & (surplus.is_ruin_certain | surplus.claims.finite_moments(k + 1)[1])
        return xp.where(
            is_infinite, xp.inf, time_moments.moment(surplus.with_safe_premium(~is_infinite), k, starts)
        )

    return over_surpluses(model, row, (premium,), (u,), rows_at_once=8, points_at_once=1024)


@with_premium(
    model=model_with_any_waits,
    y=NON_NEGATIVE,
    u=NON_NEGATIVE,
    delta=NON_NEGATIVE,
    volatility=VOLATILITY,
    failure=GIVEN_RUIN_FAILURE,
)
def deficit_cdf(
    model: ModelLike,
    y: Numeric,
    u: Numeric,
    delta: Numeric = 0.0,
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
) -> Array:
    """The probability, given ruin, that the deficit is at most y, with each ruin weighted by exp(-delta tau).

    At y = 0 it is the share of ruin by the Brownian part.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.Uniform(0.0, 2.0))
    >>> print(ph.ruin.deficit_cdf(model, [1.0, 2.0], 0.0, premium=1.25).round(6))
    [0.75 1.  ]
    """

    def row(surplus: Surplus, start: Array, depths: Array) -> Array:
        cdf = 1 - deficits.tail(surplus, start, depths)
        return with_value(cdf * (depths > 0), cdf) if surplus.volatility is None else cdf

    return as_probability(
        over_terms(model, Terms(premium, delta, volatility), row, (u,), (y,), rows_at_once=4)
    )


@with_premium(u=NON_NEGATIVE, delta=NON_NEGATIVE, failure=barrier.FAILURE)
def capital_injections(model: ModelLike, u: Numeric, delta: Numeric, *, premium: Numeric) -> Array:
    """The expected present value of all that must be put in to keep the surplus from going below zero.

    Without a discount it is `inf` unless the loading is positive and the claims have a variance.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.capital_injections(model, 2.0, [0.0, 0.03], premium=1.5).round(4))
    [1.0268 0.8241]
    """

    def row(rate: Array, force: Array, starts: Array) -> Array:
        surplus = surplus_of(model, rate, force)
        is_endless = (force == 0) & (surplus.is_ruin_certain | surplus.claims.finite_moments(2)[1])
        is_infinite = is_endless | xp.isinf(surplus.mean_claim)
        stand_in = surplus._replace(delta=xp.where(is_infinite, 1 / surplus.mean_wait, force))
        return xp.where(is_infinite, xp.inf, not_negative(deficits.injections(stand_in, starts)))

    return over_surpluses(model, row, (premium, delta), (u,), points_at_once=8192)
