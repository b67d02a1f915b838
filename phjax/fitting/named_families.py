"""Maximum likelihood in a named family.

The simplex method (Nelder and Mead, 1965) suits two parameters. It needs no derivative, and copes with the
edge of a support.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from phjax._core.compilation import jit
from phjax._core.namespace import xp
from phjax.fitting.data.observations import Observations, less_minimum
from phjax.fitting.fitted_laws import family_from_minimum
from phjax.fitting.likelihood import row_terms
from phjax.laws.base import Law
from phjax.laws.families.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.families.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.families.pareto import GeneralizedPareto, Pareto, Uniform
from phjax.laws.operations.closure import scale

# How far a free parameter may move from its start; a fit that ends near there is leaving its family.
_RANGE = 30.0
_STEP, _PRECISION, _FLAT, _MOST_EVALUATIONS = 0.3, 1e-8, 1e-13, 2000
_RESTARTS = 3


class _RowStatistics(NamedTuple):
    """Statistics of the rows, in units of their mean."""

    spread: Any  # of the logarithms
    median: Any
    least: Any
    most: Any


# From free parameters, which start at zero, to the law's own.
_FAMILIES: dict[type, Callable[[Any, _RowStatistics], dict[str, Any]]] = {
    LogNormal: lambda p, s: {
        "mu": xp.log(s.median) + s.spread * p[0] * (1 + abs(p[0])),
        "sigma": s.spread * xp.exp(p[1]),
    },
    Gamma: lambda p, s: {
        "shape": xp.exp(p[0]) / s.spread**2,
        "rate": xp.exp(p[0] - p[1] * s.spread) / s.spread**2,
    },
    Weibull: lambda p, s: {"shape": xp.exp(p[0]) / s.spread, "scale": s.median * xp.exp(p[1] * s.spread)},
    Lomax: lambda p, s: {"shape": 2 * xp.exp(p[0]), "scale": 2 * s.median * xp.exp(p[0] + p[1])},
    InverseGaussian: lambda p, s: {"mu": xp.exp(p[0] * s.spread), "lam": xp.exp(p[1]) / s.spread**2},
    FoldedNormal: lambda p, s: {
        "loc": s.median * abs(1 + p[0] * s.spread),
        "scale": s.spread * xp.exp(p[1]),
    },
    # Below a shape of -1 the likelihood is unbounded.
    GeneralizedPareto: lambda p, s: {
        "shape": 1.25 * xp.exp(p[0]) - 1,
        "scale": s.median * xp.exp(p[1]),
        "location": 0 * p[0],
    },
    Pareto: lambda p, s: {"shape": xp.exp(p[0]) / s.spread, "minimum": s.least},
    Uniform: lambda p, s: {"low": s.least, "high": s.most + (s.most - s.least) * (p[0] + _STEP) ** 2},
}
FAMILIES = {family.__name__: family for family in _FAMILIES}
STARTS_AT_THE_MINIMUM = (Pareto, Uniform)


class Fitted(NamedTuple):
    law: Law
    loglik: float
    converged: bool
    point: np.ndarray


def degrees_of_freedom(family: type, minimum: float) -> int:
    return 1 if family in STARTS_AT_THE_MINIMUM and minimum else 2


@functools.partial(jit, static_argnums=(0, 1))
def _loss(family: Any, are_exact: bool, point: Array, summary: _RowStatistics, rows: Any) -> Array:
    law = family._unchecked(**_FAMILIES[family](point, summary))
    terms = row_terms(law, rows.lower, None if are_exact else rows.upper, rows.truncated_at)
    loss = -xp.where(rows.weights > 0, terms, 0) @ rows.weights / rows.weights.sum()
    return xp.where(xp.isnan(loss) | (abs(point).max() > _RANGE), xp.inf, loss)


def fit_family(
    family: Any,
    rows: Observations,
    minimum: float,
    start: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> Fitted:
    """The fit. `weights` replace those of the rows and may be zero, so that every resample has one shape."""
    is_own = family in STARTS_AT_THE_MINIMUM
    data = rows if is_own else less_minimum(rows, minimum)
    unit = float(np.average(data.centres, weights=data.weights))
    data = data._replace(
        lower=data.lower / unit, upper=data.upper / unit, truncated_at=data.truncated_at / unit
    )
    logs = np.log(data.centres)
    centre = np.average(logs, weights=data.weights)
    spread = math.sqrt(np.average((logs - centre) ** 2, weights=data.weights)) or 1.0
    data = data._replace(weights=data.weights if weights is None else weights)
    seen = data.with_weights(data.weights)
    least = minimum / unit or (seen.lower.min() or seen.centres.min() * (family is Pareto))
    summary = _RowStatistics(spread, math.exp(centre), least, seen.lower.max() * (1 + _FLAT))
    are_exact, point = (
        bool(np.all(data.lower == data.upper)),
        np.zeros(2 - is_own) if start is None else start,
    )
    with jax.enable_x64(True):
        floors: Any = data.truncated_at if data.truncated_at.any() else None
        on_device = jax.device_put((summary, data._replace(truncated_at=floors)))
        for _ in range(_RESTARTS if start is None else 1):
            simplex = point + _STEP * np.eye(len(point) + 1, len(point), -1)
            options = {
                "initial_simplex": simplex,
                "xatol": _PRECISION,
                "fatol": _FLAT,
                "maxfev": _MOST_EVALUATIONS,
            }
            with np.errstate(invalid="ignore"):
                found = scipy.optimize.minimize(
                    lambda p: float(_loss(family, are_exact, p, *on_device)),
                    point,
                    method="Nelder-Mead",
                    options=options,
                )
            point = found.x
        fields = {name: float(value) for name, value in _FAMILIES[family](point, summary).items()}
    if not np.isfinite(found.fun):
        raise ValueError(
            f"No {family.__name__} law gives these data a likelihood that can be represented. "
            "Try another family."
        )
    law: Any = scale(family(**fields), unit)
    if minimum and is_own:
        # The change of unit must not round the start past the smallest value.
        law = Pareto(law.shape, minimum) if family is Pareto else Uniform(minimum, law.high)
    elif is_own:
        lowest = min(least * unit, rows.with_weights(data.weights).lower.min() or np.inf)
        law = Pareto(law.shape, lowest) if family is Pareto else Uniform(lowest, law.high)
    else:
        law = family_from_minimum(law, minimum)
    loglik = -found.fun * seen.total - seen.weights[seen.lower == seen.upper].sum() * math.log(unit)
    return Fitted(law, float(loglik), bool(abs(point).max() < _RANGE / 2), point)
