"""What the pictures share: axes, colours, labels and the checks of their arguments."""

from typing import Any

import numpy as np

from phjax._core.arguments import (
    Numeric,
    as_array,
)
from phjax.laws.base import require_single
from phjax.models.curves import Curve

BLUE, ORANGE, GREY = "#1f5fa8", "#d1600a", "#8a8f98"
_INCHES_PER_LINE = 0.3


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "phjax.plot needs matplotlib. Install it, or install phjax with its plot extra."
        ) from error
    return matplotlib.pyplot


def axes_of(ax: Any) -> Any:
    return pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def labelled(ax: Any, title: str, x: str, y: str) -> Any:
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def line_bars(ax: Any, amounts: dict[str, float], label: str | None = None) -> Any:
    """A bar for each line of business, from the top down."""
    rows = np.arange(len(amounts))
    if ax is None:
        ax = axes_of(None)
        ax.figure.set_figheight(max(ax.figure.get_figheight(), _INCHES_PER_LINE * len(rows)))
    ax.barh(rows, list(amounts.values()), color=BLUE, alpha=0.8, label=label)
    ax.set_yticks(rows, list(amounts), parse_math=False, usetex=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return ax


def as_number(name: str, value: Numeric) -> float:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be a single number here, got shape {array.shape}. "
            "Draw on the same axes again for another."
        )
    return float(array)


def as_vector(name: str, value: Numeric) -> np.ndarray:
    array = np.atleast_1d(as_array(name, value))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be a vector with at least one value, got shape {array.shape}.")
    return array


def require_one(name: str, value: Any) -> None:
    require_single(
        name, value, f"Draw one element, as in {name}[0], or a result for the batch with heat_map."
    )


def as_force(delta: Numeric | Curve) -> Any:
    require_one("delta", delta)
    return delta if isinstance(delta, Curve) else as_number("delta", delta)


def force_label(delta: Numeric | Curve) -> str:
    return "δ by a curve" if isinstance(delta, Curve) else f"δ = {float(delta):g}"
