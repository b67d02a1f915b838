"""A table of covariates as a matrix of numbers, with an indicator for each category but the base.

Patsy and formulaic do this too, but would make pandas a dependency, and name no bad row.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from phjax._core import limits
from phjax._core.alerts import FitWarning, warn
from phjax.fitting.data.columns import (
    as_column,
    is_missing,
    numeric_column,
    refuse_rows,
    require_equal_lengths,
)
from phjax.fitting.data.observations import Observations

Name = str | int

# A column is collinear if the others leave less than this of its spread, which single precision would lose.
_COLLINEAR = 1e-6
_CONSTANT = 1e-12  # a spread below this fraction of a column's size is rounding
_PARTNER = 1e-3  # the least part that another column has in a collinear one, to be named with it
_MOST_SHOWN = 8  # categories or columns in a message
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")
_LEAST_NUMBERS = 3  # an indicator for two numbers fits what the numbers would


class Column(NamedTuple):
    name: Name
    categories: tuple[str, ...] | None = None  # the base first; None for numbers

    @property
    def names(self) -> list[Name]:
        """Those of its coefficients."""
        return (
            [self.name] if self.categories is None else [f"{self.name}={one}" for one in self.categories[1:]]
        )

    def encoded(self, values: Any) -> np.ndarray:
        label = _label(self.name)
        if self.categories is None:
            return numeric_column(label, values, allow_negative=True)[:, None]
        texts, places = _texts(label, values), {one: i for i, one in enumerate(self.categories)}
        codes = np.array([places.get(text, -1) for text in texts])
        refuse_rows(
            label, texts, codes < 0, f"the fit has no such category. It has {_listed(self.categories)}."
        )
        return (codes[:, None] == np.arange(1, len(places))).astype(float)


@dataclass(frozen=True)
class Design:
    """How a table turns into the matrix."""

    columns: tuple[Column, ...]

    @property
    def names(self) -> list[Name]:
        return [name for column in self.columns for name in column.names]

    @property
    def bases(self) -> dict[Name, str]:
        return {name: categories[0] for name, categories in self.columns if categories is not None}

    def matrix_of(self, rows: Any) -> np.ndarray:
        """The matrix of a table or a matrix, or the vector of one row."""
        names = [column.name for column in self.columns]
        table = _named_columns(rows)
        if table is None and np.ndim(rows) == 1 and set(names) <= set(getattr(rows, "keys", tuple)()):
            table = dict(rows)
        if table is None:
            array = _as_table(rows)
            array = array[..., None] if len(names) == 1 and array.ndim < 2 else array
            if array.ndim not in (1, 2) or array.shape[-1] != len(names):
                raise ValueError(f"rows must have the columns {_listed(names)}, got shape {array.shape}.")
            table = dict(zip(names, array.T, strict=True))
        if missing := [name for name in names if name not in table]:
            raise ValueError(f"rows lacks the covariate {_listed(missing)}. It has {_listed(list(table))}.")
        is_one = [np.ndim(table[name]) == 0 for name in names]
        parts = [
            column.encoded([table[column.name]] if alone else table[column.name])
            for column, alone in zip(self.columns, is_one, strict=True)
        ]
        longest = max(parts, key=len)
        for name, part, alone in zip(names, parts, is_one, strict=True):
            require_equal_lengths(_label(name), longest if alone else part, "another", longest)
        matrix = np.hstack([np.broadcast_to(part, (len(longest), part.shape[1])) for part in parts])
        return matrix[0] if all(is_one) else matrix


class Covariates(NamedTuple):
    design: Design
    matrix: np.ndarray


def read_covariates(covariates: Any, rows: Observations, is_kept: np.ndarray, minimum: float) -> Covariates:
    """The covariates of the rows that are kept, if those rows can tell every coefficient."""
    table = _named_columns(covariates) or _numbered_columns(covariates)
    for name, values in table.items():
        require_equal_lengths(_label(name), as_column(_label(name), values), "the data", rows.weights)
    design = Design(tuple(_column_of(name, values) for name, values in table.items()))
    _check_size(design, int(is_kept.sum()))
    matrix = np.hstack([column.encoded(table[column.name]) for column in design.columns])
    if repeated := {name for name in design.names if design.names.count(name) > 1}:
        raise ValueError(
            f"covariates give two coefficients the name {_listed(list(repeated))}. Rename a column."
        )
    # Without both a highest and a lowest value for some rows, a coefficient could grow for ever.
    is_bounded_below = rows.lower > np.maximum(rows.truncated_at, minimum)
    subsets = {
        "" if is_kept.all() else " among the rows that are not nil and have a weight": is_kept,
        " among the rows that are not censored": is_kept & (rows.upper < np.inf),
        " among the rows with a lower end": is_kept & is_bounded_below,
    }
    for i, (where, subset) in enumerate(subsets.items()):
        if not i or subset.sum() < is_kept.sum():
            require_independent(matrix[subset], design, where)
    return Covariates(design, matrix[is_kept])


def require_independent(matrix: np.ndarray, design: Design, where: str = "") -> None:
    names = design.names
    if len(matrix) <= len(names):
        raise ValueError(f"covariates have {len(names)} coefficients, and {len(matrix)} rows{where}.")
    places = np.cumsum([0, *(len(column.names) for column in design.columns)])
    for (name, categories), indicators in zip(
        design.columns, np.split(matrix, places[1:-1], axis=1), strict=True
    ):
        counts = np.append(len(matrix) - indicators.sum(), indicators.sum(0))
        for absent in [
            category for category, count in zip(categories or (), counts, strict=False) if not count
        ]:
            raise ValueError(
                f"{_label(name)} lacks the category {absent!r}{where}, so its effect cannot be told. Join it "
                "to another, or drop its rows."
            )
    for j in np.flatnonzero(np.ptp(matrix, axis=0) <= _CONSTANT * abs(matrix).max(0)):
        raise ValueError(
            f"{_label(names[j])} is constant{where}, so its effect cannot be told. The law has a scale of "
            "its own and needs no intercept. Drop the column."
        )
    triangle = whitening(matrix, np.ones(len(matrix))).triangle
    for j in np.flatnonzero(abs(np.diagonal(triangle)) < _COLLINEAR):
        parts = scipy.linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])
        partners = [names[i] for i in np.flatnonzero(abs(parts) > _PARTNER)]
        raise ValueError(
            f"{_label(names[j])} is collinear with {_listed(partners)}{where}, up to a constant, so "
            "their effects cannot be told apart. Drop one of them."
        )


class Whitening(NamedTuple):
    """The matrix less its `centre` and over its `spreads` is one of uncorrelated columns times `triangle`."""

    centre: np.ndarray
    spreads: np.ndarray
    triangle: np.ndarray


def whitening(matrix: np.ndarray, weights: np.ndarray) -> Whitening:
    shares = weights / weights.sum()
    centre = shares @ matrix
    weighted = (matrix - centre) * np.sqrt(shares)[:, None]
    spreads = np.linalg.norm(weighted, axis=0)
    return Whitening(centre, spreads, np.asarray(np.linalg.qr(weighted / spreads, mode="r")))


def _check_size(design: Design, rows: int) -> None:
    widest = max(design.columns, key=lambda column: len(column.names))
    remedy = "Drop some columns."
    if len(widest.names) > 1:
        remedy = (
            f"{_label(widest.name)} has {len(widest.names) + 1:,} categories. Join some, or if it holds "
            "numbers as text, convert it."
        )
    count = len(design.names)
    limits.check_size("The number of coefficients", count, min(limits.COEFFICIENTS, max(rows - 2, 0)), remedy)
    limits.check_size("The number of rows times that of coefficients", rows * count, limits.GRID, remedy)


def _named_columns(table: Any) -> dict[Name, Any] | None:
    """The columns of a dict, a pandas, polars or Arrow table or a record array; None for anything else."""
    names = list(table) if isinstance(table, Mapping) else getattr(table, "column_names", None)
    names = (
        names or getattr(getattr(table, "dtype", None), "names", None) or list(getattr(table, "columns", ()))
    )
    if not names:
        return None
    keys = [int(name) if isinstance(name, int | np.integer) else str(name) for name in names]
    if repeated := {key for key in keys if keys.count(key) > 1}:
        raise ValueError(f"covariates have two columns named {_listed(list(repeated))}. Rename one.")
    return {key: table[name] for key, name in zip(keys, names, strict=True)}


def _numbered_columns(covariates: Any) -> dict[Name, Any]:
    if np.ndim(covariates) == 1:
        name = getattr(covariates, "name", None)
        return {name if isinstance(name, str) and name else "x0": covariates}
    array = _as_table(covariates)
    if array.ndim != 2 or not array.shape[1]:
        raise ValueError(
            f"covariates must be a table, a dict of columns, or a matrix with a row for each value, got "
            f"{covariates!r:.80}."
        )
    return {f"x{j}": column for j, column in enumerate(array.T)}


def _as_table(rows: Any) -> np.ndarray:
    """NumPy would turn the numbers of a list that also holds text into text."""
    return np.array(rows, object) if isinstance(rows, list | tuple) else np.asarray(rows)


def _column_of(name: Name, values: Any) -> Column:
    label, kind = _label(name), getattr(values, "dtype", getattr(values, "type", None))
    array = as_column(label, values)
    is_categorical = str(kind).lower().startswith(("categor", "enum", "dictionary"))
    if not is_categorical:
        is_text = np.array(
            [array.dtype.kind in "OUST" and isinstance(item, str | bytes) for item in array[:1]]
        )
        if array.dtype.kind == "O":
            is_text = np.array([isinstance(item, str | bytes) for item in array])
        if not is_text.any():
            return Column(name)
        is_number = ~is_text & ~np.array([is_missing(item) for item in array])
        if is_number.any():
            rarer = is_text if is_text.sum() < is_number.sum() else is_number
            refuse_rows(label, array, rarer, "the column mixes numbers and text. Convert it to one of them.")
    seen, declared = set(_texts(label, values)), getattr(kind, "categories", ())
    ordered = [text for text in map(_text, declared if hasattr(declared, "__len__") else ()) if text in seen]
    if len(seen) == 1:
        raise ValueError(f"{label} is constant: its one category is {seen.pop()!r}. Drop the column.")
    if not is_categorical:
        _warn_if_misread(label, sorted(seen))
    return Column(name, (*ordered, *sorted(seen - set(ordered))))


def _warn_if_misread(label: str, categories: list[str]) -> None:
    """One stray entry makes a CSV reader take a whole column as text, and typists vary their spelling."""
    if_meant = "If that is meant, make the column categorical."
    words = [text for text in categories if not _NUMBER.fullmatch(text)]
    if len(categories) - len(words) >= max(_LEAST_NUMBERS, len(words)):
        beside = f", beside {_listed(words)}" if words else ""
        warn(
            f"{label} holds numbers as text{beside}, so each of its {len(categories):,} values is taken as a "
            f"category. Convert it to numbers. {if_meant}",
            FitWarning,
        )
    spellings: dict[str, list[str]] = {}
    for text in categories:
        spellings.setdefault("".join(text.split()).casefold(), []).append(text)
    if len(alike := max(spellings.values(), key=len)) > 1:
        warn(
            f"{label} has {_listed(alike)}, which differ only in case or spaces, and are taken as separate "
            f"categories. Spell them alike. {if_meant}",
            FitWarning,
        )


def _texts(label: str, values: Any) -> list[str]:
    items = as_column(label, values).tolist()
    is_blank = np.array([is_missing(item) or not _text(item).strip() for item in items])
    refuse_rows(label, items, is_blank, "the value is missing. Fill it in, or give it a category of its own.")
    return list(map(_text, items))


def _text(item: Any) -> str:
    if isinstance(item, float) and item.is_integer():
        return str(int(item))
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def _label(name: Name) -> str:
    return f"The covariate {name!r}"


def _listed(names: Sequence[Name]) -> str:
    rest = len(names) - _MOST_SHOWN
    return ", ".join(map(repr, names[:_MOST_SHOWN])) + f" and {rest:,} more" * (rest > 0)
