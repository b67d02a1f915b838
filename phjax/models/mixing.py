"""A gamma factor on Poisson rates, with a mean of 1. `mixing` is its coefficient of variation, or None."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.arguments import NON_NEGATIVE, Domain, Numeric, is_traced, parameter
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import Counted, bounded_while
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.special import exprel, log1p_ratio

_MIXING = NON_NEGATIVE.likely_percent_from(10)  # a factor that varies so much is all but always zero
MIXING_PERIOD = Domain("positive, or inf for one factor for all time", lambda period: period > 0, 1.0)
# A period is longer by this many roundings. A horizon or a change of a curve that is meant to lie on its end
# is then inside it, and keeps its derivative.
_STRETCH = 64
_PERIODS_IN_A_GROUP = 64  # that a reverse pass checkpoints together

State = TypeVar("State")


def mixing_parameter(value: Numeric) -> Array | None:
    """None for the constant zero."""
    spread = parameter("mixing", value, _MIXING)
    return None if not is_traced(spread) and not spread.ndim and spread == 0 else spread


def period_parameter(value: Numeric) -> Array | None:
    """None for the constant inf."""
    period = parameter("mixing_period", value, MIXING_PERIOD)
    return None if not is_traced(period) and not period.ndim and period == np.inf else period


class Span(NamedTuple):
    """The time for which one draw of the factor holds."""

    start: Array
    end: Array

    def length_up_to(self, t: Array) -> Array:
        has_begun = (t > self.start) | (self.start == 0)
        return xp.where(has_begun, xp.where(t <= self.end, t, self.end) - self.start, 0)


def span_of(number: Array, period: Array) -> Span:
    """The period with this number, counting from 0."""
    length = xp.where(period < xp.inf, period, 0) * (1 + _STRETCH * epsilon())
    return Span(number * length, xp.where(period < xp.inf, (number + 1) * length, xp.inf))


def periods_begun(t: Array, period: Array) -> Array:
    """How many periods have begun before a finite t. The first always has."""
    return xp.maximum(xp.ceil(stop_gradient(t / span_of(xp.zeros(()), period).end)), 1)


def over_periods(count: Array, advance: Callable[[State, Array], State], state: State) -> State:
    """`advance(state, number)` for so many periods, and NaN if they are beyond the limit."""
    step = control.checkpoint(advance)
    final = bounded_while(
        lambda now: (now.steps < count) & (count <= limits.CHANGES),
        lambda now: Counted(step(now.state, stop_gradient(now.steps)), now.steps + 1),
        Counted(state, xp.zeros(())),
        most=limits.CHANGES,
        group_size=_PERIODS_IN_A_GROUP,
    )
    return jax.tree.map(lambda part: nan_unless(count <= limits.CHANGES, part), final.state)


def mixed(logs: Array, mixing: Array | None) -> Array:
    """From a log transform without the factor, to the one with it; NaN where that diverges."""
    if mixing is None:
        return logs
    spread = -(mixing**2) * logs
    return nan_unless(spread.real > -1, logs * log1p_ratio(xp.where(spread.real > -1, spread, 0)))


def unmixed(logs: Array, mixing: Array | None) -> Array:
    """The inverse of `mixed`."""
    return logs if mixing is None else logs * exprel(-(mixing**2) * logs)


def together(logs: Array, mixing: Array | None) -> Array:
    """The log transform of the sum of lines that share the factor, from their own on the first axis."""
    return mixed(unmixed(logs, mixing).sum(0), mixing)


def log_of_the_others(whole: Array, own: Array, mixing: Array | None) -> Array:
    """log(E[Z_i exp(-sZ)] / E[Z_i exp(-s Z_i)]), from the log transforms of the total Z and of its line Z_i.

    For independent lines it is the log transform of the others. A loss in one line speaks for a large
    factor, which gives them one more power of 1 / (1 - mixing^2 unmixed).
    """
    return (whole - own) * (1 if mixing is None else 1 + mixing**2)
