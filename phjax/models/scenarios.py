"""A joint table of outcomes: a row for each scenario, and a column for each line or layer."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.alerts import FitWarning, warn
from phjax._core.arguments import FINITE, NON_NEGATIVE, Numeric, is_traced, parameter, refuse
from phjax._core.arrays import cummax, stop_gradient
from phjax._core.devices import builder
from phjax._core.labels import check_labels
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable, as_leaf, remembered
from phjax._core.settings import epsilon
from phjax.laws.chains import library
from phjax.laws.families.empirical import Empirical
from phjax.laws.parts import TIE_ROUNDINGS, sums_from
from phjax.models.reranking import Ranked, from_reranking

REINSTATEMENT_PREMIUMS = "reinstatement_premiums"
_FEWEST_TO_JUDGE = 20  # rows; with fewer, a column may look like an index or a total by chance
_PRINTED = 1e-4  # relative: a total that was written with fewer digits still matches
_WHOLE = 0.999  # probabilities that add up to less have left out some scenarios


class Scenarios(Immutable):
    """Joint outcomes, simulated or from a catastrophe model, with probabilities in proportion to `weights`.

    `columns` is a dict or a data frame with a column of losses for each line. A row is one whole outcome,
    such as a year and not an event, and the years without a loss count too.

    >>> years = ph.Scenarios({"wind": [0.0, 10.0, 50.0], "fire": [5.0, 5.0, 10.0]}, [0.7, 0.2, 0.1])
    >>> print(years["wind"], f"{years.total().mean():.1f}")
    [ 0. 10. 50.] 12.5
    """

    _static = ("names",)
    names: tuple[str, ...]
    _columns: tuple[Array, ...]
    weights: Array | None
    _reinstatement_premiums: Array | None  # a column that is no part of the total

    _event_ranks: ClassVar[dict[str, int]] = {"_columns": 1, "weights": 1, "_reinstatement_premiums": 1}

    def __init__(self, columns: Any, weights: Numeric = None) -> None:
        given = _by_name(columns)
        check_labels(given | {"weights": weights})
        arrays = {name: parameter(f"columns[{name!r}]", values, FINITE, 1) for name, values in given.items()}
        self.weights = None if weights is None else parameter("weights", weights, NON_NEGATIVE, 1)
        _check_lengths(arrays | ({} if self.weights is None else {"weights": self.weights}))
        self.names, self._columns = tuple(arrays), tuple(map(as_leaf, arrays.values()))
        self._reinstatement_premiums = None
        self._check_batch_shapes()
        if not is_traced(arrays, self.weights):
            _check_contents(arrays, self.weights)

    def __getitem__(self, index: Any) -> Any:
        """A column by its name. Any other index picks from a batch."""
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index in self.names:
            return self._columns[self.names.index(index)]
        if index == REINSTATEMENT_PREMIUMS and self._reinstatement_premiums is not None:
            return self._reinstatement_premiums
        raise KeyError(f"There is no column {index!r}. The columns are {', '.join(map(repr, self.names))}.")

    @builder
    def total(self) -> Empirical:
        """The law of the sum of the columns."""

        def build(scenarios: Scenarios) -> Empirical:
            return Empirical(sum(map(library(scenarios).asarray, scenarios._columns)), scenarios.weights)

        return build(self) if is_traced(self) else remembered(self, "total", build)

    def _allocated(self, distorted: Callable[[Array], Array], assets: Array) -> dict[str, Array]:
        """Each column's mean under the distorted law of what is paid. Equal payments are distorted alike."""
        totals = sum(self._columns[1:], self._columns[0])
        order = xp.argsort(stop_gradient(totals))
        totals, rows = totals[order], xp.arange(len(totals))
        # Equal weights depend on the totals, or XLA would spend seconds on summing them as it compiles.
        weights = xp.where(totals >= 0, 1.0, 0.0) if self.weights is None else self.weights[order]
        above = sums_from(weights)
        is_new = xp.diff(xp.minimum(totals, assets)) > TIE_ROUNDINGS * epsilon() * totals[1:]
        first = cummax(xp.where(xp.append(True, is_new), rows, 0))
        end = -cummax(xp.where(xp.append(is_new, True), -rows - 1, -len(rows))[::-1])[::-1]
        chances, tied = distorted(above / above[0]), above[first] - above[end]
        loaded = (chances[first] - chances[end]) * weights / xp.where(tied > 0, tied, 1)
        is_short = totals > assets
        fractions = xp.where(is_short, assets, 1) / xp.where(is_short, totals, 1)
        paid = xp.stack(self._columns, axis=1)[order] * fractions[:, None]
        parts = loaded @ paid + from_reranking(Ranked(totals, paid, weights / above[0], loaded), assets)
        return dict(zip(self.names, parts, strict=True))

    def _valid(self) -> Array:
        totals = sum(self._columns[1:], self._columns[0])
        has_weights = self.weights is None or NON_NEGATIVE.holds(self.weights).all() & (
            self.weights.sum() > 0
        )
        return NON_NEGATIVE.holds(totals).all() & has_weights

    def _text(self) -> str:
        names = [*self.names, *[REINSTATEMENT_PREMIUMS] * (self._reinstatement_premiums is not None)]
        return f"Scenarios({np.shape(self._columns[0])[-1]:,} rows of {', '.join(map(repr, names))})"


