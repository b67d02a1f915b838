"""The law of the residuals, which is called the baseline: refitted to other residuals, or in another unit.

Both functions take and return a `Fit` without a minimum. They renew its law and parameters, and no more.
"""

import dataclasses
from typing import Any

import numpy as np

from phjax.fitting.data.observations import Observations
from phjax.fitting.fitted_laws import MIXTURE
from phjax.fitting.named_families import FAMILIES, fit_family
from phjax.fitting.phase_type.candidates import Candidate
from phjax.fitting.phase_type.polish import is_flat
from phjax.fitting.phase_type.search import PhaseTypeSearch, settled
from phjax.fitting.phase_type.terms import terms_of
from phjax.fitting.tails import log_mixtures, pareto_scale
from phjax.laws.families.pareto import MatrixPareto
from phjax.laws.operations.closure import scale
from phjax.laws.phase_type import PhaseType

Fit = Any  # `results.Fit`, whose module imports this one


def refitted(fit: Fit, rows: Observations) -> Fit | None:
    """The nearest maximum, or None if the rows have no likelihood there. A matrix-Pareto scale is held."""
    if fit.structure in FAMILIES:
        # Rows without a weight stay in, so that every resample has one shape.
        placed = rows._replace(weights=np.where(rows.weights > 0, rows.weights, rows.weights.mean()))
        law, _, converged, parameters = fit_family(
            FAMILIES[fit.structure], placed, 0.0, fit.parameters, rows.weights
        )
        return dataclasses.replace(fit, law=law, converged=converged, parameters=parameters)
    rows = rows.with_weights(rows.weights)
    if fit.structure == MIXTURE:
        mixture = log_mixtures.refitted(fit.tail, rows, fit.parameters, is_rough=False)
        law, converged, parameters = mixture.law(fit.tail), mixture.converged, mixture.parameters
    else:
        own_scale = float(fit.law.scale) if fit.tail == "pareto" else None
        found = _descended(
            fit._candidate(), rows if own_scale is None else pareto_scale.logarithms(rows, own_scale)[0]
        )
        if not np.isfinite(found.loss):
            return None
        found = found if own_scale is None else pareto_scale.pruned(found, rows.total)
        law = (
            PhaseType(*found.matrices()) if own_scale is None else MatrixPareto(*found.matrices(), own_scale)
        )
        converged, parameters = is_flat(found), found.parameters
    return dataclasses.replace(fit, law=law, converged=converged, parameters=parameters)


def _descended(candidate: Candidate, rows: Observations) -> Candidate:
    search = PhaseTypeSearch(rows, ())
    unit = search.data_summary.unit
    nearly = search.persist(candidate.rescaled(1 / unit))
    return settled(nearly, search, terms_of(rows, unit))[0].rescaled(unit)


def rescaled(fit: Fit, factor: float) -> Fit:
    """The parameters of a named family or a matrix-Pareto law do not depend on the unit."""
    if fit.structure == MIXTURE:
        moved = log_mixtures.LogMixture(fit.parameters, fit.loglik, fit.converged).rescaled(factor)
        return dataclasses.replace(fit, law=moved.law(fit.tail), parameters=moved.parameters)
    parameters = fit._candidate().rescaled(factor).parameters if fit.tail == "exponential" else fit.parameters
    return dataclasses.replace(fit, law=scale(fit.law, factor), parameters=parameters)
