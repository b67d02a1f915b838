"""All that the distribution solver knows of a total Z of claims."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array

from phjax._core.namespace import xp
from phjax._numerics.fourier_windows import Window

# A floor on a log transform, at zero of which the survival function's transform would be 0 / 0.
_LEAST_LOG = 1e-15
_LOG_WIDEST = 30.0  # caps the untilted size, which is NaN or inf for an infinite mean
_NEARLY_AS_GOOD = 2.0  # a tilt serves the points at which its log rounding is within this of the best tilt's


class Totals(NamedTuple):
    any_claim: Array  # P(Z > 0), which is 1 less the atom at zero
    mean: Array  # with a finite stand-in where it is infinite
    has_mean: Array
    is_unbounded: Array  # false only if no claim can come


class Bounds(NamedTuple):
    """Chernoff's bounds on Z, from which the Fourier windows are planned. They carry no derivative."""

    origin: Array  # the mass below it is negligible, even when aliasing magnifies it
    start: Array  # the mass below it is under 1e-14
    centre: Array  # about the mean, but finite for any tail
    claim_size: Array
    tilts: Array  # 0, then negative values of s
    log_transforms: Array  # at the tilts, inf where unusable
    ripples: Callable[[Array], Array]  # the highest frequency in the density near x
    # For heavy tails: the size that the largest claim exceeds with a given chance.
    largest_claim: Callable[[Array], Array] | None = None

    @property
    def light(self) -> Array:
        return xp.any(self.log_transforms[1:] < xp.inf)

    def end_of_mass(self, log_chance: float) -> Array:
        """The x from which Chernoff's bound on P(Z > x) is below this chance; inf for a heavy tail."""
        ends = (self.log_transforms[1:] - log_chance) / abs(self.tilts[1:])
        return xp.min(xp.where(xp.isnan(ends), xp.inf, ends))

    def window(self, anchor: Array, position: Array | float) -> Window:
        """The window with the anchor at this fraction of its period, and the tilt that suits it best."""
        tilt = self.tilts[xp.argmin(self.log_noise(anchor, anchor))]
        return Window((anchor - self.origin) / position, self.origin, tilt, self.ripples(anchor))

    def shares_tilt(self, anchor: Array, points: Array) -> Array:
        noise = self.log_noise(anchor, points)
        return noise[:, xp.argmin(self.log_noise(anchor, anchor))] <= noise.min(1) + _NEARLY_AS_GOOD

    def log_noise(self, anchor: Array, x: Array) -> Array:
        """The log of the rounding to expect in the survival function at x, for each tilt on a last axis."""
        shifted = xp.maximum(self.log_transforms[1:] + self.tilts[1:] * self.origin, _LEAST_LOG)
        untilted = xp.fmin(xp.log(self.centre - self.origin), xp.log(anchor) + _LOG_WIDEST)
        sizes = xp.append(untilted, shifted + xp.log(xp.expm1(-shifted) / self.tilts[1:]))
        return xp.where(xp.isnan(sizes), xp.inf, sizes) + self.tilts * (x[..., None] - self.origin)


class Losses(Protocol):
    """A pytree that stands for Z at one horizon: `Process` for one model, and `Lines` for a portfolio."""

    def log_transform(self, s: Array, reference: Array | None = None) -> Array:
        """log E exp(-sZ) for a vector of s, with relative accuracy in E exp(-sZ) - 1 too.

        Given the real `reference` s whose transform bounds the rest, errors are judged against that
        one, and its own logarithm comes last in the result.
        """

    def scaled_transform(self, s: Array, reference: Array, log_factor: Array) -> Array:
        """exp(log_transform + log_factor) at fixed s, through which derivatives are taken.

        An implementation may have its own reverse pass, which saves computing the value a second time.
        """

    def bounds(self) -> Bounds: ...

    def totals(self, with_mean: bool) -> Totals:
        """Unless `with_mean`, the mean is given as zero, since a user's law may not be able to give it."""

    def density_near_zero(self, x: Array) -> Array:
        """The density near zero, where a series is all rounding. It is NaN where no closed form holds."""
