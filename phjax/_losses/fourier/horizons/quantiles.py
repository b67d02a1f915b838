"""The points at which each horizon's series takes given values of the survival function."""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_at
from phjax._core.namespace import xp
from phjax._losses.fourier.horizons.series import SeriesValues, SharedSeries
from phjax._losses.fourier.measure_transforms import COLUMNS, PDF, SF
from phjax._losses.protocol import Totals

_SCAN = 32  # points in a period at which all horizons are summed, to bracket the roots
_MOST_STEPS = 8
_AIM = 1e-12  # relative error of a root; far below the tolerance, so that differences of roots are smooth
_CLEAR = 8  # a value that lies this many error estimates from the target is surely on its side of it
_NEAREST = 0.1  # the least root, as a fraction of the scan's step; a smaller one needs a shorter period


class _Newton(NamedTuple):
    y: Array
    following: Array
    estimate: SeriesValues
    steps: Array


def at_levels(
    series: SharedSeries, totals: Totals, target: Array, wanted: Array
) -> tuple[Array, SeriesValues, Array]:
    """The distance of each root from its origin, the series there, and whether the period holds it.

    A scan brackets the roots, so Newton's method needs none of the safeguards of `find_root`.
    """
    window = series.window
    width = window.period / _SCAN
    scan = series.at(totals, width * np.arange(_SCAN), columns=SF + 1)
    sf = set_at(scan.value[..., SF], np.s_[:, 0], totals.any_claim)[:, None]
    # Under a tilt the errors are on the left, where the survival function is above the target.
    margin = xp.where(window.abscissa < 0, _CLEAR * scan.error[..., SF], 0)[:, None]
    is_below = sf + margin <= target[..., None]
    is_held, after = is_below.any(-1), xp.maximum(xp.argmax(is_below, axis=-1), 1)
    upper, lower = (xp.take_along_axis(sf[:, 0], after - i, axis=1) for i in (1, 0))
    fraction = xp.log(upper / target) / xp.log(upper / lower)
    start = xp.where(
        is_held, after - 1 + xp.where((fraction > 0) & (fraction < 1), fraction, 1 / 2), _SCAN - 1
    )
    least, most = width * xp.maximum(after - 2, _NEAREST), width * after

    def step(now: _Newton) -> _Newton:
        y, estimate = now.following, series.at(totals, now.following)
        sf, pdf = estimate.value[..., SF], estimate.value[..., PDF]
        aim = xp.maximum(_AIM * pdf * (window.origin[:, None] + y), estimate.floor[..., SF] / _CLEAR)
        newton = xp.clip(y + xp.log(sf / target) * sf / pdf, least, most)
        moves = wanted & is_held & (abs(sf - target) > aim) & xp.isfinite(newton)
        return _Newton(y, xp.where(moves, newton, y), estimate, now.steps + 1)

    blank = xp.zeros((*target.shape, COLUMNS))
    first = _Newton(-xp.ones_like(target), width * start, SeriesValues(blank, blank, blank), xp.array(0))
    y, _, estimate, _ = control.while_loop(
        lambda now: xp.any(now.following != now.y) & (now.steps < _MOST_STEPS), step, first
    )
    return y, estimate, is_held
