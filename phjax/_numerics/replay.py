"""The derivatives of an inverse Laplace transform, from the series that a search has settled on."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from phjax._core import control
from phjax._core.adjoints import Moving, with_adjoint
from phjax._core.loops import bounded_while
from phjax._core.primitives import nan_unless
from phjax._numerics.windows import MOST_BLOCKS, Recipe, filters

# From the parameters, a recipe and its nodes, to the terms in the recipe's unit.
ReplayedTerms = Callable[[Any, Recipe, Array], Array]

# The most blocks that a forward or second derivative replays, since its loop has a fixed bound.
_MOST_REPLAYED = 512


def differentiable(value: Array, terms: ReplayedTerms, parameters: Any, t: Array, recipes: Recipe) -> Array:
    """The values that a search found, with the derivatives of their series in the parameters and in t."""
    return with_adjoint(
        value,
        functools.partial(_replay, terms, value.shape[1]),
        (parameters, t, recipes),
        functools.partial(_replay_backwards, terms),
    )


class _Cursor(NamedTuple):
    """Runs through the blocks of each distinct recipe in turn, and adds up their parts."""

    pending: Array
    block: Array
    total: Any

    def place(self, recipes: Recipe) -> tuple[Recipe, Array]:
        """The present recipe, and the points that have it."""
        first = jnp.argmax(self.pending)
        recipe = jax.tree.map(lambda field: field[first], recipes)
        same = (recipes.window.period == recipe.window.period) & (recipes.window.tilt == recipe.window.tilt)
        same &= recipes.blocks == recipe.blocks
        return recipe, self.pending & (same | (jnp.arange(len(same)) == first))

    def advanced(self, recipes: Recipe, part: Any) -> "_Cursor":
        recipe, members = self.place(recipes)
        is_last = self.block + 1 >= recipe.blocks
        return _Cursor(
            pending=self.pending & ~(members & is_last),
            block=jnp.where(is_last, 0, self.block + 1),
            total=jax.tree.map(jnp.add, self.total, part),
        )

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
    final = bounded_while(
        lambda cursor: jnp.any(cursor.pending),
        lambda cursor: cursor.advanced(recipes, cursor.share(terms, parameters, t, recipes)),
        _Cursor(pending=recipes.blocks > 0, block=jnp.array(0), total=jnp.zeros((len(t), width))),
        most=min(MOST_BLOCKS * len(t), _MOST_REPLAYED),
        group_size=1,
    )
    return nan_unless(~final.pending[:, None], final.total)


def _replay_backwards(terms: ReplayedTerms, moving: Moving, cotangent: Array) -> list[Array]:
    """The series is a sum over blocks, so their pullbacks add up in any order and nothing is stored."""
    *_, recipes = moving.arguments
    counts = (recipes.blocks > 0) & jnp.any(cotangent != 0, axis=1)
    return control.while_loop(
        lambda cursor: jnp.any(cursor.pending),
        lambda cursor: cursor.advanced(
            recipes, moving.pull(functools.partial(cursor.share, terms), cotangent)
        ),
        _Cursor(pending=counts, block=jnp.array(0), total=moving.zeros()),
    ).total
