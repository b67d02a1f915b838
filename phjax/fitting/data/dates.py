"""Dates in the forms that people hold them."""

import datetime as dt
import decimal
import functools
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from phjax.fitting.data.columns import as_column, is_missing, refuse_rows

DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
DAYS_A_YEAR = 365.25
LONGEST_MONTH = 31
EPOCH_YEAR = 1970
FIRST_CALENDAR_YEAR = 1000  # a smaller number is time elapsed, where 10 is an instant and not a whole year
_LATEST_YEAR = 3000
_MISSING = "the date is missing. Fill it in or drop the row."
_NOT_ISO = (
    "that is no ISO date, and orders such as day/month or month/day are not guessed. "
    "Write dates as 2020-04-03, or parse them first with an explicit format."
)
FISCAL_REMEDY = "If these are fiscal years, pass the first year of each, as in dates.str[:4]."
_SPANS_OF_UNITS = {"Y": (12, 0), "M": (1, 0), "W": (0, 7)}


class Dates(NamedTuple):
    """Dates in local time. A label such as "1997Q1" is held as its start and the months or days it spans."""

    clock: np.ndarray
    ahead_of_utc: np.ndarray
    months: np.ndarray
    days: np.ndarray
    zone: dt.tzinfo | None = None


class _Date(NamedTuple):
    start: Any
    months: int = 0
    days: int = 0
    ahead_of_utc: dt.timedelta | None = None
    zone: dt.tzinfo | None = None


def read_dates(name: str, value: Any, zone: dt.tzinfo | None = None) -> Dates | np.ndarray:
    """`Dates`, or decimal years as an array. Instants that have a time zone are moved to `zone`."""
    # NumPy would give both ends of a period the finer one's unit.
    is_mixed = isinstance(value, list | tuple) and any(isinstance(item, np.datetime64) for item in value)
    column = as_column(name, np.fromiter(value, object) if is_mixed else value)
    if column.dtype.kind == "M":
        refuse_rows(name, column, np.isnat(column), _MISSING)
        return _naive(column)
    if column.dtype.kind in "iuf":
        return _years(name, column.astype(float))
    items = list(column)
    refuse_rows(name, items, np.array([is_missing(item) or item == "" for item in items]), _MISSING)
    if all(map(_is_number, items)):
        return _years(name, np.array(items, float))
    # Text and periods repeat, and are slow to parse.
    known = functools.cache(_parse)
    found: list[Any] = [
        (known if isinstance(item, str) or _is_period(item) else _parse)(item, zone) for item in items
    ]
    unread = np.array([date is None for date in found])
    is_fiscal = unread.any() and re.fullmatch(r"\d{4}[-/]\d\d(\d\d)?", str(items[np.argmax(unread)]).strip())
    refuse_rows(name, items, unread, f"{_NOT_ISO} {FISCAL_REMEDY}" if is_fiscal else _NOT_ISO)
    start, months, days, offsets, zones = zip(*found, strict=True)
    if name == "dates":
        aware = np.array([offset is not None for offset in offsets])
        refuse_rows(
            name,
            items,
            aware != aware[0],
            "some dates have a time zone and some have none. Give all or none one.",
        )
    return Dates(
        np.array(start, "datetime64[us]"),
        np.array([offset or dt.timedelta() for offset in offsets], "timedelta64[us]"),
        np.array(months),
        np.array(days),
        zones[0],
    )


def whole_years(years: np.ndarray) -> Dates:
    return _naive((years - EPOCH_YEAR).astype(np.int64).astype("datetime64[Y]"))


def in_months(clock: np.ndarray) -> np.ndarray:
    """Months since the epoch, with the fraction of the month that has passed."""
    month = clock.astype("datetime64[M]")
    length = (month + MONTH).astype("datetime64[D]") - month.astype("datetime64[D]")
    return month.astype(np.int64) + (clock - month) / length


def in_days(clock: np.ndarray) -> np.ndarray:
    return (clock - np.datetime64(0, "D")) / DAY


