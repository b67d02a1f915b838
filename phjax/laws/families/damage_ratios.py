"""Laws of a loss as a part of the sum insured: the beta law, and Bernegger's, which has total losses."""

from typing import ClassVar

import jax
import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Domain, Numeric, parameter
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._numerics.incomplete_beta import beta_tails, log_beta
from phjax._numerics.special import exprel, log1p_ratio
from phjax.laws.base import Law
from phjax.laws.chains import library
from phjax.laws.outline import Outline, Tail

_RETURN_PERIOD = Domain(
    "at least 1 and finite, since 1 / g is the chance of a total loss", lambda g: (g >= 1) & (g < np.inf), 2.0
)
# Past this, b underflows.
_CURVE = Domain(
    "from 0 to 50 (the Swiss Re curves are 1.5, 2, 3 and 4)", lambda c: NON_NEGATIVE.holds(c) & (c <= 50)
)


class Beta(Law):
    """The law of `scale` times a beta variable, with density proportional to x^(a - 1) (1 - x)^(b - 1).

    >>> print(f"{ph.Beta(2.0, 6.0, 100.0).mean():.1f}")
    25.0
    """

    a: Array
    b: Array
    scale: Array

    _domains: ClassVar[dict[str, Domain]] = {"a": POSITIVE, "b": POSITIVE, "scale": POSITIVE}
    _tail = Tail.LIGHT

    def __init__(self, a: Numeric, b: Numeric, scale: Numeric = 1.0) -> None:
        self._set(a=a, b=b, scale=scale)

    def logpdf(self, x: Numeric) -> Array:
        rise = (self.a - 1) * xp.log(xp.where(x > 0, x / self.scale, 1))
        rise = xp.where((x > 0) | (self.a == 1), rise, xp.where(self.a < 1, xp.inf, -xp.inf))
        fall = (self.b - 1) * xp.log((self.scale - x) / self.scale)
        return rise + fall - log_beta(self.a, self.b) - xp.log(self.scale)

    def cdf(self, x: Numeric) -> Array:
        return self._tails(x)[0]

    def sf(self, x: Numeric) -> Array:
        return self._tails(x)[1]

    def logsf(self, x: Numeric) -> Array:
        cdf, sf = self._tails(x)
        return xp.where(cdf < 1 / 2, xp.log1p(-xp.where(cdf < 1 / 2, cdf, 0)), xp.log(sf))

    def moment(self, k: int) -> Array:
        j = xp.arange(k + 0.0)
        return xp.prod(self.scale * (self.a + j) / (self.a + self.b + j))

    def var(self) -> Array:
        return (self.scale / (self.a + self.b)) ** 2 * self.a * self.b / (self.a + self.b + 1)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.scale * jax.random.beta(key, self.a, self.b, shape)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        inner = xp.where(x > 0, x, self._typical())
        cdf, sf = beta_tails(self.a, self.b, inner / self.scale, (self.scale - inner) / self.scale)
        first = xp.where((x <= 0) & (self.a == 1), x * self.b / self.scale, 0)
        return xp.where(x > 0, cdf, first), xp.where(x > 0, sf, 1 - first)

    def _outline(self) -> Outline:
        return Outline(highest=self.scale)

    def _is_rough(self) -> bool:
        return True

    def _valid(self) -> Array:
        return self._within_domains()

    def _typical(self) -> Array:
        return self.scale * (self.a + 1) / (self.a + self.b + 2)

    def _times(self, factor: Array) -> "Beta":
        return Beta(self.a, self.b, self.scale * factor)


class MBBEFD(Law):
    """The law behind Bernegger's exposure curves (1997). A total loss of `limit` has the chance 1 / g.

    Below that, with y = x / limit, the survival function is (1 - b) / ((g - 1) b^(1 - y) + 1 - g b). The
    exposure curve is `limited_mean(x) / mean()`.

    >>> law = ph.MBBEFD(0.5, 20.0, 1.0)
    >>> print(f"{law.limited_mean(0.5) / law.mean():.8f}")
    0.79741145
    """

    b: Array
    g: Array
    limit: Array

    _domains: ClassVar[dict[str, Domain]] = {"b": POSITIVE, "g": _RETURN_PERIOD, "limit": POSITIVE}
    _tail = Tail.LIGHT

    def __init__(self, b: Numeric, g: Numeric, limit: Numeric = 1.0) -> None:
        self._set(b=b, g=g, limit=limit)

    @staticmethod
    @builder
    def swiss_re(c: Numeric, limit: Numeric = 1.0) -> "MBBEFD":
        """The curve with Bernegger's one parameter: 1.5, 2, 3 and 4 for Swiss Re's Y1 to Y4, 5 for Lloyd's.

        >>> print(f"{ph.MBBEFD.swiss_re(3.0, 100.0).mean():.2f}")
        8.72
        """
        curve = parameter("c", c, _CURVE)
        exp = library(curve).exp
        return MBBEFD(exp(3.1 - 0.15 * curve * (1 + curve)), exp(curve * (0.78 + 0.12 * curve)), limit)

    def logsf(self, x: Numeric) -> Array:
        y, growth = x / self.limit, -xp.log(self.b)
        return -xp.log1p((self.g - 1) * y * exprel(growth * y) / exprel(growth))

    def pdf(self, x: Numeric) -> Array:
        growth = -xp.log(self.b)
        falling = xp.exp(growth * x / self.limit + 2 * self._bare().logsf(x))
        return (self.g - 1) * falling / (self.limit * exprel(growth))

    def quantile(self, p: Numeric) -> Array:
        is_partial, growth = (1 - p) * self.g > 1, -xp.log(self.b)
        odds = xp.where(is_partial, p / (1 - p), 0) / xp.where(is_partial, self.g - 1, 1) * exprel(growth)
        return self.limit * xp.where(is_partial, odds * log1p_ratio(growth * odds), 1)

    def _outline(self) -> Outline:
        return Outline(xp.where(self.g > 1, 0, self.limit), self.limit, (self.limit,), (1 / self.g,))

    def _is_rough(self) -> bool:
        return True

    def _valid(self) -> Array:
        return self._within_domains()

    def _typical(self) -> Array:
        return self.limit / 2

    def _times(self, factor: Array) -> "MBBEFD":
        return MBBEFD(self.b, self.g, self.limit * factor)
