"""Each line's share of the TVaR of a portfolio: the derivative in its own size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core.arguments import Domain, NoShortcut, Numeric
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.grids import over_grid
from phjax._core.primitives import nan_unless
from phjax._losses.measures import FAILURE
from phjax._losses.shared import over_cells
from phjax._losses.solver import Measure
from phjax.aggregate.rules import FORCE, discounted
from phjax.book import Book
from phjax.laws.formulas import Formulas
from phjax.laws.screening import Undecided
from phjax.portfolio import Portfolio
from phjax.routing import routed_lines

_LEVEL = Domain("a probability in [0, 1) (write 99.5% as 0.995)", lambda p: (p >= 0) & (p < 1), 0.5)
# Relative, as the TVaR itself is promised on a lattice. Euler's theorem is the check on the derivatives.
_LARGEST_GAP = 1e-5


def _portfolio(name: str, value: Any) -> Any:
    if not isinstance(value, Portfolio):
        raise TypeError(f'{name} must be a phjax.Portfolio({{"fire": model, ...}}), got {value!r:.80}.')
    return routed_lines(name, value)


@discounted(
    model=None,
    portfolio=_portfolio,
    p=_LEVEL,
    delta=FORCE.with_shortcut(0.0),
    failure=f"An infinite TVaR, from claims without a mean, has no shares. Otherwise: {FAILURE}",
    runs_on_host=lambda _: True,
)
def allocate(portfolio: Portfolio, p: Numeric, *, t: Numeric, delta: Numeric = 0.0) -> dict[str, Array]:
    """Each line's Euler share of `tvar`: its mean loss in the worst 1 - p of outcomes. They add up to it.

    >>> motor = ph.CompoundRenewal(ph.exponential(20.0), ph.exponential(1.0))
    >>> storm = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(0.1))
    >>> shares = ph.aggregate.allocate(ph.Portfolio({"motor": motor, "storm": storm}), 0.99, t=1.0)
    >>> print({line: round(float(share), 2) for line, share in shares.items()})
    {'motor': 23.24, 'storm': 73.57}
    """
    book: Any = portfolio
    force = delta.value if isinstance(delta, NoShortcut) else delta
    if not is_at_top_level():
        return book.by_name(_over_the_grid(book, p, t, force))
    if not Formulas(book.claims).is_tabulated and not isinstance(book.claims, Undecided):
        return book.by_name(_over_the_grid(book, p, t, force))
    # Cell by cell, the search stays on the host, and only the lattice that it used is compiled again.
    cells = np.broadcast(p, t, 0.0 if force is None else force)
    found = [_shares(book, level, time, rate or None) for level, time, rate in cells]
    return book.by_name(jax.device_put(np.reshape(found, (*cells.shape, len(book.names)))))


@jit
def _over_the_grid(book: Book, p: Array, t: Array, force: Array | None) -> Array:
    def cell(level: Array, time: Array, rate: Array) -> Array:
        return _shares(book, level, time, None if force is None else rate)

    return over_grid(cell, (p, t, jnp.zeros(()) if force is None else force), rows_at_once=1)


def _shares(book: Book, p: Array, t: Array, force: Array | None) -> Array:
    def tvar(weights: Array) -> Array:
        return over_cells(Measure.TVAR, book.weighted(weights), p, t, force, "auto")

    return _adding_up(*jax.value_and_grad(tvar)(jnp.ones(len(book.names))))


@jit
def _adding_up(tvar: Array, shares: Array) -> Array:
    total = shares.sum()
    is_sound = (abs(total - tvar) <= _LARGEST_GAP * tvar) & (tvar < jnp.inf)
    return nan_unless(is_sound, shares * jnp.where(total > 0, tvar / jnp.where(total > 0, total, 1), 1))
