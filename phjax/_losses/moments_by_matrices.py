"""Moments for phase-type waits, from a triangular linear system."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core import limits
from phjax._losses.discount import Discount
from phjax._numerics.action import propagate
from phjax._numerics.exponential import expm
from phjax._numerics.small import dominant_inverse
from phjax._numerics.special import annuity, powers
from phjax.model import Arrivals

# After so many factors of e of discount or decay, no moment changes any more.
SETTLED = 100.0
_MIXING_WAITS = 60  # for each phase; an Erlang chain, which mixes most slowly, needs fewer


def mixing_time(chain: Arrivals) -> Array:
    """A time by which the phase has forgotten its start, to rounding."""
    return lax.stop_gradient(_MIXING_WAITS * len(chain.T) * dominant_inverse(-chain.T).sum(1).max())


def _settled(chain: Arrivals, t: Array, force: Array, decays: bool) -> Array:
    """t, cut off where nothing changes any more; past there rounding would only accumulate."""
    if decays:
        return Discount(1 / (SETTLED / force + mixing_time(chain))).horizon(t, 1)
    return Discount(force).horizon(t, SETTLED)


def moment_system(
    chain: Arrivals, moments: Array, delta: Array, damping: Array, drift: Array | float = 0.0
) -> Array:
    """The generator of (1, v_1, ..., v_k), v_j = E[Y^j | phase] / j!, for Y = Z less a drift."""
    n, k = len(chain.T), len(moments) - 1
    limits.check_size(
        "The moment order times the order of the waits", k * n, limits.MOMENT_SYSTEM, "Lower one of them."
    )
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
    unit = jnp.where(unit == 0, 1, unit)  # a layer may be out of every claim's reach
    return moments / unit ** np.arange(k + 1), unit


def moment(chain: Arrivals, moments: Array, t: Array, force: Array, initial: Array, decays: bool) -> Array:
    k, (scaled, unit) = len(moments) - 1, _in_units(moments)
    system = moment_system(chain, scaled, -force if decays else force, force * decays)
    columns = propagate(jnp.eye(len(system))[0], system.T, _settled(chain, t, force, decays))
    by_order = jnp.concatenate([columns[:, :1], columns[:, 1:].reshape(len(t), k, -1) @ chain.entry], axis=1)
    if not decays:
        return by_order[:, k] * float(math.factorial(k)) * unit**k
    falling = np.array([float(math.perm(k, j)) for j in range(k + 1)])
    return jnp.sum(by_order * falling * powers(initial / unit, k + 1)[:, ::-1], axis=1) * unit**k


def _first_moment(chain: Arrivals, mean: Array, t: Array, delta: Array, damping: Array) -> Array:
    return mean * chain.entry @ expm(moment_system(chain, jnp.ones(2), delta, damping) * t)[1:, 0]


def variance(chain: Arrivals, moments: Array, t: Array, force: Array, decays: bool) -> Array:
    """Any drift leaves the variance alone; the one that matches the mean avoids all cancellation."""
    (scaled, unit), t = _in_units(moments), _settled(chain, t, force, decays)
    delta, damping, n = -force if decays else force, force * decays, len(chain.T)
    frozen = lax.stop_gradient((chain, scaled[1], t, delta, damping))
    drift = lax.stop_gradient(jnp.where(t > 0, _first_moment(*frozen) / annuity(force, t), 0))
    second = expm(moment_system(chain, scaled, delta, damping, drift) * t)[n + 1 :, 0]
    first = expm(moment_system(chain, scaled[:2], delta, damping, drift) * t)[1:, 0]
    return (2 * chain.entry @ second - (chain.entry @ first) ** 2) * unit**2
