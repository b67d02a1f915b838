"""The search for the points at which the survival function of Z takes given values.

The costly part is the transform, so each root is sought on the Fourier series of a whole window, and
the window moves only if the root lies outside it. Roots are logarithms of distances from the origin.
"""

from typing import NamedTuple

from jax import Array

from phjax._core.namespace import xp
from phjax._losses.fourier.measure_transforms import COLUMNS, PDF, SF
from phjax._losses.protocol import Bounds
from phjax._numerics.fourier import Inverted, nothing_found
from phjax._numerics.fourier_windows import ANCHOR, FARTHEST, NEAREST, Series, SeriesSums, Window
from phjax._numerics.roots import Probe, find_root

# A single point's position in its window, where the filter is strong and a tilt keeps rounding low.
MIDDLE = 0.3

_AIM = 1e-10  # relative error of a root; far below the tolerance, so that differences of roots are smooth
_LOOSE_AIM = 0.01  # for a root outside the window, an error of this fraction of the miss is enough
_CLEAR_MISS = 10  # a miss of this many error estimates tells on which side the root lies
# Within this log distance of the chosen position, moving the window would not lower the rounding.
_CENTRED = 0.05
_NEWTON_TOLERANCE = 1e-13
_BELOW_NOISE = 16  # Newton's method stops when the miss is this many times below the rounding
# A root this near the end of a window is at it; XLA may round two copies of that end differently.
_AT_THE_END = 1e-9
_LEAST_LEAP = 0.2  # the least move of the window, in the log of the distance from the origin
_FIRST_LEAP = 1.5  # the largest first move; the limit grows by a half with each move
_MOST_LEAPS = 40  # together they span the range of floating point
_LEAST_CHANCE = 1e-15  # below it, 1 - chance rounds to 1
# Chernoff's bound overshoots a quantile, so the guess moves this far back towards the mean.
_TOWARDS_TYPICAL = 0.2


class QuantileSearch(NamedTuple):
    found: Inverted
    pending: Array
    guess: Array
    low: Array
    high: Array
    leaps: Array  # how often the window has moved for the first pending level


