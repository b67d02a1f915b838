"""The Riccati equation of a two-sided Markov fluid, and the Sylvester equation of its derivative.

The methods are those of Bini, Iannazzo and Meini, Numerical Solution of Algebraic Riccati Equations.
`jax.scipy.linalg.solve_sylvester` rests on a Schur form, which does not lower for CUDA.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.custom_rules import CustomJvp, keeping_its_rule, linear_solve
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import Counted, when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, own_settings
from phjax._numerics.roots import converge
from phjax._numerics.small_matrices import dominant_inverse, identity, magnitude, matmul, norm, vecmat

_MOST_DOUBLINGS = 110  # 53 for rates that span all the digits, and as many where convergence is linear
_SPENT = 1e-15  # doubling stops once the bound on its next correction is below this
# After so few, the error is some tens of roundings, which Newton's method could hardly lower.
_FEW_DOUBLINGS = 8
_NEWTON_AIM = 1e-13
# Newton's method squares its error, so after a correction this small only rounding is left.
_LARGEST_CORRECTION = 1e-9
_MOST_NEWTON_STEPS = 30
# A fluid whose relative drift is below this is ill-conditioned, and needs the balanced residual.
_NEARLY_CRITICAL = 1e-2


class Fluid(NamedTuple):
    """The equation A X + X D + X B X + C = 0, where [[A, C], [B, D]] is a generator less killing.

    X[i, j] is the transform of the first return to the starting level, from rising phase i to
    falling phase j. `weights_a` and `weights_d` form the generator's left null vector, and
    `kill_a` and `kill_d` are the rates taken off the diagonals of A and D; they may be complex.
    All may have the same leading axes, for a batch that is solved, or fails, as one.
    """

    A: Array
    C: Array
    B: Array
    D: Array
    weights_a: Array
    weights_d: Array
    kill_a: Array
    kill_d: Array

    def mirrored(self) -> "Fluid":
        """The same fluid upside down, whose solution is the dual."""
        return Fluid(self.D, self.B, self.C, self.A, self.weights_d, self.weights_a, self.kill_d, self.kill_a)


@CustomJvp
def solve_riccati(fluid: Fluid) -> Array:
    """The minimal solution, by doubling and then Newton's method; NaN if they fail."""
    shifted = _shifted(fluid)
    X, doublings = _doubling(shifted, _fastest(fluid.A), _fastest(fluid.D))
    conservative = (fluid.kill_a == 0) & (fluid.kill_d == 0)

    def newton(X: Array) -> tuple[Array, Array]:
        residual = xp.where(
            conservative[..., None, None], _residual(shifted, X), _balanced_residual(fluid, X)
        )
        correction = _smith(*_linearised(shifted, X), -residual)
        return X + correction, (norm(correction) / norm(X)).max()

    def polished() -> Array:
        final = converge(newton, X, _NEWTON_AIM, _MOST_NEWTON_STEPS)
        return nan_unless(final.change < _LARGEST_CORRECTION, final.point)

    # At a complex force the solution goes into an inversion, which needs every digit.
    if xp.iscomplexobj(X):
        return polished()
    has_drift = xp.all(abs(fluid.weights_a.sum(-1) / fluid.weights_d.sum(-1) - 1) > _NEARLY_CRITICAL)
    return when_needed(~(has_drift & (doublings <= _FEW_DOUBLINGS)), polished, X)


@solve_riccati.defjvp
@own_settings()
def _solve_riccati_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (fluid,), X = primals, keeping_its_rule(solve_riccati, *primals)
    push = jax.jvp(lambda f: _residual(f, X), primals, tangents)[1]
    return X, solve_sylvester(*_linearised(fluid, X), -push)


def solve_sylvester(P: Array, Q: Array, right_side: Array) -> Array:
    """X with P X + X Q = right_side, where the spectra of P and Q lie in the left half-plane."""
    frozen_p, frozen_q = stop_gradient((P, Q))
    return linear_solve(
        lambda X: matmul(P, X) + matmul(X, Q),
        right_side,
        lambda _, b: _smith(frozen_p, frozen_q, b),
        lambda _, b: _smith(frozen_p.mT, frozen_q.mT, b),
    )


def _residual(f: Fluid, X: Array) -> Array:
    return matmul(f.A, X) + matmul(X, f.D + matmul(f.B, X)) + f.C


def _balanced_residual(f: Fluid, X: Array) -> Array:
    """The residual, with its ill-conditioned component recomputed from the conservation law.

    Without drift and with little killing, rounding in that component costs half the digits.
    """
    residual, inflow = _residual(f, X), vecmat(f.weights_a, X)
    lost = f.kill_a[..., None] * inflow + f.kill_d[..., None] * f.weights_d
    exact, unreturned = vecmat(inflow - f.weights_d, f.D + matmul(f.B, X)) - lost, inflow - f.weights_d
    nearly_critical = norm(unreturned[..., None, :]) < _NEARLY_CRITICAL * f.weights_d.real.sum(-1)
    repair = (exact - vecmat(f.weights_a, residual)) / f.weights_a.sum(-1, keepdims=True)
    return residual + xp.where(nearly_critical[..., None], repair, 0)[..., None, :]


