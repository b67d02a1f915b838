"""A density that is a polynomial on each of some panels, held as its masses at Gauss nodes."""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from phjax._core.arrays import set_at, sorted_pairs, stop_gradient
from phjax._core.namespace import xp
from phjax._numerics.small_matrices import matmul
from phjax._numerics.special import rank

POINTS = 16
_ROOTS, _DOUBLED = legendre.leggauss(POINTS)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _DOUBLED / 2
# From the masses at the nodes to the Legendre coefficients of the mass per unit of the panel's length.
TO_COEFFICIENTS = legendre.legvander(_ROOTS, POINTS - 1) * (2 * np.arange(POINTS) + 1)
# From those masses to the polynomial's derivatives at the right end, for a panel of length 2.
_TO_SLOPES = (
    TO_COEFFICIENTS
    @ np.array([legendre.legval(1, legendre.legder(np.eye(POINTS), k)) for k in range(POINTS)]).T
)
# Up to this |s| times the half-width the nodes follow exp(-sx); beyond, integration by parts is stable.
_FOLLOWED = 10.0


def times(masses: Array, matrix: np.ndarray) -> Array:
    return matmul(masses, xp.asarray(matrix, masses.dtype))


class Panels(NamedTuple):
    edges: Array  # rising; a panel of no width is padding
    masses: Array  # by panel and node

    @property
    def widths(self) -> Array:
        return xp.diff(self.edges)

    @property
    def points(self) -> Array:
        return self.edges[:-1, None] + self.widths[:, None] * NODES.astype(self.edges.dtype)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each x, and the fraction of that panel which lies below x."""
        after = rank(self.edges, x)
        panel = xp.clip(after - 1, 0, len(self.masses) - 1)
        inside = (after > 0) & (after < len(self.edges))
        fraction = xp.where(inside, x - self.edges[panel], 0) / xp.where(inside, self.widths[panel], 1)
        return panel, xp.where(after == len(self.edges), 1, fraction)

    def height(self, panel: Array, fractions: Array) -> Array:
        """The density times the width, for a vector of panels with a row of fractions each (Clenshaw)."""
        coefficients, z = times(self.masses, TO_COEFFICIENTS)[panel], 2 * fractions - 1
        later = latest = xp.zeros_like(z)
        for k in reversed(range(POINTS)):
            later, latest = (
                latest,
                coefficients[:, k, None] + (2 * k + 1) / (k + 1) * z * latest - (k + 1) / (k + 2) * later,
            )
        return latest

    def portion(self, panel: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """The Gauss nodes and masses between two fractions of each of a vector of panels."""
        length, dtype = (end - start)[:, None], self.edges.dtype
        fractions = start[:, None] + length * NODES.astype(dtype)
        points = self.edges[panel, None] + self.widths[panel, None] * fractions
        return points, self.height(panel, fractions) * length * WEIGHTS.astype(dtype)

    def cut_at(self, cuts: Array) -> tuple[Array, Array]:
        """The nodes and masses after these edges are added. In a derivative, each moves with its panel."""
        panel, fraction = stop_gradient(self.locate(cuts))
        panel, fraction = (
            xp.append(panel, xp.arange(len(self.masses))),
            xp.pad(fraction, (0, len(self.masses))),
        )
        panel, fraction = sorted_pairs(panel, fraction)
        ends = set_at(xp.where(xp.roll(panel, -1) == panel, xp.roll(fraction, -1), 1), -1, 1)
        return self.portion(panel, fraction, ends)

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """The integrals of exp(-sx) and of 1 - exp(-sx), for a vector of s, however fast they oscillate."""
        s, halves, totals = s[:, None], self.widths / 2, self.masses.sum(1)
        is_followed = abs(s) * halves <= _FOLLOWED
        by_nodes, lost = exponential_sums(xp.where(is_followed, s, 0)[..., None], self.points, self.masses)
        inverse = 1 / xp.where(is_followed, 1, s * halves)

        def at_end(masses: Array, edge: Array, step: Array) -> Array:
            series = xp.zeros_like(step)
            for slope in times(masses, _TO_SLOPES).T[::-1]:
                series = (series + slope) * step
            return series * xp.exp(-xp.where(is_followed, 0, s) * edge) / 2

        by_parts = -at_end(self.masses, self.edges[1:], inverse) - at_end(
            self.masses[:, ::-1], self.edges[:-1], -inverse
        )
        return xp.where(is_followed, by_nodes, by_parts).sum(1), xp.where(
            is_followed, lost, totals - by_parts
        ).sum(1)


def exponential_sums(s: Array, points: Array, masses: Array) -> tuple[Array, Array]:
    """The sums of the masses times exp(-sx), and times 1 - exp(-sx), over the last axis."""
    exponent = -s * points
    # A point without mass may lie where the exponential overflows.
    exponent = xp.where((masses == 0) & (exponent.real > 1), 0, exponent)
    return (masses * xp.exp(exponent)).sum(-1), -(masses * xp.expm1(exponent)).sum(-1)
