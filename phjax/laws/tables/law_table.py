"""A law as numbers alone: its atoms, its density on panels, and the mass beyond the last of them."""

import math
from typing import Any, Self

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable
from phjax._core.settings import epsilon
from phjax._numerics.panels import Panels, exponential_sums
from phjax.laws.parts import Atoms, sums_from

_ENTRIES_AT_ONCE = 2**18  # points times nodes, to stay in the cache
# The misfits may be this power of rounding, since they far overstate the error of a smooth integral.
_MISFIT_POWER = 0.35


class LawTable(Immutable):
    """Build one with `_unchecked`. `Tabulated` adds what the solvers need of a claim law."""

    panels: Panels
    atoms: Atoms
    truncated_mass: Array  # the mass past the last edge, which is far below rounding
    misfits: Array  # by panel, a bound on the mass that its polynomial puts in the wrong place
    scale: Array  # about the median of the values above zero

    def replacing(self, **fields: Any) -> Self:
        return self._unchecked(**self._fields() | fields)

    @property
    def has_density(self) -> bool:
        return len(self.misfits) > 1

    @property
    def far(self) -> Array:
        return self.panels.edges[-1]

    def nodes(self, cuts: Array | None = None) -> tuple[Array, Array]:
        """Points and masses for the expectation of a function that is smooth between edges and cuts."""
        points, masses = self.panels.points, self.panels.masses
        if cuts is not None and self.has_density:
            points, masses = self.panels.cut_at(cuts)
        return (
            xp.concatenate([points.ravel(), self.atoms.values, self.far[None]]),
            xp.concatenate([masses.ravel(), self.atoms.masses, self.truncated_mass[None]]),
        )

    def density(self, x: Array) -> Array:
        def at(points: Array) -> Array:
            panel, fraction = self.panels.locate(points)
            inside = (points >= self.panels.edges[0]) & (points < self.far)
            height = self.panels.height(panel, fraction[:, None])[:, 0]
            return xp.where(inside, height / xp.where(inside, self.panels.widths[panel], 1), 0)

        return over_points(at, x)

    def above(self, x: Array) -> tuple[Array, Array]:
        """P(X > x) and E[X; X > x], with the truncated mass placed at the last edge."""

        def at(points: Array) -> tuple[Array, Array]:
            panel, fraction = self.panels.locate(points)
            nodes, masses = self.panels.portion(panel, fraction, xp.ones_like(fraction))
            whole, atoms, rank = self.panels, self.atoms, self.atoms.rank(points)
            mass = masses.sum(1) + sums_from(whole.masses.sum(1))[panel + 1] + sums_from(atoms.masses)[rank]
            size = (nodes * masses).sum(1) + sums_from((whole.masses * whole.points).sum(1))[panel + 1]
            truncated = xp.where(points < self.far, self.truncated_mass, 0)
            return mass + truncated, size + sums_from(atoms.masses * atoms.values)[
                rank
            ] + truncated * self.far

        return over_points(at, x)

    def size_below(self, x: Array) -> Array:
        """E[X; X <= x], for x up to the last edge."""

        def at(points: Array) -> Array:
            panel, fraction = self.panels.locate(points)
            nodes, masses = self.panels.portion(panel, xp.zeros_like(fraction), fraction)
            before = xp.append(0, xp.cumsum((self.panels.masses * self.panels.points).sum(1)))[panel]
            sizes = self.atoms._replace(masses=self.atoms.masses * self.atoms.values)
            return (nodes * masses).sum(1) + before + sizes.below(points)

        return over_points(at, x)

    def excess_moment(self, x: Array, k: int, overshoots: list[Array]) -> Array:
        """E max(X - x, 0)^k for x up to the last edge, given those of orders 1 to k over that edge."""
        if k == 1:
            mass, size = self.above(x)
            return size - x * mass + overshoots[0]

        def at(points: Array) -> Array:
            panel, fraction = self.panels.locate(points)
            nodes, masses = self.panels.portion(panel, fraction, xp.ones_like(fraction))
            start, later = points[:, None], xp.arange(len(self.misfits)) > panel[:, None]

            def power_sum(values: Array, weights: Array) -> Array:
                is_in_range = stop_gradient(values) ** k < xp.inf
                return (weights * xp.where(is_in_range | (weights != 0), xp.maximum(values, 0), 0) ** k).sum(
                    -1
                )

            whole = power_sum(
                self.panels.points - start[..., None], self.panels.masses * later[..., None]
            ).sum(1)
            total = (
                whole
                + power_sum(nodes - start, masses)
                + power_sum(self.atoms.values - start, self.atoms.masses)
            )
            error_estimate = power_sum(self.panels.edges[1:] - start, self.misfits * later)
            for j, overshoot in enumerate([self.truncated_mass, *overshoots]):
                is_in_range = stop_gradient(self.far) ** (k - j) < xp.inf
                gap = xp.where((is_in_range | (overshoot > 0)) & (overshoot < xp.inf), self.far - points, 1)
                total = total + math.comb(k, j) * gap ** (k - j) * overshoot
            return nan_unless(error_estimate <= epsilon() ** _MISFIT_POWER * total, total)

        return over_points(at, x, points_at_once=self._at_once)

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """L(s) and 1 - L(s). Left of the axis they hold for a bounded law alone."""

        def at(points: Array) -> tuple[Array, Array]:
            values, masses = (
                xp.append(self.atoms.values, self.far),
                xp.append(self.atoms.masses, self.truncated_mass),
            )
            smooth, discrete = (
                self.panels.transforms(points),
                exponential_sums(points[:, None], values, masses),
            )
            # For negative s, exp(-sx) may magnify panels that were too light to be fitted well.
            growth = stop_gradient(xp.minimum(points.real, 0))[:, None]
            error_estimate = exponential_sums(growth, self.panels.edges[1:], self.misfits)[0]
            size = exponential_sums(growth, *self.nodes())[0]
            is_sound = (growth[:, 0] == 0) | (error_estimate <= epsilon() ** _MISFIT_POWER * size)
            return nan_unless(is_sound, smooth[0] + discrete[0]), nan_unless(
                is_sound, smooth[1] + discrete[1]
            )

        return over_points(at, s, points_at_once=self._at_once)

    @property
    def _at_once(self) -> int:
        return max(1, _ENTRIES_AT_ONCE // (self.panels.masses.size + self.atoms.masses.size))


def law_table(panels: Panels, atoms: Atoms, truncated_mass: Array, misfits: Array, scale: Array) -> LawTable:
    return LawTable._unchecked(
        panels=panels, atoms=atoms, truncated_mass=truncated_mass, misfits=misfits, scale=scale
    )
