"""A grid of premiums, horizons and points, cut into tiles whose horizons can share their work."""

from collections.abc import Callable

from jax import Array

from phjax._core.grids import Grid, over_grid, over_tiles
from phjax._core.namespace import xp
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.models.base import Model

# From a vector of horizons, or None, and the points, to a table with a row for each horizon.
Kernel = Callable[[Surplus, Array | None, Array], Array]

_POINTS_AT_ONCE, _HORIZONS_AT_ONCE = 128, 1024
_OWN_POINTS_AT_ONCE = 64  # few, since each horizon's points are evaluated at all the other horizons too


def rows_at_once(model: Model) -> int:
    """How many premiums to take at once. Matrices batch well, but one inversion already fills the cache."""
    return 512 if all(Formulas(law).phases for law in laws_of(model.claims)) else 8


def over_horizons(
    kernel: Kernel,
    model: Model,
    premium: Array,
    horizon: Array | None,
    points: Array,
    *,
    has_own_points: bool = False,
) -> Array:
    """The kernel over the grid.

    With `has_own_points` it picks different points for each horizon, as roots do.
    """
    if horizon is None:
        return over_surpluses(
            model,
            lambda rate, inner: kernel(surplus_of(model, rate), None, inner)[0],
            (premium,),
            (points,),
            rows_at_once=rows_at_once(model),
        )
    grid = Grid((xp.asarray(premium), xp.asarray(horizon)), (xp.asarray(points),))
    are_common = len(grid.inner[0]) == 1
    height = (
        _HORIZONS_AT_ONCE
        if are_common and not has_own_points
        else _OWN_POINTS_AT_ONCE // max(grid.columns, 1)
    )
    if Formulas(model.claims).table is not None or grid.rows == grid.runs or height < 2 or 0 in grid.shape:
        return over_grid(
            lambda rate, time, inner: kernel(surplus_of(model, rate), time[None], inner)[0],
            (premium, horizon),
            (points,),
            rows_at_once=1,
            points_at_once=_POINTS_AT_ONCE,
        )

    def tile(rate: Array, horizons: Array, own: Array) -> Array:
        return kernel(surplus_of(model, rate), horizons, own[0] if are_common else own)

    return over_tiles(tile, grid, height, _POINTS_AT_ONCE)
