"""What all models have in common, and the rules that admit a model as an argument."""

import enum
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced, refused_elements
from phjax._core.batches import Need
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable, remembered
from phjax._core.reports import require_admitted
from phjax._numerics.small_matrices import row_sums
from phjax.laws.base import Law, require_law
from phjax.laws.chains import SLACK, SUM_ROUNDINGS
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.outline import mass_at
from phjax.laws.phase_type import PhaseType, unchecked_phase_type
from phjax.laws.tables.screening import screen, table_of
from phjax.models.arrivals import Arrivals
from phjax.models.curves import Curve

# An alpha that falls short of 1 by more than this has a typing error, not a rounding one.
LARGEST_ATOM = 1e-9

STEADY_INSTEAD = (
    "Use phjax.ruin.simulate, phjax.dividends.simulate or phjax.aggregate, which take a rate that varies, "
    "or let it vary between the regimes of a CompoundMarkov."
)

# Any model. The argument's rule converts it to the form that the kernel needs.
ModelLike = Any


@jax.tree_util.register_static
class Tabulation(enum.Enum):
    """When compiled code must tabulate a claim law that the host has left as it is."""

    IF_NEEDED = enum.auto()  # it is smooth by its type, but may be nearly constant or hide a corner
    ALWAYS = enum.auto()  # it has atoms, corners or ends, and traced parameters
    COARSE_FIRST = enum.auto()  # the same, in what may be a batch of laws
    COARSE_ALONE = enum.auto()  # the same, where the host will redo what a coarse lattice leaves


class Model(Immutable):
    """What the views take. Like laws, models come in batches."""

    claims: Any
    # A curve that was given as `delta` is stored in the model, so that grids hold numbers alone.
    _interest: Curve | None = None
    _tabulation: Tabulation | None = None
    # The Poisson rates for which a model at a rate of 1 stands. They broadcast with the grid.
    _volumes: Array | None = None
    # For a book: the mixing that all its lines share, and the greatest total if they are all `CompoundCount`.
    _shared_mixing: Array | None = None
    _highest: Array | None = None

    def _as_one(self) -> "Model":
        """The same claims as one model of the simplest kind, or else a TypeError that says why not."""
        return self

    def _arrivals(self) -> Arrivals:
        raise NotImplementedError

    def _claims(self) -> Any:
        """The claims, as `Formulas` or as `MarkedClaims`."""
        return proper(self.claims)

    def _long_run_rates(self) -> Array:
        """The long-run rate of the claims of each mark."""
        raise NotImplementedError

    @property
    def _order(self) -> int:
        return len(control.eval_shape(lambda model: model._arrivals().T, self))

    @property
    def _intensity(self) -> Curve | None:
        return None

    def _intensities(self) -> list[Curve | None]:
        return [self._intensity]

    def _mixing_periods(self) -> list[Array]:
        """Those of the lines whose gamma factor is drawn afresh."""
        return []

    def _is_steady(self) -> bool:
        """Whether the claims have one long-run rate, and no seasons."""
        return True

    def _has_phase_type_waits(self) -> bool:
        return True

    def _mapping_claims(self, function: Callable[[Law], Law]) -> Self:
        """The same claim times, with each claim law replaced."""
        return self._with_claims(function(self.claims))

    def _with_claims(
        self, claims: Any, *, is_admitted: bool = False, tabulation: Tabulation | None = None
    ) -> Self:
        fields = {name: value for name, value in self._fields().items() if name != "_tabulation"}
        model = self._unchecked(
            **fields | {"claims": claims} | ({"_tabulation": tabulation} if tabulation else {})
        )
        if is_admitted:
            remembered(model, "admitted", lambda _: True)
        return model

    def _under(self, interest: Curve | None) -> Self:
        return self if interest is None else self._unchecked(**self._fields() | {"_interest": interest})

    def _apart_from_volume(self) -> "tuple[Model, Array] | None":
        """A compact batch at a Poisson rate of 1, and its rates, if along some axis nothing else varies."""
        if (rates := self._poisson_rate()) is None:
            return None
        unit = self._with_poisson_rate(np.ones((1,) * rates.ndim))
        return None if unit.batch_shape == self.batch_shape else (unit, rates)

    def _poisson_rate(self) -> Array | None:
        """The constant rate, if the arrivals are Poisson by their type."""
        return None

    def _with_poisson_rate(self, rate: Any) -> Self:
        raise NotImplementedError

    def _at_volumes(self, volumes: Array | None) -> Self:
        if volumes is self._volumes:
            return self
        fields = {name: value for name, value in self._fields().items() if name != "_volumes"}
        return self._unchecked(**fields | ({} if volumes is None else {"_volumes": volumes}))

    def _need(self) -> Array:
        if self._tabulation is Tabulation.IF_NEEDED:
            return xp.where(screen(self.claims).needs_table, Need.OWN_METHOD.value, Need.NOTHING.value)
        needs = {None: Need.NOTHING, Tabulation.COARSE_FIRST: Need.FALLBACK}
        return xp.array(needs.get(self._tabulation, Need.OWN_METHOD).value)

    def _as_screened(self) -> Self:
        if self._tabulation is Tabulation.COARSE_FIRST:
            return self._with_claims(self.claims, tabulation=Tabulation.COARSE_ALONE)
        return self._with_claims(self.claims) if self._tabulation else self

    def _derived(self, key: str, build: Callable[[Any], Any]) -> Any:
        """`build(self)`, cached for a concrete model, so that the result keeps its tables."""
        if is_traced(self):
            return build(self)
        with jax.core.eval_context():
            self._require_admitted()
            return remembered(self, key, build)

    def _why_nan(self, name: str) -> list[Cause]:
        was_tabulated = self._tabulation is Tabulation.IF_NEEDED and screen(self.claims).has_corners
        return super()._why_nan(name) + (table_of(self.claims)._why_nan("claims") if was_tabulated else [])

    def _require_admitted(self) -> None:
        require_admitted("A function", self)


