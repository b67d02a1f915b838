"""The present value of the dividends paid under a given barrier."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import (
    NON_NEGATIVE,
    Numeric,
    Static,
    moment_order,
    random_key,
    sample_shape,
)
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._losses import paths
from phjax._numerics.small_matrices import dot, matvec
from phjax._numerics.special import annuity, powers
from phjax._surplus import barrier
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax._surplus.threshold import threshold
from phjax.dividends.strategies import (
    over_strategies,
    rate_of,
    under_any_strategy,
    under_barrier,
    value_and_slope,
)
from phjax.models.base import Model, ModelLike, any_model


@under_any_strategy(b=NON_NEGATIVE)
def value(
    model: ModelLike,
    u: Numeric,
    b: Numeric,
    *,
    premium: Numeric,
    delta: Numeric,
    rate: Numeric = np.inf,
) -> Array:
    """The expected present value of the dividends until ruin.

    Above b they flow at `rate`. With `inf`, b is a barrier, and any excess of u over it is paid at once.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> print(f"{ph.dividends.value(model, 3.0, 5.0, premium=1.1, delta=0.03):.4f}")
    3.2774
    >>> print(f"{ph.dividends.value(model, 3.0, 5.0, premium=1.1, delta=0.03, rate=0.5):.4f}")
    2.9740
    """
    return _values(model, u, b, premium, delta, rate, net=False)


@under_any_strategy(b=NON_NEGATIVE)
def net_value(
    model: ModelLike,
    u: Numeric,
    b: Numeric,
    *,
    premium: Numeric,
    delta: Numeric,
    rate: Numeric = np.inf,
) -> Array:
    """The value to shareholders who put up u and cover the deficit: dividends - deficit - u.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.dividends.net_value(model, 0.0, 0.0, premium=2.1, delta=0.1):.4f}")
    1.0000
    """
    hopeless = xp.isinf(model._claims().mean())
    return xp.where(hopeless, -xp.inf, _values(model, u, b, premium, delta, rate, net=True))


@under_barrier(k=Static(moment_order), b=NON_NEGATIVE)
def moment(model: ModelLike, k: int, u: Numeric, b: Numeric, *, premium: Numeric, delta: Numeric) -> Array:
    """The k-th moment of the present value of the dividends.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> print(f"{ph.dividends.moment(model, 2, 3.0, 5.0, premium=1.1, delta=0.03):.4f}")
    19.6299
    """

    def row(rate: Array, force: Array, starts: Array, levels: Array) -> Array:
        below = xp.where(starts > levels, levels, starts)

        def next_moment(at_barrier: Array, j: Array) -> tuple[Array, Array]:
            # The j-th moment has force j delta, and at the barrier j times the one before as its slope.
            surplus = surplus_of(model, rate, j * force)
            band = barrier.band(surplus, barrier.passages(surplus), below, levels)
            weights = matvec(band.solver(1), j * at_barrier)
            return matvec(band.matrix(0), weights), dot(band.from_start, weights)

        ones = xp.ones((len(starts), len(model._arrivals().T)))
        moments = xp.concatenate(
            [ones[None, :, 0], control.scan(next_moment, ones, xp.arange(1.0, k + 1))[1]]
        )
        binomials = np.array([float(math.comb(k, j)) for j in range(k + 1)])
        return xp.sum(moments.T * binomials * powers(starts - below, k + 1)[:, ::-1], axis=1)

    return over_surpluses(model, row, (premium, delta), (u, b), points_at_once=8192)


class _DividendPath(NamedTuple):
    time: Array
    level: Array
    paid: Array


@under_any_strategy(model=any_model, key=random_key, shape=Static(sample_shape), b=NON_NEGATIVE)
def simulate(
    model: ModelLike,
    key: Array,
    shape: tuple[int, ...],
    u: Numeric,
    b: Numeric,
    *,
    premium: Numeric,
    delta: Numeric,
    rate: Numeric = np.inf,
) -> Array:
    """Exact draws of the dividends' present value, with `shape` followed by the shape of the grid.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> draws = ph.dividends.simulate(model, jax.random.key(0), (20_000,), 3.0, 5.0, premium=1.1, delta=0.03)
    >>> print(f"{draws.mean():.1f}")
    3.3
    """
    model, u, b, premium, delta, rate = paths.without_derivative((model, u, b, premium, delta, rate_of(rate)))
    ceiling, flow = xp.where(rate < xp.inf, xp.inf, b), xp.minimum(rate, premium)

    def step(path: _DividendPath, wait: Array, claim: Array) -> _DividendPath:
        climb = xp.clip((b - path.level) / premium, 0, wait)
        return _DividendPath(
            time=path.time + wait,
            level=xp.minimum(path.level + premium * climb + (premium - flow) * (wait - climb), ceiling)
            - claim,
            paid=path.paid + flow * xp.exp(-delta * (path.time + climb)) * annuity(delta, wait - climb),
        )

    zeros = xp.zeros(shape + xp.broadcast_shapes(u.shape, ceiling.shape, flow.shape, delta.shape))
    start = _DividendPath(
        time=zeros, level=zeros + xp.minimum(u, ceiling), paid=zeros + xp.maximum(u - ceiling, 0)
    )
    _, level, paid = paths.run_paths(
        model,
        key,
        shape,
        start,
        step,
        lambda path: (path.level >= 0) & (delta * path.time < paths.NEGLIGIBLE),
    )
    return nan_unless(~xp.isnan(level), paid)


def _values(model: Model, u: Array, b: Array, *terms: Any, net: bool) -> Array:
    def row(surplus: Surplus, rate: Array | None, starts: Array, levels: Array) -> Array:
        found = barrier.passages(surplus)
        paying = found if rate is None else threshold(surplus, found, rate, xp.maximum(starts, levels).max())
        return value_and_slope(surplus, paying, starts, levels, net)[0]

    return over_strategies(model, row, terms, (u, b), points_at_once=8192)
