"""Pictures of a programme: its tower, what it does to the bad years, and who bears a price."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from phjax.laws.base import Law, require_law
from phjax.laws.families.empirical import Empirical
from phjax.models.scenarios import Scenarios
from phjax.plot.canvas import BLUE, GREY, ORANGE, as_number, axes_of, labelled, line_bars, require_one
from phjax.reinsurance.layers import Layer, named_layers, tower_terms
from phjax.reinsurance.simulation import NET

_PERIODS = np.geomspace(1.25, 1000, 200)
_FEWEST_BEYOND = 10  # scenarios; a curve ends where fewer lie beyond it
_OPEN_TOP = 1.3  # a layer without a limit is drawn up to this multiple of the highest edge
_AS_TEXT = {"parse_math": False, "usetex": False}


def tower(layers: Any, *, ax: Any = None) -> Any:
    """Each layer as a box over the claim sizes that it covers, as wide as its share.

    >>> layers = [ph.reinsurance.Layer(retention=r, limit=r, reinstatement_rates=[1.0]) for r in (2.0, 4.0)]
    >>> ph.plot.tower(layers).get_ylabel()
    'claim size'
    """
    named = named_layers(layers)
    for name, layer in named.items():
        require_one(name, layer)
    retentions, limits, shares = tower_terms(named)
    edges = np.append(retentions, retentions + limits)
    top = edges[np.isfinite(edges)].max(initial=0) * (_OPEN_TOP if np.isinf(limits).any() else 1) or 1
    tops, starts, ax = np.minimum(retentions + limits, top), np.zeros(len(named)), axes_of(ax)
    ax.bar(0, top, 100, align="edge", color=GREY, alpha=0.2, label="net")
    for i, (name, layer) in enumerate(named.items()):
        overlaps = np.minimum(tops[:i], tops[i]) - np.maximum(retentions[:i], retentions[i]) > 1e-9 * top
        starts[i] = (starts[:i] + shares[:i])[overlaps].max(initial=0)
        height, left, width = tops[i] - retentions[i], 100 * starts[i], 100 * shares[i]
        ax.bar(left, height, width, retentions[i], align="edge", color=BLUE, alpha=0.35, edgecolor=BLUE)
        text = f"{name}: {_as_on_a_slip(layer)}"
        ax.text(
            left + width / 2, retentions[i] + height / 2, text, ha="center", va="center", size=9, **_AS_TEXT
        )
    ax.set(xlim=(0, 100), ylim=(0, top), yticks=np.unique(np.append(0, edges[np.isfinite(edges)])))
    return labelled(ax, "Programme", "share of the claim, %", "claim size")


def _as_on_a_slip(layer: Layer) -> str:
    limit = "unlimited" if layer.limit == np.inf else f"{layer.limit:,.10g}"
    terms = [f"{limit} xs {layer.retention:,.10g}"]
    if layer.aggregate_deductible > 0:
        terms.append(f"AAD {layer.aggregate_deductible:,.10g}")
    if (rates := layer.reinstatement_rates) is not None:
        prices = "/".join(f"{100 * rate:g}" for rate in np.asarray(rates))
        terms.append(f"reinstated at {prices}%" if len(rates) else "no reinstatement")
    return ", ".join(terms)


def return_periods(results: Scenarios | Mapping[str, Law], *, ax: Any = None) -> Any:
    """The loss that is passed once in so many terms: gross and net for `reinsurance.scenarios`, or for laws.

    >>> model = ph.CompoundPoisson(6.0, ph.Pareto(2.2, 1.2))
    >>> net = ph.reinsurance.retained(model, retention=4.0)
    >>> laws = {"gross": ph.aggregate.law(model, t=1.0), "net": ph.aggregate.law(net, t=1.0)}
    >>> ph.plot.return_periods(laws).get_xlabel()
    'return period'
    """
    periods = _PERIODS
    if isinstance(results, Scenarios):
        require_one("results", results)
        rows = len(results[results.names[0]])
        periods = periods[periods <= max(rows / _FEWEST_BEYOND, 2)] if results.weights is None else periods
        results = _laws_of(results)
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"results must be phjax.Scenarios or a dict of laws, got {results!r:.80}.")
    for name, law in results.items():
        require_one(str(name), require_law(str(name), law))
    ax, colours = axes_of(ax), [GREY, BLUE, ORANGE, *(f"C{i}" for i in range(2, len(results)))]
    lines = [
        ax.semilogx(periods, law.quantile(1 - 1 / periods), color=colour)[0]
        for law, colour in zip(results.values(), colours, strict=False)
    ]
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylim(bottom=0)
    labelled(ax, "Losses by return period", "return period", "loss")
    # A legend would hide a name that starts with an underscore, and read dollar signs as mathematics.
    for text, name in zip(
        ax.legend(lines, ["line"] * len(lines), edgecolor="none").get_texts(), results, strict=True
    ):
        text.set(text=str(name), **_AS_TEXT)
    return ax


def _laws_of(scenarios: Scenarios) -> dict[str, Law]:
    if NET not in scenarios.names:
        columns = {name: Empirical(scenarios[name], scenarios.weights) for name in scenarios.names}
        return {"all together": scenarios.total(), **columns}
    net, due = np.asarray(scenarios[NET]), scenarios._reinstatement_premiums
    laws: dict[str, Law] = {"gross": scenarios.total(), "net": Empirical(net, scenarios.weights)}
    if due is not None:
        laws["net, with reinstatement premiums"] = Empirical(net + np.asarray(due), scenarios.weights)
    return laws


def shares(parts: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Each line's part in a price or in the capital, from either `allocate`, with its percentage.

    >>> years = ph.Scenarios({"wind": [0.0, 10.0, 50.0], "fire": [5.0, 5.0, 10.0]})
    >>> ph.plot.shares(ph.pricing.allocate(years, ph.pricing.dual(2.0))).get_title()
    'Shares of 38.889'
    """
    if not isinstance(parts, Mapping) or not parts:
        raise TypeError(f"parts must be a dict with a number for each line, got {parts!r:.80}.")
    amounts = {str(name): as_number(f"parts[{name!r}]", part) for name, part in parts.items()}
    if not np.isfinite(whole := sum(amounts.values())):
        raise ValueError("The parts are not all finite, so there is nothing to draw.")
    ax = line_bars(ax, amounts)
    ax.bar_label(ax.containers[-1], [f"{part / (whole or 1):.1%}" for part in amounts.values()], padding=3)
    ax.margins(x=0.12)
    return labelled(ax, f"Shares of {whole:,.5g}", "amount", "")
