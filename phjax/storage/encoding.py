"""From objects to records."""

from typing import Any

import jax
import numpy as np

from phjax._core.arguments import is_traced
from phjax._core.pytree import Immutable
from phjax._core.table import Table
from phjax.fitting.rivals import Rival
from phjax.laws.marks import Marks
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.poisson import CompoundPoisson
from phjax.models.portfolio import Portfolio
from phjax.models.scenarios import Scenarios
from phjax.storage.schema import FIELDS, NAMES

_PRIVATE = {
    CompoundRenewal: ("start", "first_wait", "age"),
    CompoundPoisson: ("mixing", "mixing_period"),
    Portfolio: ("names", "models", "mixing"),
    Scenarios: ("columns", "reinstatement_premiums"),
    Table: ("values",),
}


def encoded(obj: Any) -> dict[str, Any]:
    return _record(_without_repeats(obj))


def _without_repeats(obj: Any) -> Any:
    """A batch with each constant parameter held once, unless that would lose its shape."""
    if not isinstance(obj, Immutable) or is_traced(obj) or not obj.batch_shape:
        return obj
    if 0 in obj.batch_shape:
        raise ValueError(f"it is an empty batch, of shape {obj.batch_shape}.")
    return compact if (compact := obj._compact()).batch_shape == obj.batch_shape else obj


def _record(obj: Any) -> dict[str, Any]:
    if type(obj) not in FIELDS:
        raise TypeError(
            "obj must be a built-in law, a curve, a model, a fit, a layer, a distortion, scenarios or a "
            f"table, got {type(obj).__name__}. "
            "For a law of your own, keep its parameters instead."
        )
    if is_traced(obj):
        raise TypeError("obj is traced. Save it outside jit, vmap and grad.")
    private = _PRIVATE.get(type(obj), ())
    return {"type": NAMES[type(obj)]} | {
        name: _encode(getattr(obj, "_" * (name in private) + name)) for name in FIELDS[type(obj)]
    }


def _encode(value: Any) -> Any:
    if type(value) in (tuple, Marks) and any(isinstance(item, Immutable | Rival) for item in value):
        return [_record(item) for item in value]
    if type(value) is tuple and any(isinstance(item, np.ndarray | jax.Array) for item in value):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, str | bool | int) or type(value) is tuple:
        return value
    if not isinstance(value, float | np.generic | np.ndarray | jax.Array):
        return _record(value)
    array = np.asarray(value)
    # JSON has no infinity, and the upper end of a censored row needs one.
    return (
        np.where(~np.isfinite(array), array.astype(str).astype(object), array.astype(object)).tolist()
        if not np.isfinite(array).all()
        else array.tolist()
    )
