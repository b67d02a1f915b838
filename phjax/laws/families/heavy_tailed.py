"""Laws whose Laplace transforms need a contour integral: lognormal, Weibull and Lomax."""

import math
from typing import ClassVar

from jax import Array

from phjax._core import control
from phjax._core.arguments import FINITE, POSITIVE, Domain, Numeric
from phjax._core.arrays import gammaln, ndtr, ndtri, stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._numerics.draws import normal
from phjax._numerics.incomplete_gamma import gammaincc
from phjax.laws.chains import library
from phjax.laws.contour import CUTOFF, NODES, Contour, contour_transforms
from phjax.laws.families.light_tailed import log_normal_sf
from phjax.laws.families.parametric import Parametric, power_law_derivatives, power_law_near_zero
from phjax.laws.outline import Tail

_GONE = 40.0  # a density that has fallen by this many factors of e is below rounding
_LOMAX_GONE = 50.0  # the same with a margin for a power of x
_WELL_GONE = 60.0  # the same with a margin for exp(sx)
_END_ITERATIONS = 40  # of a fixed point that only places the last node
_LOG_CAP_PER_BIT = 0.6  # a little under log 2, so that the exponential stays finite
_POWER_LAW_BELOW = 1e-17  # below this s times the scale, a Lomax law's 1 - L(s) is a power of s


class ByContour(Parametric):
    """A law that gives its log density as a function of log x, and the `Contour` that covers it."""

    _nodes: ClassVar[int] = NODES

    def _log_density(self, log_x: Array) -> Array:
        raise NotImplementedError

    def _contour(self, s: Array) -> Contour:
        raise NotImplementedError

    def _analytic_logpdf(self, x: Array) -> Array:
        return self._log_density(xp.log(x))

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        converges = (s.real >= 0) | self._has_mgf(-s.real)
        transform, complement = contour_transforms(
            self._log_density, self._contour, xp.where(converges, s, 0), self._nodes, is_trusted=True
        )
        return nan_unless(converges, transform), nan_unless(converges, complement)


class LogNormal(ByContour):
    """The law of exp(Y), where Y is normal with mean `mu` and standard deviation `sigma`.

    >>> print(f"{ph.LogNormal(0.0, 1.0).laplace(1j):.8f}")
    0.34030109-0.50718984j
    """

    mu: Array
    sigma: Array
    _domains: ClassVar[dict[str, Domain]] = {"mu": FINITE, "sigma": POSITIVE}
    _tail = Tail.HEAVY

    def __init__(self, mu: Numeric, sigma: Numeric) -> None:
        self._set(mu=mu, sigma=sigma)

    def quantile(self, p: Numeric) -> Array:
        return xp.exp(self.mu + self.sigma * ndtri(p))

    def moment(self, k: int) -> Array:
        return xp.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def var(self) -> Array:
        return xp.expm1(self.sigma**2) * xp.exp(2 * self.mu + self.sigma**2)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return xp.exp(self.mu + self.sigma * normal(key, shape))

    def _log_density(self, log_x: Array) -> Array:
        return (
            -0.5 * ((log_x - self.mu) * (1 / self.sigma)) ** 2
            - log_x
            - xp.log(self.sigma * math.sqrt(2 * math.pi))
        )

    def _cdf(self, x: Array) -> Array:
        return ndtr((xp.log(x) - self.mu) / self.sigma)

    def _logsf(self, x: Array) -> Array:
        return log_normal_sf((xp.log(x) - self.mu) / self.sigma)

    def _contour(self, s: Array) -> Contour:
        # Five or six deviations hold the mass, and eleven or more leave less than rounding beyond.
        mu, sigma = self.mu, self.sigma
        saddle = xp.log1p(abs(s) * xp.exp(mu) * sigma**2) / sigma**2
        return Contour(
            median=mu,
            low=mu - 5 * sigma,
            high=mu + 6 * sigma,
            highest=mu + sigma**2 + 6 * sigma,
            width=xp.minimum(sigma, 1),
            reach_low=8 * sigma,
            reach_high=5 * sigma,
            angle=xp.minimum(1.5 * sigma, math.pi / 2),
            cutoff=CUTOFF + 2 * saddle,
        )

    def _mean_excess(self, x: Array) -> Array:
        z = (xp.log(x) - self.mu) / self.sigma
        return self._bare().moment(1) * ndtr(self.sigma - z) - x * ndtr(-z)

    def _typical(self) -> Array:
        return xp.exp(self.mu)

    def _times(self, factor: Array) -> "LogNormal":
        return LogNormal(self.mu + library(factor).log(factor), self.sigma)


