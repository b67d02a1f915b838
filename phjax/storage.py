"""Laws, models and fits as JSON. Loading builds them through their own checks and runs no code."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import NON_NEGATIVE, checked, is_traced, one_of
from phjax._core.files import replace_file
from phjax._core.pytree import Immutable
from phjax.fitting.counts import Counts
from phjax.fitting.estimation import single_number
from phjax.fitting.fitted_laws import core
from phjax.fitting.observations import Observations
from phjax.fitting.results import TAILS, ClaimsFit, Fit
from phjax.fitting.simplex import FAMILIES
from phjax.fitting.structures import STRUCTURES
from phjax.laws.base import require_law
from phjax.laws.discrete import DiscretePhaseType
from phjax.laws.empirical import Empirical
from phjax.laws.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.mixed import Mixture, Spliced
from phjax.laws.modified import Layer, Scaled, Shifted, Truncated
from phjax.laws.pareto import GeneralizedPareto, MatrixPareto, Pareto, Uniform
from phjax.laws.phase_type import PhaseType
from phjax.laws.residual import Equilibrium, Residual
from phjax.model import CompoundRenewal

FORMAT_VERSION = 3
# Far more than any model needs, and far less than exhausts Python's stack.
_DEEPEST = 32

# These names and fields are the format. Changing one needs a new version and a migration.
_LAWS: dict[type, tuple[str, ...]] = {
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
}
# Laws that hold others.
_NESTS: dict[type, tuple[str, ...]] = {
    Shifted: ("law", "amount"),
    Scaled: ("law", "factor"),
    Layer: ("law", "attachment", "limit"),
    Truncated: ("law", "lower", "upper"),
    Mixture: ("probs", "laws"),
    Spliced: ("body", "tail", "threshold", "tail_probability"),
}
# Those whose first field is a vector.
_WITH_VECTORS = (PhaseType, DiscretePhaseType, MatrixPareto, Empirical, Mixture)
_FIELDS: dict[type, tuple[str, ...]] = (
    _LAWS
    | _NESTS
    | {
        Equilibrium: ("law",),
        Residual: ("law", "age"),
        CompoundRenewal: ("wait", "claims", "start", "first_wait", "age"),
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
        ),
        Counts: ("claims", "years"),
        ClaimsFit: ("wait", "claims", "step", "period", "yearly"),
    }
)
# The fields that each version added, with the values that they have in an older file.
_ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {"Fit": {"counts": None}, "ClaimsFit": {"step": None, "period": None, "yearly": None}},
    3: {"Fit": {"minimum": 0.0, "tail": "exponential", "tails": None}},
}
_TYPES = {kind.__name__: kind for kind in _FIELDS}
_REPAIR = 1e-12  # relative; a constructor may move saved parameters by no more than rounding


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a law, a model or a fit as JSON, exactly. The file is replaced whole or not at all.

    A fit holds its data, so its file does too.

    >>> ph.save("claims.json", ph.Gamma(2.0, 0.5))
    >>> ph.load("claims.json")
    Gamma(shape=2, rate=0.5)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {path!r:.80}. The call is save(path, obj).")
    try:
        _check_depth(obj)
        document = {"format": "phjax", "version": FORMAT_VERSION, "object": _encode_object(obj)}
        _check_depth(document["object"])
        text = json.dumps(document, allow_nan=False) + "\n"
        _decode(json.loads(text)["object"])
    except ValueError as error:
        raise ValueError(f"obj was not saved, since it could not be loaded again: {error}") from error
    replace_file(path, text)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this or any earlier release.

    >>> ph.save("model.json", ph.CompoundRenewal(ph.exponential(2.0), ph.Lomax(3.0, 1.0)))
    >>> ph.load("model.json").claims
    Lomax(shape=3, scale=1)
    """
    content = Path(path).read_bytes()
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ValueError(f"{path} is damaged: it is nested more than {_DEEPEST} deep.") from None
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is no phjax file: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != "phjax":
        raise ValueError(f'{path} is no phjax file: it lacks "format": "phjax".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this phjax reads up to {FORMAT_VERSION}. "
            "Upgrade to a newer phjax."
        )
    try:
        _check_depth(document.get("object"))
        return _decode(_migrated(document.get("object"), version))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _check_depth(nest: Any) -> None:
    """Level by level, before anything recurses into a record or a law."""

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
    for _ in range(_DEEPEST):
        level = [part for item in level for part in parts(item)]
    if level:
        raise ValueError(f"it is nested more than {_DEEPEST} deep.")


