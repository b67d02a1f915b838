"""Data as the likelihood sees it: weighted intervals, with equal rows merged."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from phjax.fitting.data.columns import numeric_column, refuse_rows
from phjax.fitting.data.timeline import Timeline

LEAST_SEEN = 1e-9  # a fit that puts less than this mass above the deductible is not credible


class Kind(IntEnum):
    PLAIN = 0  # the value lies in (lower, upper], or is exact if they are equal
    GAP = 1  # a difference of two rounded times: its error is triangular on (lower, upper)
    FIRST_GAP = 2  # the time from the start of observation to the first event
    GIVEN = 3  # not a value: a condition that this many of the other rows lie between lower and upper


class Observations(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    truncated_at: np.ndarray
    kind: np.ndarray
    weights: np.ndarray

    @property
    def total(self) -> float:
        return float(self.weights[self.kind != Kind.GIVEN].sum())

    @property
    def are_frequencies(self) -> bool:
        """Whether the weights could be counts.

        Proportions and rates sum to far less than the number of rows.
        """
        return self.total >= max(2, len(self.weights) / 2)

    @property
    def count_per_weight(self) -> float:
        """The factor from weights to counts: 1 for frequencies, else that to Kish's effective size."""
        if self.are_frequencies:
            return 1.0
        weights = self.weights / self.weights.max()
        return float(weights.sum() ** 2 / (weights @ weights) / self.total)

    def as_frequencies(self) -> "Observations":
        return self._replace(weights=self.weights * self.count_per_weight)

    @property
    def centres(self) -> np.ndarray:
        """A positive value that stands for each row, to start a search from."""
        middle = np.where(np.isinf(self.upper), self.lower, (np.maximum(self.lower, 0) + self.upper) / 2)
        return np.maximum(middle, middle[middle > 0].min())

    def has_exact(self, values: np.ndarray) -> np.ndarray:
        """Which of these values were observed as such, and not as the end of an interval."""
        return np.isin(values, self.lower[self.lower == self.upper])

    def exceeds(self, threshold: float) -> np.ndarray:
        return (self.lower >= threshold) & (self.upper > threshold)

    def straddles(self, threshold: float) -> np.ndarray:
        """Which rows may lie on either side of the threshold."""
        return (self.lower < threshold) & (self.upper > threshold)

    def times(self, factors: np.ndarray | float) -> "Observations":
        """The rows in another unit, which may differ from row to row."""
        lower, upper, floor = (column * factors for column in self[:3])
        return self._replace(lower=lower, upper=upper, truncated_at=floor)

    def with_weights(self, weights: np.ndarray) -> "Observations":
        return Observations(*(column[weights > 0] for column in self._replace(weights=weights)))


def optional_columns(
    weights: Any, censored: Any, upper: Any, resolution: Any, truncated_at: Any
) -> dict[str, Any]:
    """The columns that go with the data, by the names that messages use."""
    return {
        "weights": weights,
        "censored": censored,
        "upper": upper,
        "resolution": resolution,
        "truncated_at": truncated_at,
    }


def observe(
    data: Any, weights: Any, censored: Any, upper: Any, resolution: Any, truncated_at: Any, name: str = "data"
) -> Observations:
    """Check the columns of `fit`, and merge their equal rows."""
    return merged(
        row_by_row(data, optional_columns(weights, censored, upper, resolution, truncated_at), name)
    )


def row_by_row(data: Any, columns: dict[str, Any], name: str, *, keeps_zeros: bool = False) -> Observations:
    """Check the columns of `fit`, and keep their order. Zeros that it keeps are exact, and not rounded."""
    x = numeric_column(name, data)

    def column(label: str, default: Any, allow_infinite: bool = False) -> np.ndarray:
        if columns.get(label) is None:
            return np.zeros(len(x)) + default
        return numeric_column(label, columns[label], like=x, allow_infinite=allow_infinite)

    counts, flags = column("weights", 1.0), column("censored", 0.0)
    step, floor = column("resolution", 0.0), column("truncated_at", 0.0)
    top = column("upper", x, True)
    refuse_rows(
        "censored",
        flags,
        (flags != 0) & (flags != 1),
        "it must be True (the value is a lower bound) or False.",
    )
    refuse_rows("upper", top, top < x, f"that is below the row's lower end in {name}.")
    refuse_rows(
        "upper",
        top,
        (flags == 1) & (top > x) & (top < np.inf),
        "a censored row cannot also have an upper end.",
    )
    top = np.where(flags == 1, np.inf, top)
    half_step = np.where((top == x) & ((x > 0) | (not keeps_zeros)), step / 2, 0)
    # Of an interval that straddles the deductible, only the part above it could be seen.
    low, top = np.maximum(x - half_step, floor), top + half_step
    refuse_rows(
        name,
        x,
        (x < floor) & (top <= floor),
        "that is below truncated_at, so it could not have been observed.",
    )
    refuse_rows(
        name,
        x,
        (top == 0) & (counts > 0) & (not keeps_zeros),
        'an exact zero makes the likelihood unbounded. If it is a nil claim, pass zeros="atom". If it is a '
        "small value that was rounded, pass resolution=, the step of the rounding.",
    )
    return Observations(low, top, floor, np.zeros(len(x)), counts)