class Weibull(ByContour):
    """The law with survival function exp(-(x / scale)^shape), which is heavy for shape < 1.

    >>> print(f"{ph.Weibull(0.5, 1.0).mean():.6f}")
    2.000000
    """

    shape: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE, "scale": POSITIVE}
    _tail = Tail.BY_PARAMETERS
    # A large shape lets the ray turn only a little, so more oscillation is left to resolve.
    # The shape may be traced, so every shape gets the number that the largest needs.
    _nodes: ClassVar[int] = 512

    def __init__(self, shape: Numeric, scale: Numeric) -> None:
        self._set(shape=shape, scale=scale)

    def quantile(self, p: Numeric) -> Array:
        return self.scale * (-xp.log1p(-p)) ** (1 / self.shape)

    def hazard(self, x: Numeric) -> Array:
        away = self.shape / self.scale * (self._off_zero(x) / self.scale) ** (self.shape - 1)
        near_zero = self._density_at_zero(x)
        is_finite = near_zero < xp.inf
        at_zero = xp.where(is_finite, near_zero, 0) / (1 - self._cdf_near_zero(x))
        return xp.where(x > 0, away, xp.where(is_finite, at_zero, xp.inf))

    def moment(self, k: int) -> Array:
        return self.scale**k * xp.exp(gammaln(1 + k / self.shape))

    def _log_density(self, log_x: Array) -> Array:
        y = self.shape * (log_x - xp.log(self.scale))
        # Where exp(y) would overflow, the density has long been zero.
        cap = _LOG_CAP_PER_BIT * xp.finfo(y.dtype).maxexp
        return xp.log(self.shape) + y - log_x - xp.exp(xp.where(y.real < cap, y, cap))

    def _density_near_zero(self, x: Array) -> Array:
        return power_law_near_zero(x, self.shape, 1 / self.scale, if_linear=2)

    def _derivatives_at_zero(self) -> Array:
        return power_law_derivatives(self.shape)

    def _logsf(self, x: Array) -> Array:
        return -((x / self.scale) ** self.shape)

    def _contour(self, s: Array) -> Contour:
        k, centre = self.shape, xp.log(self.scale)
        # Left of the axis the integrand has a peak, and ends where (x / scale)^k has outgrown s x.
        growth = xp.maximum(-s.real, 0) * self.scale
        end = control.fori_loop(
            0,
            _END_ITERATIONS,
            lambda _, x: (_WELL_GONE + 4 / k + growth * x) ** (1 / k),
            xp.ones_like(growth),
        )
        end = xp.where(k == 1, (_WELL_GONE + 4) / (1 - growth), end)
        width = xp.minimum(1 / k, 1)
        return Contour(
            median=centre + math.log(math.log(2)) / k,
            low=centre - xp.where(k > 4, 24, 2) / k,  # the oscillation outlasts the mass
            high=centre + 4 / k,
            highest=centre + xp.log(end),
            width=width,
            reach_low=_GONE / k,
            reach_high=1.5 * width,
            angle=xp.minimum(math.pi / (4 * k), math.pi / 2),
            cutoff=CUTOFF + 3 * k,
        )

    def _mean_excess(self, x: Array) -> Array:
        return self._bare().moment(1) * gammaincc(1 / self.shape, (x / self.scale) ** self.shape)

    def _typical(self) -> Array:
        return self.scale

    def _tail_rate(self) -> Array:
        """The hazard where the survival function is exp(-_GONE), for a light tail."""
        return xp.where(self.shape >= 1, self.shape / self.scale * _GONE ** (1 - 1 / self.shape), 0)

    def _has_mgf(self, s: Array) -> Array:
        return (self.shape > 1) | (s < self._tail_rate())

    def _times(self, factor: Array) -> "Weibull":
        return Weibull(self.shape, self.scale * factor)


class Lomax(ByContour):
    """The Pareto law from zero, with survival function (1 + x / scale)^-shape.

    Moments of order `shape` and above are infinite.

    >>> float(ph.Lomax(2.0, 3.0).mean()), float(ph.Lomax(2.0, 3.0).var())
    (3.0, inf)
    """

    shape: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE, "scale": POSITIVE}
    _tail = Tail.HEAVY

    def __init__(self, shape: Numeric, scale: Numeric) -> None:
        self._set(shape=shape, scale=scale)

    def quantile(self, p: Numeric) -> Array:
        return self.scale * xp.expm1(-xp.log1p(-p) / self.shape)

    def moment(self, k: int) -> Array:
        j, finite = xp.arange(1, k + 1), self.shape > k
        return xp.where(finite, xp.prod(j * self.scale / xp.where(finite, self.shape - j, 1)), xp.inf)

    def _log_density(self, log_x: Array) -> Array:
        return xp.log(self.shape / self.scale) - (self.shape + 1) * xp.log1p(
            xp.exp(log_x - xp.log(self.scale))
        )

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        # So near zero that the contour would be too long, 1 - L(s) is a power of s to rounding.
        size = stop_gradient(abs(s) * self.scale)
        stretch = xp.where((size < _POWER_LAW_BELOW) & (size > 0), _POWER_LAW_BELOW / size, 1)
        transform, complement = super()._transforms(s * stretch)
        complement = complement * stretch ** -xp.minimum(self.shape, 1)
        return xp.where(stretch > 1, 1 - complement, transform), complement

    def _density_near_zero(self, x: Array) -> Array:
        return self.shape / self.scale * xp.exp(-(self.shape + 1) * xp.log1p(x / self.scale))

    def _logsf(self, x: Array) -> Array:
        return -self.shape * xp.log1p(x / self.scale)

    def _contour(self, s: Array) -> Contour:
        a, centre = self.shape, xp.log(self.scale)

        def beyond(decay: Array) -> Array:
            return centre + xp.log(xp.expm1(xp.minimum(_LOMAX_GONE / xp.maximum(decay, 0), CUTOFF)))

        return Contour(
            median=centre + xp.log(xp.expm1(math.log(2) / a)),
            low=centre - xp.log1p(a) - 2,
            high=xp.minimum(beyond(a), centre + 4),
            highest=beyond(a - 1),
            width=1.0,
            reach_low=_GONE,
            reach_high=2 + _GONE / a,
            angle=math.pi / 4 * (1 + 3 / (3 + a)),
        )

    def _mean_excess(self, x: Array) -> Array:
        return self._bare().moment(1) * xp.exp((1 - self.shape) * xp.log1p(x / self.scale))

    def _typical(self) -> Array:
        return self.scale * xp.expm1(math.log(2) / self.shape)

    def _may_be_narrow(self) -> bool:
        return False

    def _times(self, factor: Array) -> "Lomax":
        return Lomax(self.shape, self.scale * factor)
