"""The format: its types and fields, its versions, and the checks that every record passes."""

from typing import Any

import numpy as np

from phjax._core.pytree import Immutable
from phjax._core.table import Table
from phjax.aggregate.total import Total
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.arrivals.counts import Counts
from phjax.fitting.data.covariates import Design
from phjax.fitting.data.histories import History
from phjax.fitting.data.observations import Observations
from phjax.fitting.data.reporting import Reporting
from phjax.fitting.data.samples import Nils
from phjax.fitting.regression.effects import Regression
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.rivals import Rival
from phjax.laws.discrete import DiscretePhaseType
from phjax.laws.families.burr import Burr
from phjax.laws.families.damage_ratios import MBBEFD, Beta
from phjax.laws.families.empirical import Empirical
from phjax.laws.families.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.families.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.families.pareto import GeneralizedPareto, MatrixPareto, Pareto, Uniform
from phjax.laws.operations.mixed import Mixture, Spliced
from phjax.laws.operations.modified import Layered, Scaled, Shifted, Truncated
from phjax.laws.operations.pooled import Pool
from phjax.laws.operations.residual import Equilibrium, Residual
from phjax.laws.operations.treaties import Ceded, CededToTower, NetOfTower, Retained
from phjax.laws.phase_type import PhaseType
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.counted import CompoundCount
from phjax.models.curves import Curve
from phjax.models.markov import CompoundMarkov
from phjax.models.poisson import CompoundPoisson
from phjax.models.portfolio import Portfolio
from phjax.models.scenarios import Scenarios
from phjax.pricing.distortions import FAMILIES
from phjax.reinsurance.layers import Layer

FORMAT_VERSION = 7
# Far more than any model needs, and far less than exhausts Python's stack.
DEEPEST = 32

# These names and fields are the format. Changing one needs a new version and a migration.
LAWS: dict[type, tuple[str, ...]] = {
    PhaseType: ("alpha", "T"),
    DiscretePhaseType: ("alpha", "P"),
    Gamma: ("shape", "rate"),
    InverseGaussian: ("mu", "lam"),
    FoldedNormal: ("loc", "scale"),
    LogNormal: ("mu", "sigma"),
    Weibull: ("shape", "scale"),
    Lomax: ("shape", "scale"),
    Uniform: ("low", "high"),
    Pareto: ("shape", "minimum"),
    GeneralizedPareto: ("shape", "scale", "location"),
    MatrixPareto: ("alpha", "T", "scale"),
    Empirical: ("values", "weights"),
    Burr: ("c", "d", "scale"),
    Beta: ("a", "b", "scale"),
    MBBEFD: ("b", "g", "limit"),
}
# Laws that hold others.
NESTS: dict[type, tuple[str, ...]] = {
    Shifted: ("law", "amount"),
    Scaled: ("law", "factor"),
    Layered: ("law", "attachment", "limit"),
    Truncated: ("law", "lower", "upper"),
    Mixture: ("probs", "laws"),
    Spliced: ("body", "tail", "threshold", "tail_probability"),
    Ceded: ("law", "retention", "limit", "share"),
    Retained: ("law", "retention", "limit", "share"),
    CededToTower: ("law", "retention", "limit", "share"),
    NetOfTower: ("law", "retention", "limit", "share"),
}
MAY_BE_NULL = {(kind, name) for kind in (Ceded, Retained) for name in ("limit", "share")}
FIELDS: dict[type, tuple[str, ...]] = (
    LAWS
    | NESTS
    | {
        Equilibrium: ("law",),
        Residual: ("law", "age"),
        CompoundRenewal: ("wait", "claims", "start", "first_wait", "age"),
        Curve: ("times", "values", "period"),
        CompoundPoisson: ("rate", "claims", "mixing", "mixing_period"),
        CompoundMarkov: ("D0", "D1", "claims", "initial"),
        Portfolio: ("names", "models", "mixing"),
        Pool: ("laws",),
        CompoundCount: ("count", "claims"),
        Total: ("model", "t", "delta"),
        Layer: ("retention", "limit", "share", "aggregate_deductible", "reinstatement_rates"),
        Scenarios: ("names", "columns", "weights", "reinstatement_premiums"),
        Table: ("columns", "rows", "values"),
        **dict.fromkeys(FAMILIES.values(), ("parameter",)),
        Observations: ("lower", "upper", "truncated_at", "kind", "weights"),
        Fit: (
            "law",
            "loglik",
            "converged",
            "history",
            "structure",
            "parameters",
            "shapes",
            "degrees_of_freedom",
            "observations",
            "orders",
            "counts",
            "minimum",
            "tail",
            "tails",
            "rivals",
            "nils",
            "regression",
        ),
        Nils: ("weight", "among"),
        Regression: ("design", "coefficients", "rows", "matrix"),
        Design: ("columns",),
        Reporting: ("years", "starts", "factors", "thresholds", "claims", "smallest", "today"),
        Rival: ("tail", "order", "loglik", "aic", "bic", "far_quantile", "is_rejected", "is_plausible"),
        Counts: ("claims", "years"),
        History: ("gaps", "widths", "claims"),
        ArrivalsFit: ("D0", "D1", "loglik", "converged", "parameters", "observations", "orders"),
        CountsFit: ("family", "rate", "mixing", "loglik", "counts", "exposure", "seen"),
        ClaimsFit: ("wait", "claims", "step", "period", "yearly", "arrivals", "reporting"),
    }
)
# The fields that each version added, with the values that they have in an older file.
_ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {"Fit": {"counts": None}, "ClaimsFit": {"step": None, "period": None, "yearly": None}},
    3: {"Fit": {"minimum": 0.0, "tail": "exponential", "tails": None}},
    5: {"ClaimsFit": {"arrivals": None}},
    6: {"Fit": {"rivals": None}, "Portfolio": {"mixing": None}},
    7: {
        "CompoundPoisson": {"mixing_period": None},
        "Fit": {"nils": None, "regression": None},
        "CountsFit": {"seen": None},
        "ClaimsFit": {"reporting": None},
    },
}
NAMES = {kind: kind.__name__ for kind in FIELDS} | {Layered: "Layer", Layer: "TreatyLayer"}
_TYPES = {name: kind for kind, name in NAMES.items()}


