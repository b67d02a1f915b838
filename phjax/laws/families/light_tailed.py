"""Laws whose Laplace transforms have closed forms: gamma, inverse Gaussian and folded normal."""

import math
from typing import ClassVar

import jax
from jax import Array

from phjax._core import control
from phjax._core.arguments import FINITE, POSITIVE, Domain, Numeric
from phjax._core.arrays import gammaln, ndtr, stop_gradient, wofz
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax._numerics.draws import gamma, normal, uniform
from phjax._numerics.incomplete_gamma import gammainc, gammaincc
from phjax.laws.families.parametric import Parametric, power_law_derivatives, power_law_near_zero
from phjax.laws.outline import Tail

_ROOT_2 = math.sqrt(2)
_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2
# The gamma tail uses a continued fraction from this many standard deviations above the mean.
_FRACTION_DEVIATIONS = 6
_FRACTION_MARGIN = 20  # a margin on top of those deviations, for small shapes
_FRACTION_LEVELS = 24  # levels of the fraction, which then reaches rounding
_ASYMPTOTIC = 300.0  # from here two terms of erfcx's series have more digits than its differences
# Below this x, in standard deviations, a folded normal's cdf is better from two Gauss nodes than from a
# difference.
_SHORT = 0.01
_SERIES_RADIUS = 0.1  # within this |s| times its size, its 1 - L comes from a Taylor series
_SERIES_TERMS = 14  # terms of that series, which then reaches rounding
_FARTHEST_TILT = 20.0  # its transform is entire, but overflows not far beyond this


