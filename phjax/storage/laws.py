"""From records to laws, through their own checks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import NON_NEGATIVE, checked
from phjax._core.pytree import Immutable
from phjax.laws.base import require_law
from phjax.laws.operations.residual import Equilibrium, Residual
from phjax.storage.schema import LAWS, MAY_BE_NULL, NESTS, WITH_VECTORS, numbers_in, opened

_REPAIR = 1e-12  # relative; a constructor may move saved parameters by no more than rounding


def decoded_law(record: Any) -> Any:
    return built_law(*opened(record))


def built_law(kind: type, fields: dict[str, Any]) -> Any:
    if kind in LAWS:
        return _law(kind, {name: numbers_in(name, fields[name]) for name in LAWS[kind]})
    if kind in NESTS:
        absent = {name for name in fields if fields[name] is None and (kind, name) in MAY_BE_NULL}
        return _nest(
            kind, {name: None if name in absent else _part(name, fields[name]) for name in NESTS[kind]}
        )
    if kind not in _BUILDERS:
        raise ValueError(f"expected a law, found a {kind.__name__}.")
    return _BUILDERS[kind](**fields)


def _law(kind: Any, fields: dict[str, np.ndarray]) -> Any:
    """Build a law. Its constructor checks the numbers, but its repairs of rounding must not alter them."""
    first = next(iter(fields.values()))
    batch = first.shape[: max(first.ndim - (kind in WITH_VECTORS), 0)]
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
    return (
        require_law(name, decoded_law(value)) if name in ("law", "body", "tail") else numbers_in(name, value)
    )


def _nest(kind: Any, fields: dict[str, Any]) -> Any:
    law = kind._unchecked(**{name: jax.tree.map(jax.numpy.asarray, part) for name, part in fields.items()})
    batch = batch_shape(law)
    shapes = {batch_shape(child) for child in law._children()}
    shapes |= {
        np.shape(part)[: -1 if name == "probs" else None]
        for name, part in fields.items()
        if isinstance(part, np.ndarray)
    }
    if shapes != {batch} or 0 in batch:
        raise ValueError(f"the shapes in {kind.__name__} disagree.")
    for one in members(law):
        kind(**one._fields())
    return law


def members(law: Any, batch: tuple[int, ...] | None = None) -> list[Any]:
    """The laws of a batch, or the one law."""
    return [
        jax.tree.map(lambda leaf, i=i: leaf[i], jax.device_get(law))
        for i in np.ndindex(batch_shape(law) if batch is None else batch)
    ]


def batch_shape(law: Any) -> tuple[int, ...]:
    first = next(iter(law._fields().values()))
    if isinstance(first, Immutable):
        return batch_shape(first)
    return np.shape(first)[: -1 if isinstance(law, WITH_VECTORS) else None]


def ages_of(value: Any, law: Any) -> jax.Array:
    ages = checked("age", numbers_in("age", value), NON_NEGATIVE)
    if ages.shape != batch_shape(law):
        raise ValueError(f"age has shape {ages.shape}, and the batch of laws {batch_shape(law)}.")
    return jax.numpy.asarray(ages)


def _residual(law: Any, age: Any) -> Residual:
    whole = require_law("law", decoded_law(law))
    return Residual(whole, ages_of(age, whole))


_BUILDERS: dict[type, Callable[..., Any]] = {
    Equilibrium: lambda law: Equilibrium(require_law("law", decoded_law(law))),
    Residual: _residual,
}
