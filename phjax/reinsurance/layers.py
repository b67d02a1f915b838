"""The terms of a layer, and a list of layers as a tower."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import NON_NEGATIVE, Numeric, as_array, is_traced, parameter, refused_elements
from phjax._core.batches import common_batch_shape
from phjax._core.namespace import xp
from phjax._core.printing import describe
from phjax._core.pytree import Immutable
from phjax.laws.chains import library
from phjax.laws.operations.treaties import TERMS, most_ceded

# Slips seldom ask more than 200% of the premium.
REINSTATEMENT_RATE = NON_NEGATIVE.likely_percent_from(5)
_DEDUCTIBLE = NON_NEGATIVE.to_first_order_at(0)


class Layer(Immutable):
    """An excess-of-loss layer: on each claim X it covers min(max(X - `retention`, 0), `limit`).

    The term's total, less `aggregate_deductible`, is paid up to one limit and one more for each
    reinstatement, times `share`. `reinstatement_rates` has the price of each, as a multiple of the initial
    premium, pro rata to the amount. `[]` is no reinstatement, and None is unlimited and free.

    >>> ph.reinsurance.Layer(retention=4.0, limit=4.0, reinstatement_rates=[0.0, 1.0])
    Layer(retention=4, limit=4, reinstatement_rates=[0, 1])
    """

    retention: Array
    limit: Array
    share: Array
    aggregate_deductible: Array
    reinstatement_rates: Array | None

    _event_ranks: ClassVar[dict[str, int]] = dict.fromkeys([*TERMS, "aggregate_deductible"], 0) | {
        "reinstatement_rates": 1
    }

    def __init__(
        self,
        *,
        retention: Numeric,
        limit: Numeric = math.inf,
        share: Numeric = 1.0,
        aggregate_deductible: Numeric = 0.0,
        reinstatement_rates: Numeric = None,
    ) -> None:
        for name, value in zip(TERMS, (retention, limit, share), strict=True):
            setattr(self, name, parameter(name, value, TERMS[name]))
        self.aggregate_deductible = parameter("aggregate_deductible", aggregate_deductible, _DEDUCTIBLE)
        self.reinstatement_rates = (
            None if reinstatement_rates is None else _rates(reinstatement_rates, self.limit)
        )

    def _has_aggregate_terms(self) -> bool:
        deductible = self.aggregate_deductible
        return (
            self.reinstatement_rates is not None
            or is_traced(deductible)
            or bool(np.any(np.asarray(deductible)))
        )

    def _aggregate_limit(self) -> Any:
        limit = library(self.limit).asarray(self.limit)
        return (
            np.inf if self.reinstatement_rates is None else limit * (self.reinstatement_rates.shape[-1] + 1)
        )

    def _valid(self) -> Array:
        holds = [domain.holds(getattr(self, name)) for name, domain in TERMS.items()]
        if (rates := self.reinstatement_rates) is not None:
            holds.append(NON_NEGATIVE.holds(rates).all() & (self.limit < xp.inf))
        return xp.all(xp.array([*holds, NON_NEGATIVE.holds(self.aggregate_deductible)]))

    def _text(self) -> str:
        usual = {"limit": np.inf, "share": 1, "aggregate_deductible": 0}
        shown = {
            name: value
            for name, value in self._fields().items()
            if name not in usual or is_traced(value) or np.any(np.asarray(value) != usual[name])
        }
        return describe("Layer", shown)


def _rates(given: Numeric, limit: Any) -> Array:
    if not as_array("reinstatement_rates", given).ndim:
        raise ValueError(
            "reinstatement_rates must be a list with a rate for each reinstatement, such as [1.0, 1.0] for "
            f"two at 100%, got {given!r:.80}."
        )
    rates = parameter("reinstatement_rates", given, REINSTATEMENT_RATE, 1)
    limits.check_size("The number of reinstatements", rates.shape[-1], limits.LAYERS, "None is unlimited.")
    for _, at in () if is_traced(limit) else refused_elements(limit == np.inf):
        raise ValueError(f"{at}reinstatement_rates need a limit, since it is the limit that they restore.")
    return rates


def require_layer(name: str, value: Any) -> Layer:
    if not isinstance(value, Layer):
        raise TypeError(f"{name} must be a phjax.reinsurance.Layer, got {value!r:.80}.")
    return value


def named_layers(layers: Any) -> dict[str, Layer]:
    """From one layer, a list or a dict. Those without a name are "layer 1" and so on."""
    layers = [layers] if isinstance(layers, Layer) else layers
    if not isinstance(layers, Mapping | list | tuple):
        raise TypeError(f"layers must be a list or a dict of phjax.reinsurance.Layer, got {layers!r:.80}.")
    if not layers:
        raise ValueError("layers is empty.")
    limits.check_size("The number of layers", len(layers), limits.LAYERS, "Join some.")
    named = (
        dict(layers)
        if isinstance(layers, Mapping)
        else {f"layer {i}": one for i, one in enumerate(layers, 1)}
    )
    for name, layer in named.items():
        if not isinstance(name, str):
            raise TypeError(f"The name of a layer must be text, got {name!r:.80}.")
        require_layer(name, layer)
    common_batch_shape(**{name: layer.batch_shape for name, layer in named.items()})
    return named


def tower_terms(layers: dict[str, Layer]) -> list[Any]:
    """The retentions, limits and shares, with the layers on a last axis. An overlap is refused."""
    lib = library(layers)
    shape = common_batch_shape(**{name: layer.batch_shape for name, layer in layers.items()})
    terms = [
        lib.stack([lib.broadcast_to(getattr(one, name), shape) for one in layers.values()], -1)
        for name in TERMS
    ]
    for index, at in () if is_traced(terms) else refused_elements((ceded := most_ceded(*terms)) > 1, 1):
        raise ValueError(
            f"{at}The layers overlap: {ceded[index]:.0%} of a claim is ceded just above "
            f"{terms[0][index]:g}, where {list(layers)[index[-1]]!r} starts. A limit is a width, not a top."
        )
    return terms
