"""The search for the points at which the survival function of Z takes given values.

The costly part is the transform, so each root is sought on the Fourier series of a whole window, and
the window moves only if the root lies outside it. Roots are logarithms of distances from the origin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from phjax._losses.protocol import Bounds
from phjax._losses.terms import COLUMNS, PDF, SF
from phjax._numerics.fourier import Found, nothing_found
from phjax._numerics.roots import Probe, find_root
from phjax._numerics.windows import ANCHOR, FARTHEST, NEAREST, Series, Sums, Window

# A lone point sits here in its window, where the filter is strong and a tilt keeps rounding low.
MIDDLE = 0.3

_AIM = 1e-10  # of a root, relative; far inside the promise, so that differences of roots are smooth
_ROUGH_AIM = 0.01  # of a miss that only says where the next window goes
_CLEAR_MISS = 10  # a miss of so many errors puts a bound on the root
_CENTRED = 0.05  # so near the chosen position, moving the window would not lower the rounding
_NEWTON_TOLERANCE, _BELOW_NOISE = 1e-13, 16
_AT_THE_END = 1e-9  # of a window; the compiler may round two copies of that end differently
_LEAST_LEAP, _FIRST_LEAP = 0.2, 1.5  # of the window; the limit grows by a half with each leap
_MOST_LEAPS = 40  # together they span the range of floating point
_LEAST_CHANCE = 1e-15  # below it, 1 - chance rounds to 1
_TOWARDS_TYPICAL = 0.2  # Chernoff's bound overshoots a quantile by about this much of the way


class Hunt(NamedTuple):
    found: Found
    pending: Array
    guess: Array
    low: Array
    high: Array
    leaps: Array  # of the window, for the first pending level


class AtLevels(NamedTuple):
    """The task of finding where the survival function equals each target."""

    bounds: Bounds
    any_claim: Array
    target: Array

    def start(self, wanted: Array) -> Hunt:
        unbounded = jnp.full_like(self.target, jnp.inf)
        return Hunt(
            found=nothing_found(len(wanted), COLUMNS),
            pending=wanted,
            guess=jnp.log(self.first_guess(wanted) - self.bounds.origin),
            low=-unbounded,
            high=unbounded,
            leaps=jnp.array(0),
        )

    def first_guess(self, wanted: Array) -> Array:
        bounds, target = self.bounds, jnp.where(wanted, self.target, self.any_claim / 2)
        logs = bounds.log_transforms[1:]
        # The transform of the part above zero, so that the bound is sharp with few claims too.
        log_excess = logs + jnp.log(jnp.maximum(1 - (1 - self.any_claim) * jnp.exp(-logs), _LEAST_CHANCE))
        chernoff = jnp.min((jnp.log(target)[:, None] - log_excess) / bounds.tilts[1:], axis=1)
        typical = bounds.centre / jnp.maximum(self.any_claim, _LEAST_CHANCE)
        light = chernoff + _TOWARDS_TYPICAL * jnp.minimum(typical - chernoff, 0)
        guess = jnp.where(bounds.light & (chernoff > bounds.start), light, typical)
        if bounds.largest_claim is not None:
            guess = jnp.where(bounds.light, guess, bounds.centre + bounds.largest_claim(target))
        return jnp.where((guess > bounds.start) & (guess < jnp.inf), guess, bounds.start + bounds.claim_size)

    def points(self, state: Hunt) -> Array:
        return self.bounds.origin + jnp.exp(state.guess)

    def is_unfinished(self, state: Hunt) -> Array:
        return jnp.any(state.pending)

    def next_window(self, state: Hunt) -> Window:
        return self.bounds.window(self.points(state)[jnp.argmax(state.pending)], self._position())

    def update(self, state: Hunt, series: Series) -> tuple[Hunt, Array]:
        """The window was chosen for the first pending level, and has served once that has converged."""
        window = series.recipe.window
        leads = jnp.arange(len(self.target)) == jnp.argmax(state.pending)
        root, sums, outside = self._solve_in_window(state, series)
        miss, x = sums.value[:, SF] - self.target, window.origin + jnp.exp(root)
        aim = jnp.where(outside, _ROUGH_AIM * abs(miss), _AIM * sums.value[:, PDF] * x)
        of_sf = Sums(*(part[:, SF, None] for part in sums))
        converged = state.pending & series.has_converged(of_sf, aim[:, None])

        is_quiet = (abs(root - jnp.log(self._position() * window.period)) < _CENTRED) | (
            sums.floor[:, SF] <= aim
        )
        is_hopeless = leads & (jnp.isnan(miss) | series.is_exhausted & ~outside)
        settled = converged & (is_hopeless | ~outside & is_quiet)
        error = sums.error + abs(miss)[:, None] * (jnp.arange(COLUMNS) == SF)

        is_bound = converged & outside & (abs(miss) > _CLEAR_MISS * sums.error[:, SF])
        low, high = (
            jnp.where(is_bound & (miss > 0), root, state.low),
            jnp.where(is_bound & (miss < 0), root, state.high),
        )
        beyond = _within(root + self._leap(root, sums.value, state.leaps), low, high)
        has_served = jnp.any(converged & leads)
        leaps = jnp.where(jnp.any(settled & leads), 0, state.leaps + has_served)
        following = Hunt(
            found=state.found.settle(settled, series, sums.value, error),
            pending=state.pending & ~settled & ~(leads & (leaps > _MOST_LEAPS)),
            guess=jnp.where(converged & (leads | ~outside), jnp.where(outside, beyond, root), state.guess),
            low=low,
            high=high,
            leaps=jnp.where(leaps > _MOST_LEAPS, 0, leaps),
        )
        return following, has_served

    def _position(self) -> Array:
        # No tilt lifts a heavy tail clear of rounding, so there the root sits where rounding is least.
        return jnp.where(self.bounds.light, MIDDLE, ANCHOR)

    def _solve_in_window(self, state: Hunt, series: Series) -> tuple[Array, Sums, Array]:
        """Each root, or the end of the window beyond which it lies; the sums there; whether it is beyond."""
        window = series.recipe.window
        near, far = jnp.log(NEAREST * window.period), jnp.log(FARTHEST * window.period)

        def probe(trial: Array) -> Probe:
            root = jnp.clip(trial, near, far)
            sums = series.at(window.origin + jnp.exp(root))
            sf, slope = sums.value[:, SF], sums.value[:, PDF] * jnp.exp(root)
            outside = jnp.where(sf < self.target, root - near, far - root) <= _AT_THE_END
            is_done = ~state.pending | outside | (abs(sf - self.target) <= sums.floor[:, SF] / _BELOW_NOISE)
            newton = jnp.clip(root + jnp.log(sf / self.target) * sf / slope, near, far)
            return Probe(jnp.where(is_done, 0, self.target - sf), (root, sums, outside), newton)

        start = jnp.clip(state.guess, near, far)
        return find_root(probe, start, first_step=far - near, tolerance=_NEWTON_TOLERANCE)[1]

    def _leap(self, root: Array, values: Array, leaps: Array) -> Array:
        """From the end of a window towards a root outside it, as if the nearer tail were a power."""
        sf, slope = values[:, SF], values[:, PDF] * jnp.exp(root)
        miss, below = sf - self.target, self.any_claim - sf
        leftwards = jnp.log((self.any_claim - self.target) / below) * below / slope
        leap = jnp.where((miss < 0) & (below < sf), leftwards, jnp.log(sf / self.target) * sf / slope)
        size = jnp.where(leap * miss > 0, abs(leap), 1)
        return jnp.sign(miss) * jnp.clip(size, _LEAST_LEAP, _FIRST_LEAP + leaps / 2)


def _within(proposal: Array, low: Array, high: Array) -> Array:
    middle = (low + high) / 2
    return jnp.where((proposal > low) & (proposal < high) | ~jnp.isfinite(middle), proposal, middle)
