"""Ruin of the surplus u + premium t - claims."""

from phjax.ruin.aftermath import capital_injections, deficit_cdf, time_moment
from phjax.ruin.functionals import claims_until_ruin, gerber_shiu, running_cost
from phjax.ruin.levels import passage_transform, reach_probability, scale_function
from phjax.ruin.lundberg import (
    adjustment_coefficient,
    ladder_matrix,
    lundberg_matrix,
    lundberg_roots,
    passage_matrix,
)
from phjax.ruin.probabilities import deficit, probability, time_transform
from phjax.ruin.severity import max_severity_at_ruin, max_severity_cdf, max_severity_mean, max_severity_std
from phjax.ruin.simulation import simulate
from phjax.ruin.targets import required_capital, required_premium

__all__ = [
    "adjustment_coefficient",
    "capital_injections",
    "claims_until_ruin",
    "deficit",
    "deficit_cdf",
    "gerber_shiu",
    "ladder_matrix",
    "lundberg_matrix",
    "lundberg_roots",
    "max_severity_at_ruin",
    "max_severity_cdf",
    "max_severity_mean",
    "max_severity_std",
    "passage_matrix",
    "passage_transform",
    "probability",
    "reach_probability",
    "required_capital",
    "required_premium",
    "running_cost",
    "scale_function",
    "simulate",
    "time_moment",
    "time_transform",
]
