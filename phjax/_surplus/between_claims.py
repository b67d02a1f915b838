"""Draws of the surplus between two claims, with interest and a Brownian part.

Discounted at its own interest, the surplus is a Brownian motion on a slower clock, plus the discounted
premium. Given both ends of a step, a Brownian bridge says what happened within it, so no crossing is missed.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.autodiff.primitives import batch_any
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.draws import exponential, normal, uniform
from phjax._numerics.special import annuity
from phjax._surplus.terms import value_of

# The discount is held for this much of its log at a time, from a random start. That keeps the mean, and adds
# at most 3e-5 of the squared mean to the variance.
_HELD_DISCOUNT = 0.02
_MOST_INTEREST = 1e-3  # in a step under a barrier, over which the discounted barrier is taken as straight
_OUT_OF_REACH = 20  # in variances over the premium: from there the Brownian part ruins with a chance of 4e-18
# A step has at most these fractions of the barrier as its drift and its deviation. It then meets both the
# barrier and zero with a chance of 1e-11.
_DRIFT, _DEVIATION = 1 / 4, 1 / 9


class Motion(NamedTuple):
    premium: Array
    volatility: Array | None
    interest: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        return xp.broadcast_shapes(*(term.shape for term in self if term is not None))

    def grown(self, level: Array, duration: Array) -> Array:
        """The level after this long, without the Brownian part."""
        if self.interest is None:
            return level + self.premium * duration
        return level + (self.premium + self.interest * level) * annuity(-self.interest, duration)

    def time_to_rise(self, level: Array, rise: Array) -> Array:
        if self.interest is None:
            return rise / self.premium
        return _duration(-self.interest, rise / (self.premium + self.interest * level))


def motion_of(premium: Array, volatility: Any, interest: Any) -> Motion:
    """From the arguments as a kernel gets them."""
    return Motion(premium, *(None if term is None else value_of(term) for term in (volatility, interest)))


class Moved(NamedTuple):
    level: Array
    left: Array  # of the time
    crept: Array  # whether the Brownian part took it to zero


def until_zero(motion: Motion, level: Array, duration: Array, key: Array, shape: tuple[int, ...]) -> Moved:
    """An exact draw, from random numbers of this shape, which stops if the surplus touches zero.

    With interest, zero is a curve on the slower clock. The path is stopped at the curve's tangent, which it
    must meet first, and goes on from there (Herrmann and Tanré, 2016). A few rounds close the gap.
    """
    premium, volatility, interest = _with_zeros(motion)

    def advance(state: tuple[Moved, Array]) -> tuple[Moved, Array]:
        now, (key, *keys) = state[0], jax.random.split(state[1], 4)
        clock = annuity(2 * interest, now.left)
        variance = volatility**2 * clock
        end = now.level + premium * clock + xp.sqrt(variance) * normal(keys[0], shape)
        crosses = _crosses(now.level, end, variance, exponential(keys[1], shape)) & (volatility > 0)
        clock = clock * xp.where(crosses, _crossing_fraction(now.level, end, variance, keys[2], shape), 1)
        elapsed = xp.where(crosses, xp.minimum(_duration(2 * interest, clock), now.left), now.left)
        above_tangent = premium * interest * annuity(interest, elapsed) ** 2 / 2
        level = xp.exp(interest * elapsed) * (xp.where(crosses, 0, end) + above_tangent)
        crept = crosses & (premium * level <= epsilon() * volatility**2)
        return select(_goes_on(now), Moved(xp.where(crept, 0, level), now.left - elapsed, crept), now), key

    start = Moved(level, duration, (level == 0) & (volatility > 0))
    return control.while_loop(lambda state: batch_any(_goes_on(state[0]).any()), advance, (start, key))[0]


class _Reflected(NamedTuple):
    moved: Moved
    paid: Array
    discount: Array
    until_next: Array  # change of the discount


def under_barrier(
    motion: Motion, level: Array, duration: Array, b: Array, delta: Array, key: Array, shape: tuple[int, ...]
) -> tuple[Moved, Array]:
    """A draw of the surplus that pays out all above b, and of those dividends discounted to its start."""
    premium, volatility, interest = _with_zeros(motion)
    held, (key, for_start) = _HELD_DISCOUNT / delta, jax.random.split(key)
    apart = xp.minimum(_DRIFT * b / (premium + interest * b), (_DEVIATION * b / volatility) ** 2)

    def advance(state: tuple[_Reflected, Array]) -> tuple[_Reflected, Array]:
        (now, (key, *keys)), (level, left, _) = (state[0], jax.random.split(state[1], 4)), state[0].moved
        longest = xp.where(premium * level < _OUT_OF_REACH * volatility**2, apart, xp.inf)
        step = xp.minimum(xp.minimum(left, now.until_next), xp.minimum(longest, _MOST_INTEREST / interest))
        variance, growth = volatility**2 * annuity(2 * interest, step), xp.exp(interest * step)
        end = level + premium * annuity(interest, step) + xp.sqrt(variance) * normal(keys[0], shape)
        crept = _crosses(level, end, variance, exponential(keys[1], shape)) & (volatility > 0)
        # The most by which the bridge goes over the barrier is what is paid.
        first, last = level - b, end - b / growth
        over = (first + last + xp.sqrt((last - first) ** 2 + 2 * variance * exponential(keys[2], shape))) / 2
        over, is_due = xp.where(crept, 0, xp.maximum(over, 0)), step == now.until_next
        following = _Reflected(
            Moved(xp.clip(growth * (end - over), 0, b), left - step, crept),
            now.paid + now.discount * xp.sqrt(growth) * over,
            now.discount * xp.where(is_due, xp.exp(-_HELD_DISCOUNT), 1),
            xp.where(is_due, held, now.until_next - step),
        )
        return select(_goes_on(now.moved), following, now), key

    passed, zeros = uniform(for_start, shape) + xp.zeros_like(level), xp.zeros_like(level)
    discount = xp.exp(_HELD_DISCOUNT * passed) / annuity(xp.array(-_HELD_DISCOUNT), xp.ones(()))
    start = _Reflected(Moved(level, duration, zeros > 0), zeros, discount, held * (1 - passed))
    final = control.while_loop(
        lambda state: batch_any(_goes_on(state[0].moved).any()), advance, (start, key)
    )[0]
    return final.moved, final.paid


def _with_zeros(motion: Motion) -> list[Array]:
    return [xp.zeros(()) if term is None else term for term in motion]


def _goes_on(now: Moved) -> Array:
    return (now.left > 0) & ~now.crept


def _duration(force: Array, value: Array) -> Array:
    """The time at which an annuity at this force has this value."""
    share = force * value
    return value * xp.where(share == 0, 1, -xp.log1p(-share) / share)


def _crosses(start: Array, end: Array, variance: Array, depth: Array) -> Array:
    """A bridge touches zero with the chance exp(-2 start end / variance). `depth` is an exponential draw."""
    return 2 * start * end <= variance * depth


def _crossing_fraction(
    start: Array, end: Array, variance: Array, key: Array, shape: tuple[int, ...]
) -> Array:
    """When a bridge first touches zero, given that it does.

    The odds of that fraction are inverse Gaussian, and are drawn as by Michael, Schucany and Haas (1976).
    """
    for_size, for_side = jax.random.split(key)
    spread, product = variance * normal(for_size, shape) ** 2 / 2, start * abs(end)
    root = product + spread + xp.sqrt(spread * (spread + 2 * product))
    is_early = uniform(for_side, shape) * (root + product) <= root
    return xp.where(is_early, start**2 / (start**2 + root), root / (root + end**2))
