"""The number of claims N(t), for any model."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jax import Array

from phjax._core import control, limits
from phjax._core.arguments import NON_NEGATIVE, UP_TO_INFINITY, Numeric, Static, as_array, is_traced, refuse
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability, nan_unless, not_negative, with_value
from phjax._core.boundary import public
from phjax._core.grids import over_grid, over_points
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax._losses import moments
from phjax._losses.book_moments import covariances
from phjax._numerics import fourier
from phjax._numerics.action import expm_action, propagate
from phjax._numerics.lattice_masses import exponents, undamped
from phjax.laws.formulas import Formulas
from phjax.models.arrivals import Arrivals
from phjax.models.base import ModelLike, proper
from phjax.models.book import Book, each_line, over_lines
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.counted import CompoundCount
from phjax.models.counting import count_transform
from phjax.models.mixing import mixed
from phjax.models.portfolio import any_lines

__all__ = ["count_pmf", "density", "function", "var"]

_LARGEST_COUNTING_CHAIN = 256  # with more phases than this, an inversion is cheaper than a chain that counts
_PERIODS = 8  # the FFT's length over the largest count, so that undoing the damping costs about a digit
_DENSITY_AIM = 1e-10  # for waits that are not phase-type: the relative error that an inversion aims at
_DENSITY_ERROR = 1e-8  # the estimated relative error that passes
_PMF_AIM = 1e-12  # the same for a probability, absolute
_PMF_ERROR = 1e-9


class _StaticCounts(NamedTuple):
    """An array of counts in a form that can be hashed."""

    values: tuple[int, ...]
    grid_shape: tuple[int, ...]


def _counts(name: str, value: Any) -> _StaticCounts:
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes and cannot be traced. Pass Python or NumPy integers.")
    counts = as_array(name, value)
    refuse(name, counts, (counts >= 0) & (counts == np.floor(counts)), "a whole number, zero or more")
    refuse(name, counts, counts <= limits.COUNT, f"at most the limit of {limits.COUNT:,}")
    return _StaticCounts(tuple(counts.astype(int).ravel().tolist()), counts.shape)


@public(model=any_lines, t=UP_TO_INFINITY, failure=moments.FAILURE)
def function(model: ModelLike, t: Numeric) -> Array:
    """The renewal function E N(t).

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(f"{ph.renewal.function(model, 10.0):.4f}")
    9.7500
    """
    return _mean_count(model, t)


@over_lines(np.sum)
def _mean_count(model: Any, t: Array) -> Array:
    if isinstance(model, CompoundCount):
        return xp.where(t > 0, model._counts().mean(), 0)
    if not model._is_steady():
        return model._arrivals().expected_claims(t)
    mean = moments.moment(model, 1, xp.where(xp.isinf(t), 0, t), xp.zeros(()), claims=moments.Units())
    return xp.where(xp.isinf(t), xp.inf, mean)


@public(model=any_lines, t=UP_TO_INFINITY, failure=moments.FAILURE)
def var(model: ModelLike, t: Numeric) -> Array:
    """The variance of N(t).

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(f"{ph.renewal.var(model, 10.0):.4f}")
    5.0625
    """
    shared = covariances(model, lambda line: _mean_count(line, t))
    return _variance_of_count(model, t) + shared


@over_lines(np.sum)
def _variance_of_count(model: Any, t: Array) -> Array:
    if isinstance(model, CompoundCount):
        return xp.where(t > 0, model._counts().var(), 0)
    if not model._is_steady():
        chain = model._arrivals()
        mean = chain.expected_claims(t)
        return mean if chain.mixing is None else mean + chain.mixing**2 * chain.sum_over_draws(xp.square, t)
    times = xp.where(xp.isinf(t), 0, t)
    found = moments.variance(model, times, xp.zeros(()), decays=False, claims=moments.Units())
    return xp.where(xp.isinf(t), xp.inf, found)


@public(model=any_lines, t=UP_TO_INFINITY, failure=moments.FAILURE)
@over_lines(np.sum)
def density(model: ModelLike, t: Numeric) -> Array:
    """The renewal density: the rate at which claims arrive at time t, and at `inf` the long-run rate.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(ph.renewal.density(model, [0.0, float("inf")]).round(6))
    [0. 1.]
    """
    if isinstance(model, CompoundCount):
        return xp.zeros_like(t)
    if not model._is_steady():
        chain = model._arrivals()
        rate = chain.exits[0] * chain.intensity_at(xp.where(xp.isinf(t), 0, t))
        return xp.where(xp.isinf(t), model._long_run_rates()[0], rate)
    if model._has_phase_type_waits():
        chain = model._arrivals()
        settled = xp.minimum(t, chain.mixing_time())
        mass = expm_action(chain.entry, chain.generator, settled, xp.ones(len(chain.T)))
        return expm_action(chain.entry, chain.generator, settled, chain.exits) / mass
    wait, first, scale = proper(model.wait), proper(model._first()), Formulas(model.wait).scale()

    def after_the_first(s: Array) -> Array:
        transform, complement = wait.transforms(s)
        return first.transforms(s)[0] * transform / complement

    def later_claims(times: Array) -> Array:
        inside = (times > 0) & (times < xp.inf)
        value, error = fourier.invert(
            after_the_first,
            xp.where(inside, times, scale),
            lambda v: _DENSITY_AIM * abs(v),
            fourier.plain_plan(wait.ripples()),
            inside,
        )
        value = nan_unless(error <= _DENSITY_ERROR * (abs(value) + 1 / scale), not_negative(value))
        return xp.where(inside, value, xp.where(times > 0, 1 / wait.mean(), 0))

    return first.law.pdf(t) + over_points(later_claims, t)


@public(model=any_lines, k=Static(_counts), t=NON_NEGATIVE.to_first_order_at(0), failure=moments.FAILURE)
def count_pmf(model: ModelLike, k: Numeric, *, t: Numeric) -> Array:
    """P(N(t) = k), where k is a whole number or a concrete array of them.

    >>> poisson = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(ph.renewal.count_pmf(poisson, [0, 1, 2], t=1.0).round(4))
    [0.1353 0.2707 0.2707]
    """
    counts = np.array(k.values, float).reshape(k.grid_shape)
    if not isinstance(model, Book):
        return _pmf(model, counts, t)
    if model._shared_mixing is not None:
        return _poisson_pmf(_mean_count(model, t), model._shared_mixing, counts)
    every = np.arange(max(k.values, default=0) + 1.0)
    tables = each_line(model, lambda line: _pmf(line, every, t[..., None]))
    return _picked(_convolved(tables), counts)


def _picked(table: Array, counts: np.ndarray) -> Array:
    """The probabilities of these counts, from a table with the grid of t and then an axis of every count."""
    places = np.arange(math.prod(table.shape[:-1])).reshape(table.shape[:-1])
    return as_probability(table.reshape(-1, table.shape[-1])[places, counts.astype(int)])


def _convolved(tables: Array) -> Array:
    levels = tables.shape[-1]

    def add_line(total: Array, table: Array) -> tuple[Array, None]:
        both = xp.fft.rfft(total, 2 * levels) * xp.fft.rfft(table, 2 * levels)
        return xp.fft.irfft(both, 2 * levels)[..., :levels], None

    return control.scan(add_line, tables[0], tables[1:])[0]


def _pmf(model: Any, counts: np.ndarray, t: Array) -> Array:
    levels = int(counts.max(initial=0)) + 1
    if isinstance(model, CompoundCount):
        values, probabilities = model._counts()
        later = xp.where(xp.asarray(counts)[..., None] == values, probabilities, 0).sum(-1)
        return xp.where(t > 0, later, xp.asarray(counts == 0, float))
    if model._mixing_periods():
        return _picked(_over_mixing_periods(model._arrivals(), t, levels), counts)
    if model._has_phase_type_waits() and model._order == 1:
        return _poisson_pmf(model._arrivals().expected_claims(t), model._arrivals().mixing, counts)
    if (
        model._has_phase_type_waits()
        and levels * len((chain := model._arrivals()).T) <= _LARGEST_COUNTING_CHAIN
    ):
        counting = xp.kron(np.eye(levels), chain.T) + xp.kron(np.eye(levels, k=1), chain.jumps)
        entry = xp.kron(np.eye(levels)[0], chain.entry)
        table = over_points(
            lambda times: propagate(entry, counting, times).reshape(len(times), levels, -1).sum(-1), t
        )
        return _picked(table, counts)
    if not isinstance(model, CompoundRenewal):
        every = over_grid(
            lambda time: _by_generating_function(model._arrivals(), time, levels), (t,), rows_at_once=1
        )
        return _picked(every, counts)
    return over_grid(
        lambda time, ks: _inverted_pmf(model, time, ks),
        (t,),
        (xp.asarray(counts),),
        rows_at_once=8,
        points_at_once=256,
    )


def _poisson_pmf(mean: Array, mixing: Array | None, counts: np.ndarray) -> Array:
    """Poisson probabilities, or under mixing negative binomial ones, in a form that is smooth at 0."""
    spread = 0 if mixing is None else mixing**2
    earlier = np.maximum(np.arange(-1, counts.max(initial=0)), 0)
    rising = xp.cumsum(xp.log1p(spread * earlier), -1)[..., counts.astype(int)]
    each = xp.log(xp.where(mean > 0, mean, 1)) - xp.log1p(spread * mean)
    logs = mixed(-mean, mixing) + counts * each + rising - scipy.special.gammaln(counts + 1)
    return xp.where(mean > 0, xp.exp(logs), (counts == 0) * (1 - mean) + (counts == 1) * mean)


def _over_mixing_periods(chain: Arrivals, t: Array, levels: int) -> Array:
    """Every count's probability, on a last axis. Equal periods together are still negative binomial."""
    mixing = chain.mixing
    assert mixing is not None

    def join(so_far: tuple[Array, Array], mean: Array, copies: Array) -> tuple[Array, Array]:
        (table, expected), mean, copies = so_far, mean[..., None], copies[..., None]
        own = _poisson_pmf(copies * mean, mixing / xp.sqrt(xp.maximum(copies, 1)), every)
        both = _convolved(xp.stack([table, own]))
        # A convolution has absolute accuracy only, so a single law keeps its own digits.
        alone = xp.where(expected == 0, own, table)
        is_alone = (expected == 0) | (copies * mean == 0)
        return with_value(xp.where(is_alone, alone, both), both), expected + stop_gradient(copies * mean)

    every, expected = np.arange(levels + 0.0), xp.zeros((*t.shape, 1))
    return chain.over_draws(t, join, (expected + xp.expand_dims(every == 0, range(t.ndim)), expected))[0]