def _migrated(record: Any, version: int) -> Any:
    if not isinstance(record, dict):
        return record
    added = [fields.get(str(record.get("type")), {}) for since, fields in _ADDED.items() if since > version]
    return {name: value for fields in added for name, value in fields.items()} | {
        name: _migrated(value, version) for name, value in record.items()
    }


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("a field is repeated")
    return fields


def _encode_object(obj: Any) -> dict[str, Any]:
    if type(obj) not in _FIELDS:
        raise TypeError(
            f"obj must be a built-in law, a model or a fit, got {type(obj).__name__}. "
            "For a law of your own, keep its parameters instead."
        )
    if is_traced(obj):
        raise TypeError("obj is traced. Save it outside jit, vmap and grad.")
    prefix = {"start": "_", "first_wait": "_", "age": "_"} if isinstance(obj, CompoundRenewal) else {}
    return {"type": type(obj).__name__} | {
        name: _encode(getattr(obj, prefix.get(name, "") + name)) for name in _FIELDS[type(obj)]
    }


def _encode(value: Any) -> Any:
    if type(value) is tuple and any(isinstance(item, Immutable) for item in value):
        return [_encode_object(item) for item in value]
    if value is None or isinstance(value, str | bool | int) or type(value) is tuple:
        return value
    if not isinstance(value, float | np.generic | np.ndarray | jax.Array):
        return _encode_object(value)
    array = np.asarray(value)
    # JSON has no infinity, and the upper end of a censored row needs one.
    return (
        np.where(np.isinf(array), array.astype(str).astype(object), array.astype(object)).tolist()
        if np.isinf(array).any()
        else array.tolist()
    )


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.array(value, dtype=object)
    if not all(type(item) in (int, float) or item in ("inf", "-inf") for item in array.flat):
        raise ValueError(f"{name} must hold numbers alone, in rows of equal length, got {value!r:.80}.")
    if np.isnan(numbers := array.astype(float)).any():
        raise ValueError(f"{name} holds NaN.")
    return numbers


def _decode(record: Any, expected: type | None = None) -> Any:
    kind = _TYPES.get(str(record.get("type"))) if isinstance(record, dict) else None
    if kind is None or (expected is not None and kind is not expected):
        raise ValueError(
            f"expected {expected.__name__ if expected else 'a law, a model or a fit'}, found {record!r:.80}."
        )
    fields = {name: value for name, value in record.items() if name != "type"}
    if odd := set(fields) ^ set(_FIELDS[kind]):
        raise ValueError(f"{kind.__name__} has a missing or unknown field: {', '.join(sorted(odd))}.")
    if kind in _LAWS:
        return _law(kind, {name: _numbers(name, fields[name]) for name in _LAWS[kind]})
    if kind in _NESTS:
        return _nest(kind, {name: _part(name, fields[name]) for name in _NESTS[kind]})
    return _BUILDERS[kind](**fields)


def _law(kind: Any, fields: dict[str, np.ndarray]) -> Any:
    """The constructor checks the numbers, but its repairs of rounding must not alter them."""
    first = next(iter(fields.values()))
    batch = first.shape[: max(first.ndim - (kind in _WITH_VECTORS), 0)]
    if 0 in batch or any(array.shape[: len(batch)] != batch for array in fields.values()):
        raise ValueError(f"the shapes in {kind.__name__} disagree.")
    for index in np.ndindex(batch):
        built = kind(**{name: array[index] for name, array in fields.items()})
        # Beyond float64's rounding, as in a file written in float32 or by hand, the repair stands.
        if not batch and not all(
            np.allclose(getattr(built, name), array, rtol=_REPAIR, atol=0) for name, array in fields.items()
        ):
            return built
    return kind._unchecked(**{name: jax.numpy.asarray(array) for name, array in fields.items()})


def _part(name: str, value: Any) -> Any:
    if name == "laws":
        if not isinstance(value, list):
            raise ValueError(f"laws must be a list of laws, got {value!r:.80}.")
        return tuple(_part("law", item) for item in value)
    return require_law(name, _decode(value)) if name in ("law", "body", "tail") else _numbers(name, value)


