"""The derivatives of an inverse Laplace transform, from the series that a search has settled on."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.namespace import xp
from phjax._core.shares import ReplayCursor, with_replay
from phjax._numerics.windows import MOST_BLOCKS, SeriesParameters, filters

# From a transform's parameters, a series' parameters and its nodes, to the terms in that series' unit.
ReplayedTerms = Callable[[Any, SeriesParameters, Array], Array]

_MOST_REPLAYED = 512  # blocks, in a forward or second derivative


def with_series_derivatives(
    value: Array, terms: ReplayedTerms, parameters: Any, t: Array, all_parameters: SeriesParameters
) -> Array:
    """The values that a search found, with the derivatives of their series in the parameters and in t."""
    return with_replay(
        value,
        functools.partial(_contribution, terms),
        _onward,
        (parameters, t, all_parameters),
        all_parameters.blocks > 0,
        most=min(MOST_BLOCKS * len(t), _MOST_REPLAYED),
    )


def _members(cursor: ReplayCursor, all_parameters: SeriesParameters) -> Array:
    return cursor.members(all_parameters.window.period, all_parameters.window.tilt, all_parameters.blocks)


def _onward(cursor: ReplayCursor, all_parameters: SeriesParameters) -> ReplayCursor:
    return cursor.onward(_members(cursor, all_parameters), all_parameters.blocks)


def _contribution(
    terms: ReplayedTerms, cursor: ReplayCursor, parameters: Any, t: Array, all_parameters: SeriesParameters
) -> Array:
    """What one block adds to each point."""
    series_parameters, members = all_parameters.of_point(cursor.first), _members(cursor, all_parameters)
    window, block, points = (
        series_parameters.window,
        cursor.turn,
        xp.where(members, t, series_parameters.window.anchor),
    )
    filtered = (
        terms(parameters, series_parameters, window.nodes(block))
        * filters(series_parameters.blocks, block)[0, :, None]
    )
    part = (
        window.sum_of_block(filtered, points, block)
        * window.envelope(points, series_parameters.log_unit)[:, None]
    )
    return xp.where(members[:, None], part, 0)
