"""Moments of claims that are discounted to time 0, or that decay until time t.

Both are Z(t) at some force, times exp(-damping t): `damping` is 0 for aggregate claims, and for
shot noise it is the decay rate, with the force its negative. Phase-type waits give a triangular
linear system; other waits go through the transforms of Jang, Dassios and Zhao (2018).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core import limits
from phjax._core.grids import over_grid
from phjax._core.primitives import nan_unless, with_value
from phjax._losses.transform import finite_horizon
from phjax._numerics import fourier
from phjax._numerics.action import propagate
from phjax._numerics.exponential import expm
from phjax._numerics.small import dominant_inverse
from phjax._numerics.special import annuity, powers
from phjax.laws.formulas import Formulas
from phjax.model import Arrivals, CompoundRenewal, proper

FAILURE = (
    "The inversion in time missed its tolerance: the waits may be nearly constant, or the order or "
    "the number of claims very high. Phase-type waits have no such limit."
)


def claim_moments(claims: Formulas, k: int) -> tuple[Array, Array]:
    """Moments 0 to k with 1 in place of an infinite one, and whether the k-th is infinite."""
    moments = jnp.stack([jnp.ones(())] + [claims.moment(j) for j in range(1, k + 1)])
    return jnp.where(jnp.isinf(moments), 1, moments), jnp.isinf(moments[k])


def moment(model: CompoundRenewal, k: int, t: Array, force: Array, initial: Array | None = None) -> Array:
    """E Z(t)^k at this force of interest; given `initial`, E S(t)^k at this rate of decay."""
    start = jnp.zeros(()) if initial is None else initial
    if k == 0:
        return jnp.ones(jnp.broadcast_shapes(t.shape, force.shape, start.shape))
    moments, infinite = claim_moments(proper(model.claims), k)
    decays = initial is not None

    def row(rate: Array, times: Array, starts: Array) -> Array:
        if model._has_phase_type_waits():
            return _markov_moment(model._arrivals(), moments, times, rate, starts, decays)
        value, error = _inverted_moment(model, moments, times, rate, starts, decays)
        return nan_unless(
            error <= 1e-8 * abs(value) + 1e-11 * moments[k], with_value(jnp.maximum(value, 0), value)
        )

    return jnp.where(infinite & (t > 0), jnp.inf, over_grid(row, (force,), (t, start), points_at_once=4096))


def variance(model: CompoundRenewal, t: Array, force: Array, *, decays: bool) -> Array:
    moments, infinite = claim_moments(proper(model.claims), 2)

    def markov(time: Array, rate: Array) -> Array:
        return _markov_variance(model._arrivals(), moments, time, rate, decays)

    def inverted(rate: Array, times: Array) -> Array:
        both, errors = _inverted_moment(
            model, moments, times, rate, jnp.zeros_like(times), decays, with_mean=True
        )
        value, error = both[:, 0] - both[:, 1] ** 2, errors[:, 0] + 2 * abs(both[:, 1]) * errors[:, 1]
        return nan_unless(
            error <= 1e-6 * abs(value) + 1e-11 * moments[2], with_value(jnp.maximum(value, 0), value)
        )

    if model._has_phase_type_waits():
        value = over_grid(markov, (t, force))
    else:
        value = over_grid(inverted, (force,), (t,), points_at_once=4096)
    return jnp.where(infinite & (t > 0), jnp.inf, value)


def markov_mean(chain: Arrivals, claims: Formulas, t: Array, delta: Array) -> Array:
    """E Z(t) at one t, with a finite stand-in when the claims' mean is infinite."""
    return _first_moment(
        chain, claim_moments(claims, 1)[0][1], finite_horizon(t, delta, 100), delta, 0 * delta
    )


def mixing_time(chain: Arrivals) -> Array:
    """A time by which the phase has forgotten its start, to rounding."""
    return lax.stop_gradient(60 * len(chain.T) * dominant_inverse(-chain.T).sum(1).max())


