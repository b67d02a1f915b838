"""A grid of premiums, horizons and points, cut into tiles whose horizons can share their work."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import UP_TO_INFINITY, NoShortcut
from phjax._core.grids import Grid, over_grid, over_tiles
from phjax._core.namespace import xp
from phjax._surplus import ruin_time
from phjax._surplus.problem import Surplus
from phjax._surplus.terms import Terms, has_phase_type_claims, over_terms
from phjax.laws.formulas import Formulas
from phjax.models.base import Model

# From a vector of horizons, or None, and the points, to a table with a row for each horizon.
Kernel = Callable[[Surplus, Array | None, Array], Array]

_POINTS_AT_ONCE, _HORIZONS_AT_ONCE = 128, 1024
_OWN_POINTS_AT_ONCE = 64  # few, since each horizon's points are evaluated at all the other horizons too


HORIZON = UP_TO_INFINITY.with_shortcut(np.inf).to_first_order_at(0)


def route(
    model: Model, terms: Terms, horizon: Any
) -> tuple[Array | None, Callable[..., tuple[Array, Array]]]:
    """The horizon, and the solver for it: a number known to be finite needs none for ultimate ruin."""
    if horizon is not None and terms.interest is not None:
        raise TypeError("With interest there is no formula for a horizon. Use phjax.ruin.simulate.")
    if horizon is not None and not model._has_phase_type_waits():
        raise TypeError(
            "Ruin by a horizon needs phase-type waits. Replace them by phjax.approximate(law, order).law, "
            "or use phjax.ruin.simulate."
        )
    if isinstance(horizon, NoShortcut):
        return horizon.value, functools.partial(ruin_time.by_horizons, may_be_inf=False)
    return horizon, ruin_time.by_horizons


def rows_at_once(model: Model) -> int:
    """How many premiums to take at once. Matrices batch well, but one inversion already fills the cache."""
    return 512 if has_phase_type_claims(model) else 8


def over_horizons(
    kernel: Kernel,
    model: Model,
    terms: Terms,
    horizon: Array | None,
    points: Array,
    *,
    has_own_points: bool = False,
) -> Array:
    """The kernel over the grid.

    With `has_own_points` it picks different points for each horizon, as roots do.
    """
    if horizon is None:
        return over_terms(
            model,
            terms,
            lambda surplus, inner: kernel(surplus, None, inner)[0],
            inner=(points,),
            rows_at_once=rows_at_once(model),
        )
    outer = (*terms.arrays.values(), horizon)
    grid = Grid(tuple(map(xp.asarray, outer)), (xp.asarray(points),))
    are_common = len(grid.inner[0]) == 1
    height = (
        _HORIZONS_AT_ONCE
        if are_common and not has_own_points
        else _OWN_POINTS_AT_ONCE // max(grid.columns, 1)
    )
    if Formulas(model.claims).table is not None or grid.rows == grid.runs or height < 2 or 0 in grid.shape:
        return over_grid(
            terms.kernel(model, lambda surplus, time, inner: kernel(surplus, time[None], inner)[0]),
            outer,
            (points,),
            rows_at_once=1,
            points_at_once=_POINTS_AT_ONCE,
        )

    def tile(surplus: Surplus, horizons: Array, own: Array) -> Array:
        return kernel(surplus, horizons, own[0] if are_common else own)

    return over_tiles(terms.kernel(model, tile), grid, height, _POINTS_AT_ONCE)
