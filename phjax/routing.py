"""Which of the two families of methods a model's claims need: transforms, or lattices.

A law with atoms or corners says so by its type. Whether a smooth law is nearly constant, or a user's
law has corners that it does not state, depends on numbers. Where those are traced, both methods
are compiled, and only the one that is needed runs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from phjax._core import limits
from phjax._core.adjoints import in_turn
from phjax._core.arguments import is_traced
from phjax._core.arrays import stop_gradient
from phjax._core.interpolation import Allowed, Interpolation
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.primitives import moving_only_if
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.phase_type import PhaseType
from phjax.laws.screening import Undecided, Untabulated, screened
from phjax.markov import CompoundMarkov, with_one_long_run
from phjax.model import Model, markov_model
from phjax.portfolio import markov_lines


def routed_model(name: str, value: Any) -> Model:
    """The rule for a model whose claims may go to a lattice."""
    return _routed(markov_model(name, value), keeps_smooth=False)


def surplus_model(name: str, value: Any) -> Model:
    """The same for ruin and dividends."""
    model = markov_model(name, value)
    if not isinstance(model, CompoundMarkov):
        return _routed(model, keeps_smooth=False)
    for law in laws_of(model.claims):
        if not isinstance(law, PhaseType):
            raise TypeError(
                "Under Markovian arrivals, or for lines that are not all Poisson, this function needs "
                f"phase-type claims, got {type(law).__name__} claims. Replace them by "
                "phjax.approximate(law, order).law, or use phjax.ruin.simulate or phjax.dividends.simulate."
            )
    size = model.D0.shape[-1] * sum(law.order for law in laws_of(model.claims))
    limits.check_size("The order of the chain times that of all its claims", size, limits.ORDER, "Lower one.")
    return with_one_long_run(model)


def routed_lines(name: str, value: Any) -> Model:
    """The same for a sum of claims. A law that is smooth by its type stays at hand, for a forced method."""
    return _routed(markov_lines(name, value), keeps_smooth=True)


def _routed(model: Any, *, keeps_smooth: bool) -> Any:
    if not Formulas(model.claims).may_need_table or model._is_batched() or model._holds_float32():
        return model
    if not is_traced(model):
        with jax.core.eval_context():
            if not model._is_admitted():
                return model  # for the boundary to refuse
    claims = screened(model.claims, keeps_smooth=keeps_smooth)
    return model if claims is model.claims else model._with_claims(claims, is_admitted=not is_traced(model))


def either_way(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """For a kernel behind `routed_model`, in compiled code: the one method or the other."""

    @functools.wraps(kernel)
    def routed(model: Model, *args: Any, **kwargs: Any) -> Any:
        def run(given: Model, rest: Any, named: Any) -> Any:
            return kernel(given, *rest, **named)

        # A lattice for each element of a batch at once would exhaust the memory.
        if Formulas(model.claims).table is not None:
            return in_turn(run, model, args, kwargs)
        if not isinstance(claims := model.claims, Undecided):
            return run(model, args, kwargs)

        def by_table(given: Model, rest: Any, named: Any) -> Any:
            return run(given._with_claims(Undecided(given.claims).table()), rest, named)

        needs_table, arguments = claims.needs_table(), (model._with_claims(claims.law), args, kwargs)
        smooth = run(*moving_only_if(~needs_table, arguments))
        return when_needed(
            needs_table, lambda: in_turn(by_table, *moving_only_if(needs_table, arguments)), smooth
        )

    return routed


def filled_in(kernel: Callable[[Any], Array], model: Model, *, may_fill: bool = True) -> Array:
    """The result by transforms, which has more digits, and where that is NaN the one by lattices."""
    if not isinstance(claims := model.claims, Undecided) or isinstance(claims, Untabulated):
        return kernel(model)
    has_corners = claims.hides_corners()
    if may_fill and not is_traced(has_corners) and has_corners:
        return kernel(model._with_claims(claims.table()))
    smooth = kernel(model._with_claims(claims.law))
    if not may_fill:
        return smooth
    is_lost = xp.isnan(smooth) & claims.needs_table() | has_corners
    if not is_traced(known := stop_gradient(is_lost)) and not known.any():
        return smooth

    def by_table() -> Array:
        return kernel(model._with_claims(claims.table()))

    return xp.where(
        is_lost, when_needed(is_lost.any(), by_table, smooth) if is_traced(known) else by_table(), smooth
    )


def interpolated_on_lattices(name: str, allowed: Allowed) -> Interpolation:
    """Transforms share their work among the horizons, but each needs a lattice of its own."""
    return Interpolation(
        name, lambda given: allowed if Formulas(given["model"].claims).is_tabulated else None
    )
