"""The distribution of the total over one window, from one lattice, with an estimate of its error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_index
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses.lattice import jumps
from phjax._losses.lattice.slices import Complements, defects, spread_claims
from phjax._losses.lattice.totals import LatticeTotal
from phjax._numerics.lattice_masses import (
    BELOW_ZERO,
    DAMPING,
    exponents,
    interpolate,
    interpolated_slope,
    roughness,
    second_difference,
    undamped,
)

# A lattice this short does not keep the sums of atoms apart, but spreads them like all other mass.
COARSE_SIZE = 2**10
FARTHEST = 0.38  # the usable fraction of a period; further out, undoing the damping magnifies rounding
_KEPT = 0.42  # the fraction of a period that the table holds, with a margin for interpolation
UNDISCOUNTED = 1e-6  # a log discount this small moves an atom by less than any tolerance
# Sums of atoms are kept apart only if their chance is at least this fraction of that of any claim.
_LEAST_JUMPS = 1e-13
FINEST_UNIT = 1e-4  # in standard deviations; the finest lattice cannot give a smaller unit its own point
_BEFORE_THE_WINDOW = 0.04  # a fraction of the period at which nothing is read
_NOISE_ROUNDINGS = 4  # the noise of an FFT, in roundings
_KINK_ERROR = 0.7  # the error beside a corner, over its `roughness`
_LOSS = 0.005  # each claim damps a ripple by this times the sixth power of its angle per lattice point
_MOST_LOST = 0.3  # if all the claims damp it by more than this, the lattice hides it
_CLEAR_OF_A_CORNER = 10  # a corner does not affect the lattice this many points away
# Weights that extrapolate four equally spaced values one step back, by a cubic.
_EXTRAPOLATION = np.array([4.0, -6, 4, -1])
_ITS_ERROR = np.array([1.0, -3, 3, -1])  # weights that give the difference between that cubic and a parabola
_ROUNDED_OFF = 5  # a correction above this many error estimates cannot come from a single corner


class LatticeWindow(NamedTuple):
    """Where a lattice lies. Nothing here carries a derivative."""

    origin: Array
    period: Array
    slices: Array


class CdfValues(NamedTuple):
    sf: Array
    limited_mean: Array
    error_estimate: Array  # in sf


class CdfTable(NamedTuple):
    """The distribution from the point -BELOW_ZERO on. `sf` and `limited_mean` leave out the `jumps`."""

    sf: Array  # halfway to the next point
    limited_mean: Array  # at the next point
    error_estimate: Array
    origin: Array
    span: Array
    jumps: jumps.Jumps | None
    has_jumps: Array  # else the sums of atoms are spread like the rest
    is_exact: Array  # whether every sum of atoms has a point of its own

    def position(self, x: Array) -> Array:
        return (x - self.origin) / self.span + BELOW_ZERO

    def continuous_sf(self, x: Array) -> Array:
        return interpolate(self.sf, self.position(x) - 1 / 2)

    def density(self, x: Array) -> Array:
        return -interpolated_slope(self.sf, self.position(x) - 1 / 2) / self.span

    def continuous_error(self, x: Array) -> Array:
        return self.error_estimate[xp.clip(to_index(self.position(x)), 0, len(self.error_estimate) - 1)]

    def nearest_jump(self, x: Array) -> tuple[Array, Array]:
        return (xp.zeros(x.shape, bool), x) if self.jumps is None else self.jumps.nearest(x)

    def at(self, x: Array) -> CdfValues:
        sf, limited_mean, error_estimate = (xp.zeros_like(x),) * 3 if self.jumps is None else self.jumps.at(x)
        limited_mean = limited_mean + interpolate(self.limited_mean, self.position(x) - 1)
        return CdfValues(sf + self.continuous_sf(x), limited_mean, error_estimate + self.continuous_error(x))

    def sharpened(self, plain: CdfValues, x: Array, is_wanted: Array) -> CdfValues:
        return when_needed(is_wanted, lambda: self._across_a_corner(plain, x), plain)

    def _across_a_corner(self, plain: CdfValues, x: Array) -> CdfValues:
        """A jump in the density is a corner in sf, which the lattice rounds off.

        Extrapolate from both sides.
        """
        direct = self.continuous_sf(x)
        points = x + self.span * _CLEAR_OF_A_CORNER * np.outer([-1, 1], [1, 2, 3, 4])[..., None]
        sides, noise = (
            read(points.ravel()).reshape(points.shape) for read in (self.continuous_sf, self.continuous_error)
        )
        left, right = xp.tensordot(_EXTRAPOLATION, sides, (0, 1))
        is_convex = sides[1, 1] - sides[1, 0] > sides[0, 0] - sides[0, 1]
        met = xp.where(is_convex, xp.maximum(left, right), xp.minimum(left, right))
        error_estimate = (
            abs(xp.tensordot(_ITS_ERROR, sides, (0, 1))) + xp.tensordot(abs(_EXTRAPOLATION), noise, (0, 1))
        ).max(0)
        own = self.continuous_error(x)
        is_better = (
            (error_estimate < own) & (abs(met - direct) <= _ROUNDED_OFF * own) & (points[0, -1] > self.origin)
        )
        return plain._replace(
            sf=plain.sf + xp.where(is_better, met - direct, 0),
            error_estimate=plain.error_estimate + xp.where(is_better, error_estimate - own, 0),
        )


def cdf_table_of(total: LatticeTotal, window: LatticeWindow, size: int) -> CdfTable:
    span, count, s = window.period / size, int(_KEPT * size), exponents(size)
    points = xp.floor(window.origin / span)
    whole = defects(total, lambda line: spread_claims(line, span, size), s * points, window.slices)
    rounding = jumps.rounding_of(total, span)

    is_apart = has_jumps(total, rounding) & (size > COARSE_SIZE)
    change, mass, found = 0 * s, xp.ones(()), None
    if total.leaves_out_jumps is not None:
        change, mass = when_needed(
            total.leaves_out_jumps, lambda: _spread_atoms(total, window, size), (change, mass)
        )
        is_apart = xp.array(False)
    elif size > COARSE_SIZE and not total.claims.is_smooth:
        change, mass, found = control.cond(
            is_apart,
            lambda: sums_of_atoms(total, window, size),
            lambda: (change, mass, jumps.no_jumps(count)),
        )
    tails = undamped((whole + change) / -xp.expm1(-s), count, BELOW_ZERO)
    # As in `at_midpoints`, these sums need Euler and Maclaurin's corrections.
    second = second_difference(tails)
    areas = xp.cumsum(tails + second / 12 - second_difference(second) / 240)
    growth = xp.exp(DAMPING / size * xp.arange(-BELOW_ZERO, count + 0.0))
    noise = _NOISE_ROUNDINGS * epsilon() * growth * abs(stop_gradient(whole[0]))
    error_estimate = _KINK_ERROR * roughness(tails) + noise
    return CdfTable(
        at_midpoints(tails),
        (points * mass + areas) * span,
        error_estimate,
        points * span,
        span,
        found,
        is_apart,
        is_apart & rounding.is_exact,
    )


def sums_of_atoms(total: LatticeTotal, window: LatticeWindow, size: int) -> tuple[Array, Array, jumps.Jumps]:
    """The outcomes in which every claim is an atom.

    The results are what leaving them out adds to 1 less the transform, the chance of the other outcomes, and
    their jumps.
    """
    span, s = window.period / size, exponents(size)
    rounding = jumps.rounding_of(total, span)
    points, first = xp.floor(window.origin / span), xp.floor(window.origin / rounding.step)
    found = defects(
        total,
        atom_complements(total, rounding, span, size),
        xp.concatenate([s * points, xp.tile(s * first, 3), xp.zeros(1)]),
        window.slices,
    )
    by_pass, other = found[:-1].reshape(4, -1), found[-1].real
    sums = jumps.jumps_of(total, rounding, first * rounding.step, by_pass[1:], other, int(_KEPT * size))
    return other - by_pass[0], other, sums


def _spread_atoms(total: LatticeTotal, window: LatticeWindow, size: int) -> tuple[Array, Array]:
    """The first two results of `sums_of_atoms`, at a quarter of the cost."""
    span = window.period / size

    def complements(line: LatticeTotal) -> Complements:
        atoms = spread_claims(line, span, size, atoms_alone=True)

        def in_slice(start: Array, length: Array) -> Array:
            rows = atoms(start, length)
            return xp.column_stack([rows, xp.full(len(rows), line.claims.continuous)])

        return in_slice

    log_factor = xp.append(exponents(size) * xp.floor(window.origin / span), 0)
    found = defects(total, complements, log_factor, window.slices)
    change, other = found[-1].real - found[:-1], found[-1].real
    # Where the atoms all lie before the window, taking them out would only add rounding to a heavy tail.
    tails = undamped(stop_gradient(change) / -xp.expm1(-exponents(size)), int(_BEFORE_THE_WINDOW * size))
    is_felt = ~(abs(tails[-BELOW_ZERO:]).max() <= _LEAST_JUMPS * abs(stop_gradient(tails[0])))
    return xp.where(is_felt, change, 0), xp.where(is_felt, other, 1)


def at_midpoints(sums: Array) -> Array:
    """From running sums of a density's samples, its integrals up to halfway to each next point."""
    second = second_difference(sums)
    return sums + second / 24 - 17 * second_difference(second) / 5760


