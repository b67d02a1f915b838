"""Each line's part in a price: the linear natural allocation (Mildenhall and Major, 2022).

The total's range is cut into cells. Each cell's part of the price comes from the law of the total, and the
lines share it in proportion to their mean losses in that cell.
"""

import math
from typing import Any

import numpy as np
import scipy.special
from jax import Array

from phjax._core.arguments import UP_TO_INFINITY, NoShortcut, Numeric
from phjax._core.arrays import stop_gradient, top_k
from phjax._core.autodiff.primitives import nan_unless, not_negative
from phjax._core.boundary import public
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses.lattice.line_losses import losses_below
from phjax._losses.lines import losses_of
from phjax.aggregate.allocation import require_horizon
from phjax.aggregate.rules import FORCE, discounted
from phjax.aggregate.total import law
from phjax.laws.base import Law, require_law
from phjax.laws.formulas import Formulas
from phjax.laws.tables.screening import table_of
from phjax.models.portfolio import Portfolio, markov_lines
from phjax.models.scenarios import Scenarios
from phjax.pricing import prices
from phjax.pricing.distortions import Distortion, Tvar, require_distortion
from phjax.pricing.integrals import sampled_law

# The chances of a greater total at the cuts, given any claim. Past the last, the lines' losses are noise.
_CHANCES = scipy.special.ndtr(-np.linspace(-5.0, 5.6, 385))
_LAST_CUTS, _EARLIER = 16, 48  # in cuts from the end: the span whose shares serve beyond it, and their check
_LEAST_CUT = 2e-3  # in mean totals; smaller ones cost too little to need lattices of their own
_HEAVIEST = 64  # atoms, each of which gets a cell of its own
_BESIDE = np.array([1 - 2e-9, 1 + 2e-9])  # clear of the rounding in an atom's place
_EMPTY = 1e-12  # a cell with a smaller part of the losses has only noise for shares
_TOLERANCE = 1e-4  # of each line's part, as a fraction of the price
_FAILURE = (
    "An infinite price has no parts. Nor are they found if they depend on how the lines share the very "
    "largest totals, or if the total has too many atoms. Scenarios have no such "
    f"limit. Otherwise: {prices.FAILURE}"
)


def allocate(
    portfolio: Portfolio | Scenarios,
    distortion: Distortion,
    *,
    t: Numeric = None,
    delta: Numeric = 0.0,
    assets: Numeric = math.inf,
) -> dict[str, Array]:
    """Each line's E[Z_i min(1, assets / Z)] under the distorted law of the total Z. They add up to `price`.

    Past the assets, the lines are paid in proportion to their losses. All those outcomes cost the same, so
    the distortion weighs them alike. `Scenarios` take no t.

    >>> book = ph.Portfolio({"cat": ph.LogNormal(2.65, 0.83), "rest": ph.Gamma(44.4, 0.555)})
    >>> parts = ph.pricing.allocate(book, ph.pricing.wang(0.6), t=1.0, assets=270.0)
    >>> print({line: round(float(part), 1) for line, part in parts.items()})
    {'cat': 30.9, 'rest': 83.9}
    """
    require_horizon(portfolio, t, delta)
    require_distortion("distortion", distortion)
    if isinstance(portfolio, Scenarios):
        parts = _allocate_scenarios(portfolio, distortion, assets)
        return {name: parts[name] for name in portfolio.names}
    parts = _allocate(
        portfolio, law(portfolio, t=t, delta=delta), distortion, t=t, delta=delta, assets=assets
    )
    return {name: parts[name] for name in portfolio.lines}


@public(assets=UP_TO_INFINITY)
def _allocate_scenarios(scenarios: Scenarios, distortion: Distortion, assets: Numeric) -> dict[str, Array]:
    return over_grid(lambda cap: scenarios._allocated(distortion.of_chance, cap), (assets,), rows_at_once=1)


