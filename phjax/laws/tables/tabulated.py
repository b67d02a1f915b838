"""A claim law as the lattice solvers take it. All laws then have one form, and share compiled code."""

import functools
import math
from typing import Self

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.alerts import Cause
from phjax._core.arguments import Numeric
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._core.settings import epsilon
from phjax._numerics.lattice_masses import Spread, spread, spread_panels
from phjax._numerics.special import versine_and_sine
from phjax.laws.base import Law
from phjax.laws.diagnosis import STATE_THE_OUTLINE, UNFITTED
from phjax.laws.families.parametric import Parametric
from phjax.laws.parts import Atoms
from phjax.laws.tables import rough
from phjax.laws.tables.law_table import LawTable
from phjax.laws.tables.meshing import padded_size, table_of_narrow, table_of_parts

# Below this coefficient of variation, transforms may fail to resolve sums of claims.
NARROW = 0.05
# The atoms' common unit is sought by dividing the heaviest by up to this, in each round.
_MOST_MULTIPLE = 2**14
_FINEST_UNIT = 2.0**-22  # the finest unit that is sought, as a fraction of the heaviest atom
_WHOLE_ROUNDINGS = 8  # a ratio of two atoms within this many roundings of a whole number is one
_CLUSTER = 0.03  # the relative width of a cluster of claims
_OVERTONES = 12  # ripples are sought at a cluster's size divided by 1 up to this


class Tabulated(LawTable, Law):
    """A claim law's table, which stands in a model in place of that law. `as_claim_law` makes one."""

    _static = ("is_smooth",)
    is_smooth: bool  # if so, it is tabulated only because it is nearly constant
    overshoot: Array  # E max(X - x, 0) at the last edge
    corners: Array  # of the density, padded with zeros
    unit: Array  # the amount of which all atoms are multiples, or else the heaviest atom; 0 without atoms
    wavelengths: Array  # at which the density of a sum of claims may ripple
    log_ripples: Array  # the log modulus of a positive claim's characteristic function at those wavelengths

    @classmethod
    def as_claim_law(cls, table: LawTable, overshoot: Array, corners: Array, *, is_smooth: bool) -> Self:
        frozen = stop_gradient(table)
        unit = _unit(*frozen.atoms)
        wavelengths, log_ripples = _ripples(*frozen.nodes(), unit)
        return cls._unchecked(
            **table._fields(),
            is_smooth=is_smooth,
            overshoot=overshoot,
            corners=xp.pad(xp.where(corners < xp.inf, corners, 0), (0, padded_size(corners) - len(corners))),
            unit=unit,
            wavelengths=wavelengths,
            log_ripples=log_ripples,
        )

    @property
    def continuous(self) -> Array:
        """The mass that is not in atoms."""
        return self.panels.masses.sum() + self.truncated_mass

    @property
    def positive(self) -> Array:
        """P(X > 0)."""
        values, masses = self.atoms
        return self.continuous + xp.where(values > 0, masses, 0).sum()

    def on_lattice(
        self, span: Array, size: int, factor: Array | float = 1.0, *, atoms_alone: bool = False
    ) -> Spread:
        """`factor` times a claim. With `atoms_alone`, the rest counts as lying beyond the lattice."""
        (values, masses), zoom = self.atoms, factor / span
        if atoms_alone or not self.has_density:
            found = spread(values * zoom, masses, size)
            return found._replace(truncated_mass=found.truncated_mass + self.continuous)
        panels = self.panels._replace(edges=self.panels.edges * zoom)
        return spread_panels(
            panels, xp.append(values, self.far) * zoom, xp.append(masses, self.truncated_mass), size
        )

    def capped_mean(self, x: Array) -> Array:
        """E min(X, x) for a finite x, with the truncated mass placed at the last edge."""
        truncated = xp.where(x >= self.far, self.truncated_mass * self.far, 0)
        return self.size_below(x) + x * self.above(x)[0] + truncated

    def without_atoms(self) -> "Tabulated":
        return self.replacing(atoms=Atoms(xp.zeros(1), xp.zeros(1)))

    def pdf(self, x: Numeric) -> Array:
        return self.density(x)

    def sf(self, x: Numeric) -> Array:
        return self.above(x)[0]

    def moment(self, k: int) -> Array:
        return _moment(self, k)

    def _excess_moment(self, x: Array, k: int) -> Array:
        """E max(X - x, 0)^k. Beyond the last edge the tail is taken as the power law with the right mean."""
        truncated_mass, far, is_finite = self.truncated_mass, self.far, ~xp.isinf(self.overshoot)
        counts = (truncated_mass > 0) & is_finite & (self.overshoot > 0)
        index = 1 + xp.where(counts, far * truncated_mass, 1) / xp.where(counts, self.overshoot, 1)
        overshoots = [self.overshoot]
        for j in range(2, k + 1):
            exists = ~counts | (index > j * (1 + math.sqrt(epsilon())))
            ratio = j * far / xp.where(counts & exists, index - j, 1)
            is_finite = is_finite & exists
            overshoots.append(xp.where(is_finite, xp.where(is_finite, overshoots[-1], 0) * ratio, xp.inf))
        return self.excess_moment(xp.where(x > far, far, x), k, overshoots)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        return self.transforms(s)

    def _scale(self) -> Array:
        return stop_gradient(self.scale)

    def _may_be_narrow(self) -> bool:
        return False

    def _valid(self) -> Array:
        return xp.array(True)

    def _is_admitted(self) -> bool:
        return True

    def _why_nan(self, name: str) -> list[Cause]:
        if np.isnan(np.asarray(self.panels.masses)).any():
            return [Cause(f"The law of the {name} could not be tabulated. {UNFITTED} {STATE_THE_OUTLINE}")]
        if np.isnan(np.asarray(self.overshoot)):
            return [
                Cause(f"The mean of the {name} is NaN, since their far tail is not known.", is_likely=False)
            ]
        return []


