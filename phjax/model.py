"""The compound renewal model, on which all four views work."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import NON_NEGATIVE, Numeric, is_traced, parameter
from phjax._core.devices import builder
from phjax._core.pytree import Immutable, describe, remembered
from phjax._numerics.exponential import block_triangular
from phjax._numerics.small import identity
from phjax.laws.base import Law, require_law
from phjax.laws.chains import SLACK, SUM_ROUNDINGS
from phjax.laws.formulas import Formulas
from phjax.laws.outline import mass_at
from phjax.laws.phase_type import PhaseType, occupation, unchecked_phase_type
from phjax.laws.residual import equilibrium, residual

# An alpha that falls short of 1 by more than this has a typing error, not a rounding one.
LARGEST_ATOM = 1e-9

# A `CompoundRenewal` or a `Portfolio` to the caller. The argument's rule hands the kernel the form it needs.
ModelLike = Any


class Arrivals(NamedTuple):
    """Claim times as a Markov chain: it starts from `entry`, and after each claim from `restart`."""

    entry: Array
    T: Array
    exits: Array
    restart: Array

    @property
    def jumps(self) -> Array:
        """The rates of the transitions that bring a claim."""
        return jnp.outer(self.exits, self.restart)

    @property
    def generator(self) -> Array:
        return self.T + self.jumps

    @property
    def wait(self) -> Formulas:
        """The law of the time from one claim to the next."""
        return Formulas(unchecked_phase_type(self.restart, self.T))

    @property
    def first_wait(self) -> Formulas:
        return Formulas(unchecked_phase_type(self.entry, self.T))

    @property
    def occupation(self) -> Array:
        """The expected time in each phase of one wait."""
        return occupation(self.restart, self.T)

    def thinned(self, share: Array) -> "Arrivals":
        """The times of the claims that are kept, each with this chance."""
        others = (self.T + (1 - share) * self.jumps) * (1 - identity(self.T))
        exits = share * self.exits
        return self._replace(T=others - jnp.diag(others.sum(1) + exits), exits=exits)

    def transposed(self) -> "Arrivals":
        """The system that a column obeys, written as one for a row that starts from `exits`."""
        return Arrivals(self.exits, self.T.T, self.restart, self.exits)


class Model(Immutable):
    """What the views take."""

    def _as_renewal(self) -> "CompoundRenewal":
        """The same claims as a renewal model, or else a TypeError that says why they are none."""
        raise NotImplementedError

    def _mapping_claims(self, function: Callable[[Law], Law]) -> Self:
        """The same claim times, with each claim law replaced."""
        raise NotImplementedError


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
        self.wait, self.claims = _admitted("wait", wait), _admitted("claims", claims)
        self._first_wait = None if first_wait is None else _admitted("first_wait", first_wait)
        self._age = None
        self._start = "ordinary" if first_wait is None else "delayed"

    @property
    @builder
    def first_wait(self) -> Law | None:
        """The law of the first wait, or None for an ordinary start."""
        if self._start == "stationary":
            return equilibrium(self.wait)
        if self._age is not None:
            return residual(self.wait, self._age)
        return self._first_wait

    @builder
    def stationary(self) -> "CompoundRenewal":
        """The same model, observed from a moment long after it started."""
        with jax.ensure_compile_time_eval():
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
        with jax.ensure_compile_time_eval():
            return self._restarted("aged", jnp.asarray(checked))

    def _as_renewal(self) -> "CompoundRenewal":
        return self

    def _mapping_claims(self, function: Callable[[Law], Law]) -> Self:
        return self._unchecked(**self._fields() | {"claims": function(self.claims)})

    def _restarted(self, start: str, age: Array | None) -> "CompoundRenewal":
        return self._unchecked(wait=self.wait, claims=self.claims, _first_wait=None, _age=age, _start=start)

    def _with_claims(self, claims: Law, *, is_admitted: bool = False) -> "CompoundRenewal":
        model = self._unchecked(**self._fields() | {"claims": claims})
        if is_admitted:
            remembered(model, "admitted", lambda _: True)
        return model

    def _first(self) -> Law:
        return self.first_wait or self.wait

    def _has_phase_type_waits(self) -> bool:
        return isinstance(self.wait, PhaseType) and isinstance(self._first_wait or self.wait, PhaseType)

    def _arrivals(self) -> Arrivals:
        wait, first = _normalised(self.wait), _normalised(self._first())
        if self._start != "delayed":
            return Arrivals(first.alpha, wait.T, wait.exit_rates, wait.alpha)
        return Arrivals(
            jnp.pad(first.alpha, (0, wait.order)),
            block_triangular(first.T, jnp.zeros((first.order, wait.order)), wait.T),
            jnp.concatenate([first.exit_rates, wait.exit_rates]),
            jnp.pad(wait.alpha, (first.order, 0)),
        )

    def _valid(self) -> Array:
        # Claims of zero are meant where a layer or the data put them, and a slip in a phase-type alpha.
        laws = [self.wait, self._first_wait, self.claims if isinstance(self.claims, PhaseType) else None]
        atoms = jnp.array([mass_at(Formulas(law).outline, 0.0) for law in laws if law is not None])
        age = jnp.zeros(()) if self._age is None else self._age
        return super()._valid() & jnp.all(atoms <= SLACK) & NON_NEGATIVE.holds(age)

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


def any_model(name: str, value: Any) -> CompoundRenewal:
    if not isinstance(value, Model):
        raise TypeError(
            f"{name} must be a phjax.CompoundRenewal or a phjax.Portfolio, got {value!r:.80}. "
            "After a fit, pass fit.model."
        )
    return value._as_renewal()


def markov_model(name: str, value: Any) -> CompoundRenewal:
    model = any_model(name, value)
    if not model._has_phase_type_waits():
        culprit = model._first_wait if isinstance(model.wait, PhaseType) else model.wait
        raise TypeError(
            f"This function needs phase-type waits, got {type(culprit).__name__} waits. Replace them by "
            "phjax.approximate(law, order).law, or use moments or simulation, which take any waits."
        )
    return model


def _admitted(name: str, value: Any) -> Law:
    law = require_law(name, value)
    if isinstance(law, PhaseType):
        limits.check_size(f"The order of {name}", law.order, limits.MODEL_ORDER, "Use fewer phases.")
        atom = 0 if is_traced(law.alpha) else np.max(1 - np.asarray(law.alpha, float).sum(-1))
        if atom > max(LARGEST_ATOM, SUM_ROUNDINGS * law.order * np.finfo(law.alpha.dtype).eps):
            meaning = "a claim of zero is no claim" if name == "claims" else "claims cannot arrive together"
            raise ValueError(
                f"{name} has an atom of {atom:.3g} at zero, but in this model {meaning}. Make alpha sum to 1."
            )
    elif name != "claims" and Formulas(law).is_rough and not is_traced(law) and not law._is_batched():
        with jax.core.eval_context():
            if (atom := float(law.cdf(0.0))) > SLACK:
                raise ValueError(
                    f"{name} has an atom of {atom:.3g} at zero, but in this model claims cannot "
                    "arrive together. Remove it with phjax.truncate."
                )
    return law
