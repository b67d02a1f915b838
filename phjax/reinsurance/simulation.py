"""The joint result of a tower. Aggregate terms tie its layers to the net, so this takes a simulation."""

from typing import Any

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import (
    NON_NEGATIVE,
    REAL,
    Numeric,
    Static,
    checked,
    is_traced,
    random_key,
    sample_shape,
    whole_number,
)
from phjax._core.boundary import public
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._losses import paths
from phjax.laws.chains import library
from phjax.laws.operations.treaties import most_ceded
from phjax.models.base import Model, require_model
from phjax.models.portfolio import any_lines
from phjax.models.scenarios import REINSTATEMENT_PREMIUMS, Scenarios, simulated
from phjax.reinsurance.layers import Layer, named_layers, tower_terms

NET = "net"


@builder
def scenarios(
    model: Model, layers: Any, key: Array, draws: int, *, t: Numeric, premiums: Numeric = None
) -> Scenarios:
    """Simulated terms, with a column for each layer's recoveries, and one for the `"net"`.

    They add up to the gross, and every layer acts on the gross claims. Given the layers' initial `premiums`,
    `["reinstatement_premiums"]` is what falls due, which is no part of the total.

    >>> model = ph.CompoundPoisson(6.0, ph.Pareto(2.2, 1.2))
    >>> layer = ph.reinsurance.Layer(retention=2.0, limit=6.0, reinstatement_rates=[1.0])
    >>> ph.reinsurance.scenarios(model, [layer], jax.random.key(0), 10_000, t=1.0, premiums=[2.2])
    Scenarios(10,000 rows of 'layer 1', 'net', 'reinstatement_premiums')
    """
    named, count = named_layers(layers), whole_number("draws", draws, 1, limits.ATOMS)
    if taken := named.keys() & {NET, REINSTATEMENT_PREMIUMS}:
        raise ValueError(f"A layer cannot be named {taken.pop()!r}, which is a column of the result.")
    prices, term = _premiums(premiums, named), checked("t", t, NON_NEGATIVE)
    terms = paths.without_derivative(own) if is_traced(own := tower_terms(named)) else own
    # The gross is one more layer, from zero and without a limit.
    retention, limit = (
        library(part).pad(part, [(0, 0)] * (part.ndim - 1) + [(0, 1)], constant_values=value)
        for part, value in zip(terms, (0, np.inf), strict=False)
    )
    lines = model[..., None] if require_model("model", model).batch_shape else model
    totals = _scenarios(lines, key, (count,), t=term[..., None], retention=retention, limit=limit)
    lib = library(totals, named, prices)
    *totals, gross = lib.moveaxis(lib.asarray(totals), (0, -1), (-1, 0))
    if is_traced(terms):
        gross = xp.where(_aligned((most_ceded(*terms) <= 1).all(-1), gross), gross, xp.nan)
    covered = [_covered(total, layer) for total, layer in zip(totals, named.values(), strict=True)]
    paid = [own * _aligned(layer.share, own) for own, layer in zip(covered, named.values(), strict=True)]
    columns = dict(zip(named, paid, strict=True)) | {NET: lib.maximum(gross - sum(paid), 0)}
    if prices is None:
        return simulated(columns)
    due = sum(map(_reinstated, covered, named.values(), lib.moveaxis(prices, -1, 0)))
    return simulated({name: lib.broadcast_to(one, np.shape(due)) for name, one in columns.items()}, due)


@public(
    model=any_lines, key=random_key, shape=Static(sample_shape), t=NON_NEGATIVE, retention=REAL, limit=REAL
)
def _scenarios(
    model: Model, key: Array, shape: tuple[int, ...], *, t: Numeric, retention: Numeric, limit: Numeric
) -> Array:
    """Each layer's total before its aggregate terms. Along the grid's axes the draws follow one path."""
    model, t = paths.without_derivative((model, t))
    horizon = xp.broadcast_to(t, xp.broadcast_shapes(t.shape, retention.shape, limit.shape))

    def paid(claims: Array) -> Array:
        return xp.clip(claims - _padded(retention, claims), 0, _padded(limit, claims))

    return paths.total_of_lines(model, key, shape, horizon, xp.zeros(()), paid)


def _padded(term: Any, like: Any) -> Any:
    return term.reshape((1,) * (like.ndim - term.ndim) + term.shape)


def _aligned(term: Any, draws: Any) -> Any:
    """A batch of terms, against an array with the draws on its last axis."""
    return _padded(library(term).asarray(term)[..., None], draws)


def _covered(total: Any, layer: Layer) -> Any:
    deductible, limit = (
        _aligned(term, total) for term in (layer.aggregate_deductible, layer._aggregate_limit())
    )
    return library(total, layer).clip(total - deductible, 0, limit)


def _reinstated(covered: Any, layer: Layer, premium: Any) -> Any:
    """The premium for each limit that was used, pro rata."""
    lib, due = library(covered, layer, premium), 0 * covered
    if layer.reinstatement_rates is not None:
        limits_used = covered / _aligned(layer.limit, covered)
        for i, rate in enumerate(lib.moveaxis(lib.asarray(layer.reinstatement_rates), -1, 0)):
            due = due + _aligned(rate, covered) * lib.clip(limits_used - i, 0, 1)
    return due * _aligned(premium, due)


def _premiums(premiums: Any, layers: dict[str, Layer]) -> Any:
    """With the layers on a last axis. A dict or a column with labels is matched by name."""
    if premiums is None:
        return None
    if hasattr(premiums, "keys") and list(premiums.keys()) != list(range(len(premiums))):
        if set(premiums.keys()) != set(layers):
            raise ValueError(f"premiums must be for the layers {list(layers)}, got {list(premiums.keys())}.")
        premiums = [premiums[name] for name in layers]
    prices = checked("premiums", premiums, NON_NEGATIVE)
    if prices.shape[-1:] != (len(layers),) and (prices.ndim or len(layers) > 1):
        raise ValueError(
            f"premiums must have one entry for each of the {len(layers)} layers, got shape {prices.shape}."
        )
    return prices if prices.ndim else prices[None]
