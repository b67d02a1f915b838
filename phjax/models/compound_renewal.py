"""The compound renewal model."""

from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric, is_traced, parameter, refused_elements
from phjax._core.batches import common_batch_shape
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._core.printing import describe, labelled
from phjax._core.pytree import as_leaf
from phjax._core.rows import elementwise
from phjax._numerics.exponential import block_triangular
from phjax.laws.base import Law
from phjax.laws.chains import SLACK
from phjax.laws.formulas import Formulas
from phjax.laws.operations.composite import has_mass, require_mass
from phjax.laws.operations.residual import equilibrium, residual
from phjax.laws.outline import mass_at
from phjax.laws.phase_type import PhaseType, unchecked_phase_type
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model, admitted, any_model, are_proper_claims, normalised, proper

_equilibrium, _residual = elementwise(equilibrium), elementwise(residual)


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
    _event_ranks: ClassVar[dict[str, int]] = {"_age": 0}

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
        if not is_traced(self.wait) and not isinstance(self.wait, PhaseType):
            with jax.core.eval_context():
                means = self.wait.mean()
            for i, at in refused_elements(np.isinf(means)):
                wait = self.wait[i] if i else self.wait
                raise ValueError(
                    f"{at}A stationary start needs a finite mean wait, got {wait!r}. Use aged(age)."
                )
        return self._restarted("stationary", None)

    @builder
    def aged(self, age: Numeric) -> "CompoundRenewal":
        """The same model, given that the last claim was `age` ago."""
        checked = parameter("age", age, NON_NEGATIVE)
        is_batch = common_batch_shape(model=self.batch_shape, age=checked.shape)
        if Formulas(self.wait).is_rough:
            require_mass(self.wait, checked, np.inf, "No wait lasts longer than the age of {low}.")
        model = self._restarted("aged", as_leaf(checked))
        return model._spread() if is_batch else model

    def _restarted(self, start: str, age: Array | None) -> "CompoundRenewal":
        return self._unchecked(wait=self.wait, claims=self.claims, _first_wait=None, _age=age, _start=start)

    def _long_run_rates(self) -> Array:
        return 1 / proper(self.wait).mean()[None]

    def _poisson_rate(self) -> Array | None:
        is_poisson = isinstance(self.wait, PhaseType) and self.wait.order == 1 and self._start == "ordinary"
        return -self.wait.T[..., 0, 0] if is_poisson else None  # type: ignore[attr-defined]

    def _with_poisson_rate(self, rate: Any) -> Self:
        wait = unchecked_phase_type(self.wait.alpha, -rate[..., None, None])  # type: ignore[attr-defined]
        return self._unchecked(**self._fields() | {"wait": wait})

    def _first(self) -> Law:
        return self.first_wait or self.wait

    def _has_phase_type_waits(self) -> bool:
        return isinstance(self.wait, PhaseType) and isinstance(self._first_wait or self.wait, PhaseType)

    def _arrivals(self) -> Arrivals:
        wait, first = normalised(self.wait), normalised(self._first())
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
            & (self._age is None or not Formulas(self.wait).is_rough or has_mass(self.wait, age, np.inf))
        )

    def _text(self) -> str:
        text = describe(
            "CompoundRenewal", {"wait": self.wait, "claims": self.claims, "first_wait": self._first_wait}
        )
        if self._age is not None:
            return f"{text}.aged({labelled('', self._age) if np.ndim(self._age) else self._age})"
        return f"{text}.stationary()" if self._start == "stationary" else text


def renewal_model(name: str, value: Any, instead: str) -> CompoundRenewal:
    model = any_model(name, value)
    if not isinstance(model, CompoundRenewal):
        raise TypeError(
            f"This function is defined for renewal models alone, got a {type(value).__name__}. {instead}"
        )
    return model
