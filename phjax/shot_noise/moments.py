"""Moments of the shot noise, for any waits and any start (Jang, Dassios and Zhao, 2018)."""

import functools
import math

import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Domain, Numeric, Static, moment_order
from phjax._core.boundary import public
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses import moments as kernels
from phjax._losses.moments_by_inversion import transform_terms
from phjax._losses.moments_by_matrices import transform_in_time
from phjax._numerics.special import powers
from phjax.models.base import ModelLike, steady_model
from phjax.models.compound_renewal import CompoundRenewal
from phjax.shot_noise.rules import decaying

_RIGHT_OF_THE_AXIS = Domain(
    "finite, with a positive real part", lambda x: (x.real > 0) & (abs(x) < np.inf)
).or_complex()


@decaying(k=Static(moment_order))
def moment(model: ModelLike, k: int, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0) -> Array:
    """E S(t)^k, which is `inf` when the shots' k-th moment is.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.shot_noise.moment(model, 3, t=float('inf'), decay=0.5):.4f}")
    24.0000
    """
    return kernels.moment(model, k, t, decay, initial)


@decaying()
def mean(model: ModelLike, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0) -> Array:
    """E S(t).

    >>> model = ph.CompoundRenewal(ph.Gamma(2.0, 2.0), ph.exponential(1.0)).stationary()
    >>> print(f"{ph.shot_noise.mean(model, t=2.0, decay=0.05, initial=1.0):.4f}")
    2.8081
    """
    return kernels.moment(model, 1, t, decay, initial)


@decaying()
def var(model: ModelLike, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0) -> Array:
    """The variance of S(t), which does not depend on the initial value.

    >>> model = ph.CompoundRenewal(ph.Gamma(2.0, 2.0), ph.exponential(1.0)).stationary()
    >>> print(f"{ph.shot_noise.var(model, t=2.0, decay=0.05):.4f}")
    2.8325
    """
    return kernels.variance(model, t, decay, decays=True) * xp.ones_like(initial)


@public(
    model=steady_model, k=Static(moment_order), theta=_RIGHT_OF_THE_AXIS, decay=POSITIVE, initial=NON_NEGATIVE
)
def moment_transform(
    model: ModelLike, k: int, theta: Numeric, *, decay: Numeric, initial: Numeric = 0.0
) -> Array:
    """The Laplace transform in t of E S(t)^k, at real or complex theta (theorems 4.1 and 4.2).

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.shot_noise.moment_transform(model, 1, 1.0, decay=1.0, initial=2.0):.4f}")
    1.5000
    """
    moments, infinite = model._claims().moments_by_mark(k)
    if isinstance(model, CompoundRenewal):
        terms = transform_terms(model, moments[0], theta, decay[..., None] * np.arange(k + 1))
    elif k == 0:
        terms = 1 / theta[..., None] + 0 * decay[..., None]
    else:
        shots = over_grid(functools.partial(transform_in_time, model._arrivals(), moments), (theta, decay))
        terms = shots[..., ::-1] * np.array([float(math.comb(k, j)) for j in range(k + 1)])
    return xp.where(infinite, xp.inf, xp.sum(terms * powers(initial, k + 1), axis=-1))
