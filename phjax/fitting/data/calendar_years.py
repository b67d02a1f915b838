"""The calendar years of a period, and the numbers that users give by year."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from phjax._core.arguments import Domain, as_array
from phjax.fitting.data.columns import is_missing
from phjax.fitting.data.dates import DAYS_A_YEAR
from phjax.fitting.data.timeline import Timeline
from phjax.models.curves import Curve

# A year without claims needs no entry if the period reaches less far into it, as its first week may.
_SLIVER = 8 / DAYS_A_YEAR
_MOST_SHOWN = 10  # missing years in a message


class CalendarYears(NamedTuple):
    years: np.ndarray
    starts: np.ndarray  # in years from the start of the period
    next_start: float  # that of the year after the last


def calendar_years(times: Timeline) -> CalendarYears:
    start, stop = times.extent
    reach = math.ceil((stop - start) * times.years_per_tick) + 1
    years = np.arange(times.years.max() - reach, times.years.min() + reach + 2)
    edges = times.new_years(years)
    if times.width:
        # A step belongs to one year: that of its claims' dates, if it has any.
        order = np.argsort(times.years, kind="stable")
        earlier, ticks = np.searchsorted(times.years[order], years), times.ticks[order]
        past_the_earlier = np.append(-np.inf, np.maximum.accumulate(ticks) + 1)[earlier]
        first_of_the_rest = np.append(np.minimum.accumulate(ticks[::-1])[::-1], np.inf)[earlier]
        edges = np.minimum(np.maximum(np.round(edges), past_the_earlier), first_of_the_rest)
    elapsed = times.elapsed(np.clip(edges, start, stop))
    first, last = np.flatnonzero((np.diff(elapsed) > _SLIVER) | np.isin(years[:-1], times.years))[[0, -1]]
    after_the_end = max(edges[last + 1] - stop, 0) * times.years_per_tick
    return CalendarYears(
        years[first : last + 1],
        np.append(0, elapsed[first + 1 : last + 1]),
        float(elapsed[-1] + after_the_end),
    )


def is_by_year(value: Any) -> bool:
    """Whether it is a dict, or a pandas series."""
    return isinstance(value, Mapping) or (hasattr(value, "items") and np.ndim(value) == 1)


def by_year(name: str, mapping: Any) -> dict[int, Any]:
    if not is_by_year(mapping):
        raise TypeError(
            f"{name} must map each year to a number, as in {{2020: 1.1, 2021: 1.0}}, got {mapping!r:.80}."
        )
    found: dict[int, Any] = {}
    for key, value in mapping.items():
        year = int(key) if isinstance(key, str) and key.strip().isdecimal() else getattr(key, "year", key)
        if not isinstance(year, numbers.Real) or year % 1 != 0:
            raise TypeError(f"The keys of {name} must be whole years, got {key!r:.80}.")
        if (whole := int(float(year))) in found:
            raise ValueError(f"{name} has two entries for the year {whole}.")
        found[whole] = value
    return found


def for_the_years(name: str, entries: dict[int, Any], years: np.ndarray, domain: Domain) -> np.ndarray:
    if missing := [str(year) for year in years if is_missing(entries.get(year))]:
        given = f"from {min(entries)} to {max(entries)}" if entries else "none"
        listed = ", ".join(missing[:_MOST_SHOWN]) + " and more" * (len(missing) > _MOST_SHOWN)
        raise ValueError(
            f"{name} has no entry for {listed}. It needs one for each year from {years[0]} to {years[-1]}, "
            f"even one without claims. Its years are {given}."
        )
    values = [as_array(f"{name}[{year}]", entries[year]) for year in years]
    for year, value in zip(years, values, strict=True):
        if value.ndim or not domain.holds(value):
            raise ValueError(
                f"{name}[{year}] must be one number, {domain.expected}, got {entries[year]!r:.80}."
            )
    return np.array(values, float)


def curve_by_year(name: str, mapping: Any, calendar: CalendarYears, domain: Domain) -> Curve:
    """Over the period and any later years, with its times in years from the start of the period."""
    entries, last = by_year(name, mapping), calendar.years[-1]
    later = np.arange(max([last, *entries]) - last)
    values = for_the_years(name, entries, np.append(calendar.years, last + 1 + later), domain)
    times = np.append(calendar.starts, calendar.next_start + later)
    has_length = np.diff(times, append=np.inf) > 0
    return Curve(times[has_length], values[has_length])
