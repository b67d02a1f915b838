"""Burr's law of type XII: a Lomax law for a power of the claim."""

import math
from typing import ClassVar

from jax import Array

from phjax._core.arguments import POSITIVE, Domain, Numeric
from phjax._core.arrays import gammaln
from phjax._core.namespace import xp
from phjax._numerics.draws import exponential
from phjax._numerics.incomplete_beta import beta_tails
from phjax.laws.contour import CUTOFF, Contour
from phjax.laws.families.heavy_tailed import ByContour
from phjax.laws.families.parametric import power_law_derivatives, power_law_near_zero
from phjax.laws.outline import Tail

_GONE = 50.0  # a density that has fallen by this many factors of e is below rounding, even times a power of x
_FAR = 200.0  # past this log of (x / scale)^c, the survival function is a power to rounding


def _log_one_plus_exp(y: Array) -> Array:
    """For complex y too, and without overflow."""
    is_large = y.real > 0
    return xp.where(is_large, y, 0) + xp.log1p(xp.exp(xp.where(is_large, -y, y)))


class Burr(ByContour):
    """The law with survival function (1 + (x / scale)^c)^-d, which is SciPy's `burr12`.

    Moments of order c d and above are infinite.

    >>> print(f"{ph.Burr(2.0, 1.5, 10.0).mean():.6f}")
    10.000000
    """

    c: Array
    d: Array
    scale: Array

    _domains: ClassVar[dict[str, Domain]] = {"c": POSITIVE, "d": POSITIVE, "scale": POSITIVE}
    _tail = Tail.HEAVY
    _nodes: ClassVar[int] = 640  # the poles at an angle of pi / c let the ray turn only a little

    def __init__(self, c: Numeric, d: Numeric, scale: Numeric = 1.0) -> None:
        self._set(c=c, d=d, scale=scale)

    def quantile(self, p: Numeric) -> Array:
        return self._at_depth(-xp.log1p(-p))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self._at_depth(exponential(key, shape))

    def moment(self, k: int) -> Array:
        is_finite = self.c * self.d > k
        left = xp.where(is_finite, self.d - k / self.c, 1)
        logs = gammaln(1 + k / self.c) + gammaln(left) - gammaln(self.d)
        return xp.where(is_finite, self.scale**k * xp.exp(logs), xp.inf)

    def _at_depth(self, depth: Array) -> Array:
        """The point at which the survival function is exp(-depth)."""
        return self.scale * xp.exp(self._log_at_depth(depth, self.d))

    def _log_at_depth(self, depth: Array | float, power: Array) -> Array:
        return (depth / power + xp.log(-xp.expm1(-depth / power))) / self.c

    def _log_density(self, log_x: Array) -> Array:
        y = self.c * (log_x - xp.log(self.scale))
        return xp.log(self.c * self.d) + y - log_x - (self.d + 1) * _log_one_plus_exp(y)

    def _logsf(self, x: Array) -> Array:
        return -self.d * _log_one_plus_exp(self.c * (xp.log(x) - xp.log(self.scale)))

    def _density_near_zero(self, x: Array) -> Array:
        as_lomax = self.d / self.scale * xp.exp(-(self.d + 1) * xp.log1p(x / self.scale))
        return xp.where(self.c == 1, as_lomax, self.d * power_law_near_zero(x, self.c, 1 / self.scale, 2))

    def _derivatives_at_zero(self) -> Array:
        return power_law_derivatives(self.c)

    def _contour(self, s: Array) -> Contour:
        c, d, centre = self.c, self.d, xp.log(self.scale)
        width = xp.minimum(1 / c, 1)

        def beyond(decay: Array) -> Array:
            return centre + xp.minimum(self._log_at_depth(_GONE, xp.maximum(decay, 1 / _FAR)), CUTOFF)

        return Contour(
            median=centre + self._log_at_depth(math.log(2), d),
            low=centre - (xp.log1p(d) + xp.where(c > 4, 24, 2)) / c,  # the oscillation outlasts the mass
            high=xp.minimum(beyond(d), centre + 4 / c),
            highest=beyond(d - 1 / c),
            width=width,
            reach_low=_GONE / c,
            reach_high=(2 + _GONE / d) / c,
            angle=xp.minimum(math.pi / (4 * c) * (1 + 3 / (3 + d)), math.pi / 2),
            cutoff=CUTOFF + 3 * c,
        )

    def _mean_excess(self, x: Array) -> Array:
        is_finite, y = self.c * self.d > 1, self.c * (xp.log(x) - xp.log(self.scale))
        left, near = xp.where(is_finite, self.d - 1 / self.c, 1), xp.clip(y, -_FAR, _FAR)
        beyond = beta_tails(left, 1 / self.c, 1 / (1 + xp.exp(near)), 1 / (1 + xp.exp(-near)))[0]
        mean = xp.where(is_finite, self._bare().moment(1), 1)
        excess = xp.where(y < -_FAR, mean - x, mean * beyond * xp.exp(-left * xp.maximum(y - _FAR, 0)))
        return xp.where(is_finite, excess, xp.inf)

    def _typical(self) -> Array:
        return self._at_depth(xp.array(math.log(2)))

    def _times(self, factor: Array) -> "Burr":
        return Burr(self.c, self.d, self.scale * factor)
