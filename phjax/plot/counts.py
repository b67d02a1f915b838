"""The claims of each year against what the fitted arrivals allow."""

from typing import Any

import numpy as np
import scipy

from phjax import renewal
from phjax._core.arguments import OPEN_PROBABILITY, checked
from phjax.fitting.arrival_fits import CountsFit
from phjax.fitting.results import ClaimsFit
from phjax.laws.families.named_phase_types import exponential
from phjax.models.compound_renewal import CompoundRenewal
from phjax.plot.canvas import BLUE, GREY, ORANGE, as_number, axes_of, labelled

_DEVIATIONS = 12  # above the mean, up to which the law of a count is taken


def claim_counts(fit: ClaimsFit, level: float = 0.95, *, ax: Any = None) -> Any:
    """The count in each year of the period, and the band in which the model puts it with this probability.

    >>> dates = 2015 + np.random.default_rng(0).uniform(0, 8, 400)
    >>> fit = ph.fit_claims(dates, np.linspace(1, 2, 400), arrivals="poisson", claim_order=1)
    >>> ph.plot.claim_counts(fit).get_ylabel()
    'claims'
    """
    if not isinstance(fit, ClaimsFit) or fit.yearly is None or fit.period is None:
        raise TypeError(
            f"fit must be the result of phjax.fit_claims, with its yearly counts, got {fit!r:.80}."
        )
    level = as_number("level", checked("level", level, OPEN_PROBABILITY))
    claims, edges = fit.yearly.claims, np.append(0, np.cumsum(fit.yearly.years))
    tails = np.array([[1 - level], [1 + level]]) / 2
    mean, (low, high) = (_by_counts if isinstance(fit.arrivals, CountsFit) else _by_model)(fit, edges, tails)
    ax, middles, is_outside = axes_of(ax), (edges[:-1] + edges[1:]) / 2, (claims < low) | (claims > high)
    ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.2, label=f"{100 * level:g}% band")
    ax.stairs(mean, edges, baseline=None, color=BLUE, label="mean")
    ax.plot(middles[~is_outside], claims[~is_outside], "o", color=GREY, label="data")
    if is_outside.any():
        ax.plot(middles[is_outside], claims[is_outside], "o", color=ORANGE, label="outside")
    ax.use_sticky_edges = False
    return labelled(ax, "Claims in each year", f"years from {fit.period[0]}", "claims")


def _by_counts(fit: ClaimsFit, edges: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found: Any = fit.arrivals
    mean = found.rate * np.diff(edges if found.exposure is None else found.exposure.integral(edges))
    mean = mean if found.seen is None else mean * found.seen
    size = found.mixing**-2 if found.mixing else None
    law = scipy.stats.poisson(mean) if size is None else scipy.stats.nbinom(size, size / (size + mean))
    return mean, law.ppf(tails)


def _by_model(fit: ClaimsFit, edges: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    model = fit.model._with_claims(exponential(1.0))
    model, years = model.stationary() if isinstance(model, CompoundRenewal) else model, np.diff(edges)
    mean, variance = (np.asarray(moment(model, years)) for moment in (renewal.function, renewal.var))
    counts = np.arange(int(np.max(mean + _DEVIATIONS * np.sqrt(variance))) + _DEVIATIONS)
    lengths, places = np.unique(years, return_inverse=True)
    cdf = np.cumsum(np.asarray(renewal.count_pmf(model, counts, t=lengths[:, None])), axis=1)[places]
    return mean, np.sum(cdf[None] < tails[..., None], axis=-1)