@done_once
@functools.partial(control.traced_once, static_argnums=1)
def _moment(table: Tabulated, k: int) -> Array:
    return table._excess_moment(xp.zeros(()), k)


@functools.partial(on_either_engine, static_argnums=(1,))
def tabulate(law: Law, is_coarse: bool = False) -> Tabulated:
    """A claim law's table, NaN for inadmissible parameters. A coarse one has few panels, perhaps too few."""
    return _tabulated(law, is_narrow=isinstance(law, Parametric), is_coarse=is_coarse)


def tabulate_any(law: Law) -> Tabulated:
    """`tabulate` for any law. A smooth one needs a table too when it stands beside rough ones."""
    if not isinstance(law, Parametric):
        return tabulate(law)

    def table(is_narrow: bool) -> Tabulated:
        return _tabulated(law, is_narrow=is_narrow).replacing(is_smooth=False)

    return control.cond(is_nearly_constant(stop_gradient(law)), lambda: table(True), lambda: table(False))


def is_nearly_constant(law: Law) -> Array:
    return law._bare().var() < (NARROW * law._bare().moment(1)) ** 2


def _tabulated(law: Law, *, is_narrow: bool, is_coarse: bool = False) -> Tabulated:
    if is_narrow:
        table, overshoot, corners = table_of_narrow(law), xp.zeros(()), xp.zeros(1)
    else:
        parts = law._parts()
        table = table_of_parts(parts, is_coarse)
        overshoot, corners = rough.overshoot(parts, table.far, 1), parts.corners()
    panels = table.panels._replace(masses=nan_unless(law._valid(), table.panels.masses))
    return Tabulated.as_claim_law(table.replacing(panels=panels), overshoot, corners, is_smooth=is_narrow)


def _ripples(points: Array, masses: Array, unit: Array) -> tuple[Array, Array]:
    """Likely wavelengths of ripples, from the heaviest cluster and the atoms' unit, and their log moduli."""
    masses = xp.where(points > 0, masses, 0)
    near = xp.where(abs(points / points[xp.argmax(masses)] - 1) < _CLUSTER, masses, 0)
    centre = xp.where(masses.sum() > 0, near @ points / near.sum(), 1)
    wavelengths = xp.append(centre / np.arange(1, _OVERTONES + 1), xp.where(unit > 0, unit, centre))

    def modulus_at(length: Array) -> Array:
        versine, sine = versine_and_sine(points / length)
        return xp.hypot(masses @ (1 - versine), masses @ sine)

    return wavelengths, xp.minimum(xp.log(control.map_rows(modulus_at, wavelengths) / masses.sum()), 0)


def _unit(values: Array, masses: Array) -> Array:
    """The atoms' common unit. Each round finds the least multiple that makes one more atom's ratio whole."""
    counts = (values > 0) & (masses > epsilon() * masses.max())
    heaviest = xp.where(counts.any(), values[xp.argmax(xp.where(counts, masses, 0))], 1)
    ratios, multiples = xp.where(counts, values / heaviest, 1), xp.arange(1.0, _MOST_MULTIPLE + 1)

    def is_whole(x: Array) -> Array:
        return abs(x - xp.round(x)) <= _WHOLE_ROUNDINGS * epsilon() * x

    def refine(parts: Array) -> Array:
        fits = is_whole(ratios[xp.argmin(is_whole(ratios * parts))] * parts * multiples)
        return parts * xp.where(fits.any(), xp.maximum(multiples[xp.argmax(fits)], 2), xp.inf)

    parts = control.while_loop(
        lambda n: (n * _FINEST_UNIT <= 1) & ~is_whole(ratios * n).all(), refine, xp.ones(())
    )
    return xp.where(counts.any(), heaviest / xp.where(parts * _FINEST_UNIT <= 1, parts, 1), 0)