def proper(law: Law) -> Formulas:
    """A law of a model, for a solver: a phase-type alpha is read as relative weights, in derivatives too."""
    return Formulas(normalised(law))


def normalised(law: Any) -> Any:
    if isinstance(law, PhaseType):
        return unchecked_phase_type(law.alpha / law.alpha.sum(), law.T)
    return law


def are_proper_claims(claims: Any) -> Array:
    """False if a phase-type claim has an atom at zero, which is a slip. A layer or data may have one."""
    laws = [law for law in laws_of(claims) if isinstance(law, PhaseType)]
    return xp.all(xp.array([mass_at(Formulas(law).outline, 0.0) for law in laws]) <= SLACK)


def require_model(name: str, value: Any) -> Model:
    if not isinstance(value, Model):
        raise TypeError(
            f"{name} must be a phjax.CompoundRenewal, CompoundPoisson, CompoundMarkov or Portfolio, got "
            f"{value!r:.80}. After a fit, pass fit.model."
        )
    return value


def any_model(name: str, value: Any) -> Any:
    return require_model(name, value)._as_one()


def steady_model(name: str, value: Any) -> Any:
    model = any_model(name, value)
    if not model._is_steady():
        raise TypeError(f"This function needs a constant rate of claims and no mixing. {STEADY_INSTEAD}")
    return model


def with_phase_type_waits(model: Any) -> Any:
    if not model._has_phase_type_waits():
        culprit = model._first_wait if isinstance(model.wait, PhaseType) else model.wait
        raise TypeError(
            f"This function needs phase-type waits, got {type(culprit).__name__} waits. Replace them by "
            "phjax.approximate(law, order).law, or use simulation, or moments at a constant force of "
            "interest, which take any waits."
        )
    return model


def markov_model(name: str, value: Any) -> Any:
    return with_phase_type_waits(steady_model(name, value))


def admitted(name: str, value: Any) -> Law:
    law, is_claim = require_law(name, value), name.startswith("claims")
    if isinstance(law, PhaseType):
        limits.check_size(f"The order of {name}", law.order, limits.MODEL_ORDER, "Use fewer phases.")
        atoms = np.zeros(()) if is_traced(law.alpha) else 1 - row_sums(np.asarray(law.alpha, float))
        largest = max(LARGEST_ATOM, SUM_ROUNDINGS * law.order * np.finfo(law.alpha.dtype).eps)
        for i, at in refused_elements(atoms > largest):
            meaning = "a claim of zero is no claim" if is_claim else "claims cannot arrive together"
            raise ValueError(
                f"{at}{name} has an atom of {atoms[i]:.3g} at zero, but in this model {meaning}. "
                "Make alpha sum to 1."
            )
    elif not is_claim and Formulas(law).is_rough and not is_traced(law):
        with jax.core.eval_context():
            atoms = np.asarray(law.cdf(0.0))
        for i, at in refused_elements(atoms > SLACK):
            raise ValueError(
                f"{at}{name} has an atom of {atoms[i]:.3g} at zero, but in this model claims cannot "
                "arrive together. Remove it with phjax.truncate."
            )
    return law
