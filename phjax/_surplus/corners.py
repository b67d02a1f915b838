"""The jumps and corners that a claim law leaves in a function of the surplus, in closed form.

Just after a claim, the function jumps where the claims' survival function does. It has corners where their
limited mean does, and where that of a sum of two atoms does. With these three shapes subtracted, it is smooth
enough to invert.
"""

from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient, top_k
from phjax._core.namespace import xp
from phjax._numerics import dense_inversion
from phjax._numerics.lattice_masses import spread
from phjax._surplus.problem import Surplus
from phjax.laws.tables.tabulated import Tabulated

# The pairs among this many atoms are subtracted; a pair of lighter ones weighs under a hundredth.
_HEAVIEST = 8
_MESH_ATOMS = (
    64  # this many atoms get an edge in a mesh; a lighter one bends a function too little to need it
)
_RESOLVED = 0.5  # a corner is subtracted only if fewer claims than this are expected per lattice point
_ROUNDINGS = 1e-15  # relative: a sum of two atoms so near to x is at x


class Shapes(NamedTuple):
    """The three shapes that are subtracted, as values at points or as transforms."""

    sf: Array
    limited_mean: Array
    pair_limited_mean: Array


def heaviest_atoms(claims: Tabulated, count: int = _HEAVIEST) -> tuple[Array, Array]:
    values, masses = claims.atoms
    masses = xp.where(values > 0, masses, 0)
    chosen = top_k(stop_gradient(masses), min(count, len(masses)))[1]
    return values[chosen], masses[chosen]


def pairs(claims: Tabulated) -> tuple[Array, Array]:
    values, masses = heaviest_atoms(claims)
    return (values[:, None] + values).ravel(), xp.outer(masses, masses).ravel()


def mesh_points(claims: Tabulated) -> Array:
    """The points at which a mesh needs an edge: the heaviest atoms, and the density's corners."""
    return xp.append(heaviest_atoms(claims, _MESH_ATOMS)[0], claims.corners)


def is_resolved(surplus: Surplus, period: Array) -> Array:
    """Whether the lattice resolves a corner. If not, subtracting the corner would itself leave one."""
    frozen = stop_gradient(surplus)
    is_fine = abs(frozen.chain.T).max() / frozen.premium * period / dense_inversion.SIZE < _RESOLVED
    # A layer as wide as the window leaves no corner, and its shape would lose digits.
    return is_fine if surplus.volatility is None else is_fine & (frozen.layer < period)


def transforms(claims: Tabulated, period: Array) -> tuple[Array, Array, Shapes]:
    """The nodes of a window, 1 - L there, and the shapes' transforms."""
    s, span, (values, masses) = (
        dense_inversion.nodes(period),
        period / dense_inversion.SIZE,
        heaviest_atoms(claims),
    )
    complement = dense_inversion.complement(claims.on_lattice(span, dense_inversion.SIZE))
    heavy = dense_inversion.complement(spread(values / span, masses, dense_inversion.SIZE))
    return s, complement, Shapes(complement / s, complement / s**2, heavy * (2 * masses.sum() - heavy) / s**2)


def shapes(claims: Tabulated, x: Array) -> tuple[Shapes, Shapes]:
    """The shapes' values, and their slopes from the right."""
    sums, masses = pairs(claims)
    sf, is_ahead = claims.above(x)[0], sums * (1 - _ROUNDINGS) > x[:, None]
    return (
        Shapes(sf, claims.capped_mean(x), xp.where(is_ahead, x[:, None], sums) @ masses),
        Shapes(-claims.density(x), sf, xp.where(is_ahead, masses, 0).sum(1)),
    )


class Weights(NamedTuple):
    """The coefficients of the shapes in the function just after a claim, for each of its columns."""

    jump: Array
    bend: Array
    pair_bend: Array
    of_value: Array  # the coefficient of the limited mean in the function itself, by phase too

    def after_claim(self, shapes: Shapes, is_resolved: Array) -> Array:
        bends = shapes.limited_mean[:, None] * self.bend + shapes.pair_limited_mean[:, None] * self.pair_bend
        return shapes.sf[:, None] * self.jump + xp.where(is_resolved[..., None], bends, 0)

    def value(self, shapes: Shapes, is_resolved: Array) -> Array:
        return xp.where(is_resolved, shapes.limited_mean, 0)[:, None, None] * self.of_value


def weights(surplus: Surplus, positive: Array, jump: Array, slope_gap: Array) -> Weights:
    """`jump` is the penalty for no deficit less the function at zero, and `slope_gap` the like for slopes."""
    rates = surplus.chain.exits / surplus.premium
    again = -(surplus.chain.restart @ rates) * jump
    return Weights(jump, slope_gap + again * (1 - positive), again, -xp.outer(rates, jump))
