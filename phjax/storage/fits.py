"""From records to fits, and through `models` and `laws` to everything else."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core import limits
from phjax._core.arguments import FINITE, NON_NEGATIVE, POSITIVE, checked, flag, one_of, whole_number
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.arrivals.counts import Counts
from phjax.fitting.arrivals.rates import checked_exposure, exposed
from phjax.fitting.data.covariates import Design
from phjax.fitting.data.histories import History
from phjax.fitting.data.observations import Kind, Observations
from phjax.fitting.data.reporting import Reporting
from phjax.fitting.data.samples import Nils
from phjax.fitting.fitted_laws import MIXTURE, TAILS, core, without_nils
from phjax.fitting.named_families import FAMILIES
from phjax.fitting.phase_type.estimation import single_number
from phjax.fitting.phase_type.structures import STRUCTURES
from phjax.fitting.regression.effects import Regression
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.rivals import Rival
from phjax.fitting.tails import log_mixtures
from phjax.laws.base import require_law
from phjax.laws.families.heavy_tailed import LogNormal, Weibull
from phjax.laws.families.named_phase_types import exponential
from phjax.laws.families.pareto import MatrixPareto
from phjax.laws.operations.mixed import Mixture, Spliced
from phjax.laws.phase_type import PhaseType
from phjax.models.markov import CompoundMarkov
from phjax.storage import experience, models, programmes
from phjax.storage.laws import built_law
from phjax.storage.schema import numbers_in, opened


def decoded(record: Any, expected: type | None = None) -> Any:
    kind, fields = opened(record, expected)
    return _BUILDERS[kind](**fields) if kind in _BUILDERS else built_law(kind, fields)


def _if_any(record: Any, expected: type) -> Any:
    return None if record is None else decoded(record, expected)


def _checked_counts(**fields: Any) -> Counts:
    counts = Counts(**{name: numbers_in(name, value) for name, value in fields.items()})
    if any(column.shape != (counts.claims.size,) for column in counts) or not counts.claims.any():
        raise ValueError("the columns of the counts are empty or differ in length.")
    if np.any((counts.claims < 0) | (counts.years <= 0)) or not np.all(np.isfinite(counts)):
        raise ValueError("the counts hold an impossible row.")
    return counts


def _claims_fit(
    wait: Any, claims: Any, step: Any, period: Any, yearly: Any, arrivals: Any, reporting: Any
) -> ClaimsFit:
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
    if timing is not None and not isinstance(timing.law, PhaseType):
        raise ValueError("the waits must have a phase-type law.")
    amounts, years = decoded(claims, Fit), _if_any(reporting, Reporting)
    if amounts.regression is not None or bool(years and years.is_uneven) != (
        getattr(others, "seen", None) is not None
    ):
        raise ValueError("the fit of the amounts, the thresholds and the shares that were seen do not agree.")
    return ClaimsFit(timing, amounts, step, period and tuple(period), _if_any(yearly, Counts), others, years)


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
    if type(converged) is not bool or parameters.shape != (2 * D0.size,):
        raise ValueError(
            "converged must be true or false, and parameters twice as many as the entries of D0."
        )
    history = decoded(observations, History)
    return ArrivalsFit(D0, D1, loglik.item(), converged, parameters, history, _table("orders", orders))


def _counts_fit(
    family: Any, rate: Any, mixing: Any, loglik: Any, counts: Any, exposure: Any, seen: Any
) -> CountsFit:
    fit = CountsFit(
        one_of("poisson", "negative_binomial")("family", family),
        single_number("rate", numbers_in("rate", rate), POSITIVE),
        single_number("mixing", numbers_in("mixing", mixing), NON_NEGATIVE),
        numbers_in("loglik", loglik).item(),
        decoded(counts, Counts),
        None if exposure is None else checked_exposure(models.decoded_curve(exposure)),
        None if seen is None else numbers_in("seen", seen),
    )
    if fit.seen is not None and (
        fit.seen.shape != fit.counts.claims.shape or not np.isfinite(fit.seen).all() or fit.seen.min() <= 0
    ):
        raise ValueError("seen must hold a positive share for each of the counts.")
    exposed(fit.counts, fit.exposure)
    return fit


def _observations(**fields: Any) -> Observations:
    rows = Observations(**{name: numbers_in(name, value) for name, value in fields.items()})
    if any(column.shape != (rows.lower.size,) for column in rows) or not rows.lower.size:
        raise ValueError("the columns of the observations are empty or differ in length.")
    is_possible = (
        (rows.lower <= rows.upper)
        & (rows.weights > 0)
        & (rows.truncated_at >= 0)
        & np.isin(rows.kind, list(Kind))
        & ((rows.lower >= rows.truncated_at) | (rows.kind != Kind.PLAIN))
        & np.isfinite([rows.lower, rows.weights, rows.truncated_at]).all(0)
    )
    if not is_possible.all() or not np.isfinite(rows.upper).any():
        raise ValueError("the observations hold an impossible row.")
    return rows


def _number(name: str, value: Any) -> float:
    if (array := numbers_in(name, value)).ndim:
        raise ValueError(f"{name} must be one number, got {value!r:.80}.")
    return float(array)


def _vector(name: str, value: Any) -> np.ndarray:
    if (array := numbers_in(name, value)).ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a list of numbers, got {value!r:.80}.")
    return array


def _table(name: str, value: Any) -> np.ndarray | None:
    table = None if value is None else numbers_in(name, value)
    if table is not None and table.shape[1:] != (4,):
        raise ValueError(f"{name} must have four columns.")
    return table


def _rival(tail: Any, order: Any, is_rejected: Any, is_plausible: Any, **numbers: Any) -> Rival:
    loglik, aic, bic, far_quantile = (
        _number(n, numbers[n]) for n in ("loglik", "aic", "bic", "far_quantile")
    )
    if not far_quantile > 0:
        raise ValueError(f"far_quantile must be positive, got {far_quantile}.")
    return Rival(
        one_of(*TAILS)("tail", tail),
        whole_number("order", order, 1, limits.FIT_ORDER),
        loglik,
        aic,
        bic,
        far_quantile,
        flag("is_rejected", is_rejected),
        flag("is_plausible", is_plausible),
    )


def _fit(**fields: Any) -> Fit:
    shapes, rivals, tail = (
        fields["shapes"],
        fields["rivals"],
        one_of(*TAILS, "family")("tail", fields["tail"]),
    )
    whole_numbers = [fields["degrees_of_freedom"], *(shapes or [])]
    if type(fields["converged"]) is not bool or any(type(n) is not int or n < 1 for n in whole_numbers):
        raise ValueError("converged must be true or false, and shapes and degrees_of_freedom whole numbers.")
    structures = FAMILIES if tail == "family" else [MIXTURE] if tail in log_mixtures.FAMILIES else STRUCTURES
    fit = Fit(
        law=require_law("law", decoded(fields["law"])),
        loglik=_number("loglik", fields["loglik"]),
        converged=fields["converged"],
        history=_vector("history", fields["history"]),
        structure=one_of(*structures)("structure", fields["structure"]),
        parameters=checked("parameters", _vector("parameters", fields["parameters"]), FINITE),
        shapes=None if shapes is None else tuple(shapes),
        degrees_of_freedom=fields["degrees_of_freedom"],
        observations=decoded(fields["observations"], Observations),
        orders=_table("orders", fields["orders"]),
        counts=_if_any(fields["counts"], Counts),
        minimum=single_number("minimum", numbers_in("minimum", fields["minimum"]), NON_NEGATIVE),
        tail=tail,
        tails=_table("tails", fields["tails"]),
        rivals=None if rivals is None else tuple(decoded(one, Rival) for one in rivals),
        nils=_if_any(fields["nils"], Nils),
        regression=_if_any(fields["regression"], Regression),
    )
    _check_law(fit)
    _check_parameters(fit)
    if fit.rivals is not None and tail not in [one.tail for one in fit.rivals]:
        raise ValueError(f"the rivals lack the fit's own tail, {tail!r}.")
    rows = fit.observations if fit.regression is None else fit.regression.rows
    if fit.minimum > max(rows.lower.min(), 0):
        raise ValueError("the observations hold a value below the minimum.")
    return fit


def _regression(design: Any, coefficients: Any, rows: Any, matrix: Any) -> Regression:
    return experience.regression(decoded(design, Design), coefficients, decoded(rows, Observations), matrix)


def _check_law(fit: Fit) -> None:
    if (without_nils(fit.law) is fit.law) != (fit.nils is None):
        raise ValueError("the law must have an atom at 0 exactly if the fit has nil values.")
    kinds = {"pareto": MatrixPareto, "lognormal": LogNormal, "weibull": Weibull}
    within = FAMILIES[fit.structure] if fit.tail == "family" else kinds.get(fit.tail, PhaseType)
    inner = core(fit.law)
    components = inner.laws if isinstance(inner, Mixture) and fit.structure == MIXTURE else [inner]
    if {type(one) for one in components} != {within} or isinstance(without_nils(fit.law), Spliced) != (
        fit.tail == "spliced"
    ):
        raise ValueError(
            f"expected {within.__name__} in a fit with the tail {fit.tail!r}, found {fit.law!r:.80}."
        )


def _check_parameters(fit: Fit) -> None:
    """Check the number of free parameters, since a bootstrap starts from them."""
    if fit.tail == "family":
        size = 1 if fit.structure in ("Pareto", "Uniform") else 2
    elif fit.structure == MIXTURE:
        size = 3 * len(getattr(core(fit.law), "laws", [None]))
    elif fit.structure in ("erlang", "hypererlang"):
        size = 2 * len(fit.shapes) if fit.shapes and sum(fit.shapes) == fit.order else -1
    else:
        size = fit.order * (fit.order + 2 if fit.structure == "general" else 2) if fit.shapes is None else -1
    if len(fit.parameters) != size:
        raise ValueError(
            f"parameters and shapes are not those of a {fit.structure} law of order {fit.order}."
        )


_BUILDERS: dict[type, Callable[..., Any]] = {
    **models.BUILDERS,
    **programmes.BUILDERS,
    **experience.BUILDERS,
    Regression: _regression,
    History: _history,
    ArrivalsFit: _arrivals_fit,
    CountsFit: _counts_fit,
    Observations: _observations,
    Fit: _fit,
    Rival: _rival,
    Counts: _checked_counts,
    ClaimsFit: _claims_fit,
}
