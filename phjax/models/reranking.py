"""The part of an allocation's derivative that comes from scenarios changing places.

As the parameters move, scenarios pass each other, and so change their weights under a distortion. That
leaves a price alone, but not a line's part in it. With the order held fixed, the derivative would miss it,
however many scenarios there were. It is estimated here from bands of neighbours, as a kernel estimator would.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import ndtri, segment_sum, stop_gradient, to_index
from phjax._core.autodiff.primitives import with_value
from phjax._core.namespace import on_numpy, xp

_FEWEST_ROWS = 1000  # a shorter table is taken as a law in its own right, whose order does not change
_SAME = 1e-9  # relative: bands whose totals are this close lie on one atom
_BAND = 2.0  # the width of a band in normal scores, times the fifth root of the number of rows


class Ranked(NamedTuple):
    """Scenarios in the order of their totals."""

    totals: Array
    paid: Array  # by scenario and line
    chances: Array
    distorted: Array


def from_reranking(ranked: Ranked, assets: Array) -> Array:
    """A zero for each line, with that derivative."""
    rows, lines = ranked.paid.shape
    if rows < _FEWEST_ROWS or on_numpy():
        return xp.zeros(lines)
    frozen, width = stop_gradient(ranked), _BAND * rows**-0.2
    reach = np.sqrt(2 * np.log(rows))
    scores = xp.clip(ndtri(xp.clip(xp.cumsum(frozen.chances) - frozen.chances / 2, 0, 1)), -reach, reach)
    bands, count = to_index((scores + reach) / width), int(2 * reach / width) + 1
    slopes = _slopes_of_the_weight(frozen, bands, count)
    within = (frozen.chances * slopes * ranked.totals) @ _unexplained(frozen, bands, count)
    return with_value(xp.zeros(lines), within + _across_the_assets(ranked, scores, width, assets))


def _band_means(values: Array, chances: Array, bands: Array, count: int) -> Array:
    """For columns of values, by band."""
    sums = segment_sum(chances[:, None] * xp.column_stack([values, xp.ones_like(chances)]), bands, count)
    return sums[:, :-1] / xp.where(sums[:, -1:] > 0, sums[:, -1:], 1)


def _slopes_of_the_weight(ranked: Ranked, bands: Array, count: int) -> Array:
    """The slope in the total of the distorted over the plain chance, between the bands' means."""
    totals, _, chances, distorted = ranked
    ratios = distorted / xp.where(chances > 0, chances, 1)
    centres, weights = _band_means(xp.column_stack([totals, ratios]), chances, bands, count).T
    is_filled = segment_sum(chances, bands, count) > 0
    lower = xp.clip(bands - (totals < centres[bands]).astype(bands.dtype), 0, count - 2)
    gaps = xp.diff(centres)
    is_sloped = is_filled[:-1] & is_filled[1:] & (gaps > _SAME * centres[1:])
    return xp.where(is_sloped, xp.diff(weights) / gaps, 0)[lower]


def _unexplained(ranked: Ranked, bands: Array, count: int) -> Array:
    """What each line is paid, less its regression on the total within the band."""
    totals, paid, chances, _ = ranked
    both = xp.column_stack([totals, paid])
    gaps = both - _band_means(both, chances, bands, count)[bands]
    moments = _band_means(gaps * gaps[:, :1], chances, bands, count)
    return gaps[:, 1:] - gaps[:, :1] * xp.where(moments[:, :1] > 0, moments[:, 1:] / moments[:, :1], 0)[bands]


def _across_the_assets(ranked: Ranked, scores: Array, width: float, assets: Array) -> Array:
    """Past the assets all scenarios weigh alike, so it also matters how many cross them."""
    (totals, paid, chances, distorted), cap = stop_gradient((ranked, assets))
    is_short = totals >= cap
    is_near = ~is_short & (scores > xp.where(is_short, scores, xp.inf).min() - width / 2)

    def weight_and_shares(is_in: Array) -> tuple[Array, Array]:
        own = xp.where(is_in, chances, 0)
        return xp.where(is_in, distorted, 0).sum() / own.sum(), own @ paid / (own @ paid).sum()

    (near, near_shares), (short, short_shares) = map(weight_and_shares, (is_near, is_short))
    length = cap - xp.where(is_near, totals, xp.inf).min()
    gain = cap * (near - short) * (short_shares - near_shares) / length
    crossing = xp.where(is_near, chances, 0) @ (ranked.totals - xp.where(cap < xp.inf, assets, 0))
    return xp.where(xp.isfinite(gain), gain, 0) * crossing
