"""The law of observed values."""

from typing import ClassVar

import jax
import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import NON_NEGATIVE, Domain, Numeric, as_array, is_traced, parameter
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax.laws.operations.composite import Composite
from phjax.laws.parts import TIE_ROUNDINGS, Atoms, Parts, in_order


class Empirical(Composite):
    """The law that takes each of the `values` with a probability in proportion to its weight.

    One value is a constant. The law keeps the values in rising order.

    >>> law = ph.Empirical([5.0, 1.0, 2.0, 2.0])
    >>> float(law.mean()), float(law.cdf(2.0)), float(law.quantile(0.75))
    (2.5, 0.75, 2.0)
    """

    values: Array
    weights: Array
    _name = "Empirical"
    _domains: ClassVar[dict[str, Domain]] = {"values": NON_NEGATIVE, "weights": NON_NEGATIVE}

    def __init__(self, values: Numeric, weights: Numeric = None) -> None:
        points = as_array("values", values)
        limits.check_size(
            "The number of values", points.size, limits.ATOMS, "Round them, and pass counts as weights."
        )
        points = parameter("values", points if points.ndim else points[None], NON_NEGATIVE, 1)
        masses = np.ones(len(points), points.dtype) if weights is None else as_array("weights", weights)
        masses = parameter("weights", masses if masses.ndim else masses[None], NON_NEGATIVE, 1)
        if not len(points):
            raise ValueError("values must hold at least one number, got none.")
        if len(masses) != len(points):
            raise ValueError(
                f"weights must have one entry for each of the {len(points):,} values, got {len(masses):,}."
            )
        if is_traced(points, masses):
            self.values, self.weights = in_order(xp.asarray(points), xp.asarray(masses))
        else:
            order = np.argsort(points, kind="stable")
            self.values, self.weights = points[order], masses[order]
        if not is_traced(masses) and not 0 < masses.sum() < np.inf:
            raise ValueError(
                f"weights must have a positive, finite sum, got {masses.sum()}. They cannot all be zero."
            )

    def quantile(self, p: Numeric) -> Array:
        totals = xp.cumsum(stop_gradient(self.weights))
        level = stop_gradient(p) * totals[-1] * (1 - TIE_ROUNDINGS * epsilon())
        return self.values[xp.minimum(xp.searchsorted(totals, level), len(totals) - 1)]

    def moment(self, k: int) -> Array:
        return xp.sum(self.weights * self.values**k) / self.weights.sum()

    def var(self) -> Array:
        return xp.sum(self.weights * (self.values - self._bare().moment(1)) ** 2) / self.weights.sum()

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self._bare().quantile(1 - jax.random.uniform(key, shape))

    def _times(self, factor: Array) -> "Empirical":
        return Empirical(self.values * factor, self.weights)

    def _build(self) -> Parts:
        return Parts((), Atoms(self.values, self.weights / self.weights.sum()))

    def _is_coherent(self) -> Array:
        return xp.all(xp.diff(self.values) >= 0) & (self.weights.sum() > 0) & (self.weights.sum() < xp.inf)

    def _is_batched(self) -> bool:
        return np.ndim(self.values) != 1
