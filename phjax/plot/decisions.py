"""Pictures of a treaty, of the choice of its retention, and of the capital that each line needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax import aggregate, reinsurance
from phjax._core.arguments import NON_NEGATIVE, OPEN_PROBABILITY, Numeric, checked
from phjax.models.base import Model
from phjax.models.curves import Curve
from phjax.models.portfolio import Portfolio
from phjax.plot.canvas import (
    BLUE,
    GREY,
    ORANGE,
    as_force,
    as_number,
    as_vector,
    axes_of,
    force_label,
    labelled,
    line_bars,
    require_one,
)
from phjax.reinsurance.outcomes import problem_of, value_on_the_host

_AROUND = np.geomspace(1 / 8, 16, 43)  # the retentions to draw, as multiples of the best
_RARER = 1 / 10  # how far past the level p the curves go


def retention_curve(
    model: Model,
    objective: Callable[[Any, Array], Array],
    retention: Numeric = None,
    *,
    premium: float,
    loading: float,
    limit: float = np.inf,
    ax: Any = None,
) -> Any:
    """The objective of `optimal_retention` against the retention, with the optimum and no cover marked.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> ruin = lambda net, premium: ph.ruin.probability(net, 10.0, premium=premium)
    >>> ph.plot.retention_curve(model, ruin, premium=1.1, loading=0.15).get_xlabel()
    'retention'
    """
    require_one("model", model)
    given = {"premium": premium, "loading": loading, "limit": limit}
    terms = {name: as_number(name, value) for name, value in given.items()}
    x = None if retention is None else checked("retention", as_vector("retention", retention), NON_NEGATIVE)
    best = reinsurance.optimal_retention(model, objective, **terms)
    width = None if terms["limit"] == np.inf else np.array(terms["limit"])
    problem = problem_of(model, np.array(terms["premium"]), np.array(terms["loading"]), width)
    if x is None:
        x = _AROUND * float(best.retention if 0 < best.retention < np.inf else np.median(problem.scanned()))
    values = np.array([value_on_the_host(problem, objective, np.array(one)) for one in x])
    bare = float(value_on_the_host(problem, objective, np.array(np.inf), is_optional=True))
    ax = axes_of(ax)
    ax.plot(x, np.where(np.isfinite(values), values, np.nan), color=BLUE)
    if np.isfinite(bare):
        is_best = best.retention == np.inf
        label = f"{'best: ' * bool(is_best)}{bare:,.5g} without reinsurance"
        ax.axhline(bare, color=ORANGE if is_best else GREY, linestyle="--", label=label)
    if best.retention < np.inf:
        label = f"best: {best.value:,.5g} at retention {best.retention:,.5g}"
        ax.plot(best.retention, best.value, "o", color=ORANGE, clip_on=False, label=label)
        # With little premium left, or with no cover, the objective may soar and flatten all the rest.
        rise = values[np.argmax(x)] - float(best.value)
        if retention is None and 0 < 2 * rise < ax.get_ylim()[1] - best.value:
            ax.set_ylim(best.value - rise / 10, best.value + 2 * rise)
    if retention is None and best.retention != 0:
        ax.set_xscale("log")
    cover = "" if width is None else f", limit {limit:g}"
    return labelled(ax, f"Premium {premium:.4g}, loading {100 * loading:g}%{cover}", "retention", "objective")


def treaty_losses(
    model: Model,
    p: float = 0.995,
    *,
    retention: float,
    limit: float = np.inf,
    share: float = 1.0,
    t: float,
    delta: float | Curve = 0.0,
    ax: Any = None,
) -> Any:
    """The chance that the gross, ceded and net discounted claims exceed each amount, and each VaR.

    >>> model = ph.CompoundRenewal(ph.exponential(20.0), ph.exponential(1.0))
    >>> ph.plot.treaty_losses(model, retention=0.0, share=0.3, t=1.0).get_ylabel()
    'probability of more'
    """
    require_one("model", model)
    p = float(checked("p", as_number("p", p), OPEN_PROBABILITY))
    when = {"t": as_number("t", t), "delta": as_force(delta)}
    given = {"retention": retention, "limit": limit, "share": share}
    terms = {name: as_number(name, value) for name, value in given.items()}
    sides = {
        "gross": (model, GREY),
        "ceded": (reinsurance.ceded(model, **terms), ORANGE),
        "net": (reinsurance.retained(model, **terms), BLUE),
    }
    ax = axes_of(ax)
    for name, (side, colour) in sides.items():
        var, high = np.asarray(aggregate.quantile(side, np.array([p, 1 - _RARER * (1 - p)]), **when))
        if np.isnan([var, high]).any():
            raise ValueError(f"The {name} quantiles are NaN, as the warning explains, so there is no curve.")
        x = np.linspace(0, 1.05 * high, 400)
        ax.semilogy(x, aggregate.sf(side, x, **when), color=colour, label=f"{name}: VaR {var:,.5g}")
        ax.plot(var, 1 - p, "o", color=colour, markersize=4)
    ax.axhline(1 - p, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_ylim(_RARER * (1 - p), 1.3)
    title = f"Horizon {t:g}, {force_label(delta)}, level {100 * p:g}%"
    return labelled(ax, title, "discounted claims", "probability of more")


def allocation(
    portfolio: Portfolio, p: float = 0.995, *, t: float, delta: float | Curve = 0.0, ax: Any = None
) -> Any:
    """Each line's share of the TVaR, beside its mean and the TVaR that it would have alone.

    >>> motor = ph.CompoundRenewal(ph.exponential(20.0), ph.exponential(1.0))
    >>> storm = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(0.1))
    >>> ax = ph.plot.allocation(ph.Portfolio({"motor": motor, "storm": storm}), 0.99, t=1.0)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['motor', 'storm']
    """
    require_one("portfolio", portfolio)
    p, when = as_number("p", p), {"t": as_number("t", t), "delta": as_force(delta)}
    shares = {name: float(x) for name, x in aggregate.allocate(portfolio, p, **when).items()}
    if np.isnan(total := sum(shares.values())):
        raise ValueError("The shares are NaN, as the warning explains, so there is nothing to draw.")
    lines, rows, ax = portfolio._marginals(), np.arange(len(shares)), line_bars(ax, shares, "share")
    ax.plot(
        [aggregate.mean(line, **when) for line in lines.values()], rows, "k|", markersize=12, label="mean"
    )
    alone = [aggregate.tvar(line, p, **when) for line in lines.values()]
    ax.plot(alone, rows, "o", color=ORANGE, label="TVaR alone")
    return labelled(
        ax, f"TVaR {100 * p:g}% = {total:,.5g}, horizon {t:g}, {force_label(delta)}", "discounted claims", ""
    )