def _nest(kind: Any, fields: dict[str, Any]) -> Any:
    law = kind._unchecked(**{name: jax.tree.map(jax.numpy.asarray, part) for name, part in fields.items()})
    batch = _batch_shape(law)
    shapes = {_batch_shape(child) for child in law._children()}
    shapes |= {
        np.shape(part)[: -1 if name == "probs" else None]
        for name, part in fields.items()
        if isinstance(part, np.ndarray)
    }
    if shapes != {batch} or 0 in batch:
        raise ValueError(f"the shapes in {kind.__name__} disagree.")
    for one in _members(law):
        kind(**one._fields())
    return law


def _model(wait: Any, claims: Any, start: Any, first_wait: Any, age: Any) -> CompoundRenewal:
    one_of("ordinary", "delayed", "stationary", "aged")("start", start)
    if (first_wait is not None) != (start == "delayed") or (age is not None) != (start == "aged"):
        raise ValueError(f"first_wait and age do not agree with the start {start!r}.")
    model = CompoundRenewal(
        _decode(wait), _decode(claims), None if first_wait is None else _decode(first_wait)
    )
    if start == "aged":
        return model._restarted("aged", _ages(age, model.wait))
    if start == "stationary":
        for one in _members(model.wait):
            CompoundRenewal(one, one).stationary()
        return model._restarted("stationary", None)
    return model


def _members(law: Any) -> list[Any]:
    """The laws of a batch, or the one law."""
    return [
        jax.tree.map(lambda leaf, i=i: leaf[i], jax.device_get(law)) for i in np.ndindex(_batch_shape(law))
    ]


def _batch_shape(law: Any) -> tuple[int, ...]:
    first = next(iter(law._fields().values()))
    if isinstance(first, Immutable):
        return _batch_shape(first)
    return np.shape(first)[: -1 if isinstance(law, _WITH_VECTORS) else None]


def _ages(value: Any, law: Any) -> jax.Array:
    ages = checked("age", _numbers("age", value), NON_NEGATIVE)
    if ages.shape != _batch_shape(law):
        raise ValueError(f"age has shape {ages.shape}, and the batch of laws {_batch_shape(law)}.")
    return jax.numpy.asarray(ages)


def _residual(law: Any, age: Any) -> Residual:
    whole = require_law("law", _decode(law))
    return Residual(whole, _ages(age, whole))


def _counts(record: Any) -> Counts | None:
    return None if record is None else _decode(record, Counts)


def _checked_counts(**fields: Any) -> Counts:
    counts = Counts(**{name: _numbers(name, value) for name, value in fields.items()})
    if any(column.shape != (counts.claims.size,) for column in counts) or not counts.claims.any():
        raise ValueError("the columns of the counts are empty or differ in length.")
    if np.any((counts.claims < 0) | (counts.years <= 0)) or not np.all(np.isfinite(counts)):
        raise ValueError("the counts hold an impossible row.")
    return counts


def _claims_fit(wait: Any, claims: Any, step: Any, period: Any, yearly: Any) -> ClaimsFit:
    is_text = (
        isinstance(period, list)
        and len(period) == 2
        and all(isinstance(part, str) for part in [step, *period])
    )
    if not is_text and (step, period) != (None, None):
        raise ValueError("step must be text, and period two pieces of text.")
    return ClaimsFit(
        _decode(wait, Fit), _decode(claims, Fit), step, period and tuple(period), _counts(yearly)
    )


def _observations(**fields: Any) -> Observations:
    rows = Observations(**{name: _numbers(name, value) for name, value in fields.items()})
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
        name: None if value is None and name in ("orders", "tails") else _numbers(name, value)
        for name, value in numbers.items()
    }
    fitted, is_family = require_law("law", _decode(law)), one_of(*TAILS, "family")("tail", tail) == "family"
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
        observations=_decode(observations, Observations),
        counts=_counts(counts),
        **arrays
        | {
            "loglik": arrays["loglik"].item(),
            "minimum": single_number("minimum", arrays["minimum"], NON_NEGATIVE),
        },
    )


_BUILDERS: dict[type, Callable[..., Any]] = {
    Equilibrium: lambda law: Equilibrium(require_law("law", _decode(law))),
    Residual: _residual,
    CompoundRenewal: _model,
    Observations: _observations,
    Fit: _fit,
    Counts: _checked_counts,
    ClaimsFit: _claims_fit,
}
