"""The law of observed values."""

from typing import ClassVar

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import (
    NON_NEGATIVE,
    Domain,
    Numeric,
    as_array,
    is_traced,
    parameter,
    refused_elements,
)
from phjax._core.arrays import stop_gradient
from phjax._core.batches import common_batch_shape
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.draws import uniform
from phjax.laws.chains import library
from phjax.laws.operations.composite import Composite
from phjax.laws.parts import TIE_ROUNDINGS, Atoms, Parts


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
    _event_ranks: ClassVar[dict[str, int]] = {"values": 1, "weights": 1}
    _domains: ClassVar[dict[str, Domain]] = {"values": NON_NEGATIVE, "weights": NON_NEGATIVE}

    def __init__(self, values: Numeric, weights: Numeric = None) -> None:
        points = as_array("values", values)
        limits.check_size(
            "The number of values", points.size, limits.ATOMS, "Round them, and pass counts as weights."
        )
        points = parameter("values", points if points.ndim else points[None], NON_NEGATIVE, 1)
        count = points.shape[-1]
        masses = np.ones(count, points.dtype) if weights is None else as_array("weights", weights)
        masses = parameter("weights", masses if masses.ndim else masses[None], NON_NEGATIVE, 1)
        if not count:
            raise ValueError("values must hold at least one number, got none.")
        if masses.shape[-1] != count:
            raise ValueError(
                f"weights must have one entry for each of the {count:,} values, got {masses.shape[-1]:,}."
            )
        if not is_traced(masses):
            total = masses.sum(-1)
            for i, at in refused_elements((total <= 0) | (total == np.inf)):
                raise ValueError(
                    f"{at}weights must have a positive, finite sum, got {total[i]}. They cannot all be zero."
                )
        rank = 1 + len(common_batch_shape(values=points.shape[:-1], weights=masses.shape[:-1]))
        lib = library(points, masses)
        points, masses = (array[(None,) * (rank - array.ndim)] for array in (points, masses))
        order = xp.argsort(stop_gradient(points)) if is_traced(points) else np.argsort(points, kind="stable")
        self.values, self.weights = (lib.take_along_axis(array, order, -1) for array in (points, masses))

    def quantile(self, p: Numeric) -> Array:
        totals = xp.cumsum(stop_gradient(self.weights))
        level = stop_gradient(p) * totals[-1] * (1 - TIE_ROUNDINGS * epsilon())
        return self.values[xp.minimum(xp.searchsorted(totals, level), len(totals) - 1)]

    def moment(self, k: int) -> Array:
        return xp.sum(self.weights * self.values**k) / self.weights.sum()

    def var(self) -> Array:
        return xp.sum(self.weights * (self.values - self._bare().moment(1)) ** 2) / self.weights.sum()

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self._bare().quantile(uniform(key, shape))

    def _times(self, factor: Array) -> "Empirical":
        return Empirical(self.values * factor[..., None], self.weights)

    def _build(self) -> Parts:
        return Parts((), Atoms(self.values, self.weights / self.weights.sum()))

    def _is_coherent(self) -> Array:
        return xp.all(xp.diff(self.values) >= 0) & (self.weights.sum() > 0) & (self.weights.sum() < xp.inf)
