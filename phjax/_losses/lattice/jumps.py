"""The part of the total in which every claim is an atom, with its jumps in their exact places.

Each atom goes to its nearest point. Two more passes weight it by an exponential of what was rounded
away, and so give the mean and variance of that remainder among the sums that land on each point.
No variance means a single jump. Several that share a point count as a normal law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from phjax._core.precision import epsilon
from phjax._core.primitives import with_value
from phjax._losses.lattice.slices import Complements, step_times
from phjax._losses.lattice.totals import Total
from phjax._numerics.lattice import BELOW_ZERO, DAMPING, Spread, roughness, scattered, undamped

MOST_CLAIMS = 1000  # with more, the remainders reach further than the points that are looked at
_NEAR = np.arange(-80, 81)
_TILT = 0.05  # over the remainders' spread: the variance keeps its digits, and higher cumulants stay out
_NOISE_ROUNDINGS, _CLEAR = 4, 30  # of a mass, and the multiple of that above which a difference is real
_SAME = 1e-12  # relative: a sum of atoms this near to x is at x
_SURE = 1e-7  # relative: a jump whose place is known less well is too faint to hold a quantile
_GRAIN = 0.3  # of the unevenness of the masses, the error of a cdf within one of them


class Rounding(NamedTuple):
    span: Array  # to a multiple of which each atom is rounded
    step: Array  # the amount that a point stands for, such that the remainders have a mean of zero
    is_exact: Array


def rounding_of(total: Total, span: Array) -> Rounding:
    claims = lax.stop_gradient(total.claims)
    values, masses = claims.pieces.atoms
    span = jnp.where(claims.unit >= span, claims.unit / jnp.floor(claims.unit / span), span)
    places = jnp.round(values / span)
    masses = jnp.where(places < 1 / epsilon() ** 0.5, masses, 0)
    is_exact = jnp.all((abs(values - places * span) <= _SAME * values) | (masses == 0))
    is_coarse = masses @ places * span * 2 <= masses @ values
    return Rounding(
        span, jnp.where(is_exact | is_coarse, span, masses @ values / (masses @ places)), is_exact
    )


def tilt_of(total: Total, rounding: Rounding) -> Array:
    return _TILT / (rounding.step * jnp.sqrt(1 + total.draws))


def rounded_claims(total: Total, rounding: Rounding, tilt: Array, size: int) -> Complements:
    """Three complements in a row: without a tilt, and with one of each sign."""
    values, masses = total.claims.pieces.atoms
    places = lax.stop_gradient(jnp.round(values / rounding.span))
    fits = places < size - BELOW_ZERO
    kept, first = jnp.where(fits, masses, 0), jnp.where(fits, places, 0).astype(int) + BELOW_ZERO
    left_out = total.claims.continuous + jnp.where(fits, 0, masses).sum()

    def at(time: Array, by: Array) -> Array:
        remainders = jnp.where(fits, values * total.discount.factor(time) - places * rounding.step, 0)
        gains = kept * jnp.expm1(by * remainders)
        return Spread(scattered(first, (kept + gains)[:, None], size), left_out - gains.sum()).complement()

    def complements(start: Array, length: Array) -> Array:
        tilts, times = tilt * np.array([0, 1, -1]), step_times(total, start, length)
        return jax.vmap(lambda time: jax.vmap(at, (None, 0))(time, tilts).ravel())(times)

    return complements


class Jumps(NamedTuple):
    """By point of the lattice. The first mass is less 1, so that rare claims keep their digits."""

    masses: Array
    offsets: Array  # of the mean from the point
    deviations: Array  # zero for a single jump
    slack: Array  # by how much the offset may be out
    grain: Array
    before: Array  # the mass of the earlier points, and its moment about the origin
    origin: Array
    step: Array
    other: Array  # the chance that some claim is no atom

    def _near(self, x: Array) -> tuple[Array, Array, Array]:
        """The points around each x, whether they exist, and how far x lies above the mean of each."""
        around = jnp.round(lax.stop_gradient(x - self.origin) / self.step).astype(int)[:, None] + _NEAR
        points = jnp.clip(around, 0, len(self.masses) - 1)
        return (
            points,
            points == around,
            x[:, None] - (self.origin + points * self.step + self.offsets[points]),
        )

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """P(Z > x) and E min(Z, x) over this part, and the doubt in the first."""
        points, exists, gaps = self._near(x)
        masses, deviations = jnp.where(exists, self.masses[points], 0), self.deviations[points]
        is_single = deviations == 0
        z = gaps / jnp.where(is_single, 1, deviations)
        is_passed = gaps >= -(self.slack[points] + _SAME * x[:, None])
        passed = jnp.where(is_single, is_passed, stats.norm.cdf(z))
        bell = jnp.where(is_single, 0, stats.norm.pdf(z))
        mass_before, moment_before = self.before[points[:, 0]].T
        sf = -self.other - mass_before - (masses * passed).sum(1)
        short = (
            (x - self.origin) * mass_before
            - moment_before
            + (masses * (gaps * passed + deviations * bell)).sum(1)
        )
        doubt = (self.grain[points] * bell / stats.norm.pdf(0)).max(1)
        return sf, self.origin - x * self.other - short, lax.stop_gradient(doubt)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """Whether x is at a jump, and the place of that jump."""
        points, exists, gaps = self._near(x)
        is_here = (
            exists
            & (self.deviations[points] == 0)
            & (abs(gaps) <= 2 * (self.slack[points] + _SAME * x[:, None]))
        )
        masses = jnp.where(
            is_here & (self.slack[points] > 0) & (self.slack[points] <= _SURE * x[:, None]),
            self.masses[points],
            0,
        )
        heaviest = jnp.argmax(masses, axis=1, keepdims=True)
        return masses.max(1) > 0, x - jnp.take_along_axis(gaps, heaviest, axis=1)[:, 0]


def no_jumps(count: int) -> Jumps:
    zeros, zero = jnp.zeros(count), jnp.zeros(())
    return Jumps(
        zeros, zeros, zeros, zeros, zeros, jnp.zeros((count, 2)), origin=zero, step=jnp.ones(()), other=zero
    )


def jumps_of(
    total: Total, rounding: Rounding, origin: Array, defects: Array, other: Array, count: int
) -> Jumps:
    """From the defects for the three complements of `rounded_claims`."""
    plain, up, down = undamped(-defects, count)
    size, tilt, first = 2 * (defects.shape[1] - 1), tilt_of(total, rounding), jnp.arange(count) == 0
    rounding_noise = (
        _NOISE_ROUNDINGS * epsilon() * jnp.sqrt(1 + total.draws) * jnp.exp(DAMPING / size * jnp.arange(count))
    )
    whole = lax.stop_gradient(abs(defects[0, 0]))
    images = np.exp(-DAMPING) * lax.stop_gradient(abs(other + jnp.cumsum(plain)))
    is_clear = plain + first > _CLEAR * (whole * rounding_noise + images)
    mass = jnp.where(is_clear, plain + first, 1)
    rise, fall = (
        jnp.log1p(jnp.maximum(jnp.where(is_clear, other_pass - plain, 0) / mass, -1 / 2))
        for other_pass in (up, down)
    )
    # A sum one period further on has other remainders, and adds a trace of variance to a single jump.
    noise = lax.stop_gradient((whole * rounding_noise + _TILT**2 * images) / mass)
    # Where nothing was rounded away the passes differ by noise alone, which must not move a jump.
    is_in_place = rounding.is_exact & (total.e_folds == 0)
    is_several = (rise + fall > _CLEAR * noise) & ~is_in_place
    deviations = jnp.where(is_several, jnp.sqrt(jnp.where(is_several, rise + fall, 1)) / tilt, 0)
    slack = jnp.where(
        is_clear, jnp.where(rounding.is_exact, epsilon() * rounding.step, noise / _TILT / tilt), 0
    )
    offsets = (rise - fall) / (2 * tilt)
    offsets = with_value(jnp.where(is_in_place, 0, offsets), offsets)
    both = jnp.stack(
        [plain, plain * rounding.step * jnp.arange(count + 0.0) + (plain + first) * offsets], axis=1
    )
    before = jnp.pad(jnp.cumsum(both[:-1], axis=0), ((1, 0), (0, 0)))
    return Jumps(
        plain, offsets, deviations, slack, _GRAIN * roughness(plain), before, origin, rounding.step, other
    )
