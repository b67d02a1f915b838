"""A rising function as a polynomial in log x on each of some panels, from its values at Gauss nodes.

The nodes avoid the edges, where the function may have a corner at which it is costly to compute.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from phjax._core.arrays import cummax, stop_gradient, take_rows
from phjax._core.autodiff.primitives import with_value
from phjax._core.namespace import xp
from phjax._numerics.panels import times
from phjax._numerics.roots import Probe, find_root

POINTS = 12
_ROOTS, _WEIGHTS = legendre.leggauss(POINTS)
_TO_LEGENDRE = legendre.legvander(_ROOTS, POINTS - 1) * _WEIGHTS[:, None] * (np.arange(POINTS) + 1 / 2)
_TO_POWERS = np.array([np.pad(legendre.leg2poly(row), (0, POINTS))[:POINTS] for row in np.eye(POINTS)])
_TO_ENDS = _TO_LEGENDRE @ legendre.legvander([-1.0, 1.0], POINTS - 1).T
_GRID = -np.cos(np.linspace(0, np.pi, 33))  # where slopes are checked, and roots are bracketed
_ON_THE_GRID = np.vander(_GRID, POINTS, increasing=True).T
_SLOPES_ON_THE_GRID = np.arange(POINTS)[:, None] * np.roll(_ON_THE_GRID, 1, axis=0)
_ROOT_TOLERANCE = 1e-7  # of a panel's half width; the last Newton step squares it


class Spans(NamedTuple):
    """Panels by their ends. A place on one runs from -1 to 1, evenly in log(x + shift)."""

    left: Array
    right: Array

    @property
    def shift(self) -> Array:
        return xp.where(self.left > 0, 0, self.right)

    @property
    def half_width(self) -> Array:
        return xp.log1p((self.right - self.left) / (self.left + self.shift)) / 2

    def at(self, place: Array | np.ndarray) -> Array:
        return self.left + (self.left + self.shift) * xp.expm1((place + 1) * self.half_width)

    def place_of(self, x: Array) -> Array:
        return xp.log1p((x - self.left) / (self.left + self.shift)) / self.half_width - 1

    def nodes(self) -> Array:
        return Spans(self.left[:, None], self.right[:, None]).at(_ROOTS[None])


def misfits_of(values: Array) -> Array:
    """For the values at each panel's nodes, a bound on the polynomial's error: its last two terms."""
    return abs(times(stop_gradient(values), _TO_LEGENDRE[:, -2:])).sum(1)


def ends_of(values: Array) -> Array:
    """Each panel's polynomial at its two ends."""
    return times(values, _TO_ENDS)


class LogPanels(NamedTuple):
    edges: Array  # rising; the panels without width at the end are padding
    powers: Array  # by panel, the coefficients of the powers of the place

    def _located(self, x: Array) -> tuple[Array, Spans, Array]:
        after = xp.searchsorted(*stop_gradient((self.edges, x)), side="right").astype(int)
        last = xp.sum(self.edges < self.edges[-1]) - 1
        panel = xp.clip(after - 1, 0, xp.maximum(last, 0))
        spans = Spans(self.edges[panel], self.edges[panel + 1])
        inside = xp.where(x < spans.left, spans.left, xp.where(x > spans.right, spans.right, x))
        return take_rows(self.powers, panel), spans, inside

    def value(self, x: Array) -> Array:
        """At a vector of x. It is constant outside the edges."""
        powers, spans, inside = self._located(x)
        return _horner(powers, spans.place_of(inside))[0]

    def value_and_slope(self, x: Array) -> tuple[Array, Array]:
        powers, spans, inside = self._located(x)
        value, slope = _horner(powers, spans.place_of(inside), with_slope=True)
        return value, xp.where(inside == x, slope / (spans.half_width * (inside + spans.shift)), 0)

    def knots(self) -> Array:
        """The values on a fine grid, for `inverse`."""
        return cummax(times(stop_gradient(self.powers), _ON_THE_GRID[:, :-1]).ravel())

    def inverse(self, knots: Array, target: Array) -> Array:
        """The x at which the function reaches each of a vector of targets. It carries no derivative."""
        edges, powers = stop_gradient(self)
        cell = xp.clip(xp.searchsorted(knots, target) - 1, 0, len(knots) - 2)
        panel, step = xp.divmod(cell, len(_GRID) - 1)
        low, high, rows = xp.asarray(_GRID)[step], xp.asarray(_GRID)[step + 1], take_rows(powers, panel)
        rise = knots[cell + 1] - knots[cell]
        fraction = xp.clip(xp.where(rise > 0, (target - knots[cell]) / rise, 0), 0, 1)
        is_inside = (fraction > 0) & (fraction < 1)

        def probe(place: Array) -> Probe:
            value, slope = _horner(rows, place, with_slope=True)
            miss = xp.where(is_inside, value - target, 0)
            return Probe(miss, None, place - miss / slope)

        start = low + fraction * (high - low)
        place = find_root(probe, start, low=low, high=high, tolerance=_ROOT_TOLERANCE)[0]
        return Spans(edges[panel], edges[panel + 1]).at(place)


def _horner(powers: Array, place: Array, *, with_slope: bool = False) -> tuple[Array, Array]:
    value, slope = powers[:, -1], xp.zeros_like(place)
    for k in reversed(range(POINTS - 1)):
        value, slope = value * place + powers[:, k], slope * place + value if with_slope else slope
    return value, slope


def rising_from_zero(values: Array, is_real: Array) -> tuple[Array, Array]:
    """The `powers` of the continuous, rising function nearest to these values, and by panel its error.

    Neighbours meet at the mean of their ends, in which the better fit weighs more. A polynomial that would
    fall somewhere, through noise, is blended with a straight line. Panels that are not real are left out.
    """
    own, misfits = ends_of(values), misfits_of(values)
    both, joins = misfits[:-1] + misfits[1:], is_real[:-1] & is_real[1:]
    met = own[:-1, 1] + xp.where(both > 0, misfits[:-1] / both, 1 / 2) * (own[1:, 0] - own[:-1, 1])
    first, last = (
        xp.append(0, xp.where(joins, met, own[1:, 0])),
        xp.append(xp.where(joins, met, own[:-1, 1]), own[-1, 1]),
    )
    ends = xp.where(is_real[:, None], xp.stack([first, last], axis=1), 0)
    ends = with_value(cummax(stop_gradient(ends).ravel()).reshape(-1, 2), ends)
    bulge, line = times(values, _TO_LEGENDRE @ _TO_POWERS) - _straight(*own.T), _straight(*ends.T)
    frozen, rise, moved = stop_gradient((bulge, line[:, 1], abs(ends - own).max(1)))
    fall = -times(frozen, _SLOPES_ON_THE_GRID).min(1)
    kept = xp.where(fall > rise, rise / fall, 1)
    errors = misfits + moved + (1 - kept) * abs(times(frozen, _ON_THE_GRID)).max(1)
    return line + with_value(kept[:, None] * frozen, bulge), xp.where(is_real, errors, 0)


def _straight(first: Array, last: Array) -> Array:
    return xp.pad(xp.stack([first + last, last - first], axis=1) / 2, ((0, 0), (0, POINTS - 2)))
