"""A law that a solver has worked out, held as numbers: its atoms, and the survival function of the rest."""

from typing import ClassVar

from jax import Array

from phjax._core.alerts import Cause
from phjax._core.arguments import Numeric
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import not_negative
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.log_panels import LogPanels
from phjax._numerics.roots import implicit_root
from phjax._numerics.special import rank
from phjax.laws.base import Law
from phjax.laws.excess import excess_moment
from phjax.laws.operations.composite import Composite
from phjax.laws.outline import Outline, Tail
from phjax.laws.parts import TIE_ROUNDINGS, Atoms, Parts, Stretch, sums_from

_FAR_TAIL = (
    "Below a chance of about 1e-9 the law of a total is only an asymptote, and a high moment or a transform "
    "of a law that is built from it may rest on that."
)


def level_of(log_sf: Array) -> Array:
    """What the table holds. It is about the cdf in the body, and grows slowly in any tail."""
    return xp.log1p(-log_sf)


class SurvivalTable(Law):
    """A law with a density, from `level_of` its survival function on panels. Build it with `_unchecked`."""

    edges: Array
    powers: Array
    doubts: Array  # by panel, a bound on the relative error of the survival function
    corners: Array  # the true ones first, and then the other edges; padded with inf
    heavy: Array  # 1 if the law has no mgf right of zero

    _event_ranks: ClassVar[dict[str, int]] = {"edges": 1, "powers": 2, "doubts": 1, "corners": 1, "heavy": 0}
    _tail = Tail.BY_PARAMETERS

    def logsf(self, x: Numeric) -> Array:
        level = not_negative(over_points(self._panels().value, x))
        return xp.where(x < self.edges[-1], -xp.expm1(level), -xp.inf)

    def pdf(self, x: Numeric) -> Array:
        level, slope = over_points(self._panels().value_and_slope, x)
        return xp.exp(level - xp.expm1(level)) * not_negative(slope)

    def logpdf(self, x: Numeric) -> Array:
        level, slope = over_points(self._panels().value_and_slope, x)
        return xp.where(slope > 0, level - xp.expm1(level) + xp.log(xp.where(slope > 0, slope, 1)), -xp.inf)

    def quantile(self, p: Numeric) -> Array:
        return self._parts().at_its_level(self._where_sf_is(stop_gradient(1 - p)), p)

    def _panels(self) -> LogPanels:
        return LogPanels(self.edges, self.powers)

    def _where_sf_is(self, sf: Array) -> Array:
        panels = self._panels()
        knots = panels.knots()
        return over_points(lambda some: panels.inverse(knots, level_of(xp.log(xp.clip(some, tiny(), 1)))), sf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        logsf = self._bare().logsf(x)
        return -xp.expm1(logsf), xp.exp(logsf)

    def _smooth_excess_moment(self, x: Array, k: int) -> Array:
        return excess_moment(self._bare(), x, k, may_bend=True)

    def _doubt(self, x: Array) -> Array:
        return self.doubts[xp.clip(rank(self.edges, x) - 1, 0, len(self.doubts) - 1)]

    def _outline(self) -> Outline:
        return Outline(lowest=self.edges[0], corners=self.corners)

    def _is_rough(self) -> bool:
        return True

    def _typical(self) -> Array:
        return self.edges[1]

    def _diverges(self, s: Array) -> Array:
        return (s > 0) & (self.heavy > 0)

    def _valid(self) -> Array:
        return ~xp.isnan(self.powers).any()

    def _why_nan(self, name: str) -> list[Cause]:
        return [Cause(_FAR_TAIL, is_likely=False)]


class SolvedLaw(Composite):
    """Build it with `_unchecked`. The table has the mass `_weight`, and is cut off at `_top`."""

    _table: SurvivalTable
    _weight: Array
    _top: Array
    _values: Array
    _masses: Array

    _event_ranks: ClassVar[dict[str, int]] = {"_weight": 0, "_top": 0, "_values": 1, "_masses": 1}

    def quantile(self, p: Numeric) -> Array:
        """The first atom that reaches the level, unless the density does so before it."""
        parts, level = stop_gradient((self._parts(), p))
        (stretch,), (values, masses), table = parts.stretches, parts.atoms, stop_gradient(self._table)
        above = sums_from(masses)
        after = above[1:] + stretch.mass(values, stretch.high)
        atom = xp.searchsorted(-after, level - 1 - TIE_ROUNDINGS * epsilon())
        cut_off = table._everywhere("sf", stretch.high)
        between = table._where_sf_is((1 - level - above[atom]) / xp.maximum(stretch.weight, tiny()) + cut_off)
        is_between = 1 - level > above[atom]
        nearest = xp.append(self._values, self._top)[atom]
        is_between = is_between & (between < nearest)
        between = xp.where(is_between, between, table.edges[1])
        return xp.where(is_between, implicit_root(_shortfall, (self, p, atom, is_between), between), nearest)

    def _build(self) -> Parts:
        is_cut = self._top < xp.inf
        kept = xp.where(is_cut, self._table._everywhere("cdf", xp.where(is_cut, self._top, 1)), 1)
        weight = xp.where(kept > 0, self._weight / xp.where(kept > 0, kept, 1), 0)
        stretch = Stretch(self._table, self._table.edges[0], self._top, weight)
        return Parts((stretch,), Atoms(self._values, self._masses))

    def _typical(self) -> Array:
        return self._table.edges[1]

    def _is_coherent(self) -> Array:
        return ~xp.isnan(self._weight + self._masses.sum())


def _shortfall(given: tuple[SolvedLaw, Array, Array, Array], x: Array) -> Array:
    """The level less the cdf, below these atoms. `Parts.at_its_level` would evaluate the table four times."""
    law, p, atom, is_between = given
    (stretch,), atoms = law._parts()
    sf = stretch.weight * (law._table._bare().sf(x) - law._table._everywhere("sf", law._top))
    return xp.where(is_between, p - 1 + sf + sums_from(atoms.masses)[atom], x)