def months_as_days(months: np.ndarray) -> np.ndarray:
    whole = np.floor(months).astype(np.int64)
    first, following = (in_days((whole + k).astype("datetime64[M]")) for k in (0, 1))
    return first + (months - whole) * (following - first)


def _naive(column: np.ndarray) -> Dates:
    unit, count = np.datetime_data(column.dtype)
    months, days = (np.full(len(column), count * span) for span in _SPANS_OF_UNITS.get(unit, (0, 0)))
    clock = column if unit == "ns" else column.astype("datetime64[us]")
    return Dates(clock, np.zeros(len(column), "timedelta64[us]"), months, days)


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real | decimal.Decimal) and not isinstance(item, bool | np.timedelta64)


def _is_period(item: Any) -> bool:
    return hasattr(type(item), "start_time") and hasattr(type(item), "end_time")


def _parse(item: Any, zone: dt.tzinfo | None) -> _Date | None:
    if isinstance(item, str):
        return _from_text(item.strip().removeprefix("\ufeff"), zone)
    if isinstance(item, np.datetime64):
        return _label(item)
    if isinstance(item, dt.datetime):
        return _instant(item, zone)
    if isinstance(item, dt.date):
        return _Date(np.datetime64(item))
    if _is_period(item):
        return _from_period(item.start_time, item.end_time)
    if _is_number(item) and item == int(item) and 0 <= item <= _LATEST_YEAR:
        return _label(np.datetime64(int(item) - EPOCH_YEAR, "Y"))
    return None


def _label(value: np.datetime64) -> _Date:
    return _Date(value, *_SPANS_OF_UNITS.get(np.datetime_data(value.dtype)[0], (0, 0)))


def _instant(moment: dt.datetime, zone: dt.tzinfo | None) -> _Date:
    # Midnight names a calendar day, which is the same day in any zone.
    if zone is not None and moment.tzinfo is not None and moment.time() != dt.time():
        moment = moment.astimezone(zone)
    return _Date(np.datetime64(moment.replace(tzinfo=None), "us"), 0, 0, moment.utcoffset(), moment.tzinfo)


def _from_period(start: Any, end: Any) -> _Date:
    """A pandas Period. A day or less is left to the detection of the step."""
    first, last = np.datetime64(start, "us"), np.datetime64(end, "us")
    days = int((last - first) // DAY) + 1
    if start.day == 1 and end.is_month_end and days > 1:
        return _Date(first, months=round(days * 12 / DAYS_A_YEAR))
    return _Date(first, days=days if days > 1 else 0)


def _from_text(text: str, zone: dt.tzinfo | None) -> _Date | None:
    if part := re.fullmatch(r"(\d{4})[- ]?(?:(Q)([1-4])|H([12]))", text, re.IGNORECASE):
        months = 3 if part[2] else 6
        return _Date(np.datetime64(part[1], "M") + months * (int(part[3] or part[4]) - 1) * MONTH, months)
    try:
        if re.fullmatch(r"\d{4}(-\d\d)?", text) and int(text[:4]) <= _LATEST_YEAR:
            return _label(np.datetime64(text))
        if re.fullmatch(r"\d{4}-?W\d\d", text):
            return _Date(np.datetime64(dt.date.fromisoformat(text)), days=7)
        if part := re.fullmatch(r"(\d{4})-(\d{3})", text):
            day = np.datetime64(part[1], "D") + (int(part[2]) - 1) * DAY
            return _Date(day) if str(day).startswith(part[1]) else None
        # With the year last, eight digits have 19 or 20 where the month should be, and so are refused.
        is_iso = re.match(r"\d{4}-\d\d-|\d{4}-?W\d\d-?\d|(19|20)\d{6}($|[T ])", text)
        return _instant(dt.datetime.fromisoformat(text), zone) if is_iso else None
    except ValueError:
        return None


def _years(name: str, years: np.ndarray) -> np.ndarray:
    refuse_rows(name, years, np.isnan(years), _MISSING)
    problem = (
        "numbers are read as decimal years, and this is no year. Convert serial numbers, "
        "timestamps or 20200403 to dates first."
    )
    refuse_rows(name, years, (years < 0) | (years > _LATEST_YEAR), problem)
    return years
