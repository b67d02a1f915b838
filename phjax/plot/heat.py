"""A table over two axes, as colours."""

from typing import Any

import numpy as np

from phjax._core.arguments import (
    Numeric,
    as_array,
    refuse,
)
from phjax.plot.canvas import GREY, ORANGE, as_vector, axes_of, pyplot


def heat_map(
    values: Numeric, /, *, label: str = "", log: bool = False, ax: Any = None, **axes: Numeric
) -> Any:
    """The result of a `sweep` over two axes, which are named here as they were there.

    An infinite value is orange, a zero on a log scale grey, and NaN blank.

    >>> ph.plot.heat_map([[1, 2, 3], [4, 5, 6]], delta=[0.0, 0.1], t=[1, 2, 3]).get_ylabel()
    'delta'
    """
    table, ticks = as_array("values", values), [as_vector(name, axis) for name, axis in axes.items()]
    if len(ticks) != 2 or table.shape != tuple(map(len, ticks)):
        raise ValueError(
            "values must be a table over two named axes, "
            f"got shape {table.shape} and axes of lengths {[len(tick) for tick in ticks]}."
        )
    for name, tick in zip(axes, ticks, strict=True):
        refuse(name, tick, ~np.isnan(tick), "a number, not NaN")
    if log:
        refuse("values", table, ~(table < 0), "zero or positive on a log scale")
    ax, (rows, columns) = axes_of(ax), axes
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
    colours = pyplot().get_cmap().with_extremes(under=GREY, over=ORANGE)
    scales = pyplot().matplotlib.colors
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
