"""The corners that a claim law leaves in a function of the surplus, as a Brownian part rounds them.

If the boundary layer is thin, a lattice cannot tell them from sharp ones. Each is the limited mean of some
point masses, smoothed up to three times over the layer, which is known both as a transform and at points.
"""

from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._numerics import dense_inversion
from phjax._numerics.lattice_masses import spread
from phjax._surplus import corners
from phjax._surplus.boundary_layer import BoundaryLayer
from phjax.laws.parts import Atoms
from phjax.laws.tables.tabulated import Tabulated

_POLE = 1e3  # per typical claim: a greater jump of the density is a pole, which has another shape


class Rounded(NamedTuple):
    """A limited mean and its derivatives. The first axis is for smoothing it once, twice or three times."""

    value: Array
    slope: Array
    curvature: Array  # when smoothed twice


def as_transform(masses: Atoms, width: Array, period: Array) -> Rounded:
    s, size = dense_inversion.nodes(period), dense_inversion.SIZE
    complement = dense_inversion.complement(spread(masses.values / period * size, masses.masses, size))
    once = 1 / (1 + s * width)
    smoothed = complement * xp.stack([once, once * once, once * once * once])
    return Rounded(smoothed / s**2, smoothed / s, smoothed[1])


def at_points(masses: Atoms, width: Array, x: Array) -> Rounded:
    order = xp.argsort(stop_gradient(masses.values))
    places, weights = (
        xp.append(0, masses.values[order]),
        xp.append(masses.masses.sum(), -masses.masses[order]),
    )

    def moved(sums: Array, distance: Array) -> Array:
        """The sums of weight exp(-y) y^k / k! over the places passed, a distance of y widths further on."""
        y = distance / width
        return xp.exp(-y) * xp.stack(
            [sums[0], sums[1] + y * sums[0], sums[2] + y * (sums[1] + y * sums[0] / 2)]
        )

    sums = xp.eye(3, 1) * weights
    for stride in (2**k for k in range((len(places) - 1).bit_length())):
        sums = sums + xp.pad(
            moved(sums[:, :-stride], places[stride:] - places[:-stride]), ((0, 0), (stride, 0))
        )
    last = xp.searchsorted(stop_gradient(places), stop_gradient(x), side="right") - 1
    sums, above = moved(sums[:, last], x - places[last]), xp.cumsum(weights)[last]
    slopes = above - xp.cumsum(sums, axis=0)
    sharp = x * above - xp.cumsum(weights * places)[last]
    return Rounded(sharp - width * xp.cumsum(slopes, axis=0), slopes, sums[1] / width)


def point_masses(claims: Tabulated) -> list[Atoms]:
    """The atoms, the sums of two, and the jumps of the density."""
    panels, count = claims.panels, len(claims.panels.masses)
    ends = panels.height(xp.arange(count), xp.tile(xp.array([0, 1.0]), (count, 1)))
    densities = ends / xp.where(panels.widths > 0, panels.widths, 1)[:, None]
    jumps = xp.append(densities[:, 0], 0) - xp.append(0, densities[:, 1])
    jumps = xp.where(abs(jumps) * claims.scale < _POLE, jumps, 0)
    return [claims.atoms, Atoms(*corners.pairs(claims)), Atoms(panels.edges, jumps)]


def rough_part(claims: Tabulated, layer: BoundaryLayer, penalty_slope: Array, shapes: list[Rounded]) -> Array:
    """By point, derivative and function, from the shapes of the `point_masses`.

    The function has its corners. Its slope has those of the next order too, and so has its curvature.
    """
    surplus, (atoms, pairs, jumps) = layer.surplus, shapes
    rate = surplus.chain.exits[0] / surplus.premium
    climb, bend = surplus.delta / surplus.premium + rate * claims.positive, -rate * layer.jump

    def next_order(atoms: Array, pairs: Array, jumps: Array) -> Array:
        smoothed = 2 * climb * atoms[2] - rate * pairs[2] + jumps[1]
        by_slopes = xp.outer(atoms[0], penalty_slope) + xp.outer(atoms[1], layer.plain_slope)
        return xp.outer(smoothed, bend) + rate * by_slopes

    return xp.stack(
        [
            xp.outer(atoms.value[1], bend),
            xp.outer(atoms.slope[1], bend) + next_order(atoms.value, pairs.value, jumps.value),
            xp.outer(atoms.curvature, bend) + next_order(atoms.slope, pairs.slope, jumps.slope),
        ],
        axis=1,
    )
