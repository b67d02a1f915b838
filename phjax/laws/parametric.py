"""What the named laws outside the phase-type class share."""

import math

import jax.numpy as jnp
from jax import Array, lax

from phjax._core.arguments import Numeric
from phjax.laws.base import Law


class Parametric(Law):
    """A law with a few scalar parameters, whose formulas need hold only for x > 0."""

    def pdf(self, x: Numeric) -> Array:
        return jnp.where(x <= 0, self._density_at_zero(), jnp.exp(self._analytic_logpdf(self._off_zero(x))))

    def logpdf(self, x: Numeric) -> Array:
        at_zero = self._density_at_zero()
        regular = (at_zero > 0) & (at_zero < jnp.inf)
        limit = jnp.where(
            regular, jnp.log(jnp.where(regular, at_zero, 1)), jnp.log(lax.stop_gradient(at_zero))
        )
        return jnp.where(x <= 0, limit, self._analytic_logpdf(self._off_zero(x)))

    def cdf(self, x: Numeric) -> Array:
        return jnp.where(x > 0, self._cdf(self._off_zero(x)), self._first_order_cdf(x))

    def logsf(self, x: Numeric) -> Array:
        return jnp.where(x > 0, self._logsf(self._off_zero(x)), -self._first_order_cdf(x))

    def mgf(self, s: Numeric) -> Array:
        finite = (s <= 0) | self._has_mgf(s)
        return jnp.where(finite, jnp.real(self._transforms(jnp.where(finite, -s, 0))[0]), jnp.inf)

    def _diverges(self, s: Array) -> Array:
        return ~self._has_mgf(s)

    def _valid(self) -> Array:
        return self._within_domains()

    def _scale(self) -> Array:
        return lax.stop_gradient(self._typical())

    def _off_zero(self, x: Array) -> Array:
        return jnp.where(x <= 0, self._scale(), x)

    def _first_order_cdf(self, x: Array) -> Array:
        """Zero at x = 0, with the density there as its slope."""
        slope = lax.stop_gradient(self._density_at_zero())
        return x * jnp.where(slope < jnp.inf, slope, 0)

    def _density_at_zero(self) -> Array:
        return jnp.zeros(())

    def _has_mgf(self, s: Array) -> Array:
        return s < self._tail_rate()

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(self._logsf(x))

    def _logsf(self, x: Array) -> Array:
        raise NotImplementedError

    def _excess_moment(self, x: Array, k: int) -> Array:
        return self._mean_excess(x) if k == 1 else super()._excess_moment(x, k)

    def _mean_excess(self, x: Array) -> Array:
        """E max(X - x, 0) for x > 0."""
        raise NotImplementedError


def power_law_density_at_zero(shape: Array, if_flat: Array) -> Array:
    """The limit of a density that starts as x^(shape - 1)."""
    return jnp.where(shape == 1, if_flat, jnp.where(shape < 1, math.inf, 0))
