"""Moments of the discounted claims, for any waits, and the normal law that has them."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import FINITE, OPEN_PROBABILITY, REAL, Numeric, Static, moment_order, one_of
from phjax._core.arrays import ndtr, ndtri
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.boundary import public
from phjax._core.namespace import xp
from phjax._losses import book_moments
from phjax._losses import moments as kernels
from phjax._losses.discount import discount_of
from phjax._losses.moments_by_matrices import SETTLED, long_run
from phjax._losses.time_pieces import discounted_times
from phjax._numerics.special import annuity, normal_density
from phjax.aggregate.rules import discounted
from phjax.models.arrivals import unit_poisson
from phjax.models.base import Model, ModelLike, proper
from phjax.models.book import over_lines
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.portfolio import any_lines

_NO_SPREAD = "The standard deviation is zero or infinite, so there is no normal law."


@discounted(model=any_lines, k=Static(moment_order), failure=kernels.FAILURE)
def moment(model: ModelLike, k: int, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """E Z(t)^k, which is `inf` when the claims' k-th moment is.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(f"{ph.aggregate.moment(model, 3, t=1.0):.4f}")
    44.0000
    """
    return book_moments.moment(model, k, t, delta)


@discounted(model=any_lines, failure=kernels.FAILURE)
def mean(model: ModelLike, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """E Z(t), the net single premium.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(f"{ph.aggregate.mean(model, t=float('inf'), delta=0.05):.4f}")
    40.0000
    """
    return book_moments.mean(model, t, delta)


@discounted(model=any_lines, failure=kernels.FAILURE)
def var(model: ModelLike, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """The variance of Z(t). For the value at risk, see `quantile`.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(f"{ph.aggregate.var(model, t=1.0):.4f}")
    4.0000
    """
    return book_moments.variance(model, t, delta)


class Normal(NamedTuple):
    """A normal law, or a grid of them, with the risk measures of `aggregate` as methods."""

    mean: Array
    std: Array

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of the grid, against which the methods' arguments broadcast."""
        return xp.shape(self.mean)

    @public(x=REAL, failure=_NO_SPREAD)
    def pdf(self, x: Numeric) -> Array:
        """The density."""
        return normal_density((x - self.mean) / self.std) / self.std

    @public(x=REAL, failure=_NO_SPREAD)
    def cdf(self, x: Numeric) -> Array:
        """P(Z <= x)."""
        return ndtr((x - self.mean) / self.std)

    @public(x=REAL, failure=_NO_SPREAD)
    def sf(self, x: Numeric) -> Array:
        """P(Z > x)."""
        return ndtr((self.mean - x) / self.std)

    @public(p=OPEN_PROBABILITY, failure=_NO_SPREAD)
    def quantile(self, p: Numeric) -> Array:
        """The value at risk."""
        return self.mean + self.std * ndtri(p)

    @public(p=OPEN_PROBABILITY, failure=_NO_SPREAD)
    def tvar(self, p: Numeric) -> Array:
        """The mean of the quantiles above p."""
        return self.mean + self.std * normal_density(ndtri(p)) / (1 - p)

    @public(retention=FINITE, failure=_NO_SPREAD)
    def stop_loss(self, retention: Numeric) -> Array:
        """E max(Z - retention, 0)."""
        z = (retention - self.mean) / self.std
        return self.std * (normal_density(z) - z * ndtr(-z))


@discounted(model=any_lines, moments=Static(one_of("exact", "heavy_traffic")), failure=kernels.FAILURE)
def normal_approximation(
    model: ModelLike, *, t: Numeric, delta: Numeric = 0.0, moments: str = "exact"
) -> Normal:
    """The normal law with the mean and variance of Z(t).

    With `moments="heavy_traffic"` they are the limits for many claims (Wang's theorem 5.3.1), which
    need only two moments of each law and ignore the start. For Poisson arrivals they are exact.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 200.0), ph.exponential(0.001))
    >>> normal = ph.aggregate.normal_approximation(model, t=2.0, moments="heavy_traffic")
    >>> print(f"{normal.mean:.0f} {normal.std**2:.0f} {normal.quantile(0.95):.0f}")
    200000 300000000 228490
    """
    if moments == "exact" or model._shared_mixing is not None:
        centre, variance = book_moments.mean(model, t, delta), book_moments.variance(model, t, delta)
    else:
        centre, variance = _in_heavy_traffic(model, t, delta)
    return Normal(centre, xp.sqrt(variance))


@over_lines(np.sum)
def _in_heavy_traffic(model: Model, t: Array, delta: Array) -> tuple[Array, Array]:
    if not model._is_steady():
        return kernels.moment(model, 1, t, delta), kernels.variance(model, t, delta, decays=False)
    drift, spread = _long_run(model)
    if model._interest is None:
        return drift * annuity(delta, t), spread * annuity(2 * delta, t)
    discount = discount_of(model, delta)
    times = discounted_times(unit_poisson(), discount, discount.horizon(t, SETTLED), [1, 2])
    return drift * times[..., 0], spread * times[..., 1]


def _long_run(model: Any) -> tuple[Array, Array]:
    if isinstance(model, CompoundRenewal):
        wait, claims = proper(model.wait).law, proper(model.claims).law
        rate = 1 / wait.mean()
        return rate * claims.mean(), rate * (claims.var() + wait.var() * (rate * claims.mean()) ** 2)
    moments, is_infinite = model._claims().moments_by_mark(2)
    drift, spread = (
        nan_unless(model._has_one_long_run(), part) for part in long_run(model._arrivals(), moments)
    )
    return xp.where(xp.isinf(model._claims().mean()), xp.inf, drift), xp.where(is_infinite, xp.inf, spread)
