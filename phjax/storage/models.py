"""From records to curves and models, through their own checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._core.arguments import one_of
from phjax.laws.base import require_law
from phjax.laws.marks import Marks, laws_of
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.curves import Curve
from phjax.models.markov import CompoundMarkov
from phjax.models.poisson import CompoundPoisson
from phjax.models.portfolio import Portfolio
from phjax.storage.laws import ages_of, batch_shape, decoded_law, members
from phjax.storage.schema import numbers_in, opened


def decoded_curve(record: Any) -> Curve:
    return _curve(**opened(record, Curve)[1])


def _array(name: str, value: Any) -> Any:
    return None if value is None else jnp.asarray(numbers_in(name, value))


def _checked(whole: Any, batch: tuple[int, ...], build: Callable[[Any], Any]) -> Any:
    """Check a model or a batch of them, by passing each member through its constructor with `build`."""
    if 0 in batch or any(leaf.shape[: len(batch)] != batch for leaf in jax.tree.leaves(whole)):
        raise ValueError(f"the shapes in {type(whole).__name__} disagree.")
    for one in members(whole, batch):
        build(one)
    return whole


def _curve(times: Any, values: Any, period: Any) -> Curve:
    curve = Curve._unchecked(
        times=_array("times", [] if times is None else times),
        values=_array("values", values),
        period=_array("period", period),
    )
    return _checked(curve, curve.times.shape[:-1], lambda one: Curve(**one._fields()))


def _renewal(wait: Any, claims: Any, start: Any, first_wait: Any, age: Any) -> CompoundRenewal:
    one_of("ordinary", "delayed", "stationary", "aged")("start", start)
    if (first_wait is not None) != (start == "delayed") or (age is not None) != (start == "aged"):
        raise ValueError(f"first_wait and age do not agree with the start {start!r}.")
    model = CompoundRenewal(
        decoded_law(wait), decoded_law(claims), None if first_wait is None else decoded_law(first_wait)
    )
    if start == "aged":
        return model._restarted("aged", ages_of(age, model.wait))
    if start == "stationary":
        for one in members(model.wait):
            CompoundRenewal(one, one).stationary()
        return model._restarted("stationary", None)
    return model


def _poisson(rate: Any, claims: Any, mixing: Any) -> CompoundPoisson:
    model = CompoundPoisson._unchecked(
        rate=decoded_curve(rate) if isinstance(rate, dict) else _array("rate", rate),
        claims=require_law("claims", decoded_law(claims)),
        _mixing=_array("mixing", mixing),
    )
    return _checked(
        model, batch_shape(model.claims), lambda one: CompoundPoisson(one.rate, one.claims, mixing=one.mixing)
    )


def _markov(D0: Any, D1: Any, claims: Any, initial: Any) -> CompoundMarkov:
    laws = Marks(list(map(decoded_law, claims))) if isinstance(claims, list) else decoded_law(claims)
    model = CompoundMarkov._unchecked(
        D0=_array("D0", D0), D1=_array("D1", D1), claims=laws, initial=_array("initial", initial)
    )
    batch = np.shape(model.D0)[:-2]
    if any(batch_shape(law) != batch for law in laws_of(laws)):
        raise ValueError("the shapes in CompoundMarkov disagree.")
    return _checked(model, batch, lambda one: CompoundMarkov(**one._fields()))


def _portfolio(names: Any, models: Any) -> Portfolio:
    if not (isinstance(names, list) and isinstance(models, list) and len(names) == len(models)):
        raise ValueError("names and models must be lists of one length.")
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"the names of the lines must be distinct texts, got {names!r:.80}.")
    return Portfolio(dict(zip(names, map(_line, models), strict=True)))


def _line(record: Any) -> Any:
    kind, fields = opened(record)
    if kind not in (CompoundRenewal, CompoundPoisson, CompoundMarkov):
        raise ValueError(
            f"expected CompoundRenewal, CompoundPoisson or CompoundMarkov, found {record!r:.80}."
        )
    return BUILDERS[kind](**fields)


BUILDERS: dict[type, Callable[..., Any]] = {
    Curve: _curve,
    CompoundRenewal: _renewal,
    CompoundPoisson: _poisson,
    CompoundMarkov: _markov,
    Portfolio: _portfolio,
}
