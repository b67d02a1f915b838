"""Dated claims on one axis of time, with their step and the period that was observed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from phjax._core.arguments import one_of
from phjax.fitting.data import misreadings
from phjax.fitting.data.columns import as_column, refuse_rows
from phjax.fitting.data.dates import (
    DAY,
    DAYS_A_YEAR,
    EPOCH_YEAR,
    FIRST_CALENDAR_YEAR,
    MONTH,
    Dates,
    in_days,
    in_months,
    months_as_days,
    read_dates,
    whole_years,
)
from phjax.fitting.data.heaps import check_heaps
from phjax.fitting.data.steps import STEPS, Cells, calendar_cells, clock_step, commonest, decimal_cells

# Only gaps of over one step tell the waits' shape; at this many claims a step, 6% are that long.
_CROWDED = 2.0
# In months: an end of the period this near the dates' anchor stands for its whole step, as they do.
_ON_ANCHOR = 0.05
# Decimal years closer than this differ by rounding alone.
_SAME_YEAR = 1e-11
# In steps: what rounding may leave of a position that is on an edge.
_ON_EDGE = 1e-6
_TIED_MAJORITY = 0.9  # if this fraction of the years is tied, the others are exact dates among rounded ones
_NAMES = {size: name for name, size in STEPS.items()} | {("month", 6): "half-year"}


class Timeline(NamedTuple):
    """A claim with tick k fell in [k, k + 1), or at k if the dates are exact."""

    ticks: np.ndarray
    years_per_tick: float
    step: str
    show: Callable[[float, float], tuple[str, str]]
    new_years: Callable[[np.ndarray], np.ndarray]  # from calendar years to the ticks at which they begin
    period: tuple[float, float] | None = None  # in ticks; None counts only the time between claims
    # From ticks to elapsed time, since months differ in length.
    duration: Callable[[np.ndarray], np.ndarray] = np.asarray
    years: Any = None  # the calendar year of each claim's date

    @property
    def width(self) -> int:
        return int(self.step != "exact")

    @property
    def extent(self) -> tuple[float, float]:
        return self.period or (float(self.ticks.min()), float(self.ticks.max()) + self.width)

    def elapsed(self, ticks: np.ndarray) -> np.ndarray:
        """In years, from the start of the period."""
        (start, stop), (first, last) = self.extent, self.duration(np.array(self.extent))
        return (self.duration(ticks) - first) / (last - first) * (stop - start) * self.years_per_tick

    @property
    def is_too_coarse(self) -> bool:
        """Whether the gaps between the dates cannot tell the shape of the waits."""
        return self.width > 0 and len(self.ticks) >= _CROWDED * (self.extent[1] - self.extent[0])


class _Period(NamedTuple):
    """The first end spans [first, first_stop), and the last [last, stop)."""

    first: Any
    first_stop: Any
    last: Any
    stop: Any


def timeline(dates: Any, period: Any, step: str | None, *, has_exposure: bool) -> Timeline:
    if step is not None:
        one_of(*STEPS)("step", step)
    if period is not None and (isinstance(period, str) or not hasattr(period, "__len__") or len(period) != 2):
        raise ValueError(f"period must be a pair (first date, last date), got {period!r}.")
    read, shown = read_dates("dates", dates), as_column("dates", dates)
    if isinstance(read, np.ndarray) and np.all(read % 1 == 0) and step in (None, "year"):
        read = whole_years(read)
    misreadings.check_dates(read, shown, has_exposure=has_exposure)
    readings = _of_dates(read, period, step) if isinstance(read, Dates) else [_of_years(read, period, step)]
    found = next((reading for reading in readings if not _outside(reading).any()), readings[0])
    if found.period is not None and found.period[1] <= found.period[0]:
        raise ValueError(f"period must be (first date, last date) in that order, got {period!r}.")
    refuse_rows("dates", shown, _outside(found), f"that is outside the period {period!r}.")
    is_declared = step is not None or (isinstance(read, Dates) and (read.months.any() or read.days.any()))
    if np.all(found.ticks == found.ticks[0]) and not is_declared:
        raise ValueError(
            "dates has one distinct value in every row from row 0 on, so there is no wait to fit. "
            "If it stands for a whole year or month, pass step=."
        )
    if step is None and found.width:
        check_heaps(read, shown, found.years_per_tick)
    # Ten whole years are ten years of exposure, though the first is only nine from the last.
    is_coarse = found.width and found.years_per_tick * DAYS_A_YEAR > 1.5
    years = (
        read.clock.astype("datetime64[Y]").astype(int) + EPOCH_YEAR if isinstance(read, Dates) else read // 1
    )
    is_whole = is_coarse or found.is_too_coarse or is_declared
    return found._replace(period=found.extent if is_whole else found.period, years=years.astype(int))


def _outside(times: Timeline) -> np.ndarray:
    start, stop = times.extent
    if not times.width:
        return (times.ticks < start) | (times.ticks > stop)
    return (times.ticks + 1 <= start + _ON_EDGE) | (times.ticks >= stop - _ON_EDGE)


def _of_dates(dates: Dates, period: Any, step: str | None) -> list[Timeline]:
    ends = None if period is None else read_dates("period", period, dates.zone)
    if isinstance(ends, np.ndarray):
        if np.any(ends % 1) and np.all(dates.months == 12):
            return [_of_years(EPOCH_YEAR + in_months(dates.clock) / 12, period, "year")]
        if np.any(ends % 1):
            raise TypeError("period and dates must both be dates, or both be decimal years.")
        ends = whole_years(ends)
    spans = None if ends is None else _spans(ends)
    readings = []
    for cells in calendar_cells(dates, step):
        measure = in_months if cells.unit == "month" else in_days
        readings.append(_of_cells(cells, spans and _Period(*measure(np.array(spans)))))
    return readings or [_of_instants(dates, spans)]


def _spans(ends: Dates) -> _Period:
    """The span of each end of the period. A year, a month or a day means all of it, and midnight its day."""
    clock = ends.clock.astype("datetime64[us]")
    is_day = clock == clock.astype("datetime64[D]")
    stops = np.where(
        ends.months > 0,
        clock.astype("datetime64[M]") + ends.months * MONTH,
        clock + np.maximum(ends.days, is_day) * DAY,
    )
    return _Period(clock[0], stops[0], clock[1], stops[1])


def _of_cells(cells: Cells, period: _Period | None) -> Timeline:
    """The cells that suit the period, hold every claim and are fewest, in that order."""

    def rank(offset: int) -> tuple[bool, int, float]:
        times = _from_offset(cells, offset, period)
        ends = np.array([offset] if period is None else [period.first, period.stop])
        is_aligned = cells.unit == "month" and not np.any((ends - offset) % cells.size)
        return not is_aligned, int(np.count_nonzero(_outside(times))), np.ptp(times.ticks)

    return _from_offset(cells, min(cells.offsets, key=rank), period)


def _from_offset(cells: Cells, offset: int, period: _Period | None) -> Timeline:
    is_monthly = cells.unit == "month"

    def days(ticks: np.ndarray) -> np.ndarray:
        units = offset + cells.size * np.asarray(ticks, float)
        return months_as_days(units) if is_monthly else units

    def show(start: float, stop: float) -> tuple[str, str]:
        first, end = days(np.array([start, stop]))
        return _day(np.floor(first + _ON_EDGE)), _day(np.ceil(end - _ON_EDGE) - 1)

    def new_years(years: np.ndarray) -> np.ndarray:
        months = (years - EPOCH_YEAR) * 12.0
        return ((months if is_monthly else months_as_days(months)) - offset) / cells.size

    bounds = None
    if period is not None:
        ends = _Period(*((np.array(period) - offset) / cells.size))
        anchor, slack = (cells.anchor - offset) / cells.size % 1, _ON_ANCHOR / cells.size * is_monthly

        def is_anchor(low: float, high: float) -> bool:
            point = np.floor(low) + anchor
            return bool(low - slack - _ON_EDGE <= point < max(high, low + _ON_EDGE) + slack)

        bounds = (
            float(np.floor(ends.first) if is_anchor(ends.first, ends.first_stop) else ends.first),
            float(max(np.floor(ends.last) + 1, ends.stop) if is_anchor(ends.last, ends.stop) else ends.stop),
        )
    return Timeline(
        (np.floor(cells.positions).astype(np.int64) - offset) // cells.size,
        cells.size / (12 if is_monthly else DAYS_A_YEAR),
        _NAMES.get((cells.unit, cells.size), f"{cells.size} {cells.unit}s"),
        show,
        new_years,
        bounds,
        days,
    )


def _day(number: float) -> str:
    return str(np.datetime64(int(number), "D"))


def _of_instants(dates: Dates, period: _Period | None) -> Timeline:
    """The timeline of dates finer than days. Gaps are in UTC, and the period in the nearest claim's zone."""
    instants = dates.clock - dates.ahead_of_utc
    origin, offsets = instants.min(), dates.ahead_of_utc[[instants.argmin(), instants.argmax()]]
    step, name = clock_step(instants)
    # Steps begin where most of the dates are, which need not be at the first.
    origin -= -commonest((instants - origin) % step) % step
    elapsed = instants - origin

    def show(start: float, stop: float) -> tuple[str, str]:
        moves = (np.array([start, stop]) * (step / np.timedelta64(1, "us"))).astype("timedelta64[us]")
        first, last = np.datetime_as_string(origin.astype("datetime64[us]") + offsets + moves, "s")
        return str(first), str(last)

    def new_years(years: np.ndarray) -> np.ndarray:
        first_claim = in_days((origin + offsets[0]).astype("datetime64[us]"))
        return (months_as_days((years - EPOCH_YEAR) * 12.0) - first_claim) * (DAY / step)

    bounds = None
    if period is not None:
        ends = np.array([period.first, period.stop]) - offsets - origin.astype("datetime64[us]")
        start, stop = ends / DAY * (DAY / step)
        bounds = (float(start), float(stop + (period.stop == period.last)))
    return Timeline(elapsed // step, float(step / DAY) / DAYS_A_YEAR, name, show, new_years, bounds)


def _of_years(years: np.ndarray, period: Any, step: str | None) -> Timeline:
    ends = None if period is None else _decimal_period(read_dates("period", period), years.max())
    cells = decimal_cells((years - EPOCH_YEAR) * 12, step)
    if cells is not None:
        found = _of_cells(cells, ends and _Period(*((np.array(ends) - EPOCH_YEAR) * 12)))
        return found._replace(duration=np.asarray)
    ticks, size = _tied_ticks(years) if step is None else _declared_ticks(years, STEPS[step][1])

    def show(start: float, stop: float) -> tuple[str, str]:
        first, last = years.min() + np.array([start, stop]) * (size or 1)
        return f"{first:.8g}", f"{last:.8g}"

    def new_years(whole: np.ndarray) -> np.ndarray:
        return (whole - years.min()) / (size or 1)

    if not size:
        return Timeline(
            ticks, 1.0, "exact", show, new_years, ends and (ends.first - years.min(), ends.stop - years.min())
        )
    bounds = None
    if ends is not None:
        start, stop = (np.array([ends.first, ends.stop]) - years.min()) / size
        # The period begins with a step, and if it ends on a date it includes that date's step.
        start, stop = (
            (np.floor(start + _ON_EDGE), stop - (start + _ON_EDGE) % 1)
            if start < _ON_EDGE
            else (start + 1, stop)
        )
        bounds = (
            float(start),
            float(max(stop, ticks.max() + 1) if ends.stop >= years.max() else min(stop, ticks.max())),
        )
    return Timeline(ticks, size, step or f"{size:.4g} years", show, new_years, bounds)


def _decimal_period(ends: Dates | np.ndarray, latest: float) -> _Period:
    if isinstance(ends, Dates):
        return _Period(*(EPOCH_YEAR + in_months(np.array(_spans(ends))) / 12))
    first, last = ends
    is_whole_year = last % 1 == 0 and FIRST_CALENDAR_YEAR <= last < latest
    return _Period(first, first, last, last + is_whole_year)


def _declared_ticks(years: np.ndarray, days: int) -> tuple[np.ndarray, float]:
    size = days / DAYS_A_YEAR
    return np.round((years - years.min()) / size).astype(np.int64), size


def _tied_ticks(years: np.ndarray) -> tuple[np.ndarray, float]:
    """Ticks and their size.

    Ties show rounding, and the smallest gap shows its step. Without ties the size is 0.
    """
    ordered = np.sort(years)
    opens = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _SAME_YEAR)
    values, counts = ordered[opens], np.diff(opens, append=len(years))
    if not 1 < len(values) < len(years):
        return years - years.min(), 0.0
    # A few exact dates among rounded ones are alone, and must not set the step.
    is_rounded = counts > 1
    if is_rounded.sum() > 2 and counts[is_rounded].sum() >= _TIED_MAJORITY * len(years):
        smallest = np.diff(values[is_rounded]).min()
    else:
        smallest = np.diff(values).min()
        is_rounded[:] = True
    marks = np.unique([values[0], *values[is_rounded], values[-1]])
    # Gap by gap, since a day is 1/365 of one year and 1/366 of the next.
    whole = np.append(0, np.cumsum(np.round(np.diff(marks) / smallest)))
    ticks = np.floor(np.interp(years, marks, whole) + _ON_EDGE).astype(np.int64)
    return ticks, float((marks[-1] - marks[0]) / whole[-1])
