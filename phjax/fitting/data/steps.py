"""The step to which dates were recorded.

Coarse dates keep to an anchor, such as the last day of the month. Reading an exact date as coarse
loses a little; reading a coarse one as exact turns its ties into bursts. So the majority decides.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from phjax.fitting.data.dates import DAY, LONGEST_MONTH, MONTH, Dates, in_days, in_months

STEPS = {
    "day": ("day", 1),
    "week": ("day", 7),
    "month": ("month", 1),
    "quarter": ("month", 3),
    "year": ("month", 12),
}

_MAJORITY = 0.6  # the fraction of rows on the anchor that establishes a step
_NEARLY_ALL = 0.9  # a multiple of a step needs more, since half of all quarters are also half-years
# A step is accepted only if finer dates would keep to its anchor with less than this probability.
_BY_CHANCE = 0.002
# An anchor moves over this many days when it avoids weekends and holidays.
_ROLLING_DAYS = 5
_SHORTEST_MONTH = 28
_MONDAY = 4  # days after the epoch
_HOUR, _QUARTER_HOUR, _MINUTE = (np.timedelta64(minutes, "m") for minutes in (60, 15, 1))
_CLOCK_UNITS: dict[str, Any] = {
    "hour": np.timedelta64(1, "h"),
    "minute": np.timedelta64(1, "m"),
    "second": np.timedelta64(1, "s"),
    "millisecond": np.timedelta64(1, "ms"),
    "microsecond": np.timedelta64(1, "us"),
    "nanosecond": np.timedelta64(1, "ns"),
}
# In UTC, midnight in the east falls from 10:00 on. At 10:00 and at noon a time of day is likelier.
_EASTERNMOST_MIDNIGHT, _NOON = 10 * _HOUR, 12 * _HOUR
# In months: an anchor this near the start, the middle or the end of a step stands for that place.
_NEAR = 0.17
# In months: years written to two decimals miss their month by up to this.
_DECIMAL_SLACK = 0.0625


class Cells(NamedTuple):
    """Dates in cells of `size` months or days, counted from the epoch."""

    unit: str
    size: int
    positions: np.ndarray  # of the rows, in units
    anchor: float  # where in the cycle they keep to
    offsets: tuple[int, ...]  # where cells may begin, the likeliest first


def calendar_cells(dates: Dates, step: str | None) -> list[Cells]:
    """The possible readings, the likeliest first, or none if the dates are finer than days."""
    if dates.months.any() or dates.days.any():
        return [_labelled(dates, step)]
    shifts = _shifts_to_midnight(dates.clock)
    readings = [
        _of_days((dates.clock + shift).astype("datetime64[D]"), step) for shift in shifts or [0 * DAY]
    ]
    is_coarse = readings[0][:2] != STEPS["day"] and np.ptp(readings[0].positions) > 0
    return readings if shifts or step or is_coarse else []


def decimal_cells(months: np.ndarray, step: str | None) -> Cells | None:
    """Whole months or their multiples, among dates that were given as decimal years."""
    if step is not None and STEPS[step][0] != "month":
        return None
    places = round(1 / (2 * _DECIMAL_SLACK))
    cycle, place = np.divmod(np.round(months * places).astype(np.int64), places)
    on_anchor = place == commonest(place)
    if not _recurs(cycle, on_anchor, 1 / places, places, _MAJORITY):
        return None if step is None else _sized("month", STEPS[step][1], months)
    # 1997.999 is the end of a year, where 1997.083 is the start of February.
    if np.any(months[on_anchor] >= cycle[on_anchor]):
        months = np.where(on_anchor, np.maximum(months, cycle), months)
    size = _multiple(months[on_anchor], 1, (2, 3, 4, 6, 12)) if step is None else STEPS[step][1]
    return _sized("month", size, months, on_anchor)


def clock_step(instants: np.ndarray) -> tuple[np.timedelta64, str]:
    """The step of dates that are finer than days, and its name."""
    for name, unit in _CLOCK_UNITS.items():
        index, rest = np.divmod(instants - instants.min(), unit)
        on_anchor = rest == commonest(rest)
        # At worst the finer dates are whole quarters of this unit.
        if on_anchor.all() or _recurs(index, on_anchor, 1 / 4, 4, _MAJORITY):
            size = _multiple(index[on_anchor], 1, ())
            return size * unit, name if size == 1 else f"{size} {name}s"
    raise AssertionError("Every date is a whole number of nanoseconds.")


def _labelled(dates: Dates, step: str | None) -> Cells:
    """The cells of labelled dates, such as "1997Q1". The longest span of a label holds for all."""
    unit, spans = ("month", dates.months) if dates.months.any() else ("day", dates.days)
    span, is_longest = int(spans.max()), spans == spans.max()
    positions = (in_months if unit == "month" else in_days)(dates.clock)
    size = _multiple(positions[is_longest], span, ()) if step is None else STEPS[step][1]
    if step is not None and (STEPS[step][0], unit) == ("month", "day"):
        return _sized("month", size, in_months(dates.clock + span // 2 * DAY))
    if step is not None and (STEPS[step][0] != unit or size % span):
        raise ValueError(
            f"step={step!r} does not hold the dates whole: row {np.argmax(is_longest)} (counting from 0) "
            f"stands for {span} {unit}s. Leave step out."
        )
    cells = _sized(unit, size, positions, is_longest)
    start = int(positions[is_longest][0])
    return cells._replace(offsets=tuple(k for k in (*cells.offsets, start) if (k - start) % span == 0))


def _of_days(days: np.ndarray, step: str | None) -> Cells:
    months, numbers = in_months(days), in_days(days)
    if step is not None:
        unit, size = STEPS[step]
        return _sized(unit, size, months if unit == "month" else numbers)
    if np.all(months % 1 == 0):
        return _sized(
            "month", _multiple(months, 12 if np.all(months % 12 == 0) else 1, (2, 3, 4, 6, 12)), months
        )
    if (on_anchor := _monthly_anchor(days)) is not None:
        return _sized("month", _multiple(months[on_anchor], 1, (2, 3, 4, 6, 12)), months, on_anchor)
    week, weekday = np.divmod(numbers.astype(np.int64), 7)
    on_anchor = weekday == commonest(weekday)
    if _recurs(week, on_anchor, 1 / 7, 7, _MAJORITY):
        return _sized("day", _multiple(numbers[on_anchor], 7, (14, 28)), numbers, on_anchor)
    return _sized("day", _multiple(numbers, 1, ()), numbers)


def _monthly_anchor(days: np.ndarray) -> np.ndarray | None:
    """The rows on the day of the month that most keep to, counted from its start or from its end."""
    month = days.astype("datetime64[M]")
    from_start, from_end = (days - month) // DAY, (month + MONTH - days) // DAY - 1
    for width in (_ROLLING_DAYS, 1):
        windows = []
        for place in (from_start, from_end):
            rows = np.convolve(np.bincount(place, minlength=LONGEST_MONTH), np.ones(width), "valid")
            windows.append((place >= np.argmax(rows)) & (place < np.argmax(rows) + width))
        on_anchor = max(windows, key=np.count_nonzero)
        if _recurs(
            month.astype(np.int64), on_anchor, width / _SHORTEST_MONTH, LONGEST_MONTH / width, _MAJORITY
        ):
            return on_anchor
    return None


def _multiple(positions: np.ndarray, size: int, usual: tuple[int, ...]) -> int:
    """The longest multiple of a step that these dates, which keep to the step, keep to as well."""
    index = np.floor(positions).astype(np.int64)
    distinct = np.unique(index)
    # Any two dates are one step apart, so an unusual step needs three.
    common = [int(np.gcd.reduce(np.diff(distinct)))] if len(distinct) > 2 else []
    for longer in sorted({*usual, *common}, reverse=True):
        if longer > size and longer % size == 0:
            cycle, place = np.divmod(index, longer)
            if _recurs(cycle, place == commonest(place), size / longer, longer / size, _NEARLY_ALL):
                return longer
    return size


def _recurs(cycle: np.ndarray, on_anchor: np.ndarray, chance: float, anchors: float, fraction: float) -> bool:
    """Whether this fraction of the rows is on the anchor, beyond chance.

    It was the best of so many `anchors`.
    """
    heaps = np.sort(np.unique(cycle[on_anchor], return_counts=True)[1])
    if len(heaps) < 2:
        return False
    # One storm must not set the step, so the largest heap counts only as much as the next.
    hits = heaps[:-1].sum() + heaps[-2]
    rows = hits + np.count_nonzero(~on_anchor)
    return bool(
        hits >= fraction * rows and anchors * scipy.special.bdtrc(hits - 1, rows, chance) < _BY_CHANCE
    )


def _sized(unit: str, size: int, positions: np.ndarray, on_anchor: np.ndarray | None = None) -> Cells:
    """Cells of a known size, which may begin with the calendar's, at the anchor or just after it."""
    places = (positions if on_anchor is None else positions[on_anchor]) % size
    start = commonest(places.astype(np.int64))
    fraction = float(np.median(places[places.astype(np.int64) == start])) - start
    if unit == "day":
        offsets = [_MONDAY] * (size == 7) + [start, start + 1]
    elif abs(start + fraction - size / 2) < _NEAR or _NEAR < fraction < 1 - _NEAR:
        offsets = [0, start, start + 1]
    else:
        offsets = [start + round(fraction), 0, start, start + 1]
    return Cells(unit, size, positions, start + fraction, tuple(offsets))


