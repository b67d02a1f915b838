"""One table that says what a law, a model, a portfolio or some scenarios amount to."""

from typing import Any

import numpy as np
from jax import Array

from phjax import aggregate, renewal
from phjax._core.arguments import Numeric
from phjax._core.boundary import public
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._core.table import ERROR, Table, table_of
from phjax.aggregate.allocation import refuse_horizon
from phjax.laws.base import Law
from phjax.laws.chains import library
from phjax.laws.families.empirical import Empirical
from phjax.models.base import Model
from phjax.models.portfolio import Portfolio
from phjax.models.scenarios import Scenarios

_PERIODS = (10, 100, 200, 1000)
_LEVELS = 1 - 1 / np.array(_PERIODS)
_ALLOCATED = 200  # the return period whose TVaR the lines share

Row = dict[str, Any]


@builder
def summary(thing: Law | Model | Scenarios, *, t: Numeric = 1.0, delta: Numeric = 0.0) -> Table:
    """A `Table` with a row for each line, if there are lines, and a last row for the total.

    The columns are `count` (of claims, for a model), `mean`, `std`, `skewness`, and `VaR_10`, `TVaR_10` and
    so on for return periods of 10, 100, 200 and 1000. `allocated_200` is each line's part in the total's
    `TVaR_200`, and `share_200` is that as a fraction. For scenarios, each column such as `mean` has its
    standard error in `mean_error`.

    >>> table = ph.summary(ph.CompoundPoisson(10.0, ph.exponential(1.0)))
    >>> print(table["mean"], table["VaR_200"].round(2))
    [10.] [24.21]
    """
    if isinstance(thing, Law | Scenarios):
        what = "Laws" if isinstance(thing, Law) else "Scenarios"
        refuse_horizon(what, not (isinstance(t, int | float) and t == 1), delta)
    if isinstance(thing, Scenarios):
        names, rows = thing.names, _of_scenarios(thing)
    elif isinstance(thing, Law):
        names, rows = (), [_of_law(thing)]
    elif isinstance(thing, Portfolio):
        names, rows = tuple(thing.lines), _of_portfolio(thing, t, delta)
    elif isinstance(thing, Model):
        names, rows = (), [_of_model(thing, t, delta)]
    else:
        raise TypeError(
            f"thing must be a law, a model, a portfolio or scenarios, got {thing!r:.80}. After a fit, pass "
            "fit.law or fit.model."
        )
    return table_of(rows, [*names, "total"])


def _row(mean: Any, variance: Any, third: Any, quantile: Any, tvar: Any) -> Row:
    """From the third raw moment, and from the two risk measures as functions of the level."""
    lib, levels = library(mean, variance, third), _LEVELS.reshape(-1, *[1] * np.ndim(mean))
    mean, variance, third = map(lib.asarray, (mean, variance, third))
    with np.errstate(all="ignore"):
        skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
    measures = (lib.asarray(measure(levels)) for measure in (quantile, tvar))
    return {"mean": mean, "std": lib.sqrt(variance), "skewness": skewness} | _by_period(*measures)


def _by_period(quantiles: Any, tvars: Any) -> Row:
    pairs = (("VaR", quantiles), ("TVaR", tvars))
    return {f"{name}_{period}": values[i] for name, values in pairs for i, period in enumerate(_PERIODS)}


def _of_law(law: Law) -> Row:
    return _row(law.mean(), law.var(), law.moment(3), law.quantile, law.tvar)


def _of_model(model: Model, t: Numeric, delta: Numeric) -> Row:
    when = {"t": t, "delta": delta}
    return {"count": renewal.function(model, t)} | _row(
        aggregate.mean(model, **when),
        aggregate.var(model, **when),
        aggregate.moment(model, 3, **when),
        lambda p: aggregate.quantile(model, p, **when),
        lambda p: aggregate.tvar(model, p, **when),
    )


def _of_portfolio(portfolio: Portfolio, t: Numeric, delta: Numeric) -> list[Row]:
    parts = list(aggregate.allocate(portfolio, 1 - 1 / _ALLOCATED, t=t, delta=delta).values())
    parts = list(map(library(parts).asarray, parts))
    rows = [_of_model(model, t, delta) for model in (*portfolio._marginals().values(), portfolio)]
    with np.errstate(all="ignore"):
        return [row | _shared(part, sum(parts)) for row, part in zip(rows, [*parts, sum(parts)], strict=True)]


