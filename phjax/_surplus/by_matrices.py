"""First passages with phase-type claims, from the Riccati equation of the surplus as a fluid.

See Asmussen and Albrecher, Ruin Probabilities (2010), chapter IX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.action import expm_action, propagate, sandwich_integral
from phjax._numerics.riccati import Fluid, solve_riccati
from phjax._numerics.small_matrices import dominant_inverse, dot, identity, matmul, matvec, vecmat
from phjax._surplus.problem import AtRuin, Surplus
from phjax.laws.phase_type import occupation, surviving_phases


def fluid_of(surplus: Surplus) -> Fluid:
    """The surplus rises through the phases of a wait, and falls through those of a claim."""
    (onsets, returns), premium = surplus.falls, surplus.premium
    claims: Any = surplus.claims.phases
    kill = surplus.delta / premium
    parts = (
        -surplus.climb,
        onsets / premium,
        returns,
        claims.T,
        premium * surplus.chain.occupation,
        occupation(claims.alpha, claims.T),
    )
    A, *others = (part.astype(kill.dtype) for part in parts)
    return Fluid._make(
        [A, *(xp.broadcast_to(part, kill.shape + part.shape) for part in others), kill, xp.zeros_like(kill)]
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
    fluid = fluid_of(surplus)
    first_drop = solve_riccati(fluid)
    return Descent(first_drop, fluid.D + matmul(fluid.B, first_drop))


def ladder_matrix(surplus: Surplus) -> Array:
    return surplus.climb - matmul(descent(surplus).first_drop, fluid_of(surplus).B)


def passage_matrix(surplus: Surplus) -> Array:
    return _ascent(surplus)[1]


def _ascent(surplus: Surplus) -> tuple[Array, Array]:
    fluid = fluid_of(surplus)
    recovery = solve_riccati(fluid.mirrored())
    return recovery, surplus.climb - matmul(fluid.C, recovery)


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
    return MatrixPassages(K, descent(surplus), xp.column_stack([recovery, xp.ones_like(deficits), deficits]))


def occupation_density(surplus: Surplus, source: Array) -> Callable[[Array], tuple[Any, Any, Array]]:
    """Feng's theorem 3.2 as a kernel: the discounted time spent at each level before ruin.

    For a starting point u, gives the densities at x below u and at u + y, weighted over the phases by
    `source`, and their error.
    """
    down, jump = descent(surplus), fluid_of(surplus).B
    U, R = down.generator, surplus.climb - matmul(down.first_drop, jump)
    start, column = vecmat(surplus.chain.entry, down.first_drop), source / surplus.premium

    def from_start(u: Array) -> tuple[Any, Any, Array]:
        def below(x: Array) -> Array:
            rising = matvec(sandwich_integral(U, jump, -R, x), column)
            return dot(propagate(start, U, _not_negative(u - x)), rising)

        row = surplus.chain.entry + start @ sandwich_integral(U, jump, -R, u[None])[0]
        return below, lambda y: matvec(propagate(row, -R, y), column), xp.zeros(())

    return from_start


def _not_negative(x: Array) -> Array:
    return xp.where(x < 0, 0, x)
