"""Lundberg's equation: its roots, and the matrices that have them as eigenvalues."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import COMPLEX, NON_NEGATIVE, RIGHT_HALF_PLANE, Numeric, is_traced
from phjax._core.arrays import eigenvalues, stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.dispatch import on_either_engine
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax._numerics.roots import solve
from phjax._numerics.small_matrices import identity, matmul, matvec, norm
from phjax._surplus import barrier, by_matrices
from phjax._surplus.problem import NO_LOADING, Surplus, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.outline import Tail
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model, ModelLike, any_model, markov_model, proper, steady_model
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.markov import CompoundMarkov, with_one_long_run
from phjax.models.routing import surplus_model
from phjax.ruin.rules import with_premium

_JUST_RIGHT_OF_ZERO = 1e-9  # in units of one over a typical claim
_LOG_FIRST_GUESS = -2.0  # in those units, the coefficient for a loading of about 15%
# A few times the tolerance of the search, to check that the function is finite past the root.
_PAST_THE_ROOT = 1e-13
_SQUARINGS = 64  # of the power method, enough to separate eigenvalues that differ by a rounding


def _light_tailed_model(name: str, value: Any) -> Model:
    model = steady_model(name, value)
    for law in laws_of(model.claims):
        _require_light_tail(Formulas(law))
    return with_one_long_run(model) if isinstance(model, CompoundMarkov) else model


def _require_light_tail(claims: Formulas) -> None:
    tail = claims.tail
    heavy = tail is Tail.HEAVY
    if claims.is_rough and not is_traced(claims):
        with jax.core.eval_context():
            heavy = claims.is_known_to_be_heavy()
    elif tail in (Tail.BY_PARAMETERS, Tail.UNSTATED) and not is_traced(claims):
        with jax.core.eval_context():
            heavy = not np.isfinite(_mgf_beside_zero(claims))
    if heavy:
        raise ValueError(
            f"There is no adjustment coefficient for {claims.law!r}: the tail is heavy, "
            "or the law defines no mgf. "
            "Ruin then falls more slowly than any exponential; use phjax.ruin.probability."
        )


@on_either_engine
def _mgf_beside_zero(claims: Formulas) -> Array:
    return claims.mgf(_JUST_RIGHT_OF_ZERO / claims.scale())


def _from_an_ordinary_start(name: str, value: Any) -> Model:
    model = any_model(name, value)
    return markov_model(
        name, model._restarted("ordinary", None) if isinstance(model, CompoundRenewal) else model
    )


def _routed_from_an_ordinary_start(name: str, value: Any) -> Model:
    return surplus_model(name, _from_an_ordinary_start(name, value))


@with_premium(
    model=_light_tailed_model,
    failure="The claims' moment generating function ends before Lundberg's equation has a root.",
)
def adjustment_coefficient(model: ModelLike, *, premium: Numeric) -> Array:
    """The R > 0 with E exp(R (claim - premium wait)) = 1, for any waits; 0 without a positive loading.

    From an ordinary start the probability of ruin is at most exp(-R u). Under Markovian arrivals R is the
    rate at which it falls in the long run, and the bound has a factor.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.adjustment_coefficient(model, premium=1.25):.6f}")
    0.200000
    """
    claims = model._claims()
    timing = proper(model.wait) if isinstance(model, CompoundRenewal) else model._arrivals()
    net, scale = claims.mean() * model._long_run_rates().sum(), claims.scale()
    is_certain = premium <= net * (1 + NO_LOADING)

    def growth_rate(given: tuple[Any, Any, Array, Array], log_r: Array) -> Array:
        timing, claims, rate, unit = given
        r = xp.exp(log_r) / unit
        finite = xp.isfinite(stop_gradient(claims).mgf(stop_gradient(r)))
        r = xp.where(finite, r, 0)
        if isinstance(timing, Arrivals):
            growth = (_dominant_rate(timing, claims, r) - rate * r) * timing.occupation.sum()
        else:
            growth = _log_transform(claims, -r) + _log_transform(timing, rate * r)
        return xp.where(finite, growth / xp.exp(log_r), xp.inf)

    given = (timing, claims, xp.where(is_certain, 2 * stop_gradient(net), premium), scale)
    log_r = solve(growth_rate, given, xp.full_like(premium, _LOG_FIRST_GUESS))
    # Some transforms end at a finite value, and the search then stops at their end instead of a root.
    crosses = xp.isfinite(growth_rate(*stop_gradient((given, log_r + _PAST_THE_ROOT)))) | (
        all(law.phases for law in claims.marks)
    )
    return xp.where(is_certain, 0, nan_unless(crosses & ~xp.isnan(net), xp.exp(log_r) / scale))


def _dominant_rate(chain: Arrivals, claims: Any, r: Array) -> Array:
    """The rate at which E exp(r claims) grows in the long run: the eigenvalue of largest real part."""
    gains = chain.weighted_jumps(-xp.moveaxis(claims.by_mark(lambda law: law.transforms(-r)[1]), 0, -1))
    stationary, system = chain.occupation, chain.generator + gains
    power = system / (2 * norm(system)[..., None, None] + tiny()) + identity(system)

    def square(_: Array, power: Array) -> Array:
        squared = matmul(power, power)
        return squared / squared.sum((-1, -2), keepdims=True)

    # Transient phases are dropped, since they could dominate. Given the eigenvector, nothing below cancels.
    column = control.fori_loop(0, _SQUARINGS, square, power * (stationary > 0)[:, None]).sum(-1)
    return matvec(gains, column) @ stationary / (column @ stationary)


def _log_transform(law: Formulas, s: Array) -> Array:
    transform, complement = law.transforms(s)
    near_one = complement < 0.5
    return xp.where(near_one, xp.log1p(-xp.where(near_one, complement, 0)), xp.log(transform))


@with_premium(model=_routed_from_an_ordinary_start, delta=NON_NEGATIVE)
def lundberg_roots(model: ModelLike, delta: Numeric = 0.0, *, premium: Numeric) -> Array:
    """The complex roots s of E exp(-(delta - premium s) wait - s claim) = 1, on a last axis.

    They come by falling real part. The first `wait.order` have real parts of zero or more;
    phase-type claims add `claims.order` more on the left. Superfluous phases add superfluous roots.
    For a chain, they are where `lundberg_matrix` is singular, and each of its phases has its own
    copy of the claims' phases. This is the one function that takes eigenvalues.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.lundberg_roots(model, 0.1, premium=1.25).real.round(6))
    [ 0.229137 -0.349137]
    """

    def spectra(rate: Array, force: Array) -> list[Array]:
        surplus = surplus_of(model, rate, force)
        left = [by_matrices.descent(surplus).generator] if surplus.has_phase_type_claims else []
        return [barrier.passage_matrix(surplus), *left]

    def spectrum(stack: Array) -> Array:
        # One matrix at a time, since batched LAPACK calls can deadlock.
        return control.map_rows(eigenvalues, stack.reshape(-1, *stack.shape[-2:])).reshape(stack.shape[:-1])

    roots = xp.concatenate([spectrum(stack) for stack in over_grid(spectra, (premium, delta))], axis=-1)
    frozen = stop_gradient(roots)
    return xp.take_along_axis(roots, xp.lexsort((-frozen.imag, -frozen.real)), axis=-1)


@with_premium(
    model=_from_an_ordinary_start,
    s=COMPLEX,
    delta=RIGHT_HALF_PLANE,
    failure="The claims' transform is not known at s.",
)
def lundberg_matrix(model: ModelLike, s: Numeric, delta: Numeric = 0.0, *, premium: Numeric) -> Array:
    """(s - delta / c) I + (D0 + L(s) D1) / c, which is singular at Lundberg's roots.

    For phase-type waits, D0 is T and D1 is the outer product of the exit rates and alpha.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.lundberg_matrix(model, 1.0, 0.0, premium=1.25).round(6))
    [[0.6]]
    """
    chain = model._arrivals()
    transforms = xp.moveaxis(model._claims().by_mark(lambda law: law.transforms(s)[0]), 0, -1)
    rates = (chain.T + chain.weighted_jumps(transforms)) / premium[..., None, None]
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
    """Feng's R, which solves c R = delta I - D0 - L(R) D1 and has K's eigenvalues.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(ph.ruin.ladder_matrix(model, 0.1, premium=1.25).round(6))
    [[0.229137]]
    """
    return _over_rates(barrier.ladder_matrix, model, premium, delta)


def _over_rates(matrix: Callable[[Surplus], Array], model: Model, premium: Array, delta: Array) -> Array:
    return over_grid(lambda rate, force: matrix(surplus_of(model, rate, force)), (premium, delta))
