"""Which of the two families of methods a model's claims need: transforms, or lattices.

A law with atoms or corners says so by its type. Whether a smooth law is nearly constant, or a user's
law has corners that it does not state, depends on numbers. Where those are traced, both methods
are compiled, and only the one that is needed runs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from phjax._core import limits
from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.autodiff.adjoints import in_turn
from phjax._core.autodiff.primitives import moving_only_if
from phjax._core.interpolation import Allowed, Interpolation
from phjax._core.loops import when_needed
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.phase_type import PhaseType
from phjax.laws.tables.screening import screen, suits_a_coarse_table, table_of
from phjax.models.base import Model, Tabulation, markov_model, steady_model
from phjax.models.markov import CompoundMarkov, with_one_long_run
from phjax.models.portfolio import markov_lines


def routed_model(name: str, value: Any) -> Model:
    """The rule for a model whose claims may go to a lattice."""
    return _routed(markov_model(name, value), is_aggregate=False)


def surplus_model(name: str, value: Any) -> Model:
    """The rule for the model in ruin and dividends."""
    model = markov_model(name, value)
    if not isinstance(model, CompoundMarkov):
        return _routed(model, is_aggregate=False)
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


def model_with_any_waits(name: str, value: Any) -> Model:
    """`surplus_model`, for the functions that also take waits of any law if the claims are phase-type."""
    model = steady_model(name, value)
    if model._has_phase_type_waits():
        return surplus_model(name, model)
    if not isinstance(model.claims, PhaseType):
        raise TypeError(
            "This function needs phase-type waits or phase-type claims, got "
            f"{type(model.wait).__name__} waits and {type(model.claims).__name__} claims. Replace one "
            "of the laws by phjax.approximate(law, order).law, or use phjax.ruin.simulate."
        )
    return model


def routed_lines(name: str, value: Any) -> Model:
    """The rule for the model in `aggregate`, which also takes portfolios and rates that vary."""
    return _routed(markov_lines(name, value), is_aggregate=True)


def _routed(model: Any, *, is_aggregate: bool) -> Any:
    """The model with its claims tabulated if the host can do so, and else marked with a `Tabulation`."""
    law, is_concrete = model.claims, not is_traced(model)
    if not Formulas(law).may_need_table or model._holds_float32():
        return model
    with jax.core.eval_context():
        if is_concrete and not model._is_admitted():
            return model  # for the boundary to refuse

    def deferred(tabulation: Tabulation) -> Model:
        return model._with_claims(law, is_admitted=is_concrete, tabulation=tabulation)

    has_values = not is_traced(without_derivatives(law))
    if not Formulas(law).is_rough:
        if has_values and not screen(law).needs_table:
            return model
        # In `aggregate` a caller may force an inversion, which needs the law itself.
        if not has_values or is_aggregate or not screen(law).has_corners:
            return deferred(Tabulation.IF_NEEDED)
    if not is_traced(law):
        return model._with_claims(table_of(law), is_admitted=is_concrete)
    starts_coarse = is_aggregate and not has_values and suits_a_coarse_table(law)
    return deferred(Tabulation.COARSE_FIRST if starts_coarse else Tabulation.ALWAYS)


def with_routed_claims(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a kernel behind `surplus_model`, so that it sees claims that are either smooth or tabulated."""

    @functools.wraps(kernel)
    def routed(model: Model, *args: Any, **kwargs: Any) -> Any:
        def run(given: Model, rest: Any, named: Any) -> Any:
            return kernel(given, *rest, **named)

        def by_table(given: Model, rest: Any, named: Any) -> Any:
            return run(given._with_claims(table_of(given.claims)), rest, named)

        if model._tabulation is Tabulation.ALWAYS:
            model = model._with_claims(table_of(model.claims))
        # A lattice for each element of a batch at once would exhaust the memory.
        if Formulas(model.claims).table is not None:
            return in_turn(run, model, args, kwargs)
        if model._tabulation is None:
            return run(model, args, kwargs)
        needs_table = screen(model.claims).needs_table
        arguments = (model._with_claims(model.claims), args, kwargs)
        smooth = run(*moving_only_if(~needs_table, arguments))
        return when_needed(
            needs_table, lambda: in_turn(by_table, *moving_only_if(needs_table, arguments)), smooth
        )

    return routed


def interpolated_on_lattices(name: str, allowed: Allowed) -> Interpolation:
    """Interpolate in the horizon for tabulated claims, where each horizon needs a lattice of its own."""
    return Interpolation(
        name, lambda given: allowed if Formulas(given["model"].claims).is_tabulated else None
    )
