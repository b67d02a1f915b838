"""Time in pieces, on each of which both the force of interest and the claims' intensity are constant."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import bounded_while
from phjax._core.namespace import xp
from phjax._losses.discount import AnyDiscount, CurveDiscount
from phjax._numerics.special import annuity
from phjax.models.arrivals import Arrivals

State = TypeVar("State")
GROUP = 8  # steps that `bounded_while` checkpoints together; a loop's bound is a multiple of it
_SAME_TIME = 1 - 1e-15


class TimePiece(NamedTuple):
    start: Array
    length: Array
    force: Array
    factor: Array  # of discount, at the start
    intensity: Array | float


class _PieceLoop(NamedTuple):
    time: Array
    is_done: Array
    state: Any


def most_changes(chain: Arrivals, discount: AnyDiscount) -> int:
    """A static bound on the number of changes of the two curves. It is 0 where neither is a curve."""
    curves = (chain.intensity, discount.curve if isinstance(discount, CurveDiscount) else None)
    counts = [c.times.shape[-1] if c.period is None else limits.CHANGES for c in curves if c is not None]
    return -(-sum(counts) // GROUP) * GROUP + GROUP * bool(counts)


def group_for(most: int) -> int:
    """The size of a checkpointed group.

    A reverse pass pays for each group, and each step of an active one.
    """
    return GROUP**2 if most > GROUP**4 else GROUP


def next_change(chain: Arrivals, discount: AnyDiscount, time: Array) -> Array:
    first = xp.asarray(discount.next_change(time))
    second = xp.inf if chain.intensity is None else chain.intensity._next_change(time)
    # At a tie the intensity's change is taken, since the derivative in its time needs a step that ends there.
    return xp.where(first < second * _SAME_TIME, first, second)


def over_pieces(
    chain: Arrivals,
    discount: AnyDiscount,
    t: Array,
    advance: Callable[[State, TimePiece], State],
    state: State,
) -> State:
    """`advance(state, piece)` for each piece up to one finite t."""

    def piece(start: Array, end: Array) -> TimePiece:
        local = discount.around(start)
        return TimePiece(start, end - start, local.force, local.factor(start), chain.intensity_at(start))

    if not (most := most_changes(chain, discount)):
        return advance(state, piece(xp.zeros(()), t))

    def step(now: _PieceLoop) -> _PieceLoop:
        change = next_change(chain, discount, now.time)
        end = xp.where(change < t, change, t)
        return _PieceLoop(end, ~(change < t), advance(now.state, piece(now.time, end)))

    start, group = _PieceLoop(xp.zeros(()), xp.array(False), state), group_for(most)
    final = bounded_while(lambda now: ~now.is_done, step, start, most=most + group, group_size=group)
    return jax.tree.map(lambda part: nan_unless(final.is_done, part), final.state)


def discounted_times(chain: Arrivals, discount: AnyDiscount, t: Array, powers: Any) -> Array:
    """The integrals up to each finite t of the intensity times these powers of the factor, on a last axis."""
    powers = np.asarray(powers, float)

    def add(total: Array, piece: TimePiece) -> Array:
        return total + piece.intensity * piece.factor**powers * annuity(powers * piece.force, piece.length)

    def up_to(end: Array) -> Array:
        return over_pieces(chain, discount, end, add, xp.zeros(len(powers)))

    return control.vmap(up_to)(t.ravel()).reshape(*t.shape, len(powers)) if t.ndim else up_to(t)


def weighty_claims(chain: Arrivals, discount: AnyDiscount, t: Array) -> Array:
    """About how many claims there are up to t, each weighted by its factor over the greatest."""
    if isinstance(discount, CurveDiscount) or chain.intensity is not None:
        time = discounted_times(chain, discount, t, [1])[..., 0] / discount.extremes(t)[1]
    else:
        time = discount.effective_time(t)
    return time / chain.occupation.sum()
