"""The best fit with each kind of tail, and whether the data can tell it from the one that was chosen."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np

from phjax.fitting.excesses import host_loglik
from phjax.fitting.observations import Observations, merged
from phjax.fitting.rejections import LogSurvival, accepts_tail

if TYPE_CHECKING:
    from phjax.fitting.results import Fit

_BEYOND_THE_SAMPLE = 10  # the far quantile is passed once in so many samples of this size
_CLOSE = 2.0  # in the criterion: Kass and Raftery (1995) count a smaller difference as no evidence
# The criterion is decided by the body. By this much log-likelihood, the largest values can overrule it.
_BETTER_IN_THE_TAIL = 4.0
_LARGE_GAP = 2.0  # the factor between two far quantiles that is worth a warning
_FARTHEST, _POINTS, _PASSES = 1e30, 64, 3  # times the largest value; each pass narrows the bracket 63-fold


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rival:
    """The best fit with one kind of tail.

    Attributes:
        tail: Its kind.
        order: Its order.
        loglik: Its log-likelihood.
        aic: Akaike's criterion.
        bic: The Bayesian criterion.
        far_quantile: The value that is passed once in ten times as many observations as were fitted.
        is_rejected: Whether the largest values reject it.
        is_plausible: Whether the data support it about as well as the fit that was chosen.
    """

    tail: str = field(metadata={"static": True})
    order: int
    loglik: float
    aic: float
    bic: float
    far_quantile: float
    is_rejected: bool
    is_plausible: bool


def return_period(rows: Observations) -> int:
    """Of the far quantile, in observations."""
    return _BEYOND_THE_SAMPLE * round(rows.total)


def rivals_of(leaders: list["Fit"], chosen: "Fit", criterion: str) -> tuple[Rival, ...]:
    rows = chosen.observations
    largest = _largest_alone(rows)
    to_beat = host_loglik(largest, chosen._log_pdf, chosen._log_survival) + _BETTER_IN_THE_TAIL

    def rival(fit: "Fit") -> Rival:
        is_accepted = accepts_tail(rows, fit._log_survival)
        is_supported = (
            getattr(fit, criterion) < getattr(chosen, criterion) + _CLOSE
            or host_loglik(largest, fit._log_pdf, fit._log_survival) > to_beat
        )
        return Rival(
            fit.tail,
            fit.order,
            fit.loglik,
            fit.aic,
            fit.bic,
            _far_quantile(rows, fit._log_survival),
            is_rejected=not is_accepted,
            is_plausible=bool(is_accepted and is_supported),
        )

    return tuple(map(rival, leaders))


def _largest_alone(rows: Observations) -> Observations:
    """The 2 sqrt(n) largest values as they are. The rest are known only to lie below them."""
    level = max(1 - 2 / np.sqrt(rows.total), 0)
    cut = np.quantile(rows.upper, level, weights=rows.weights, method="inverted_cdf")
    is_below = (rows.upper <= cut) & (rows.truncated_at < cut) & np.isfinite(cut)
    return merged(
        rows._replace(
            lower=np.where(is_below, rows.truncated_at, rows.lower), upper=np.where(is_below, cut, rows.upper)
        )
    )


def _far_quantile(rows: Observations, logsf: LogSurvival) -> float:
    """From the logarithm of the survival function, since under a high deductible the level rounds to 1."""
    target = logsf(rows.truncated_at.min(keepdims=True))[0] - np.log(return_period(rows))
    low, high = rows.centres.min(), rows.centres.max() * _FARTHEST
    for _ in range(_PASSES):
        x = np.geomspace(low, high, _POINTS)
        passed = np.flatnonzero(~(logsf(x[1:]) > target))
        if not len(passed):
            return np.inf
        low, high = x[passed[0]], x[passed[0] + 1]
    return float(np.sqrt(low * high))


def rival_caution(rivals: tuple[Rival, ...], chosen_tail: str, rows: Observations) -> str | None:
    chosen = next(one for one in rivals if one.tail == chosen_tail)

    def gap(one: Rival) -> float:
        low, high = sorted([one.far_quantile, chosen.far_quantile])
        return 1.0 if low == high else high / low

    other = max((one for one in rivals if one.is_plausible), key=gap, default=chosen)
    if gap(other) < _LARGE_GAP:
        return None
    return (
        f"The data do not settle the tail. One value in {return_period(rows):,} exceeds "
        f"{three_digits(chosen.far_quantile)} under the {chosen.tail} tail that was chosen, and "
        f"{three_digits(other.far_quantile)} under the {other.tail} tail, which they support about as well. "
        f"Work out the capital with tail={other.tail!r} at order {other.order} too."
    )


def three_digits(x: float) -> str:
    """With an exponent only for the largest and the smallest numbers."""
    return f"{float(f'{x:.3g}'):,.12g}"
