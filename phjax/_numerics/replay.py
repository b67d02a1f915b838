"""The derivatives of an inverse Laplace transform, from the series that a search has settled on."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.namespace import xp
from phjax._core.shares import Place, with_shares
from phjax._numerics.windows import MOST_BLOCKS, Recipe, filters

# From a transform's parameters, a series' parameters and its nodes, to the terms in that series' unit.
ReplayedTerms = Callable[[Any, Recipe, Array], Array]

_MOST_REPLAYED = 512  # blocks, in a forward or second derivative


def differentiable(value: Array, terms: ReplayedTerms, parameters: Any, t: Array, recipes: Recipe) -> Array:
    """The values that a search found, with the derivatives of their series in the parameters and in t."""
    return with_shares(
        value,
        functools.partial(_share, terms),
        _onward,
        (parameters, t, recipes),
        recipes.blocks > 0,
        most=min(MOST_BLOCKS * len(t), _MOST_REPLAYED),
    )


def _members(place: Place, recipes: Recipe) -> Array:
    return place.members(recipes.window.period, recipes.window.tilt, recipes.blocks)


def _onward(place: Place, recipes: Recipe) -> Place:
    return place.onward(_members(place, recipes), recipes.blocks)


def _share(terms: ReplayedTerms, place: Place, parameters: Any, t: Array, recipes: Recipe) -> Array:
    """What one block adds to each point."""
    recipe, members = recipes.of_point(place.first), _members(place, recipes)
    window, block, points = recipe.window, place.turn, xp.where(members, t, recipe.window.anchor)
    filtered = terms(parameters, recipe, window.nodes(block)) * filters(recipe.blocks, block)[0, :, None]
    part = window.sum_of_block(filtered, points, block) * window.envelope(points, recipe.log_unit)[:, None]
    return xp.where(members[:, None], part, 0)
