"""What a law is fitted to: the values above zero, their covariates, and how many others were nil."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from phjax._core.arguments import one_of
from phjax.fitting.data.columns import numeric_column, refuse_rows
from phjax.fitting.data.covariates import Covariates, read_covariates
from phjax.fitting.data.observations import (
    Observations,
    from_minimum_on,
    merged,
    require_information,
    row_by_row,
)


class Nils(NamedTuple):
    """The weight of the values that are zero, `among` that of all which no truncation kept from being so."""

    weight: float
    among: float

    @property
    def share(self) -> float:
        return self.weight / self.among

    @property
    def loglik(self) -> float:
        counts = np.array([self.weight, self.among - self.weight])
        return float(scipy.special.xlogy(counts, counts / self.among).sum())

    def times(self, factor: float) -> "Nils":
        return Nils(self.weight * factor, self.among * factor)


class Sample(NamedTuple):
    rows: Observations  # merged, unless they go with the rows of the covariates
    nils: Nils | None = None
    covariates: Covariates | None = None

    @property
    def count_per_weight(self) -> float:
        """As for `Observations`, where rows are equal only if their covariates are too."""
        if self.covariates is None or self.rows.are_frequencies:
            return self.rows.count_per_weight
        kinds = np.unique(self.covariates.matrix, axis=0, return_inverse=True)[1].ravel()
        return merged(self.rows._replace(kind=-kinds)).count_per_weight

    def with_weights_times(self, factor: float) -> "Sample":
        rows = self.rows._replace(weights=self.rows.weights * factor)
        return self._replace(rows=rows, nils=self.nils and self.nils.times(factor))


def checked_rows(name: str, data: Any, columns: dict[str, Any], zeros: str) -> Observations:
    return row_by_row(data, columns, name, keeps_zeros=one_of("refuse", "atom")("zeros", zeros) == "atom")


def sample_of(name: str, data: Any, rows: Observations, minimum: float, covariates: Any = None) -> Sample:
    """From `checked_rows`. The `data` are for messages."""
    is_kept = (rows.weights > 0) & (rows.upper > 0)
    is_too_low = is_kept & ((rows.upper < minimum) | (rows.upper == minimum) & (rows.lower < minimum))
    if is_too_low.any():
        problem = f"that is below minimum = {minimum:g}. Lower the minimum, or drop the row."
        refuse_rows(name, numeric_column(name, data), is_too_low, problem)
    nils = Nils(float(rows.weights[rows.upper == 0].sum()), float(rows.weights[rows.truncated_at == 0].sum()))
    if nils.weight and nils.weight == nils.among:
        raise ValueError(f"{name} is zero in every row that is not truncated: there is nothing to fit.")
    kept = from_minimum_on(
        require_information(name, rows.with_weights(rows.weights * is_kept)), minimum, name
    )
    if covariates is None:
        return Sample(merged(kept), nils if nils.weight else None)
    return Sample(kept, nils if nils.weight else None, read_covariates(covariates, rows, is_kept, minimum))
