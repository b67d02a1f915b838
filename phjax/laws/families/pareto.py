"""The Pareto families, whose tails are powers, and the uniform law, which is the flat one among them."""

import math
from typing import ClassVar, Self

import numpy as np
from jax import Array

from phjax._core.arguments import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Numeric,
    is_traced,
    parameter,
    refused_elements,
)
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.action import expm_action
from phjax._numerics.draws import exponential
from phjax._numerics.small_matrices import dominant_inverse, identity, matvec
from phjax._numerics.special import exprel, log1p_ratio
from phjax.laws import chains
from phjax.laws.base import Law
from phjax.laws.outline import Outline, Tail
from phjax.laws.phase_type import PhaseType, unchecked_phase_type


class _PowerLaw(Law):
    """A generalised Pareto law, in whichever parameters."""

    _tail = Tail.BY_PARAMETERS

    def _standard(self) -> tuple[Array, Array, Array]:
        """The shape, scale and location of `GeneralizedPareto`."""
        raise NotImplementedError

    def logsf(self, x: Numeric) -> Array:
        shape, scale, location = self._standard()
        z = (x - location) / scale
        return -z * log1p_ratio(xp.maximum(shape * z, epsilon() - 1))

    def logpdf(self, x: Numeric) -> Array:
        shape, scale, _ = self._standard()
        return (1 + shape) * self._bare().logsf(x) - xp.log(scale)

    def quantile(self, p: Numeric) -> Array:
        return self._at_depth(-xp.log1p(-p))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self._at_depth(exponential(key, shape))

    def _at_depth(self, depth: Array) -> Array:
        """The point at which the survival function is exp(-depth)."""
        shape, scale, location = self._standard()
        return location + scale * depth * exprel(shape * depth)

    def moment(self, k: int) -> Array:
        return self._moment_over(xp.zeros(()), self._standard()[2], k)

    def var(self) -> Array:
        shape, scale, _ = self._standard()
        safe = xp.where(shape < 1 / 2, shape, 0)
        return xp.where(shape < 1 / 2, (scale / (1 - safe)) ** 2 / (1 - 2 * safe), xp.inf)

    def _excess_moment(self, x: Array, k: int) -> Array:
        location = self._standard()[2]
        return self._moment_over(x, xp.where(x < location, location, x), k)

    def _moment_over(self, x: Array, start: Array, k: int) -> Array:
        """E[(X - x)^k; X > start]. Past a point of the support the law is again generalised Pareto."""
        shape, scale, location = self._standard()
        is_finite = k * shape < 1
        spread, term, total = scale + shape * (start - location), xp.ones_like(x), (start - x) ** k
        for j in range(1, k + 1):
            term = term * ((k - j + 1) * spread / xp.where(is_finite, 1 - j * shape, 1))
            total = total + term * (start - x) ** (k - j)
        return xp.where(is_finite, total * self._everywhere("sf", start), xp.inf)

    _smooth_excess_moment = _excess_moment

    def _diverges(self, s: Array) -> Array:
        shape, scale, _ = self._standard()
        return (shape > 0) | (s * scale >= 1)

    def _outline(self) -> Outline:
        shape, scale, location = self._standard()
        return Outline(
            location, xp.where(shape < 0, location - scale / xp.where(shape < 0, shape, -1), xp.inf)
        )

    def _is_rough(self) -> bool:
        return True

    def _valid(self) -> Array:
        return self._within_domains() & (self._standard()[1] > 0)

    def _typical(self) -> Array:
        return self._bare().quantile(xp.array(0.5))


class GeneralizedPareto(_PowerLaw):
    """The law with survival function (1 + shape (x - location) / scale)^(-1 / shape).

    A positive `shape` gives a tail of index 1 / shape, zero an exponential, a negative one an upper end.

    >>> float(ph.GeneralizedPareto(0.5, 4.0, 8.0).mean())
    16.0
    """

    shape: Array
    scale: Array
    location: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": FINITE, "scale": POSITIVE, "location": NON_NEGATIVE}

    def __init__(self, shape: Numeric, scale: Numeric, location: Numeric = 0.0) -> None:
        self._set(shape=shape, scale=scale, location=location)

    def _standard(self) -> tuple[Array, Array, Array]:
        return self.shape, self.scale, self.location

    def _times(self, factor: Array) -> "GeneralizedPareto":
        return GeneralizedPareto(self.shape, self.scale * factor, self.location * factor)


class Pareto(_PowerLaw):
    """The single-parameter Pareto law, with survival function (x / minimum)^-shape from `minimum` on.

    >>> print(f"{ph.Pareto(2.0, 1.0).sf(10.0):.4f}")
    0.0100
    """

    shape: Array
    minimum: Array
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE, "minimum": POSITIVE}
    _tail = Tail.HEAVY

    def __init__(self, shape: Numeric, minimum: Numeric) -> None:
        self._set(shape=shape, minimum=minimum)

    def _standard(self) -> tuple[Array, Array, Array]:
        return 1 / self.shape, self.minimum / self.shape, self.minimum

    def _times(self, factor: Array) -> "Pareto":
        return Pareto(self.shape, self.minimum * factor)


