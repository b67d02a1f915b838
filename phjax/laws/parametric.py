"""What the named laws outside the phase-type class share."""

import math

from jax import Array

from phjax._core.arguments import Numeric
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax.laws.base import Law


class Parametric(Law):
    """A law with a few scalar parameters, whose formulas need hold only for x > 0."""

    def pdf(self, x: Numeric) -> Array:
        return xp.where(x <= 0, self._density_at_zero(), xp.exp(self._analytic_logpdf(self._off_zero(x))))

    def logpdf(self, x: Numeric) -> Array:
        at_zero = self._density_at_zero()
        regular = (at_zero > 0) & (at_zero < xp.inf)
        limit = xp.where(regular, xp.log(xp.where(regular, at_zero, 1)), xp.log(stop_gradient(at_zero)))
        return xp.where(x <= 0, limit, self._analytic_logpdf(self._off_zero(x)))

    def cdf(self, x: Numeric) -> Array:
        return xp.where(x > 0, self._cdf(self._off_zero(x)), self._first_order_cdf(x))

    def logsf(self, x: Numeric) -> Array:
        return xp.where(x > 0, self._logsf(self._off_zero(x)), -self._first_order_cdf(x))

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

    def _first_order_cdf(self, x: Array) -> Array:
        """Zero at x = 0, with the density there as its slope."""
        slope = stop_gradient(self._density_at_zero())
        return x * xp.where(slope < xp.inf, slope, 0)

    def _density_at_zero(self) -> Array:
        return xp.zeros(())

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


def power_law_density_at_zero(shape: Array, if_flat: Array) -> Array:
    """The limit of a density that starts as x^(shape - 1)."""
    return xp.where(shape == 1, if_flat, xp.where(shape < 1, math.inf, 0))