def simulated(columns: Mapping[str, Any], reinstatement_premiums: Any = None) -> Scenarios:
    """Scenarios from columns of one shape that need no check."""
    return Scenarios._unchecked(
        weights=None,
        names=tuple(columns),
        _columns=tuple(map(as_leaf, columns.values())),
        _reinstatement_premiums=None if reinstatement_premiums is None else as_leaf(reinstatement_premiums),
    )


def _by_name(columns: Any) -> dict[str, Any]:
    if not isinstance(columns, Mapping) and not hasattr(columns, "columns"):
        raise TypeError(
            f'columns must be a dict or a data frame, as in {{"wind": losses}}, got {columns!r:.80}.'
        )
    names = list(columns if isinstance(columns, Mapping) else columns.columns)
    if not names:
        raise ValueError("columns is empty. Scenarios need at least one column.")
    limits.check_size("The number of columns", len(names), limits.LINES, "Join similar lines.")
    for i, name in enumerate(names):
        if not isinstance(name, str):
            raise TypeError(f"The name of a column must be text, got {name!r:.80}.")
        if name in names[:i]:
            raise ValueError(f"There are two columns named {name!r}.")
    return {str(name): columns[name] for name in names}


def _check_lengths(arrays: dict[str, Any]) -> None:
    (first, rows), *others = ((name, array.shape[-1]) for name, array in arrays.items())
    for name, length in others:
        if length != rows:
            raise ValueError(f"{name!r} has {length:,} rows, and {first!r} has {rows:,}. They must agree.")
    if not rows:
        raise ValueError("The columns have no rows.")
    limits.check_size("The number of scenarios", rows, limits.ATOMS, "Use fewer.")


def _check_contents(columns: dict[str, Any], weights: Any) -> None:
    """A table often comes with columns that are no losses, and those would be added to the total."""
    totals: Any = sum(columns.values())
    refuse("The total of the columns", totals, totals >= 0, "zero or positive, since it is a loss")
    if weights is not None and not np.all((sums := weights.sum(-1)) > 0):
        raise ValueError("weights must have a positive sum. They cannot all be zero.")
    if weights is not None and np.any(sums < _WHOLE):
        warn(
            f"The weights add up to {np.min(sums):.6g}, and are scaled to 1. If the rest is the chance of no "
            "loss, add a row of zeros with that weight.",
            FitWarning,
        )
    for name, column in columns.items() if totals.shape[-1] >= _FEWEST_TO_JUDGE and len(columns) > 1 else ():
        if np.all(np.diff(column) == 1):
            looks = "counts the rows"
        elif len(columns) > 2 and column.any() and np.allclose(2 * column, totals, rtol=_PRINTED, atol=0):
            looks = "is the sum of the others"
        elif np.all(column > 0) and np.allclose(column.sum(-1), 1, rtol=_PRINTED):
            looks = "adds up to 1, as probabilities do"
        else:
            continue
        warn(
            f"The column {name!r} {looks}, and is added to the total as a loss. Drop it if it is none.",
            FitWarning,
        )
