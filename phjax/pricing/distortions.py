"""Five families of distortions g, which load the chance s of a greater loss (Mildenhall and Major, 2022)."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from phjax._core.alerts import FitWarning, warn
from phjax._core.arguments import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Domain,
    Numeric,
    is_traced,
    parameter,
)
from phjax._core.arrays import ndtr, ndtri
from phjax._core.boundary import public
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._core.printing import describe
from phjax._core.pytree import Immutable
from phjax.aggregate.allocation import LEVEL_BELOW_ONE

# Below this log chance Wang's g adds nothing to a price, and its second derivative would overflow.
_LEAST_LOG_CHANCE = -320.0


class Distortion(Immutable):
    """Call it for g(s). An array as its `parameter` makes a batch."""

    parameter: Array

    _name: ClassVar[str]
    _argument: ClassVar[str]
    _domain: ClassVar[Domain]
    _event_ranks: ClassVar[dict[str, int]] = {"parameter": 0}

    def __init__(self, value: Numeric) -> None:
        self.parameter = parameter(self._argument, value, self._domain)

    @public(x64=False, s=PROBABILITY)
    def __call__(self, s: Numeric) -> Array:
        return self.of_chance(s)

    def of_chance(self, s: Array) -> Array:
        return xp.where(s > 0, self.of_log(xp.log(xp.where(s > 0, s, 1))), 0)

    def of_log(self, log_s: Array) -> Array:
        """g(s) for s > 0, which may be too small for a float."""
        raise NotImplementedError

    def power_at_zero(self) -> Array:
        """The power of s by which g(s) falls, apart from slower factors."""
        return xp.ones(())

    @staticmethod
    def parameter_at(load: Array) -> Array:
        """The parameter, as a function of a real number with which the price rises. At 0 it is the mean."""
        raise NotImplementedError

    def _valid(self) -> Array:
        return self._domain.holds(self.parameter)

    def _text(self) -> str:
        return describe(self._name, {self._argument: self.parameter})


class Wang(Distortion):
    _name, _argument, _domain = "wang", "shift", FINITE

    def of_log(self, log_s: Array) -> Array:
        is_inside = (log_s > _LEAST_LOG_CHANCE) & (log_s < 0)
        inner = xp.where(is_inside, log_s, -1)
        is_small = inner < -np.log(2)
        score = xp.where(is_small, 1, -1) * ndtri(xp.where(is_small, xp.exp(inner), -xp.expm1(inner)))
        return xp.where(is_inside, ndtr(score + self.parameter), xp.where(log_s < 0, 0, xp.exp(0 * log_s)))

    @staticmethod
    def parameter_at(load: Array) -> Array:
        return load


class ProportionalHazard(Distortion):
    _name, _argument, _domain = "proportional_hazard", "power", POSITIVE

    def of_log(self, log_s: Array) -> Array:
        return xp.exp(self.parameter * log_s)

    def power_at_zero(self) -> Array:
        return self.parameter

    @staticmethod
    def parameter_at(load: Array) -> Array:
        return xp.exp(-load)


class Dual(Distortion):
    _name, _argument, _domain = "dual", "power", POSITIVE

    def of_log(self, log_s: Array) -> Array:
        s = xp.exp(log_s)
        return xp.where(s >= 1, 1, -xp.expm1(self.parameter * xp.log1p(-xp.where(s >= 1, 0, s))))

    @staticmethod
    def parameter_at(load: Array) -> Array:
        return xp.exp(load)


class Tvar(Distortion):
    _name, _argument, _domain = "tvar", "p", LEVEL_BELOW_ONE

    def of_log(self, log_s: Array) -> Array:
        ratio = xp.exp(log_s) / (1 - self.parameter)
        return xp.where(ratio >= 1, 1, ratio)

    @staticmethod
    def parameter_at(load: Array) -> Array:
        return -xp.expm1(-load)


class CostOfCapital(Distortion):
    _name, _argument, _domain = "cost_of_capital", "rate", NON_NEGATIVE.likely_percent_from(2)

    def of_log(self, log_s: Array) -> Array:
        return (xp.exp(log_s) + self.parameter) / (1 + self.parameter)

    def power_at_zero(self) -> Array:
        return xp.where(self.parameter > 0, 0.0, 1.0)

    @staticmethod
    def parameter_at(load: Array) -> Array:
        return xp.expm1(load)


@builder
def wang(shift: Numeric) -> Distortion:
    """Wang's transform (2000): g(s) = Φ(Φ⁻¹(s) + `shift`).

    >>> print(f"{ph.pricing.wang(0.5)(0.01):.4f}")
    0.0339
    """
    return Wang(shift)


@builder
def proportional_hazard(power: Numeric) -> Distortion:
    """g(s) = s^`power`, which loads the price for a power below 1.

    >>> print(f"{ph.pricing.proportional_hazard(0.5)(0.01):.4f}")
    0.1000
    """
    return _warning_if_it_unloads(ProportionalHazard(power), lambda value: value > 1)


@builder
def dual(power: Numeric) -> Distortion:
    """g(s) = 1 - (1 - s)^`power`: the mean of the worst of so many years. It loads for a power above 1.

    >>> print(f"{ph.pricing.dual(2.0)(0.01):.4f}")
    0.0199
    """
    return _warning_if_it_unloads(Dual(power), lambda value: value < 1)


@builder
def tvar(p: Numeric) -> Distortion:
    """g(s) = min(1, s / (1 - p)), whose price is the TVaR at level p.

    >>> print(f"{ph.pricing.tvar(0.75)(0.01):.4f}")
    0.0400
    """
    return Tvar(p)


@builder
def cost_of_capital(rate: Numeric) -> Distortion:
    """g(s) = (s + `rate`) / (1 + `rate`) for s > 0: all capital earns that rate. It needs finite assets.

    >>> print(f"{ph.pricing.cost_of_capital(0.1)(0.01):.4f}")
    0.1000
    """
    return CostOfCapital(rate)


FAMILIES: dict[Any, type[Distortion]] = {
    wang: Wang,
    proportional_hazard: ProportionalHazard,
    dual: Dual,
    tvar: Tvar,
    cost_of_capital: CostOfCapital,
}


def _warning_if_it_unloads(distortion: Distortion, unloads: Callable[[Any], Any]) -> Distortion:
    """Some authors write these families with the inverse of the power."""
    if not is_traced(distortion) and np.any(unloads(np.asarray(distortion.parameter))):
        warn(f"{distortion!r} gives prices below the mean. For a loading, pass 1 / power.", FitWarning)
    return distortion


def require_distortion(name: str, value: Any) -> Distortion:
    if not isinstance(value, Distortion):
        raise TypeError(f"{name} must be such as phjax.pricing.wang(0.3), got {value!r:.80}.")
    return value
