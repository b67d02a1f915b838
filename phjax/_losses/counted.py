"""A counted number of claims, as `Losses` for the distribution solver, and the moments of their total."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.namespace import xp
from phjax._losses.chernoff import BoundInputs, chernoff_bounds, largest_of
from phjax._losses.discount import Discount
from phjax._losses.moments_by_matrices import in_units
from phjax._losses.process import NEAR_ZERO
from phjax._losses.protocol import Bounds, Totals
from phjax._numerics.special import product_of_series
from phjax.laws.formulas import Formulas
from phjax.laws.outline import Tail
from phjax.models.counted import CompoundCount, CountTable

# A smaller transform may be the rounding of 1 less its complement, and gives no bound.
_LEAST_TRANSFORM = 1e-12
_SPREADS = 6.0  # a normal law's transform has died away at this frequency, over its standard deviation


class CountedClaims(NamedTuple):
    counts: CountTable
    claims: Formulas
    t: Array

    @property
    def discount(self) -> Discount:
        return Discount(xp.zeros(()))

    def log_transform(self, s: Array, reference: Array | None = None) -> Array:
        points = s if reference is None else xp.append(s, reference)
        return self.counts.log_transform(*self.claims.transforms(points))

    def scaled_transform(self, s: Array, reference: Array, log_factor: Array) -> Array:
        return xp.exp(self.log_transform(stop_gradient(s)) + stop_gradient(log_factor))

    def bounds(self) -> Bounds:
        return chernoff_bounds(self.bound_inputs())

    def bound_inputs(self) -> BoundInputs:
        counts, claims, _ = stop_gradient(self)
        scale, ripples = claims.scale(), claims.ripples()

        def log_transform(s: Array) -> Array:
            transform, complement = (part.real for part in claims.transforms(s))
            logs = counts.log_transform(transform, complement)
            is_usable = (transform > _LEAST_TRANSFORM) & (complement * s > 0) & xp.isfinite(logs)
            return xp.where(is_usable, logs, xp.inf)

        def with_the_gaps(x: Array) -> Array:
            """Between counts that lie far apart the density has valleys, so each peak must be resolved."""
            if len(counts.values) == 1:
                return ripples(x)
            has_gaps = xp.any(xp.diff(counts.values) > 1) | xp.any(counts.probabilities[1:-1] == 0)
            spread = xp.sqrt(claims.var() * xp.maximum(x / claims.mean(), 1))
            return xp.maximum(ripples(x), xp.where(has_gaps & (spread > 0), _SPREADS / spread, 0))

        return BoundInputs(
            size=scale * (1 + counts.mean()),
            claim_size=scale,
            tail_rate=claims.tail_rate(),
            log_transform=log_transform,
            ripples=with_the_gaps,
            largest_claim=largest_of(claims, counts.mean(), 1.0),
            is_heavy=claims.tail is Tail.HEAVY,
        )

    def totals(self, with_mean: bool) -> Totals:
        count, mean = self.counts.mean(), self.claims.mean() if with_mean else xp.zeros(())
        positive = self._positive()[None]
        return Totals(
            any_claim=-xp.expm1(self.counts.log_transform(1 - positive, positive)[0]),
            mean=count * xp.where(xp.isinf(mean), 1, mean),
            has_mean=~(xp.isinf(mean) & (count > 0)),
            is_unbounded=count > 0,
        )

    def no_claim(self) -> Array:
        return self.counts.probabilities @ self._all_zero(self.counts.values)

    def density_near_zero(self, x: Array) -> Array:
        """The density where one claim is above zero, and the others are zero."""
        values, probabilities = self.counts
        weight = probabilities @ (values * self._all_zero(values - 1))
        density = xp.where(weight > 0, self.claims.pdf(x), 0) * weight
        return nan_unless(x <= NEAR_ZERO * self.claims.scale(), density)

    def moment(self, k: int) -> Array:
        """E Z^k, from the series of the sum over j of E C(N, j) (M - 1)^j, where M is the claims' mgf."""
        moments, is_infinite = self.claims.moments_by_mark(k)
        (scaled,), unit = in_units(moments)
        factorials = np.array([float(math.factorial(j)) for j in range(k + 1)])
        values, probabilities = self.counts
        less_one = xp.append(0, scaled[1:] / factorials[1:])
        power, choices, total = less_one, values, xp.zeros(())
        for j in range(1, k + 1):
            total = total + probabilities @ choices * power[k]
            power, choices = product_of_series(xp.stack([power, less_one])), choices * (values - j) / (j + 1)
        return xp.where(is_infinite & (self.counts.mean() > 0), xp.inf, total * factorials[k] * unit**k)

    def variance(self) -> Array:
        count, mean, variance = self.counts.mean(), self.claims.mean(), self.claims.var()
        is_infinite = xp.isinf(variance)
        mean, variance = (xp.where(is_infinite, 0, part) for part in (mean, variance))
        return xp.where(is_infinite & (count > 0), xp.inf, count * variance + self.counts.var() * mean**2)

    def _all_zero(self, counts: Array) -> Array:
        """The chance that so many claims are all zero."""
        return xp.where(counts > 0, (1 - self._positive()) ** stop_gradient(xp.maximum(counts, 1)), 1)

    def _positive(self) -> Array:
        table = self.claims.table
        positive = self.claims.law.sf(0.0) if table is None else table.positive
        return with_value(xp.minimum(positive, 1), positive)


def counted_claims(model: CompoundCount, t: Array) -> CountedClaims:
    return CountedClaims(model._counts().by(t), model._claims(), xp.where(t > 0, 1.0, 0.0))
