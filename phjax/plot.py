"""Pictures of fits and results. Each function draws on the axes given, or on new ones, and returns them.

Matplotlib is the `plot` extra, and is imported only when something is drawn.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax import aggregate, dividends, ruin, shot_noise
from phjax._core.arguments import (
    NON_NEGATIVE,
    OPEN_PROBABILITY,
    PROBABILITY,
    Numeric,
    as_array,
    checked,
    one_of,
    refuse,
    whole_number,
)
from phjax.aggregate.rules import discounted
from phjax.fitting.observations import product_limit
from phjax.fitting.results import Fit
from phjax.model import CompoundRenewal
from phjax.process.distribution import FAILURE
from phjax.process.quantiles import quantile_and_excess
from phjax.process.transform import process_of

__all__ = [
    "dividend_curve",
    "fit_diagnostics",
    "heat_map",
    "loss_distribution",
    "ruin_curves",
    "sample_paths",
]

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d1600a", "#8a8f98"
_MOST_MARKS = 1500


def fit_diagnostics(fit: Fit, axes: Sequence[Any] | None = None) -> Any:
    """The density, the log survival function and a Q-Q plot of a fit against its data, on three axes.

    >>> data = ph.erlang(2, 1.0).sample(jax.random.key(0), (500,))
    >>> len(ph.plot.fit_diagnostics(ph.fit(data, 2)))
    3
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be the result of phjax.fit, got {fit!r:.80}. After fit_claims, pass .claims or .wait."
        )
    if axes is None:
        axes = _pyplot().subplots(1, 3, figsize=(13, 3.9), layout="constrained")[1]
    if np.shape(axes) != (3,):
        raise ValueError(f"axes must be three axes, got shape {np.shape(axes)}.")
    if fit.counts is not None:
        raise ValueError(
            "These waits were fitted to counts, since the dates are too coarse to show them. Print the fit."
        )
    density, tail, quantiles = axes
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
        color=_GREY,
        alpha=0.5,
        label="data",
    )
    x = np.linspace(floor, edges[-1], 400)
    density.plot(x, fit.law.pdf(x) / seen, color=_BLUE, label="fit")
    _label(density, "Density, up to the 97% point", "value", "density")

    marks = np.unique(len(times) - np.geomspace(1, len(times), _MOST_MARKS).round().astype(int))
    # An exact value sits in the middle of its step, and the end of an interval at the foot.
    at_foot = ~fit.observations.has_exact(times) & (survival > 0)
    levels = np.where(at_foot, survival, (survival + before) / 2)[marks]
    x = np.geomspace(times[0], times[-1], 400) if wide else np.linspace(floor, times[-1], 400)
    tail.step(
        times[marks], np.where(survival > 0, survival, before)[marks], where="post", color=_GREY, label="data"
    )
    tail.plot(x, fit._survival(x), color=_BLUE, label="fit")
    tail.set(yscale="log", xscale="log" if wide else "linear")
    _label(tail, "Survival", "value", "P(X > value)")

    quantiles.plot(fit.law.quantile(1 - levels * seen), times[marks], ".", markersize=4, color=_GREY)
    quantiles.plot(times[[0, -1]], times[[0, -1]], color=_BLUE, linewidth=1)
    quantiles.set(xscale=tail.get_xscale(), yscale=tail.get_xscale())
    _label(quantiles, "Q-Q", "fitted quantile", "observed value")
    return axes


def loss_distribution(
    model: CompoundRenewal, p: float = 0.995, *, t: float, delta: float = 0.0, ax: Any = None
) -> Any:
    """The density of the discounted claims, with VaR and TVaR at level p marked.

    >>> model = ph.CompoundRenewal(ph.exponential(20.0), ph.exponential(1.0))
    >>> ph.plot.loss_distribution(model, t=1.0).get_xlabel()
    'discounted claims'
    """
    p, when = (
        float(checked("p", _number("p", p), OPEN_PROBABILITY)),
        {"t": _number("t", t), "delta": _number("delta", delta)},
    )
    atom = float(aggregate.atom(model, **when))
    if atom == 1:
        raise ValueError(f"There is no claim by t = {t}, and so no density to draw.")
    levels = np.array([atom + 1e-4 * (1 - atom), p, 1 - min(1 - p, 1 - atom) / 8])
    (low, var, high), (_, excess, _) = map(np.asarray, _quantiles_and_excesses(model, levels, **when))
    tvar = np.inf if np.isinf(model.claims.mean()) else var + excess / (1 - p)
    if np.isnan([low, high]).any():
        raise ValueError("The quantiles are NaN, as the warning explains, so there is no density to draw.")
    x = np.linspace(low, max(high, 1.03 * tvar) if tvar < np.inf else high, 400)
    density, ax = np.asarray(aggregate.pdf(model, x, **when)), _axes(ax)
    ax.plot(x, density, color=_BLUE)
    ax.fill_between(x, density, color=_BLUE, alpha=0.12, linewidth=0)
    ax.fill_between(x, density, where=x >= var, color=_ORANGE, alpha=0.6, linewidth=0)
    for name, value, style in (("VaR", var, "--"), ("TVaR", tvar, ":")):
        ax.axvline(
            value if value < np.inf else np.nan,
            color=_ORANGE,
            linestyle=style,
            label=f"{name} {100 * p:g}% = {value:,.5g}",
        )
    ax.set_ylim(0, 1.3 * density[np.isfinite(density)].max())
    note = f", P(no claim) = {atom:.3g}" if atom >= 5e-4 else ""
    return _label(ax, f"Horizon {t:g}, δ = {delta:g}{note}", "discounted claims", "density")


