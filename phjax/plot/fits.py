"""A fit against its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phjax.fitting.data.observations import product_limit
from phjax.fitting.results import Fit
from phjax.plot.canvas import BLUE, GREY, labelled, pyplot

_MOST_MARKS = 1500


def fit_diagnostics(fit: Fit, axes: Sequence[Any] | None = None) -> Any:
    """The density, the log survival function and a Q-Q plot of a fit against its data, on three axes.

    Nil values are left out, and with covariates the data are the residuals.

    >>> data = ph.erlang(2, 1.0).sample(jax.random.key(0), (500,))
    >>> len(ph.plot.fit_diagnostics(ph.fit(data, 2)))
    3
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be the result of phjax.fit, got {fit!r:.80}. After fit_claims, pass .claims or .wait."
        )
    if axes is None:
        axes = pyplot().subplots(1, 3, figsize=(13, 3.9), layout="constrained")[1]
    if np.shape(axes) != (3,):
        raise ValueError(f"axes must be three axes, got shape {np.shape(axes)}.")
    if fit.counts is not None:
        raise ValueError(
            "These waits were fitted to counts, since the dates are too coarse to show them. Print the fit."
        )
    (density, tail, quantiles), value = axes, "value" if fit.regression is None else "residual"
    fit = fit._tested
    times, survival = product_limit(fit.observations)
    floor, before = fit.observations.truncated_at.min(), np.append(1, survival[:-1])
    seen, wide = (
        float(fit.law.sf(floor)) if floor else 1.0,
        times[-1] > 20 * times[np.argmax(survival <= 0.5)],
    )

    # Bins end on observed values, so that rounded data do not comb the histogram.
    top = min(int(np.searchsorted(-survival, -0.03)), len(times) - 1)
    ends = np.unique(
        np.searchsorted(
            times, np.linspace(floor, times[top], int(np.clip(fit.observations.total**0.5, 8, 40)) + 1)[1:]
        ).clip(0, top)
    )
    ends = ends[times[ends] > floor]
    edges = np.append(floor, times[ends])
    density.stairs(
        -np.diff(np.append(1, survival[ends])) / np.diff(edges),
        edges,
        fill=True,
        color=GREY,
        alpha=0.5,
        label="data",
    )
    x = np.linspace(floor, edges[-1], 400)
    density.plot(x, fit.law.pdf(x) / seen, color=BLUE, label="fit")
    labelled(density, "Density, up to the 97% point", value, "density")

    marks = np.unique(len(times) - np.geomspace(1, len(times), _MOST_MARKS).round().astype(int))
    # An exact value sits in the middle of its step, and the end of an interval at the foot.
    at_foot = ~fit.observations.has_exact(times) & (survival > 0)
    levels = np.where(at_foot, survival, (survival + before) / 2)[marks]
    x = np.geomspace(times[0], times[-1], 400) if wide else np.linspace(floor, times[-1], 400)
    tail.step(
        times[marks], np.where(survival > 0, survival, before)[marks], where="post", color=GREY, label="data"
    )
    tail.plot(x, fit._survival(x), color=BLUE, label="fit")
    tail.set(yscale="log", xscale="log" if wide else "linear")
    labelled(tail, "Survival", value, f"P(X > {value})")

    quantiles.plot(fit.law.quantile(1 - levels * seen), times[marks], ".", markersize=4, color=GREY)
    quantiles.plot(times[[0, -1]], times[[0, -1]], color=BLUE, linewidth=1)
    quantiles.set(xscale=tail.get_xscale(), yscale=tail.get_xscale())
    labelled(quantiles, "Q-Q", "fitted quantile", f"observed {value}")
    return axes
