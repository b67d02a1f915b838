"""Each line's share of the TVaR of a portfolio."""

from typing import Any

from jax import Array

from phjax._core.arguments import Domain, Numeric
from phjax._core.boundary import public
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses.choose_method import MeasureRequest, distribution
from phjax._losses.fourier.evaluation import FAILURE
from phjax._losses.measure import Measure
from phjax.aggregate.rules import FORCE, discounted
from phjax.models.portfolio import Portfolio
from phjax.models.routing import routed_lines
from phjax.models.scenarios import Scenarios

LEVEL_BELOW_ONE = Domain("a probability in [0, 1) (write 99.5% as 0.995)", lambda p: (p >= 0) & (p < 1), 0.5)
_FAILURE = (
    "An infinite TVaR, from claims without a mean, has no shares. Nor are they found if sums of atoms lie "
    f"so close to the VaR that no lattice tells them apart. Otherwise: {FAILURE}"
)


def require_horizon(portfolio: Any, t: Any, delta: Any) -> None:
    """A portfolio needs t, and scenarios take neither t nor delta."""
    if isinstance(portfolio, Scenarios):
        refuse_horizon("Scenarios", t is not None, delta)
    elif not isinstance(portfolio, Portfolio):
        raise TypeError(
            f'portfolio must be a phjax.Portfolio({{"fire": model}}) or Scenarios, got {portfolio!r:.80}.'
        )
    elif t is None:
        raise TypeError("A portfolio needs a horizon: pass t.")


def refuse_horizon(what: str, has_t: bool, delta: Any) -> None:
    if has_t or not (isinstance(delta, int | float) and delta == 0):
        raise TypeError(f"{what} have no time in them, so leave out t and delta.")


def allocate(
    portfolio: Portfolio | Scenarios, p: Numeric, *, t: Numeric = None, delta: Numeric = 0.0
) -> dict[str, Array]:
    """Each line's Euler share of `tvar`: its mean loss in the worst 1 - p of outcomes. They add up to it.

    `Scenarios` take no t.

    >>> motor = ph.CompoundRenewal(ph.exponential(20.0), ph.exponential(1.0))
    >>> storm = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(0.1))
    >>> shares = ph.aggregate.allocate(ph.Portfolio({"motor": motor, "storm": storm}), 0.99, t=1.0)
    >>> print({line: round(float(share), 2) for line, share in shares.items()})
    {'motor': 23.24, 'storm': 73.57}
    """
    require_horizon(portfolio, t, delta)
    if isinstance(portfolio, Scenarios):
        shares = _allocate_scenarios(portfolio, p)
        return {name: shares[name] for name in portfolio.names}
    shares = _allocate(portfolio, p, t=t, delta=delta)
    return {name: shares[name] for name in portfolio.lines}


@discounted(
    model=None, portfolio=routed_lines, p=LEVEL_BELOW_ONE, delta=FORCE.with_shortcut(0.0), failure=_FAILURE
)
def _allocate(portfolio: Any, p: Numeric, *, t: Numeric, delta: Numeric) -> dict[str, Array]:
    return portfolio.by_name(
        distribution(MeasureRequest(Measure.TVAR, is_by_line=True), portfolio, p, t, delta)
    )


@public(p=LEVEL_BELOW_ONE)
def _allocate_scenarios(scenarios: Scenarios, p: Numeric) -> dict[str, Array]:
    def at(level: Array) -> dict[str, Array]:
        return scenarios._allocated(lambda s: xp.where(s < 1 - level, s / (1 - level), 1), xp.array(xp.inf))

    return over_grid(at, (p,), rows_at_once=1)
