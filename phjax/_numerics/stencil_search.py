"""The minimum of a costly function of one variable, from its values alone, which are asked for one at a time.

A slope would cost several values and double the code to compile. So each promising local minimum of a scan
gets a stencil of equally spaced points. If a polynomial fits the stencil, `maxima` searches that. If not, as
at a kink or at the edge of what is allowed, the stencil shrinks. Positions are in steps of the scan. A value
of inf marks what is not allowed.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import top_k
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._numerics.maxima import maximum
from phjax._numerics.small_matrices import matvec
from phjax._numerics.special import polynomial

_REACH = 4  # points on each side of a stencil's centre, and so the factor by which it shrinks
OFFSETS = np.arange(-_REACH, _REACH + 1.0)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(OFFSETS, increasing=True))
_DIPS = 3  # local minima of the scan that are followed
_NOISE_GAIN = 100  # the factor by which the highest differences overstate a polynomial's misfit
# The misfit allowed, as a fraction of the second difference; a kink exceeds it thirtyfold.
_OF_THE_BEND = 3e-3
_OF_THE_VALUE = 1e-6  # the misfit allowed, as a fraction of the value
_FINE = 0.1  # at this spacing the first of those two tests is enough
_FINEST = 1e-9  # at this spacing the search ends
_FLAT = 1e-10  # relative: neighbours this near leave nothing to gain
WORTHWHILE = 1e-6  # relative: a smaller gain may be the function's own error


class Stencil(NamedTuple):
    centre: Array
    spacing: Array
    values: Array
    is_missing: Array

    @property
    def positions(self) -> Array:
        return self.centre[..., None] + self.spacing[..., None] * OFFSETS


class Minimum(NamedTuple):
    position: Array
    value: Array  # inf if nothing beats the search's `rival`
    stencil: Stencil
    is_smooth: Array  # else it is at a kink, at an edge or on a plateau
    is_beside_nan: Array


class StencilSearch(NamedTuple):
    stencils: Stencil  # one for each dip
    rival: Array  # a value that is known already, and is preferred in a tie
    last: Array  # the position beyond which the function is unknown
    least: Minimum
    wanted: Array  # the position whose value is needed next
    is_final: Array  # whether that is the least one
    is_done: Array


def start(scan: Array, rival: Array) -> StencilSearch:
    padded = xp.concatenate([xp.full(_REACH, xp.inf), scan, xp.full(_REACH, xp.nan)])
    windows = padded[np.arange(len(scan))[:, None] + np.arange(len(OFFSETS))]
    left, here, right = _ranked(windows[:, _REACH - 1 : _REACH + 2]).T
    is_dip = (here <= left) & (here < right)
    hopes, places = top_k(xp.where(is_dip, _possible_gain(left, here, right) - here, -xp.inf), _DIPS)
    values = xp.where((hopes > -xp.inf)[:, None], windows[places], xp.inf)
    stencils = Stencil(places.astype(float), xp.ones(_DIPS), values, xp.zeros(values.shape, bool))
    return _planned(stencils, _ranked(rival), xp.asarray(len(scan) - 1.0))


def advance(search: StencilSearch, value: Array) -> StencilSearch:
    """The next state of the search, given the value at the position that it wanted."""
    stencils, least = search.stencils, search.least
    is_next = (xp.arange(stencils.values.size) == xp.argmax(stencils.is_missing)).reshape(_DIPS, -1)
    filled = stencils._replace(
        values=xp.where(is_next, value, stencils.values), is_missing=stencils.is_missing & ~is_next
    )
    # If the polynomial's minimum is not confirmed, the best point seen is taken.
    seen, best = _ranked(least.stencil.values).min(), best_of(least.stencil)
    fallback = least._replace(position=least.stencil.positions[best], value=seen, is_smooth=xp.array(False))
    is_confirmed = value <= seen + WORTHWHILE * (abs(seen) + abs(least.stencil.values - seen).max())
    done = search._replace(
        least=select(is_confirmed, least._replace(value=value), fallback), is_done=xp.array(True)
    )
    return select(
        search.is_done, search, select(search.is_final, done, _planned(filled, search.rival, search.last))
    )


def vertex_of(stencil: Stencil, best: Array, is_smooth: Array) -> tuple[Array, Array]:
    """The offset and the value at which the polynomial is least, next to the best point."""
    values = xp.where(is_smooth, stencil.values, (OFFSETS + _REACH - best) ** 2)
    middle = values[best]

    def height(given: tuple[Array, Array], x: Array) -> tuple[Array, Array]:
        coefficients, first = given
        slopes = coefficients[1:] * np.arange(1, len(OFFSETS))
        return -polynomial(list(coefficients), first + x), -polynomial(list(slopes), first + x)

    first = best - _REACH - 1.0
    found = maximum(height, (matvec(xp.asarray(_TO_COEFFICIENTS), values - middle), first), xp.arange(3.0))
    return first + found.point, middle - found.value


def _ranked(values: Array) -> Array:
    return xp.where(xp.isnan(values), xp.inf, values)


def best_of(stencil: Stencil) -> Array:
    """The index of the least inner value. Of equal ones it takes the last, the far end of a plateau."""
    return len(OFFSETS) - 2 - xp.argmin(_ranked(stencil.values)[-2:0:-1])


def _possible_gain(left: Array, here: Array, right: Array) -> Array:
    """How far a convex function could fall between these points."""
    rises = xp.stack([left, right]) - here
    is_finite = rises < xp.inf
    return xp.where(is_finite.any(0), xp.where(is_finite, rises, 0).max(0), xp.inf)


def _judged(stencil: Stencil) -> tuple[Minimum, Array]:
    """The least point that a stencil shows, and how much lower a finer one might go."""
    best, values = best_of(stencil), stencil.values
    around = values[best + np.arange(-1, 2)]
    left, here, right = _ranked(around)
    misfit = abs(xp.append(xp.diff(values, len(OFFSETS) - 2), xp.diff(values, len(OFFSETS) - 1))).max()
    misfit = misfit / _NOISE_GAIN
    is_smooth = xp.isfinite(values).all() & (misfit < _OF_THE_BEND * (left - 2 * here + right))
    is_smooth = is_smooth & ((misfit <= _OF_THE_VALUE * abs(values).max()) | (stencil.spacing <= _FINE))
    offset, value = vertex_of(stencil, best, is_smooth)
    possible_gain = _possible_gain(left, here, right)
    is_settled = (
        is_smooth | (possible_gain <= _FLAT * abs(here)) | (stencil.spacing <= _FINEST) | xp.isinf(here)
    )
    position = xp.where(is_smooth, stencil.centre + stencil.spacing * offset, stencil.positions[best])
    least = Minimum(position, xp.where(is_smooth, value, here), stencil, is_smooth, xp.isnan(around).any())
    return least, xp.where(is_settled, 0, possible_gain)


def _shrunk(stencil: Stencil, last: Array) -> Stencil:
    best = best_of(stencil)
    known = stencil.values[best + np.round(OFFSETS / _REACH).astype(int)]
    finer = Stencil(
        stencil.positions[best], stencil.spacing / _REACH, known, xp.asarray(OFFSETS % _REACH != 0)
    )
    is_early, is_late = finer.positions < 0, finer.positions > last
    return finer._replace(
        values=xp.where(is_early, xp.inf, xp.where(is_late, xp.nan, known)),
        is_missing=finer.is_missing & ~is_early & ~is_late,
    )


def _planned(stencils: Stencil, rival: Array, last: Array) -> StencilSearch:
    dips, possible_gain = control.vmap(_judged)(stencils)
    least = jax.tree.map(lambda part: part[xp.argmin(dips.value)], dips)
    to_beat = xp.where(xp.isinf(rival), rival, rival - WORTHWHILE * abs(rival))
    hopes = xp.where(possible_gain > 0, dips.value - possible_gain, xp.inf)
    is_open = hopes.min() < xp.minimum(to_beat, least.value)
    shrinks = is_open & ~stencils.is_missing.any() & (xp.arange(_DIPS) == xp.argmin(hopes))
    stencils = control.vmap(lambda one, does: select(does, _shrunk(one, last), one))(stencils, shrinks)
    is_final, gains = ~stencils.is_missing.any(), least.value < to_beat
    return StencilSearch(
        stencils,
        rival,
        last,
        least._replace(value=xp.where(gains, least.value, xp.inf)),
        xp.where(is_final, least.position, stencils.positions.ravel()[xp.argmax(stencils.is_missing)]),
        is_final,
        is_final & ~(gains & least.is_smooth),
    )