@discounted(p=PROBABILITY, failure=FAILURE)
def _quantiles_and_excesses(model: CompoundRenewal, p: Array, t: Array, delta: Array) -> tuple[Array, Array]:
    """VaR and TVaR from one compilation instead of two."""
    return quantile_and_excess("auto", True, process_of(model, t, delta), p)


def ruin_curves(
    model: CompoundRenewal, u: Numeric, horizon: float = np.inf, *, premium: Numeric, ax: Any = None
) -> Any:
    """The probability of ruin against the initial surplus, with a curve for each premium.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> len(ph.plot.ruin_curves(model, np.linspace(0, 30, 50), premium=[1.1, 1.3]).lines)
    2
    """
    starts, premiums = _vector("u", u), _vector("premium", premium)
    curves, ax = (
        np.asarray(ruin.probability(model, starts, _number("horizon", horizon), premium=premiums[:, None])),
        _axes(ax),
    )
    for rate, curve, shade in zip(premiums, curves, np.linspace(0.05, 0.75, len(premiums)), strict=True):
        ax.semilogy(starts, curve, color=_pyplot().cm.viridis(shade), label=f"premium {rate:.4g}")
    ax.set_ylim(max(0.7 * curves.min(), 1e-10 * curves.max()), 1.3 * curves.max())
    return _label(
        ax,
        "Ultimate ruin" if horizon == np.inf else f"Ruin by time {horizon:g}",
        "initial surplus",
        "probability",
    )


def dividend_curve(
    model: CompoundRenewal,
    u: float,
    b: Numeric = None,
    objective: str = "dividends",
    *,
    premium: float,
    delta: float,
    ax: Any = None,
) -> Any:
    """The value of the dividends, or the net value, against the barrier, with the optimum marked.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> ph.plot.dividend_curve(model, 1.0, premium=1.3, delta=0.01).get_xlabel()
    'barrier'
    """
    u, terms = _number("u", u), {"premium": _number("premium", premium), "delta": _number("delta", delta)}
    best = dividends.optimal_barrier(model, u, objective, **terms)
    levels = (
        np.linspace(0, max(3 * float(best.barrier), 10 * float(model.claims._scale())), 300)
        if b is None
        else _vector("b", b)
    )
    ax, name = _axes(ax), "net value" if objective == "net" else "expected discounted dividends"
    ax.plot(
        levels,
        (dividends.net_value if objective == "net" else dividends.value)(model, u, levels, **terms),
        color=_BLUE,
    )
    ax.plot(
        best.barrier,
        best.value,
        "o",
        color=_ORANGE,
        clip_on=False,
        label=f"best: {best.value:,.5g} at barrier {best.barrier:,.5g}",
    )
    return _label(ax, f"Surplus {u:g}, premium {premium:.4g}, δ = {delta:g}", "barrier", name)


def heat_map(
    values: Numeric, /, *, label: str = "", log: bool = False, ax: Any = None, **axes: Numeric
) -> Any:
    """The result of a `sweep` over two axes, which are named here as they were there.

    An infinite value is orange, a zero on a log scale grey, and NaN blank.

    >>> ph.plot.heat_map([[1, 2, 3], [4, 5, 6]], delta=[0.0, 0.1], t=[1, 2, 3]).get_ylabel()
    'delta'
    """
    table, ticks = as_array("values", values), [_vector(name, axis) for name, axis in axes.items()]
    if len(ticks) != 2 or table.shape != tuple(map(len, ticks)):
        raise ValueError(
            "values must be a table over two named axes, "
            f"got shape {table.shape} and axes of lengths {[len(tick) for tick in ticks]}."
        )
    for name, tick in zip(axes, ticks, strict=True):
        refuse(name, tick, ~np.isnan(tick), "a number, not NaN")
    if log:
        refuse("values", table, ~(table < 0), "zero or positive on a log scale")
    ax, (rows, columns) = _axes(ax), axes
    down, across = (np.argsort(tick) for tick in ticks)
    colours, norm, extend = _colour_scale(table, log)
    # Matplotlib would leave a zero or an infinity blank, as it does NaN.
    shown = np.where(np.isinf(table), np.sign(table) * 2 * max(abs(norm.vmin), abs(norm.vmax)), table)
    shown = np.where(log & (table == 0), norm.vmin / 2, shown)
    mesh = ax.pcolormesh(
        _cell_edges(ax.xaxis, ticks[1][across]),
        _cell_edges(ax.yaxis, ticks[0][down]),
        shown[np.ix_(down, across)],
        cmap=colours,
        norm=norm,
    )
    ax.figure.colorbar(mesh, ax=ax, extend=extend).set_label(label, parse_math=False)
    ax.set_xlabel(columns, parse_math=False)
    ax.set_ylabel(rows, parse_math=False)
    return ax


