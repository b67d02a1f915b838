"""The part of the total in which every claim is an atom, with its jumps in their exact places.

Each atom is rounded to its nearest lattice point. Two more transforms weight it by an exponential of the
rounding error, which gives the mean and variance of that error among the sums that land on each point. A
variance of zero means a single jump. Several jumps that share a point are taken as a normal law.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import ndtr, stop_gradient, to_index
from phjax._core.autodiff.primitives import batch_any, with_value
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses.lattice.slices import Complements, step_times
from phjax._losses.lattice.totals import LatticeTotal
from phjax._numerics.lattice_masses import BELOW_ZERO, DAMPING, Spread, roughness, scattered, undamped
from phjax._numerics.special import normal_density, rank

MOST_CLAIMS = 1000  # with more, the summed rounding errors reach beyond the points in `_NEAR`
_NEAR = np.arange(-80, 81)  # the offsets of the lattice points around x that are examined
_NEIGHBOURS = np.arange(-2, 3)
_MANY_POINTS = 64  # fewer are not worth compiling a second reading
_TILT = 0.05  # the exponent, over the spread of the rounding errors; a larger one lets higher cumulants in
_NOISE_ROUNDINGS = 4  # the noise in a mass, in roundings
_CLEAR = 30  # a difference above this many times the noise is real
_SAME = 1e-12  # relative: a sum of atoms this near to x is at x
_NEARLY = 1e-9  # relative: a point this near an atom, or a multiple of their unit, is set to it
_SURE = 1e-7  # relative: a jump whose position is less certain than this is too small to hold a quantile
_TIED = 1e-6  # relative: sums of atoms this close, which no lattice separates, count as equal
_GRAIN = 0.3  # the error of the cdf inside one point's mass, as a fraction of the masses' `roughness`


class Rounding(NamedTuple):
    span: Array  # to a multiple of which each atom is rounded
    # The amount that one point stands for, chosen so that the rounding errors have a mean of zero.
    step: Array
    is_exact: Array


def rounding_of(total: LatticeTotal, span: Array) -> Rounding:
    claims = stop_gradient(total.claims)
    values, masses = claims.atoms
    span = xp.where(claims.unit >= span, claims.unit / xp.floor(claims.unit / span), span)
    places = xp.round(values / span)
    masses = xp.where(places < 1 / epsilon() ** 0.5, masses, 0)
    is_exact = xp.all((abs(values - places * span) <= _SAME * values) | (masses == 0))
    is_coarse = masses @ places * span * 2 <= masses @ values
    return Rounding(span, xp.where(is_exact | is_coarse, span, masses @ values / (masses @ places)), is_exact)


def snapped(total: LatticeTotal, x: Array) -> tuple[Array, Array]:
    """A jump's place has a few roundings in it, and 50 should not come out as 49.999999999999993.

    The second result says whether x was at an atom of the claims, or at a multiple of their unit.
    """
    values, unit, is_exact = total.claims.atoms.values, total.claims.unit, xp.zeros(x.shape, bool)
    for exact in (unit * xp.round(x / unit), values[xp.maximum(rank(values, x * (1 + _NEARLY)) - 1, 0)]):
        is_near = abs(exact - x) <= _NEARLY * x
        x, is_exact = xp.where(is_near, exact, x), is_exact | is_near
    return x, is_exact


def tilt_of(total: LatticeTotal, rounding: Rounding) -> Array:
    return _TILT / (rounding.step * xp.sqrt(1 + total.draws))


def rounded_claims(total: LatticeTotal, rounding: Rounding, tilt: Array, size: int) -> Complements:
    """1 - L of the rounded atoms, three times in a row: without a tilt, and with one of each sign."""
    values, masses = total.claims.atoms
    places = stop_gradient(xp.round(values / rounding.span))
    fits = places < size - BELOW_ZERO
    kept, first = xp.where(fits, masses, 0), to_index(xp.where(fits, places, 0)) + BELOW_ZERO
    left_out = total.claims.continuous + xp.where(fits, 0, masses).sum()

    def at(time: Array, by: Array) -> Array:
        remainders = xp.where(fits, values * total.discount.factor(time) - places * rounding.step, 0)
        gains = kept * xp.expm1(by * remainders)
        return Spread(scattered(first, (kept + gains)[:, None], size), left_out - gains.sum()).complement()

    def complements(start: Array, length: Array) -> Array:
        tilts, times = tilt * np.array([0, 1, -1]), step_times(total, start, length)
        return control.vmap(lambda time: control.vmap(at, (None, 0))(time, tilts).ravel())(times)

    return complements


class Jumps(NamedTuple):
    """The jumps, by lattice point. The first mass is stored less 1, so that rare claims keep their digits."""

    masses: Array
    offsets: Array  # of the mean position from the point
    deviations: Array  # zero for a single jump
    slack: Array  # the error of the offset
    noise: Array  # of the mass, relative
    grain: Array
    before: Array  # the mass of the earlier points, and its moment about the origin
    origin: Array
    step: Array
    other: Array  # the chance that some claim is no atom

    def _looking_around(self, read: Callable[[np.ndarray], Any], x: Array) -> Any:
        """`read(offsets)`. Many points look only at their neighbours if no jump has left its own."""
        if len(x) < _MANY_POINTS:
            return read(_NEAR)
        are_in_place = xp.all((self.deviations == 0) & (abs(self.offsets) + 2 * self.slack < self.step))
        return control.cond(batch_any(~are_in_place), lambda: read(_NEAR), lambda: read(_NEIGHBOURS))

    def _near(self, x: Array, offsets: np.ndarray = _NEAR) -> tuple[Array, Array, Array]:
        """The points around each x, whether they exist, and how far x lies above the mean of each."""
        around = to_index(xp.round(stop_gradient(x - self.origin) / self.step))[:, None] + offsets
        points = xp.clip(around, 0, len(self.masses) - 1)
        return (
            points,
            points == around,
            x[:, None] - (self.origin + points * self.step + self.offsets[points]),
        )

    def _passed(self, x: Array, points: Array, gaps: Array) -> tuple[Array, Array]:
        """The fraction of each point's mass that is at or below x, and the normal deviate of x there."""
        is_single = self.deviations[points] == 0
        z = gaps / xp.where(is_single, 1, self.deviations[points])
        return xp.where(is_single, gaps >= -(self.slack[points] + _SAME * x[:, None]), ndtr(z)), z

    def _is_at(self, x: Array, points: Array, gaps: Array) -> Array:
        """Whether each point holds a single jump, and that lies at x."""
        return (self.deviations[points] == 0) & (abs(gaps) <= 2 * (self.slack[points] + _SAME * x[:, None]))

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """P(Z > x) and E min(Z, x) over this part, and an estimate of the error in the first."""
        return self._looking_around(functools.partial(self._at, x), x)

    def _at(self, x: Array, offsets: np.ndarray) -> tuple[Array, Array, Array]:
        points, exists, gaps = self._near(x, offsets)
        masses, deviations = xp.where(exists, self.masses[points], 0), self.deviations[points]
        is_single, (passed, z) = deviations == 0, self._passed(x, points, gaps)
        bell = xp.where(is_single, 0, normal_density(z))
        mass_before, moment_before = self.before[points[:, 0]].T
        sf = -self.other - mass_before - (masses * passed).sum(1)
        short = (
            (x - self.origin) * mass_before
            - moment_before
            + (masses * (gaps * passed + deviations * bell)).sum(1)
        )
        error_estimate = (self.grain[points] * bell / normal_density(0.0)).max(1)
        return sf, self.origin - x * self.other - short, stop_gradient(error_estimate)

    def mean_up_to(self, x: Array, sized: Array) -> tuple[Array, Array]:
        """Given E[Y; the sum lands there] for each point: E[Y; Z <= x], and E[Y | Z = x] if x is a jump."""
        points, exists, gaps = self._near(x)
        near, is_here = xp.where(exists, sized[points], 0), exists & self._is_at(x, points, gaps)
        before = xp.append(0, xp.cumsum(sized))[points[:, 0]]
        mass, size = (xp.where(is_here, part, 0).sum(1) for part in (self.masses[points], near))
        below = before + (near * self._passed(x, points, gaps)[0]).sum(1)
        return below, xp.where(mass > 0, size / xp.where(mass > 0, mass, 1), 0)

    def error_up_to(self, x: Array, places: Array, squares: Array, tilt: Array) -> Array:
        """The error of `mean_up_to`, where x falls among sums that share a point but differ in Y.

        It is the uneven part of their mass times the deviation of Y among them. `places` and `squares`
        are like `sized`, for Y in steps and for its square.
        """
        points, exists, gaps = self._near(x)
        masses, noise, is_single = self.masses[points], self.noise[points], self.deviations[points] == 0
        mean, square = places[points] / masses, squares[points] / masses
        variance = xp.where(
            square - mean**2 > _CLEAR * noise * (abs(square) + len(self.masses) ** 2), square - mean**2, 0
        )
        may_hide_several = xp.sqrt(_CLEAR * noise) / tilt > _TIED * x[:, None]
        nearness = normal_density(self._passed(x, points, gaps)[1]) / normal_density(0.0)
        is_cut = xp.where(is_single, self._is_at(x, points, gaps) & may_hide_several, nearness)
        uneven = xp.minimum(masses, self.grain[points] / _GRAIN)
        within = xp.where(exists & (masses > 0), is_cut * uneven * xp.sqrt(variance) / 2, 0).max(1)
        # A small jump's position may be too uncertain to tell on which side of x it lies.
        is_here = exists & (masses > 0) & self._is_at(x, points, gaps)
        at_x = xp.take_along_axis(
            mean, xp.argmax(xp.where(is_here, masses, -1), axis=1, keepdims=True), axis=1
        )
        is_unplaced = is_here & (self.slack[points] > _TIED * x[:, None])
        return (within + xp.where(is_unplaced, masses * abs(mean - at_x), 0).sum(1)) * self.step

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """Whether x is at a jump, and the place of that jump."""
        return self._looking_around(functools.partial(self._nearest, x), x)

    def _nearest(self, x: Array, offsets: np.ndarray) -> tuple[Array, Array]:
        points, exists, gaps = self._near(x, offsets)
        is_here = exists & self._is_at(x, points, gaps)
        masses = xp.where(
            is_here & (self.slack[points] > 0) & (self.slack[points] <= _SURE * x[:, None]),
            self.masses[points],
            0,
        )
        heaviest = xp.argmax(masses, axis=1, keepdims=True)
        return masses.max(1) > 0, x - xp.take_along_axis(gaps, heaviest, axis=1)[:, 0]


