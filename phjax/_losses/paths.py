"""Exact simulation of each kind of model, in memory that does not grow with the number of claims."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from phjax._core import control
from phjax._core.autodiff.custom_rules import CustomJvp
from phjax._core.namespace import xp
from phjax._losses.discount import discount_of
from phjax._numerics.small_matrices import identity
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model, proper
from phjax.models.compound_renewal import CompoundRenewal

State = TypeVar("State")

# Anything discounted by exp(-NEGLIGIBLE) is lost in the rounding of what came before.
NEGLIGIBLE = 45.0
_DRAWS_AT_ONCE, _MOST_CLAIMS_AT_ONCE = 16_384, 256
_FOR_THE_START = 2**31 - 1  # folded into the key; a small number would repeat one of its splits
# The wait once a rate has fallen to zero for good. It is finite, so that a rate of 0 times it is 0.
_NEVER = 1e150

# From the paths' state (such as the phase), two keys and a count, to the new state, waits and claims.
Draw = Callable[[Any, Array, Array, int], tuple[Any, Array, Array]]


class _PathBatch(NamedTuple):
    key: Array
    memory: Any
    paths: Any


class _RunningTotal(NamedTuple):
    time: Array
    total: Array


def run_paths(
    model: Model,
    key: Array,
    shape: tuple[int, ...],
    state: State,
    step: Callable[[State, Array, Array], State],
    running: Callable[[State], Array],
) -> State:
    """Apply `step(state, wait, claim)` to each path for as long as it is `running`.

    The leaves of the state have `shape` followed by the axes of the grid, over which the draws are
    shared, so that the results along those axes belong to one path.
    """
    grid = (1,) * (jax.tree.leaves(state)[0].ndim - len(shape))
    batch = max(1, min(_MOST_CLAIMS_AT_ONCE, _DRAWS_AT_ONCE // max(math.prod(shape), 1)))

    def one_claim(state: State, drawn: tuple[Array, Array]) -> tuple[State, None]:
        alive = running(state)
        return jax.tree.map(lambda new, old: xp.where(alive, new, old), step(state, *drawn), state), None

    def claims_from(draw: Draw, count: int, run: _PathBatch) -> _PathBatch:
        key, for_waits, for_claims = jax.random.split(run.key, 3)
        memory, *drawn = draw(run.memory, for_waits, for_claims, count)
        drawn = [part.reshape(count, *shape, *grid) for part in drawn]
        return _PathBatch(key, memory, control.scan(one_claim, run.paths, drawn)[0])

    source = source_of(model, jax.random.fold_in(key, _FOR_THE_START), shape)
    run, valid = _PathBatch(key, source.memory, state), model._valid()
    if source.first_draw is not None:
        run = claims_from(source.first_draw, 1, run)
    return control.while_loop(
        lambda run: valid & xp.any(running(run.paths)), lambda run: claims_from(source.draw, batch, run), run
    ).paths


def discounted_sum(
    model: Model,
    key: Array,
    shape: tuple[int, ...],
    t: Array,
    delta: Array,
    origin: Array | float = 0.0,
) -> Array:
    """The sum of the claims up to a finite t, each times exp(-delta (its time - origin))."""

    def step(path: _RunningTotal, wait: Array, claim: Array) -> _RunningTotal:
        time = path.time + wait
        return _RunningTotal(
            time, path.total + xp.where(time > t, 0, claim * discount_of(model, delta).factor(time - origin))
        )

    zeros = xp.zeros(shape + xp.broadcast_shapes(t.shape, delta.shape))
    return run_paths(
        model, key, shape, _RunningTotal(time=zeros, total=zeros), step, lambda path: path.time <= t
    ).total


@CustomJvp
def without_derivative(inputs: State) -> State:
    """Marks the inputs of a simulation, whose pathwise derivative misses the jumps and so is biased."""
    return inputs


@without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A simulated path cannot be differentiated: it jumps as the parameters move, so the average "
        "derivative would be biased. Differentiate the exact function instead, or use stop_gradient."
    )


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
