"""Exact simulation of each kind of model, in memory that does not grow with the number of claims."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from phjax._core import control
from phjax._core.derivatives import CustomJvp
from phjax._core.namespace import xp
from phjax._losses.discount import discount_of
from phjax._losses.draws import Draw, source_of
from phjax.model import Model

State = TypeVar("State")

# Anything discounted by exp(-NEGLIGIBLE) is lost in the rounding of what came before.
NEGLIGIBLE = 45.0
_DRAWS_AT_ONCE, _MOST_CLAIMS_AT_ONCE = 16_384, 256
_FOR_THE_START = 2**31 - 1  # folded into the key; a small number would repeat one of its splits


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
