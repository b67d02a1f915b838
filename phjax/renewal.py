"""The number of claims N(t), for any waits and any start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import NON_NEGATIVE, UP_TO_INFINITY, Numeric, Static, as_array, is_traced, refuse
from phjax._core.boundary import public
from phjax._core.grids import over_grid, over_points
from phjax._core.precision import tiny
from phjax._core.primitives import as_probability, nan_unless, not_negative
from phjax._losses import moments
from phjax._losses.moments_by_matrices import mixing_time
from phjax._numerics import fourier
from phjax._numerics.action import expm_action, propagate
from phjax.laws.formulas import Formulas
from phjax.laws.phase_type import unchecked_phase_type
from phjax.model import CompoundRenewal, ModelLike, any_model, proper

__all__ = ["count_pmf", "density", "function"]

_LARGEST_COUNTING_CHAIN = 256  # phases; beyond it the inversion is the cheaper
# For other waits: what an inversion aims at, and the estimated error that passes.
_DENSITY_AIM, _DENSITY_ERROR = 1e-10, 1e-8  # relative
_PMF_AIM, _PMF_ERROR = 1e-12, 1e-9


class _Counts(NamedTuple):
    """An array of counts in a form that can be hashed."""

    values: tuple[int, ...]
    grid_shape: tuple[int, ...]


def _counts(name: str, value: Any) -> _Counts:
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes and cannot be traced. Pass Python or NumPy integers.")
    counts = as_array(name, value)
    refuse(name, counts, (counts >= 0) & (counts == np.floor(counts)), "a whole number, zero or more")
    refuse(name, counts, counts <= limits.COUNT, f"at most the limit of {limits.COUNT:,}")
    return _Counts(tuple(counts.astype(int).ravel().tolist()), counts.shape)


@public(model=any_model, t=UP_TO_INFINITY, failure=moments.FAILURE)
def function(model: ModelLike, t: Numeric) -> Array:
    """The renewal function E N(t).

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(f"{ph.renewal.function(model, 10.0):.4f}")
    9.7500
    """
    counting = model._with_claims(unchecked_phase_type(jnp.ones(1), -jnp.ones((1, 1))))
    return jnp.where(
        jnp.isinf(t), jnp.inf, moments.moment(counting, 1, jnp.where(jnp.isinf(t), 0, t), jnp.zeros(()))
    )


@public(model=any_model, t=UP_TO_INFINITY, failure=moments.FAILURE)
def density(model: ModelLike, t: Numeric) -> Array:
    """The renewal density: the rate at which claims arrive at time t.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(ph.renewal.density(model, [0.0, float("inf")]).round(6))
    [0. 1.]
    """
    if model._has_phase_type_waits():
        chain = model._arrivals()
        settled = jnp.minimum(t, mixing_time(chain))
        mass = expm_action(chain.entry, chain.generator, settled, jnp.ones(len(chain.T)))
        return expm_action(chain.entry, chain.generator, settled, chain.exits) / mass
    wait, first, scale = proper(model.wait), proper(model._first()), Formulas(model.wait).scale()

    def after_the_first(s: Array) -> Array:
        transform, complement = wait.transforms(s)
        return first.transforms(s)[0] * transform / complement

    def later_claims(times: Array) -> Array:
        inside = (times > 0) & (times < jnp.inf)
        value, error = fourier.invert(
            after_the_first,
            jnp.where(inside, times, scale),
            lambda v: _DENSITY_AIM * abs(v),
            fourier.plain_plan(wait.ripples()),
            inside,
        )
        value = nan_unless(error <= _DENSITY_ERROR * (abs(value) + 1 / scale), not_negative(value))
        return jnp.where(inside, value, jnp.where(times > 0, 1 / wait.mean(), 0))

    return first.law.pdf(t) + over_points(later_claims, t)


@public(model=any_model, k=Static(_counts), t=NON_NEGATIVE, failure=moments.FAILURE)
def count_pmf(model: ModelLike, k: Numeric, *, t: Numeric) -> Array:
    """P(N(t) = k), where k is a whole number or a concrete array of them.

    >>> poisson = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(ph.renewal.count_pmf(poisson, [0, 1, 2], t=1.0).round(4))
    [0.1353 0.2707 0.2707]
    """
    counts, levels = np.array(k.values, float).reshape(k.grid_shape), max(k.values, default=0) + 1
    if (
        model._has_phase_type_waits()
        and levels * len((chain := model._arrivals()).T) <= _LARGEST_COUNTING_CHAIN
    ):
        counting = jnp.kron(np.eye(levels), chain.T) + jnp.kron(np.eye(levels, k=1), chain.jumps)
        entry = jnp.kron(np.eye(levels)[0], chain.entry)
        table = over_points(
            lambda times: propagate(entry, counting, times).reshape(len(times), levels, -1).sum(-1), t
        )
        return as_probability(
            table.reshape(-1, levels)[np.arange(t.size).reshape(t.shape), counts.astype(int)]
        )
    return over_grid(
        lambda time, ks: _inverted_pmf(model, time, ks),
        (t,),
        (jnp.asarray(counts),),
        rows_at_once=8,
        points_at_once=256,
    )


def _inverted_pmf(model: CompoundRenewal, t: Array, k: Array) -> Array:
    wait, first, scale = proper(model.wait), proper(model._first()), Formulas(model.wait).scale()

    def transform(s: Array) -> Array:
        between, complement = wait.transforms(s)
        log_between = jnp.where(
            abs(complement) < 0.5, jnp.log1p(-complement), jnp.log(jnp.where(between == 0, tiny(), between))
        )
        return (first.transforms(s)[0] * complement / s)[:, None] * jnp.exp(
            log_between[:, None] * jnp.maximum(k - 1, 0)
        )

    value, error = fourier.invert(
        transform,
        jnp.where(t > 0, t, scale)[None],
        lambda v: jnp.full_like(v, _PMF_AIM),
        fourier.plain_plan(wait.ripples()),
    )
    some = jnp.where(
        t > 0, nan_unless(error[0] <= _PMF_ERROR, value[0]), jnp.where(k == 1, first.law.cdf(t), 0)
    )
    return as_probability(jnp.where(k == 0, first.law.sf(t), some))
