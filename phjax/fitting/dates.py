"""Dates in the forms that people hold them, as years, with the step to which they were recorded."""

import datetime as dt
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from phjax.fitting.columns import as_column, is_missing, refuse_rows

_MICROSECONDS = {
    "day": 86_400_000_000,
    "hour": 3_600_000_000,
    "minute": 60_000_000,
    "second": 1_000_000,
    "ms": 1000,
    "us": 1,
}
_YEAR = 365.25 * _MICROSECONDS["day"]
_LATEST_YEAR = 3000
_NOT_ISO = (
    "that is no ISO date, and orders such as day/month or month/day are not guessed. "
    "Write dates as 2020-04-03, or parse them first with an explicit format."
)


class Timeline(NamedTuple):
    """Whole numbers of steps, or years if the step is zero. `period` is counted in the same way."""

    ticks: np.ndarray
    years_per_tick: float
    step: float  # in ticks
    period: tuple[float, float] | None


def timeline(dates: Any, period: Any) -> Timeline:
    column = _parse("dates", as_column("dates", dates))
    ends = None
    if period is not None:
        if isinstance(period, str) or not hasattr(period, "__len__") or len(period) != 2:
            raise ValueError(f"period must be a pair (first date, last date), got {period!r}.")
        ends = _parse("period", as_column("period", period), column.zone or None, column.local)
        if (ends.values.dtype.kind == "M") != (column.values.dtype.kind == "M"):
            raise TypeError("period and dates must both be dates, or both be decimal years.")
    found = (
        _from_years(column.values, ends)
        if column.values.dtype.kind == "f"
        else _from_instants(column.values, ends)
    )
    if found.period is not None:
        first, last = found.period
        # A date stands for its whole step, and is early only if that ends before the period begins.
        early = found.ticks + 0.5 <= first if column.values.dtype.kind == "M" else found.ticks < first
        outside = early | (found.ticks > last)
        refuse_rows("dates", column.values, outside, f"that is outside the period {period!r}.")
    return found


class _Parsed(NamedTuple):
    values: np.ndarray  # datetime64[us] or decimal years
    zone: dt.tzinfo | None = None
    local: bool = True


def _parse(
    name: str, column: np.ndarray, zone: dt.tzinfo | None = None, local: bool | None = None
) -> _Parsed:
    if column.dtype.kind == "M":
        refuse_rows(name, column, np.isnat(column), "the date is missing. Fill it in or drop the row.")
        if zone is None:
            return _Parsed(column.astype("datetime64[us]"))
    if column.dtype.kind in "iuf":
        return _Parsed(_years(name, column.astype(float)))
    items = list(column)
    refuse_rows(
        name,
        items,
        np.array([is_missing(item) or item == "" for item in items]),
        "the date is missing. Fill it in or drop the row.",
    )
    if all(isinstance(item, numbers.Real) and not isinstance(item, bool | np.timedelta64) for item in items):
        return _Parsed(_years(name, np.array(items, float)))
    moments: list[Any] = [_moment(item) for item in items]
    refuse_rows(name, items, np.array([moment is None for moment in moments]), _NOT_ISO)
    aware = np.array([moment.tzinfo is not None for moment in moments])
    refuse_rows(
        name,
        items,
        aware != aware[0],
        "some dates have a time zone and some have none. Give all or none one.",
    )
    if zone is not None and not aware[0]:
        moments = [moment.replace(tzinfo=zone) for moment in moments]
    # Local midnights are calendar days; in UTC, summer time would set them an hour apart.
    if local is None:
        local = not aware[0] or all(moment.time() == dt.time() for moment in moments)
    naive = [(moment if local else moment.astimezone(dt.UTC)).replace(tzinfo=None) for moment in moments]
    return _Parsed(np.array(naive, "datetime64[us]"), moments[0].tzinfo, local)


def _moment(item: Any) -> dt.datetime | None:
    if isinstance(item, np.datetime64):
        item = item.astype("datetime64[us]").item()
    if isinstance(item, dt.datetime):
        return item
    if isinstance(item, dt.date):
        return dt.datetime(item.year, item.month, item.day)
    if not isinstance(item, str):
        return None
    text = item.strip().removeprefix("\ufeff")
    # Eight bare digits could as well be day, month and year.
    if not re.match(r"\d{4}-\d\d", text):
        return None
    try:
        return dt.datetime.fromisoformat(f"{text}-01" if len(text) == 7 else text)
    except ValueError:
        return None


def _years(name: str, years: np.ndarray) -> np.ndarray:
    refuse_rows(name, years, np.isnan(years), "the date is missing. Fill it in or drop the row.")
    problem = (
        "numbers are read as decimal years, and this is no year. Convert serial numbers, "
        "timestamps or 20200403 to dates first."
    )
    refuse_rows(name, years, (years < 0) | (years > _LATEST_YEAR), problem)
    return years


def _from_years(years: np.ndarray, ends: _Parsed | None) -> Timeline:
    """Ties show that the years were rounded, and the smallest gap shows to what."""
    gaps = np.diff(np.sort(years))
    apart = gaps[gaps > 1e-11]
    step = float(apart.min()) if 0 < len(apart) < len(gaps) else 0.0
    return Timeline(
        years, 1.0, step, None if ends is None else (float(ends.values[0]), float(ends.values[1]))
    )


def _from_instants(instants: np.ndarray, ends: _Parsed | None) -> Timeline:
    """The last date of the period is observed to its end, and a claim is mid-way through its step."""
    for unit, years in (("Y", 1.0), ("M", 1 / 12)):
        if np.all(instants.astype(f"datetime64[{unit}]") == instants):
            bounds = (
                None
                if ends is None
                else ends.values.astype(f"datetime64[{unit}]").astype(np.int64) + np.array([-0.5, 0.5])
            )
            return Timeline(
                instants.astype(f"datetime64[{unit}]").astype(np.int64),
                years,
                1.0,
                None if bounds is None else tuple(bounds),
            )
    origin = instants.min()
    elapsed = (instants - origin).astype(np.int64)
    step = next(size for size in _MICROSECONDS.values() if not np.any(elapsed % size))
    period = None
    if ends is not None:
        first, last = (ends.values - origin).astype(np.int64)
        whole_day = ends.values[1].astype("datetime64[D]") == ends.values[1]
        period = (first / step - 0.5, (last + (_MICROSECONDS["day"] if whole_day else step)) / step - 0.5)
    return Timeline(elapsed // step, step / _YEAR, 1.0, period)
