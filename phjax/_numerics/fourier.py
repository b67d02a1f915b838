"""Laplace inversion by Fourier series: a search for the windows, and their replay for derivatives.

The search carries no derivative. It leaves each point the recipe of the series that settled it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core import control
from phjax._core.adjoints import Moving, with_adjoint
from phjax._core.loops import bounded_while, hoisted, select
from phjax._core.primitives import nan_unless
from phjax._numerics.windows import (
    BLOCK,
    MOST_BLOCKS,
    Recipe,
    Series,
    Window,
    blank_recipe,
    empty_series,
    filters,
    plain_window,
)

State = TypeVar("State")
# From a window and its nodes, to the terms with a column for each function, and the log of their unit.
Terms = Callable[[Window, Array], tuple[Array, Array]]
# The same for a replay, from the parameters, the recipe and the nodes. The unit is the recipe's.
ReplayedTerms = Callable[[Any, Recipe, Array], Array]

# The most blocks that a forward or second derivative replays, since its loop has a fixed bound.
_MOST_REPLAYED = 512


class Found(NamedTuple):
    """By point and column: the values, and their errors, which are inf on failure."""

    value: Array
    error: Array
    recipe: Recipe

    def settle(self, which: Array, series: Series, value: Array, error: Array) -> "Found":
        return Found(
            jnp.where(which[:, None], value, self.value),
            jnp.where(which[:, None] & series.is_resolved, error, self.error),
            select(which, series.recipe, self.recipe),
        )


def nothing_found(points: int, width: int) -> Found:
    return Found(jnp.zeros((points, width)), jnp.full((points, width), jnp.inf), blank_recipe((points,)))


class Task(Protocol[State]):
    """What a search is after, such as values at given points or the points with given values."""

    def is_unfinished(self, state: State) -> Array: ...

    def next_window(self, state: State) -> Window: ...

    def update(self, state: State, series: Series) -> tuple[State, Array]:
        """Take what the series has settled, and say whether its window has served."""


def search(terms: Terms, width: int, task: Task[State], state: State) -> State:
    """Add a block at a time, on one window after another, until the task is finished."""

    def advance(carry: tuple[State, Series]) -> tuple[State, Series]:
        state, series = carry
        recipe = series.recipe
        window = select(recipe.blocks == 0, task.next_window(state), recipe.window)
        series = series.extended(window, *terms(window, window.nodes(recipe.blocks)))
        state, has_served = task.update(state, series)
        blocks = jnp.where(has_served, 0, series.recipe.blocks)
        return state, series._replace(recipe=series.recipe._replace(blocks=blocks))

    return control.while_loop(
        lambda carry: task.is_unfinished(carry[0]), advance, (state, empty_series(width))
    )[0]


class Progress(NamedTuple):
    found: Found
    pending: Array
    served: Array  # the points that still wait for the present window


class AtPoints(NamedTuple):
    """The task of finding the values at a vector of t, from the smallest up.

    `plan(anchor, t)` returns a window that covers the anchor, and says which other t may use it.
    `aim(values)` is the error to aim at.
    """

    t: Array
    plan: Callable[[Array, Array], tuple[Window, Array]]
    aim: Callable[[Array], Array]

    def start(self, wanted: Array, width: int) -> Progress:
        return Progress(nothing_found(len(self.t), width), wanted, jnp.zeros_like(wanted))

    def is_unfinished(self, state: Progress) -> Array:
        return jnp.any(state.pending)

    def next_window(self, state: Progress) -> Window:
        return lax.stop_gradient(self.plan(self.t[self._first(state)], self.t)[0])

    def update(self, state: Progress, series: Series) -> tuple[Progress, Array]:
        first, window = self._first(state), series.recipe.window
        may_use = window.covers(self.t) & self.plan(self.t[first], self.t)[1] | (
            jnp.arange(len(self.t)) == first
        )
        served = jnp.where(series.recipe.blocks == 1, state.pending & may_use, state.served)
        sums = series.at(jnp.where(served, self.t, window.anchor))
        settled = served & series.has_converged(sums, lax.stop_gradient(self.aim(sums.value)))
        found = state.found.settle(settled, series, sums.value, sums.error)
        return Progress(found, state.pending & ~settled, served & ~settled), ~jnp.any(served & ~settled)

    def _first(self, state: Progress) -> Array:
        """The point that the next window is for. It is served even if NaN, so that the search must end."""
        return jnp.argmin(jnp.where(state.pending, jnp.nan_to_num(self.t), jnp.inf))


def invert(
    transform: Callable[[Array], Array],
    t: Array,
    aim: Callable[[Array], Array],
    plan: Callable[[Array, Array], tuple[Window, Array]],
    wanted: Array | None = None,
) -> tuple[Array, Array]:
    """The inverse at a vector of t > 0, and an estimate of its error, which is inf on failure.

    `transform(s)` returns values with s on the leading axis. `aim` acts on each value alone.
    """
    pure, captured, (kind,) = hoisted(lambda s: [transform(s)], control.varying([jnp.zeros(BLOCK, complex)]))
    shape, width = (len(t), *kind.shape[1:]), kind.size // BLOCK

    def replayed(parameters: list[Array], _: Recipe | None, s: Array) -> Array:
        return pure(parameters, control.varying([s]))[0].reshape(BLOCK, width)

    frozen, task = lax.stop_gradient(captured), AtPoints(lax.stop_gradient(t), plan, aim)
    start = task.start(jnp.ones(len(t), bool) if wanted is None else wanted, width)
    found = search(lambda _, s: (replayed(frozen, None, s), jnp.zeros(())), width, task, start).found
    found = lax.stop_gradient(found)
    return differentiable(found.value, replayed, captured, t, found.recipe).reshape(
        shape
    ), found.error.reshape(shape)


def plain_plan(
    least_frequency: Callable[[Array], Array], widest: float = jnp.inf
) -> Callable[[Array, Array], tuple[Window, Array]]:
    """For a function that starts at zero and grows no faster than a power.

    A window serves points up to `widest` times its anchor; the nearer, the less their rounding.
    """
    return lambda anchor, t: (plain_window(anchor, least_frequency(anchor)), t <= widest * anchor)


def differentiable(value: Array, terms: ReplayedTerms, parameters: Any, t: Array, recipes: Recipe) -> Array:
    """The values that a search found, with the derivatives of their series in the parameters and in t."""
    return with_adjoint(
        value,
        functools.partial(_replay, terms, value.shape[1]),
        (parameters, t, recipes),
        functools.partial(_replay_backwards, terms),
    )


class _Cursor(NamedTuple):
    """Runs through the blocks of each distinct recipe in turn."""

    pending: Array
    block: Array

    def place(self, recipes: Recipe) -> tuple[Recipe, Array]:
        """The present recipe, and the points that have it."""
        first = jnp.argmax(self.pending)
        recipe = jax.tree.map(lambda field: field[first], recipes)
        same = (recipes.window.period == recipe.window.period) & (recipes.window.tilt == recipe.window.tilt)
        same &= recipes.blocks == recipe.blocks
        return recipe, self.pending & (same | (jnp.arange(len(same)) == first))

    def advanced(self, recipes: Recipe) -> "_Cursor":
        recipe, members = self.place(recipes)
        is_last = self.block + 1 >= recipe.blocks
        return _Cursor(self.pending & ~(members & is_last), jnp.where(is_last, 0, self.block + 1))

    def share(self, terms: ReplayedTerms, parameters: Any, t: Array, recipes: Recipe) -> Array:
        """What the present block adds to each point."""
        recipe, members = self.place(recipes)
        window, points = recipe.window, jnp.where(members, t, recipe.window.anchor)
        filtered = (
            terms(parameters, recipe, window.nodes(self.block))
            * filters(recipe.blocks, self.block)[0, :, None]
        )
        part = (
            window.sum_of_block(filtered, points, self.block)
            * window.envelope(points, recipe.log_unit)[:, None]
        )
        return jnp.where(members[:, None], part, 0)


def _replay(terms: ReplayedTerms, width: int, parameters: Any, t: Array, recipes: Recipe) -> Array:
    def add_block(state: tuple[Array, _Cursor]) -> tuple[Array, _Cursor]:
        total, cursor = state
        return total + cursor.share(terms, parameters, t, recipes), cursor.advanced(recipes)

    start = (jnp.zeros((len(t), width)), _Cursor(recipes.blocks > 0, jnp.array(0)))
    bound = min(MOST_BLOCKS * len(t), _MOST_REPLAYED)
    total, cursor = bounded_while(
        lambda s: jnp.any(s[1].pending), add_block, start, groups=bound, group_size=1
    )
    return nan_unless(~cursor.pending[:, None], total)


def _replay_backwards(terms: ReplayedTerms, moving: Moving, cotangent: Array) -> list[Array]:
    """The series is a sum over blocks, so their pullbacks add up in any order and nothing is stored."""
    recipes = moving.arguments[-1]

    def add_block(state: tuple[list[Array], _Cursor]) -> tuple[list[Array], _Cursor]:
        total, cursor = state
        part = moving.pull(functools.partial(cursor.share, terms), cotangent)
        return jax.tree.map(jnp.add, total, part), cursor.advanced(recipes)

    counts = (recipes.blocks > 0) & jnp.any(cotangent != 0, axis=1)
    start = (moving.zeros(), _Cursor(counts, jnp.array(0)))
    return control.while_loop(lambda state: jnp.any(state[1].pending), add_block, start)[0]
