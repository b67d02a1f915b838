"""What a fit returns."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import is_traced
from phjax._core.devices import builder
from phjax._core.dispatch import on_either_engine
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.arrivals.counts import Counts, dispersion_of
from phjax.fitting.data.covariates import Name
from phjax.fitting.data.observations import Kind, Observations, kolmogorov_distance, merged
from phjax.fitting.data.reporting import Reporting
from phjax.fitting.data.samples import Nils
from phjax.fitting.diagnostics.cautions import (
    Means,
    far_mean,
    hidden_threshold,
    means_of,
    misread_index,
    odd_weights,
    peaks_as_truncation,
    ties_at_a_limit,
)
from phjax.fitting.diagnostics.rejections import (
    body_rejection,
    spread_rejection,
    tail_rejection,
    trend_rejection,
)
from phjax.fitting.diagnostics.summaries import excess_note, notes_on, table_of, table_of_years
from phjax.fitting.fitted_laws import (
    MIXTURE,
    core,
    excess_law,
    family_from_minimum,
    tail_index,
    with_nils,
    without_nils,
)
from phjax.fitting.phase_type.candidates import Candidate
from phjax.fitting.phase_type.search import FORMS
from phjax.fitting.refits import index_interval
from phjax.fitting.regression.effects import Regression
from phjax.fitting.rivals import Rival, rival_caution
from phjax.fitting.standard_errors import StandardErrors, standard_errors_of
from phjax.laws.base import Law
from phjax.laws.operations.closure import scale
from phjax.laws.operations.modified import Layered, Truncated
from phjax.laws.phase_type import PhaseType, surviving_phases
from phjax.models.compound_renewal import CompoundRenewal


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted law. Printing it gives `summary()`.

    Attributes:
        law: The fitted law, with exactly the order asked for unless its tail is a mixture or was chosen.
            With covariates it is the law where they are all zero, and each category is the base.
        loglik: Its log-likelihood.
        converged: Whether the gradient of the likelihood on the full data has vanished.
        history: The best log-likelihood after each stage of the search, or each optimiser step.
        structure: The structure asked for, "mixture" for a lognormal or Weibull tail, or from `fit_law`
            the name of the family.
        parameters: Free parameters that `from_parameters` turns into the law, or into the phase-type
            law within it. A mixture has its logits, its locations in log x and the logs of its scales.
        shapes: The shapes of the Erlang branches, for the structures that have them.
        degrees_of_freedom: The number of parameters that the data can identify.
        observations: The data with equal rows merged, for diagnostics and the bootstrap. Nil values are left
            out. With covariates they are the residuals: each excess over `minimum`, over its row's scale.
        orders: If the order was chosen, a row (order, loglik, aic, bic) for each one tried.
        counts: For waits between dates too coarse to show them: the `claims` in each step, and its
            length in `years`. The law is then fitted to these, and `loglik` is no maximum.
        minimum: The least value that can occur.
        tail: "exponential", "pareto", "spliced", "lognormal" or "weibull", or from `fit_law` "family".
        tails: If the tail was chosen, a row (loglik, aic, bic, rejected) for each of the first three
            that was tried.
        rivals: If the tail was chosen, the best fit of each kind, with its `tail`, `order`, `loglik`, `aic`,
            `bic`, `far_quantile`, `is_rejected` and `is_plausible`.
        nils: If the law has an atom at 0: the `weight` of the nil values, and their `share`.
        regression: With covariates, the data behind `coefficients`.
    """

    law: Any
    loglik: float
    converged: bool
    history: np.ndarray
    structure: str = field(metadata={"static": True})
    parameters: np.ndarray
    shapes: tuple[int, ...] | None = field(metadata={"static": True})
    degrees_of_freedom: int = field(metadata={"static": True})
    observations: Observations
    orders: np.ndarray | None = None
    counts: Counts | None = None
    minimum: float = field(default=0.0, metadata={"static": True})
    tail: str = field(default="exponential", metadata={"static": True})
    tails: np.ndarray | None = None
    rivals: tuple[Rival, ...] | None = None
    nils: Nils | None = None
    regression: Regression | None = None

    @property
    def coefficients(self) -> dict[Name, float]:
        """By name; one unit more of a covariate multiplies the values by exp(coefficient).

        A category's is named as in "region=north", and a matrix's columns are "x0", "x1" and so on.
        """
        if self.regression is None:
            return {}
        values = self.regression.coefficients
        return dict(
            zip(self.regression.design.names, values if is_traced(values) else values.tolist(), strict=True)
        )

    @property
    def base_categories(self) -> dict[Name, str]:
        """For each covariate of text or categories, the category that the others are measured against."""
        return {} if self.regression is None else self.regression.design.bases

    @property
    def standard_errors(self) -> dict[Name, float]:
        """By name, for a named family's parameters and the coefficients, from the observed information.

        There are none where that is singular or a parameter is on its bound, and the printed fit says so.
        """
        return dict(self._standard_errors.values)

    def law_at(self, rows: Any) -> Law:
        """The laws for these covariates as a batch, or one law for one row.

        `rows` is a table or a dict with the fit's columns, or a matrix with them in their order.

        >>> sizes = np.random.default_rng(0).uniform(0, 2, 4000)
        >>> data = np.random.default_rng(1).exponential(np.exp(sizes))
        >>> found = ph.fit(data, 1, covariates={"size": sizes})
        >>> print(found.law_at({"size": [0.0, 1.0]}).mean().round(1))
        [1.  2.7]
        """
        if self.regression is None:
            raise ValueError("This fit has no covariates, so its one law is fit.law.")
        excess = scale(excess_law(without_nils(self.law)), self.regression.scales_at(rows))
        law = family_from_minimum(excess, self.minimum)
        return law if self.nils is None else with_nils(law, self.nils.share)

    @property
    def order(self) -> int:
        """The number of phases, or of a mixture's components. It is 0 for a fit from `fit_law`."""
        if self.structure == MIXTURE:
            return len(self.parameters) // 3
        return getattr(core(self.law), "order", 0)

    @property
    def threshold(self) -> float | None:
        """Where a spliced tail begins."""
        return float(without_nils(self.law).threshold) if self.tail == "spliced" else None

    @property
    def tail_index(self) -> float:
        """The power at which the survival function falls, and from which moments are infinite.

        It is `inf` for a tail that is lighter than every power.
        """
        return float(tail_index(self.law))

    @functools.cached_property
    def tail_interval(self) -> tuple[float, float]:
        """A 95% bootstrap interval for `tail_index`, which is NaN if the weights are no frequencies."""
        return index_interval(self._tested) if self._has_power_tail else (math.inf, math.inf)

    @property
    def _has_power_tail(self) -> bool:
        return self.tail in ("pareto", "spliced") or self.structure in (
            "Pareto",
            "Lomax",
            "GeneralizedPareto",
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better. Weights that are shares count as `cautions` says."""
        return 2 * self.degrees_of_freedom - 2 * self.loglik * self.observations.count_per_weight

    @property
    def bic(self) -> float:
        """The Bayesian criterion; lower is better."""
        per_weight = self.observations.count_per_weight
        penalty = self.degrees_of_freedom * math.log(self._total * per_weight)
        return penalty - 2 * self.loglik * per_weight

    @property
    def ks_distance(self) -> float:
        """The largest gap between the fitted survival function and that of Kaplan and Meier."""
        return kolmogorov_distance(self.observations, self._survival)

    @property
    def rejections(self) -> tuple[str, ...]:
        """What the data have against the fitted tail or body; empty if they accept both."""
        if self._is_of_dates:
            return ()
        rows = self.observations.as_frequencies()
        found = (
            tail_rejection(rows, self._log_survival, was_chosen=self.tails is not None),
            body_rejection(rows, self._log_survival),
        )
        return self._of_the_residuals(found)

    @property
    def cautions(self) -> tuple[str, ...]:
        """Reasons to doubt the fit that no test rejects, such as a rival tail; empty if there are none."""
        if self._is_of_dates:
            return ()
        rows, tested = self.observations, self._tested
        of_input = (
            odd_weights(rows),
            ties_at_a_limit(rows if self.regression is None else merged(self.regression.rows)),
        )
        of_fit = (
            peaks_as_truncation(rows, tested.minimum, tested.law) if self._has_power_tail else None,
            far_mean(self._means),
        )
        of_rivals = (
            None if self.rivals is None else rival_caution(self.rivals, self.tail, rows.as_frequencies())
        )
        return tuple(filter(None, (*of_input, *self._of_the_residuals(of_fit), of_rivals)))

    def _of_the_residuals(self, texts: tuple[str | None, ...]) -> tuple[str, ...]:
        preface = "These figures are of the residuals. " * (self.regression is not None)
        return tuple(preface + text for text in texts if text)

    @property
    def _total(self) -> float:
        return self.observations.total + (0 if self.nils is None else self.nils.weight)

    @functools.cached_property
    def _tested(self) -> "Fit":
        """The fit of `observations` alone, without an atom at 0 or covariates, as far as its law goes."""
        if self.nils is None and self.regression is None:
            return self
        law, minimum = without_nils(self.law), self.minimum
        if self.regression is not None:
            law, minimum = excess_law(law), 0.0
        return dataclasses.replace(self, law=law, minimum=minimum, nils=None, regression=None)

    @functools.cached_property
    def _standard_errors(self) -> StandardErrors:
        return standard_errors_of(self)

    @property
    def _is_of_dates(self) -> bool:
        return bool(np.any(self.observations.kind != Kind.PLAIN))

    @functools.cached_property
    def _means(self) -> Means:
        return means_of(self._tested.law, self.observations, self._tested.minimum)

    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(core(self.law).alpha, float), np.asarray(core(self.law).T, float)

    def _candidate(self) -> Candidate:
        form = FORMS[self.structure]
        shapes = (self.shapes or (1,) * self.order) if form == "hypererlang" else ()
        return Candidate(form, np.asarray(self.parameters, float), shapes)

    def _log_survival(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._tested.law.logsf(x), float)

    def _survival(self, x: np.ndarray) -> np.ndarray:
        """The fitted survival function of what could be observed."""
        logs = self._log_survival(np.append(self.observations.truncated_at.min(), x))
        return np.minimum(np.exp(logs[1:] - logs[0]), 1)

    def summary(self) -> str:
        """The fit and its goodness, as text."""
        return "\n".join([table_of(self), *notes_on(self.rejections, self.cautions)])

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        form = f"structure={self.structure!r}, order={self.order}"
        form += f", tail={self.tail!r}" * (self.tail != "exponential")
        return f"Fit({form}, loglik={self.loglik}, converged={self.converged})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ClaimsFit:
    """The fits of a table of claims, with time in years. Printing it gives `summary()`.

    Attributes:
        wait: The fit of the waits, or None if the arrivals are no renewal process.
        claims: The fit of the amounts.
        step: The step to which the dates were taken to be recorded, such as "month", or "exact".
        period: The first and the last date that were taken to be observed, as text.
        yearly: The `claims` in each year of the period, and its length in `years`.
        arrivals: The fit of any other arrivals.
        reporting: Under `index` or `reported_above`: the calendar `years`, and for each its `factors`,
            the `thresholds` in today's money, and the number of `claims`.

    `step`, `period` and `yearly` are None in a fit that was saved in format version 1.
    """

    wait: Any
    claims: Fit
    step: str | None = field(default=None, metadata={"static": True})
    period: tuple[str, str] | None = field(default=None, metadata={"static": True})
    yearly: Counts | None = None
    arrivals: ArrivalsFit | CountsFit | None = None
    reporting: Reporting | None = None

    @property
    def model(self) -> Any:
        """The model with the fitted arrivals and claims. Under a deductible, see `fit_claims`.

        A renewal model has an ordinary start, or a stationary one if counts gave waits that are not
        exponential. A Markovian one is stationary. Under an exposure, time 0 is the end of the period.
        """
        return self._model_of(self.wait and self.wait.law, self.claims.law)

    @property
    def _deductible(self) -> float:
        return self.claims.observations.truncated_at[0] if self.reporting is None else 0.0

    @builder
    def _model_of(self, timing: Any, claims: Law) -> Any:
        """`timing` is the law of the waits, or the parameters of other arrivals; None is the fitted ones."""
        deductible = self._deductible
        if deductible > 0 and not isinstance(claims, PhaseType):
            claims = Layered(Truncated(claims, deductible, np.inf), deductible, np.inf)
        elif deductible > 0 and isinstance(claims, PhaseType):
            claims = PhaseType(_phases_at(claims.alpha, claims.T, np.array(deductible)), claims.T)
        if self.arrivals is not None:
            return self.arrivals._model(claims, timing)
        model = CompoundRenewal(timing, claims)
        # An ordinary start is inside a burst, and would add claims that the counts do not have.
        return (
            model.stationary() if self.wait.counts is not None and self.wait.degrees_of_freedom > 1 else model
        )

    @property
    def converged(self) -> bool:
        """Whether both fits converged."""
        return (self.arrivals or self.wait).converged and self.claims.converged

    @property
    def rejections(self) -> tuple[str, ...]:
        """What the largest amounts and the yearly counts have against the model; empty if they accept it."""
        if self.yearly is None:
            return self.claims.rejections
        yearly, has_exposure = self.yearly, getattr(self.arrivals, "exposure", None) is not None
        is_thinned = getattr(self.arrivals, "seen", None) is not None
        if self.arrivals is None:
            dispersion = dispersion_of(self.wait._matrices(), yearly.years.mean())
        else:
            dispersion = self.arrivals._dispersion(yearly)
        if isinstance(self.arrivals, CountsFit):
            yearly = self.arrivals._exposed
        of_counts = (
            spread_rejection(
                yearly, dispersion, self.wait and self.wait.order, needs_counts=has_exposure or is_thinned
            ),
            trend_rejection(yearly, dispersion, has_exposure=has_exposure, is_thinned=is_thinned),
        )
        return *self.claims.rejections, *filter(None, of_counts)

    @property
    def cautions(self) -> tuple[str, ...]:
        """Reasons to doubt the fit of the amounts that no test rejects; empty if there are none."""
        if self.reporting is None:
            return self.claims.cautions
        of_years = misread_index(self.reporting), hidden_threshold(self.reporting, self.claims.law)
        return *self.claims.cautions, *filter(None, of_years)

    def summary(self) -> str:
        """Both fits and their goodness, as text."""
        if self.arrivals is None:
            lines = [
                f"Waits in years ({1 / float(self.wait.law.mean()):,.4g} claims a year)",
                table_of(self.wait),
            ]
        else:
            lines = ["Arrivals, with time in years", self.arrivals.summary()]
        if self.period is not None:
            lines.insert(
                0, f"Dates\n  step            {self.step}\n  period          {' to '.join(self.period)}\n"
            )
        lines += ["\nAmounts", table_of(self.claims), *excess_note(self._deductible)]
        lines += [] if self.reporting is None else table_of_years(self.reporting, self.claims)
        return "\n".join([*lines, *notes_on(self.rejections, self.cautions)])

    def __str__(self) -> str:
        return self.summary()


@on_either_engine
def _phases_at(alpha: jax.Array, T: jax.Array, x: jax.Array) -> jax.Array:
    return surviving_phases(alpha, T, x[None])[0]
