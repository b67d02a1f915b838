"""The discrete phase-type law, for numbers of claims."""

from typing import ClassVar

import numpy as np
from jax import Array

from phjax._core.arguments import (
    COMPLEX,
    REAL,
    Numeric,
    Static,
    is_traced,
    moment_order,
    random_key,
    refuse,
    sample_shape,
)
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability
from phjax._core.boundary import public
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable
from phjax._numerics.exponential import by_digits
from phjax._numerics.small_matrices import dominant_inverse, identity, inverse, matmul, matvec, vecmat
from phjax.laws import chains

_DIGITS = 64  # of a number of steps
_ROW_ROUNDING = 1e-12  # a row that exceeds 1 by less is left as it was given


class DiscretePhaseType(Immutable):
    """The number of steps that a chain with sub-stochastic matrix `P` takes to absorb.

    `1 - sum(alpha)` is the probability of zero.

    >>> geometric = ph.DiscretePhaseType([1.0], [[0.75]])
    >>> float(geometric.mean()), geometric.pmf([0, 1, 2]).tolist()
    (4.0, [0.0, 0.25, 0.1875])
    """

    alpha: Array
    P: Array
    _event_ranks: ClassVar[dict[str, int]] = {"alpha": 1, "P": 2}

    def __init__(self, alpha: Numeric, P: Numeric) -> None:
        self.alpha, matrix = chains.entry_and_matrix(alpha, "P", P)
        if not is_traced(matrix):
            refuse("P", matrix, matrix >= 0, "non-negative")
            chains.checked_generator("P", matrix - np.eye(matrix.shape[-1]), 1)
            sums = matrix.sum(-1, keepdims=True)
            matrix = matrix / np.where(sums > 1 + _ROW_ROUNDING, sums, 1)
        self.P = matrix

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.alpha.shape[-1]

    @public(x64=False, k=REAL)
    def pmf(self, k: Numeric) -> Array:
        """P(N = k), which is zero unless k is a whole number."""
        later = self._after(k - 1, chains.exits(self.P - identity(self.P)))
        return xp.where(
            k == 0, chains.shortfall(self.alpha), xp.where((k > 0) & (k == xp.floor(k)), later, 0)
        )

    @public(x64=False, k=REAL)
    def sf(self, k: Numeric) -> Array:
        """P(N > k)."""
        return as_probability(xp.where(k < 0, 1, self._after(k, xp.ones(self.order))))

    @public(x64=False, k=REAL)
    def cdf(self, k: Numeric) -> Array:
        """P(N <= k)."""
        return 1 - self.sf(k)

    @public(x64=False, z=COMPLEX)
    def pgf(self, z: Numeric) -> Array:
        """E z^N, which for real z is `inf` where the series diverges."""
        visits = vecmat(self.alpha, inverse(identity(self.P) - z[..., None, None] * self.P))
        value = chains.shortfall(self.alpha) + z * (visits * chains.exits(self.P - identity(self.P))).sum(-1)
        if xp.iscomplexobj(z):
            return value
        return xp.where((z <= 1) | xp.all(visits >= 0, axis=-1), value, xp.inf)

    @public(x64=False, k=Static(moment_order))
    def moment(self, k: int) -> Array:
        """E N^k."""
        visits = dominant_inverse(identity(self.P) - self.P)
        stirling = [1]
        for _ in range(k):
            stirling = [
                j * same + less
                for j, (same, less) in enumerate(zip([*stirling, 0], [0, *stirling], strict=True))
            ]
        total, column = xp.asarray(float(k == 0)), visits.sum(1)
        for j in range(1, k + 1):
            total = total + float(stirling[j]) * xp.sum(self.alpha * column)
            column = (j + 1) * matvec(visits, matvec(self.P, column))
        return total

    @public(x64=False)
    def mean(self) -> Array:
        """E N."""
        return self.moment(1)

    @public(x64=False)
    def var(self) -> Array:
        """The variance."""
        return self.moment(2) - self.moment(1) ** 2

    @public(x64=False, key=random_key, shape=Static(sample_shape))
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws, as integers."""
        return chains.absorption_times(key, *stop_gradient((self.alpha, self.P)), None, shape).astype(int)

    def _valid(self) -> Array:
        return chains.admissible(self.alpha, self.P - identity(self.P)) & xp.all(self.P >= -chains.SLACK)

    def _after(self, steps: Array, column: Array) -> Array:
        """alpha P^steps column, by the binary digits of the steps."""

        def at(points: Array) -> Array:
            counts = xp.floor(xp.clip(stop_gradient(points), 0, 2.0 ** (_DIGITS - 2)))
            rows = xp.broadcast_to(self.alpha, (len(points), self.order))
            return (by_digits(counts, rows, self.P, matmul, lambda P: matmul(P, P), _DIGITS) * column).sum(-1)

        return over_points(at, steps)
