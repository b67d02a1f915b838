"""Columns of a user's table as NumPy arrays, with errors that name the first bad row."""

import decimal
import numbers
from typing import Any

import numpy as np

from phjax._core.arguments import is_traced


def in_row(name: str, values: Any, row: int) -> str:
    shown = values[row].item() if isinstance(values[row], np.number | np.str_) else values[row]
    return f"{name} has {shown!r} in row {row} (counting from 0)"


def refuse_rows(name: str, values: Any, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise ValueError(f"{in_row(name, values, int(np.argmax(bad)))}: {problem}")


def as_column(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(
            f"{name} cannot be traced, since fitting runs on the host. Use phjax.log_likelihood in a trace."
        )
    if getattr(getattr(value, "dtype", None), "time_zone", None):
        value = value.to_list()  # polars would drop the time zone on the way to NumPy
    if getattr(getattr(value, "type", None), "tz", None):
        value = value.to_pylist()  # and so would Arrow
    if isinstance(value, list | tuple) and any(isinstance(item, str | bytes) for item in value):
        value = np.array(value, dtype=object)
    array = np.asarray(value)
    if np.ma.is_masked(value):
        array = np.array(value.tolist(), dtype=object)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, got shape {array.shape}.")
    if not len(array):
        raise ValueError(f"{name} is empty: there is nothing to fit.")
    return array


def is_missing(item: Any) -> bool:
    return (
        item is None
        or type(item).__name__ in ("NAType", "NaTType")
        or (isinstance(item, float | np.datetime64) and bool(np.isnan(item)))
    )


def numeric_column(
    name: str,
    value: Any,
    *,
    like: np.ndarray | None = None,
    allow_infinite: bool = False,
    allow_negative: bool = False,
) -> np.ndarray:
    """Non-negative numbers. Given `like`, the column must be as long, or one number for every row."""
    column = as_column(
        name, np.repeat(value, len(like)) if like is not None and np.ndim(value) == 0 else value
    )
    if like is not None:
        require_equal_lengths(name, column, "the data", like)
    if column.dtype.kind not in "iufb":
        items = column.tolist() if column.dtype.kind in "OUS" else list(column)
        missing = np.array([is_missing(item) for item in items])
        foreign = (
            np.array(
                [
                    not isinstance(item, numbers.Real | decimal.Decimal | np.bool_)
                    or isinstance(item, np.timedelta64)
                    for item in items
                ]
            )
            & ~missing
        )
        if foreign.any():
            row = int(np.argmax(foreign))
            kind = "text" if isinstance(items[row], str | bytes) else f"a {type(items[row]).__name__}"
            raise TypeError(
                f"{name} has {items[row]!r} in row {row} (counting from 0), which is {kind}, "
                "not a number. Convert the column to numbers first."
            )
        column = np.array(
            [np.nan if gone else float(item) for item, gone in zip(items, missing, strict=True)]
        )
    column = column.astype(float)
    refuse_rows(name, column, np.isnan(column), "the value is missing. Fill it in or drop the row.")
    refuse_rows(name, column, (column < 0) & (not allow_negative), "the value is negative.")
    refuse_rows(name, column, np.isinf(column) & (not allow_infinite), "the value is infinite.")
    return column


def require_equal_lengths(name: str, column: np.ndarray, other_name: str, other: np.ndarray) -> None:
    if len(column) != len(other):
        raise ValueError(
            f"The columns differ in length: {name} has {len(column)} rows and {other_name} has {len(other)}, "
            f"so row {min(len(column), len(other))} (counting from 0) has no partner."
        )
