"""Moments for any waits, from their transforms in time (Jang, Dassios and Zhao, 2018)."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._numerics import fourier
from phjax._numerics.fourier_windows import Window, plain_window
from phjax._numerics.special import annuity, powers
from phjax.laws.formulas import Formulas
from phjax.models.base import proper
from phjax.models.compound_renewal import CompoundRenewal

_AIM = 1e-11  # relative; a variance loses some of these digits to cancellation
_WIDEST = 1.8  # a window serves times up to this multiple of its anchor
_WIDEST_IF_HIGH = 1.2  # less for a high moment, which grows so fast that its rounding soon shows


def transform_terms(
    model: CompoundRenewal, moments: Array, theta: Array, offsets: Array, *, limit: bool = False
) -> Array:
    """The coefficients of initial^j in the transform of a moment (theorem 4.1), on a last axis.

    The j-th factor is taken at theta + offsets[j]. With `limit`, theta is 0 and the factor that has
    a pole there gives its residue, which makes the sum the moment at t = inf (theorem 4.3).
    """
    k, points, wait = len(moments) - 1, theta[..., None] + offsets, proper(model.wait)
    pole = (points == 0) & limit
    points = xp.where(pole, 1 / wait.scale(), points)
    transform, complement = wait.transforms(points[..., :k])
    first = transform if model.first_wait is None else proper(model.first_wait).transforms(points[..., :k])[0]
    renewals, starts = transform / complement, first / complement
    if limit:
        renewals, starts = (xp.where(pole[..., :k], 1 / wait.mean(), part) for part in (renewals, starts))
    ordinary = {k: xp.where(pole[..., k], 1, 1 / points[..., k])}
    terms = dict(ordinary)
    for j in reversed(range(k)):
        jumps = sum(float(math.comb(i, j)) * moments[i - j] * ordinary[i] for i in range(j + 1, k + 1))
        ordinary[j], terms[j] = renewals[..., j] * jumps, starts[..., j] * jumps
    return xp.stack([terms[j] for j in range(k + 1)], axis=-1)


def moment(
    model: CompoundRenewal, moments: Array, t: Array, force: Array, initial: Array, decays: bool
) -> tuple[Array, Array]:
    """The moment of the order of the last of the claims' `moments`, and its error."""
    k = len(moments) - 1
    # A shot noise has a term for each power of its initial value below k.
    count = k if decays else 1
    binomials = np.array([math.comb(k, j) for j in range(count)], float)

    def transforms(theta: Array, limit: bool) -> Array:
        terms = transform_terms(model, moments, theta, _offsets(k, force, decays), limit=limit)[..., :count]
        return terms * (np.arange(count) == 0) if limit else terms

    orders, first_claim = np.full(count, k), moments[:0:-1][:count] * binomials
    value, error = _in_time(model, transforms, orders, first_claim, t, force, decays)
    weights, is_finite = powers(initial, k + 1), t < xp.inf
    untouched = weights[:, k] * xp.where(is_finite, xp.exp(-k * force * xp.where(is_finite, t, 0)), 0)
    value, error = (xp.sum(part * weights[:, :count], axis=1) for part in (value, error))
    return value + untouched if decays else value, error


def variance(
    model: CompoundRenewal, moments: Array, t: Array, force: Array, decays: bool
) -> tuple[Array, Array]:
    """The variance and its error. The two moments share their windows."""
    orders = np.array([2, 1])

    def transforms(theta: Array, limit: bool) -> Array:
        both = [
            transform_terms(model, moments[: k + 1], theta, _offsets(k, force, decays), limit=limit)[..., 0]
            for k in orders
        ]
        return xp.stack(both, axis=-1)

    (second, first), (of_second, of_first) = (
        part.T for part in _in_time(model, transforms, orders, moments[orders], t, force, decays)
    )
    return second - first**2, of_second + 2 * abs(first) * of_first


def _offsets(k: int, force: Array, decays: bool) -> Array:
    """The shifts of theta. At a negative force Z grows exponentially, so that growth is factored out."""
    j = np.arange(k + 1)
    return force * j if decays else xp.where(force < 0, -j * force, (k - j) * force)


def _in_time(
    model: CompoundRenewal,
    transforms: Callable[[Array, bool], Array],
    orders: np.ndarray,
    first_claim: Array,
    t: Array,
    force: Array,
    decays: bool,
) -> tuple[Array, Array]:
    """The inverse transforms, with a column for each of these orders, and their errors, at t from 0 to inf.

    `first_claim` is what a claim at time 0 adds to each, which gives the slope there.
    """
    wait, inside = Formulas(model.wait), (t > 0) & (t < xp.inf)
    times, plan = xp.where(inside, t, wait.scale()), _plan(wait, int(orders[0]), force)
    value, error = fourier.invert(
        lambda s: transforms(s, False), times, lambda v: _AIM * abs(v), plan, inside
    )
    growth = 1 if decays else xp.exp(orders * xp.where(force < 0, -force, 0) * times[:, None])
    at_infinity = xp.where(force > 0, transforms(xp.zeros(()), True), 0)
    density = stop_gradient(Formulas(model._first()).pdf(xp.zeros(())))
    at_zero = xp.where(t == 0, t, 0)[:, None] * xp.where(density < xp.inf, density, 0) * first_claim
    at_the_ends = xp.where(t[:, None] > 0, at_infinity, at_zero)
    return xp.where(inside[:, None], value * growth, at_the_ends), xp.where(
        inside[:, None], error * growth, 0
    )


def _plan(wait: Formulas, k: int, force: Array) -> Callable[[Array, Array], tuple[Window, Array]]:
    """Windows tilted against the growth of the k-th moment over one period."""
    ripples = wait.ripples()

    def plan(anchor: Array, t: Array) -> tuple[Window, Array]:
        window = plain_window(anchor, ripples(anchor))
        rise = annuity(abs(force), anchor + window.period) / annuity(abs(force), anchor)
        widest = _WIDEST if k <= 2 else _WIDEST_IF_HIGH
        return window._replace(tilt=k * xp.log(rise) / window.period), t <= widest * anchor

    return plan