def check_depth(nest: Any) -> None:
    """Refuse a nest that is too deep. It works level by level, before anything recurses into it."""

    def parts(item: Any) -> list[Any]:
        fields = item._fields() if isinstance(item, Immutable) else item
        inner = (
            fields.values()
            if isinstance(fields, dict)
            else fields
            if isinstance(fields, list | tuple)
            else ()
        )
        return [part for part in inner if isinstance(part, dict | list | tuple | Immutable)]

    level = [nest]
    for _ in range(DEEPEST):
        level = [part for item in level for part in parts(item)]
    if level:
        raise ValueError(f"it is nested more than {DEEPEST} deep.")


def migrated(record: Any, version: int) -> Any:
    if isinstance(record, list) and any(isinstance(item, dict) for item in record):
        return [migrated(item, version) for item in record]
    if not isinstance(record, dict):
        return record
    added = [fields.get(str(record.get("type")), {}) for since, fields in _ADDED.items() if since > version]
    return {name: value for fields in added for name, value in fields.items()} | {
        name: migrated(value, version) for name, value in record.items()
    }


def opened(record: Any, expected: type | None = None) -> tuple[type, dict[str, Any]]:
    """The type and the fields of a record."""
    kind = _TYPES.get(str(record.get("type"))) if isinstance(record, dict) else None
    if kind is None or (expected is not None and kind is not expected):
        raise ValueError(
            f"expected {expected.__name__ if expected else 'a law, a model or a fit'}, found {record!r:.80}."
        )
    fields = {name: value for name, value in record.items() if name != "type"}
    if odd := set(fields) ^ set(FIELDS[kind]):
        raise ValueError(f"{NAMES[kind]} has a missing or unknown field: {', '.join(sorted(odd))}.")
    return kind, fields


def names_in(what: str, names: Any, items: Any) -> dict[str, Any]:
    if not (isinstance(names, list) and isinstance(items, list) and len(names) == len(items)):
        raise ValueError(f"the names and the {what} must be lists of one length.")
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"the names of the {what} must be distinct texts, got {names!r:.80}.")
    return dict(zip(names, items, strict=True))


def numbers_in(name: str, value: Any) -> np.ndarray:
    array = np.array(value, dtype=object)
    if not all(type(item) in (int, float) or item in ("inf", "-inf") for item in array.flat):
        raise ValueError(f"{name} must hold numbers alone, in rows of equal length, got {value!r:.80}.")
    if np.isnan(numbers := array.astype(float)).any():
        raise ValueError(f"{name} holds NaN.")
    return numbers
