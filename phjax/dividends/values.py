"""The present value of the dividends paid under a given barrier."""

import math
from typing import Any

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import (
    NON_NEGATIVE,
    Numeric,
    Static,
    moment_order,
)
from phjax._core.namespace import xp
from phjax._numerics.small_matrices import dot, matvec
from phjax._numerics.special import powers
from phjax._surplus import barrier, by_panels
from phjax._surplus.problem import Surplus
from phjax._surplus.terms import Terms, over_terms
from phjax._surplus.threshold import threshold
from phjax.dividends.strategies import (
    over_strategies,
    under_any_strategy,
    under_barrier,
    value_and_slope,
)
from phjax.models.base import Model, ModelLike


@under_any_strategy(b=NON_NEGATIVE)
def value(
    model: ModelLike,
    u: Numeric,
    b: Numeric,
    *,
    premium: Numeric,
    delta: Numeric,
    rate: Numeric = np.inf,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """The expected present value of the dividends until ruin.

    Above b they flow at `rate`. With `inf`, b is a barrier, and any excess of u over it is paid at once.
    Under a barrier the surplus may gain `volatility` times a Brownian motion, or earn a force of `interest`.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> print(f"{ph.dividends.value(model, 3.0, 5.0, premium=1.1, delta=0.03):.4f}")
    3.2774
    >>> print(f"{ph.dividends.value(model, 3.0, 5.0, premium=1.1, delta=0.03, rate=0.5):.4f}")
    2.9740
    """
    return _values(model, u, b, Terms(premium, delta, volatility, interest), rate, net=False)


@under_any_strategy(b=NON_NEGATIVE)
def net_value(
    model: ModelLike,
    u: Numeric,
    b: Numeric,
    *,
    premium: Numeric,
    delta: Numeric,
    rate: Numeric = np.inf,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """The value to shareholders who put up u and cover the deficit: dividends - deficit - u.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.dividends.net_value(model, 0.0, 0.0, premium=2.1, delta=0.1):.4f}")
    1.0000
    """
    hopeless = xp.isinf(model._claims().mean())
    return xp.where(
        hopeless, -xp.inf, _values(model, u, b, Terms(premium, delta, volatility, interest), rate, net=True)
    )


@under_barrier(k=Static(moment_order), b=NON_NEGATIVE)
def moment(
    model: ModelLike,
    k: int,
    u: Numeric,
    b: Numeric,
    *,
    premium: Numeric,
    delta: Numeric,
    volatility: Numeric = 0.0,
) -> Array:
    """The k-th moment of the present value of the dividends.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> print(f"{ph.dividends.moment(model, 2, 3.0, 5.0, premium=1.1, delta=0.03):.4f}")
    19.6299
    """

    def row(first: Surplus, starts: Array, levels: Array) -> Array:
        below = xp.where(starts > levels, levels, starts)

        def next_moment(at_barrier: Array, j: Array) -> tuple[Array, Array]:
            # The j-th moment has force j delta, and at the barrier j times the one before as its slope.
            surplus = first._replace(delta=j * first.delta)
            band = barrier.band(surplus, barrier.passages(surplus), below, levels)
            weights = matvec(band.solver(1), j * at_barrier)
            return matvec(band.matrix(0), weights), dot(band.from_start, weights)

        ones = xp.ones((len(starts), len(model._arrivals().T)))
        moments = xp.concatenate(
            [ones[None, :, 0], control.scan(next_moment, ones, xp.arange(1.0, k + 1))[1]]
        )
        binomials = np.array([float(math.comb(k, j)) for j in range(k + 1)])
        return xp.sum(moments.T * binomials * powers(starts - below, k + 1)[:, ::-1], axis=1)

    return over_terms(model, Terms(premium, delta, volatility), row, inner=(u, b), points_at_once=8192)


def _values(model: Model, u: Array, b: Array, terms: Terms, rate: Any, *, net: bool) -> Array:
    def row(surplus: Surplus, rate: Array | None, starts: Array, levels: Array) -> Array:
        found = barrier.passages(surplus)
        paying = found if rate is None else threshold(surplus, found, rate, xp.maximum(starts, levels).max())
        return value_and_slope(surplus, paying, starts, levels, net)[0]

    def with_interest(surplus: Surplus, _: None, level: Array, starts: Array) -> Array:
        return by_panels.under_barrier(surplus, starts, level, net)[0]

    if terms.interest is not None:
        return over_strategies(model, with_interest, terms, rate, (b,), (u,))
    return over_strategies(model, row, terms, rate, (), (u, b), points_at_once=8192)
