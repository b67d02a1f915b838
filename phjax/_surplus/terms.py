"""The terms of a surplus over a grid, and which of them go with which models."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from phjax._core import control, limits
from phjax._core.arguments import NON_NEGATIVE, NoShortcut
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import moving_only_if
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._surplus.problem import over_surpluses, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.models.base import Model

# A result is a function of the variance, so at zero its slope in the volatility is zero.
VOLATILITY = NON_NEGATIVE.with_shortcut(0.0).to_first_order_at(0)
INTEREST = NON_NEGATIVE.with_shortcut(0.0)
SIMULATE = "phjax.ruin.simulate or phjax.dividends.simulate"
# What to say when a function is given a term that it does not have.
INSTEAD = {
    name: f"This function has no formula with {name}. Use {SIMULATE}, which take it."
    for name in ("volatility", "interest")
}
_APPROXIMATE = f"Replace them by phjax.approximate(law, order).law, or use {SIMULATE}."
_MOST_PHASES_WITH_INTEREST = 64  # each panel inverts twenty matrices of this order
_LADDERS_AT_ONCE = 8  # each already fills the cache
_PANEL_ENTRIES_AT_ONCE = 2**11  # rows times the square of the number of phases, to stay in the cache


class Terms(NamedTuple):
    """The arguments as a kernel gets them: None for a zero, and a `NoShortcut` for another single number."""

    premium: Array
    delta: Array | None = None
    volatility: Any = None
    interest: Any = None

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: value_of(term) for name, term in self._asdict().items() if term is not None}

    def kernel(self, model: Model, row: Callable[..., Any]) -> Callable[..., Any]:
        """From one value of each of the `arrays` and any further arguments, to `row(surplus, *those)`."""
        _require_a_formula(model, self)

        def at(*values: Array) -> Any:
            given: dict[str, Any] = dict(zip(self.arrays, values, strict=False))
            rest = values[len(given) :]
            plain = surplus_of(model, given.pop("premium"), given.pop("delta", 0.0))
            if self.volatility is None or isinstance(self.volatility, NoShortcut):
                return row(plain._replace(**given), *rest)
            # Zero is a singular limit, so it has the plain route.
            is_zero, stand_in = given["volatility"] == 0, xp.sqrt(plain.premium * plain.claims.scale())
            noisy = plain._replace(volatility=xp.where(is_zero, stop_gradient(stand_in), given["volatility"]))
            return when_needed(
                is_zero,
                lambda: row(*moving_only_if(is_zero, (plain, *rest))),
                row(*moving_only_if(~is_zero, (noisy, *rest))),
            )

        return at


def over_terms(
    model: Model,
    terms: Terms,
    row: Callable[..., Any],
    outer: tuple[Array, ...] = (),
    inner: tuple[Array, ...] = (),
    **options: Any,
) -> Any:
    """`row(surplus, *outer, *inner)` over the grid."""
    kernel = terms.kernel(model, row)
    if terms.interest is not None and has_phase_type_claims(model):
        options["rows_at_once"] = max(1, _PANEL_ENTRIES_AT_ONCE // _phases(model) ** 2)
    if not model._has_phase_type_waits():
        options["rows_at_once"] = _LADDERS_AT_ONCE
    return over_surpluses(model, kernel, (*terms.arrays.values(), *outer), inner, **options)


def value_of(term: Any, default: float = 0.0) -> Array:
    return xp.array(default) if term is None else term.value if isinstance(term, NoShortcut) else term


def require_phase_type_claims(model: Model, what: str) -> None:
    if not has_phase_type_claims(model):
        raise TypeError(f"{what} needs phase-type claims. {_APPROXIMATE}")


def has_phase_type_claims(model: Model) -> bool:
    return all(Formulas(law).phases for law in laws_of(model.claims))


def _phases(model: Model) -> int:
    onsets = control.eval_shape(lambda one: surplus_of(one, xp.ones(())).falls.onsets, model)
    return sum(onsets.shape)


def _require_a_formula(model: Model, terms: Terms) -> None:
    given = [name for name in INSTEAD if getattr(terms, name) is not None]
    if len(given) > 1:
        raise TypeError(f"There is no formula for volatility and interest at once. Use {SIMULATE}.")
    for name in given:
        if not model._has_phase_type_waits():
            raise TypeError(f"A surplus with {name} needs phase-type waits. {_APPROXIMATE}")
        if model._order > 1:
            require_phase_type_claims(model, f"Unless the arrivals are Poisson, a surplus with {name}")
    if terms.interest is not None and has_phase_type_claims(model):
        limits.check_size(
            "With interest, the number of phases of the arrivals and the claims together",
            _phases(model),
            _MOST_PHASES_WITH_INTEREST,
            f"Use fewer, or {SIMULATE}.",
        )
