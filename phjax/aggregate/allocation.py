"""Each line's share of the TVaR of a portfolio."""

from typing import Any

from jax import Array

from phjax._core.arguments import Domain, Numeric
from phjax._losses.choose_method import MeasureRequest, distribution
from phjax._losses.fourier.evaluation import FAILURE
from phjax._losses.measure import Measure
from phjax.aggregate.rules import FORCE, discounted
from phjax.models.portfolio import Portfolio
from phjax.models.routing import routed_lines

_LEVEL = Domain("a probability in [0, 1) (write 99.5% as 0.995)", lambda p: (p >= 0) & (p < 1), 0.5)
_FAILURE = (
    "An infinite TVaR, from claims without a mean, has no shares. Nor are they found if sums of atoms lie "
    f"so close to the VaR that no lattice tells them apart. Otherwise: {FAILURE}"
)


def _portfolio(name: str, value: Any) -> Any:
    if not isinstance(value, Portfolio):
        raise TypeError(f'{name} must be a phjax.Portfolio({{"fire": model, ...}}), got {value!r:.80}.')
    return routed_lines(name, value)


@discounted(
    model=None,
    portfolio=_portfolio,
    p=_LEVEL,
    delta=FORCE.with_shortcut(0.0),
    failure=_FAILURE,
    finishing=lambda shares, given: {name: shares[name] for name in given["portfolio"].lines},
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
    return book.by_name(distribution(MeasureRequest(Measure.TVAR, is_by_line=True), book, p, t, delta))
