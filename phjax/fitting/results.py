"""What a fit returns."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np

from phjax.fitting.observations import Observations, product_limit
from phjax.laws.phase_type import PhaseType
from phjax.model import CompoundRenewal

_POINTS_COMPARED = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted phase-type law. Printing it gives `summary()`.

    Attributes:
        law: The fitted law, with exactly the order asked for.
        loglik: Its log-likelihood.
        converged: Whether the gradient of the likelihood on the full data has vanished.
        history: The best log-likelihood after each stage of the search, or each optimiser step.
        structure: The structure asked for.
        parameters: Free parameters that `from_parameters` turns into the law.
        shapes: The shapes of the Erlang branches, for the structures that have them.
        degrees_of_freedom: The number of parameters that the data can identify.
        observations: The data with equal rows merged, for diagnostics and the bootstrap.
        orders: If the order was chosen, a row (order, loglik, aic, bic) for each one tried.
    """

    law: PhaseType
    loglik: float
    converged: bool
    history: np.ndarray
    structure: str = field(metadata={"static": True})
    parameters: np.ndarray
    shapes: tuple[int, ...] | None = field(metadata={"static": True})
    degrees_of_freedom: int = field(metadata={"static": True})
    observations: Observations
    orders: np.ndarray | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.degrees_of_freedom - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian criterion; lower is better."""
        return self.degrees_of_freedom * math.log(self.observations.total) - 2 * self.loglik

    @property
    def ks_distance(self) -> float:
        """The largest gap between the fitted survival function and that of Kaplan and Meier."""
        times, after = product_limit(self.observations)
        before = np.where(self.observations.has_exact(times), np.append(1, after[:-1]), after)
        fitted = self._survival(times)
        return float(np.maximum(abs(fitted - after), abs(fitted - before)).max())

    def _survival(self, x: np.ndarray) -> np.ndarray:
        """The fitted survival function of what could be observed, in pieces of one compiled size."""
        points = np.append(self.observations.truncated_at.min(), x)
        pieces = np.pad(points, (0, -len(points) % _POINTS_COMPARED)).reshape(-1, _POINTS_COMPARED)
        logs = np.concatenate([np.asarray(self.law.logsf(piece)) for piece in pieces])[: len(points)]
        return np.minimum(np.exp(logs[1:] - logs[0]), 1)

    def summary(self) -> str:
        """The fit and its goodness, as text."""
        rows, (times, survival) = self.observations, product_limit(self.observations)
        censored = rows.weights[np.isinf(rows.upper)].sum()
        lines = [
            f"Phase-type fit: {self.structure}, order {self.law.order}"
            + (f", shapes {self.shapes}" if self.structure == "hypererlang" else ""),
            f"  observations    {rows.total:,.10g}" + (f" ({censored:,.10g} censored)" if censored else ""),
            f"  log-likelihood  {self.loglik:.3f}" + ("" if self.converged else "  (NOT CONVERGED)"),
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f}  ({self.degrees_of_freedom} parameters)",
            f"  mean, s.d.      {float(self.law.mean()):.6g}, {math.sqrt(self.law.var()):.6g}",
            f"  KS distance     {self.ks_distance:.4f}",
            f"  {'P(X > x) at x':<16}{'data':>9}{'fit':>9}",
        ]
        marks = np.unique(np.minimum(np.searchsorted(-survival, [-0.5, -0.1, -0.01, -0.001]), len(times) - 1))
        for x, seen, fitted in zip(times[marks], survival[marks], self._survival(times[marks]), strict=True):
            lines.append(f"  {x:<16.6g}{seen:>9.4f}{fitted:>9.4f}")
        if self.orders is not None:
            lines.append(f"  {'order':<7}{'log-likelihood':>15}{'AIC':>12}{'BIC':>12}")
            for order, loglik, aic, bic in self.orders:
                lines.append(
                    f"  {order:<7.0f}{loglik:>15.3f}{aic:>12.2f}{bic:>12.2f}"
                    + "  chosen" * int(order == self.law.order)
                )
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        form = f"structure={self.structure!r}, order={self.law.order}"
        return f"Fit({form}, loglik={self.loglik}, converged={self.converged})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ClaimsFit:
    """The fits of a table of claims, with time in years. Printing it gives `summary()`.

    Attributes:
        wait: The fit of the waits.
        claims: The fit of the amounts.
    """

    wait: Fit
    claims: Fit

    @property
    def model(self) -> CompoundRenewal:
        """The model with both fitted laws and an ordinary start. Under a deductible, see `fit_claims`."""
        return self._model_of(self.wait.law, self.claims.law)

    def _model_of(self, wait: PhaseType, claims: PhaseType) -> CompoundRenewal:
        deductible = self.claims.observations.truncated_at[0]
        if deductible > 0:
            claims = PhaseType(claims._phases_at(jax.numpy.asarray(deductible)), claims.T)
        return CompoundRenewal(wait, claims)

    @property
    def converged(self) -> bool:
        """Whether both fits converged."""
        return self.wait.converged and self.claims.converged

    def summary(self) -> str:
        """Both fits and their goodness, as text."""
        rate = 1 / float(self.wait.law.mean())
        return f"Waits in years ({rate:,.4g} claims a year)\n{self.wait}\n\nAmounts\n{self.claims}"

    def __str__(self) -> str:
        return self.summary()
