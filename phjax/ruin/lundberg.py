"""Lundberg's equation: its roots, and the matrices that have them as eigenvalues."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core.arguments import COMPLEX, NON_NEGATIVE, RIGHT_HALF_PLANE, Numeric, is_traced
from phjax._core.grids import over_grid
from phjax._core.primitives import nan_unless
from phjax._numerics.roots import solve
from phjax._numerics.small import identity
from phjax._surplus import barrier, by_matrices
from phjax._surplus.problem import NO_LOADING, Surplus, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.outline import Tail
from phjax.model import CompoundRenewal, ModelLike, any_model, markov_model, proper
from phjax.routing import routed_model
from phjax.ruin.rules import with_premium

_JUST_RIGHT_OF_ZERO = 1e-9  # in units of one over a typical claim
_LOG_FIRST_GUESS = -2.0  # in those units, the coefficient for a loading of about 15%
_PAST_THE_ROOT = 1e-13  # a few times the tolerance of the search


def _light_tailed_model(name: str, value: Any) -> CompoundRenewal:
    model = any_model(name, value)
    claims = Formulas(model.claims)
    tail = claims.tail
    heavy = tail is Tail.HEAVY
    if claims.is_rough and not is_traced(claims) and not model._is_batched():
        with jax.core.eval_context():
            heavy = claims.is_known_to_be_heavy()
    elif tail in (Tail.BY_PARAMETERS, Tail.UNSTATED) and not is_traced(claims):
        with jax.ensure_compile_time_eval():
            heavy = not np.isfinite(claims.mgf(_JUST_RIGHT_OF_ZERO / claims.scale()))
    if heavy:
        raise ValueError(
            f"There is no adjustment coefficient for {claims.law!r}: the tail is heavy, "
            "or the law defines no mgf. "
            "Ruin then falls more slowly than any exponential; use phjax.ruin.probability."
        )
    return model


def _from_an_ordinary_start(name: str, value: Any) -> CompoundRenewal:
    return markov_model(name, any_model(name, value)._restarted("ordinary", None))


def _routed_from_an_ordinary_start(name: str, value: Any) -> CompoundRenewal:
    return routed_model(name, _from_an_ordinary_start(name, value))


@with_premium(
    model=_light_tailed_model,
    failure="The claims' moment generating function ends before Lundberg's equation has a root.",
)
def adjustment_coefficient(model: ModelLike, *, premium: Numeric) -> Array:
    """The R > 0 with E exp(R (claim - premium wait)) = 1, for any waits; 0 without a positive loading.

    From an ordinary start the probability of ruin is at most exp(-R u).

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.adjustment_coefficient(model, premium=1.25):.6f}")
    0.200000
    """
    wait, claims = proper(model.wait), proper(model.claims)
    net, scale = claims.mean() / wait.mean(), claims.scale()
    doomed = premium <= net * (1 + NO_LOADING)

    def growth_rate(given: tuple[Formulas, Formulas, Array, Array], log_r: Array) -> Array:
        wait, claims, rate, unit = given
        r = jnp.exp(log_r) / unit
        finite = jnp.isfinite(lax.stop_gradient(claims).mgf(lax.stop_gradient(r)))
        r = jnp.where(finite, r, 0)
        return jnp.where(
            finite, (_log_transform(claims, -r) + _log_transform(wait, rate * r)) / jnp.exp(log_r), jnp.inf
        )

    given = (wait, claims, jnp.where(doomed, 2 * lax.stop_gradient(net), premium), scale)
    log_r = solve(growth_rate, given, jnp.full_like(premium, _LOG_FIRST_GUESS))
    # Some transforms end at a finite value, and the search then stops at their end instead of a root.
    crosses = jnp.isfinite(growth_rate(*lax.stop_gradient((given, log_r + _PAST_THE_ROOT)))) | (
        claims.phases is not None
    )
    return jnp.where(doomed, 0, nan_unless(crosses & ~jnp.isnan(net), jnp.exp(log_r) / scale))


def _log_transform(law: Formulas, s: Array) -> Array:
    transform, complement = law.transforms(s)
    near_one = complement < 0.5
    return jnp.where(near_one, jnp.log1p(-jnp.where(near_one, complement, 0)), jnp.log(transform))


@with_premium(model=_routed_from_an_ordinary_start, delta=NON_NEGATIVE)
def lundberg_roots(model: ModelLike, delta: Numeric = 0.0, *, premium: Numeric) -> Array:
    """The complex roots s of E exp(-(delta - premium s) wait - s claim) = 1, on a last axis.

    They come by falling real part. The first `wait.order` have real parts of zero or more;
    phase-type claims add `claims.order` more on the left. Superfluous phases add superfluous roots.
    This is the one function that takes eigenvalues.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.lundberg_roots(model, 0.1, premium=1.25).real.round(6))
    [ 0.229137 -0.349137]
    """

    def spectra(rate: Array, force: Array) -> list[Array]:
        surplus = surplus_of(model, rate, force)
        left = [by_matrices.descent(surplus).generator] if surplus.has_phase_type_claims else []
        return [barrier.passage_matrix(surplus), *left]

    def eigenvalues(stack: Array) -> Array:
        def of_one(matrix: Array) -> Array:
            # A root's second derivative needs the first of its vector, whose scale then cancels.
            return lax.linalg.eig(matrix, compute_left_eigenvectors=False, enable_eigvec_derivs=True)[0]

        # One matrix at a time, since batched LAPACK calls can deadlock.
        return lax.map(of_one, stack.reshape(-1, *stack.shape[-2:])).reshape(stack.shape[:-1])

    roots = jnp.concatenate([eigenvalues(stack) for stack in over_grid(spectra, (premium, delta))], axis=-1)
    frozen = lax.stop_gradient(roots)
    return jnp.take_along_axis(roots, jnp.lexsort((-frozen.imag, -frozen.real)), axis=-1)


@with_premium(
    model=_from_an_ordinary_start,
    s=COMPLEX,
    delta=RIGHT_HALF_PLANE,
    failure="The claims' transform is not known at s.",
)
def lundberg_matrix(model: ModelLike, s: Numeric, delta: Numeric = 0.0, *, premium: Numeric) -> Array:
    """(s - delta / c) I + (T + L(s) exit_rates alpha) / c, which is singular at Lundberg's roots.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.lundberg_matrix(model, 1.0, 0.0, premium=1.25).round(6))
    [[0.6]]
    """
    chain = model._arrivals()
    transform = proper(model.claims).transforms(s)[0][..., None, None]
    rates = (chain.T + transform * chain.jumps) / premium[..., None, None]
    return (s - delta / premium)[..., None, None] * identity(chain.T) + rates


@with_premium(model=_routed_from_an_ordinary_start, delta=RIGHT_HALF_PLANE)
def passage_matrix(model: ModelLike, delta: Numeric = 0.0, *, premium: Numeric) -> Array:
    """Bergel's K: exp(-K d) is the transform of the time to rise by d, from phase to phase.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.passage_matrix(model, 0.1, premium=1.25).round(6))
    [[0.229137]]
    """
    return _over_rates(barrier.passage_matrix, model, premium, delta)


@with_premium(model=_routed_from_an_ordinary_start, delta=RIGHT_HALF_PLANE)
def ladder_matrix(model: ModelLike, delta: Numeric = 0.0, *, premium: Numeric) -> Array:
    """Feng's R, which solves c R = delta I - T - L(R) exit_rates alpha and has K's eigenvalues.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.ladder_matrix(model, 0.1, premium=1.25).round(6))
    [[0.229137]]
    """
    return _over_rates(barrier.ladder_matrix, model, premium, delta)


def _over_rates(
    matrix: Callable[[Surplus], Array], model: CompoundRenewal, premium: Array, delta: Array
) -> Array:
    return over_grid(lambda rate, force: matrix(surplus_of(model, rate, force)), (premium, delta))
