"""Claim times as the solvers see them: a Markov chain, some of whose transitions bring a claim.

This is the Markovian arrival process of Neuts (1979). Each claim law has a mark of its own.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._numerics.small_matrices import dominant_inverse, identity, matmul, norm
from phjax.laws.chains import reachable
from phjax.laws.formulas import Formulas
from phjax.laws.phase_type import occupation, unchecked_phase_type
from phjax.models.curves import Curve
from phjax.models.mixing import mixed, over_periods, periods_begun, span_of, unmixed

State = TypeVar("State")

_SQUARINGS = 80  # enough for the slowest rate to settle when rates are 1e22 apart
# Waits for each phase until the start is forgotten; an Erlang chain, the slowest to mix, needs fewer.
_MIXING_WAITS = 60
_NEARLY_SETTLED = 0.01  # a distance from the chain's limit at which its decay is already geometric
_TIMES_OVER = 16  # this many times the time to get there takes the distance to rounding


class Arrivals(NamedTuple):
    """The chain starts from `entry`, and moves by `T` between claims, which come at the rates `exits`.

    Without `marks` each claim is followed by a fresh start from `restart`. With them, that is only the
    long-run law of the phase after a claim. An `expected_claims` or a `mixing` needs a single phase.
    """

    entry: Array
    T: Array
    exits: Array
    restart: Array
    marks: Array | None = None  # for each claim law, the rates of the transitions that bring it
    intensity: Curve | None = None  # a factor on the rate that varies with time
    mixing: Array | None = None  # the coefficient of variation of a gamma factor on it
    mixing_period: Array | None = None  # the time after which that factor is drawn afresh; None for never

    @property
    def by_mark(self) -> Array:
        return xp.outer(self.exits, self.restart)[None] if self.marks is None else self.marks

    @property
    def jumps(self) -> Array:
        """The rates of the transitions that bring a claim."""
        return self.by_mark.sum(0)

    @property
    def generator(self) -> Array:
        return self.T + self.jumps

    @property
    def is_steady(self) -> bool:
        return self.intensity is None and self.mixing is None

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

    @property
    def proportions(self) -> Array:
        """The long-run proportion of each mark among the claims."""
        return self.outflows() @ self.occupation

    @property
    def occurs(self) -> Array:
        """Whether each mark can come at all."""
        return xp.any((self.outflows() > 0) & reachable(self.generator, self.entry > 0)[None], axis=1)

    def outflows(self, weights: Array | None = None) -> Array:
        """By mark and phase: the rate of claims, each times the weight of the phase that it leads to."""
        if self.marks is None:
            return (self.exits if weights is None else self.exits * (self.restart @ weights))[None]
        return self.marks.sum(-1) if weights is None else self.marks @ weights

    def weighted_jumps(self, factors: Array) -> Array:
        """The sum over the marks of their jump matrices, weighted by the last axis of `factors`."""
        marks = xp.expand_dims(self.by_mark, range(factors.ndim - 1))
        return (factors[..., None, None] * marks).sum(-3)

    def intensity_at(self, time: Array) -> Array | float:
        return 1.0 if self.intensity is None else self.intensity._at(time)

    def mixed(self, logs: Array) -> Array:
        """Like `unmixed`, it is for one draw of the factor."""
        return mixed(logs, self.mixing)

    def unmixed(self, logs: Array) -> Array:
        return unmixed(logs, self.mixing)

    def times_as_fast(self, factor: Array) -> "Arrivals":
        """For arrivals without marks."""
        return self._replace(T=factor * self.T, exits=factor * self.exits)

    def expected_claims(self, t: Array) -> Array:
        """For a single phase: the expected number of claims up to t, which may be inf."""
        finite = xp.where(t < xp.inf, t, 0 if self.intensity is None else self.intensity.times[-1])
        count = self.exits[0] * (finite if self.intensity is None else self.intensity._integral(finite))
        goes_on = (self.exits[0] > 0) & (self.intensity is None or self.intensity._long_run_mean > 0)
        return xp.where(xp.isinf(t) & goes_on, xp.inf, count)

    def log_no_claim(self, t: Array) -> Array:
        """log P(no claim up to t), for a single phase."""
        count = self.expected_claims(t)
        if self.mixing_period is None:
            return xp.where(xp.isinf(count), -xp.inf, self.mixed(-xp.where(xp.isinf(count), 0, count)))
        return xp.where(xp.isinf(count), -xp.inf, self.sum_over_draws(lambda mean: self.mixed(-mean), t))

    def sum_over_draws(self, of_mean: Callable[[Array], Array], t: Array) -> Array:
        """The sum, over the draws of the factor up to t, of a function of the claims that each expects."""
        zero = xp.zeros_like(of_mean(xp.zeros_like(t)))
        return self.over_draws(t, lambda total, mean, copies: total + copies * of_mean(mean), zero)

    def over_draws(self, t: Array, advance: Callable[[State, Array, Array], State], state: State) -> State:
        """`advance(state, mean, copies)` for each run of periods up to t that expect equally many claims.

        An infinite t stands for the last change of the rate.
        """
        curve, period, once = self.intensity, self.mixing_period, xp.ones_like(t)
        t = xp.where(t < xp.inf, t, 0 if curve is None else curve.times[-1])
        if period is None:
            return advance(state, self.expected_claims(t), once)

        def expected_in(number: Array) -> Array:
            span = span_of(number, period)
            return self.expected_claims(span.start + span.length_up_to(t)) - self.expected_claims(span.start)

        begun, varying = periods_begun(t, period), xp.zeros(())
        if curve is not None:
            settles = xp.inf if curve.period is not None else periods_begun(curve.times[-1], period)
            varying = xp.minimum(begun.max(initial=0), settles)
            state = over_periods(varying, lambda now, number: advance(now, expected_in(number), once), state)
        last = xp.maximum(begun - 1, varying)
        return advance(advance(state, expected_in(varying), last - varying), expected_in(last), once)

    def from_time(self, start: Array) -> "Arrivals":
        """Poisson arrivals with their time counted from `start`, and one draw of the factor."""
        return self._replace(
            intensity=None if self.intensity is None else self.intensity._from(start), mixing_period=None
        )

    def any_claim_ever(self) -> Array:
        """The chance of any claim ever.

        It is below 1 if a thinned chain can settle where no claim is kept.
        """
        absorbing = xp.pad(xp.column_stack([self.T, self.exits]), ((0, 1), (0, 0)))
        return self.entry @ _squares(absorbing)[1][-1, :-1, -1]

    def thinned(self, kept: Array) -> "Arrivals":
        """The arrivals of the claims that are kept, each with the probability `kept` of its mark."""
        others = (self.T + self.weighted_jumps(1 - kept)) * (1 - identity(self.T))
        exits = kept @ self.outflows()
        marks = None if self.marks is None else kept[:, None, None] * self.marks
        return self._replace(T=others - xp.diag(others.sum(1) + exits), exits=exits, marks=marks)

    def transposed(self) -> "Arrivals":
        """The system that a column obeys, written as one for a row that starts from `exits`."""
        marks = None if self.marks is None else self.marks.mT
        return Arrivals(self.exits, self.T.T, self.restart, self.exits, marks)

    def mixing_time(self) -> Array:
        """A time by which the phase has forgotten its start, to rounding."""
        frozen = stop_gradient(self)
        if self.marks is None:
            return _MIXING_WAITS * len(self.T) * dominant_inverse(-frozen.T).sum(1).max()
        step, powers = _squares(frozen.generator)
        return _TIMES_OVER * step * 2.0 ** (1 + xp.sum(norm(powers - powers[-1:]) > _NEARLY_SETTLED))


def unit_poisson() -> Arrivals:
    one = xp.ones(1)
    return Arrivals(one, -one[None], one, one)


def marked_arrivals(D0: Array, marks: Array, entry: Array | None) -> Arrivals:
    """Arrivals from D0 and D1. The diagonal of D0 is set so that the rows sum to zero, in derivatives too."""
    silent, exits = D0 * (1 - identity(D0)), marks.sum((0, 2))
    T = silent - xp.diag(silent.sum(1) + exits)
    limit = _squares(T + marks.sum(0))[1][-1]
    stationary = limit.mean(0) if entry is None else entry / entry.sum() @ limit
    restart = stationary @ marks.sum(0)
    return Arrivals(
        stationary if entry is None else entry / entry.sum(), T, exits, restart / restart.sum(), marks
    )


def _squares(generator: Array) -> tuple[Array, Array]:
    """A step of time, and the chances of moving between phases in 2, 4, 8 and more such steps.

    Nothing is subtracted, so a slow change of regime keeps its digits, as it would not in a linear solve.
    """
    moves = generator * (1 - identity(generator))
    step = stop_gradient(0.5 / xp.where(moves.any(), moves.sum(1).max(), 1))

    def square(power: Array, _: None) -> tuple[Array, Array]:
        squared = matmul(power, power)
        return (squared / squared.sum(1, keepdims=True),) * 2

    first = step * moves + xp.diag(1 - step * moves.sum(1))
    return step, control.scan(square, first, length=_SQUARINGS)[1]