def _by_generating_function(chain: Arrivals, t: Array, levels: int) -> Array:
    """The probabilities by an FFT of the generating function, on a circle small enough to damp aliasing."""
    size = _PERIODS * levels
    s = exponents(size)
    entry = xp.broadcast_to(chain.entry + 0j, (len(s), len(chain.T)))
    rows = count_transform(chain._replace(marks=chain.jumps[None]), t).advance(entry, -xp.expm1(-s), 0 * s)[0]
    return undamped(rows.sum(1), levels)


def _inverted_pmf(model: CompoundRenewal, t: Array, k: Array) -> Array:
    wait, first, scale = proper(model.wait), proper(model._first()), Formulas(model.wait).scale()

    def transform(s: Array) -> Array:
        between, complement = wait.transforms(s)
        log_between = xp.where(
            abs(complement) < 0.5, xp.log1p(-complement), xp.log(xp.where(between == 0, tiny(), between))
        )
        return (first.transforms(s)[0] * complement / s)[:, None] * xp.exp(
            log_between[:, None] * xp.maximum(k - 1, 0)
        )

    value, error = fourier.invert(
        transform,
        xp.where(t > 0, t, scale)[None],
        lambda v: xp.full_like(v, _PMF_AIM),
        fourier.plain_plan(wait.ripples()),
    )
    some = xp.where(
        t > 0, nan_unless(error[0] <= _PMF_ERROR, value[0]), xp.where(k == 1, first.law.cdf(t), 0)
    )
    return as_probability(xp.where(k == 0, first.law.sf(t), some))