class AtLevels(NamedTuple):
    """The task of finding where the survival function equals each target."""

    bounds: Bounds
    any_claim: Array
    target: Array

    def start(self, wanted: Array) -> QuantileSearch:
        unbounded = xp.full_like(self.target, xp.inf)
        return QuantileSearch(
            found=nothing_found(len(wanted), COLUMNS),
            pending=wanted,
            guess=xp.log(self.first_guess(wanted) - self.bounds.origin),
            low=-unbounded,
            high=unbounded,
            leaps=xp.array(0),
        )

    def first_guess(self, wanted: Array) -> Array:
        bounds, target = self.bounds, xp.where(wanted, self.target, self.any_claim / 2)
        logs = bounds.log_transforms[1:]
        # The transform of the part above zero, so that the bound is sharp with few claims too.
        log_excess = logs + xp.log(xp.maximum(1 - (1 - self.any_claim) * xp.exp(-logs), _LEAST_CHANCE))
        chernoff = xp.min((xp.log(target)[:, None] - log_excess) / bounds.tilts[1:], axis=1)
        typical = bounds.centre / xp.maximum(self.any_claim, _LEAST_CHANCE)
        light = chernoff + _TOWARDS_TYPICAL * xp.minimum(typical - chernoff, 0)
        guess = xp.where(bounds.light & (chernoff > bounds.start), light, typical)
        if bounds.largest_claim is not None:
            guess = xp.where(bounds.light, guess, bounds.centre + bounds.largest_claim(target))
        return xp.where((guess > bounds.start) & (guess < xp.inf), guess, bounds.start + bounds.claim_size)

    def points(self, state: QuantileSearch) -> Array:
        return self.bounds.origin + xp.exp(state.guess)

    def is_unfinished(self, state: QuantileSearch) -> Array:
        return xp.any(state.pending)

    def next_window(self, state: QuantileSearch) -> Window:
        return self.bounds.window(self.points(state)[xp.argmax(state.pending)], self._position())

    def update(self, state: QuantileSearch, series: Series) -> tuple[QuantileSearch, Array]:
        """The window was chosen for the first pending level, and has served once that has converged."""
        window = series.series_parameters.window
        is_current = xp.arange(len(self.target)) == xp.argmax(state.pending)
        root, sums, outside = self._solve_in_window(state, series)
        miss, x = sums.value[:, SF] - self.target, window.origin + xp.exp(root)
        aim = xp.where(outside, _LOOSE_AIM * abs(miss), _AIM * sums.value[:, PDF] * x)
        of_sf = SeriesSums(*(part[:, SF, None] for part in sums))
        converged = state.pending & series.has_converged(of_sf, aim[:, None])

        is_quiet = (abs(root - xp.log(self._position() * window.period)) < _CENTRED) | (
            sums.floor[:, SF] <= aim
        )
        is_hopeless = is_current & (xp.isnan(miss) | series.is_exhausted & ~outside)
        settled = converged & (is_hopeless | ~outside & is_quiet)
        error = sums.error + abs(miss)[:, None] * (xp.arange(COLUMNS) == SF)

        is_bound = converged & outside & (abs(miss) > _CLEAR_MISS * sums.error[:, SF])
        low, high = (
            xp.where(is_bound & (miss > 0), root, state.low),
            xp.where(is_bound & (miss < 0), root, state.high),
        )
        beyond = _within(root + self._leap(root, sums.value, state.leaps), low, high)
        has_served = xp.any(converged & is_current)
        leaps = xp.where(xp.any(settled & is_current), 0, state.leaps + has_served)
        following = QuantileSearch(
            found=state.found.settle(settled, series, sums.value, error),
            pending=state.pending & ~settled & ~(is_current & (leaps > _MOST_LEAPS)),
            guess=xp.where(converged & (is_current | ~outside), xp.where(outside, beyond, root), state.guess),
            low=low,
            high=high,
            leaps=xp.where(leaps > _MOST_LEAPS, 0, leaps),
        )
        return following, has_served

    def _position(self) -> Array:
        # No tilt lifts a heavy tail clear of rounding, so there the root sits where rounding is least.
        return xp.where(self.bounds.light, MIDDLE, ANCHOR)

    def _solve_in_window(self, state: QuantileSearch, series: Series) -> tuple[Array, SeriesSums, Array]:
        """Each root, or the end of the window beyond which it lies; the sums there; whether it is beyond."""
        window = series.series_parameters.window
        near, far = xp.log(NEAREST * window.period), xp.log(FARTHEST * window.period)

        def probe(trial: Array) -> Probe:
            root = xp.clip(trial, near, far)
            sums = series.at(window.origin + xp.exp(root))
            sf, slope = sums.value[:, SF], sums.value[:, PDF] * xp.exp(root)
            outside = xp.where(sf < self.target, root - near, far - root) <= _AT_THE_END
            is_done = ~state.pending | outside | (abs(sf - self.target) <= sums.floor[:, SF] / _BELOW_NOISE)
            newton = xp.clip(root + xp.log(sf / self.target) * sf / slope, near, far)
            return Probe(xp.where(is_done, 0, self.target - sf), (root, sums, outside), newton)

        start = xp.clip(state.guess, near, far)
        return find_root(probe, start, first_step=far - near, tolerance=_NEWTON_TOLERANCE)[1]

    def _leap(self, root: Array, values: Array, leaps: Array) -> Array:
        """How far to move a window towards a root outside it, taking the nearer tail to be a power law."""
        sf, slope = values[:, SF], values[:, PDF] * xp.exp(root)
        miss, below = sf - self.target, self.any_claim - sf
        leftwards = xp.log((self.any_claim - self.target) / below) * below / slope
        leap = xp.where((miss < 0) & (below < sf), leftwards, xp.log(sf / self.target) * sf / slope)
        size = xp.where(leap * miss > 0, abs(leap), 1)
        return xp.sign(miss) * xp.clip(size, _LEAST_LEAP, _FIRST_LEAP + leaps / 2)


def _within(proposal: Array, low: Array, high: Array) -> Array:
    middle = (low + high) / 2
    return xp.where((proposal > low) & (proposal < high) | ~xp.isfinite(middle), proposal, middle)
