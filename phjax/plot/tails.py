"""The tail of the data, before a threshold is chosen."""

from typing import Any

import numpy as np

from phjax._core.arguments import Numeric
from phjax.fitting.data.observations import Observations, product_limit
from phjax.fitting.data.samples import checked_rows, sample_of
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.tails.excesses import (
    LEAST_EXCESSES,
    fit_excess,
    observed_above,
    rows_above,
    thresholds_leaving,
)
from phjax.plot.canvas import BLUE, GREY, ORANGE, axes_of, labelled

_THRESHOLDS, _MOST_MARKS = 40, 1500
_WIDEST_FRACTION = 0.5  # the fraction of the values above the lowest threshold
_NORMAL_95 = 1.96
_HIGHEST_INDEX = 10.0  # that is shown; a lighter tail is as good as exponential


def _rows_and_fit(data: Numeric | Fit | ClaimsFit) -> tuple[Observations, Fit | None]:
    found = data.claims if isinstance(data, ClaimsFit) else data
    if isinstance(found, Fit):
        return found.observations, found._tested
    return sample_of("data", data, checked_rows("data", data, {}, "atom"), 0.0).rows, None


def _marked(ax: Any, fit: Fit | None) -> None:
    if fit is not None and fit.threshold is not None:
        ax.axvline(fit.threshold, color=ORANGE, linestyle="--", label=f"threshold {fit.threshold:,.5g}")


def mean_excess(data: Numeric | Fit | ClaimsFit, *, ax: Any = None) -> Any:
    """The mean excess over each value. It is level for an exponential tail, and rises for a Pareto one.

    `data` is a column of values, or a fit, whose own curve is then drawn too.

    >>> ph.plot.mean_excess(ph.Pareto(3.0, 1.0).sample(jax.random.key(0), (500,))).get_ylabel()
    'mean excess'
    """
    rows, fit = _rows_and_fit(data)
    times, survival = product_limit(rows)
    # A censored value beyond the last event adds what is known of it.
    areas = np.cumsum((survival * np.diff(times, append=max(rows.lower.max(), times[-1])))[::-1])[::-1]
    shown = np.flatnonzero(survival * rows.total >= LEAST_EXCESSES / 3)
    if not len(shown):
        raise ValueError("data has too few distinct values for a mean excess.")
    shown = shown[np.unique(len(shown) - np.geomspace(1, len(shown), _MOST_MARKS).round().astype(int))]
    ax = axes_of(ax)
    ax.plot(times[shown], areas[shown] / survival[shown], ".", markersize=4, color=GREY, label="data")
    if fit is not None:
        x = np.linspace(times[0], times[shown[-1]], 200)
        ax.plot(x, np.asarray(fit.law.stop_loss(x)) / np.asarray(fit.law.sf(x)), color=BLUE, label="fit")
    _marked(ax, fit)
    return labelled(ax, "Mean excess", "threshold", "mean excess")


def tail_index(data: Numeric | Fit | ClaimsFit, *, ax: Any = None) -> Any:
    """The index of a generalised Pareto tail against its threshold, with a 95% band.

    `data` is a column of values, or a fit, whose own index is then marked.

    >>> ph.plot.tail_index(ph.Pareto(3.0, 1.0).sample(jax.random.key(0), (500,))).get_ylabel()
    'tail index'
    """
    rows, fit = _rows_and_fit(data)
    least = min(2 * LEAST_EXCESSES / rows.total, _WIDEST_FRACTION)
    thresholds = thresholds_leaving(rows, np.geomspace(_WIDEST_FRACTION, least, _THRESHOLDS))
    if not len(thresholds):
        raise ValueError(f"data has no threshold with {LEAST_EXCESSES} values above it.")
    tails = [rows_above(rows, threshold) for threshold in thresholds]
    shapes = np.array([fit_excess(*pair).shape for pair in zip(tails, thresholds, strict=True)])
    spread = _NORMAL_95 * (1 + shapes) / np.sqrt([observed_above(above) for above in tails])
    low, index, high = 1 / np.maximum([shapes + spread, shapes, shapes - spread], 1 / (2 * _HIGHEST_INDEX))
    ax = axes_of(ax)
    ax.fill_between(thresholds, low, high, color=BLUE, alpha=0.15, linewidth=0, label="95% band")
    ax.plot(thresholds, index, color=BLUE, label="above the threshold")
    if fit is not None and fit.tail_index < np.inf:
        ax.axhline(fit.tail_index, color=ORANGE, label=f"fit {fit.tail_index:.3g}")
    _marked(ax, fit)
    ax.set(xscale="log", ylim=(0, min(2.5 * np.median(index), _HIGHEST_INDEX)))
    return labelled(ax, "Tail index", "threshold", "tail index")
