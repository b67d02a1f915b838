"""A number of claims that has a law of its own and no times: a single loss, or the terms of `compound`."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import is_traced, refuse
from phjax._core.arrays import stop_gradient
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.printing import describe, text_of
from phjax.laws.base import Law
from phjax.laws.families.empirical import Empirical
from phjax.laws.formulas import Formulas
from phjax.models.base import Model

_ENTRIES_AT_ONCE = 2**16  # points times counts, to stay in the cache
_VANISHED = 1e-150  # a transform is raised to this, so that its logarithm and the slope of that are finite
_LARGEST_EXPONENT = 600.0  # only a count without probability reaches it, and must not overflow


class CountTable(NamedTuple):
    """Whole numbers in rising order, and their probabilities."""

    values: Array
    probabilities: Array

    def by(self, t: Array) -> "CountTable":
        """The count up to one horizon. All the claims come just after time 0."""
        return self._replace(values=xp.where(t > 0, self.values, 0))

    def mean(self) -> Array:
        return self.probabilities @ self.values

    def var(self) -> Array:
        return self.probabilities @ (self.values - self.mean()) ** 2

    def extremes(self) -> Array:
        occurs = self.probabilities > 0
        return xp.stack([xp.where(occurs, self.values, xp.inf).min(), xp.where(occurs, self.values, 0).max()])

    def log_transform(self, transform: Array, complement: Array) -> Array:
        """log E L^N, given L and 1 - L. It keeps its digits both near 1 and where it would underflow."""
        is_near_one, is_alive = abs(complement) < 1 / 2, ~(abs(transform) < _VANISHED)
        logs = xp.where(
            is_near_one,
            xp.log1p(-xp.where(is_near_one, complement, 0)),
            xp.log(xp.where(is_alive, transform, _VANISHED)),
        )
        if len(self.values) == 1:
            return stop_gradient(self.values[0]) * logs
        return over_points(self._log_sum, logs, points_at_once=max(1, _ENTRIES_AT_ONCE // len(self.values)))

    def _log_sum(self, logs: Array) -> Array:
        exponents, weights = logs[:, None] * stop_gradient(self.values)[None], self.probabilities[None]
        heaviest = xp.argmax(stop_gradient(exponents.real + xp.log(weights)), axis=1)
        largest = xp.take_along_axis(exponents, heaviest[:, None], 1)

        def capped(exponent: Array) -> Array:
            return xp.where(exponent.real > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent)

        less_one = (weights * xp.expm1(capped(exponents))).sum(1)
        ratio, is_near_one = (weights * xp.exp(capped(exponents - largest))).sum(1), abs(less_one) < 1 / 2
        return xp.where(
            is_near_one,
            xp.log1p(xp.where(is_near_one, less_one, 0)),
            largest[:, 0] + xp.log(xp.where(abs(ratio) < _VANISHED, _VANISHED, ratio)),
        )


class CompoundCount(Model):
    """`count` independent claims, or one if that is None. They are never discounted."""

    count: Empirical | None
    claims: Law

    def __init__(self, count: Empirical | None, claims: Law) -> None:
        self.count, self.claims = count, claims
        if count is not None:
            limits.check_size(
                "The number of counts", count.values.shape[-1], limits.COUNT, "Join equal ones."
            )
        if count is not None and not is_traced(count.values):
            values = np.asarray(count.values)
            refuse("count", values, values == np.round(values), "on whole numbers")

    def _counts(self) -> CountTable:
        if self.count is None:
            return CountTable(xp.ones(1), xp.ones(1))
        return CountTable(stop_gradient(self.count.values), self.count.weights / self.count.weights.sum())

    def _claims(self) -> Formulas:
        """Unlike a claim in time, a phase-type loss keeps its atom at zero."""
        return Formulas(self.claims)

    def _support(self) -> Array:
        """The least and the greatest total."""
        outline, counts = self._claims().outline, self._counts().extremes()
        ends = xp.stack([xp.asarray(outline.lowest, float), xp.asarray(outline.highest, float)])
        return xp.where((ends == xp.inf) & (counts > 0), xp.inf, counts * xp.where(ends == xp.inf, 0, ends))

    def _is_steady(self) -> bool:
        return False

    def _long_run_rates(self) -> Any:
        raise TypeError("This function needs claims that go on arriving, and a single loss does not.")

    def _valid(self) -> Array:
        values = self._counts().values
        return super()._valid() & xp.all(values == xp.round(values))

    def _text(self) -> str:
        if self.count is None:
            return text_of(self.claims)
        return describe("compound", {"count": self.count, "law": self.claims})