def no_jumps(count: int) -> Jumps:
    zeros, zero = xp.zeros(count), xp.zeros(())
    return Jumps(
        zeros,
        zeros,
        zeros,
        zeros,
        zeros,
        zeros,
        xp.zeros((count, 2)),
        origin=zero,
        step=xp.ones(()),
        other=zero,
    )


def jumps_of(
    total: LatticeTotal, rounding: Rounding, origin: Array, defects: Array, other: Array, count: int
) -> Jumps:
    """The jumps, from 1 less the total's transform for each of the three rows of `rounded_claims`."""
    plain, up, down = undamped(-defects, count)
    size, tilt, first = 2 * (defects.shape[1] - 1), tilt_of(total, rounding), xp.arange(count) == 0
    rounding_noise = (
        _NOISE_ROUNDINGS * epsilon() * xp.sqrt(1 + total.draws) * xp.exp(DAMPING / size * xp.arange(count))
    )
    whole = stop_gradient(abs(defects[0, 0]))
    images = np.exp(-DAMPING) * stop_gradient(abs(other + xp.cumsum(plain)))
    is_clear = plain + first > _CLEAR * (whole * rounding_noise + images)
    mass = xp.where(is_clear, plain + first, 1)
    rise, fall = (
        xp.log1p(xp.maximum(xp.where(is_clear, other_pass - plain, 0) / mass, -1 / 2))
        for other_pass in (up, down)
    )
    # An aliased sum from the next period has other rounding errors, and adds some variance to a single jump.
    noise = stop_gradient((whole * rounding_noise + _TILT**2 * images) / mass)
    # Where nothing was rounded away the passes differ by noise alone, which must not move a jump.
    is_in_place = rounding.is_exact & (total.e_folds == 0)
    is_several = (rise + fall > _CLEAR * noise) & ~is_in_place
    deviations = xp.where(is_several, xp.sqrt(xp.where(is_several, rise + fall, 1)) / tilt, 0)
    slack = xp.where(
        is_clear, xp.where(rounding.is_exact, epsilon() * rounding.step, noise / _TILT / tilt), 0
    )
    offsets = (rise - fall) / (2 * tilt)
    offsets = with_value(xp.where(is_in_place, 0, offsets), offsets)
    both = xp.stack(
        [plain, plain * rounding.step * xp.arange(count + 0.0) + (plain + first) * offsets], axis=1
    )
    before = xp.pad(xp.cumsum(both[:-1], axis=0), ((1, 0), (0, 0)))
    return Jumps(
        plain,
        offsets,
        deviations,
        slack,
        xp.where(is_clear, noise, np.inf),
        _GRAIN * roughness(plain),
        before,
        origin,
        rounding.step,
        other,
    )
