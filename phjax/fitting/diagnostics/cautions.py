"""Reasons to doubt a fit that no test rejects: input that looks misread, and a mean far from the sample's.

Each returns what to tell the user, or None.
"""

import math
from typing import NamedTuple

import numpy as np

from phjax._core.alerts import AccuracyWarning, muted
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax.fitting.data.observations import Observations, product_limit
from phjax.fitting.data.reporting import Reporting
from phjax.fitting.likelihood import loglik_of
from phjax.fitting.tails.excesses import fit_excess, has_a_tail
from phjax.laws.base import Law
from phjax.laws.operations.modified import Truncated
from phjax.laws.operations.residual import Residual

# The ratio of the fitted mean to the sample's that draws a warning; heavy tails seldom leave more.
_MEAN_FACTOR = 2.0
_MOST_PER_ROW = 10  # fractional weights that average more look like amounts of exposure, and not like counts
_PERCENT = 100  # weights that sum to this may be percentages
_ROUNDED_PERCENT = 0.5  # the rounding allowed in that sum
_LEAST_TIES = 3  # ties suggest a policy limit if there are this many at the largest value
_LEAST_TIES_INSIDE = 5  # the number of ties that suggests a limit at a smaller value
_ABOVE_NEIGHBOURS = 3  # the ties at a limit are at least this many times those at each neighbour
_NEIGHBOURS = 5  # the number of values just below that count as neighbours
_STOPPED = 0.25  # the ties at a limit make up at least this fraction of the values from there on
_SAME_WIDTH = 1.01  # intervals within this ratio of the median width are rounded values, and not bands
_LEAST_GAIN = 0.02  # in log-likelihood: less is the noise of two searches
# A year with no small claim is suspect if this many were due, which chance explains once in three million,
# and if they are this share of its claims, which a rough fit of the body would not explain.
_LEAST_MISSING, _LEAST_SHARE_MISSING = 15, 0.05
_DEFLATION = 1.05  # factors that rise by more over the period say that prices fell, which is rare
_LEAST_PERCENTAGE = 50  # factors that are all this large look like percentages


class Means(NamedTuple):
    """The means of the values above the lowest truncation point."""

    sample: float
    fitted: float
    is_bound: bool  # whether censoring leaves the sample's a lower bound


def means_of(law: Law, rows: Observations, minimum: float) -> Means:
    """Both means.

    The sample's is the area under Kaplan and Meier's curve, with intervals at their middles.
    """
    floor = float(rows.truncated_at.min())
    is_censored = np.isinf(rows.upper)
    middles = np.where(is_censored, rows.lower, rows.centres)
    times, after = product_limit(rows._replace(lower=middles, upper=np.where(is_censored, np.inf, middles)))
    area = np.diff(times, prepend=0, append=middles.max()) @ np.append(1, after)
    with muted(AccuracyWarning):
        fitted = float(law.mean()) if floor <= minimum else _mean_above(law, floor)
    return Means(float(area), fitted, bool(middles[is_censored].max(initial=-1) == middles.max()))


def _mean_above(law: Law, floor: float) -> float:
    # `Truncated` follows corners and power tails, but needs a mass that does not underflow.
    if law.logsf(floor) > np.log(tiny()) / 2:
        return float(Truncated(law, floor, np.inf).mean())
    return floor + float(Residual(law, xp.asarray(floor)).mean())


def far_mean(means: Means) -> str | None:
    sample = f"{'at least ' * means.is_bound}{means.sample:,.4g}"
    if math.isinf(means.fitted):
        return (
            f"The fitted law has an infinite mean, and the sample's is {sample}. No premium or TVaR from it "
            "is finite. Cap the claims with phjax.layer, or compare tail='lognormal'."
        )
    too_high = means.fitted > _MEAN_FACTOR * means.sample and not means.is_bound
    if too_high or means.fitted * _MEAN_FACTOR < means.sample:
        return (
            f"The fitted mean is {means.fitted:,.4g}, and the sample's is {sample}. The gap lies in a tail "
            "that the data barely show, and premiums rest on it. Compare other tails, as tail='auto' does."
        )
    return None


