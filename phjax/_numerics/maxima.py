"""The greatest of several local maxima of a function with a known slope: a scan, and then a polish."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from phjax._core.adjoints import with_adjoint
from phjax._numerics.roots import Probe, find_root, implicit_root

# From parameters and a vector of points, to values and slopes. It closes over nothing that is traced.
Sloped = Callable[[Any, Array], tuple[Array, Array]]

_CANDIDATES = 2  # maxima that are polished, since the scan may rank two close ones wrongly
_TIE = 1e-12  # relative: values that rounding cannot rank
_OFF_THE_EDGE = 0.01  # of its cell, for the start of a polish
_TOLERANCE = 1e-10  # of a point, relative


class Maximum(NamedTuple):
    point: Array
    value: Array
    scanned: Array  # the values at the levels


def maximum(evaluate: Sloped, given: Any, levels: Array) -> Maximum:
    """Over levels that rise from 0. The point and the value have derivatives in what is given."""
    frozen = lax.stop_gradient(given)
    values, slopes = evaluate(frozen, levels)
    # A cell holds a maximum if the value enters it rising and then turns, or has fallen by its end.
    widths = jnp.diff(levels)
    rising = slopes[:-1] > 0
    holds = jnp.append(~rising[0], rising & ((slopes[1:] <= 0) | (values[1:] < values[:-1])))
    promise = jnp.append(
        values[0],
        jnp.maximum(values[:-1], values[1:]) + widths * jnp.minimum(slopes[:-1], abs(slopes[1:])) / 2,
    )
    promise = jnp.where(holds & (promise >= values.max() - _TIE * abs(values.max())), promise, -jnp.inf)
    top, cells = lax.top_k(promise, _CANDIDATES)
    cells = jnp.where(top > -jnp.inf, cells, jnp.where(top[0] > -jnp.inf, cells[0], jnp.argmax(values)))
    before = jnp.maximum(cells - 1, 0)
    low, high = levels[before], levels[cells]
    share = jnp.clip(
        jnp.nan_to_num(slopes[before] / (slopes[before] - slopes[cells])), _OFF_THE_EDGE, 1 - _OFF_THE_EDGE
    )

    def descent(x: Array) -> Probe:
        value, slope = evaluate(frozen, x)
        return Probe(-slope, value)

    roots, heights = find_root(
        descent, low + share * (high - low), low=low, high=high, tolerance=_TOLERANCE * high
    )

    def stationary(given: Any, x: Array) -> Array:
        return jnp.where(x > 0, evaluate(given, x)[1], x)

    roots = implicit_root(stationary, given, roots)
    polished = with_adjoint(heights, lambda *at: evaluate(*at)[0], (given, roots))
    best = jnp.argmax(polished)
    return Maximum(roots[best], polished[best], values)
