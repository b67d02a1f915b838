"""The continuous phase-type law."""

import math
from typing import ClassVar

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import Numeric, is_traced
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability, nan_unless, not_negative
from phjax._core.devices import builder
from phjax._core.grids import over_points
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax._numerics.action import expm_action, propagate
from phjax._numerics.exponential import base_step
from phjax._numerics.resolvent import resolvent_rows
from phjax._numerics.scaled_action import farthest, propagate_scaled, scaled_action
from phjax._numerics.small_matrices import dominant_inverse, identity, matmul, vecmat
from phjax.laws import chains
from phjax.laws.base import Law
from phjax.laws.outline import Outline, Tail

_SIGN_ROUNDING = 1e-6  # an expected time may come out below zero by this fraction of the longest
_POWER_SQUARINGS = 14  # the power method then has the decay rate to a few percent even for an Erlang law
_DIED_AWAY = 1e3  # a tail underflows after this many factors of e
_ENTRIES_AT_ONCE = 2**18  # entries of matrices, to stay in the cache


class PhaseType(Law):
    """The time that a Markov chain with sub-generator `T`, started from `alpha`, takes to absorb.

    `1 - sum(alpha)` is an atom at zero, which `cdf` counts and `pdf` leaves out.

    >>> law = ph.PhaseType([0.5, 0.5], [[-2.0, 1.0], [0.0, -4.0]])
    >>> law.order, law.exit_rates.tolist(), float(law.mean())
    (2, [1.0, 4.0], 0.4375)
    """

    alpha: Array
    T: Array
    _event_ranks: ClassVar[dict[str, int]] = {"alpha": 1, "T": 2}
    _tail = Tail.LIGHT

    def __init__(self, alpha: Numeric, T: Numeric) -> None:
        self.alpha, matrix = chains.entry_and_matrix(alpha, "T", T)
        self.T = chains.checked_generator("T", matrix, 0)

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.alpha.shape[-1]

    @property
    @builder
    def exit_rates(self) -> Array:
        """The rate of absorption from each phase, -T 1."""
        return xp.asarray(chains.exits(self.T if is_traced(self.T) else np.asarray(self.T)))

    def pdf(self, x: Numeric) -> Array:
        density = expm_action(self.alpha, self.T, self._within_reach(x), self.exit_rates)
        return not_negative(density)

    def cdf(self, x: Numeric) -> Array:
        row, generator = self._with_absorbing_phase()
        return as_probability(expm_action(row, generator, self._within_reach(x), identity(generator)[-1]))

    def sf(self, x: Numeric) -> Array:
        return as_probability(expm_action(self.alpha, self.T, self._within_reach(x), xp.ones(self.order)))

    def logpdf(self, x: Numeric) -> Array:
        return self._log_action(x, self.exit_rates)

    def logsf(self, x: Numeric) -> Array:
        cdf = self._bare().cdf(x)
        return xp.where(
            cdf < 1 / 4, xp.log1p(-xp.minimum(cdf, 0.5)), self._log_action(x, xp.ones(self.order))
        )

    def hazard(self, x: Numeric) -> Array:
        digits, own, _ = self._scaled(x, xp.stack([self.exit_rates, xp.ones(self.order)], axis=1))
        return digits[..., 0] / digits[..., 1] * xp.exp(own[..., 0] - own[..., 1])

    def mgf(self, s: Numeric) -> Array:
        # The expected discounted times in the phases are non-negative exactly when they converge.
        def converges(points: Array) -> Array:
            times = resolvent_rows(*stop_gradient((self.alpha, self.T, -points)))
            return xp.all((times >= -_SIGN_ROUNDING * times.max(0)) & (times < xp.inf), axis=0) & (
                times.max(0) > 0
            )

        finite = (s <= 0) | ((s < self._slowest_rate()) & over_points(converges, s))
        return xp.where(finite, self._transforms(xp.where(finite, -s, 0))[0], xp.inf)

    def moment(self, k: int) -> Array:
        times = dominant_inverse(-self.T)
        counts = xp.arange(1, k + 1, dtype=times.dtype)
        return control.scan(lambda row, j: (j * vecmat(row, times), None), self.alpha, counts)[0].sum()

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        rates = -xp.diagonal(self.T)
        return chains.absorption_times(
            key, self.alpha, self.T / rates[:, None] + identity(self.T), rates, shape
        )

    def _valid(self) -> Array:
        return chains.admissible(self.alpha, self.T)

    def _outline(self) -> Outline:
        return Outline(atoms=(0.0,), masses=(self._atom(),))

    def _may_be_narrow(self) -> bool:
        return False

    def _tilted(self, rate: Array) -> "PhaseType":
        killed = self.T - rate * identity(self.T)
        survives = dominant_inverse(-killed) @ self.exit_rates
        return unchecked_phase_type(
            self.alpha * survives / (self.alpha @ survives), killed * survives / survives[:, None]
        )

    def _atom(self) -> Array:
        return xp.asarray(chains.shortfall(self.alpha))

    def _typical(self) -> Array:
        return 1 / self._slowest_rate()

    def _scale(self) -> Array:
        return stop_gradient(occupation(self.alpha, self.T).sum())

    def _slowest_rate(self) -> Array:
        alpha, T = stop_gradient((self.alpha, self.T))
        return xp.min(xp.where(chains.reachable(T, alpha > 0), -xp.diagonal(T), xp.inf))

    def _tail_rate(self) -> Array:
        alpha, T = stop_gradient((self.alpha, self.T))
        entered = chains.reachable(T, alpha > 0)
        times = dominant_inverse(-T) * entered[:, None] * entered

        def square(_: Array, power: Array) -> Array:
            return matmul(power / power.max(), power / power.max())

        dominant = vecmat(alpha, control.fori_loop(0, _POWER_SQUARINGS, square, times))
        return xp.fmin(dominant.sum() / vecmat(dominant, times).sum(), self._slowest_rate())

    def _tails(self, x: Array) -> tuple[Array, Array]:
        rows = over_points(
            lambda chunk: propagate(*self._with_absorbing_phase(), chunk), self._within_reach(x)
        )
        return rows[..., -1], rows[..., :-1].sum(-1)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        readouts = xp.stack([self.exit_rates, xp.ones(self.order)])

        def at(points: Array) -> tuple[Array, Array]:
            density, survival = matmul(readouts, resolvent_rows(self.alpha, self.T, points))
            return self._atom() + density, points * survival

        return over_points(at, s, points_at_once=max(64, _ENTRIES_AT_ONCE // self.order**2))

    def _excess_moment(self, x: Array, k: int) -> Array:
        column = math.factorial(k) * xp.linalg.matrix_power(dominant_inverse(-self.T), k).sum(1)
        return expm_action(self.alpha, self.T, self._within_reach(x), column)

    def _with_absorbing_phase(self) -> tuple[Array, Array]:
        generator = xp.pad(xp.concatenate([self.T, self.exit_rates[:, None]], axis=1), ((0, 1), (0, 0)))
        return xp.append(self.alpha, self._atom()), generator

    def _within_reach(self, x: Array) -> Array:
        """x, capped at the farthest that can be computed. It is NaN if a slow phase is still alive there."""
        reach = farthest(self.T)
        return nan_unless((x <= reach) | (reach * self._slowest_rate() >= _DIED_AWAY), xp.minimum(x, reach))

    def _scaled(self, x: Array, columns: Array) -> tuple[Array, Array, Array]:
        return over_points(
            lambda chunk: scaled_action(self.alpha, self.T, chunk, columns),
            self._within_reach(x),
            points_at_once=4096,
        )

    def _log_action(self, x: Array, column: Array) -> Array:
        """log(alpha exp(Tx) column). Scales are carried only if some point comes near underflow."""
        size = stop_gradient(column.max())
        plain = expm_action(self.alpha, self.T, self._within_reach(x), column / size)
        safe = plain > tiny() ** 0.5
        logarithm = xp.log(xp.where(safe, plain, 1)) + xp.log(size)
        # Without the checkpoint, a reverse pass would fill the records of this branch even if skipped.
        scaled = control.checkpoint(PhaseType._scaled_log_action)
        return xp.where(
            safe, logarithm, when_needed(~xp.all(safe), lambda: scaled(self, x, column), logarithm)
        )

    def _scaled_log_action(self, x: Array, column: Array) -> Array:
        digits, own, shared = self._scaled(x, column[:, None])
        vanishes = digits[..., 0] == 0
        logarithm = xp.log(xp.where(vanishes, 1, digits[..., 0])) + own[..., 0] + shared
        # Beyond 1e18 steps the logarithm is a straight line through the origin, to rounding.
        return xp.where(vanishes, -xp.inf, logarithm * xp.maximum(x / farthest(self.T), 1))


def unchecked_phase_type(alpha: Numeric, T: Numeric) -> PhaseType:
    """A law without checks, for parameters that a solver has made, or a batch of them."""
    return PhaseType._unchecked(alpha=alpha, T=T)


def with_order(law: PhaseType, order: int) -> PhaseType:
    """The same concrete law, with phases that it never enters. At its fastest rate they change no scale."""
    alpha, T, added = np.asarray(law.alpha), np.asarray(law.T), order - law.order
    padding = [(0, 0)] * (alpha.ndim - 1) + [(0, added)]
    idle = T.min((-2, -1), keepdims=True) * np.diag(np.arange(order) >= law.order)
    return unchecked_phase_type(np.pad(alpha, padding), np.pad(T, [*padding, (0, added)]) + idle)


def occupation(alpha: Array, T: Array) -> Array:
    """The expected time in each phase, alpha (-T)^-1."""
    return vecmat(alpha, dominant_inverse(-T))


def surviving_phases(row: Array, T: Array, x: Array) -> Array:
    """row exp(Tx), normalised to sum to 1, at a vector of x however large."""
    h = base_step(T)
    steps = xp.minimum(x, farthest(T)) / h
    whole = xp.floor(stop_gradient(steps))
    rows = propagate_scaled(row, T, whole)[0]
    rows = matmul(rows[:, None], propagate(identity(T), T, (steps - whole) * h))[:, 0]
    return rows / rows.sum(-1, keepdims=True)
