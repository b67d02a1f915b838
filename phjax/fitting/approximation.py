"""Phase-type stand-ins for other laws, and for given moments."""

import math
from typing import NamedTuple

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import POSITIVE, Numeric, checked, is_traced
from phjax._core.settings import epsilon, own_settings
from phjax.fitting.data.observations import observe
from phjax.fitting.phase_type.estimation import request_of
from phjax.fitting.tails.selection import fit_observations
from phjax.laws.base import Law, require_law, require_single
from phjax.laws.families.named_phase_types import (
    canonical,
    erlang,
    exponential,
    hypererlang,
    hyperexponential,
)
from phjax.laws.formulas import Formulas
from phjax.laws.outline import mass_at
from phjax.laws.phase_type import PhaseType
from phjax.models.base import LARGEST_ATOM

_NOMINAL_SAMPLE = 10_000  # the law is fitted as if it were a sample of this size
_WIDEST_RANGE = 1e10  # in medians; a larger quantile is left out
_LOWEST_LOGIT = 16  # minus the logit of the first level
_HIGHEST_LOGIT = 21  # the logit of the last
_LEVELS = 1536  # their number, which fills one page of terms
_LEVEL_ROUNDINGS = 100  # the last level stays so far below 1, in float32 too
_LEAST_X = 1e-200  # in medians; a smaller quantile would underflow in the search
_LAST_COMPARED = 1 - 1e-4  # the level up to which the tail's error is reported
_SECOND_ROUNDING = 1e-12  # second moments that agree to this are equal but for rounding
_THIRD_ROUNDING = 1e-11  # the same for third moments
_CLEAR_GAP = 1e-9  # two branches need moments that differ from one Erlang law's by this


class Approximation(NamedTuple):
    """A phase-type law and its distances from the law that it stands for."""

    law: PhaseType
    error: float
    """The largest difference between the two distribution functions."""
    divergence: float
    """The Kullback-Leibler divergence from the original law."""
    mean_error: float
    """The relative error of the mean, which is -1 if the original mean is infinite."""
    tail_error: float
    """The largest relative error of the survival function, down to a probability of 1e-4."""


@own_settings()
def approximate(
    law: Law, order: int, *, structure: str = "acyclic", key: jax.Array | None = None, progress: bool = True
) -> Approximation:
    """The phase-type law of this order that is closest to `law` in Kullback-Leibler divergence.

    A phase-type tail is exponential in the end, so check `tail_error` before trusting a far tail.

    >>> found = ph.approximate(ph.Weibull(0.7, 1.0), 5)
    >>> found.law.order, found.error < 0.005
    (5, True)
    """
    require_single("law", law, "Approximate one element at a time, as in law[0].")
    atom = mass_at(Formulas(require_law("law", law)).outline, 0.0)
    if atom > LARGEST_ATOM:
        raise ValueError(
            f"law has an atom of {atom:.3g} at zero, which a fit cannot match. Make alpha sum to 1, "
            "or remove the atom with phjax.truncate."
        )
    # Equal steps in the logit of the level reach far into both tails.
    reach = -math.log(_LEVEL_ROUNDINGS * epsilon())
    levels = 1 / (1 + np.exp(-np.linspace(-min(reach, _LOWEST_LOGIT), min(reach, _HIGHEST_LOGIT), _LEVELS)))
    x = np.asarray(law.quantile(levels), float)
    if np.isnan(x).any():
        raise ValueError(
            "law has quantiles that are NaN, as the warning explains, and cannot be approximated."
        )
    median = float(np.interp(0.5, levels, x))
    kept = (x > _LEAST_X * median) & (x < _WIDEST_RANGE * median)
    weights = np.where(kept, levels * (1 - levels), 0)
    weights, points = weights / weights.sum(), np.where(kept, x, median)
    rows = observe(points, weights * _NOMINAL_SAMPLE, None, None, None, None)
    found = fit_observations(rows, request_of("order", order, structure, "bic", key, progress))
    survival = np.asarray(found.law.sf(x))
    return Approximation(
        found.law,
        float(abs(survival - (1 - levels)).max()),
        max(float(weights @ np.asarray(law.logpdf(points))) - found.loglik / _NOMINAL_SAMPLE, 0.0),
        float(found.law.mean() / law.mean() - 1),
        float(abs(survival / (1 - levels) - 1)[levels <= _LAST_COMPARED].max()),
    )