def atom_complements(
    total: LatticeTotal, rounding: jumps.Rounding, span: Array, size: int
) -> Callable[[LatticeTotal], Complements]:
    """1 - L of a line's atoms in a row: spread, the three of `rounded_claims`, and the continuous mass."""
    tilt = jumps.tilt_of(total, rounding)

    def complements(line: LatticeTotal) -> Complements:
        atoms = spread_claims(line, span, size, atoms_alone=True)
        rounded = jumps.rounded_claims(line, rounding, tilt, size)

        def in_slice(start: Array, length: Array) -> Array:
            rows = atoms(start, length)
            return xp.column_stack([rows, rounded(start, length), xp.full(len(rows), line.claims.continuous)])

        return in_slice

    return complements


def has_jumps(total: LatticeTotal, rounding: jumps.Rounding) -> Array:
    """Whether to keep the sums of atoms apart, by the chance that all claims are atoms. Bursts raise it."""
    claims = stop_gradient(total.claims)
    fraction = claims.continuous / claims.positive
    is_likely = (claims.unit > 0) & (total.draws * fraction / total.bursts < -np.log(_LEAST_JUMPS))
    return (
        is_likely & (total.e_folds <= UNDISCOUNTED) & (rounding.is_exact | (total.draws <= jumps.MOST_CLAIMS))
    )