def _linearised(f: Fluid, X: Array) -> tuple[Array, Array]:
    return f.A + matmul(X, f.B), f.D + matmul(f.B, X)


def _shifted(f: Fluid) -> Fluid:
    """Without killing, move the zero eigenvalue away, which leaves the solution as it is.

    It goes to the mean rate of its side. If that side has one phase, doubling then has nothing left to do.
    """
    weights_a, weights_d = f.weights_a[..., None, :], f.weights_d[..., None, :]
    mass_a, mass_d = weights_a.sum(-1, keepdims=True), weights_d.sum(-1, keepdims=True)
    return_is_certain = mass_a.real <= mass_d.real
    is_conservative = ((f.kill_a == 0) & (f.kill_d == 0))[..., None, None]
    shift = xp.where(is_conservative, 1 / xp.where(return_is_certain, mass_d, mass_a), 0)
    # If return is certain then X 1 = 1, and otherwise weights_a X = weights_d.
    down = xp.where(return_is_certain, shift / mass_d, 0) * weights_d
    up = xp.where(return_is_certain, 0, shift / mass_a)
    return f._replace(A=f.A - up * weights_a, C=f.C + down + up * weights_d, D=f.D - down)


def _fastest(rates: Array) -> Array:
    return magnitude(xp.diagonal(rates, axis1=-2, axis2=-1)).max(-1)[..., None, None]


def _doubling(f: Fluid, rising: Array, falling: Array) -> tuple[Array, Array]:
    """Doubling, which squares the error at each step; and its steps.

    Each side's fastest rate sets its own Cayley transform, as in Wang, Wang and Li (2012).
    """
    n, generator = f.A.shape[-1], xp.block([[f.A, f.C], [f.B, f.D]])
    if xp.iscomplexobj(generator):
        # Far from the real axis only equal rates are sure to converge.
        rising = falling = xp.maximum(rising, falling)
    is_rising, eye = np.arange(generator.shape[-1]) < n, identity(generator)
    own, other = xp.where(is_rising, rising, falling), xp.where(is_rising, falling, rising)
    cayley = matmul(dominant_inverse(eye - generator / other.mT), (eye * own + generator) / other.mT)

    def double(now: Counted) -> Counted:
        E, X, Y, F, _ = now.state
        loops = dominant_inverse(identity(F) - matmul(Y, X))
        through, back, YE = matmul(matmul(E, X), loops), matmul(F, loops), matmul(Y, E)
        blocks = (
            matmul(E, E) + matmul(through, YE),
            X + matmul(through, F),
            Y + matmul(back, YE),
            matmul(back, F),
        )
        return Counted((*blocks, X), now.steps + 1)

    def is_unfinished(now: Counted) -> Array:
        # The next gain is at most the product of these norms. Inside the step, XLA would form each twice.
        E, X, _, F, before = now.state
        gains = (norm(E) * norm(F) > _SPENT) & ~(norm(X - before) <= epsilon() * norm(X))
        return gains.any() & (now.steps < _MOST_DOUBLINGS)

    top, bottom = cayley[..., :n, :], cayley[..., n:, :]
    # Only the product of E and F matters, and this keeps the norm of each near 1 or below.
    E, F = top[..., :n] * (falling / rising), bottom[..., n:] * (rising / falling)
    start = (E, top[..., n:], bottom[..., :n], F, xp.full_like(f.C, xp.nan))
    final = control.while_loop(is_unfinished, double, Counted(start, xp.array(0)))
    return final.state[1], final.steps


def _smith(P: Array, Q: Array, right_side: Array) -> Array:
    """Smith's doubling: the series for X after a Cayley transform, summed by squaring."""
    gamma = xp.maximum(_fastest(P), _fastest(Q))
    left, right = dominant_inverse(identity(P) - P / gamma), dominant_inverse(identity(Q) - Q / gamma)

    def double(parts: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        X, E, F = parts
        following = X + matmul(matmul(E, X), F), matmul(E, E), matmul(F, F)
        return following, (norm(following[1]) * norm(following[2])).max()

    first_term = -2 / gamma * matmul(matmul(left, right_side), right)
    final = converge(
        double, (first_term, 2 * left - identity(P), 2 * right - identity(Q)), epsilon(), _MOST_DOUBLINGS
    )
    return xp.where(final.change <= epsilon(), final.point[0], xp.nan)
