"""Poisson arrivals, with seasons, growth and an uncertain rate."""

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from phjax._core.arguments import (
    NON_NEGATIVE,
    POSITIVE,
    Numeric,
    is_traced,
    parameter,
    refuse,
    refused_elements,
)
from phjax._core.namespace import xp
from phjax._core.printing import describe
from phjax.laws.base import Law
from phjax.laws.families.named_phase_types import exponential
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model, admitted, are_proper_claims
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.curves import Curve
from phjax.models.mixing import MIXING_PERIOD, mixing_parameter, period_parameter


class CompoundPoisson(Model):
    """Independent claims from the law `claims`, at a `rate` that is a number or a `Curve`.

    `mixing` is the coefficient of variation of a gamma factor on the rate, which makes the counts negative
    binomial. Each `mixing_period`, from time 0 on, draws its own factor; by default one holds for all time.

    >>> model = ph.CompoundPoisson(100.0, ph.exponential(1.0), mixing=0.2)
    >>> print(f"{ph.renewal.var(model, 1.0):.1f}")
    500.0
    >>> yearly = ph.CompoundPoisson(100.0, ph.exponential(1.0), mixing=0.2, mixing_period=1.0)
    >>> print(f"{ph.renewal.var(yearly, 3.0):.1f} against {ph.renewal.var(model, 3.0):.1f}")
    1500.0 against 3900.0
    """

    rate: Any  # an array or a `Curve`
    claims: Law
    _mixing: Array | None  # None if it is the constant zero, which ruin and dividends need
    _mixing_period: Array | None  # None if it is the constant inf
    _event_ranks: ClassVar[dict[str, int]] = {"rate": 0, "_mixing": 0, "_mixing_period": 0}

    def __init__(
        self, rate: Numeric | Curve, claims: Law, *, mixing: Numeric = 0.0, mixing_period: Numeric = np.inf
    ) -> None:
        self.rate = _rate_curve(rate) if isinstance(rate, Curve) else parameter("rate", rate, POSITIVE)
        self.claims, self._mixing = admitted("claims", claims), mixing_parameter(mixing)
        self._mixing_period = period_parameter(mixing_period)

    @property
    def mixing(self) -> Array | float:
        """The coefficient of variation of the factor on the rate."""
        return 0.0 if self._mixing is None else self._mixing

    @property
    def mixing_period(self) -> Array | float:
        """The time for which each draw of that factor holds."""
        return np.inf if self._mixing_period is None else self._mixing_period

    def _mixing_periods(self) -> list[Array]:
        return [] if self._mixing is None or self._mixing_period is None else [self._mixing_period]

    @property
    def _intensity(self) -> Curve | None:
        return self.rate if isinstance(self.rate, Curve) else None

    def _is_steady(self) -> bool:
        return self._intensity is None and self._mixing is None

    def _as_one(self) -> Model:
        return self._derived("renewal", _as_renewal) if self._is_steady() else self

    def _poisson_rate(self) -> Array | None:
        return None if isinstance(self.rate, Curve) or self._mixing_periods() else self.rate

    def _with_poisson_rate(self, rate: Any) -> Self:
        return self._unchecked(**self._fields() | {"rate": rate})

    def _arrivals(self) -> Arrivals:
        one = xp.ones(1)
        rate = one if isinstance(self.rate, Curve) else self.rate * one
        chain = Arrivals(one, -rate[None], rate, one, intensity=self._intensity, mixing=self._mixing)
        return chain._replace(mixing_period=self._mixing_period) if self._mixing_periods() else chain

    def _long_run_rates(self) -> Array:
        return (self.rate._long_run_mean if isinstance(self.rate, Curve) else self.rate)[None]

    def _valid(self) -> Array:
        rates = self.rate.values if isinstance(self.rate, Curve) else self.rate
        has_rate = xp.all(NON_NEGATIVE.holds(rates)) & xp.any(rates > 0)
        has_mixing = NON_NEGATIVE.holds(self.mixing) & MIXING_PERIOD.holds(self.mixing_period)
        return super()._valid() & has_rate & has_mixing & are_proper_claims(self.claims)

    def _text(self) -> str:
        mixing = {"mixing": self._mixing, "mixing_period": self._mixing_period}
        return describe("CompoundPoisson", {"rate": self.rate, "claims": self.claims} | mixing)


def _rate_curve(curve: Curve) -> Curve:
    if not is_traced(curve.values):
        values = np.asarray(curve.values)
        refuse(
            "rate.values", values, values >= 0, "zero or positive, since a rate of claims cannot be negative"
        )
        for _, at in refused_elements(~values.any(-1)):
            raise ValueError(f"{at}rate.values are all zero, so no claim would ever come.")
    return curve


def _as_renewal(model: CompoundPoisson) -> CompoundRenewal:
    return CompoundRenewal(exponential(model.rate), model.claims)
