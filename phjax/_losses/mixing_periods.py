"""Claims whose gamma factor is drawn afresh in each period, as a sum of independent totals.

Each period is a model with one factor for all time. Its total is discounted to its own start, and counts
with the discount factor there.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._losses.discount import AnyDiscount
from phjax.models.arrivals import Arrivals
from phjax.models.mixing import over_periods, periods_begun, span_of

State = TypeVar("State")

# After so many e-folds of discount the periods share one factor. The error is about the square of the rest.
JOINED_AFTER = 30.0


class MixingPeriod(NamedTuple):
    chain: Arrivals
    discount: AnyDiscount
    t: Array  # its length within each horizon
    start: Array | float = 0.0
    factor: Array | float = 1.0  # of discount, at the start


def over_mixing_periods(
    chain: Arrivals,
    discount: AnyDiscount,
    t: Array,
    advance: Callable[[State, MixingPeriod], State],
    state: State,
) -> State:
    """`advance(state, period)` for each period up to the last of the horizons."""
    if (length := chain.mixing_period) is None:
        return advance(state, MixingPeriod(chain, discount, t))
    count = periods_begun(discount.horizon(stop_gradient(t), JOINED_AFTER).max(initial=0), length)

    def one_period(now: State, number: Array) -> State:
        span = span_of(number, length)
        start, span = span.start, span._replace(end=xp.where(number + 1 < count, span.end, xp.inf))
        own = chain.from_time(start), discount.from_time(start)
        return advance(now, MixingPeriod(*own, span.length_up_to(t), start, discount.factor(start)))

    return over_periods(count, one_period, state)
