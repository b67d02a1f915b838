"""First passages with phase-type claims, from the Riccati equation of the surplus as a fluid.

See Asmussen and Albrecher, Ruin Probabilities (2010), chapter IX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import set_at, stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.action import expm_action, propagate, sandwich_integral
from phjax._numerics.riccati import Fluid, solve_riccati
from phjax._numerics.small_matrices import dominant_inverse, dot, identity, matmul, matvec, vecmat
from phjax._surplus import any_waits
from phjax._surplus.problem import AtRuin, Surplus
from phjax.laws.phase_type import occupation, surviving_phases

# For other waits the chance of a drop has an absolute error, which given a rarer one would pass 1e-7.
_RAREST_DROP = 1e-9


def fluid_of(surplus: Surplus) -> Fluid:
    """The surplus rises through the phases of a wait, and falls through those of a claim."""
    (onsets, returns), pace = surplus.falls, _pace(surplus)
    claims: Any = surplus.claims.phases
    kill = surplus.delta * pace
    parts = (
        -surplus.climb,
        onsets * pace[..., None, None],
        returns,
        claims.T,
        surplus.chain.occupation / pace[..., None],
        occupation(claims.alpha, claims.T),
    )
    stacked = (
        xp.broadcast_to(part.astype(kill.dtype), kill.shape + part.shape[-rank:])
        for part, rank in zip(parts, (2, 2, 2, 2, 1, 1), strict=True)
    )
    fluid = Fluid._make([*stacked, kill, xp.zeros_like(kill)])
    return fluid if surplus.volatility is None else _with_dips(fluid, surplus, pace)


def _pace(surplus: Surplus) -> Array:
    """The discounted time that it takes to rise by one unit."""
    if surplus.volatility is None:
        return 1 / surplus.premium
    ending = surplus.delta + _clock(surplus)
    return 2 / (surplus.premium + xp.sqrt(surplus.premium**2 + 4 * surplus.diffusion * ending))


def _clock(surplus: Surplus) -> Array:
    """The rate of a Poisson clock at whose ticks the chain moves or stays. No result depends on it."""
    return stop_gradient(abs(surplus.chain.T).max())


def _with_dips(fluid: Fluid, surplus: Surplus, pace: Array) -> Fluid:
    """The fluid with the same running minimum as a surplus with a Brownian part.

    By the Wiener-Hopf factorisation, up to the next tick a Brownian motion dips by an exponential amount,
    and then rises by an independent one. So each phase of the chain gains a falling phase, and those come
    before the claims'. To cross zero in one of them is to creep.
    """
    chain, clock, eye = surplus.chain, _clock(surplus), identity(fluid.A)
    dip, pace = (1 / (surplus.diffusion * pace))[..., None, None], pace[..., None, None]
    return fluid._replace(
        A=-(surplus.delta[..., None, None] + clock) * pace * eye,
        C=xp.concatenate([(clock * eye + chain.T) * pace, fluid.C], axis=-1),
        B=xp.concatenate([dip * eye, xp.zeros_like(fluid.B)], axis=-2),
        D=xp.block([[-dip * eye, xp.zeros_like(fluid.C)], [fluid.B, fluid.D]]),
        weights_d=xp.concatenate([clock * chain.occupation / dip[..., 0], fluid.weights_d], axis=-1),
    )


class Descent(NamedTuple):
    """The running minimum, which is itself a phase process."""

    first_drop: Array  # Psi: from the phase of the wait, to that of the claim that goes below the start
    generator: Array  # U

    def transform(self, entry: Array, u: Array) -> Array:
        return expm_action(vecmat(entry, self.first_drop), self.generator, u, xp.ones(len(self.generator)))

    def phases_at_ruin(self, entry: Array, u: Array) -> Array:
        row = vecmat(entry, self.first_drop)
        return surviving_phases(row / row.sum(), self.generator, u)


def descent(surplus: Surplus) -> Descent:
    if surplus.waits is not None:
        return Descent(*any_waits.first_drop_and_generator(surplus))
    fluid = fluid_of(surplus)
    return _descent(surplus, fluid, solve_riccati(fluid))


def _descent(surplus: Surplus, fluid: Fluid, returns: Array) -> Descent:
    # A Brownian motion goes below its start at once.
    at_once = xp.broadcast_to(
        xp.eye(returns.shape[-2], returns.shape[-1], dtype=returns.dtype), returns.shape
    )
    return Descent(returns if surplus.volatility is None else at_once, fluid.D + matmul(fluid.B, returns))


def ladder_matrix(surplus: Surplus) -> Array:
    fluid = fluid_of(surplus)
    return -fluid.A - matmul(solve_riccati(fluid), fluid.B)


def passage_matrix(surplus: Surplus) -> Array:
    return _ascent(surplus)[1]


def _ascent(surplus: Surplus) -> tuple[Array, Array]:
    """The transform of the return to the present level, from each falling phase; and K."""
    fluid = fluid_of(surplus)
    recovery = solve_riccati(fluid.mirrored())
    K = -fluid.A - matmul(fluid.C, recovery)
    if surplus.volatility is None:
        return recovery, K
    # The surplus is back once its rise outlasts the dip that comes next, and `recovery` stops short of that.
    return matmul(recovery, identity(K) + K / fluid.B[..., :1, :1]), K


class MatrixPassages(NamedTuple):
    K: Array
    descent: Descent
    payoffs: Array  # the columns of `AtRuin`, by the phase of the claim that ruins

    def at_ruin(self, x: Array) -> AtRuin:
        rows, U = propagate(self.descent.first_drop, self.descent.generator, x), self.descent.generator
        slopes = matmul(U, self.payoffs)
        value, slope, curvature = (
            matmul(rows, columns) for columns in (self.payoffs, slopes, matmul(U, slopes))
        )
        return AtRuin(value, slope, curvature, xp.full_like(x, 4 * epsilon()))

    def given_ruin(self, phases: Array, z: Array) -> tuple[Array, Array]:
        """The transform of the return to zero: from the first claim that goes z below zero, and from ruin."""
        recovery = self.payoffs[:, :-2]
        deeper = matmul(
            phases[:, None], propagate(identity(self.descent.generator), self.descent.generator, z)
        )
        return matmul(deeper[:, 0], recovery), matmul(phases, recovery)


def passages(surplus: Surplus) -> MatrixPassages:
    claims: Any = surplus.claims.phases
    recovery, K = _ascent(surplus)
    deficits = dominant_inverse(-claims.T).sum(1)
    if surplus.volatility is not None:
        recovery, deficits = set_at(recovery, np.s_[: len(K)], identity(K)), xp.pad(deficits, (len(K), 0))
    return MatrixPassages(K, descent(surplus), xp.column_stack([recovery, xp.ones_like(deficits), deficits]))


def claim_phases_at_ruin(surplus: Surplus, u: Array) -> Array:
    """Given ruin, the law of the phase of the claim at zero. What it lacks of 1 is the chance of creeping."""
    claims: Any = surplus.claims.phases
    found = descent(surplus)
    phases = found.phases_at_ruin(surplus.chain.entry, u)[:, -claims.order :]
    if surplus.volatility is not None:
        # From zero it surely creeps, and a phase-type law needs some mass beside its atom.
        phases = phases + xp.where(phases.sum(1, keepdims=True) > tiny(), 0, tiny() ** 0.5 * claims.alpha)
    return phases if surplus.waits is None else nan_unless(found.first_drop.sum() > _RAREST_DROP, phases)


def creeping(surplus: Surplus, u: Array) -> Array:
    """The transform of ruin by the Brownian part."""
    (first_drop, U), entry = descent(surplus), surplus.chain.entry
    return expm_action(vecmat(entry, first_drop), U, u, xp.asarray(np.arange(len(U)) < len(entry), float))


def occupation_density(surplus: Surplus, source: Array) -> Callable[[Array], tuple[Any, Any, Array]]:
    """Feng's theorem 3.2 as a kernel: the discounted time spent at each level before ruin.

    For a starting point u, gives the densities at x below u and at u + y, weighted over the phases by
    `source`, and their error.
    """
    fluid, entry = fluid_of(surplus), surplus.chain.entry
    returns = solve_riccati(fluid)
    (first_drop, U), jump, R = _descent(surplus, fluid, returns), fluid.B, -fluid.A - matmul(returns, fluid.B)
    start, column = vecmat(entry, first_drop), source * _pace(surplus)
    rises_first = entry if surplus.volatility is None else 0

    def from_start(u: Array) -> tuple[Any, Any, Array]:
        def below(x: Array) -> Array:
            rising = matvec(sandwich_integral(U, jump, -R, x), column)
            return dot(propagate(start, U, _not_negative(u - x)), rising)

        row = rises_first + start @ sandwich_integral(U, jump, -R, u[None])[0]
        return below, lambda y: matvec(propagate(row, -R, y), column), xp.zeros(())

    return from_start


def _not_negative(x: Array) -> Array:
    return xp.where(x < 0, 0, x)
