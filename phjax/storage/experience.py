"""From records to what a fit knows of its table: the covariates, the nil values and the years."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax.fitting.data.covariates import Column, Design, require_independent
from phjax.fitting.data.observations import Observations
from phjax.fitting.data.reporting import Reporting
from phjax.fitting.data.samples import Nils
from phjax.fitting.regression.effects import Regression
from phjax.storage.schema import numbers_in


def regression(design: Design, coefficients: Any, rows: Observations, matrix: Any) -> Regression:
    values, table, count = (
        numbers_in("coefficients", coefficients),
        numbers_in("matrix", matrix),
        len(design.names),
    )
    if values.shape != (count,) or table.shape != (len(rows.weights), count):
        raise ValueError("the coefficients and the matrix do not agree with the covariates and the rows.")
    if not (np.isfinite(values).all() and np.isfinite(table).all()):
        raise ValueError("the coefficients and the matrix must be finite.")
    require_independent(table, design)
    return Regression(design, values, rows, table)


def _design(columns: Any) -> Design:
    def is_column(pair: Any) -> bool:
        if not (isinstance(pair, list) and len(pair) == 2 and type(pair[0]) in (str, int)):
            return False
        are_texts = isinstance(pair[1], list) and all(isinstance(one, str) for one in pair[1])
        return pair[1] is None or (are_texts and len(set(pair[1])) == len(pair[1]) > 1)

    if not (isinstance(columns, list) and columns and all(map(is_column, columns))):
        raise ValueError(f"each covariate must be a name with its categories or null, got {columns!r:.80}.")
    design = Design(tuple(Column(name, categories and tuple(categories)) for name, categories in columns))
    if len(set(design.names)) < len(design.names):
        raise ValueError("two coefficients have one name.")
    return design


def _nils(**fields: Any) -> Nils:
    weight, among = (numbers_in(name, fields[name]) for name in Nils._fields)
    if weight.ndim or among.ndim or not 0 < weight < among < np.inf:
        raise ValueError("the weight of the nil values must be a positive part of a whole.")
    return Nils(float(weight), float(among))


def _reporting(today: Any, **fields: Any) -> Reporting:
    columns = {name: numbers_in(name, value) for name, value in fields.items()}
    found = Reporting(**columns, today=today)
    if any(column.shape != (found.years.size,) for column in columns.values()) or not found.claims.any():
        raise ValueError("the columns of the years are empty or differ in length.")
    finite = np.array([found.years, found.starts, found.factors, found.thresholds, found.claims])
    is_possible = (
        np.all(np.isfinite(finite) & (finite >= 0), axis=0)
        & (found.factors > 0)
        & (found.smallest >= found.thresholds)
        & ((found.smallest < np.inf) | (found.claims == 0))
        & (np.diff(found.starts, prepend=0) >= 0)
    )
    if not is_possible.all() or found.starts[0] or not (today is None or type(today) is int):
        raise ValueError("the years hold an impossible row.")
    return found._replace(years=found.years.astype(int))


BUILDERS: dict[type, Callable[..., Any]] = {Design: _design, Nils: _nils, Reporting: _reporting}
