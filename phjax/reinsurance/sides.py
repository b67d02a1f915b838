"""The model of each side of a treaty."""

import math
from typing import Any, TypeVar

import numpy as np

from phjax._core.alerts import FitWarning, warn
from phjax._core.arguments import Numeric, is_traced, parameter, without_derivatives
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.batches import common_batch_shape
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax.laws.base import Law
from phjax.laws.marks import laws_of
from phjax.laws.operations.closure import scale
from phjax.laws.operations.treaties import TERMS, Ceded, CededToTower, NetOfTower, Retained, Side, TowerSide
from phjax.models.base import Model, require_model
from phjax.models.portfolio import lines_of
from phjax.reinsurance.layers import Layer, named_layers, tower_terms

AnyModel = TypeVar("AnyModel", bound=Model)


@builder
def ceded(
    model: AnyModel,
    layers: Any = None,
    *,
    retention: Numeric = None,
    limit: Numeric = math.inf,
    share: Numeric = 1.0,
) -> AnyModel:
    """The reinsurer's model: each claim X cedes `share` * min(max(X - `retention`, 0), `limit`).

    A retention of 0 makes it a quota share. For a portfolio, the treaty covers every line. Arrays of terms
    give a batch of models. In place of the terms, `layers` is a tower: a list of `Layer` in any order,
    without aggregate terms.

    >>> gross = ph.CompoundRenewal(ph.exponential(10.0), ph.Pareto(2.0, 1.0))
    >>> layer = ph.reinsurance.ceded(gross, retention=2.0, limit=2.0, share=0.5)
    >>> print(f"{ph.aggregate.mean(layer, t=1.0):.4f}")
    1.2500
    """
    return _side(Ceded, model, layers, retention=retention, limit=limit, share=share)


@builder
def retained(
    model: AnyModel,
    layers: Any = None,
    *,
    retention: Numeric = None,
    limit: Numeric = math.inf,
    share: Numeric = 1.0,
) -> AnyModel:
    """The insurer's net model: each claim less what it cedes. A retention of `inf` cedes nothing.

    For the net of a tower, pass its `layers`. Applied to a net model, a treaty acts on the net claims.

    >>> gross = ph.CompoundRenewal(ph.exponential(10.0), ph.Pareto(2.0, 1.0))
    >>> net = ph.reinsurance.retained(gross, retention=2.0, limit=2.0, share=0.5)
    >>> print(f"{ph.aggregate.mean(net, t=1.0):.4f}")
    18.7500
    """
    return _side(Retained, model, layers, retention=retention, limit=limit, share=share)


def _side(side: type[Side], model: Any, layers: Any, **given: Numeric) -> Any:
    model = require_model("model", model)
    if (layers is None) == (given["retention"] is None):
        raise TypeError("Pass either retention, with any limit and share, or a list of layers.")
    if layers is not None:
        if not (_is(given["limit"], np.inf) and _is(given["share"], 1)):
            raise TypeError("With layers, the limit and the share belong in each Layer.")
        return _of_tower(CededToTower if side is Ceded else NetOfTower, model, named_layers(layers))
    terms = {name: parameter(name, value, TERMS[name]) for name, value in given.items()}
    shape = common_batch_shape(model=model.batch_shape, **{name: term.shape for name, term in terms.items()})
    _warn_of_a_tower_from_below(model, terms["retention"])
    if not shape:
        return _of_terms(side, model, *terms.values())
    return _of_terms(side, model._compact(), *terms.values())._spread(shape)


def _of_tower(side: type[TowerSide], model: Any, layers: dict[str, Layer]) -> Any:
    for name, layer in layers.items():
        if layer.reinstatement_rates is not None or not _may_be_zero(layer.aggregate_deductible):
            raise ValueError(
                f"{name!r} has an aggregate deductible or limited reinstatements, so what it pays on a claim "
                "depends on the others. Use phjax.reinsurance.recoveries, or scenarios for the net."
            )
    terms = tower_terms(layers)
    # A traced deductible cannot be refused, so one above zero makes the result NaN.
    if is_traced(deductibles := [layer.aggregate_deductible for layer in layers.values()]):
        terms[0] = nan_unless(xp.expand_dims(sum(deductibles) == 0, [-1]), terms[0])
    shape = common_batch_shape(model=model.batch_shape, layers=terms[0].shape[:-1])
    tower = (model._compact() if shape else model)._mapping_claims(lambda gross: side(gross, *terms))
    return tower._spread(shape) if shape else tower


def _may_be_zero(term: Any) -> bool:
    return is_traced(frozen := without_derivatives(term)) or _is(frozen, 0)


def _warn_of_a_tower_from_below(model: Model, retention: Any) -> None:
    """A slip lists its layers from the bottom up, each on the gross claims."""
    for law in (law for line in lines_of(model) for law in laws_of(line.claims)):
        if isinstance(law, Retained) and law.limit is not None:
            lower, upper = without_derivatives((law.retention, retention))
            if not is_traced(lower, upper) and np.any(
                (np.asarray(upper) > np.asarray(lower)) & (np.asarray(upper) < np.inf)
            ):
                warn(
                    "This layer acts on claims that are already net of a lower one, which so inures to its "
                    "benefit. For a tower, in which every layer acts on the gross claims, pass the layers as "
                    "one list.",
                    FitWarning,
                )
                return


def _of_terms(side: type[Side], model: Any, retention: Any, limit: Any, share: Any) -> Any:
    if side is Retained and (_is(retention, np.inf) or _is(share, 0)):
        return model
    # A derivative at either end of the range needs the general law.
    frozen = without_derivatives(share)
    is_at_an_end = not is_traced(frozen) and np.isin(frozen, (0, 1)).any()
    is_quota_share = _is(retention, 0) and _is(limit, np.inf)

    def claims(gross: Law) -> Law:
        if is_quota_share and not is_at_an_end:
            return scale(gross, share if side is Ceded else 1 - share)
        if is_quota_share and side is Ceded and _is(share, 1):
            return gross
        return side(gross, retention, None if _is(limit, np.inf) else limit, None if _is(share, 1) else share)

    return model._mapping_claims(claims)


def _is(term: Any, value: float) -> bool:
    return not is_traced(term) and bool(np.all(np.asarray(term) == value))
