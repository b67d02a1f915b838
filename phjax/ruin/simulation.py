"""Simulated paths of the surplus."""

from typing import NamedTuple

from jax import Array

from phjax._core.arguments import (
    NON_NEGATIVE,
    Numeric,
    Static,
    random_key,
    sample_shape,
)
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._losses import paths
from phjax._surplus.between_claims import motion_of, until_zero
from phjax._surplus.terms import INTEREST, VOLATILITY
from phjax.models.base import ModelLike, any_model
from phjax.ruin.probabilities import RuinPaths
from phjax.ruin.rules import with_premium


class _SurplusPath(NamedTuple):
    """The time of the latest claim, and the surplus on either side of it."""

    time: Array
    before: Array
    after: Array  # -inf once the Brownian part has ruined it


@with_premium(
    model=any_model,
    key=random_key,
    shape=Static(sample_shape),
    u=NON_NEGATIVE,
    horizon=NON_NEGATIVE,
    volatility=VOLATILITY,
    interest=INTEREST,
)
def simulate(
    model: ModelLike,
    key: Array,
    shape: tuple[int, ...],
    u: Numeric,
    horizon: Numeric,
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> RuinPaths:
    """Exact paths up to ruin or a finite horizon, with `shape` followed by the shape of the grid.

    It takes `volatility` and `interest` together. Ruin by the Brownian part has a deficit of 0. With
    volatility each cell of the grid has the right law, but the cells are not one Brownian path: for ruin
    by several horizons, simulate to the last and compare `time`.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> paths = ph.ruin.simulate(model, jax.random.key(0), (100_000,), 5.0, 10.0, premium=1.2)
    >>> print(f"{paths.ruined.mean():.2f}")
    0.10
    """
    model, u, horizon, motion = paths.without_derivative(
        (model, u, horizon, motion_of(premium, volatility, interest))
    )

    def is_running(path: _SurplusPath) -> Array:
        return (path.time <= horizon) & (path.after >= 0)

    def step(path: _SurplusPath, wait: Array, claim: Array, key: Array | None = None) -> _SurplusPath:
        duration, paid = xp.minimum(wait, horizon - path.time), xp.where(path.time + wait > horizon, 0, claim)
        if key is None:
            before = motion.grown(path.after, duration)
            return _SurplusPath(path.time + wait, before, before - paid)
        duration = xp.where(is_running(path), duration, 0)
        before, left, crept = until_zero(motion, path.after, duration, key, wait.shape)
        time = path.time + xp.where(crept, duration - left, wait)
        return _SurplusPath(time, before, xp.where(crept, -xp.inf, before - paid))

    start = xp.broadcast_to(u, shape + xp.broadcast_shapes(u.shape, horizon.shape, motion.shape))
    first = _SurplusPath(time=xp.zeros_like(start), before=start, after=start)
    time, before, after = paths.run_paths(
        model, key, shape, first, step, is_running, has_own_draws=volatility is not None
    )
    outcomes = xp.where(after < 0, time, xp.inf), before, xp.where(after == -xp.inf, 0, xp.maximum(-after, 0))
    return RuinPaths(after < 0, *(nan_unless(~xp.isnan(after), outcome) for outcome in outcomes))
