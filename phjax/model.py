"""What all models have in common, and the compound renewal model."""

import enum
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.alerts import Cause
from phjax._core.arguments import NON_NEGATIVE, Numeric, is_traced, parameter
from phjax._core.devices import builder
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable, as_leaf, describe, remembered
from phjax._core.reports import require_admitted
from phjax._numerics.exponential import block_triangular
from phjax.arrivals import Arrivals
from phjax.curves import Curve
from phjax.laws.base import Law, require_law
from phjax.laws.chains import SLACK, SUM_ROUNDINGS
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.outline import mass_at
from phjax.laws.phase_type import PhaseType, unchecked_phase_type
from phjax.laws.residual import equilibrium, residual
from phjax.laws.screening import screen, table_of

# An alpha that falls short of 1 by more than this has a typing error, not a rounding one.
LARGEST_ATOM = 1e-9

STEADY_INSTEAD = (
    "Use phjax.ruin.simulate, phjax.dividends.simulate or phjax.aggregate, which take a rate that varies, "
    "or let it vary between the regimes of a CompoundMarkov."
)
_equilibrium, _residual = on_either_engine(equilibrium), on_either_engine(residual)

# Any model. The argument's rule converts it to the form that the kernel needs.
ModelLike = Any


@jax.tree_util.register_static
class Tabulation(enum.Enum):
    """When compiled code must tabulate a claim law that the host has left as it is."""

    IF_NEEDED = enum.auto()  # it is smooth by its type, but may be nearly constant or hide a corner
    ALWAYS = enum.auto()  # it has atoms, corners or ends, and traced parameters
    COARSE_FIRST = enum.auto()  # the same, in what may be a batch of laws


class Model(Immutable):
    """What the views take."""

    claims: Any
    # A curve that was given as `delta` is stored in the model, so that grids hold numbers alone.
    _interest: Curve | None = None
    _tabulation: Tabulation | None = None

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

    def _derived(self, key: str, build: Callable[[Any], Any]) -> Any:
        """`build(self)`, cached for a concrete model, so that the result keeps its tables."""
        if self._is_batched():
            raise ValueError(f"This {type(self).__name__} holds a batch. Map over it with jax.vmap.")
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


class CompoundRenewal(Model):
    """Independent claims from the law `claims`, separated by independent waits from `wait`.

    The wait for the first claim follows `first_wait` if that is given, and `wait` if not.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 100.0), ph.exponential(0.001))
    >>> print(f"{model.stationary().first_wait.mean():.4f}")
    0.0150
    """

    # A stationary or aged start is kept as such, so that derivatives in `wait` pass through it.
    _static = ("_start",)
    wait: Law
    claims: Law
    _first_wait: Law | None
    _age: Array | None
    _start: str

    def __init__(self, wait: Law, claims: Law, first_wait: Law | None = None) -> None:
        self.wait, self.claims = admitted("wait", wait), admitted("claims", claims)
        self._first_wait = None if first_wait is None else admitted("first_wait", first_wait)
        self._age = None
        self._start = "ordinary" if first_wait is None else "delayed"

    @property
    @builder
    def first_wait(self) -> Law | None:
        """The law of the first wait, or None for an ordinary start."""
        if self._start == "stationary":
            return _equilibrium(self.wait)
        if self._age is not None:
            return _residual(self.wait, self._age)
        return self._first_wait

    @builder
    def stationary(self) -> "CompoundRenewal":
        """The same model, observed from a moment long after it started."""
        with jax.core.eval_context():
            if (
                not is_traced(self.wait)
                and not isinstance(self.wait, PhaseType)
                and np.isinf(self.wait.mean())
            ):
                raise ValueError(
                    f"A stationary start needs a finite mean wait, got {self.wait!r}. Use aged(age)."
                )
        return self._restarted("stationary", None)

    @builder
    def aged(self, age: Numeric) -> "CompoundRenewal":
        """The same model, given that the last claim was `age` ago."""
        checked = parameter("age", age, NON_NEGATIVE)
        return self._restarted("aged", as_leaf(checked))

    def _restarted(self, start: str, age: Array | None) -> "CompoundRenewal":
        return self._unchecked(wait=self.wait, claims=self.claims, _first_wait=None, _age=age, _start=start)

    def _long_run_rates(self) -> Array:
        return 1 / proper(self.wait).mean()[None]

    def _first(self) -> Law:
        return self.first_wait or self.wait

    def _has_phase_type_waits(self) -> bool:
        return isinstance(self.wait, PhaseType) and isinstance(self._first_wait or self.wait, PhaseType)

    def _arrivals(self) -> Arrivals:
        wait, first = _normalised(self.wait), _normalised(self._first())
        if self._start != "delayed":
            return Arrivals(first.alpha, wait.T, wait.exit_rates, wait.alpha)
        return Arrivals(
            xp.pad(first.alpha, (0, wait.order)),
            block_triangular(first.T, xp.zeros((first.order, wait.order)), wait.T),
            xp.concatenate([first.exit_rates, wait.exit_rates]),
            xp.pad(wait.alpha, (first.order, 0)),
        )

    def _valid(self) -> Array:
        atoms = xp.array(
            [mass_at(Formulas(law).outline, 0.0) for law in (self.wait, self._first_wait) if law]
        )
        age = xp.zeros(()) if self._age is None else self._age
        return (
            super()._valid()
            & xp.all(atoms <= SLACK)
            & are_proper_claims(self.claims)
            & NON_NEGATIVE.holds(age)
        )

    def __repr__(self) -> str:
        text = describe(
            "CompoundRenewal", {"wait": self.wait, "claims": self.claims, "first_wait": self._first_wait}
        )
        if self._age is not None:
            return f"{text}.aged({self._age})"
        return f"{text}.stationary()" if self._start == "stationary" else text


def proper(law: Law) -> Formulas:
    """A law of a model, for a solver: a phase-type alpha is read as relative weights, in derivatives too."""
    return Formulas(_normalised(law))


def _normalised(law: Any) -> Any:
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


def renewal_model(name: str, value: Any, instead: str) -> CompoundRenewal:
    model = any_model(name, value)
    if not isinstance(model, CompoundRenewal):
        raise TypeError(
            f"This function is defined for renewal models alone, got a {type(value).__name__}. {instead}"
        )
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
        atom = 0 if is_traced(law.alpha) else np.max(1 - np.asarray(law.alpha, float).sum(-1))
        if atom > max(LARGEST_ATOM, SUM_ROUNDINGS * law.order * np.finfo(law.alpha.dtype).eps):
            meaning = "a claim of zero is no claim" if is_claim else "claims cannot arrive together"
            raise ValueError(
                f"{name} has an atom of {atom:.3g} at zero, but in this model {meaning}. Make alpha sum to 1."
            )
    elif not is_claim and Formulas(law).is_rough and not is_traced(law) and not law._is_batched():
        with jax.core.eval_context():
            if (atom := float(law.cdf(0.0))) > SLACK:
                raise ValueError(
                    f"{name} has an atom of {atom:.3g} at zero, but in this model claims cannot "
                    "arrive together. Remove it with phjax.truncate."
                )
    return law
