"""Dates that can be read, but probably not as their owner meant them."""

import numpy as np
from scipy import special

from phjax._core.alerts import FitWarning, warn
from phjax.fitting.columns import in_row
from phjax.fitting.dates import DAY, DAYS_A_YEAR, EPOCH_YEAR, FISCAL_REMEDY, MONTH, Dates, in_days, in_months

# A void is a gap between dates that is this many times the others, of which there may be a few,
_VOID_RATIO, _MOST_VOIDS = 8, 5
# is over a year, and would hold this many claims at the rate of the rest.
_MISSING_CLAIMS = 25
_CENTURY = 100
# Counts of seconds or milliseconds, read as nanoseconds, all fall in the first hour of 1970, and
# counts of microseconds in its first month.
_NANOSECOND_DAYS = 31
# A heap on one day of each cycle has twice its share of the claims, and this much of all in excess,
_HEAP_EXCESS = 0.02
# and tops its cycle more often than chance would let it this seldom.
_HEAP_BY_CHANCE = 1e-4


def check_dates(dates: Dates | np.ndarray, shown: np.ndarray) -> None:
    years = EPOCH_YEAR + in_months(dates.clock) / 12 if isinstance(dates, Dates) else dates
    doubts = [_void(years)]
    if isinstance(dates, Dates):
        doubts += [_fiscal_labels(dates), _nanoseconds(dates), _stray_label(dates)]
    for row, doubt in filter(None, doubts):
        warn(f"{in_row('dates', shown, row)}: {doubt}", FitWarning)


def check_heaps(dates: Dates, shown: np.ndarray, years_per_step: float) -> None:
    """Too few dates on an anchor to make it the step can still be enough to look like bursts."""
    days, months = dates.clock.astype("datetime64[D]"), dates.clock.astype("datetime64[M]")
    numbers = in_days(days).astype(np.int64)
    is_last = days + DAY == months + MONTH
    day_of_month = np.where(is_last, 30, (days - months).astype(np.int64))
    year, month = np.divmod(months.astype(np.int64), 12)
    cycles = {
        "year": (1, year, 31 * month + day_of_month),
        "month": (1 / 12, months.astype(np.int64), day_of_month),
        "week": (7 / DAYS_A_YEAR, *np.divmod(numbers, 7)),
    }
    found = []
    for name, (years, cycle, place) in cycles.items():
        chance = max(years_per_step, 1 / DAYS_A_YEAR) / years
        on_anchor = place == np.argmax(np.bincount(place))
        excess = on_anchor.mean() - chance
        if excess > max(chance, _HEAP_EXCESS) and _tops_its_cycles(cycle, place, on_anchor, chance):
            found.append((excess, name, on_anchor))
    if found:
        _, name, on_anchor = max(found, key=lambda heap: heap[0])
        warn(
            f"{in_row('dates', shown, int(np.argmax(on_anchor)))}: {on_anchor.mean():.0%} of the claims are "
            f"dated at that point of the {name}, and are fitted as bursts. If only their {name} is known, "
            f"or they are seasonal, pass step={name!r}.",
            FitWarning,
        )


def _tops_its_cycles(cycle: np.ndarray, place: np.ndarray, on_anchor: np.ndarray, chance: float) -> bool:
    """Cycles are counted rather than rows, since one storm brings many rows."""
    cycle = np.unique(cycle, return_inverse=True)[1]
    places = int(place.max()) + 1
    table = np.bincount(cycle * places + place, minlength=(cycle.max() + 1) * places).reshape(-1, places)
    anchor = place[np.argmax(on_anchor)]
    others = np.delete(table, anchor, axis=1).max(1, initial=0)
    wins = np.count_nonzero(table[:, anchor] > others)
    return bool(wins and special.bdtrc(wins - 1, len(table), chance) / chance < _HEAP_BY_CHANCE)


def _void(years: np.ndarray) -> tuple[int, str] | None:
    distinct = np.unique(years)
    gaps = np.diff(distinct)
    ranked = np.sort(gaps)[::-1]
    voids = max(
        (
            k
            for k in range(1, min(_MOST_VOIDS, len(gaps) // 2) + 1)
            if ranked[k - 1] > max(_VOID_RATIO * ranked[k], 1)
        ),
        default=0,
    )
    if not voids or ranked[0] * len(years) < _MISSING_CLAIMS * ranked[voids:].sum():
        return None
    before, after = distinct[np.argmax(gaps)], distinct[np.argmax(gaps) + 1]
    is_early = np.count_nonzero(years <= before) <= np.count_nonzero(years >= after)
    row = int(np.argmax(years == (before if is_early else after)))
    wraps = 0 < _CENTURY - np.ptp(distinct) <= _VOID_RATIO * ranked[voids]
    remedy = (
        "If two-digit years run across a century, give them all four digits."
        if wraps
        else "If the date is a placeholder or a slip, correct it or drop the row."
    )
    return row, (
        f"no claim falls in the {ranked[0]:,.4g} years {'after' if is_early else 'before'} it, "
        f"which all count as observed. {remedy}"
    )


def _fiscal_labels(dates: Dates) -> tuple[int, str] | None:
    months = in_months(dates.clock)
    year, month = np.divmod(months, 12)
    if np.ptp(months) and np.all(month + 1 == (EPOCH_YEAR + year + 1) % _CENTURY):
        return (
            0,
            f"that is read as a month, but in every row the month is the next year's number. {FISCAL_REMEDY}",
        )
    return None


def _nanoseconds(dates: Dates) -> tuple[int, str] | None:
    days = in_days(dates.clock)
    if np.all((days >= 0) & (days < _NANOSECOND_DAYS)) and np.any(days % 1):
        return 0, (
            "every date is at the very start of 1970, as when integers are read as nanoseconds. "
            "Pass years as they are, and give pandas.to_datetime the format or the unit of anything else."
        )
    return None


def _stray_label(dates: Dates) -> tuple[int, str] | None:
    spans = dates.months * DAYS_A_YEAR / 12 + dates.days
    if np.mean(spans == spans.max()) >= 0.5:
        return None
    return int(np.argmax(spans)), (
        "that is coarser than most of the dates, so all are read as coarsely. Give it a full date."
    )