def _settled(chain: Arrivals, t: Array, force: Array, decays: bool) -> Array:
    """t, cut off where nothing changes any more; past there rounding would only accumulate."""
    return (
        finite_horizon(t, 1 / (100 / force + mixing_time(chain)), 1)
        if decays
        else finite_horizon(t, force, 100)
    )


def _system(
    chain: Arrivals, moments: Array, delta: Array, damping: Array, drift: Array | float = 0.0
) -> Array:
    """The generator of (1, v_1, ..., v_k), v_j = E[Y^j | phase] / j!, for Y = Z less a drift."""
    n, k = len(chain.T), len(moments) - 1
    limits.check_size("The moment order times the order of the waits", k * n, 600, "Lower one of them.")
    gaps = np.subtract.outer(np.arange(k + 1), np.arange(k + 1))
    taylor = moments / np.array([float(math.factorial(j)) for j in range(k + 1)])
    jumps = jnp.where(gaps >= 0, taylor[abs(gaps)], 0)
    scalar = -jnp.diag(np.arange(k + 1) * delta + k * damping) - drift * (gaps == 1)
    blocks = jnp.kron(jumps, chain.jumps) + jnp.kron(np.eye(k + 1), chain.T) + jnp.kron(scalar, np.eye(n))
    # v_0 is the same in every phase, so one number stands for it and cannot drift.
    first_column = jnp.concatenate([scalar[:1, 0], blocks[n:, :n].sum(1)])
    return jnp.concatenate([first_column[:, None], jnp.pad(blocks[n:, n:], ((1, 0), (0, 0)))], axis=1)


def _in_units(moments: Array) -> tuple[Array, Array]:
    k = len(moments) - 1
    unit = lax.stop_gradient(moments[k] / float(math.factorial(k))) ** (1 / k)
    return moments / unit ** np.arange(k + 1), unit


def _markov_moment(
    chain: Arrivals, moments: Array, t: Array, force: Array, initial: Array, decays: bool
) -> Array:
    k, (scaled, unit) = len(moments) - 1, _in_units(moments)
    system = _system(chain, scaled, -force if decays else force, force * decays)
    columns = propagate(jnp.eye(len(system))[0], system.T, _settled(chain, t, force, decays))
    by_order = jnp.concatenate([columns[:, :1], columns[:, 1:].reshape(len(t), k, -1) @ chain.entry], axis=1)
    if not decays:
        return by_order[:, k] * float(math.factorial(k)) * unit**k
    falling = np.array([float(math.perm(k, j)) for j in range(k + 1)])
    return jnp.sum(by_order * falling * powers(initial / unit, k + 1)[:, ::-1], axis=1) * unit**k


def _first_moment(chain: Arrivals, mean: Array, t: Array, delta: Array, damping: Array) -> Array:
    return mean * chain.entry @ expm(_system(chain, jnp.ones(2), delta, damping) * t)[1:, 0]


def _markov_variance(chain: Arrivals, moments: Array, t: Array, force: Array, decays: bool) -> Array:
    """Any drift leaves the variance alone; the one that matches the mean avoids all cancellation."""
    (scaled, unit), t = _in_units(moments), _settled(chain, t, force, decays)
    delta, damping, n = -force if decays else force, force * decays, len(chain.T)
    frozen = lax.stop_gradient((chain, scaled[1], t, delta, damping))
    drift = lax.stop_gradient(jnp.where(t > 0, _first_moment(*frozen) / annuity(force, t), 0))
    second = expm(_system(chain, scaled, delta, damping, drift) * t)[n + 1 :, 0]
    first = expm(_system(chain, scaled[:2], delta, damping, drift) * t)[1:, 0]
    return (2 * chain.entry @ second - (chain.entry @ first) ** 2) * unit**2