def odd_weights(rows: Observations) -> str | None:
    facts = f"The weights sum to {rows.total:,.6g} over {len(rows.weights):,} distinct values"
    remedy = "Scale them to sum to the number of observations behind them."
    if not rows.are_frequencies:
        return (
            f"{facts}, so they are shares or rates and not counts. The criteria and the tests of the fit "
            f"take the sample size to be {rows.as_frequencies().total:,.0f}. {remedy}"
        )
    is_odd = abs(rows.total - _PERCENT) < _ROUNDED_PERCENT or rows.total > _MOST_PER_ROW * len(rows.weights)
    if is_odd and not np.allclose(rows.weights, rows.weights.round(), rtol=0):
        return f"{facts}, and are not whole. The criteria and the tests take them as counts. {remedy}"
    return None


def ties_at_a_limit(rows: Observations) -> str | None:
    widths = rows.upper - rows.lower
    is_point = widths <= _SAME_WIDTH * np.median(widths[np.isfinite(widths)])
    values, index = np.unique(rows.centres[is_point], return_inverse=True)
    ties = np.bincount(index, rows.as_frequencies().weights[is_point])
    from_here = ties[::-1].cumsum()[::-1]
    least = np.where(values == values[-1], _LEAST_TIES, _LEAST_TIES_INSIDE)
    is_in_tail = (from_here <= _STOPPED * from_here[0]) | (values == values[-1])
    for i in np.flatnonzero(is_in_tail & (ties >= least) & (ties >= _STOPPED * from_here))[::-1]:
        if i >= _NEIGHBOURS and ties[i] >= _ABOVE_NEIGHBOURS * ties[i - _NEIGHBOURS : i].max():
            return (
                f"{ties[i]:,.0f} of the {from_here[i]:,.0f} largest values equal {values[i]:,.6g}, which "
                "looks like a policy limit. Taken as exact, they make the tail too light. If it is a limit, "
                "mark them with censored=."
            )
    return None


def peaks_as_truncation(rows: Observations, minimum: float, law: Law) -> str | None:
    """Warn if peaks over a threshold were passed as truncated data, which constrains the tail's scale."""
    floor = float(rows.truncated_at.min())
    if floor <= minimum or not has_a_tail(rows.as_frequencies()):
        return None
    peaks = fit_excess(rows, floor)
    gain = (loglik_of(peaks.law, rows) - loglik_of(law, rows)) * rows.count_per_weight
    if peaks.scale > peaks.shape * (floor - minimum) or gain < _LEAST_GAIN:
        return None
    return (
        f"The values fall off faster just above truncated_at = {floor:,.6g} than this law can from "
        f"{minimum:,.6g}, which distorts its tail. If they are peaks over a threshold, and nothing below "
        "it matters, pass it as minimum= instead."
    )


def hidden_threshold(reporting: Reporting, law: Law) -> str | None:
    """Warn of a year whose claims all lie well above its threshold, as they do above a higher one."""
    years, _, factors, thresholds, claims, smallest, _ = reporting
    smallest = np.where(claims > 0, smallest, thresholds)
    at_smallest, at_threshold = np.asarray(law.logsf(np.stack([smallest, thresholds])), float)
    depths = at_threshold - at_smallest
    i = np.argmax(np.where(depths > _LEAST_SHARE_MISSING, depths * claims, 0))
    if depths[i] <= _LEAST_SHARE_MISSING or depths[i] * claims[i] < _LEAST_MISSING:
        return None
    return (
        f"None of the {claims[i]:,.0f} claims of {years[i]:.0f} is below {smallest[i] / factors[i]:,.6g} "
        f"in that year's money, where the fit puts {-np.expm1(-depths[i]):.0%} of them. If smaller claims "
        "went unreported, pass each year's threshold as reported_above=. If not, check the index."
    )


def misread_index(reporting: Reporting) -> str | None:
    """Warn of an index that looks like a table of prices, or of percentages, and not like factors."""
    years, factors = reporting.years, reporting.factors
    facts = f"The index is {factors[0]:,.4g} for {years[0]:.0f} and {factors[-1]:,.4g} for {years[-1]:.0f}"
    if factors[-1] > _DEFLATION * factors[0]:
        return (
            f"{facts}. Each year's amounts are multiplied by it, so it says that prices fell. If it is a "
            "price index, pass today's price over each year's price."
        )
    if factors.min() >= _LEAST_PERCENTAGE and reporting.today is None:
        return f"{facts}. Each year's amounts are multiplied by it. If it is in percent, divide it by 100."
    return None
