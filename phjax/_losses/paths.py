"""Exact simulation of each kind of model, in memory that does not grow with the number of claims."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from phjax._core import control
from phjax._core.autodiff.custom_rules import CustomJvp
from phjax._core.autodiff.primitives import batch_any
from phjax._core.loops import select, when_needed
from phjax._core.namespace import xp
from phjax._losses.discount import discount_of
from phjax._numerics.draws import choose, depth_of, exponential, gamma, uniform
from phjax._numerics.small_matrices import identity
from phjax.laws.formulas import Formulas
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model, proper
from phjax.models.book import Book, each_line
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.counted import CompoundCount
from phjax.models.mixing import span_of

State = TypeVar("State")

# Anything discounted by exp(-NEGLIGIBLE) is lost in the rounding of what came before.
NEGLIGIBLE = 45.0
_DRAWS_AT_ONCE = 32_768  # to stay in the cache
# Claims for a path in one turn. More are wasted at its end, and fewer make the turns cost more.
_FEWEST_CLAIMS_AT_ONCE, _MOST_CLAIMS_AT_ONCE = 4, 256
# The wait once a rate has fallen to zero for good. It is finite, so that a rate of 0 times it is 0.
_NEVER = 1e150
_AT_ONCE = 1e-300  # the wait of a counted claim, which comes after time 0 and before any other

# From the paths' state (such as the phase), two keys and a shape (claims, paths), to the new state, waits
# and claims.
Draw = Callable[[Any, Array, Array, tuple[int, int]], tuple[Any, Array, Array]]


class _Queue(NamedTuple):
    """The paths that are still running wait for their turn in a ring."""

    key: Array
    paths: Any  # the memory of the source and the state, for all paths
    ring: Array
    head: Array
    length: Array


class _RunningTotal(NamedTuple):
    time: Array
    total: Array


def run_paths(
    model: Model,
    key: Array,
    shape: tuple[int, ...],
    state: State,
    step: Callable[..., State],
    running: Callable[[State], Array],
    start_key: Array | None = None,
    *,
    has_own_draws: bool = False,
) -> State:
    """Apply `step(state, wait, claim)` to each path for as long as it is `running`.

    The leaves of the state have `shape` followed by the axes of the grid, over which the draws are
    shared, so that the results along those axes belong to one path. The functions get some of the paths
    on one axis, so whatever differs between paths must be in the state. Lines with one `start_key` draw the
    same gamma factors. A step that `has_own_draws` also gets a key, to draw arrays of the shape of the wait.
    """
    if not (total := math.prod(shape)):
        return state
    flat = jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[len(shape) :]), state)
    grid = (1,) * (jax.tree.leaves(flat)[0].ndim - 1)
    count = min(max(_DRAWS_AT_ONCE // total, _FEWEST_CLAIMS_AT_ONCE), _MOST_CLAIMS_AT_ONCE)
    seats = xp.arange(min(total, _DRAWS_AT_ONCE // count))

    def one_claim(state: State, drawn: list[Array]) -> tuple[State, None]:
        return select(running(state), step(state, *drawn), state), None

    def claims_from(draw: Draw, size: tuple[int, int], key: Array, paths: Any) -> Any:
        for_waits, for_claims = jax.random.split(key)
        memory, *drawn = draw(paths[0], for_waits, for_claims, size)
        keys = [jax.random.split(jax.random.split(key, 3)[2], size[0])] if has_own_draws else []
        inputs = [part.reshape(*size, *grid) for part in drawn] + keys
        return memory, control.scan(one_claim, paths[1], inputs)[0]

    def around(places: Array) -> Array:
        return xp.where(places < total, places, places - total)

    def one_turn(now: _Queue) -> _Queue:
        (key, for_turn), is_seated = jax.random.split(now.key), seats < now.length
        chosen = xp.where(is_seated, now.ring[around(now.head + seats)], total)
        some = jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="clip"), now.paths)
        some = claims_from(source.draw, (count, len(seats)), for_turn, some)
        goes_on = is_seated & running(some[1]).any(tuple(range(1, 1 + len(grid))))
        ranks, seated = xp.cumsum(goes_on), xp.minimum(now.length, len(seats))
        places = xp.where(goes_on, around(around(now.head + now.length) + ranks - 1), total)
        return _Queue(
            key,
            jax.tree.map(lambda leaf, new: leaf.at[chosen].set(new, mode="drop"), now.paths, some),
            now.ring.at[places].set(chosen, mode="drop"),
            around(now.head + seated),
            now.length - seated + ranks[-1],
        )

    for_start, for_first, key = jax.random.split(key, 3)
    source = source_of(model, for_start if start_key is None else start_key, total)
    paths = source.memory, flat
    if source.first_draw is not None:
        paths = claims_from(source.first_draw, (1, total), for_first, paths)
    start = _Queue(key, paths, xp.arange(total), xp.array(0), xp.where(model._valid(), total, 0))
    flat = control.while_loop(lambda now: batch_any(now.length > 0), one_turn, start).paths[1]
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)


def discounted_sum(
    model: Model,
    key: Array,
    shape: tuple[int, ...],
    t: Array,
    delta: Array,
    origin: Array | float = 0.0,
    paid: Callable[[Array], Array] = lambda claim: claim,
    start_key: Array | None = None,
) -> Array:
    """The sum of what is `paid` on the claims up to a finite t, times exp(-delta (their time - origin))."""
    discount, is_discounted = discount_of(model, delta), xp.any(delta != 0) | (model._interest is not None)

    def step(path: _RunningTotal, wait: Array, claim: Array) -> _RunningTotal:
        time, claim = path.time + wait, paid(claim)
        value = when_needed(
            is_discounted, lambda: claim * discount.factor(time - origin), xp.broadcast_to(claim, time.shape)
        )
        return _RunningTotal(time, path.total + xp.where(time > t, 0, value))

    zeros = xp.zeros(shape + xp.broadcast_shapes(t.shape, delta.shape))
    return run_paths(
        model,
        key,
        shape,
        _RunningTotal(time=zeros, total=zeros),
        step,
        lambda path: path.time <= t,
        start_key,
    ).total


def total_of_lines(
    model: Model,
    key: Array,
    shape: tuple[int, ...],
    t: Array,
    delta: Array,
    paid: Callable[[Array], Array] = lambda claim: claim,
) -> Array:
    """`discounted_sum` for one model or for a book."""
    if not isinstance(model, Book):
        return discounted_sum(model, key, shape, t, delta, paid=paid)
    shared = None if model._shared_mixing is None else jax.random.fold_in(key, len(model.names))

    def draws(line: Model, own: Array) -> Array:
        return discounted_sum(line, own, shape, t, delta, paid=paid, start_key=shared)

    return each_line(model, draws, jax.random.split(key, len(model.names))).sum(0)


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
    rate: Array
    time: Array
    expected_claims: Array  # up to that time
    periods: Array  # of the gamma factor, that have ended


def source_of(model: Model, key: Array, paths: int) -> Source:
    if isinstance(model, CompoundRenewal):
        first = None if model.first_wait is None else _renewals(model.first_wait, model)
        return Source(None, _renewals(model.wait, model), first)
    if isinstance(model, CompoundCount):
        return _counted(model, key, paths)
    chain = model._arrivals()
    return (_poisson if chain.marks is None else _markov)(chain, model._claims(), key, paths)


def _renewals(wait: Any, model: Model) -> Draw:
    def draw(
        _: None, for_waits: Array, for_claims: Array, size: tuple[int, int]
    ) -> tuple[None, Array, Array]:
        return None, proper(wait).sample(for_waits, size), model._claims().sample(for_claims, size)

    return draw


def _counted(model: CompoundCount, key: Array, paths: int) -> Source:
    def draw(left: Array, _: Array, for_claims: Array, size: tuple[int, int]) -> tuple[Array, Array, Array]:
        waits = xp.where(xp.arange(size[0] + 0.0)[:, None] < left[None], _AT_ONCE, _NEVER)
        return left - size[0], waits, model._claims().sample(for_claims, size)

    return Source(
        xp.ones(paths) if model.count is None else Formulas(model.count).sample(key, (paths,)), draw
    )


def _poisson(chain: Arrivals, claims: Any, key: Array, paths: int) -> Source:
    """The end of a mixing period is drawn as a claim of zero."""

    def rates(key: Array, paths: int) -> Array:
        rate = xp.full(paths, chain.exits[0])
        if chain.mixing is None:
            return rate
        spread = xp.where(chain.mixing > 0, chain.mixing**2, 1)
        return rate * xp.where(chain.mixing > 0, gamma(key, 1 / spread, (paths,)) * spread, 1)

    def draw(
        clock: _Clock, for_waits: Array, for_claims: Array, size: tuple[int, int]
    ) -> tuple[_Clock, Array, Array]:
        steps = xp.minimum(exponential(for_waits, size) / clock.rate[None], _NEVER)
        sizes, curve = claims.sample(for_claims, size), chain.intensity
        if curve is None and chain.mixing_period is None:
            return clock, steps, sizes
        expected_claims = clock.expected_claims[None] + xp.cumsum(steps, axis=0)
        times = xp.minimum(expected_claims if curve is None else curve._time_of(expected_claims), _NEVER)
        later = clock._replace(time=times[-1], expected_claims=expected_claims[-1])
        if chain.mixing_period is not None:
            end = xp.minimum(span_of(clock.periods, chain.mixing_period).end, _NEVER)
            times, sizes = xp.minimum(times, end[None]), xp.where(times < end[None], sizes, 0)
            rate = rates(jax.random.fold_in(for_waits, 1), size[1])
            afresh = _Clock(rate, end, end if curve is None else curve._integral(end), clock.periods + 1)
            later = select(later.time < end, later, afresh)
        return (
            later,
            xp.where(times < _NEVER, xp.diff(times, axis=0, prepend=clock.time[None]), _NEVER),
            sizes,
        )

    zeros = xp.zeros(paths)
    return Source(_Clock(rates(key, paths), zeros, zeros, zeros), draw)


def _markov(chain: Arrivals, claims: Any, key: Array, paths: int) -> Source:
    """A change of phase without a claim is drawn as a claim of zero."""
    n, rates = len(chain.T), -xp.diagonal(chain.T)
    moves = xp.concatenate([chain.T * (1 - identity(chain.T)), *chain.by_mark], axis=1)

    def move(phase: Array, levels: Array) -> tuple[Array, tuple[Array, Array]]:
        mark, following = xp.divmod(choose(moves[phase], levels[0]), n)
        return following, (depth_of(levels[1]) / rates[phase], mark)

    def draw(
        phase: Array, for_waits: Array, for_claims: Array, size: tuple[int, int]
    ) -> tuple[Array, Array, Array]:
        phase, (waits, marks) = control.scan(move, phase, uniform(for_waits, (size[0], 2, size[1])))
        keys = jax.random.split(for_claims, len(claims.marks))
        sizes = [law.sample(own, size) for law, own in zip(claims.marks, keys, strict=True)]
        return phase, waits, xp.select([marks == i + 1 for i in range(len(sizes))], sizes)

    return Source(choose(chain.entry, uniform(key, (paths,))), draw)