def transform_terms(
    model: CompoundRenewal, moments: Array, theta: Array, offsets: Array, *, limit: bool = False
) -> Array:
    """The coefficients of initial^j in the transform of a moment (theorem 4.1), on a last axis.

    The j-th factor is taken at theta + offsets[j]. With `limit`, theta is 0 and the factor that has
    a pole there gives its residue, which makes the sum the moment at t = inf (theorem 4.3).
    """
    k, points = len(moments) - 1, theta[..., None] + offsets
    pole = (points == 0) & limit
    points = jnp.where(pole, 1 / Formulas(model.wait).scale(), points)
    transform, complement = proper(model.wait).transforms(points[..., :k])
    first = transform if model.first_wait is None else proper(model.first_wait).transforms(points[..., :k])[0]
    renewals, starts = transform / complement, first / complement
    if limit:
        rate = 1 / proper(model.wait).mean()
        renewals, starts = jnp.where(pole[..., :k], rate, renewals), jnp.where(pole[..., :k], rate, starts)
    ordinary = {k: jnp.where(pole[..., k], 1, 1 / points[..., k])}
    terms = dict(ordinary)
    for j in reversed(range(k)):
        jumps = sum(float(math.comb(i, j)) * moments[i - j] * ordinary[i] for i in range(j + 1, k + 1))
        ordinary[j], terms[j] = renewals[..., j] * jumps, starts[..., j] * jumps
    return jnp.stack([terms[j] for j in range(k + 1)], axis=-1)


def _inverted_moment(
    model: CompoundRenewal,
    moments: Array,
    t: Array,
    force: Array,
    initial: Array,
    decays: bool,
    *,
    with_mean: bool = False,
) -> tuple[Array, Array]:
    """A moment and its error; `with_mean` puts the first moment beside it, on a last axis."""
    k = len(moments) - 1
    orders = np.array([k, 1] if with_mean else [k] * (k if decays else 1))
    # At a negative force Z grows exponentially, and is inverted as a shot noise times that growth.
    forward = decays | (force < 0)
    growth = jnp.where(forward & (not decays), -force, 0)

    def coefficients(theta: Array, *, limit: bool = False) -> Array:
        def of_order(order: int) -> Array:
            j = np.arange(order + 1)
            offsets = jnp.where(forward, j * (force if decays else -force), (order - j) * force)
            return transform_terms(model, moments[: order + 1], theta, offsets, limit=limit)

        if with_mean:
            return jnp.stack([of_order(k)[..., 0], of_order(1)[..., 0]], axis=-1)
        return of_order(k)[..., : len(orders)]

    ripples = Formulas(model.wait).ripples()

    def plan(anchor: Array, times: Array) -> tuple[fourier.Window, Array]:
        window = fourier.plain_window(anchor, ripples(anchor))
        rise = annuity(abs(force), anchor + window.period) / annuity(abs(force), anchor)
        return window._replace(tilt=k * jnp.log(rise) / window.period), times <= anchor * (
            1.8 if k <= 2 else 1.2
        )

    inside = (t > 0) & (t < jnp.inf)
    times = jnp.where(inside, t, Formulas(model.wait).scale())
    value, error = fourier.invert(
        lambda s, _: (coefficients(s), 0.0), times, lambda v: 1e-11 * abs(v), plan, inside
    )
    limit = jnp.where(force > 0, coefficients(jnp.zeros(()), limit=True), 0) * (
        with_mean | (np.arange(len(orders)) == 0)
    )
    first_density = lax.stop_gradient(Formulas(model._first()).pdf(jnp.zeros(())))
    early = jnp.where(t == 0, t, 0)[:, None] * jnp.where(first_density < jnp.inf, first_density, 0)
    early *= (
        moments[orders]
        if with_mean or not decays
        else moments[:0:-1] * np.array([math.comb(k, j) for j in range(k)], float)
    )
    factor = jnp.exp(orders * growth * times[:, None])
    value = jnp.where(inside[:, None], value * factor, jnp.where(t[:, None] > 0, limit, early))
    error = jnp.where(inside[:, None], error * factor, 0)
    if with_mean:
        return value, error
    weights = powers(initial, k + 1)
    untouched = (
        weights[:, k] * jnp.where(t < jnp.inf, jnp.exp(-k * force * jnp.where(t < jnp.inf, t, 0)), 0)
        if decays
        else 0
    )
    return jnp.sum(value * weights[:, : len(orders)], 1) + untouched, jnp.sum(
        error * weights[:, : len(orders)], 1
    )