def deviation_of_atoms(total: LatticeTotal) -> Array:
    """The standard deviation of the sum of the claims that are atoms, were their number Poisson."""
    values, masses = total.claims.atoms
    return xp.sqrt(total.extent.claims * masses @ values**2)


def unseen_ripple(total: LatticeTotal, cdf_table: CdfTable, x: Array) -> Array:
    """The distance by which ripples too fine for the lattice could move a quantile at x.

    Claims that cluster at multiples of one amount leave ripples in the total's density. A lattice that
    smooths them away shows no sign of it.
    """
    claims = total.claims
    points, masses = claims.nodes()
    size = (
        masses @ xp.minimum(points, cdf_table.origin + cdf_table.span * len(cdf_table.sf)) / claims.positive
    )
    draws = xp.maximum(x[:, None] / xp.maximum(size, claims.wavelengths), 1)
    turn = 2 * np.pi / claims.wavelengths
    # Discounting blurs the ripples, though less so if the claims come at regular times.
    regularity = xp.minimum(total.variations.min(), 1) if total.is_sliced else 1
    blur = xp.log1p((turn * size * total.e_folds) ** 2 * regularity / 12) / 2
    is_unseen = (draws * _LOSS * (turn * cdf_table.span) ** 6 > _MOST_LOST) & ~cdf_table.is_exact
    if total.leaves_out_jumps is not None:
        # A law has no room for steps this fine, and holds the smooth curve through them.
        is_unseen = is_unseen & (claims.wavelengths >= FINEST_UNIT * deviation_of_atoms(total))[None]
    return xp.where(is_unseen, xp.exp(draws * (claims.log_ripples - blur)) * claims.wavelengths / 2, 0).max(1)
