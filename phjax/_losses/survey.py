"""A rough, cheap look at the law of Z, from which the Fourier windows are planned.

Chernoff's bounds, on a transform with piecewise constant coefficients, say where the mass begins
and which exponential tilt gives a tail its relative accuracy. Nothing here carries a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core import control
from phjax._losses.transform import Process
from phjax._numerics.exponential import first_power
from phjax._numerics.fourier import Window
from phjax._numerics.small import dominant_inverse, matmul, norm, vecmat
from phjax._numerics.special import annuity
from phjax.laws.chains import reachable

_PIECES = 6
_E_FOLDS = 9.0
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_LEFT = 2.0 ** np.arange(-1, 21)
_RIGHT = 1 / (1 + np.exp(-np.arange(-10, 6.5, 0.5)))


class Survey(NamedTuple):
    origin: Array  # the mass below it is too small to matter even as a magnified image
    start: Array  # the mass below it is under 1e-14
    centre: Array  # a mean that exists for any tail
    claim_size: Array
    expected_claims: Array
    tilts: Array  # 0, then negative values of s
    log_transforms: Array  # at the tilts, inf where unusable
    ripples: Callable[[Array], Array]

    @property
    def light(self) -> Array:
        return jnp.any(self.log_transforms[1:] < jnp.inf)

    def log_bound(self, x: Array) -> Array:
        """Chernoff's bound on log P(Z > x)."""
        return jnp.min(self.log_transforms + self.tilts * x[..., None], axis=-1)

    def window(self, anchor: Array, position: Array | float, points: Array) -> tuple[Window, Array]:
        """The window with the anchor at this fraction of its period, and which points its tilt suits."""
        # The size of the transform of the survival function, at each tilt.
        shifted = jnp.maximum(self.log_transforms[1:] + self.tilts[1:] * self.origin, 1e-15)
        sizes = jnp.append(
            jnp.log(self.centre - self.origin), shifted + jnp.log(jnp.expm1(-shifted) / self.tilts[1:])
        )
        sizes = jnp.where(jnp.isnan(sizes), jnp.inf, sizes).at[0].min(jnp.log(anchor) + 30)
        costs = sizes + self.tilts * (jnp.append(points, anchor)[:, None] - self.origin)
        best = jnp.argmin(costs[-1])
        window = Window(
            (anchor - self.origin) / position, self.origin, self.tilts[best], self.ripples(anchor)
        )
        return window, (costs[:, best] <= costs.min(1) + 2)[:-1]


def survey(process: Process) -> Survey:
    process = lax.stop_gradient(process)
    chain, claims, _, delta = process
    t, scale = process.span, claims.scale()
    active = jnp.minimum(t, _E_FOLDS / abs(delta))
    idle = jnp.where(delta < 0, t - active, 0)
    largest = jnp.exp(-jnp.minimum(delta, 0) * t)
    count = annuity(abs(delta), t) / vecmat(chain.restart, dominant_inverse(-chain.T)).sum()
    left, right = _LEFT / (scale * largest * (1 + count)), -_RIGHT * claims.tail_rate() / largest
    s = jnp.concatenate([left[:1] / 64, left, right])

    times = idle + active / _PIECES * (np.arange(_PIECES)[:, None] + (_GAUSS_NODES + 1) / 2)
    transform, complement = (
        part @ (_GAUSS_WEIGHTS / 2) for part in claims.transforms(s[:, None, None] * jnp.exp(-delta * times))
    )
    usable = jnp.all((transform >= 0) & (transform < 1e100) & (complement * s[:, None] > 0), axis=1)
    if len(chain.T) == 1:
        logs = -chain.exits[0] * active / _PIECES * complement.sum(1)
    else:
        transform = jnp.pad(jnp.where(usable[:, None], transform, 1), ((0, 0), (1, 0)), constant_values=1)
        logs = _log_product(process, transform, jnp.append(idle, jnp.full(_PIECES, active / _PIECES)))
    logs = jnp.where(usable & jnp.isfinite(logs), logs, jnp.inf)
    left_logs, right_logs = logs[1 : 1 + len(left)], logs[1 + len(left) :]

    def lower_bound(log_mass: float) -> Array:
        return jnp.maximum(jnp.max((log_mass - left_logs) / left), 0)

    ripples = claims.ripples()
    centre = jnp.maximum(-logs[0] / s[0], 1e-15 * scale)
    return Survey(
        lower_bound(-50),
        lower_bound(-33),
        centre,
        scale * largest,
        count,
        jnp.append(0, right),
        jnp.append(0, right_logs),
        lambda x: ripples(x / largest) / largest,
    )


def _log_product(process: Process, transform: Array, lengths: Array) -> Array:
    """log of entry times the exponentials of the pieces times 1, with the scale carried apart."""
    chain = process.chain
    entered = reachable(chain.generator, chain.entry > 0)
    A = (chain.T + transform[..., None, None] * chain.jumps) * lengths[:, None, None]
    squarings = jnp.clip(jnp.frexp(norm(A))[1], 0, 70)
    power = first_power(A * 2.0 ** -squarings[..., None, None], 0).matrix() * entered[:, None]

    def square(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_scale = state
        squared = matmul(power, power)
        size, due = norm(squared), level < squarings
        return jnp.where(due[..., None, None], squared / size[..., None, None], power), jnp.where(
            due, 2 * log_scale + jnp.log(size), log_scale
        )

    power, log_scale = control.fori_loop(0, squarings.max(), square, (power, jnp.zeros(squarings.shape)))

    def apply(row: Array, piece: Array) -> tuple[Array, Array]:
        moved = vecmat(row, piece)
        return moved / moved.sum(-1, keepdims=True), moved.sum(-1)

    masses = control.scan(apply, jnp.broadcast_to(chain.entry, (len(A), len(chain.T))), power.swapaxes(0, 1))[
        1
    ]
    trusted = jnp.all(masses > 1e-100, axis=0) & jnp.all(squarings < 45, axis=1)
    return jnp.where(trusted, jnp.log(masses).sum(0) + log_scale.sum(1), jnp.inf)
