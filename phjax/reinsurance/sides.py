"""The model of each side of a treaty."""

import math
from typing import Any, TypeVar

import numpy as np

from phjax._core.arguments import Numeric, is_traced, parameter, without_derivatives
from phjax._core.batches import common_batch_shape
from phjax._core.devices import builder
from phjax.laws.base import Law
from phjax.laws.operations.closure import scale
from phjax.laws.operations.treaties import TERMS, Ceded, Retained, Side
from phjax.models.base import Model, require_model

AnyModel = TypeVar("AnyModel", bound=Model)


@builder
def ceded(
    model: AnyModel, *, retention: Numeric, limit: Numeric = math.inf, share: Numeric = 1.0
) -> AnyModel:
    """The reinsurer's model: each claim X cedes `share` * min(max(X - `retention`, 0), `limit`).

    A retention of 0 makes it a quota share. For a portfolio, the treaty covers every line. Arrays of terms
    give a batch of models.

    >>> gross = ph.CompoundRenewal(ph.exponential(10.0), ph.Pareto(2.0, 1.0))
    >>> layer = ph.reinsurance.ceded(gross, retention=2.0, limit=2.0, share=0.5)
    >>> print(f"{ph.aggregate.mean(layer, t=1.0):.4f}")
    1.2500
    """
    return _side(Ceded, model, retention=retention, limit=limit, share=share)


@builder
def retained(
    model: AnyModel, *, retention: Numeric, limit: Numeric = math.inf, share: Numeric = 1.0
) -> AnyModel:
    """The insurer's net model: each claim less what it cedes. A retention of `inf` cedes nothing.

    For the net of a tower, apply the layers from the top down.

    >>> gross = ph.CompoundRenewal(ph.exponential(10.0), ph.Pareto(2.0, 1.0))
    >>> net = ph.reinsurance.retained(gross, retention=2.0, limit=2.0, share=0.5)
    >>> print(f"{ph.aggregate.mean(net, t=1.0):.4f}")
    18.7500
    """
    return _side(Retained, model, retention=retention, limit=limit, share=share)


def _side(side: type[Side], model: Any, **given: Numeric) -> Any:
    model = require_model("model", model)
    terms = {name: parameter(name, value, TERMS[name]) for name, value in given.items()}
    shape = common_batch_shape(model=model.batch_shape, **{name: term.shape for name, term in terms.items()})
    if not shape:
        return _of_terms(side, model, *terms.values())
    return _of_terms(side, model._compact(), *terms.values())._spread(shape)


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