@discounted(
    model=None,
    portfolio=markov_lines,
    total=require_law,
    delta=FORCE.with_shortcut(0.0),
    assets=UP_TO_INFINITY,
    failure=_FAILURE,
    row_by_row=True,
)
def _allocate(
    portfolio: Any, total: Law, distortion: Distortion, *, t: Numeric, delta: Numeric, assets: Numeric
) -> dict[str, Array]:
    force = delta.value if isinstance(delta, NoShortcut) else delta
    book = portfolio._with_claims(table_of(portfolio.claims))

    def at(cap: Array, time: Array, rate: Array | None = None) -> Array:
        cuts = _cuts(Formulas(total), distortion, cap)
        lines = losses_of(book, time, xp.zeros(()) if rate is None else rate)
        return _parts(total, distortion, cap, cuts, losses_below(lines, cuts, is_discounted=rate is not None))

    return portfolio.by_name(over_grid(at, (assets, t, *([] if force is None else [force])), rows_at_once=1))


def _cuts(total: Formulas, distortion: Distortion, assets: Array) -> Array:
    """One for each of `_CHANCES`, and then those at which the weight of a loss jumps or has a corner."""
    frozen = stop_gradient(total)
    usual = frozen.quantile_anywhere(1 - frozen.sf(xp.zeros(())) * _CHANCES) * _BESIDE[1]
    usual = xp.maximum(usual, _LEAST_CUT * -np.diff(_CHANCES) @ xp.minimum(usual[1:], stop_gradient(assets)))
    values, masses = frozen.parts.atoms
    places = values[top_k(masses, min(_HEAVIEST, len(masses)))[1]]
    if isinstance(distortion, Tvar):
        places = xp.append(places, total.quantile_anywhere(distortion.parameter))
    others = xp.append(places[:, None] * _BESIDE[None], xp.stack([assets * _BESIDE[0], xp.zeros(())]))
    return xp.append(usual, xp.where(others < usual[-1], others, usual[-1]))


def _parts(total: Law, distortion: Distortion, assets: Array, cuts: Array, losses: Array) -> Array:
    """`losses` are E[Z_i; Z <= x] by cut, twice over as a check, and by line."""
    last, is_short = len(_CHANCES) - 1, cuts > assets * _BESIDE[0]
    paid = xp.where(is_short, assets * _BESIDE[0], cuts)
    integrals = sampled_law(total).up_to(distortion, xp.append(paid, assets))
    price, (sf, of_paid) = integrals.checked()[-1], Formulas(total).sf(xp.stack([cuts, paid]))
    undistorted = xp.where(of_paid > 0, sf / xp.where(of_paid > 0, of_paid, 1), 0)
    costs = integrals.value[:-1] - paid * distortion.of_chance(of_paid) * undistorted
    least, rest = stop_gradient(_EMPTY * losses[last, 0].sum()), price - costs[last]
    ends = last - np.array([0, _EARLIER])
    outermost, earlier = _shares(losses[ends, 0] - losses[ends - _LAST_CUTS, 0], least)

    def on_cells(kept: np.ndarray, lattice: int) -> Array:
        order = xp.asarray(kept)[xp.argsort(stop_gradient(cuts)[kept])]
        return xp.diff(costs[order]) @ _shares(xp.diff(losses[order, lattice], axis=0), least)

    every = np.arange(len(cuts))
    fine, check = on_cells(every, 0), on_cells(every, 1)
    # The error falls with the square of a cell's width.
    correction = (fine - on_cells(every[(every % 2 == 0) | (every > last)], 0)) / 3
    error = abs(correction) + abs(fine - check) + abs(rest * (outermost - earlier))
    return nan_unless(
        xp.all(error <= _TOLERANCE * price) & (price < xp.inf), fine + correction + rest * outermost
    )


def _shares(losses: Array, least: Array) -> Array:
    """Each row in proportion, and evenly where it is only noise."""
    losses = not_negative(losses)
    whole = losses.sum(1, keepdims=True)
    is_empty = whole <= least
    return xp.where(is_empty, 1 / losses.shape[1], losses / xp.where(is_empty, 1, whole))
