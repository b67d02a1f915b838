"""What a layer pays in a term, and its price."""

from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric, checked
from phjax._core.boundary import public
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._core.table import Table, table_of
from phjax.aggregate.total import law
from phjax.laws.base import Law
from phjax.laws.operations.treaties import Ceded
from phjax.models.base import Model
from phjax.pricing import prices
from phjax.pricing.distortions import Distortion, require_distortion
from phjax.reinsurance.layers import Layer, named_layers, require_layer
from phjax.reinsurance.sides import ceded

_COLUMNS = ("expected", "std", "attachment_probability", "exhaustion_probability", "premium", "rate_on_line")
_BESIDE = 1e-9  # relative: a total of full limits that is this near a threshold is at it


@builder
def recoveries(model: Model, layer: Layer, *, t: Numeric) -> Law:
    """The law of what the layer pays in a term t, undiscounted.

    >>> model = ph.CompoundPoisson(6.0, ph.Pareto(2.2, 1.2))
    >>> paid = ph.reinsurance.recoveries(model, ph.reinsurance.Layer(retention=8.0, limit=8.0), t=1.0)
    >>> print(f"{paid.mean():.4f} {paid.sf(0.0):.4f} {paid.quantile(0.99)}")
    0.3478 0.0882 8.0
    """
    if not require_layer("layer", layer)._has_aggregate_terms():
        return _total(model, layer, t, layer.share)
    return _covered(_total(model, layer, t), layer, layer.share)


@builder
def quote(model: Model, layers: Any, *, t: Numeric, distortion: Distortion | None = None) -> Table:
    """A `Table` with a row for each of a list or a dict of layers, over a term t and undiscounted.

    `expected` and `std` are those of the recoveries. `attachment_probability` is the chance of any, and
    `exhaustion_probability` that of the last reinstatement being used up. The initial `premium`, with the
    reinstatement premiums, balances the recoveries; under a `distortion`, both are priced by it.
    `rate_on_line` is the premium over the limit, both for the same share.

    >>> model = ph.CompoundPoisson(6.0, ph.Pareto(2.2, 1.2))
    >>> top = ph.reinsurance.Layer(retention=8.0, limit=8.0, reinstatement_rates=[1.0])
    >>> print(ph.reinsurance.quote(model, [top], t=1.0, distortion=ph.pricing.wang(0.3))["premium"].round(4))
    [0.5865]
    """
    named, rows = named_layers(layers), []
    if distortion is not None:
        require_distortion("distortion", distortion)
    for layer in named.values():
        total = _total(model, layer, t)
        covered = _covered(total, layer) if layer._has_aggregate_terms() else total
        rows.append(dict(zip(_COLUMNS, _quote(total, covered, layer, distortion), strict=True)))
    return table_of(rows, list(named))


def _total(model: Model, layer: Layer, t: Numeric, share: Numeric = 1.0) -> Law:
    """Before the aggregate terms."""
    term = checked("t", t, NON_NEGATIVE)
    return law(ceded(model, retention=layer.retention, limit=layer.limit, share=share), t=term)


def _covered(total: Law, layer: Layer, share: Numeric = None) -> Law:
    limit = None if layer.reinstatement_rates is None else layer._aggregate_limit()
    return Ceded(total, layer.aggregate_deductible, limit, share)


@public(failure=prices.FAILURE)
def _quote(total: Law, covered: Law, layer: Layer, distortion: Distortion | None) -> list[Array]:
    """The `_COLUMNS`. The slices of the total rise together, so their prices add (Sundt, 1991)."""
    rates = xp.zeros(0) if layer.reinstatement_rates is None else layer.reinstatement_rates
    limit = xp.where(layer.limit < xp.inf, layer.limit, 1)
    ends = xp.append(limit * np.arange(len(rates) + 1.0), xp.inf)
    costs = (
        covered.limited_mean(ends) if distortion is None else prices.price(covered, distortion, assets=ends)
    )
    premium = costs[-1] / (1 + rates @ xp.diff(costs[:-1]) / limit)
    top = layer.aggregate_deductible + layer._aggregate_limit()
    chances = total.sf(xp.stack([layer.aggregate_deductible * (1 + _BESIDE), top * (1 - _BESIDE)]))

    def shared(amount: Array) -> Array:
        is_endless = amount == xp.inf
        return xp.where(is_endless & (layer.share > 0), xp.inf, layer.share * xp.where(is_endless, 0, amount))

    variance = covered.var()
    std = xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))
    rate_on_line = xp.where(layer.limit < xp.inf, premium / limit, 0)
    return [shared(covered.mean()), shared(std), *chances, shared(premium), rate_on_line]
