"""A grid of premiums, horizons and points, cut into pieces whose horizons can share their work."""

from collections.abc import Callable

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.batches import map_in_chunks
from phjax._core.grids import Grid, over_grid
from phjax._core.namespace import xp
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.model import Model

# From a vector of horizons, or None, and the points, to a table with a row for each horizon.
Kernel = Callable[[Surplus, Array | None, Array], Array]

_POINTS_AT_ONCE, _HORIZONS_AT_ONCE = 128, 1024
_OWN_POINTS_AT_ONCE = 64  # each is taken at the horizons of all the others too


def rows_at_once(model: Model) -> int:
    """Matrices are small and batch well; a row by inversion fills the cache alone."""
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
    """With `has_own_points`, the kernel inverts at other points for each horizon, whatever it is given."""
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
    rates, times = (part.reshape(grid.runs, -1) for part in grid.outer)
    table = grid.table.reshape(*times.shape, -1)

    def run(rate: Array, i: Array) -> Array:
        def band(horizons: Array, own: Array) -> Array:
            def stripe(inner: Array) -> Array:
                return kernel(surplus_of(model, rate), horizons, inner[:, 0] if are_common else inner.T).T

            return map_in_chunks(stripe, (own.T,), _POINTS_AT_ONCE).T

        order = xp.argsort(stop_gradient(times[i]))
        found = map_in_chunks(band, (times[i, order], table[i, order]), height, widens=False)
        return found[xp.argsort(order)]

    found = over_grid(run, (rates[:, 0], xp.arange(grid.runs)), rows_at_once=1)
    return grid.restore(found.reshape(grid.rows, grid.columns))
