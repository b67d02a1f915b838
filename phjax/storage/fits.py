"""From records to fits, and through `models` and `laws` to everything else."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, checked, one_of
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.counts import Counts
from phjax.fitting.estimation import single_number
from phjax.fitting.fitted_laws import TAILS, core
from phjax.fitting.histories import History
from phjax.fitting.observations import Observations
from phjax.fitting.rates import checked_exposure
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.simplex import FAMILIES
from phjax.fitting.structures import STRUCTURES
from phjax.laws.base import require_law
from phjax.laws.families import exponential
from phjax.laws.mixed import Spliced
from phjax.laws.pareto import MatrixPareto
from phjax.laws.phase_type import PhaseType
from phjax.markov import CompoundMarkov
from phjax.storage import models
from phjax.storage.laws import built_law
from phjax.storage.schema import numbers_in, opened


def decoded(record: Any, expected: type | None = None) -> Any:
    kind, fields = opened(record, expected)
    return _BUILDERS[kind](**fields) if kind in _BUILDERS else built_law(kind, fields)


def _counts(record: Any) -> Counts | None:
    return None if record is None else decoded(record, Counts)


def _checked_counts(**fields: Any) -> Counts:
    counts = Counts(**{name: numbers_in(name, value) for name, value in fields.items()})
    if any(column.shape != (counts.claims.size,) for column in counts) or not counts.claims.any():
        raise ValueError("the columns of the counts are empty or differ in length.")
    if np.any((counts.claims < 0) | (counts.years <= 0)) or not np.all(np.isfinite(counts)):
        raise ValueError("the counts hold an impossible row.")
    return counts


def _claims_fit(wait: Any, claims: Any, step: Any, period: Any, yearly: Any, arrivals: Any) -> ClaimsFit:
    is_text = (
        isinstance(period, list)
        and len(period) == 2
        and all(isinstance(part, str) for part in [step, *period])
    )
    if not is_text and (step, period) != (None, None):
        raise ValueError("step must be text, and period two pieces of text.")
    others = None if arrivals is None else decoded(arrivals)
    if (wait is None) != isinstance(others, ArrivalsFit | CountsFit) or None not in (wait, arrivals):
        raise ValueError("either wait must be a Fit, or arrivals an ArrivalsFit or a CountsFit.")
    timing = None if wait is None else decoded(wait, Fit)
    return ClaimsFit(timing, decoded(claims, Fit), step, period and tuple(period), _counts(yearly), others)


def _history(**fields: Any) -> History:
    rows = History(
        **{name: checked(name, numbers_in(name, value), NON_NEGATIVE) for name, value in fields.items()}
    )
    if any(column.shape != (rows.gaps.size,) for column in rows) or not rows.total or not rows.length:
        raise ValueError("the columns of the history are empty or differ in length.")
    if np.any(rows.claims % 1) or np.any((rows.widths == 0) & (rows.claims > (not rows.is_rounded))):
        raise ValueError("the history holds an impossible row.")
    return rows


def _arrivals_fit(converged: Any, observations: Any, orders: Any, **numbers: Any) -> ArrivalsFit:
    D0, D1, loglik, parameters = (
        numbers_in(name, numbers[name]) for name in ("D0", "D1", "loglik", "parameters")
    )
    CompoundMarkov(D0, D1, exponential(1.0))
    table = None if orders is None else numbers_in("orders", orders)
    if type(converged) is not bool or parameters.shape != (2 * D0.size,):
        raise ValueError(
            "converged must be true or false, and parameters twice as many as the entries of D0."
        )
    if table is not None and table.shape[1:] != (4,):
        raise ValueError("orders must have four columns.")
    return ArrivalsFit(D0, D1, loglik.item(), converged, parameters, decoded(observations, History), table)


def _counts_fit(family: Any, rate: Any, mixing: Any, loglik: Any, counts: Any, exposure: Any) -> CountsFit:
    return CountsFit(
        one_of("poisson", "negative_binomial")("family", family),
        single_number("rate", numbers_in("rate", rate), POSITIVE),
        single_number("mixing", numbers_in("mixing", mixing), NON_NEGATIVE),
        numbers_in("loglik", loglik).item(),
        decoded(counts, Counts),
        None if exposure is None else checked_exposure(models.decoded_curve(exposure)),
    )


def _observations(**fields: Any) -> Observations:
    rows = Observations(**{name: numbers_in(name, value) for name, value in fields.items()})
    if any(column.shape != (rows.lower.size,) for column in rows) or not rows.lower.size:
        raise ValueError("the columns of the observations are empty or differ in length.")
    if np.any((rows.upper < rows.lower) | (rows.weights <= 0) | (rows.truncated_at < 0)):
        raise ValueError("the observations hold an impossible row.")
    return rows


def _fit(
    law: Any,
    structure: Any,
    converged: Any,
    shapes: Any,
    degrees_of_freedom: Any,
    observations: Any,
    counts: Any,
    tail: Any,
    **numbers: Any,
) -> Fit:
    if type(converged) is not bool or any(type(n) is not int for n in [degrees_of_freedom, *(shapes or [])]):
        raise ValueError("converged must be true or false, and shapes and degrees_of_freedom whole numbers.")
    arrays: Any = {
        name: None if value is None and name in ("orders", "tails") else numbers_in(name, value)
        for name, value in numbers.items()
    }
    fitted, is_family = require_law("law", decoded(law)), one_of(*TAILS, "family")("tail", tail) == "family"
    one_of(*(FAMILIES if is_family else STRUCTURES))("structure", structure)
    within = FAMILIES[structure] if is_family else MatrixPareto if tail == "pareto" else PhaseType
    if type(core(fitted)) is not within or isinstance(fitted, Spliced) != (tail == "spliced"):
        raise ValueError(f"expected {within.__name__} in a fit with the tail {tail!r}, found {law!r:.80}.")
    return Fit(
        law=fitted,
        tail=tail,
        structure=structure,
        converged=converged,
        shapes=None if shapes is None else tuple(shapes),
        degrees_of_freedom=degrees_of_freedom,
        observations=decoded(observations, Observations),
        counts=_counts(counts),
        **arrays
        | {
            "loglik": arrays["loglik"].item(),
            "minimum": single_number("minimum", arrays["minimum"], NON_NEGATIVE),
        },
    )


_BUILDERS: dict[type, Callable[..., Any]] = {
    **models.BUILDERS,
    History: _history,
    ArrivalsFit: _arrivals_fit,
    CountsFit: _counts_fit,
    Observations: _observations,
    Fit: _fit,
    Counts: _checked_counts,
    ClaimsFit: _claims_fit,
}
