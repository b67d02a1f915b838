"""Dates that can be read, but probably not as their owner meant them."""

import numpy as np

from phjax._core.alerts import FitWarning, warn
from phjax.fitting.data.columns import in_row
from phjax.fitting.data.dates import (
    DAYS_A_YEAR,
    EPOCH_YEAR,
    FIRST_CALENDAR_YEAR,
    FISCAL_REMEDY,
    Dates,
    in_days,
    in_months,
)
from phjax.models.curves import Curve

_VOID_RATIO = 8  # a void is a gap of over a year between dates that is this many times the other gaps
_MOST_VOIDS = 5  # there may be this many
_MISSING_CLAIMS = 25  # it is reported if it would hold this many claims at the rate of the rest
_CENTURY = 100
# Counts of seconds or milliseconds, read as nanoseconds, all fall in the first hour of 1970, and
# counts of microseconds in its first month.
_NANOSECOND_DAYS = 31
# No table of claims covers this many years of time elapsed, so its whole numbers count something shorter.
_MOST_ELAPSED_YEARS = 200
# The largest fraction that could be a label for a month, or a month and a day, as in 2010.1231.
_LAST_MONTH_LABEL = 0.1232
_LAST_LABEL = 0.54  # the largest that could be a label for a week or a quarter
_LEAST_LABELLED = 12  # this many true fractions all lie in the first half of a year once in 1,600 tables
_OFF_THE_DIGITS = 0.02  # how far float32 may move a label, in units of its last digit


def check_dates(dates: Dates | np.ndarray, shown: np.ndarray, *, has_exposure: bool) -> None:
    """Warn of dates that look misread. Under an exposure, long gaps are left to `check_voids`."""
    years = EPOCH_YEAR + in_months(dates.clock) / 12 if isinstance(dates, Dates) else dates
    suspicions = [None if has_exposure else _void(years), _counted_days(years)]
    if isinstance(dates, Dates):
        suspicions += [_fiscal_labels(dates), _nanoseconds(dates), _stray_label(dates)]
    else:
        suspicions.append(_labels_after_the_point(years))
    _report(suspicions, shown)


def check_voids(years: np.ndarray, exposure: Curve, shown: np.ndarray) -> None:
    """Warn of long gaps, measured in exposure and not in time. `years` count from the start of the period."""
    exposed = np.asarray(exposure.integral(np.maximum(years, 0)), float)
    if np.ptp(exposed):
        _report([_void(exposed * np.ptp(years) / np.ptp(exposed))], shown)


def _report(suspicions: list[tuple[int, str] | None], shown: np.ndarray) -> None:
    for row, suspicion in filter(None, suspicions):
        warn(f"{in_row('dates', shown, row)}: {suspicion}", FitWarning)


def _labels_after_the_point(years: np.ndarray) -> tuple[int, str] | None:
    """Find labels such as 2010.01 for January or 2010.4 for a quarter, which never fill the year."""
    fractions = years % 1
    is_short = any(
        np.all(abs(digits - digits.round()) < _OFF_THE_DIGITS)
        for digits in (1e2 * fractions, 1e4 * fractions)
    )
    distinct = np.unique(fractions.round(4))
    last = _LAST_LABEL if np.ptp(years // 1) else _LAST_MONTH_LABEL
    are_quarters = not np.any(distinct % 0.125)
    if len(years) < _LEAST_LABELLED or not is_short or len(distinct) < 2 or are_quarters:
        return None
    if distinct[0] == 0 or distinct[-1] > last:
        return None
    return int(np.argmax(fractions)), (
        f"numbers are read as decimal years, and none of these falls after {distinct[-1]:.0%} of its year. "
        'If the digits after the point name a month, a week or a quarter, write "2010-01", "2010-W01" '
        'or "2010Q1".'
    )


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


def _counted_days(years: np.ndarray) -> tuple[int, str] | None:
    low, high = np.quantile(years, [0.1, 0.9])
    if np.all(years % 1 == 0) and low < FIRST_CALENDAR_YEAR and high - low > _MOST_ELAPSED_YEARS:
        return int(np.argmax(years)), (
            f"numbers are read as years, and these span {np.ptp(years):,.0f}. "
            "If they count days or months, divide them by 365.25 or 12."
        )
    return None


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
