"""From records to laws, through their own checks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import NON_NEGATIVE, checked
from phjax.laws.base import require_law
from phjax.laws.operations.pooled import Pool
from phjax.laws.operations.residual import Equilibrium, Residual, residual_of_any
from phjax.storage.schema import LAWS, MAY_BE_NULL, NESTS, numbers_in, opened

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
    if kind not in LAW_BUILDERS:
        raise ValueError(f"expected a law, found a {kind.__name__}.")
    return LAW_BUILDERS[kind](**fields)


def _law(kind: Any, fields: dict[str, np.ndarray]) -> Any:
    """Build a law. Its constructor checks the numbers, but its repairs of rounding must not alter them."""
    built = kind(**fields)
    # Beyond float64's rounding, as in a file written in float32 or by hand, the repair stands.
    if all(np.allclose(getattr(built, name), array, rtol=_REPAIR, atol=0) for name, array in fields.items()):
        return whole(kind._unchecked(**{name: jax.numpy.asarray(array) for name, array in fields.items()}))
    return built


def whole(item: Any) -> Any:
    """A file holds a parameter only once along an axis of a batch on which it is constant."""
    return item._spread() if item.batch_shape else item


def _part(name: str, value: Any) -> Any:
    if name == "laws":
        if not isinstance(value, list):
            raise ValueError(f"laws must be a list of laws, got {value!r:.80}.")
        return tuple(_part("law", item) for item in value)
    return (
        require_law(name, decoded_law(value)) if name in ("law", "body", "tail") else numbers_in(name, value)
    )


def _nest(kind: Any, fields: dict[str, Any]) -> Any:
    kind(**fields)
    arrays = {name: jax.numpy.asarray(part) for name, part in fields.items() if isinstance(part, np.ndarray)}
    return whole(kind._unchecked(**fields | arrays))


def ages_of(value: Any) -> jax.Array:
    return jax.numpy.asarray(checked("age", numbers_in("age", value), NON_NEGATIVE))


LAW_BUILDERS: dict[type, Callable[..., Any]] = {
    Pool: lambda laws: Pool(decoded_law(laws)),
    Equilibrium: lambda law: Equilibrium(require_law("law", decoded_law(law))),
    Residual: lambda law, age: residual_of_any(require_law("law", decoded_law(law)), ages_of(age)),
}
