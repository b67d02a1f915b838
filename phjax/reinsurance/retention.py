"""The retention that minimises a user's objective."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from phjax._core import control
from phjax._core.alerts import AccuracyWarning, muted
from phjax._core.arguments import POSITIVE, Domain, NoShortcut, Numeric, without_derivatives
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.autodiff.primitives import batch_any, with_value
from phjax._core.boundary import public
from phjax._core.chunks import map_elements
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.dispatch import on_either_engine
from phjax._core.engines import chosen_engine, last_repeats
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._core.user_code import Program
from phjax._numerics import stencil_search
from phjax.laws.chains import library
from phjax.laws.operations.modified import LIMIT
from phjax.models.base import Model, require_model
from phjax.reinsurance.market import SCANNED, market_of, scale_of
from phjax.reinsurance.outcomes import (
    Problem,
    Settled,
    moving,
    on_net_model,
    problem_of,
    retentions_to_replay,
    settled,
    value_on_the_host,
)

LOADING = Domain("finite and above -1 (write 20% as 0.2)", lambda x: (x > -1) & (x < np.inf), percent_from=10)
# With more problems than this, one compiled search is quicker, since they share the scan.
_MOST_ON_THE_HOST = 8
_PRICES_AT_ONCE, _RETENTIONS_AT_ONCE = 256, 16

_begin, _advance = on_either_engine(stencil_search.start), on_either_engine(stencil_search.advance)


class OptimalRetention(NamedTuple):
    """The best retention, the objective there, and the premium that is left after paying the reinsurer."""

    retention: Array
    value: Array
    premium: Array


def objective_function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(f"{name} must be a function of the net model and the net premium, got {value!r:.80}.")
    return value


def _traced(arguments: dict[str, Any]) -> dict[str, Any]:
    """The objective as a program, with what it closes over as data, so that compiled code can be kept."""
    has_limit, one = arguments["limit"] is not None, np.ones(())
    function = functools.partial(on_net_model, arguments["objective"])
    if not jax.sharding.get_abstract_mesh().empty:
        # Under a mesh, the types in a program say how its values lie on it, which the boundary changes.
        return arguments | {"objective": Partial(_TracedObjective(function), None)}
    traced = jax.make_jaxpr(function)(arguments["model"], one if has_limit else None, one, one)
    return arguments | {"objective": Partial(_TracedObjective(Program(traced)), list(traced.consts))}


class _TracedObjective(NamedTuple):
    program: Callable[..., Any]

    def __call__(self, constants: list[Array] | None, *arguments: Any) -> Array:
        if constants is None:
            return self.program(*arguments)
        return self.program(constants, *jax.tree.leaves(arguments))[0]


@public(
    model=require_model,
    objective=objective_function,
    premium=POSITIVE,
    loading=LOADING,
    limit=LIMIT.with_shortcut(np.inf),
    failure=(
        "The objective improves up to retentions at which it is NaN, so the optimum may lie among them. "
        "Where a retention is not allowed, let the objective be inf."
    ),
    before_compiling=_traced,
    row_by_row=True,
)
def optimal_retention(
    model: Model,
    objective: Callable[[Any, Array], Array],
    *,
    premium: Numeric,
    loading: Numeric,
    limit: Numeric = math.inf,
) -> OptimalRetention:
    """The retention on each claim that minimises `objective(net_model, net_premium)`; `inf` is no cover.

    The reinsurer charges 1 + `loading` times the long-run rate of the ceded claims, out of the rate
    `premium`. Retentions that leave no positive premium are skipped.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> ruin = lambda net, premium: ph.ruin.probability(net, 10.0, premium=premium)
    >>> best = ph.reinsurance.optimal_retention(model, ruin, premium=1.1, loading=0.15)
    >>> print(f"{best.retention:.3f} {best.value:.4f} {best.premium:.3f}")
    0.865 0.1854 0.616
    """
    width = limit.value if isinstance(limit, NoShortcut) else limit
    if isinstance(getattr(objective, "func", None), _TracedObjective):
        return OptimalRetention(*_side_by_side(model, objective, premium, loading, width)[0])
    cells = np.broadcast_shapes(premium.shape, loading.shape, np.shape(width))
    if 0 < math.prod(cells) <= (math.inf if chosen_engine() == "numpy" else _MOST_ON_THE_HOST):
        found, is_blank = _one_by_one(model, objective, cells, premium, loading, width)
    else:
        program = _traced({"model": model, "objective": objective, "limit": width})["objective"]
        found, is_blank = _side_by_side(model, program, premium, loading, width)
    if np.asarray(is_blank).any():
        raise ValueError(
            "objective is NaN at every retention that leaves a positive premium, and without reinsurance. "
            "Call objective(model, premium) to see why."
        )
    return OptimalRetention(*found)


@jit
def _side_by_side(
    model: Model, objective: Any, premium: Array, loading: Array, limit: Array | None
) -> tuple[tuple[Array, ...], Array]:
    """The results, and whether the objective was NaN throughout."""

    def row(width: Array, premiums: Array, loadings: Array) -> Any:
        market = market_of(model, None if limit is None else width)
        scale = scale_of(market)
        return control.vmap(lambda *price: _search(Problem(model, market, scale, *price), objective))(
            premiums, loadings
        )

    outer = (xp.ones(()) if limit is None else limit,)
    return over_grid(row, outer, (premium, loading), rows_at_once=1, points_at_once=_PRICES_AT_ONCE)


def _search(problem: Problem, objective: Any) -> tuple[tuple[Array, ...], Array]:
    frozen, function = stop_gradient((problem, objective))
    retentions = frozen.scanned()
    # Retentions that no premium can afford are skipped. They are the slowest, with nearly constant claims.
    is_needed = control.map_rows(batch_any, ~(frozen.left(retentions) <= 0))
    tried = xp.where(is_needed, retentions, retentions[SCANNED // 2])
    values = map_elements(lambda one: frozen.allowed_value(function, one), tried, _RETENTIONS_AT_ONCE)
    values = xp.where(is_needed, values, xp.inf)
    search = control.while_loop(
        lambda now: batch_any(~now.is_done),
        lambda now: stencil_search.advance(
            now, frozen.allowed_value(function, frozen.scale.retention(now.wanted))
        ),
        stencil_search.start(values[:-1], values[-1]),
    )
    end = settled(frozen, search.least, values)
    both = with_adjoint(end.results, _replayed, (problem, objective, end))
    return problem.with_premium(both), end.is_blank


def _replayed(problem: Problem, objective: Any, end: Settled) -> Array:
    retentions = retentions_to_replay(problem, end)
    return moving(
        problem, end, retentions, control.map_rows(lambda one: problem.value(objective, one), retentions)
    )


def _one_by_one(model: Model, objective: Any, cells: tuple[int, ...], *terms: Any) -> tuple[Any, Any]:
    """One search on the host for each cell.

    The objective then sees concrete models, and makes plain calls.
    """
    function, found = functools.partial(on_net_model, objective), []
    for cell in np.ndindex(cells):
        premium, loading, limit = (
            None if x is None else library(x).broadcast_to(x, cells)[cell] for x in terms
        )
        problem = problem_of(model, premium, loading, limit)
        end = _search_on_the_host(without_derivatives(problem), objective)
        both = end.results
        if not is_at_top_level():
            retentions = retentions_to_replay(problem, end)
            values = [
                problem.value(function, one) for one in retentions[: None if end.least.is_smooth else 1]
            ]
            both = with_value(
                both, moving(problem, end, retentions, xp.resize(xp.stack(values), retentions.shape))
            )
        found.append((problem.with_premium(both), end.is_blank))
    lib = library(found)
    results, is_blank = jax.tree.map(lambda *parts: lib.stack(parts).reshape(cells), *found)
    return jax.device_put(results), is_blank


def _search_on_the_host(problem: Problem, objective: Any) -> Settled:
    at = functools.partial(value_on_the_host, problem, objective)
    retentions = np.asarray(problem.scanned())
    with muted(AccuracyWarning):
        values = [at(retention) for retention in retentions[:-1]]
        values.append(at(retentions[-1], is_optional=any(np.isfinite(values))))
        search = _begin(np.array(values[:-1]), values[-1])
        with last_repeats():  # only about as many calls are left as the scan made
            while not search.is_done:
                search = _advance(search, at(np.asarray(problem.scale.retention(search.wanted))))
    return settled(problem, search.least, np.array(values))
