"""Expected present values of what happens up to ruin."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.user_code import user_function
from phjax._surplus import barrier, costs, ruin_time
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax._surplus.terms import VOLATILITY, Terms, over_terms
from phjax.laws.formulas import Formulas
from phjax.models.base import Model, ModelLike, proper
from phjax.models.compound_renewal import CompoundRenewal
from phjax.ruin.rules import with_premium

_ROUNDING = 1e-15  # of a difference of two transforms near 1


@with_premium(
    u=NON_NEGATIVE,
    delta=NON_NEGATIVE,
    cost=user_function(float),
    volatility=VOLATILITY,
    failure=costs.FAILURE,
)
def running_cost(
    model: ModelLike,
    u: Numeric,
    delta: Numeric,
    cost: Callable[[Array], Array],
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
) -> Array:
    """Feng's operating cost: the expected integral of exp(-delta t) cost(surplus) up to ruin.

    With a utility as the cost, it is the accumulated utility. `cost` takes one number, and may jump.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.running_cost(model, 0.0, 0.1, lambda x: 1.0, premium=1.25):.6f}")
    3.491366
    """
    return _present_values(model, u, Terms(premium, delta, volatility), costs.elementwise(cost))


@with_premium(
    u=NON_NEGATIVE,
    delta=NON_NEGATIVE,
    penalty=user_function(float, float),
    volatility=VOLATILITY,
    failure=costs.FAILURE,
)
def gerber_shiu(
    model: ModelLike,
    u: Numeric,
    delta: Numeric,
    penalty: costs.Penalty,
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
) -> Array:
    """E[exp(-delta tau) penalty(surplus just before ruin, deficit at ruin); tau < inf].

    `penalty` takes two numbers. It may jump: the quadrature finds the jumps of an indicator. Ruin by the
    Brownian part costs `penalty(0, 0)`.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> large = lambda surplus, deficit: deficit > 2
    >>> print(f"{ph.ruin.gerber_shiu(model, 0.0, 0.0, large, premium=1.25):.6f}")
    0.108268
    """
    terms = Terms(premium, delta, volatility)

    def by_creeping(surplus: Surplus, starts: Array) -> Array:
        return costs.creeping_penalty(surplus, costs.elementwise(penalty), starts)

    def of_mark(mark: int, claims: Formulas) -> Array:
        cost, inf_or_nan = costs.expected_penalty(claims, _finest(claims), costs.elementwise(penalty))
        return _present_values(model, u, terms, cost, costs.elementwise(penalty), mark) + inf_or_nan

    by_claims = _over_marks(model, of_mark)
    return by_claims if volatility is None else by_claims + over_terms(model, terms, by_creeping, inner=(u,))


def _over_marks(model: Model, function: Callable[[int, Formulas], Array]) -> Array:
    return functools.reduce(xp.add, itertools.starmap(function, enumerate(model._claims().marks)))


def _finest(claims: Formulas) -> Array:
    phases = claims.phases
    return stop_gradient(costs.FINEST_CLAIM * claims.scale() if phases is None else 1 / abs(phases.T).max())


def _cost_or_none(name: str, value: Any) -> Any:
    return None if value is None else user_function(float, float)(name, value)


@with_premium(
    u=NON_NEGATIVE,
    delta=NON_NEGATIVE,
    cost=_cost_or_none,
    failure=f"{barrier.FAILURE} With a cost: {costs.FAILURE}",
)
def claims_until_ruin(
    model: ModelLike, u: Numeric, delta: Numeric, cost: costs.Penalty | None = None, *, premium: Numeric
) -> Array:
    """The expected present value of the claims up to ruin, with the one that causes it.

    Given `cost(surplus just before the claim, claim)`, each claim counts as that, as in Feng (2009).

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.claims_until_ruin(model, 0.0, 0.1, premium=1.25):.6f}")
    3.491366
    """

    def of_mark(mark: int, claims: Formulas) -> Array:
        assert cost is not None
        expected = costs.expected_cost(claims, _finest(claims), costs.elementwise(cost))
        return _present_values(model, u, Terms(premium, delta), expected, None, mark)

    if cost is not None:
        return _over_marks(model, of_mark)
    if isinstance(model, CompoundRenewal):
        return _by_renewals(model, u, delta, premium)
    return over_surpluses(
        model, functools.partial(_as_a_running_cost, model), (premium, delta), (u,), points_at_once=32
    )


def _as_a_running_cost(model: Model, premium: Array, delta: Array, u: Array) -> Array:
    """The claims until ruin as a running cost: in each phase they accrue at their expected rate."""
    surplus = surplus_of(model, premium, delta)
    rates = model._claims().by_mark(Formulas.mean) @ surplus.chain.outflows()
    is_endless = (delta == 0) & ~surplus.is_losing & ~xp.isnan(surplus.loading)
    surplus = surplus._replace(delta=xp.where(is_endless, 1 / surplus.mean_wait, delta))
    return xp.where(is_endless, xp.inf, costs.present_value(surplus, rates, xp.ones_like, u))


def _by_renewals(model: CompoundRenewal, u: Array, delta: Array, premium: Array) -> Array:
    wait, first = proper(model.wait), proper(model._first())

    def discounted_count(surplus: Surplus, starts: Array) -> Array:
        # All claims ever, less those after ruin, where the process starts afresh.
        ruin, error = ruin_time.time_transform(surplus, starts)
        transform, complement = wait.transforms(surplus.delta)
        paid = first.transforms(surplus.delta)[0] - ruin * transform
        return nan_unless(error + _ROUNDING <= costs.TOLERANCE * paid, paid / complement)

    def plain_count(surplus: Surplus, starts: Array) -> Array:
        # Wald's identity, for a surplus that drifts down.
        at_ruin = barrier.passages(surplus).at_ruin(starts)
        drop = (
            starts
            + at_ruin.value[..., -1] @ surplus.chain.entry
            + surplus.premium * (first.mean() - wait.mean())
        )
        return nan_unless(
            at_ruin.error <= costs.TOLERANCE / 10, drop / (surplus.mean_claim - surplus.premium * wait.mean())
        )

    def row(rate: Array, force: Array, starts: Array) -> Array:
        surplus = surplus_of(model, rate, force)
        ends = (force == 0) & surplus.is_losing
        losing = surplus._replace(
            premium=xp.where(ends, rate, xp.fmin(surplus.net_premium / 2, rate)), delta=0 * force
        )
        undiscounted = when_needed(ends, lambda: plain_count(losing, starts), xp.full_like(starts, xp.inf))
        count = discounted_count(surplus._replace(delta=xp.where(force > 0, force, 1 / wait.scale())), starts)
        infinite = xp.isinf(surplus.mean_claim) | ((force == 0) & ~ends & ~xp.isnan(surplus.loading))
        count = xp.where(force > 0, count, xp.where(ends, undiscounted, 0))
        return xp.where(infinite, xp.inf, xp.where(infinite, 0, surplus.mean_claim) * count)

    return over_surpluses(model, row, (premium, delta), (u,))


def _present_values(
    model: Model,
    u: Array,
    terms: Terms,
    cost: Callable[[Array], Array],
    penalty: costs.Penalty | None = None,
    mark: int | None = None,
) -> Array:
    """The present values of a cost that runs all the time, or that falls due at the claims of one mark."""

    def row(surplus: Surplus, starts: Array) -> Array:
        source = xp.ones_like(surplus.chain.exits) if mark is None else surplus.chain.outflows()[mark]
        return costs.present_value(surplus, source, cost, starts, penalty)

    return over_terms(model, terms, row, inner=(u,), points_at_once=32)