def match_moments(moments: Numeric) -> PhaseType:
    """A phase-type law with exactly these first one, two or three raw moments.

    Two moments get the lowest possible order. Three get a mixture of two Erlang laws of a common
    shape, the lowest that serves. The order depends on the values, so they cannot be traced.

    >>> law = ph.match_moments([1.0, 3.0, 20.0])
    >>> law.order, round(float(law.moment(3)), 9)
    (2, 20.0)
    """
    if is_traced(moments):
        raise TypeError("moments cannot be traced, since the order of the law depends on their values.")
    raw = np.asarray(checked("moments", moments, POSITIVE), float)
    if raw.ndim != 1 or not 1 <= len(raw) <= 3:
        raise ValueError(f"moments must be the first one, two or three raw moments, got shape {raw.shape}.")
    mean, unit = raw[0], raw / raw[0] ** np.arange(1, len(raw) + 1)
    if len(raw) == 1:
        return exponential(1 / mean)
    if unit[1] <= 1:
        raise ValueError(
            f"moments = {raw.tolist()} leave no variance: the second must exceed the square of the first. "
            "Pass raw moments, not a variance."
        )
    return _two_moments(mean, unit[1] - 1) if len(raw) == 2 else _three_moments(mean, unit[1], unit[2], raw)


def _two_moments(mean: float, spread: float) -> PhaseType:
    """A law with this mean and this squared coefficient of variation (Tijms, 2003, appendix B)."""
    if spread > 1 + _SECOND_ROUNDING:
        rare = 1 / (spread + 1) / (1 + math.sqrt((spread - 1) / (spread + 1)))
        probs = np.array([1 - rare, rare])
        return hyperexponential(probs, 2 * probs / mean)
    n = math.ceil(1 / spread - _CLEAR_GAP)
    limits.check_order(n)
    if n == 1:
        return exponential(1 / mean)
    skip = max((n * spread - math.sqrt(max(n * (1 + spread) - n * n * spread, 0))) / (1 + spread), 0)
    return canonical(np.pad([1 - skip, skip], (0, n - 2)), np.full(n, (n - skip) / mean))


def _three_moments(mean: float, second: float, third: float, raw: np.ndarray) -> PhaseType:
    if third <= second**2:
        raise ValueError(
            f"No law on the positive axis has moments = {raw.tolist()}: "
            "the first times the third must exceed the square of the second."
        )
    for n in range(1, limits.ORDER // 2 + 1):
        # The moments of the branches' means, if each branch is Erlang(n) (Johnson and Taaffe, 1989).
        m2, m3 = second * n / (n + 1), third * n * n / ((n + 1) * (n + 2))
        if abs(m2 - 1) < _SECOND_ROUNDING and abs(m3 - 1) < _THIRD_ROUNDING:
            return erlang(n, n / mean)
        if m2 > 1 + _CLEAR_GAP and m3 > m2**2 * (1 + _CLEAR_GAP):
            total, product = (m3 - m2) / (m2 - 1), (m3 - m2**2) / (m2 - 1)
            large = total / 2 + math.sqrt(total**2 / 4 - product)
            rare = (m2 - 1) / (m2 - 1 + (large - 1) ** 2)
            return hypererlang([1 - rare, rare], [n, n], n / (mean * np.array([product / large, large])))
    raise ValueError(
        f"moments = {raw.tolist()} need more than the limit of {limits.ORDER} phases. "
        "Match only the first two."
    )
