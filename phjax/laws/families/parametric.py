"""What the named laws outside the phase-type class share."""

import math

from jax import Array

from phjax._core.arguments import Numeric
from phjax._core.arrays import stop_gradient, to_index
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to, zero_with_slope
from phjax._core.namespace import xp
from phjax.laws.base import Law


class Parametric(Law):
    """A law with a few scalar parameters, whose formulas need hold only for x > 0."""

    def pdf(self, x: Numeric) -> Array:
        near_zero = self._density_at_zero(x)
        return xp.where(x <= 0, near_zero, xp.exp(self._analytic_logpdf(self._off_zero(x))))

    def logpdf(self, x: Numeric) -> Array:
        near_zero = self._density_at_zero(x)
        regular = (near_zero > 0) & (near_zero < xp.inf)
        limit = xp.where(regular, xp.log(xp.where(regular, near_zero, 1)), xp.log(stop_gradient(near_zero)))
        return xp.where(x <= 0, limit, self._analytic_logpdf(self._off_zero(x)))

    def cdf(self, x: Numeric) -> Array:
        return xp.where(x > 0, self._cdf(self._off_zero(x)), self._cdf_near_zero(x))

    def logsf(self, x: Numeric) -> Array:
        return xp.where(x > 0, self._logsf(self._off_zero(x)), xp.log1p(-self._cdf_near_zero(x)))

    def mgf(self, s: Numeric) -> Array:
        finite = (s <= 0) | self._has_mgf(s)
        return xp.where(finite, xp.real(self._transforms(xp.where(finite, -s, 0))[0]), xp.inf)

    def _diverges(self, s: Array) -> Array:
        return ~self._has_mgf(s)

    def _valid(self) -> Array:
        return self._within_domains()

    def _scale(self) -> Array:
        return stop_gradient(self._typical())

    def _off_zero(self, x: Array) -> Array:
        return xp.where(x <= 0, self._scale(), x)

    def _cdf_near_zero(self, x: Array) -> Array:
        """Zero at x = 0, with two derivatives there by the midpoint rule."""
        x = zero_with_slope(x)
        density = self._density_near_zero(x / 2)
        return x * xp.where(density < xp.inf, density, 0)

    def _density_at_zero(self, x: Array) -> Array:
        zero = zero_with_slope(x)
        return self._density_near_zero(zero) + differentiable_up_to(self._derivatives_at_zero(), zero)

    def _derivatives_at_zero(self) -> Array:
        """How many of the derivatives of `_density_near_zero` are right."""
        return xp.array(ANY_ORDER)

    def _density_near_zero(self, x: Array) -> Array:
        """The density at x = 0. It takes x so that its derivatives there are right too."""
        return xp.zeros_like(x)

    def _has_mgf(self, s: Array) -> Array:
        return s < self._tail_rate()

    def _cdf(self, x: Array) -> Array:
        return -xp.expm1(self._logsf(x))

    def _logsf(self, x: Array) -> Array:
        raise NotImplementedError

    def _excess_moment(self, x: Array, k: int) -> Array:
        return self._mean_excess(x) if k == 1 else super()._excess_moment(x, k)

    def _mean_excess(self, x: Array) -> Array:
        """E max(X - x, 0) for x > 0."""
        raise NotImplementedError


def power_law_near_zero(x: Array, shape: Array, rate: Array, if_linear: float) -> Array:
    """A density that starts as x^(shape - 1). At a shape of 2 its slope is `if_linear` rate^2."""
    others = xp.where(shape < 1, math.inf, xp.where(shape == 2, if_linear * rate**2 * x, 0))
    return xp.where(shape == 1, rate * xp.exp(-rate * x), others)


def power_law_derivatives(shape: Array) -> Array:
    """How many derivatives of `power_law_near_zero` are right. Those below the order shape - 1 are zero."""
    below = xp.clip(to_index(xp.ceil(stop_gradient(shape))) - 2, 0, ANY_ORDER)
    return xp.where(shape == 1, ANY_ORDER, xp.where(shape == 2, 1, below))
