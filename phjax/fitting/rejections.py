"""Tests of a fit against the parts of its data that a likelihood all but ignores.

Each returns what to tell the user, or None. docs/fitting.md has their rates of false alarms.
"""

from collections.abc import Callable

import numpy as np
import scipy

from phjax.fitting.counts import Counts
from phjax.fitting.observations import Observations

# The largest, the second largest and so on, each tested at `_LEVEL`.
_RANKS = np.array([1, 2, 3, 5, 10])
_LEVEL = 0.002
# In a large sample any gap is significant, and a count must be off by this factor to matter.
_MATERIAL = 1.5
_PLAUSIBLE = 0.02  # values to expect as large as the largest; under the true law, one sample in 50 has fewer

LogSurvival = Callable[[np.ndarray], np.ndarray]


def expected_beyond(rows: Observations, logsf: LogSurvival, x: np.ndarray) -> np.ndarray:
    """How many of the rows the law expects above each x, given that each passed its truncation point."""
    floors, index = np.unique(rows.truncated_at, return_inverse=True)
    at_x, at_floors = np.split(logsf(np.concatenate([x, floors])), [len(x)])
    return np.exp(np.minimum(at_x[:, None] - at_floors, 0)) @ np.bincount(index, rows.weights)


def tail_rejection(rows: Observations, logsf: LogSurvival, *, was_chosen: bool = False) -> str | None:
    """Counts beyond a point are at most as variable as Poisson ones, so both tests err on the safe side."""
    values, index = np.unique(rows.lower, return_inverse=True)
    values, seen = values[::-1], np.cumsum(np.bincount(index, rows.weights)[::-1])
    chosen = np.unique(np.minimum(np.searchsorted(seen, _RANKS), len(values) - 1))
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
    """Stricter than the warning, since here there are other tails to choose from."""
    return expects_largest(rows, logsf) and tail_rejection(rows, logsf) is None


def spread_rejection(yearly: Counts, dispersion: float, wait_order: int | None) -> str | None:
    """`dispersion` is the model's variance of a year's count over its mean. `wait_order` is for renewals."""
    if len(yearly.claims) < 2:
        return None
    as_even, as_uneven = yearly.chances(dispersion)
    if min(as_even, as_uneven) >= _LEVEL:
        return None
    facts = (
        f"The yearly counts, from {yearly.claims.min():,.0f} to {yearly.claims.max():,.0f}, have a "
        f"variance of {yearly.dispersion:.3g} times their mean, where the fitted "
        f"{'waits' if wait_order else 'arrivals'} give {dispersion:.3g}."
    )
    if as_even < _LEVEL:
        return f"{facts} Capital will be too high. If the dates are rounded or seasonal, pass a longer step=."
    remedy = "Capital will be too low. Pass arrivals='negative_binomial' or arrivals='markov' to fit_claims"
    if wait_order is None:
        return f"{facts} {remedy}, the latter with a higher wait_order or with step='year'."
    order = " and a wait_order of 2 or more" * (wait_order < 2)
    return f"{facts} {remedy}. With step='year'{order}, the waits themselves are fitted to these counts."


def trend_rejection(yearly: Counts, dispersion: float, *, has_exposure: bool = False) -> str | None:
    """A straight line through the yearly rates, judged by their scatter about it and by the model's."""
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
