"""A measure read off a lattice, and its error, by a second lattice and by the first one's own estimate."""

from typing import NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.namespace import xp
from phjax._losses.lattice.cdf_table import FARTHEST, CdfTable, LatticeWindow, unseen_ripple
from phjax._losses.lattice.totals import LatticeTotal
from phjax._losses.measure import Measure

NEAREST = 0.06  # the least usable fraction of a period; nearer the origin a lattice is too coarse
# The documented tolerance of each `Measure`: absolute for sf and cdf, of a typical density for pdf, of the
# mean for the stop-loss premium, and relative for the quantile and TVaR.
TOLERANCES = (1e-6, 1e-6, 1e-4, 1e-6, 1e-5, 1e-5)
_HALVINGS = 52
_TVAR_SLACK = 100  # a TVaR is stationary in its quantile, which may therefore be out by this many tolerances
_CLEARLY = 100  # a gap between the two lattices above this many error estimates comes from the time slices
_TIE = 1e-9  # a level within this fraction of the nearer tail from the top of a jump belongs to that jump
# Among jumps too dense for the finest lattice, the value may be that of a point this close, relatively.
_BESIDE = 2e-5


class LatticeReading(NamedTuple):
    x: Array
    value: Array  # sf, the density or the limited mean, as the measure needs
    is_jump: Array
    is_good: Array  # within the fraction of the tolerance that was asked
    lacks_slices: Array  # whether more time slices would help, and not a finer span


def value_at(cdf_table: CdfTable, measure: Array | Measure, x: Array) -> Array:
    values = cdf_table.at(x)
    return _needed(measure, values.sf, cdf_table.density(x), values.limited_mean)


def _needed(measure: Array | Measure, sf: Array, density: Array, limited_mean: Array) -> Array:
    return xp.where(measure <= Measure.CDF, sf, xp.where(measure == Measure.PDF, density, limited_mean))


def root(cdf_table: CdfTable, window: LatticeWindow, target: Array, any_claim: Array) -> Array:
    """The least x in the window at which sf is at most the target, or else an end of the window."""
    level = tied(target, any_claim)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_reached = cdf_table.at(middle).sf <= level
        return xp.where(is_reached, ends[0], middle), xp.where(is_reached, middle, ends[1])

    low, high = (
        xp.full_like(target, window.origin + fraction * window.period) for fraction in (NEAREST / 2, FARTHEST)
    )
    return control.fori_loop(0, _HALVINGS, halve, (low, high))[1]


def tied(target: Array, any_claim: Array) -> Array:
    return target + _TIE * xp.minimum(target, any_claim - target)


class Question(NamedTuple):
    total: LatticeTotal
    measure: Array | Measure
    target: Array  # 1 - p, for levels
    any_claim: Array
    mean: Array
    bounds: tuple[Array, Array]  # the origin and the start

    @property
    def seeks(self) -> Array:
        return xp.asarray(self.measure >= Measure.QUANTILE)

    def read(
        self, cdf_tables: CdfTable, x: Array, fraction: Array, is_finest: Array, could_be_exact: Array
    ) -> LatticeReading:
        """`cdf_tables` holds the lattice and its check. The error may be this fraction of the tolerance."""
        measure, fine = self.measure, jax.tree.map(lambda both: both[0], cdf_tables)
        allowed = fraction * xp.array(TOLERANCES)[measure]
        is_jump, place = fine.nearest_jump(x)
        is_jump = is_jump & self.seeks
        x = xp.where(is_jump, place, x)
        ripple = unseen_ripple(self.total, fine, x)
        reach = xp.where(self.seeks, xp.maximum(allowed * x - ripple, 0), _BESIDE * x)
        reach = xp.where(measure == Measure.TVAR, _TVAR_SLACK * allowed * x, reach)
        around = xp.concatenate([x - reach, x, x + reach])
        values = control.vmap(lambda one: one.sharpened(one.at(around), around, is_finest))(cdf_tables)
        sf, limited, error_estimate = (part.reshape(2, 3, -1) for part in values)
        density, fall = control.vmap(CdfTable.density, (0, None))(cdf_tables, x), sf[0, 0] - sf[0, 2]

        def error(values: Array, own: Array) -> Array:
            return abs(values[0] - values[1]) + own

        slope = abs(fall) / (2 * _BESIDE * x)
        hidden = xp.where(ripple > 0, ripple * xp.maximum(slope, abs(density[0])), 0)
        of_sf, of_limited = (
            error(sf[:, 1], error_estimate[0, 1] + hidden),
            error(limited[:, 1], error_estimate[0, 1] * fine.span),
        )
        has_atoms = is_finest & (self.total.claims.unit > 0)
        # For a given height, a shorter ripple is steeper.
        of_density = error(
            density,
            fine.continuous_error(x) / fine.span
            + ripple / self.total.claims.wavelengths[0] * abs(density[0]),
        )
        level = tied(self.target, self.any_claim)
        brackets = xp.all(
            (sf[:, 0] - error_estimate[0, 0] > level) & (sf[:, 2] + error_estimate[0, 2] <= level), axis=0
        )
        is_good = xp.select(
            [
                measure <= Measure.CDF,
                measure == Measure.PDF,
                measure == Measure.STOP_LOSS,
                measure == Measure.QUANTILE,
            ],
            [
                of_sf <= allowed * self.any_claim + xp.where(has_atoms, fall, 0),
                of_density <= allowed * (abs(density[0]) + self.any_claim / (x + self.total.claims.scale)),
                of_limited <= allowed * self.mean,
                xp.ones_like(brackets),
            ],
            of_limited + abs(sf[0, 1] - self.target) * ~is_jump * reach
            <= allowed * (x * self.target + self.mean - limited[0, 1]),
        )
        is_good = is_good & (brackets | ~self.seeks)
        # If a finer lattice would give the quantile exactly, as a multiple of the atoms' unit, go on to it.
        is_good = is_good & (~self.seeks | is_finest | fine.is_exact | ~could_be_exact)
        value = _needed(measure, sf[0, 1], density[0], limited[0, 1])
        is_smooth = error_estimate[0, 1] * _CLEARLY < abs(sf[0, 1] - sf[1, 1])
        return LatticeReading(
            x, value, is_jump, is_good, is_smooth & self.total.is_sliced & (self.total.e_folds > 0)
        )
