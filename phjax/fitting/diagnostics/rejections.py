"""Tests of a fit against the parts of its data that a likelihood all but ignores.

Each returns what to tell the user, or None. docs/fitting.md has their rates of false alarms.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy

from phjax.fitting.arrivals.counts import Counts
from phjax.fitting.data.observations import Observations

# The largest, the second largest and so on, each tested at `_LEVEL`.
_RANKS = np.array([1, 2, 3, 5, 10])
_COUNT_DIGITS = 6  # proportions that were scaled to counts are whole only to this many digits
_LEVEL = 0.002  # the significance level of each test
# In a large sample any gap is significant, and a count must be off by this factor to matter.
_MATERIAL = 1.5
_MATERIAL_GAP = 0.08  # the same for a probability in the body
# The quantiles of the data at which the body is tested; between two, the gap changes little.
_BODY_LEVELS = np.linspace(0, 1, 257)
_WIDE_SPREAD = 2.0  # counts with this many times the model's variance mean far too little capital
_LEVEL_IF_WIDE = 0.01  # such counts are tested at this level, since ten years can hardly reach `_LEVEL`
# A law must expect this many values as large as the largest; the true law fails in one sample of 50.
_PLAUSIBLE = 0.02

LogSurvival = Callable[[np.ndarray], np.ndarray]


def expected_beyond(rows: Observations, logsf: LogSurvival, x: np.ndarray) -> np.ndarray:
    """How many of the rows the law expects above each x, given that each passed its truncation point."""
    floors, index = np.unique(rows.truncated_at, return_inverse=True)
    at_x, at_floors = np.split(logsf(np.concatenate([x, floors])), [len(x)])
    weights, passed = np.bincount(index, rows.weights), np.searchsorted(floors, x)
    of_lower_floors = np.logaddexp.accumulate(np.append(-np.inf, np.log(weights) - at_floors))[passed]
    return np.exp(at_x + of_lower_floors) + np.append(weights[::-1].cumsum()[::-1], 0)[passed]


def body_rejection(rows: Observations, logsf: LogSurvival) -> str | None:
    """Kolmogorov's test. An interval or a censored value counts on whichever side favours the fit."""
    ends = np.append(rows.lower, np.where(np.isinf(rows.upper), rows.lower, rows.upper))
    x = np.unique(np.quantile(ends, _BODY_LEVELS, weights=np.tile(rows.weights, 2), method="inverted_cdf"))
    expected = expected_beyond(rows, logsf, x) / rows.total

    def fraction_beyond(column: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        order = np.argsort(column)
        beyond = np.append(rows.weights[order][::-1].cumsum()[::-1], 0) / rows.total
        return beyond[np.searchsorted(column[order], x, side)]

    seen = np.stack([fraction_beyond(rows.lower, "left"), fraction_beyond(rows.upper, "right")])
    gaps = np.nan_to_num(np.stack([seen[0] - expected, expected - seen[1]]))
    side, worst = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps.max() < _MATERIAL_GAP or scipy.special.kolmogorov(np.sqrt(rows.total) * gaps.max()) >= _LEVEL:
        return None
    ties = rows.weights * (rows.lower == rows.upper) / rows.total
    remedy = (
        f"{ties.max():.0%} of the values equal {rows.lower[ties.argmax()]:,.6g}, and no density follows such "
        "a heap. If they are rounded, pass resolution=. If it is a standard payment, fit the rest and join "
        "the two with phjax.mixture."
        if ties.max() > _MATERIAL_GAP
        else "Try a higher order or another tail, and if no value can lie below some point, pass minimum=."
    )
    return (
        f"The fit is far from the body of the data: it puts {1 - expected[worst]:.0%} of them below "
        f"{x[worst]:,.6g}, where they have {1 - seen[side, worst]:.0%}. {remedy}"
    )


def tail_rejection(rows: Observations, logsf: LogSurvival, *, was_chosen: bool = False) -> str | None:
    """Test the counts beyond the largest values.

    They vary less than Poisson ones, so the tests are cautious.
    """
    values, index = np.unique(rows.lower, return_inverse=True)
    values, seen = values[::-1], np.cumsum(np.bincount(index, rows.weights)[::-1])
    chosen = np.unique(np.minimum(np.searchsorted(seen.round(_COUNT_DIGITS), _RANKS), len(values) - 1))
    top = rows.upper[np.isfinite(rows.upper)].max()
    *expected, above_all = expected_beyond(rows, logsf, np.append(values[chosen], top))
    chances = np.where(
        seen[chosen] > _MATERIAL * np.array(expected), scipy.special.gammainc(seen[chosen], expected), 1
    )
    if chances.min() < _LEVEL:
        worst = np.argmin(chances)
        remedy = (
            "No tail that was tried does better. Try another threshold=, from phjax.plot.mean_excess."
            if was_chosen
            else 'With tail="auto", phjax.fit and fit_claims choose a tail that the largest values accept.'
        )
        return (
            f"The fitted tail is too light: it expects {expected[worst]:.2g} values of "
            f"{values[chosen[worst]]:,.6g} or more, and the data have {seen[chosen[worst]]:,.6g}. "
            f"Capital from it will be too low. {remedy}"
        )
    censored = rows.weights[np.isinf(rows.upper)].sum()
    if above_all > _MATERIAL * censored and scipy.special.gammaincc(censored + 1, above_all) < _LEVEL:
        return (
            f"The fitted tail is too heavy: it expects {above_all:.3g} values above {top:,.6g}, and the data "
            f"have {f'at most {censored:,.6g}' if censored else 'none'}. Try a higher order, and if values "
            "stop at a policy limit, mark them with censored=."
        )
    return None


def expects_largest(rows: Observations, logsf: LogSurvival) -> bool:
    return bool(expected_beyond(rows, logsf, rows.lower.max(keepdims=True))[0] >= _PLAUSIBLE)


def accepts_tail(rows: Observations, logsf: LogSurvival) -> bool:
    """Whether a tail may be chosen.

    It is stricter than the warning, since there are others to choose from.
    """
    return expects_largest(rows, logsf) and tail_rejection(rows, logsf) is None


def spread_rejection(
    yearly: Counts, dispersion: float, wait_order: int | None, *, needs_counts: bool
) -> str | None:
    """Test the spread of the yearly counts. `dispersion` is the model's variance of a count over its mean.

    `needs_counts` says that an exposure or uneven thresholds rule out any fit of the waits.
    """
    if len(yearly.claims) < 2:
        return None
    as_even, as_uneven = yearly.chances(dispersion)
    is_wide = yearly.dispersion > _WIDE_SPREAD * dispersion
    if as_even >= _LEVEL and as_uneven >= (_LEVEL_IF_WIDE if is_wide else _LEVEL):
        return None
    facts = (
        f"The yearly counts, from {yearly.claims.min():,.0f} to {yearly.claims.max():,.0f}, have a "
        f"variance of {yearly.dispersion:.3g} times their mean, where the fitted "
        f"{'waits' if wait_order else 'arrivals'} give {dispersion:.3g}."
    )
    if as_even < _LEVEL:
        return f"{facts} Capital will be too high. If the dates are rounded or seasonal, pass a longer step=."
    if needs_counts:
        return f"{facts} Capital will be too low. Pass arrivals='negative_binomial' to fit_claims."
    remedy = "Capital will be too low. Pass arrivals='negative_binomial' or arrivals='markov' to fit_claims"
    if wait_order is None:
        return f"{facts} {remedy}, the latter with a higher wait_order or with step='year'."
    order = " and a wait_order of 2 or more" * (wait_order < 2)
    return f"{facts} {remedy}. With step='year'{order}, the waits themselves are fitted to these counts."


def trend_rejection(yearly: Counts, dispersion: float, *, has_exposure: bool, is_thinned: bool) -> str | None:
    """Test the slope of a line through the yearly rates, against their own scatter and the model's."""
    spans = len(yearly.claims)
    if spans < 3:
        return None
    rates, time = yearly.claims / yearly.years, np.cumsum(yearly.years) - yearly.years / 2
    time = time - np.average(time, weights=yearly.years)
    leverage = yearly.years @ time**2
    slope = yearly.years @ (time * rates) / leverage
    scatter = yearly.years @ (rates - yearly.rate - slope * time) ** 2 / (spans - 2)
    # Waits fitted to trending counts take the trend for bursts, so their own spread cannot be the only judge.
    by_scatter = scipy.special.stdtr(
        spans - 2, -abs(slope) * np.sqrt(leverage / max(scatter, min(dispersion, 1) * yearly.rate))
    )
    by_model = scipy.special.ndtr(-abs(slope) * np.sqrt(leverage / max(scatter, dispersion * yearly.rate)))
    if 2 * min(by_scatter, by_model) >= _LEVEL:
        return None
    if is_thinned:
        return (
            f"The yearly counts {'rise' if slope > 0 else 'fall'} against what the thresholds let through, "
            f"by about {abs(slope) * yearly.years.mean() / yearly.rate:.1%} a year. Check the index, which "
            "sets their level, or put that trend into exposure=."
        )
    if has_exposure:
        return (
            f"The yearly counts {'rise' if slope > 0 else 'fall'} against the exposure, by about "
            f"{abs(slope) * yearly.years.mean() / yearly.rate:.1%} a year. Put that trend into exposure=."
        )
    return (
        f"The yearly counts {'rise' if slope > 0 else 'fall'} by {abs(slope):,.3g} a year, from "
        f"{yearly.claims[0]:,.0f} in the first to {yearly.claims[-1]:,.0f} in the last, and the model has a "
        f"constant {yearly.rate:,.4g}. Fit the recent years alone, or pass exposure= with "
        "arrivals='poisson' or 'negative_binomial'."
    )
