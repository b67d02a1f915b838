"""The descending ladder for phase-type claims and waits of any law.

The claim that first goes below the start does so in the phases a = alpha E exp(wait (premium U - delta)),
where U = S + exits a (Asmussen and Albrecher, Ruin Probabilities, IX.4). Exchange waits with claims and time
with money, and this is the equation that `ladder` solves for phase-type waits and claims of any law.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.autodiff.primitives import moving_only_if
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._surplus import ladder
from phjax._surplus.problem import Surplus
from phjax.laws.formulas import Formulas
from phjax.laws.operations.residual import Equilibrium
from phjax.laws.tables.screening import screen, table_of
from phjax.models.arrivals import Arrivals


def first_drop_and_generator(surplus: Surplus) -> tuple[Array, Array]:
    claims: Any = surplus.claims.phases
    waits: Any = surplus.waits
    chain = Arrivals(claims.alpha, claims.T, claims.exit_rates, claims.alpha)
    dual = Surplus(chain, waits.later, 1 / surplus.premium, surplus.delta / surplus.premium)
    K, later = _routed(ladder.passage_and_return, dual)
    if waits.first is None:
        first = later
    elif isinstance(waits.first.law, Equilibrium):
        # Its density jumps or bends wherever the whole wait has an atom or a corner.
        whole = Formulas(waits.first.law.law)
        first = _routed(ladder.return_after_part_of_a_claim, dual._replace(claims=whole), K)
    else:
        first = _routed(ladder.return_after_claim, dual._replace(claims=waits.first), K)
    return first[None], claims.T + xp.outer(claims.exit_rates, later)


def _routed(function: Callable[..., Any], dual: Surplus, *rest: Array) -> Any:
    """The function, with a table in place of a law that has atoms or corners, or is nearly constant."""
    law = dual.claims

    def by_table(given: Surplus, *others: Array) -> Any:
        return function(given._replace(claims=Formulas(table_of(given.claims.law))), *others)

    if not law.may_need_table:
        return function(dual, *rest)
    if law.is_rough:
        return by_table(dual, *rest)
    needs_table = xp.asarray(screen(law.law).needs_table)
    return when_needed(
        needs_table,
        lambda: by_table(*moving_only_if(needs_table, (dual, *rest))),
        function(*moving_only_if(~needs_table, (dual, *rest))),
    )