def _shared(part: Any, whole: Any) -> Row:
    return {f"allocated_{_ALLOCATED}": part, f"share_{_ALLOCATED}": part / whole}


def _of_scenarios(scenarios: Scenarios) -> list[Row]:
    """A pytree loses the order of a dict."""
    order = ["mean", "std", "skewness", *_by_period(_PERIODS, _PERIODS), *_shared(1, 1)]
    return [{key: row[key] for name in order for key in (name, name + ERROR)} for row in _summary(scenarios)]


@public()
def _summary(scenarios: Scenarios) -> list[Row]:
    """Standard errors come from influence functions, as for independent draws (van der Vaart, 1998)."""
    columns = [scenarios[name] for name in scenarios.names]
    total = sum(columns[1:], columns[0])
    weights = xp.ones(len(total)) if scenarios.weights is None else scenarios.weights
    weights, p = weights / weights.sum(), 1 - 1 / _ALLOCATED
    parts = aggregate.allocate(scenarios, p)
    whole = xp.stack(list(parts.values())).sum()
    var, low, high = (part[0] for part in _quantiles(total, weights, np.array([p]))[:3])
    is_near = (total >= low) & (total <= high)

    def influence_on_part(column: Array) -> Array:
        at_var = xp.where(is_near, weights, 0) @ column / xp.where(is_near, weights, 0).sum()
        return xp.where(total > var, column - at_var, 0) / (1 - p)

    of_whole, is_seen = (
        influence_on_part(total),
        weights @ (total > var) + weights @ (total == var) > weights.max(),
    )

    def row(column: Array, part: Array) -> Row:
        own, scale = influence_on_part(column), xp.where(whole > 0, whole, 1)
        errors = _error(own, weights), _error(own - part / scale * of_whole, weights) / scale
        shared = _shared(part, scale)
        unseen = {
            name + ERROR: xp.where(is_seen, error, xp.inf) for name, error in zip(shared, errors, strict=True)
        }
        return _of_draws(column, weights) | shared | unseen

    return [*map(row, columns, (parts[name] for name in scenarios.names)), row(total, whole)]


def _error(influence: Array, weights: Array) -> Array:
    return xp.sqrt(weights**2 @ (influence - weights @ influence) ** 2)


def _quantiles(values: Array, weights: Array, p: np.ndarray) -> tuple[Array, ...]:
    """The quantiles, those a standard error of the level below and above, and whether draws reach so far."""
    least = values.min()
    law = Empirical(values - least, weights)
    quantiles = law.quantile(p) + least
    squares = xp.stack([weights**2 @ (values >= one) for one in quantiles])
    reach = xp.sqrt(p * (1 - p) * squares / xp.stack([weights @ (values >= one) for one in quantiles]))
    low, high = law.quantile(xp.clip(p + reach * np.array([[-1], [1]]), 0, 1)) + least
    return quantiles, low, high, p + reach < 1


def _of_draws(values: Array, weights: Array) -> Row:
    gaps = values - (mean := weights @ values)
    variance = weights @ gaps**2
    std = xp.sqrt(xp.where(variance > 0, variance, 1))
    z = gaps / std
    skewness = weights @ z**3
    quantiles, low, high, is_seen = _quantiles(values, weights, _LEVELS)
    excesses = [xp.maximum(values - one, 0) / (1 - p) for one, p in zip(quantiles, _LEVELS, strict=True)]
    tvars = quantiles + xp.stack([weights @ excess for excess in excesses])
    of_tvars = xp.stack([_error(excess, weights) for excess in excesses])
    errors = {
        "mean": _error(gaps, weights),
        "std": _error(z**2, weights) * std / 2,
        "skewness": _error(z**3 - 3 * z - 3 / 2 * skewness * z**2, weights),
    } | _by_period(*(xp.where(is_seen, error, xp.inf) for error in ((high - low) / 2, of_tvars)))
    row = {"mean": mean, "std": xp.where(variance > 0, std, 0), "skewness": skewness} | _by_period(
        quantiles, tvars
    )
    return row | {name + ERROR: error for name, error in errors.items()}
