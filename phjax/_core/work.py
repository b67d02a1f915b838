"""The work that a kernel does on NumPy, against what it would cost to compile it.

Work is counted and not timed, so that a program chooses the same engines each time it runs. The unit is
one counted operation on small arrays, with the uncounted ones around it: about 20 microseconds.
"""

import math
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_ENTRIES_PER_UNIT = 4000  # each so many entries in an operation's result count as one more unit of work
_PRICE_PER_OPERATION = 1200  # measured: compiling costs about 25 ms for each counted operation in the program
_LEAST_PRICE = 8000  # measured: compiling any program costs about 0.2 s
# About two seconds are always spent on NumPy, since midway the price of compiling is underestimated.
_LEAST_TO_GIVE_UP = 100_000


class TooMuchWork(Exception):
    """The rest of a loop, such as that over a grid, would take longer on NumPy than compiled."""


class Meter:
    def __init__(self, *, may_give_up: bool = False) -> None:
        self.may_give_up = may_give_up
        self.operations = self.entries = 0
        self.repeated = 0  # the operations of a loop's later rounds, which add nothing to the program

    @property
    def work(self) -> float:
        return self.operations + self.entries / _ENTRIES_PER_UNIT

    @property
    def price(self) -> float:
        """The cost of compiling the code that has run so far."""
        return _LEAST_PRICE + _PRICE_PER_OPERATION * (self.operations - self.repeated)

    def give_up_if_compiling_is_cheaper(self, work: float | None = None) -> None:
        """`work` is what is still to do. Where that is unknown, the work so far is its estimate."""
        if self.may_give_up and (self.work if work is None else work) > max(self.price, _LEAST_TO_GIVE_UP):
            raise TooMuchWork


class _ThreadMeter(threading.local):
    def __init__(self) -> None:
        self.current = Meter()

    def count(self, entries: int) -> None:
        current = self.current
        current.operations += 1
        current.entries += entries


meter = _ThreadMeter()


def rounds(items: Iterable[Item], alike: int = 0) -> Iterator[Item]:
    """The items of a loop, whose work is counted.

    If it has `alike` equal rounds, the first predict the rest.
    """
    current, program = meter.current, None
    start = current.work if alike else math.nan
    for done, item in enumerate(items, 1):
        current.operations += 1
        yield item
        if program is None:
            program = current.operations - current.repeated
        current.repeated = current.operations - program
        if alike:
            current.give_up_if_compiling_is_cheaper((current.work - start) / done * (alike - done))
