"""Coarse dates among exact ones: too few to set the step, but enough to look like bursts."""

from typing import NamedTuple

import numpy as np
import scipy

from phjax._core.alerts import FitWarning, warn
from phjax.fitting.data.columns import in_row
from phjax.fitting.data.dates import (
    DAY,
    DAYS_A_YEAR,
    EPOCH_YEAR,
    LONGEST_MONTH,
    MONTH,
    Dates,
    in_days,
    months_as_days,
)

_EXCESS = 0.02  # heaps that hold less than this fraction of the claims hardly move a fit
_BY_CHANCE = 1e-4  # a heap is reported only if exact dates would make it with less than this probability
# A storm can strike on any day, so a single heap at the turn of a year must be this many times the next.
_LONE_RATIO = 8


class _Cycle(NamedTuple):
    """A calendar cycle, such as the week: which cycle each distinct date is in, and its place there."""

    name: str
    chance: float  # that an exact date is at a given place
    number: np.ndarray
    place: np.ndarray


def check_heaps(dates: Dates | np.ndarray, shown: np.ndarray, years_per_step: float) -> None:
    if isinstance(dates, Dates):
        days = dates.clock.astype("datetime64[D]")
    else:
        days = np.floor(months_as_days((dates - EPOCH_YEAR) * 12)).astype(np.int64).astype("datetime64[D]")
    days, day_of_row, counts = np.unique(days, return_inverse=True, return_counts=True)
    years_per_step = max(years_per_step, 1 / DAYS_A_YEAR)
    cycles = [cycle for cycle in _cycles(days, years_per_step) if cycle.chance <= 1 / 2]
    found = [(cycle, _recurring(cycle, counts)) for cycle in cycles]
    found += [(cycle, _stretch(cycle, days, counts, years_per_step)) for cycle in cycles]
    found += [(cycle, _turn_of_the_year(cycle, counts)) for cycle in cycles if cycle.name == "year"]
    heaps = [(cycle, heap[day_of_row]) for cycle, heap in found if heap is not None]
    if heaps:
        cycle, rows = max(heaps, key=lambda heap: heap[1].mean() - heap[0].chance)
        warn(
            f"{in_row('dates', shown, int(np.argmax(rows)))}: {rows.mean():.0%} of the claims are dated at "
            f"that point of the {cycle.name}, and are fitted as bursts. If only their {cycle.name} is known, "
            f"or they are seasonal, pass step={cycle.name!r}.",
            FitWarning,
        )


def _cycles(days: np.ndarray, years_per_step: float) -> list[_Cycle]:
    months = days.astype("datetime64[M]")
    # Months are given equal lengths, so that their last days share a place.
    is_last = days + DAY == months + MONTH
    day_of_month = np.where(is_last, LONGEST_MONTH - 1, (days - months).astype(np.int64))
    year, month = np.divmod(months.astype(np.int64), 12)
    return [
        _Cycle("year", years_per_step, year, LONGEST_MONTH * month + day_of_month),
        _Cycle("month", years_per_step * 12, months.astype(np.int64), day_of_month),
        _Cycle("week", years_per_step * DAYS_A_YEAR / 7, *np.divmod(days.astype(np.int64), 7)),
    ]


def _recurring(cycle: _Cycle, counts: np.ndarray) -> np.ndarray | None:
    """The dates at a place in the cycle that has twice its due, and is the busiest too often for chance."""
    anchor = np.argmax(np.bincount(cycle.place, counts))
    heap = cycle.place == anchor
    if counts[heap].sum() / counts.sum() - cycle.chance <= max(cycle.chance, _EXCESS):
        return None
    # Cycles are counted rather than rows, since one storm brings many rows.
    index = np.unique(cycle.number, return_inverse=True)[1]
    table = np.zeros((index.max() + 1, cycle.place.max() + 1), int)
    table[index, cycle.place] = counts
    wins = np.count_nonzero(table[:, anchor] > np.delete(table, anchor, axis=1).max(1, initial=0))
    is_rare = wins and scipy.special.bdtrc(wins - 1, len(table), cycle.chance) / cycle.chance < _BY_CHANCE
    return heap if is_rare else None


def _stretch(cycle: _Cycle, days: np.ndarray, counts: np.ndarray, years_per_step: float) -> np.ndarray | None:
    """A run of dates at one place with none between, as when old records are coarser."""
    run = np.cumsum(np.diff(cycle.place, prepend=-1) != 0)
    ties = np.bincount(run, counts - 1) * (np.bincount(run) > 1)
    if ties.max() <= _EXCESS * counts.sum():
        return None
    heap = run == np.argmax(ties)
    # If the gaps were geometric, this fraction of them would be whole cycles.
    ending = min(years_per_step * DAYS_A_YEAR / np.diff(in_days(days)).mean(), 1)
    steps = 1 / cycle.chance
    whole = ending * (1 - ending) ** (steps - 1) / (1 - (1 - ending) ** steps)
    return heap if len(days) * whole ** (heap.sum() - 1) < _BY_CHANCE else None


def _turn_of_the_year(year: _Cycle, counts: np.ndarray) -> np.ndarray | None:
    """The date of a lone heap on 1 January or 31 December."""
    next_largest = int(np.sort(counts)[:-1].max(initial=0))
    is_lone = next_largest and counts.max() > max(_LONE_RATIO * next_largest, _EXCESS * int(counts.sum()))
    is_at_the_turn = year.place[np.argmax(counts)] in (0, 12 * LONGEST_MONTH - 1)
    return counts == counts.max() if is_lone and is_at_the_turn else None
