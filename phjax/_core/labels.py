"""Columns of pandas tables, whose rows phjax pairs by position where pandas would pair them by label."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from phjax._core.alerts import FitWarning, warn


def _has_labels(value: Any) -> bool:
    return hasattr(getattr(value, "index", None), "equals")


def check_labels(columns: Mapping[str, Any]) -> None:
    """Warn where two columns of one length are labelled differently, or a matrix's two sides are."""
    first_of_length: dict[int, tuple[str, Any]] = {}
    for name, column in columns.items():
        if not _has_labels(column):
            continue
        _check_sides(name, column)
        first, labels = first_of_length.setdefault(len(column.index), (name, column.index))
        if not labels.equals(column.index):
            pairs = enumerate(zip(labels, column.index, strict=True))
            row = next((i for i, (a, b) in pairs if str(a) != str(b)), 0)
            warn(
                f"The indexes of the columns disagree: row {row} (counting from 0) is labelled {labels[row]} "
                f"in {first} and {column.index[row]} in {name}. Rows are paired by position. To pair them by "
                f"label pass {name}.reindex({first}.index), and if position is meant, {name}.to_numpy().",
                FitWarning,
            )


def _check_sides(name: str, table: Any) -> None:
    rows, columns = table.index, table.columns if table.ndim == 2 else table.index
    if not rows.equals(columns) and len(rows) == len(columns) and set(rows) == set(columns):
        warn(
            f"{name} has its rows and its columns in different orders, and is read by position. "
            f"To read it by label pass {name}[{name}.index].",
            FitWarning,
        )


def check_labels_of_call(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if any(map(_has_labels, (*args, *kwargs.values()))):
        names = inspect.signature(function).parameters
        check_labels(dict(zip(names, args, strict=False)) | kwargs)
