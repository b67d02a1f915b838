"""Moments up to one horizon, where the force of interest or the rate of claims changes, or is mixed."""

import math

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_at, stop_gradient
from phjax._core.namespace import xp
from phjax._losses.discount import AnyDiscount
from phjax._losses.mixing_periods import MixingPeriod, over_mixing_periods
from phjax._losses.moments_by_matrices import SETTLED, in_units, moment_system
from phjax._losses.time_pieces import TimePiece, discounted_times, over_pieces
from phjax._numerics.exponential import expm
from phjax._numerics.special import product_of_series
from phjax.models.arrivals import Arrivals


def moment(chain: Arrivals, moments: Array, discount: AnyDiscount, t: Array) -> Array:
    """E Z^k, where k is the highest order in the claims' `moments`. These have a row for each mark."""
    k, (scaled, unit) = moments.shape[1] - 1, in_units(moments)
    if len(chain.T) == 1:
        factorials = np.array([float(math.factorial(j)) for j in range(1, k + 1)])

        def join(series: Array, period: MixingPeriod) -> Array:
            own = exponential_series(_cumulants_in(period, scaled) / factorials, chain.mixing)
            return own if chain.mixing_period is None else product_of_series(xp.stack([series, own]))

        # The mean does not depend on when the factor is drawn.
        chain = chain if k > 1 else chain._replace(mixing_period=None)
        term = over_mixing_periods(chain, discount, t, join, xp.eye(k + 1)[0])[k]
    else:
        term = _by_phase(chain, scaled, discount, t)[k - 1]
    return term * float(math.factorial(k)) * unit**k


def variance(chain: Arrivals, moments: Array, discount: AnyDiscount, t: Array) -> Array:
    if len(chain.T) == 1:

        def add(total: Array, period: MixingPeriod) -> Array:
            first, second = _cumulants_in(period, moments)
            return total + (second if chain.mixing is None else second + (chain.mixing * first) ** 2)

        return over_mixing_periods(chain, discount, t, add, xp.zeros(()))
    scaled, unit = in_units(moments)
    # Any drift leaves the variance alone; the one that matches the mean avoids all cancellation.
    fixed, means, interest, end = stop_gradient((chain, scaled[:, :2], discount, t))
    weight = discounted_times(fixed, interest, interest.horizon(end, SETTLED), [1])[0]
    drift = xp.where(end > 0, _by_phase(fixed, means, interest, end)[0] / weight, 0)
    first, half_second = _by_phase(chain, scaled, discount, t, drift)
    return (2 * half_second - first**2) * unit**2


def exponential_series(logs: Array, mixing: Array | None) -> Array:
    """The Taylor coefficients of a mixed Poisson transform, given those of its unmixed log from 1 on."""
    orders, spread = np.arange(1.0, len(logs) + 1), 0 if mixing is None else mixing**2

    def next_term(earlier: Array, n: Array) -> tuple[Array, Array]:
        term = ((orders + spread * (n - orders)) * logs) @ earlier / n
        return set_at(xp.roll(earlier, 1), 0, term), term

    return xp.append(1, control.scan(next_term, set_at(xp.zeros(len(logs)), 0, 1), xp.asarray(orders))[1])


def cumulants(chain: Arrivals, moments: Array, discount: AnyDiscount, t: Array) -> Array:
    """The cumulants of Poisson claims before mixing, from the first on."""
    powers = np.arange(1, moments.shape[1])
    rates = (chain.outflows() * moments[:, 1:]).sum(0)
    return rates * discounted_times(chain, discount, discount.horizon(t, SETTLED), powers)


def _cumulants_in(period: MixingPeriod, moments: Array) -> Array:
    own = cumulants(period.chain, moments, period.discount, period.t)
    return own * period.factor ** np.arange(1.0, moments.shape[1])


def _by_phase(
    chain: Arrivals, moments: Array, discount: AnyDiscount, t: Array, drift: Array | float = 0.0
) -> Array:
    """The moments from the first on, each over its factorial."""

    def advance(rows: Array, piece: TimePiece) -> Array:
        return rows @ expm(moment_system(chain, moments, piece.force, xp.zeros(()), drift) * piece.length)

    rows = xp.pad(xp.kron(np.eye(moments.shape[1] - 1), chain.entry[None]), ((0, 0), (1, 0)))
    return over_pieces(chain, discount, discount.horizon(t, SETTLED), advance, rows)[:, 0]
