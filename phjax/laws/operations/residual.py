"""The wait until the first claim, when observation starts in the middle of a wait."""

from typing import ClassVar

from jax import Array

from phjax._core.arguments import Numeric
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability, with_value
from phjax._core.namespace import xp
from phjax._numerics.roots import solve
from phjax.laws.base import Law
from phjax.laws.operations.modified import Layered, Truncated
from phjax.laws.phase_type import PhaseType, occupation, surviving_phases, unchecked_phase_type

_BESIDE_ZERO = 1e-20  # stands in for s = 0, where the formula is 0 / 0
_QUANTILE_TOLERANCE = 1e-11  # the difference of two log survivals has no more digits at a great age


def equilibrium(law: Law) -> Law:
    """What is left of the wait in progress at a moment long after the start."""
    if isinstance(law, PhaseType):
        times = occupation(law.alpha, law.T)
        return unchecked_phase_type(times / times.sum(), law.T)
    return Equilibrium(law)


def residual(law: Law, age: Array) -> Law:
    """What is left of a wait that has already lasted for `age`."""
    if isinstance(law, PhaseType):
        return unchecked_phase_type(surviving_phases(law.alpha, law.T, age[None])[0], law.T)
    return residual_of_any(law, age)


def residual_of_any(law: Law, age: Array) -> Law:
    """A law with atoms or corners keeps them, as the part above `age` of its truncation there."""
    return Layered(Truncated(law, age, xp.inf), age, xp.inf) if law._is_rough() else Residual(law, age)


class Equilibrium(Law):
    """The law with density sf(x) / mean."""

    def __init__(self, law: Law) -> None:
        self.law = law

    def logpdf(self, x: Numeric) -> Array:
        return self.law._bare().logsf(x) - xp.log(self._mean_wait())

    def sf(self, x: Numeric) -> Array:
        excess = self.law._excess_moment(xp.where(x > 0, x, self._typical()), 1)
        return as_probability(xp.where(x > 0, excess, self._mean_wait() - x) / self._mean_wait())

    def moment(self, k: int) -> Array:
        return self.law._bare().moment(k + 1) / ((k + 1) * self._mean_wait())

    def mgf(self, s: Numeric) -> Array:
        away = xp.where(s > 0, s, 1 / self._mean_wait())
        growing = (self.law._bare().mgf(away) - 1) / (away * self._mean_wait())
        return xp.where(s > 0, growing, self._transforms(xp.where(s > 0, 0, -s))[0])

    def _mean_wait(self) -> Array:
        return self.law._bare().moment(1)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        away = xp.where(s == 0, _BESIDE_ZERO / self._scale(), s)
        transform = xp.where(s == 0, 1, self.law._transforms(away)[1] / (away * self._mean_wait()))
        return transform, 1 - transform

    def _typical(self) -> Array:
        return self.law._typical()

    def _scale(self) -> Array:
        return self.law._scale()


class Residual(Law):
    """The law of X - age, given that X > age, for a smooth law."""

    _event_ranks: ClassVar[dict[str, int]] = {"age": 0}

    def __init__(self, law: Law, age: Array) -> None:
        self.law, self.age = law, age

    def logpdf(self, x: Numeric) -> Array:
        return self.law._bare().logpdf(self.age + x) - self._log_survived()

    def logsf(self, x: Numeric) -> Array:
        return xp.minimum(self.law._bare().logsf(self.age + x) - self._log_survived(), 0)

    def quantile(self, p: Numeric) -> Array:
        def gap(given: tuple[Law, Array], log_x: Array) -> Array:
            return xp.log1p(-given[1]) - given[0]._bare().logsf(xp.exp(log_x))

        return xp.exp(
            solve(gap, (self, p), xp.full_like(p, xp.log(self._typical())), tolerance=_QUANTILE_TOLERANCE)
        )

    def _log_survived(self) -> Array:
        logsf = self.law._bare().logsf(self.age)
        return with_value(xp.minimum(logsf, 0), logsf)

    def _analytic_logpdf(self, x: Array) -> Array:
        return self.law._analytic_logpdf(self.age + x) - self._log_survived()

    def _typical(self) -> Array:
        return stop_gradient(self.law._typical())
