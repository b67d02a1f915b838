"""Fits of the claim times alone, by models that are no renewal process."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from phjax._core.printing import describe
from phjax.fitting.arrivals import rates
from phjax.fitting.arrivals.counts import Counts, dispersion_of
from phjax.fitting.data.histories import History, stationary_phases
from phjax.fitting.diagnostics.summaries import table_of_orders
from phjax.laws.base import Law
from phjax.models.curves import Curve
from phjax.models.markov import CompoundMarkov
from phjax.models.poisson import CompoundPoisson


class _ArrivalsResult:
    loglik: float

    @property
    def degrees_of_freedom(self) -> int:
        """The number of parameters that the data can identify."""
        raise NotImplementedError

    @property
    def _size(self) -> float:
        raise NotImplementedError

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.degrees_of_freedom - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian criterion; lower is better."""
        return self.degrees_of_freedom * math.log(self._size) - 2 * self.loglik

    def _goodness(self, converged: bool) -> list[str]:
        return [
            f"  log-likelihood  {self.loglik:.3f}" + ("" if converged else "  (NOT CONVERGED)"),
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f}  ({self.degrees_of_freedom} parameters)",
        ]

    def summary(self) -> str:
        """The fit and its goodness, as text."""
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ArrivalsFit(_ArrivalsResult):
    """Fitted Markovian arrivals, for `CompoundMarkov(fit.D0, fit.D1, claims)`. Printing it gives `summary()`.

    Attributes:
        D0: The rates of the moves without a claim.
        D1: Those of the moves with one.
        loglik: The log-likelihood of the waits in their order, or of the counts in each step of time.
        converged: Whether its gradient has vanished.
        parameters: The free parameters, from which the bootstrap descends.
        observations: The data, as rows of `gaps` without a claim, then `widths` that hold `claims`.
        orders: If the order was chosen, a row (order, loglik, aic, bic) for each one tried.
    """

    D0: np.ndarray
    D1: np.ndarray
    loglik: float
    converged: bool
    parameters: np.ndarray
    observations: History
    orders: np.ndarray | None = None

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self.D0)

    @property
    def degrees_of_freedom(self) -> int:
        """The number of parameters that the data can identify."""
        return self.order**2

    @property
    def rate(self) -> float:
        """The long-run rate of claims."""
        return float(stationary_phases(self.D0, self.D1) @ self.D1.sum(1))

    @property
    def correlation(self) -> float:
        """The correlation of one wait with the next, which is 0 in a renewal model."""
        times = np.linalg.inv(-self.D0)
        row, means = self._after_a_claim @ times, times.sum(1)
        return float((row @ times @ self.D1 @ means - row.sum() ** 2) / (2 * row @ means - row.sum() ** 2))

    @property
    def _after_a_claim(self) -> np.ndarray:
        return stationary_phases(self.D0, self.D1) @ self.D1 / self.rate

    @property
    def _size(self) -> float:
        return self.observations.total

    def _dispersion(self, yearly: Counts) -> float:
        return dispersion_of((self._after_a_claim, self.D0), yearly.years.mean(), self.D1)

    def _model(self, claims: Law, parameters: Any = None) -> CompoundMarkov:
        D0, D1 = parameters or (self.D0, self.D1)
        return CompoundMarkov(D0, D1, claims)

    def summary(self) -> str:
        """The fit and its goodness, as text."""
        data = self.observations
        lines = [
            f"Markovian arrivals: order {self.order}",
            f"  claims          {data.total:,.10g}" + ", counted by step" * data.is_rounded,
            *self._goodness(self.converged),
            f"  rate            {self.rate:.6g}",
            f"  correlation     {self.correlation:.3f} between one wait and the next",
            f"  {'phase':<7}{'share of time':>15}{'rate of claims':>16}{'mean stay':>12}",
        ]
        with np.errstate(divide="ignore"):
            stays = 1 / abs(np.diag(self.D0 + self.D1))
        for i, share in enumerate(stationary_phases(self.D0, self.D1)):
            lines.append(f"  {i:<7}{share:>15.3f}{self.D1[i].sum():>16.4g}{stays[i]:>12.3g}")
        return "\n".join(lines + table_of_orders(self.orders, self.order))

    def __repr__(self) -> str:
        return f"ArrivalsFit(order={self.order}, loglik={self.loglik}, converged={self.converged})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class CountsFit(_ArrivalsResult):
    """A Poisson or negative binomial law fitted to yearly counts. Printing it gives `summary()`.

    Attributes:
        family: "poisson" or "negative_binomial".
        rate: Claims a year, for each unit of exposure if there is one.
        mixing: The coefficient of variation of each year's factor on the rate.
        loglik: The log-likelihood of the counts.
        counts: The `claims` in each year of the period, and its length in `years`.
        exposure: As a curve, with times in years from the start of the period.
        seen: If thresholds hid some claims, the share of each year's that passed them. `rate` is of all.
    """

    family: str = field(metadata={"static": True})
    rate: float
    mixing: float
    loglik: float
    counts: Counts
    exposure: Curve | None = None
    seen: np.ndarray | None = None

    @property
    def converged(self) -> bool:
        """Always, since the search is over one number."""
        return True

    @property
    def degrees_of_freedom(self) -> int:
        """The number of parameters that the data can identify."""
        return 1 if self.family == "poisson" else 2

    @property
    def _size(self) -> float:
        return len(self.counts.claims)

    @property
    def _exposed(self) -> Counts:
        return rates.exposed(self.counts, self.exposure, self.seen)

    def _dispersion(self, yearly: Counts) -> float:
        return 1 + self.mixing**2 * float(yearly.claims.mean())

    def _model(self, claims: Law, parameters: Any = None) -> CompoundPoisson:
        """The fitted model, whose time 0 is the end of the period."""
        rate, mixing = parameters or (self.rate, self.mixing)
        if self.exposure is not None:
            times, values, period = rates.from_the_end(self.exposure, float(self.counts.years.sum()))
            rate = rate * values[0] if len(times) == 1 else Curve(times, rate * values, period)
        if self.family == "poisson":
            return CompoundPoisson(rate, claims)
        return CompoundPoisson(rate, claims, mixing=mixing, mixing_period=1.0)

    def summary(self) -> str:
        """The fit and its goodness, as text."""
        title = "Poisson" if self.family == "poisson" else "Negative binomial"
        lines = [f"{title} fit to {len(self.counts.claims)} yearly counts", *self._goodness(True)]
        lines.append(
            f"  rate            {self.rate:.6g} a year" + " for each unit of exposure" * bool(self.exposure)
        )
        if self.seen is not None:
            share = self._exposed.years.sum() / rates.exposed(self.counts, self.exposure).years.sum()
            lines.append(
                f"  seen            {share:.1%} of them; the others fell below their year's threshold"
            )
        if self.exposure is not None:
            coming = np.diff(self.exposure.integral(self.counts.years.sum() + np.arange(2)))[0]
            lines.append(
                f"  next year       {self.rate * coming:,.6g} claims; the model's time 0 ends the period"
            )
        return "\n".join(lines + [f"  mixing          {self.mixing:.4g}"] * (self.family != "poisson"))

    def __repr__(self) -> str:
        return describe("CountsFit", {name: getattr(self, name) for name in ("family", "rate", "mixing")})
