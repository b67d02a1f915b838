"""Claims of many years, brought to today's money and each seen only above its year's threshold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from phjax._core.arguments import NON_NEGATIVE, POSITIVE
from phjax.fitting.data.calendar_years import by_year, calendar_years, for_the_years, is_by_year
from phjax.fitting.data.columns import in_row, numeric_column
from phjax.fitting.data.observations import Observations
from phjax.fitting.data.timeline import Timeline

_SAME = 1e-9  # amounts that differ by less than this fraction differ by the rounding of an index


class Reporting(NamedTuple):
    """By calendar year of the period. Amounts are in today's money."""

    years: np.ndarray
    starts: np.ndarray  # in years from the start of the period
    factors: np.ndarray  # of the index
    thresholds: np.ndarray
    claims: np.ndarray  # their number
    smallest: np.ndarray  # the least lower end of those claims, or inf
    today: int | None  # the year whose factor is 1, if the index has one

    @property
    def lowest(self) -> float:
        """The lowest threshold of a year with claims, since the data say nothing of the sizes below it."""
        return float(self.thresholds[self.claims > 0].min())

    @property
    def is_uneven(self) -> bool:
        """Whether some year hides claims that another shows."""
        return bool(self.thresholds.max() > self.lowest)

    def shares_seen(self, survival: Callable[[np.ndarray], Any]) -> np.ndarray:
        """By year, on a last axis: the fraction of the model's claims that passes the threshold."""
        return np.where(self.thresholds > self.lowest, np.asarray(survival(self.thresholds), float), 1)


def in_todays_money(
    rows: Observations, amounts: Any, times: Timeline, reported_above: Any, index: Any
) -> tuple[Observations, Reporting]:
    """From the rows in the order of the dates, and in the money of their years."""
    years, starts, _ = calendar_years(times)
    places, entries = times.years - years[0], None if index is None else by_year("index", index)
    factors = np.ones(len(years)) if entries is None else for_the_years("index", entries, years, POSITIVE)
    nominal = _thresholds(reported_above, years)
    for row in np.flatnonzero(_is_below(rows, nominal[places]))[:1]:
        raise ValueError(
            f"{in_row('amounts', numeric_column('amounts', amounts), row)}: that is below reported_above for "
            f"{times.years[row]}, {nominal[places[row]]:.10g}. A threshold is in the money of its own year, "
            "as the amounts are. Lower it, or drop the row."
        )
    thresholds, counts = nominal * factors, np.bincount(places, minlength=len(years)).astype(float)
    lowest = thresholds[counts > 0].min()
    thresholds = np.where(abs(thresholds - lowest) <= _SAME * lowest, lowest, thresholds)
    indexed, floors = rows.times(factors[places]), thresholds[places]
    lower, upper = (np.where(end <= floors * (1 + _SAME), floors, end) for end in indexed[:2])
    smallest = np.full(len(years), np.inf)
    np.minimum.at(smallest, places, lower)
    today = max((year for year, factor in (entries or {}).items() if np.all(factor == 1)), default=None)
    return (
        indexed._replace(lower=lower, upper=upper, truncated_at=floors),
        Reporting(years, starts, factors, thresholds, counts, smallest, today),
    )


def _thresholds(reported_above: Any, years: np.ndarray) -> np.ndarray:
    if is_by_year(reported_above):
        return for_the_years("reported_above", by_year("reported_above", reported_above), years, NON_NEGATIVE)
    if np.ndim(reported_above):
        raise TypeError(
            "reported_above must be one number, or map each year to one, as in {2020: 1.0, 2021: 1.2}, got "
            f"{reported_above!r:.80}."
        )
    return np.repeat(numeric_column("reported_above", [reported_above or 0.0]), len(years))


def _is_below(rows: Observations, floors: np.ndarray) -> np.ndarray:
    """A rounded value is below its threshold only if all of its interval is."""
    return np.where(rows.lower == rows.upper, rows.upper < floors * (1 - _SAME), rows.upper <= floors)
