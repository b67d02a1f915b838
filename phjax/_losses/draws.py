"""The waits and claims of simulated paths, for each kind of model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.namespace import xp
from phjax._numerics.small import identity
from phjax.arrivals import Arrivals
from phjax.model import CompoundRenewal, Model, proper

# The wait once a rate has fallen to zero for good. It is finite, so that a rate of 0 times it is 0.
_NEVER = 1e150

# From the paths' state (such as the phase), two keys and a count, to the new state, waits and claims.
Draw = Callable[[Any, Array, Array, int], tuple[Any, Array, Array]]


class Source(NamedTuple):
    memory: Any
    draw: Draw
    first_draw: Draw | None = None


class _Clock(NamedTuple):
    time: Array
    expected_claims: Array  # up to that time


def source_of(model: Model, key: Array, shape: tuple[int, ...]) -> Source:
    if isinstance(model, CompoundRenewal):
        first = None if model.first_wait is None else _renewals(model.first_wait, model, shape)
        return Source(None, _renewals(model.wait, model, shape), first)
    chain = model._arrivals()
    return (_poisson if chain.marks is None else _markov)(chain, model._claims(), key, shape)


def _renewals(wait: Any, model: Model, shape: tuple[int, ...]) -> Draw:
    def draw(_: None, for_waits: Array, for_claims: Array, count: int) -> tuple[None, Array, Array]:
        size = (count, *shape)
        return None, proper(wait).sample(for_waits, size), model._claims().sample(for_claims, size)

    return draw


def _poisson(chain: Arrivals, claims: Any, key: Array, shape: tuple[int, ...]) -> Source:
    rate = xp.full(shape, chain.exits[0])
    if chain.mixing is not None:
        spread = xp.where(chain.mixing > 0, chain.mixing**2, 1)
        rate = rate * xp.where(chain.mixing > 0, jax.random.gamma(key, 1 / spread, shape) * spread, 1)

    def draw(clock: _Clock, for_waits: Array, for_claims: Array, count: int) -> tuple[_Clock, Array, Array]:
        steps = xp.minimum(jax.random.exponential(for_waits, (count, *shape)) / rate[None], _NEVER)
        sizes = claims.sample(for_claims, steps.shape)
        if chain.intensity is None:
            return clock, steps, sizes
        expected_claims = clock.expected_claims[None] + xp.cumsum(steps, axis=0)
        times = xp.minimum(chain.intensity._time_of(expected_claims), _NEVER)
        waits = xp.where(times < _NEVER, xp.diff(times, axis=0, prepend=clock.time[None]), _NEVER)
        return _Clock(times[-1], expected_claims[-1]), waits, sizes

    return Source(_Clock(xp.zeros(shape), xp.zeros(shape)), draw)


def _markov(chain: Arrivals, claims: Any, key: Array, shape: tuple[int, ...]) -> Source:
    """A change of phase without a claim is drawn as a claim of zero."""
    n, rates = len(chain.T), -xp.diagonal(chain.T)
    moves = xp.concatenate([chain.T * (1 - identity(chain.T)), *chain.by_mark], axis=1)

    def choose(weights: Array, uniform: Array) -> Array:
        thresholds = xp.cumsum(weights, axis=-1)
        return xp.sum(uniform[..., None] * thresholds[..., -1:] >= thresholds[..., :-1], axis=-1)

    def move(phase: Array, uniforms: Array) -> tuple[Array, tuple[Array, Array]]:
        mark, following = xp.divmod(choose(moves[phase], uniforms[0]), n)
        return following, (-xp.log1p(-uniforms[1]) / rates[phase], mark)

    def draw(phase: Array, for_waits: Array, for_claims: Array, count: int) -> tuple[Array, Array, Array]:
        phase, (waits, marks) = control.scan(move, phase, jax.random.uniform(for_waits, (count, 2, *shape)))
        keys = jax.random.split(for_claims, len(claims.marks))
        sizes = [law.sample(own, waits.shape) for law, own in zip(claims.marks, keys, strict=True)]
        return phase, waits, xp.select([marks == i + 1 for i in range(len(sizes))], sizes)

    return Source(choose(xp.broadcast_to(chain.entry, (*shape, n)), jax.random.uniform(key, shape)), draw)
