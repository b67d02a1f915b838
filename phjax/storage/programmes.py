"""From records to layers, distortions, scenarios and tables, through their own checks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core.alerts import FitWarning, muted
from phjax._core.arguments import NON_NEGATIVE, checked
from phjax._core.pytree import as_leaf
from phjax._core.table import Table
from phjax.models.scenarios import Scenarios
from phjax.pricing.distortions import FAMILIES
from phjax.reinsurance.layers import Layer
from phjax.storage.laws import whole
from phjax.storage.schema import names_in, numbers_in


def _layer(reinstatement_rates: Any, **terms: Any) -> Layer:
    rates = None if reinstatement_rates is None else numbers_in("reinstatement_rates", reinstatement_rates)
    return Layer(
        **{name: numbers_in(name, value) for name, value in terms.items()}, reinstatement_rates=rates
    )


def _distortion(kind: Any, parameter: Any) -> Any:
    return kind(numbers_in("parameter", parameter))


def _scenarios(names: Any, columns: Any, weights: Any, reinstatement_premiums: Any) -> Scenarios:
    named = {name: numbers_in(name, column) for name, column in names_in("columns", names, columns).items()}
    # What a table looked like was said when it was first read.
    with muted(FitWarning):
        scenarios = Scenarios(named, None if weights is None else numbers_in("weights", weights))
    if reinstatement_premiums is None:
        return scenarios
    due = checked(
        "reinstatement_premiums", numbers_in("reinstatement_premiums", reinstatement_premiums), NON_NEGATIVE
    )
    if due.shape[-1:] != scenarios[names[0]].shape[-1:]:
        raise ValueError("reinstatement_premiums must have an entry for each scenario.")
    return whole(Scenarios._unchecked(**scenarios._fields() | {"_reinstatement_premiums": as_leaf(due)}))


def _table(columns: Any, rows: Any, values: Any) -> Table:
    if not isinstance(rows, list) or not all(isinstance(row, str) for row in rows):
        raise ValueError(f"rows must be a list of texts, got {rows!r:.80}.")

    def with_gaps(name: str, column: Any) -> np.ndarray:
        entries = np.array(column, dtype=object)
        return np.where(entries == "nan", np.nan, numbers_in(name, np.where(entries == "nan", 0, entries)))

    return Table(
        {name: with_gaps(name, one) for name, one in names_in("columns", columns, values).items()}, rows
    )


BUILDERS: dict[type, Callable[..., Any]] = {
    Layer: _layer,
    Scenarios: _scenarios,
    Table: _table,
    **{kind: functools.partial(_distortion, kind) for kind in FAMILIES.values()},
}