def require_information(name: str, rows: Observations) -> Observations:
    if not len(rows.weights):
        raise ValueError("weights are zero in every row from row 0 on: there is nothing to fit.")
    if np.all(np.isinf(rows.upper)):
        raise ValueError(f"{name} is censored in every row from row 0 on, so the likelihood has no maximum.")
    if np.all(rows.lower == rows.lower[0]) and np.all(rows.upper == rows.upper[0]):
        raise ValueError(
            f"{name} has one distinct value, {rows.centres[0]:g}, in every row from row 0 on. "
            "A law needs at least two."
        )
    return rows


def from_minimum_on(rows: Observations, minimum: float, name: str) -> Observations:
    """No row may be below the minimum. One that equals it is known only to be less than the next."""
    if not minimum:
        return rows
    ends = np.append(rows.lower, rows.upper)
    following = ends[(ends > minimum) & (ends < np.inf)]
    if not len(following):
        raise ValueError(f"{name} has no value above minimum = {minimum:g}.")
    upper = np.where(rows.upper == minimum, (minimum + following.min()) / 2, rows.upper)
    return rows._replace(lower=np.maximum(rows.lower, minimum), upper=upper)


def less_minimum(rows: Observations, minimum: float) -> Observations:
    if not minimum:
        return rows
    lower, upper, floor = (np.maximum(column - minimum, 0) for column in rows[:3])
    return rows._replace(lower=lower, upper=upper, truncated_at=floor)


def waits_between(times: Timeline) -> Observations:
    """The gaps between claims, in years.

    Claims on one day are a gap of 0. Each date errs uniformly within its step, so a gap's error is
    triangular; reading it as ordinary rounding instead would bias the claim rate.
    """
    middles, width = np.sort(times.ticks) + times.width / 2, times.width
    gaps = np.diff(middles)
    columns = [gaps - width, gaps + width, np.full(len(gaps), Kind.GAP if width else Kind.PLAIN)]
    if times.period is not None:
        ends = np.maximum([middles[0] - times.period[0], times.period[1] - middles[-1]], 0)
        quiet = np.array([ends, [np.inf] * 2, [Kind.FIRST_GAP, Kind.PLAIN]])
        columns = list(np.concatenate([columns, quiet], axis=1))
    lower, upper, kind = columns
    return merged(
        Observations(
            lower * times.years_per_tick, upper * times.years_per_tick, 0 * kind, kind, np.ones(len(kind))
        )
    )


def merged(rows: Observations) -> Observations:
    keys = np.stack(rows[:4]).astype(float)[:, rows.weights > 0]
    varying = [key for key in keys[::-1] if len(key) and np.any(key != key[0])] or [keys[0]]
    order = np.lexsort(varying)
    keys = keys[:, order]
    starts = np.flatnonzero(np.append(True, np.any(keys[:, 1:] != keys[:, :-1], axis=0))[: len(order)])
    weights = rows.weights[rows.weights > 0][order]
    return Observations._make(
        [*keys[:, starts], np.add.reduceat(weights, starts) if len(starts) else weights]
    )


def kolmogorov_distance(rows: Observations, survival: Callable[[np.ndarray], np.ndarray]) -> float:
    """The largest gap between a survival function and that of Kaplan and Meier."""
    times, after = product_limit(rows)
    before, fitted = np.where(rows.has_exact(times), np.append(1, after[:-1]), after), survival(times)
    return float(np.maximum(abs(fitted - after), abs(fitted - before)).max())


def product_limit(rows: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Kaplan and Meier's survival function just after each event; an interval counts at its end.

    Under truncation it is conditional on passing the lowest truncation point.
    """
    ends = np.where(
        np.isinf(rows.upper),
        rows.lower,
        np.where(rows.kind == Kind.GAP, (rows.lower + 3 * rows.upper) / 4, rows.upper),
    )
    times, index = np.unique(ends, return_inverse=True)
    events = np.bincount(index, rows.weights * np.isfinite(rows.upper), len(times))
    # A value on its own truncation point shows that all rows with that point could have been there.
    is_reached = np.isin(rows.truncated_at, ends[ends == rows.truncated_at])
    entry = np.where(
        is_reached, *(np.searchsorted(times, rows.truncated_at, side) for side in ("left", "right"))
    )
    entered, left = (np.cumsum(np.bincount(i, rows.weights, len(times) + 1))[:-1] for i in (entry, index + 1))
    survival = np.cumprod(np.clip(1 - events / np.maximum(entered - left, np.finfo(float).tiny), 0, 1))
    return times[events > 0], survival[events > 0]
