"""The discount factor, and all that the solvers ask about it."""

from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._numerics.special import annuity
from phjax.models.base import Model
from phjax.models.curves import Curve

_E_FOLDS_PER_STEP = 4.0  # of discount in one ODE step; twelve stages follow exp(-4 x) on [0, 1] to rounding


class Discount(NamedTuple):
    """A constant force of interest, which may be negative."""

    force: Array

    def factor(self, time: Array) -> Array:
        return xp.exp(-self.force * time)

    def extremes(self, t: Array) -> tuple[Array, Array]:
        """The least and the greatest factor up to t."""
        at_the_end = self.factor(xp.where(self.force == 0, 0, t))
        return xp.minimum(at_the_end, 1), xp.maximum(at_the_end, 1)

    def horizon(self, t: Array, e_folds: float) -> Array:
        """t, cut off where the factor has fallen by this many factors of e."""
        never = xp.where(xp.isinf(t), 0, xp.inf)
        limit = stop_gradient(xp.where(self.force > 0, e_folds / self.force, never))
        return xp.where(t > limit, limit, t)

    def weightiest(self, t: Array, e_folds: float) -> tuple[Array, Array]:
        """The start and length of the part of [0, t] within so many e-folds of the greatest factor."""
        length = xp.minimum(t, e_folds / abs(self.force))
        return xp.where(self.force < 0, t - length, 0), length

    def effective_time(self, t: Array) -> Array:
        """The integral of the factor up to t, over its greatest value."""
        return annuity(abs(self.force), t)

    def longest_step(self, time: Array) -> Array:
        """The longest step on which a polynomial follows the factor. It grows as the factor falls."""
        return (_E_FOLDS_PER_STEP + xp.maximum(self.force, 0) * time) / abs(self.force)

    def around(self, time: Array) -> "Discount":
        """The constant force that holds from this time to the next change."""
        return self

    def from_time(self, start: Array) -> "Discount":
        """The discount to the time `start`, with time counted from there."""
        return self

    def next_change(self, time: Array) -> Array | float:
        return xp.inf

    def e_folds(self, t: Array) -> Array:
        """The log of the greatest over the least factor up to t."""
        return abs(self.force) * t


class LocalDiscount(NamedTuple):
    """The discount on one piece of a curve. At its `start`, the log of the factor is minus `fallen`."""

    force: Array
    start: Array
    fallen: Array

    def factor(self, time: Array) -> Array:
        return xp.exp(-self.fallen - self.force * (time - self.start))


class CurveDiscount(NamedTuple):
    """A force that changes at given times. Its methods are those of `Discount`."""

    curve: Curve

    def factor(self, time: Array) -> Array:
        return xp.exp(-self.curve._integral(time))

    def extremes(self, t: Array) -> tuple[Array, Array]:
        curve = self.curve
        times = xp.broadcast_to(curve.times, t.shape + curve.times.shape)
        if curve.period is not None:
            # The extremes lie in the first period, or in the last whole one, or after that.
            last = xp.floor(t / curve.period)[..., None] * curve.period
            times = xp.concatenate([times, times + xp.maximum(last - curve.period, 0), times + last], -1)
        factors = self.factor(xp.concatenate([xp.minimum(times, t[..., None]), t[..., None]], axis=-1))
        return factors.min(-1), factors.max(-1)

    def horizon(self, t: Array, e_folds: float) -> Array:
        curve = stop_gradient(self.curve)
        left, force = xp.maximum(e_folds - curve._levels[-1], 0), curve.values[-1]
        falls = (force > 0) & (curve.period is None)
        limit = xp.where(falls, curve.times[-1] + left / force, xp.where(xp.isinf(t), 0, xp.inf))
        return xp.where(t > limit, limit, t)

    def longest_step(self, time: Array) -> Array:
        force, _, fallen = self.around(time)
        return (_E_FOLDS_PER_STEP + xp.where(force > 0, xp.maximum(fallen, 0), 0)) / abs(force)

    def around(self, time: Array) -> LocalDiscount:
        return LocalDiscount(self.curve._at(time), time, self.curve._integral(time))

    def from_time(self, start: Array) -> "CurveDiscount":
        return CurveDiscount(self.curve._from(start))

    def next_change(self, time: Array) -> Array:
        return self.curve._next_change(time)

    def e_folds(self, t: Array) -> Array:
        least, greatest = self.extremes(t)
        return xp.log(greatest / least)


AnyDiscount = Discount | CurveDiscount


def discount_of(model: Model, delta: Array) -> AnyDiscount:
    return Discount(delta) if model._interest is None else CurveDiscount(model._interest)
