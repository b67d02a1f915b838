"""Simulated dividends."""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric, Static, random_key, sample_shape
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._losses import paths
from phjax._numerics.special import annuity
from phjax._surplus.between_claims import motion_of, under_barrier
from phjax._surplus.terms import value_of
from phjax.dividends.strategies import under_any_strategy
from phjax.models.base import ModelLike, any_model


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
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """Draws of the dividends' present value, with `shape` followed by the shape of the grid.

    It takes `volatility` and `interest` together. With volatility it needs a barrier, and moves in steps.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> draws = ph.dividends.simulate(model, jax.random.key(0), (20_000,), 3.0, 5.0, premium=1.1, delta=0.03)
    >>> print(f"{draws.mean():.1f}")
    3.3
    """
    if rate is not None and volatility is not None:
        raise TypeError("With volatility, dividends need a barrier. Use the default rate.")
    motion, rate = motion_of(premium, volatility, interest), value_of(rate, np.inf)
    model, u, b, motion, delta, rate = paths.without_derivative((model, u, b, motion, delta, rate))
    ceiling = xp.where(rate < xp.inf, xp.inf, b)
    flow = xp.where(
        rate < xp.inf, rate, motion.premium + (0 if motion.interest is None else motion.interest * b)
    )
    paying = motion._replace(premium=motion.premium - xp.minimum(rate, motion.premium))

    def is_running(path: _DividendPath) -> Array:
        return (path.level >= 0) & (delta * path.time < paths.NEGLIGIBLE)

    def step(path: _DividendPath, wait: Array, claim: Array) -> _DividendPath:
        climb = xp.minimum(motion.time_to_rise(path.level, xp.maximum(b - path.level, 0)), wait)
        return _DividendPath(
            time=path.time + wait,
            level=xp.fmin(paying.grown(motion.grown(path.level, climb), wait - climb), ceiling) - claim,
            paid=path.paid + flow * xp.exp(-delta * (path.time + climb)) * annuity(delta, wait - climb),
        )

    def noisy_step(path: _DividendPath, wait: Array, claim: Array, key: Array) -> _DividendPath:
        duration = xp.where(is_running(path), xp.minimum(wait, paths.NEGLIGIBLE / delta), 0)
        moved, paid = under_barrier(motion, path.level, duration, b, delta, key, wait.shape)
        return _DividendPath(
            time=path.time + wait,
            level=xp.where(moved.crept, -xp.inf, moved.level - claim),
            paid=path.paid + xp.exp(-delta * path.time) * paid,
        )

    zeros = xp.zeros(shape + xp.broadcast_shapes(u.shape, ceiling.shape, motion.shape, delta.shape))
    start = _DividendPath(
        time=zeros, level=zeros + xp.minimum(u, ceiling), paid=zeros + xp.maximum(u - ceiling, 0)
    )
    is_noisy = volatility is not None
    _, level, paid = paths.run_paths(
        model, key, shape, start, noisy_step if is_noisy else step, is_running, has_own_draws=is_noisy
    )
    return nan_unless(~xp.isnan(level), paid)
