"""Masses on equally spaced points, whose transform at thousands of s is one FFT.

A mass between points is split among its neighbours with Lagrange's weights: local moment matching (Gerber,
1982). Sums of many claims then keep their first moments, and a corner is blurred over only a few points.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import (
    add_at,
    cummax,
    cumsum_from_the_end,
    max_at,
    segment_sum,
    set_at,
    stop_gradient,
    to_complex,
    to_index,
)
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import on_needed_rows
from phjax._core.namespace import on_numpy, xp
from phjax._numerics.panels import Panels

# Mass that is aliased from the next period weighs exp(-DAMPING), and rounding grows by exp(DAMPING x /
# period).
DAMPING = 24.0
STENCIL = 6
_KINK = 50  # a unit spike has sixth differences whose sizes add up to this over three points
_CELL_NODES = 4
_FEW_CELLS = 6  # a panel narrower than this many cells uses its own nodes, which are then the more
_SOURCES = 9  # points that `rescaled` gathers from; a smaller factor would need more
_LEAST_FACTOR = STENCIL / _SOURCES
BELOW_ZERO = 32  # points to the left of zero, for the stencils that reach there


def lagrange(
    position: Array, stencil: int = STENCIL, least: float = -np.inf, most: float = np.inf
) -> tuple[Array, Array]:
    """The first of the points around each position, and their weights on a last axis."""
    first = xp.clip(xp.floor(stop_gradient(position)) - (stencil // 2 - 1), least, most)
    gaps = [position - (first + k) for k in range(stencil)]
    weights = [
        math.prod(gaps[j] for j in range(stencil) if j != k)
        / math.prod(k - j for j in range(stencil) if j != k)
        for k in range(stencil)
    ]
    return to_index(first), xp.stack(weights, axis=-1)


def _weight_at(gap: Array) -> Array:
    """The weight that `lagrange` gives a point, for a position `gap` above it.

    The slope is from the right.
    """
    distance, half = xp.where(gap < 0, -gap, gap), STENCIL // 2
    weight = xp.zeros_like(gap)
    for cell in reversed(range(half)):
        others = [k for k in range(cell + 1 - half, cell + 1 + half) if k]
        weight_in_cell = math.prod(distance - k for k in others) / math.prod(-k for k in others)
        weight = xp.where((gap >= -cell - 1) & (gap < cell + 1), weight_in_cell, weight)
    return weight


def interpolate(values: Array, position: Array) -> Array:
    """Between the entries on the first axis, at a vector of positions."""
    first, weights = lagrange(position)
    near = values[xp.clip(first[:, None] + np.arange(STENCIL), 0, len(values) - 1)]
    return xp.sum(near * weights.reshape(weights.shape + (1,) * (values.ndim - 1)), axis=1)


def interpolated_slope(values: Array, position: Array) -> Array:
    """The slope of the polynomial that `interpolate` uses, by Newton's forward differences."""
    first = xp.floor(stop_gradient(position)) - (STENCIL // 2 - 1)
    near = values[xp.clip(to_index(first)[:, None] + np.arange(STENCIL), 0, len(values) - 1)]
    value = slope = xp.zeros_like(position)
    for order in reversed(range(STENCIL)):
        gap = position - first - order
        slope = (slope * gap + value) / (order + 1)
        value = value * gap / (order + 1) + xp.diff(near[:, : order + 1], order)[:, 0]
    return slope


class Spread(NamedTuple):
    """Masses from the point -BELOW_ZERO on, and the mass that lies too far out to have a point."""

    masses: Array
    truncated_mass: Array

    def rescaled(self, factor: Array) -> "Spread":
        """The masses of `factor` times the variable, for a factor from `_LEAST_FACTOR` to 1; NaN below.

        In compiled code, gathering into each point is several times quicker than scattering with `spread`.
        """
        kept, points = self.masses[:-STENCIL], xp.arange(len(self.masses) + 0.0) - BELOW_ZERO
        truncated_mass = nan_unless(
            factor >= _LEAST_FACTOR, self.truncated_mass + self.masses[-STENCIL:].sum()
        )
        if on_numpy():
            return spread(points[:-STENCIL] * factor, kept, len(points))._replace(
                truncated_mass=truncated_mass
            )
        first = xp.ceil((points - STENCIL // 2) / stop_gradient(factor))

        def gathered(source: Array) -> Array:
            index = to_index(source + BELOW_ZERO, np.int32)
            weight = xp.where((index >= 0) & (index < len(kept)), _weight_at(source * factor - points), 0)
            return weight * kept[xp.clip(index, 0, len(kept) - 1)]

        masses = functools.reduce(xp.add, (gathered(first + i) for i in range(_SOURCES)))
        return Spread(masses, truncated_mass)

    def damped_tails(self) -> Array:
        """The mass above each point, less 1 below zero, damped and laid out for an FFT."""
        below, above = self.masses[:BELOW_ZERO], self.masses[BELOW_ZERO + 1 :]
        tails = xp.concatenate([cumsum_from_the_end(above), xp.zeros(1), -xp.cumsum(below)])
        return tails * xp.exp(self.cyclic_points() * (-DAMPING / len(tails)))

    def cyclic_points(self) -> Array:
        return xp.roll(xp.arange(len(self.masses) + 0.0) - BELOW_ZERO, -BELOW_ZERO)

    def from_zero(self) -> "Spread":
        """The same masses, moved off the points below zero without changing the first three moments."""
        weights = lagrange(xp.arange(-BELOW_ZERO, 0.0), 4, least=0)[1]
        masses = add_at(self.masses, np.s_[BELOW_ZERO : BELOW_ZERO + 4], self.masses[:BELOW_ZERO] @ weights)
        return self._replace(masses=set_at(masses, np.s_[:BELOW_ZERO], 0))

    def complement(self) -> Array:
        """1 - L at `exponents` over the span.

        It comes from the tail sums, which gives it relative accuracy.
        """
        return (
            -xp.expm1(-exponents(len(self.masses))) * xp.fft.rfft(self.damped_tails()) + self.truncated_mass
        )


def exponents(size: int) -> Array:
    """The values of s, times the span, from which `undamped` recovers a real sequence."""
    return to_complex(xp.full(size // 2 + 1, DAMPING), 2 * np.pi * xp.arange(size // 2 + 1.0)) / size


def undamped(transform: Array, count: int, below_zero: int = 0) -> Array:
    """The sequence that has this transform on its last axis, from the point -below_zero up to `count`."""
    size = 2 * (transform.shape[-1] - 1)
    cycle = xp.fft.irfft(transform, size)
    values = xp.concatenate([cycle[..., size - below_zero :], cycle[..., :count]], axis=-1)
    return values * xp.exp(xp.arange(-below_zero, count + 0.0) * (DAMPING / size))


def spread(positions: Array, masses: Array, size: int) -> Spread:
    fits = stop_gradient(positions) < size - BELOW_ZERO - STENCIL
    first, weights = lagrange(xp.where(fits, positions, 0), least=-BELOW_ZERO)
    return Spread(
        scattered(first + BELOW_ZERO, weights * xp.where(fits, masses, 0)[:, None], size),
        xp.where(fits, 0, masses).sum(),
    )


def spread_panels(panels: Panels, points: Array, masses: Array, size: int) -> Spread:
    """The lattice masses of a density on panels and of some point masses, both in units of the span.

    The weights have a kink at each point, so the density is integrated cell by cell.
    """
    edges, cells = stop_gradient(panels.edges), size - BELOW_ZERO - STENCIL
    first, end = xp.minimum(xp.ceil(edges[:-1]), cells), xp.minimum(xp.floor(edges[1:]), cells)
    is_wide = end - first >= _FEW_CELLS
    widths = xp.where(is_wide, panels.widths, 1)
    head, tail = (xp.where(is_wide, (cut - panels.edges[:-1]) / widths, 1 / 2) for cut in (first, end))
    nodes, weights = panels.portion(
        xp.tile(xp.arange(len(head)), 2), xp.append(0 * head, tail), xp.append(head, 1 + 0 * tail)
    )
    ends = spread(xp.append(points, nodes), xp.append(masses, weights), size)

    starts = max_at(xp.zeros(cells + 1, int), to_index(first), xp.where(is_wide, xp.arange(len(first)), 0))
    panel, cell = cummax(starts[:-1]), xp.arange(cells + 0.0)
    is_whole = is_wide[panel] & (cell >= first[panel]) & (cell < end[panel])
    roots, doubled = np.polynomial.legendre.leggauss(_CELL_NODES)
    fractions = ((cell - panels.edges[panel])[:, None] + (roots + 1) / 2) / widths[panel, None]
    density = on_needed_rows(is_whole, panels.height, panel, fractions) / widths[panel, None]
    rows = density @ (lagrange(xp.asarray((roots + 1) / 2))[1] * doubled[:, None] / 2)
    before = BELOW_ZERO - (STENCIL // 2 - 1)
    return ends._replace(
        masses=ends.masses + _along_diagonals(xp.pad(rows, ((before, size - cells - before), (0, 0))))
    )


def scattered(first: Array, rows: Array, size: int) -> Array:
    """The sum of short rows, each starting at its own point. Whole rows scatter faster than entries."""
    return _along_diagonals(segment_sum(rows, first, size))


def _along_diagonals(rows: Array) -> Array:
    size, width = rows.shape
    return sum((xp.concatenate([xp.zeros(k), rows[: size - k, k]]) for k in range(1, width)), rows[:, 0])


def second_difference(values: Array) -> Array:
    return xp.pad(xp.diff(values, 2), 1)


def roughness(values: Array) -> Array:
    """The size of a kink or of noise near each point, from sixth differences.

    It is tiny for smooth values.
    """
    sixth = abs(xp.pad(xp.diff(stop_gradient(values), STENCIL), STENCIL // 2 + 1))
    return (sixth[:-2] + sixth[1:-1] + sixth[2:]) / _KINK
