"""The Laplace transform of the discounted claims Z(t), from Wang's (2010) differential system.

The row p(tau) = E[exp(-s Z(tau)); phase] solves p' = p (T + sum of L(s v(tau)) D), where v is the discount
factor and the sum is over the marks. With many claims p oscillates and shrinks quickly. So each step factors
out exp of the integral of -(1 - L) times the present claim rate. What is left varies slowly, and the number
of steps hardly depends on the number of claims. The sum of a row is called its mass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.loops import bounded_while, select
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses.discount import AnyDiscount
from phjax._losses.time_pieces import most_changes, next_change
from phjax._losses.transform.claim_transforms import claim_transforms
from phjax._losses.transform.stages import MOST_SWEEPS, Stages, StageSystem, collocate
from phjax._numerics import radau
from phjax._numerics.small_matrices import magnitude, matmul
from phjax.models.arrivals import Arrivals

_MOST_STEPS = 1536  # plus one for each change of a curve

# In mean visits to the fastest phase. Short first steps resolve unused phases, which a derivative may excite.
_FIRST_STEP = 2.5
_GROWTH = 6.0  # a step is at most this many times the time so far
_STRETCH = 1.1  # a step may be stretched by this factor to reach the end, so that no tiny step is left
_SAFETY = 0.85  # the usual step-size controller (Hairer and Wanner, section IV.2)
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 10.0
_SPARE_SWEEPS = 4  # a step does not grow if its stage equations came this close to the limit on iterations
_FAILED = 1e4  # the error ratio that is assumed for a step without an error estimate

_LOOSEST = 1e-2  # the loosest tolerance; beyond it the error estimate itself is unreliable
_LEAST_DISTANCE = 1e-6  # 1 less the transform has relative accuracy down to this size
_STAGE_ROUNDINGS = 4  # the noise in the stage equations, in roundings
_STEP_ROUNDINGS = 16  # the noise in a step's error estimate, in roundings
_SOUND_MASS = 3.0  # a row whose entries cancel by more than this gives no meaningful claim rate

# A log transform this far below the reference's is lost in rounding, even after inversion.
_BESIDE_REFERENCE = -45.0
_UNDERFLOW = -760.0  # a log transform below this is zero in floating point
_CANCELLED = -50.0  # off the real axis, a log transform below this is all rounding
_ABSOLUTE = -9.0  # off the real axis, a log transform below this has absolute accuracy only
_FOR_A_BOUND = 1e-9  # the least weight on the error at a real s, which is needed only for Chernoff's bound
# Added in each step to a log transform that no longer matters, so that the transform is exactly 0.
VANISHED = -1e4


class Accuracy(NamedTuple):
    step: float  # tolerance on the last Legendre coefficients; the error at a step's end is about its square
    stages: float  # of the stage equations
    last_is_reference: bool = False
    inside: float = 0.0  # in place of `step` for a step that is read inside, where the error is not squared


class OdeState(NamedTuple):
    tau: Array
    h: Array  # of the next attempt
    q: Array  # p over its mass
    log_mass: Array
    finished: Array


class OdeStep(NamedTuple):
    """An attempted step. If it is accepted, the solution anywhere inside it follows."""

    start: OdeState
    h: Array
    is_accepted: Array
    alive: Array  # the s that are still followed
    rate: Array  # of claims, by mark; (1 - L) times it is factored out
    shift: Array  # h times the rate factored out, at the stages
    mass_rate: Array  # h times the rate of change of the mass that remains
    change: Array  # q at the stages, less q at the start
    tolerance: Array  # of the stage equations


class TransformOde(NamedTuple):
    """The ODE at a vector of s, each of which is followed up to its own end."""

    chain: Arrivals
    claims: Any
    discount: AnyDiscount
    s: Array
    ends: Array
    conserved: Array | None = None  # the chain's right null vector, if that is not all ones
    first_reading: Array | None = None  # from this time on, values are also read inside the steps

    @property
    def weights(self) -> Array:
        """The mass of a row is its product with these."""
        return xp.ones(len(self.chain.T)) if self.conserved is None else self.conserved

    @property
    def rates(self) -> Array:
        return stop_gradient(abs(xp.diagonal(self.chain.T)))

    @property
    def most_steps(self) -> int:
        return _MOST_STEPS + most_changes(self.chain, self.discount)

    def start(self) -> OdeState:
        mass, zero = self.chain.entry @ self.weights, xp.zeros(())
        q = xp.broadcast_to((self.chain.entry / mass)[:, None], (len(self.chain.T), len(self.s)))
        return OdeState(
            tau=zero,
            h=xp.minimum(self.longest_step(zero), stop_gradient(xp.max(self.ends))),
            q=q.astype(self.s.dtype),
            log_mass=xp.zeros_like(self.s) + (0 if self.conserved is None else xp.log(mass)),
            finished=xp.array(False),
        )

    def longest_step(self, tau: Array) -> Array:
        by_discount = stop_gradient(self.discount).longest_step(tau)
        if len(self.chain.T) == 1:
            return by_discount
        return xp.minimum(xp.maximum(_FIRST_STEP / self.rates.max(), _GROWTH * tau), by_discount)

    def claim_transforms(self, tau: Array, h: Array, *, first_order: bool = False) -> tuple[Array, Array]:
        """L and 1 - L, by stage, mark and s."""
        local = self.discount.around(tau)
        factors = local.factor(tau + h * radau.NODES)
        return claim_transforms(self.claims, factors, self.s, local.force != 0, first_order=first_order)


class OdeSolution(NamedTuple):
    state: OdeState
    outputs: Any


def is_unfinished(state: OdeState) -> Array:
    return ~state.finished & (state.h >= 0)


def integrate_ode(
    ode: TransformOde,
    accuracy: Accuracy,
    record: Callable[[OdeStep, Any], Any] = lambda *_: None,
    outputs: Any = None,
) -> OdeSolution:
    """The final state, and the outputs as `record` has left them after each step, accepted or not."""

    def recorded(now: OdeSolution) -> OdeSolution:
        state, step = advance(ode, accuracy, now.state)
        return OdeSolution(state, record(step, now.outputs))

    return bounded_while(
        lambda now: is_unfinished(now.state), recorded, OdeSolution(ode.start(), outputs), most=ode.most_steps
    )


def advance(ode: TransformOde, accuracy: Accuracy, state: OdeState) -> tuple[OdeState, OdeStep]:
    """Attempt one step, take it if it is accurate, and choose the size of the next attempt."""
    end, change = xp.max(ode.ends), next_change(ode.chain, ode.discount, state.tau)
    stop = xp.where(change < end, change, end)
    reaches = state.h * _STRETCH >= stop - state.tau
    h, weight = xp.where(reaches, stop - state.tau, state.h), _weight(ode, state, accuracy)
    transform, complement = ode.claim_transforms(state.tau, h)
    alive = (weight > 0) & (state.tau <= ode.ends)
    broken = alive & ~xp.all(xp.isfinite(complement), axis=(0, 1))
    alive = alive & ~broken
    claims = only_where(alive, transform, complement)
    step, stages = _attempt(ode, state, h, claims, alive, accuracy.stages / weight)

    aim: Array | float = accuracy.step
    if ode.first_reading is not None:
        aim = xp.where(state.tau + h > ode.first_reading, accuracy.inside, aim)
    excess = _excess(*stop_gradient((ode, step)), stages, aim / xp.sqrt(weight))
    is_accepted = (excess <= 1) & is_unfinished(state)
    q, log_gain = _end_of(step, ode.weights, is_accepted)
    log_mass = xp.where(broken, xp.nan, state.log_mass + xp.where(weight > 0, log_gain, VANISHED))
    h = stop_gradient(h)
    is_cut = reaches & (change < end)
    tau = xp.where(is_cut, change, state.tau + h) if most_changes(ode.chain, ode.discount) else state.tau + h
    following = select(is_accepted, OdeState(tau, h, q, log_mass, finished=reaches & ~is_cut), state)

    most = xp.where(stages.sweeps > MOST_SWEEPS - _SPARE_SWEEPS, 1, _MOST_FACTOR)
    size = next_size(h, excess, most)
    start = state._replace(log_mass=xp.where(alive, state.log_mass, log_mass))
    # A step that ended early at a change of a curve is no reason to shrink the planned size.
    h = xp.maximum(size, xp.where(is_cut & (size >= h), state.h, 0))
    return (
        following._replace(h=xp.minimum(h, ode.longest_step(stop_gradient(following.tau)))),
        step._replace(start=start, is_accepted=is_accepted),
    )


def only_where(alive: Array, transform: Array, complement: Array) -> tuple[Array, Array]:
    return xp.where(alive, transform, 1), xp.where(alive, complement, 0)


def _attempt(
    ode: TransformOde, state: OdeState, h: Array, claims: tuple[Array, Array], alive: Array, aim: Array
) -> tuple[OdeStep, Stages]:
    """Solve the stage equations, with the rate of claims at the start factored out."""
    chain, w, q, (transform, complement) = ode.chain, ode.weights, state.q, claims
    # Summing rows gives d(mass)/d(tau) = -(1 - L) (q . outflow) for each mark, free of cancellation.
    outflows, sizes = chain.outflows(w), stop_gradient(magnitude(q))
    noise = _STAGE_ROUNDINGS * epsilon() * (sizes.sum(0) + stop_gradient(h) * (ode.rates @ sizes))
    tolerance = xp.where(alive, noise + aim * sizes.sum(0), xp.inf)
    if len(w) == 1:
        rate, mass_rate = outflows / w[0] * chain.intensity_at(state.tau), xp.zeros_like(complement[:, 0])
        stages = Stages(mass_rate[:, None], alive, xp.array(0))
    else:
        # Near a zero of the mass the rate is meaningless, and any shift is as exact as another.
        rate = stop_gradient((outflows @ q) / xp.maximum(abs(w) @ sizes / _SOUND_MASS, 1) ** 2)
        stages = collocate(StageSystem(chain, h, transform, -(complement * rate).sum(1)), q, tolerance)
        rows = q + stages.change
        mass_rate = h * (complement * (rate * matmul(w[None], rows) - matmul(outflows, rows))).sum(1)
    step = OdeStep(
        start=state,
        h=h,
        is_accepted=xp.array(False),
        alive=alive,
        rate=rate,
        shift=-h * (complement * rate).sum(1),
        mass_rate=mass_rate,
        change=xp.where(alive, stages.change, 0),
        tolerance=tolerance,
    )
    return step, stages


def _excess(ode: TransformOde, step: OdeStep, stages: Stages, tolerance: Array) -> Array:
    """The largest ratio of estimated to allowed error. The estimate is the last Legendre coefficients."""
    q, total_rate = step.start.q, step.shift + step.mass_rate
    remaining = xp.minimum(magnitude(q).sum(0), magnitude(q + step.change[-1]).sum(0))
    # With few claims the transform's distance from 1 is itself small, and is what must be accurate.
    distance = xp.clip(magnitude(step.start.log_mass) + magnitude(total_rate).max(0), _LEAST_DISTANCE, 1)
    error = radau.unresolved(radau.rate_of(step.change)).sum(0) / remaining
    error = error + (radau.unresolved(total_rate) / distance + radau.unresolved(step.shift))
    stiffness = step.h * ode.rates.max() if len(q) > 1 else 0
    rounding = _STEP_ROUNDINGS * epsilon() * (magnitude(step.shift).max(0) + stiffness)
    allowed = xp.minimum(tolerance, _LOOSEST) + rounding
    ratio = xp.where(stages.converged & (error < xp.inf), error / allowed, _FAILED)
    return xp.max(xp.where(step.alive, ratio, 0))


def _end_of(step: OdeStep, weights: Array, is_accepted: Array) -> tuple[Array, Array]:
    """The row after the step with a mass of 1, and the log of the mass that was taken out."""
    moved, gain = step.start.q + step.change[-1], radau.integral(step.mass_rate)
    mass = xp.where(is_accepted, weights @ moved, 1)
    # A small gain is known more accurately from its rate than from the mass.
    log_gain = xp.log1p(xp.where(magnitude(gain) < 1 / 2, gain, mass - 1)) + radau.integral(step.shift)
    return moved / mass, log_gain


def next_size(h: Array, excess: Array, most: Array | float = _MOST_FACTOR) -> Array:
    """The next step size, after an attempt whose error was `excess` times what is allowed."""
    return h * xp.clip(_SAFETY * excess ** (-1 / radau.STAGES), _LEAST_FACTOR, most)


def _weight(ode: TransformOde, state: OdeState, accuracy: Accuracy) -> Array:
    log_size = xp.log(magnitude(stop_gradient(state.q)).sum(0))
    return importance(ode.chain, state.log_mass, log_size, ode.s, accuracy.last_is_reference)


def importance(
    chain: Arrivals, logs: Array, log_size: Array | float, s: Array, last_is_reference: bool
) -> Array:
    """How much an error in each s matters, from 1 down to 0 for a transform that has vanished."""
    chain, logs, s = stop_gradient((chain, logs, s))
    weight = _by_level(chain.mixed(logs).real + log_size, s, len(chain.T), last_is_reference)
    # Under gamma mixing the transform falls only as a power of this logarithm, and so never vanishes.
    return weight if chain.mixing is None else xp.maximum(weight, np.exp(_BESIDE_REFERENCE))


def _by_level(level: Array, s: Array, phases: int, last_is_reference: bool) -> Array:
    if last_is_reference:
        below = xp.minimum(level - level[-1], 0)
        weight = xp.where(below > _BESIDE_REFERENCE, xp.exp(below), 0)
        return xp.where(s.imag == 0, xp.maximum(weight, _FOR_A_BOUND) * ~xp.isnan(level), weight)
    # Off the real axis a tiny transform is what is left as phases cancel, and has absolute accuracy only.
    relative = (s.imag == 0) | (phases == 1)
    absolute = xp.where(level > _CANCELLED, xp.exp(xp.minimum(level - _ABSOLUTE, 0)), 0)
    return xp.where(s.real < 0, 1.0, xp.where(relative, level > _UNDERFLOW, absolute)) * ~xp.isnan(level)
