"""The greatest of several local maxima of a function with a known slope: a scan, then a root of the slope."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient, top_k
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.namespace import xp
from phjax._numerics.roots import Probe, find_root, implicit_root

# From parameters and a vector of points, to values and slopes. It closes over nothing that is traced.
Sloped = Callable[[Any, Array], tuple[Array, Array]]

_CANDIDATES = 2  # maxima that are polished, since the scan may rank two close ones wrongly
_TIE = 1e-12  # relative: values that rounding cannot rank
_OFF_THE_EDGE = 0.01  # the search for a root starts at least this fraction inside its cell
_TOLERANCE = 1e-10  # of a point, relative


class Maximum(NamedTuple):
    point: Array
    value: Array
    scanned: Array  # the values at the levels


def maximum(evaluate: Sloped, given: Any, levels: Array) -> Maximum:
    """The maximum over a scan of levels that rise from 0. Its point and value have derivatives in `given`."""
    frozen = stop_gradient(given)
    values, slopes = evaluate(frozen, levels)
    # A cell holds a maximum if the value enters it rising and then turns, or has fallen by its end.
    widths = xp.diff(levels)
    rising = slopes[:-1] > 0
    holds = xp.append(~rising[0], rising & ((slopes[1:] <= 0) | (values[1:] < values[:-1])))
    upper_bound = xp.append(
        values[0],
        xp.maximum(values[:-1], values[1:]) + widths * xp.minimum(slopes[:-1], abs(slopes[1:])) / 2,
    )
    upper_bound = xp.where(
        holds & (upper_bound >= values.max() - _TIE * abs(values.max())), upper_bound, -xp.inf
    )
    top, cells = top_k(upper_bound, _CANDIDATES)
    cells = xp.where(top > -xp.inf, cells, xp.where(top[0] > -xp.inf, cells[0], xp.argmax(values)))
    before = xp.maximum(cells - 1, 0)
    low, high = levels[before], levels[cells]
    fraction = xp.clip(
        xp.nan_to_num(slopes[before] / (slopes[before] - slopes[cells])), _OFF_THE_EDGE, 1 - _OFF_THE_EDGE
    )

    def descent(x: Array) -> Probe:
        value, slope = evaluate(frozen, x)
        return Probe(-slope, value)

    roots, heights = find_root(
        descent, low + fraction * (high - low), low=low, high=high, tolerance=_TOLERANCE * high
    )

    def stationary(given: Any, x: Array) -> Array:
        return xp.where(x > 0, evaluate(given, x)[1], x)

    roots = implicit_root(stationary, given, roots)
    polished = with_adjoint(heights, lambda *at: evaluate(*at)[0], (given, roots))
    best = xp.argmax(polished)
    return Maximum(roots[best], polished[best], values)
