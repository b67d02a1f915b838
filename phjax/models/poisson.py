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
from phjax.models.mixing import mixing_parameter


class CompoundPoisson(Model):
    """Independent claims from the law `claims`, at a `rate` that is a number or a `Curve`.

    `mixing` is the coefficient of variation of a gamma factor on the rate. It is drawn once for all time,
    and makes the counts negative binomial.

    >>> model = ph.CompoundPoisson(100.0, ph.exponential(1.0), mixing=0.2)
    >>> print(f"{ph.renewal.var(model, 1.0):.1f}")
    500.0
    """

    rate: Any  # an array or a `Curve`
    claims: Law
    _mixing: Array | None  # None if it is the constant zero, which ruin and dividends need
    _event_ranks: ClassVar[dict[str, int]] = {"rate": 0, "_mixing": 0}

    def __init__(self, rate: Numeric | Curve, claims: Law, *, mixing: Numeric = 0.0) -> None:
        self.rate = _rate_curve(rate) if isinstance(rate, Curve) else parameter("rate", rate, POSITIVE)
        self.claims, self._mixing = admitted("claims", claims), mixing_parameter(mixing)

    @property
    def mixing(self) -> Array | float:
        """The coefficient of variation of the factor on the rate."""
        return 0.0 if self._mixing is None else self._mixing

    @property
    def _intensity(self) -> Curve | None:
        return self.rate if isinstance(self.rate, Curve) else None

    def _is_steady(self) -> bool:
        return self._intensity is None and self._mixing is None

    def _as_one(self) -> Model:
        return self._derived("renewal", _as_renewal) if self._is_steady() else self

    def _poisson_rate(self) -> Array | None:
        return None if isinstance(self.rate, Curve) else self.rate

    def _with_poisson_rate(self, rate: Any) -> Self:
        return self._unchecked(**self._fields() | {"rate": rate})

    def _arrivals(self) -> Arrivals:
        one = xp.ones(1)
        rate = one if isinstance(self.rate, Curve) else self.rate * one
        return Arrivals(one, -rate[None], rate, one, intensity=self._intensity, mixing=self._mixing)

    def _long_run_rates(self) -> Array:
        return (self.rate._long_run_mean if isinstance(self.rate, Curve) else self.rate)[None]

    def _valid(self) -> Array:
        rates = self.rate.values if isinstance(self.rate, Curve) else self.rate
        has_rate = xp.all(NON_NEGATIVE.holds(rates)) & xp.any(rates > 0)
        return super()._valid() & has_rate & NON_NEGATIVE.holds(self.mixing) & are_proper_claims(self.claims)

    def _text(self) -> str:
        return describe("CompoundPoisson", {"rate": self.rate, "claims": self.claims, "mixing": self._mixing})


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
