"""From records to curves and models, through their own checks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from phjax._core.arguments import one_of
from phjax.aggregate.total import Total
from phjax.laws.base import require_law
from phjax.laws.families.empirical import Empirical
from phjax.laws.marks import Marks
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.counted import CompoundCount
from phjax.models.curves import Curve
from phjax.models.markov import CompoundMarkov
from phjax.models.poisson import CompoundPoisson
from phjax.models.portfolio import Portfolio
from phjax.storage.laws import LAW_BUILDERS, ages_of, built_law, decoded_law, whole
from phjax.storage.schema import names_in, numbers_in, opened


def decoded_curve(record: Any) -> Curve:
    return _curve(**opened(record, Curve)[1])


def _array(name: str, value: Any) -> Any:
    return None if value is None else jnp.asarray(numbers_in(name, value))


def _curve(times: Any, values: Any, period: Any) -> Curve:
    return Curve(
        _array("times", [] if times is None else times), _array("values", values), _array("period", period)
    )


def _renewal(wait: Any, claims: Any, start: Any, first_wait: Any, age: Any) -> CompoundRenewal:
    one_of("ordinary", "delayed", "stationary", "aged")("start", start)
    if (first_wait is not None) != (start == "delayed") or (age is not None) != (start == "aged"):
        raise ValueError(f"first_wait and age do not agree with the start {start!r}.")
    model = CompoundRenewal(
        decoded_law(wait), decoded_law(claims), None if first_wait is None else decoded_law(first_wait)
    )
    if start == "aged":
        return model.aged(ages_of(age))
    return model.stationary() if start == "stationary" else model


def _poisson(rate: Any, claims: Any, mixing: Any, mixing_period: Any) -> CompoundPoisson:
    model = CompoundPoisson._unchecked(
        rate=decoded_curve(rate) if isinstance(rate, dict) else _array("rate", rate),
        claims=require_law("claims", decoded_law(claims)),
        _mixing=_array("mixing", mixing),
        _mixing_period=_array("mixing_period", mixing_period),
    )
    CompoundPoisson(model.rate, model.claims, mixing=model.mixing, mixing_period=model.mixing_period)
    return whole(model)


def _markov(D0: Any, D1: Any, claims: Any, initial: Any) -> CompoundMarkov:
    laws = Marks(list(map(decoded_law, claims))) if isinstance(claims, list) else decoded_law(claims)
    model = CompoundMarkov._unchecked(
        D0=_array("D0", D0), D1=_array("D1", D1), claims=laws, initial=_array("initial", initial)
    )
    CompoundMarkov(**model._fields())
    return whole(model)


def _portfolio(names: Any, models: Any, mixing: Any) -> Portfolio:
    lines = {name: _line(record) for name, record in names_in("lines", names, models).items()}
    portfolio = Portfolio(lines, mixing=0.0 if mixing is None else numbers_in("mixing", mixing))
    if mixing is None or portfolio._mixing is not None:
        return portfolio
    return whole(Portfolio._unchecked(**portfolio._fields() | {"_mixing": _array("mixing", mixing)}))


def _line(record: Any, *others: type) -> Any:
    kind, fields = opened(record)
    if kind not in (CompoundRenewal, CompoundPoisson, CompoundMarkov, CompoundCount, *others):
        raise ValueError(
            f"expected CompoundRenewal, CompoundPoisson or CompoundMarkov, found {record!r:.80}."
        )
    return BUILDERS[kind](**fields)


def _counted(count: Any, claims: Any) -> CompoundCount:
    counts = None if count is None else built_law(*opened(count, Empirical))
    return CompoundCount(counts, require_law("claims", decoded_law(claims)))


def _total(model: Any, t: Any, delta: Any) -> Total:
    """A file holds what a total was made from, and its table is worked out again."""
    force = decoded_curve(delta) if isinstance(delta, dict) else numbers_in("delta", delta)
    return Total(_line(model, Portfolio), numbers_in("t", t), force)


# A total holds a model, and a model's claims may be a total, so neither module could import the other.
LAW_BUILDERS[Total] = _total

BUILDERS: dict[type, Callable[..., Any]] = {
    Curve: _curve,
    CompoundRenewal: _renewal,
    CompoundPoisson: _poisson,
    CompoundMarkov: _markov,
    CompoundCount: _counted,
    Portfolio: _portfolio,
}