def _colour_scale(table: np.ndarray, log: bool) -> tuple[Any, Any, str]:
    """Colours for the values that the scale can hold, and one beyond each end for those that it cannot."""
    under, over = (table <= 0 if log else table == -np.inf), table == np.inf
    held = table[~(under | over | np.isnan(table))]
    low, high = (held.min(), held.max()) if held.size else (1.0, 1.0)
    if low == high:
        low, high = (low / 2, 2 * high) if log else (low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2)
    colours = _pyplot().get_cmap().with_extremes(under=_GREY, over=_ORANGE)
    scales = _pyplot().matplotlib.colors
    extend = ("neither", "min", "max", "both")[under.any() + 2 * over.any()]
    return colours, (scales.LogNorm if log else scales.Normalize)(low, high), extend


def _cell_edges(axis: Any, values: np.ndarray) -> np.ndarray:
    """Edges midway between sorted values. An infinite value gets a labelled cell of its own at the end."""
    finite = values[np.isfinite(values)]
    low, high = (finite[0], finite[-1]) if len(finite) else (0.0, 0.0)
    width = (high - low) / min(len(finite) - 1, 10) if high > low else abs(high) or 1.0
    centres = np.clip(values, low - width, high + width)
    if len(finite) < max(len(values), 2):
        marks = axis.get_major_locator().tick_values(low, high) if high > low else finite[:1]
        marks = marks[(marks >= low) & (marks <= high)]
        ends = ~np.isfinite(values)
        axis.set_ticks(
            [*marks, *centres[ends]],
            [*(f"{mark:g}" for mark in marks), *np.where(values[ends] > 0, "∞", "−∞")],
        )
    gaps = np.diff(centres) if len(centres) > 1 else np.array([width])
    return np.concatenate(
        [centres[:1] - gaps[0] / 2, (centres[1:] + centres[:-1]) / 2, centres[-1:] + gaps[-1] / 2]
    )


def sample_paths(
    model: CompoundRenewal,
    key: jax.Array,
    paths: int = 5,
    *,
    t: float,
    view: str = "aggregate",
    ax: Any = None,
    **terms: float,
) -> Any:
    """Simulated paths up to time t.

    `view` is "aggregate" (which takes `delta`), "ruin" (`u` and `premium`; a cross marks ruin) or
    "shot_noise" (`decay` and `initial`).

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> ph.plot.sample_paths(model, jax.random.key(0), t=20.0, view="ruin", u=3.0, premium=1.2).get_ylabel()
    'surplus'
    """
    one_of("aggregate", "ruin", "shot_noise")("view", view)
    shape = (whole_number("paths", paths, 1, 1000),)
    times = np.linspace(0, checked("t", _number("t", t), NON_NEGATIVE), 1000)
    terms, ax = {name: _number(name, value) for name, value in terms.items()}, _axes(ax)
    if view != "ruin":
        ax.plot(
            times,
            (aggregate if view == "aggregate" else shot_noise).sample(model, key, shape, t=times, **terms).T,
            linewidth=1,
        )
        return _label(
            ax, "Sample paths", "time", "discounted claims" if view == "aggregate" else "shot noise"
        )
    found = ruin.simulate(model, key, shape, horizon=times, **terms)
    for ruined, time, surplus, deficit in zip(*map(np.asarray, found), strict=True):
        end = ([time[-1]] * 2, [surplus[-1], -deficit[-1]]) if ruined[-1] else ([], [])
        (line,) = ax.plot(np.append(times[~ruined], end[0]), np.append(surplus[~ruined], end[1]), linewidth=1)
        ax.plot(end[0][1:], end[1][1:], "x", color=line.get_color())
    ax.axhline(0, color="black", linewidth=0.8)
    return _label(ax, "Sample paths", "time", "surplus")


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "phjax.plot needs matplotlib. Install it, or install phjax with its plot extra."
        ) from error
    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def _label(ax: Any, title: str, x: str, y: str) -> Any:
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def _number(name: str, value: Numeric) -> float:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be a single number here, got shape {array.shape}. "
            "Draw on the same axes again for another."
        )
    return float(array)


def _vector(name: str, value: Numeric) -> np.ndarray:
    array = np.atleast_1d(as_array(name, value))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be a vector with at least one value, got shape {array.shape}.")
    return array
