"""Derivatives of a value that an adaptive search has found, by replaying only what the search settled on.

The value is a sum of contributions, such as the blocks of a Fourier series. The search records the parameters
of each, and the derivative computes each again with those held fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.autodiff.adjoints import Moving, with_adjoint
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import bounded_while
from phjax._core.namespace import on_numpy, xp


class ReplayCursor(NamedTuple):
    pending: Array  # the rows of the value that still lack a contribution
    turn: Array  # which contribution of the current rows comes next

    @property
    def first(self) -> Array:
        return xp.argmax(self.pending)

    def members(self, *fields: Array) -> Array:
        """The first pending row, and those that agree with it in every field."""
        same = xp.all(xp.stack([field == field[self.first] for field in fields]), axis=0)
        return self.pending & (same | (xp.arange(len(same)) == self.first))

    def onward(self, members: Array, turns: Array) -> "ReplayCursor":
        """The next of these rows' `turns` contributions, or else the first of the next rows."""
        is_last = self.turn + 1 >= turns[self.first]
        return ReplayCursor(self.pending & ~(members & is_last), xp.where(is_last, 0, self.turn + 1))


def with_replay(
    value: Array,
    contribution: Callable[..., Array],
    onward: Callable[[ReplayCursor, Any], ReplayCursor],
    arguments: tuple[Any, ...],
    wanted: Array,
    *,
    most: int,
    at_once: int | None = None,
) -> Array:
    """`value`, with the derivatives of the sum of `contribution(cursor, *arguments)` in its wanted rows.

    The last argument is the search's record, from which `onward` moves the cursor. A forward or second
    derivative has a loop with a fixed bound, and is NaN past `most` contributions. In reverse the pullbacks
    add up in any order, so nothing is stored.
    """
    if on_numpy():
        return value
    shape = value.shape

    def walk(loop: Any, part: Callable[[ReplayCursor], Any], record: Any, pending: Array, zero: Any) -> Any:
        return loop(
            lambda now: now[0].pending.any(),
            lambda now: (onward(now[0], record), jax.tree.map(xp.add, now[1], part(now[0]))),
            (ReplayCursor(pending, xp.array(0)), zero),
        )

    def forwards(wanted: Array, *given: Any) -> Array:
        def loop(*parts: Any) -> Any:
            return bounded_while(*parts, most=most, group_size=1)

        end, total = walk(
            loop, lambda cursor: contribution(cursor, *given), given[-1], wanted, xp.zeros(shape)
        )
        return nan_unless(~end.pending[:, None], total)

    def backwards(moving: Moving, cotangent: Array) -> list[Array]:
        def part(cursor: ReplayCursor) -> list[Array]:
            return moving.pull(lambda _, *given: contribution(cursor, *given), cotangent)

        wanted, *_, record = moving.arguments
        counts = wanted & xp.any(cotangent != 0, axis=1)
        return walk(control.while_loop, part, record, counts, moving.zeros())[1]

    return with_adjoint(value, forwards, (wanted, *arguments), backwards, at_once=at_once)
