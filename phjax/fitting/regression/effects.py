"""What a fit knows of its covariates."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import is_traced
from phjax._core.namespace import xp
from phjax.fitting.data.covariates import Design
from phjax.fitting.data.observations import Observations, less_minimum
from phjax.fitting.regression import baselines
from phjax.fitting.regression.profile import Point, ProfileLikelihood

Fit = Any  # `results.Fit`, whose module imports this one


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Regression:
    """The coefficients, and the data behind them for the standard errors and the bootstrap."""

    design: Design = field(metadata={"static": True})
    coefficients: np.ndarray
    rows: Observations  # not merged, and on the data's own scale
    matrix: np.ndarray

    @property
    def mean_log_scale(self) -> float:
        return float(np.average(self.matrix @ self.coefficients, weights=self.rows.weights))

    def matrix_of(self, rows: Any) -> Any:
        if not is_traced(rows):
            return self.design.matrix_of(rows)
        if self.design.bases or np.shape(rows)[-1:] != np.shape(self.coefficients):
            raise TypeError(
                f"Traced rows must be one array with the {len(self.coefficients)} covariates on its last "
                "axis, and the fit may have no categories."
            )
        return rows

    def scales_at(self, rows: Any) -> Any:
        matrix = self.matrix_of(rows)
        with np.errstate(over="ignore"):
            return (xp if is_traced(matrix, self.coefficients) else np).exp(matrix @ self.coefficients)


def profile_of(rows: Observations, matrix: np.ndarray, minimum: float, tail: str) -> ProfileLikelihood:
    return ProfileLikelihood(less_minimum(rows, minimum), matrix, has_intercept=tail == "pareto")


def resumed(fit: Fit) -> tuple[ProfileLikelihood, Point | None]:
    """A fit's profile, and the point at which its search ended."""
    regression = fit.regression
    profile = profile_of(regression.rows, regression.matrix, fit.minimum, fit.tail)
    position = profile.position_of(regression.coefficients)
    centred = baselines.rescaled(fit._tested, np.exp(-profile.log_scale_at_zero(position)))
    return profile, profile.at(position, centred)


def baseline_at_zero(profile: ProfileLikelihood, point: Point) -> Fit:
    return baselines.rescaled(point.baseline, np.exp(profile.log_scale_at_zero(point.position)))
