"""Moments for phase-type waits, from the exponential of a block triangular matrix (Van Loan, 1978)."""

import math

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._losses.discount import Discount
from phjax._numerics.action import propagate
from phjax._numerics.exponential import expm
from phjax._numerics.small_matrices import identity, inverse
from phjax._numerics.special import annuity, powers
from phjax.models.arrivals import Arrivals

# After so many factors of e of discount or decay, no moment changes any more.
SETTLED = 100.0


def _settled(chain: Arrivals, t: Array, force: Array, decays: bool) -> Array:
    """t, cut off where nothing changes any more; past there rounding would only accumulate."""
    if decays:
        return Discount(1 / (SETTLED / force + chain.mixing_time())).horizon(t, 1)
    return Discount(force).horizon(t, SETTLED)


def moment_system(
    chain: Arrivals, moments: Array, delta: Array, damping: Array, drift: Array | float = 0.0
) -> Array:
    """The generator of (1, v_1, ..., v_k), v_j = E[Y^j | phase] / j!, for Y = Z less a drift.

    `moments` has a row for each mark, or one for all.
    """
    n, k = len(chain.T), moments.shape[1] - 1
    limits.check_size(
        "The moment order times the order of the waits", k * n, limits.MOMENT_SYSTEM, "Lower one of them."
    )
    gaps = np.subtract.outer(np.arange(k + 1), np.arange(k + 1))
    taylor = moments / np.array([float(math.factorial(j)) for j in range(k + 1)])
    jumps = chain.weighted_jumps(xp.where((gaps >= 0)[..., None], taylor.T[abs(gaps)], 0))
    scalar = -xp.diag(np.arange(k + 1) * delta + k * damping) - drift * (gaps == 1)
    blocks = (
        jumps.swapaxes(1, 2).reshape((k + 1) * n, -1)
        + xp.kron(np.eye(k + 1), chain.T)
        + xp.kron(scalar, np.eye(n))
    )
    # v_0 is the same in every phase, so one number stands for it and cannot drift.
    first_column = xp.concatenate([scalar[:1, 0], blocks[n:, :n].sum(1)])
    return xp.concatenate([first_column[:, None], xp.pad(blocks[n:, n:], ((1, 0), (0, 0)))], axis=1)


def in_units(moments: Array) -> tuple[Array, Array]:
    k = moments.shape[1] - 1
    unit = stop_gradient(moments[:, k].max() / float(math.factorial(k))) ** (1 / k)
    unit = xp.where(unit == 0, 1, unit)  # a layer may be out of every claim's reach
    return moments / unit ** np.arange(k + 1), unit


def moment(chain: Arrivals, moments: Array, t: Array, force: Array, initial: Array, decays: bool) -> Array:
    k, (scaled, unit) = moments.shape[1] - 1, in_units(moments)
    system = moment_system(chain, scaled, -force if decays else force, force * decays)
    columns = propagate(xp.eye(len(system))[0], system.T, _settled(chain, t, force, decays))
    by_order = xp.concatenate([columns[:, :1], columns[:, 1:].reshape(len(t), k, -1) @ chain.entry], axis=1)
    if not decays:
        return by_order[:, k] * float(math.factorial(k)) * unit**k
    falling = np.array([float(math.perm(k, j)) for j in range(k + 1)])
    return xp.sum(by_order * falling * powers(initial / unit, k + 1)[:, ::-1], axis=1) * unit**k


def _first_moment(chain: Arrivals, moments: Array, t: Array, delta: Array, damping: Array) -> Array:
    return chain.entry @ expm(moment_system(chain, moments, delta, damping) * t)[1:, 0]


def variance(chain: Arrivals, moments: Array, t: Array, force: Array, decays: bool) -> Array:
    """The variance of Z less a drift. The drift matches the mean, so that nothing cancels."""
    (scaled, unit), t = in_units(moments), _settled(chain, t, force, decays)
    delta, damping, n = -force if decays else force, force * decays, len(chain.T)
    frozen = stop_gradient((chain, scaled[:, :2], t, delta, damping))
    drift = stop_gradient(xp.where(t > 0, _first_moment(*frozen) / annuity(force, t), 0))
    second = expm(moment_system(chain, scaled, delta, damping, drift) * t)[n + 1 :, 0]
    first = expm(moment_system(chain, scaled[:, :2], delta, damping, drift) * t)[1:, 0]
    return (2 * chain.entry @ second - (chain.entry @ first) ** 2) * unit**2


def transform_in_time(chain: Arrivals, moments: Array, theta: Array, decay: Array) -> Array:
    """The transforms in t of the shots' moments from 0 to k, each damped as in the k-th of a shot noise."""
    k, (scaled, unit) = moments.shape[1] - 1, in_units(moments)
    system = moment_system(chain, scaled, -decay, decay)
    column = inverse(theta * identity(system) - system)[:, 0]
    factorials = np.array([float(math.factorial(j)) for j in range(k + 1)])
    return (
        xp.append(column[0], column[1:].reshape(k, -1) @ chain.entry) * factorials * unit ** np.arange(k + 1)
    )


def long_run(chain: Arrivals, moments: Array) -> tuple[Array, Array]:
    """The rates at which the mean and the variance of the undiscounted claims grow."""
    first, second = (chain.weighted_jumps(moments[:, j]) for j in (1, 2))
    stationary, size = chain.occupation / chain.occupation.sum(), stop_gradient(abs(chain.T).max())
    rate = stationary @ first.sum(1)
    excess = inverse(size * stationary[None] - chain.generator) @ (first.sum(1) - rate)
    return rate, stationary @ (second.sum(1) + 2 * first @ excess)