class Gamma(Parametric):
    """The gamma law with mean `shape / rate`.

    >>> float(ph.Gamma(0.5, 2.0).mean())
    0.25
    """

    shape: Array
    rate: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE, "rate": POSITIVE}
    _tail = Tail.LIGHT

    def __init__(self, shape: Numeric, rate: Numeric) -> None:
        self._set(shape=shape, rate=rate)

    def moment(self, k: int) -> Array:
        return xp.prod((self.shape + xp.arange(k)) / self.rate)

    def var(self) -> Array:
        return self.shape / self.rate**2

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return gamma(key, xp.where(self._valid(), self.shape, 1), shape) / self.rate

    def _analytic_logpdf(self, x: Array) -> Array:
        z = self.rate * x
        return (self.shape - 1) * xp.log(z) - z - gammaln(self.shape) + xp.log(self.rate)

    def _density_near_zero(self, x: Array) -> Array:
        return power_law_near_zero(x, self.shape, self.rate, if_linear=1)

    def _derivatives_at_zero(self) -> Array:
        return power_law_derivatives(self.shape)

    def _cdf(self, x: Array) -> Array:
        return gammainc(self.shape, self.rate * x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._cdf(x), gammaincc(self.shape, self.rate * x)

    def _logsf(self, x: Array) -> Array:
        a, z = self.shape, self.rate * x
        edge = stop_gradient(a + _FRACTION_DEVIATIONS * xp.sqrt(a) + _FRACTION_MARGIN)
        near, far = xp.where(z > edge, edge, z), xp.where(z > edge, z, edge)
        cdf = gammainc(a, near)
        bulk = xp.where(cdf < 0.5, xp.log1p(-xp.minimum(cdf, 0.5)), xp.log(gammaincc(a, near)))
        # Legendre's continued fraction carries on where the incomplete gamma function underflows.
        levels = xp.arange(_FRACTION_LEVELS, 0, -1, dtype=z.dtype)
        fraction = control.scan(
            lambda f, k: (far + 2 * k - 1 - a - k * (k - a) / f, None),
            far + 2 * _FRACTION_LEVELS + 1 - a,
            levels,
        )[0]
        return xp.where(z > edge, a * xp.log(far) - far - gammaln(a) - xp.log(fraction), bulk)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        return _from_logarithm(-self.shape * xp.log1p(s / self.rate))

    def _mean_excess(self, x: Array) -> Array:
        z = self.rate * x
        return self._typical() * gammaincc(self.shape + 1, z) - x * gammaincc(self.shape, z)

    def _typical(self) -> Array:
        return self.shape / self.rate

    def _tail_rate(self) -> Array:
        return self.rate

    def _tilted(self, rate: Array) -> "Gamma":
        return Gamma._unchecked(shape=self.shape, rate=self.rate + rate)

    def _times(self, factor: Array) -> "Gamma":
        return Gamma(self.shape, self.rate / factor)


class InverseGaussian(Parametric):
    """The inverse Gaussian law with mean `mu` and shape `lam`; its variance is `mu**3 / lam`.

    >>> float(ph.InverseGaussian(2.0, 4.0).var())
    2.0
    """

    mu: Array
    lam: Array
    _domains: ClassVar[dict[str, Domain]] = {"mu": POSITIVE, "lam": POSITIVE}
    _tail = Tail.LIGHT

    def __init__(self, mu: Numeric, lam: Numeric) -> None:
        self._set(mu=mu, lam=lam)

    def moment(self, k: int) -> Array:
        coefficients = [float(math.perm(k - 1 + i, 2 * i) // math.factorial(i)) for i in reversed(range(k))]
        return self.mu**k * xp.polyval(xp.array(coefficients), self.mu / (2 * self.lam))

    def var(self) -> Array:
        return self.mu**3 / self.lam

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        # The two roots of Michael, Schucany and Haas, in a form that does not cancel.
        for_root, for_choice = jax.random.split(key)
        y = normal(for_root, shape) ** 2 * self.mu / (2 * self.lam)
        larger = 1 + y + xp.sqrt(y * (2 + y))
        return self.mu * xp.where(uniform(for_choice, shape) * (1 + larger) < 1, larger, 1 / larger)

    def _analytic_logpdf(self, x: Array) -> Array:
        exponent = self.lam / (2 * self.mu) * (x / self.mu - 1) * (1 - self.mu / x)
        return xp.log(self.lam) / 2 - 1.5 * xp.log(x) - _LOG_ROOT_2_PI - exponent

    def _standardised(self, x: Array) -> tuple[Array, Array, Array]:
        """The two normal deviates in the cdf, and its second term, exp(2 lam / mu) Phi(-upper)."""
        root = xp.sqrt(self.lam / x)
        lower, upper = root * (x / self.mu - 1), root * (x / self.mu + 1)
        return lower, upper, xp.exp(-(lower**2) / 2) * _erfcx(upper / _ROOT_2) / 2

    def _cdf(self, x: Array) -> Array:
        lower, _, reflected = self._standardised(x)
        return xp.minimum(ndtr(lower) + reflected, 1)

    def _logsf(self, x: Array) -> Array:
        right = x > self.mu
        lower, upper, _ = self._standardised(xp.where(right, x, self.mu))
        a, b = lower / _ROOT_2, upper / _ROOT_2
        # Far out the two values of erfcx cancel, and its asymptotic series gives their difference.
        far = a > _ASYMPTOTIC
        c, d, gap = xp.where(far, 1 / xp.maximum(a, 1), 1), 1 / b, xp.sqrt(2 * self.lam / x)
        series = (
            xp.log(gap * c / math.sqrt(math.pi)) + xp.log(d) - xp.where(far, c * c + c * d + d * d, 0) / 2
        )
        difference = xp.where(far, series, xp.log(xp.where(far, 1, _erfcx(a) - _erfcx(b))))
        return xp.where(
            right, difference - a**2 - math.log(2), xp.log1p(-self._cdf(xp.where(right, self.mu, x)))
        )

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        return _from_logarithm(-2 * self.mu * s / (1 + xp.sqrt(1 + s / self._tail_rate())))

    def _mean_excess(self, x: Array) -> Array:
        lower, _, reflected = self._standardised(x)
        return (self.mu - x) * ndtr(-lower) + (self.mu + x) * reflected

    def _typical(self) -> Array:
        return self.mu

    def _tail_rate(self) -> Array:
        return self.lam / self.mu / (2 * self.mu)

    def _has_mgf(self, s: Array) -> Array:
        return s <= self._tail_rate()

    def _tilted(self, rate: Array) -> "InverseGaussian":
        return InverseGaussian._unchecked(mu=self.mu / xp.sqrt(1 + rate / self._tail_rate()), lam=self.lam)

    def _times(self, factor: Array) -> "InverseGaussian":
        return InverseGaussian(self.mu * factor, self.lam * factor)


class FoldedNormal(Parametric):
    """The law of |Y|, where Y is normal with mean `loc` and standard deviation `scale`.

    >>> print(f"{ph.FoldedNormal(0.0, 1.0).mean():.6f}")
    0.797885
    """

    loc: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": FINITE, "scale": POSITIVE}
    _tail = Tail.LIGHT

    def __init__(self, loc: Numeric, scale: Numeric) -> None:
        self._set(loc=loc, scale=scale)

    def moment(self, k: int) -> Array:
        return self._unit_moments(k)[k] * self._typical() ** k

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return abs(self.loc + self.scale * normal(key, shape))

    def _centre(self) -> Array:
        """|loc| in standard deviations. The law is even in loc, so either sign serves at zero."""
        return xp.where(self.loc < 0, -self.loc, self.loc) / self.scale

    def _unit_moments(self, highest: int) -> Array:
        """Moments 0 to `highest` in units of `_typical`, each the sum over the two folds."""
        z, sd = xp.array([1, -1]) * self._centre(), self.scale / self._typical()
        halves = [ndtr(z), sd * _normal_excess(-z)]
        for k in range(2, highest + 1):
            halves.append(sd * z * halves[-1] + (k - 1) * sd**2 * halves[-2])
        return xp.stack(halves).sum(1)

    def _analytic_logpdf(self, x: Array) -> Array:
        y, m = x / self.scale, self._centre()
        return -((y - m) ** 2) / 2 + xp.log1p(xp.exp(-2 * m * y)) - xp.log(self.scale) - _LOG_ROOT_2_PI

    def _density_near_zero(self, x: Array) -> Array:
        return xp.exp(self._analytic_logpdf(x))

    def _cdf(self, x: Array) -> Array:
        y, m = x / self.scale, self._centre()
        short = y * (1 + m) < _SHORT
        # The difference cancels near zero, where two Gauss nodes on the density do better.
        gauss = (
            sum(xp.exp(self._analytic_logpdf(x * (0.5 + side / math.sqrt(12)))) for side in (-1, 1)) * x / 2
        )
        return xp.where(short, gauss, ndtr(y - m) - ndtr(-y - m))

    def _logsf(self, x: Array) -> Array:
        y, m, cdf = x / self.scale, self._centre(), self._cdf(x)
        tail = xp.logaddexp(log_normal_sf(y - m), log_normal_sf(y + m))
        return xp.where(cdf < 0.5, xp.log1p(-xp.minimum(cdf, 0.5)), tail)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        def fold(m: Array) -> Array:
            z = (s * self.scale - m) / _ROOT_2
            left = z.real < 0
            scaled = xp.exp(-(m**2) / 2) * _erfcx(xp.where(left, -z, z)) / 2
            exponent = s * self.scale * (s * self.scale / 2 - m)
            return xp.where(left, xp.exp(xp.where(left, exponent, 0)) - scaled, scaled)

        transform = fold(self._centre()) + fold(-self._centre())
        w = s * self._typical()
        small = abs(w) < _SERIES_RADIUS
        coefficients = self._unit_moments(_SERIES_TERMS)[1:] / xp.array(
            [float(math.factorial(k)) for k in range(1, _SERIES_TERMS + 1)]
        )
        series = w * xp.polyval(coefficients[::-1], xp.where(small, -w, 0))
        return xp.where(small, 1 - series, transform), xp.where(small, series, 1 - transform)

    def _mean_excess(self, x: Array) -> Array:
        y, m = x / self.scale, self._centre()
        return self.scale * (_normal_excess(y - m) + _normal_excess(y + m))

    def _typical(self) -> Array:
        return stop_gradient(abs(self.loc) + self.scale)

    def _tail_rate(self) -> Array:
        return _FARTHEST_TILT / self._typical()

    def _has_mgf(self, s: Array) -> Array:
        return xp.ones(s.shape, bool)

    def _times(self, factor: Array) -> "FoldedNormal":
        return FoldedNormal(self.loc * factor, self.scale * factor)


def log_normal_sf(z: Array) -> Array:
    """log(1 - Phi(z)) to full accuracy, which `log_ndtr` lacks where it switches to a series."""
    right, left = xp.where(z > 0, z, 0), xp.where(z > 0, 0, z)
    tail = xp.log(xp.maximum(_erfcx(right / _ROOT_2) / 2, tiny())) - right**2 / 2
    return xp.where(z > 0, tail, xp.log1p(-ndtr(left)))


def _erfcx(z: Array) -> Array:
    """exp(z^2) erfc(z) for Re z >= 0. JAX's own `erfcx` is real, and returns 0 near 26.6."""
    value = wofz(1j * z)
    return value if xp.iscomplexobj(z) else value.real


def _normal_excess(z: Array) -> Array:
    return xp.exp(-(z**2) / 2 - _LOG_ROOT_2_PI) - z * ndtr(-z)


def _from_logarithm(logarithm: Array) -> tuple[Array, Array]:
    return xp.exp(logarithm), -xp.expm1(logarithm)