def _shifts_to_midnight(clock: np.ndarray) -> list[np.timedelta64]:
    """If the dates keep to a time of day: what to add to get calendar days, the likeliest first.

    That time may be midnight in another zone, and then moves by an hour in summer.
    """
    days = clock.astype("datetime64[D]")
    times = clock - days
    if not times.any():
        return [0 * DAY]
    usual = commonest(times)
    hours = [(usual - _HOUR) % DAY, usual, (usual + _HOUR) % DAY]
    earlier, _, later = rows = [times == hour for hour in hours]
    if not _recurs(days.astype(np.int64), np.any(rows, axis=0), len(hours) / 24, 24, _MAJORITY):
        return [0 * DAY] if np.all(times == usual) else []
    first = hours[0] if earlier.sum() > later.sum() else usual
    has_summer = earlier.any() or later.any()
    if first >= _EASTERNMOST_MIDNIGHT and not first % _QUARTER_HOUR:
        is_likely = has_summer or first not in (_EASTERNMOST_MIDNIGHT, _NOON)
        return [DAY - first, 0 * DAY] if is_likely else [0 * DAY, DAY - first]
    if first < _NOON and first % _QUARTER_HOUR >= _QUARTER_HOUR - _MINUTE:
        return [-(first + _HOUR + _MINUTE), 0 * DAY]  # the last moment of a day in the west
    return [0 * DAY]


def commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argmax(counts)]