class Uniform(_PowerLaw):
    """The uniform law from `low` to `high`.

    >>> float(ph.Uniform(1.0, 3.0).mean())
    2.0
    """

    low: Array
    high: Array
    _domains: ClassVar[dict[str, Domain]] = {"low": NON_NEGATIVE, "high": POSITIVE}
    _tail = Tail.LIGHT

    def __init__(self, low: Numeric, high: Numeric) -> None:
        self._set(low=low, high=high)
        if not is_traced(self.low, self.high):
            low, high = np.broadcast_arrays(self.low, self.high)
            for i, at in refused_elements(low >= high):
                raise ValueError(
                    f"{at}low must be below high, got low = {low[i]} and high = {high[i]}."
                    " A constant is phjax.Empirical([value])."
                )

    def cdf(self, x: Numeric) -> Array:
        return (x - self.low) / (self.high - self.low)

    def sf(self, x: Numeric) -> Array:
        return (self.high - x) / (self.high - self.low)

    def logpdf(self, x: Numeric) -> Array:
        return xp.zeros_like(x) - xp.log(self.high - self.low)

    def _standard(self) -> tuple[Array, Array, Array]:
        return -xp.ones_like(self.low), self.high - self.low, self.low

    def _outline(self) -> Outline:
        return Outline(self.low, self.high)

    def _times(self, factor: Array) -> "Uniform":
        return Uniform(self.low * factor, self.high * factor)


class MatrixPareto(Law):
    """The law of `scale` (exp(Y) - 1), where Y is phase-type with `alpha` and `T`.

    Its body is as flexible as a phase-type law's, and its tail is a power. The tail's index is the
    rate at which that of Y decays.

    >>> float(ph.MatrixPareto([1.0], [[-3.0]], 2.0).mean())
    1.0
    """

    alpha: Array
    T: Array
    scale: Array
    _event_ranks: ClassVar[dict[str, int]] = {"alpha": 1, "T": 2, "scale": 0}
    _tail = Tail.HEAVY

    def __init__(self, alpha: Numeric, T: Numeric, scale: Numeric) -> None:
        self.alpha, matrix = chains.entry_and_matrix(alpha, "T", T)
        self.T, self.scale = chains.checked_generator("T", matrix, 0), parameter("scale", scale, POSITIVE)

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.alpha.shape[-1]

    def logpdf(self, x: Numeric) -> Array:
        return self._exponent()._bare().logpdf(xp.log1p(x / self.scale)) - xp.log(self.scale + x)

    def pdf(self, x: Numeric) -> Array:
        return self._exponent()._bare().pdf(xp.log1p(x / self.scale)) / (self.scale + x)

    def cdf(self, x: Numeric) -> Array:
        return self._exponent()._bare().cdf(xp.log1p(x / self.scale))

    def sf(self, x: Numeric) -> Array:
        return self._exponent()._bare().sf(xp.log1p(x / self.scale))

    def logsf(self, x: Numeric) -> Array:
        return self._exponent()._bare().logsf(xp.log1p(x / self.scale))

    def quantile(self, p: Numeric) -> Array:
        return self.scale * xp.expm1(self._exponent()._bare().quantile(p))

    def moment(self, k: int) -> Array:
        return self._excess_moment(xp.zeros(()), k)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.scale * xp.expm1(self._exponent()._bare().sample(key, shape))

    def _exponent(self) -> PhaseType:
        return unchecked_phase_type(self.alpha, self.T)

    def _excess_moment(self, x: Array, k: int) -> Array:
        """From each phase, E (exp(Y) - 1)^k is k! times the product of the (-T - jI)^-1, times 1."""
        is_finite = xp.isfinite(stop_gradient(self._exponent())._bare().mgf(xp.array(float(k))))
        # A phase that is never entered may have no such moment.
        entered = chains.reachable(stop_gradient(self.T), self.alpha > 0)[:, None] & is_finite
        T, column = xp.where(entered, self.T, -(k + 1) * identity(self.T)), xp.ones(self.order)
        for j in range(1, k + 1):
            column = j * matvec(dominant_inverse(-T - j * identity(T)), column)
        excess = expm_action(self.alpha, self.T, xp.log1p(x / self.scale), column) * (self.scale + x) ** k
        return xp.where(is_finite, excess, math.inf)

    _smooth_excess_moment = _excess_moment

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._exponent()._tails(xp.log1p(x / self.scale))

    def _outline(self) -> Outline:
        return self._exponent()._outline()

    def _is_rough(self) -> bool:
        return True

    def _valid(self) -> Array:
        return self._exponent()._valid() & POSITIVE.holds(self.scale)

    def _typical(self) -> Array:
        return self.scale * self._exponent()._scale()

    def _times(self, factor: Array) -> Self:
        return type(self)(self.alpha, self.T, self.scale * factor)
