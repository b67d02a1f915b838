"""The interface of a law on the positive half-line, with a default for all that can have one."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core.alerts import Cause
from phjax._core.arguments import Numeric
from phjax._core.precision import epsilon
from phjax._core.primitives import nan_unless
from phjax._core.pytree import BARE, Immutable
from phjax._numerics.roots import solve
from phjax.laws.contour import NODES, contour_by_quantiles, contour_transforms
from phjax.laws.diagnosis import faults_of
from phjax.laws.excess import excess_moment
from phjax.laws.methods import publish_methods
from phjax.laws.outline import Outline

# In units of one over the median: exp(-s x) then leaves all but the far tail in view.
_SPANNING = 0.1


class Law(Immutable):
    """A law with a density on x > 0. Every method broadcasts, compiles and differentiates.

    A subclass keeps its parameters as attributes, which become the leaves of a pytree, and defines
    `logpdf` or `pdf`, and one of `logsf`, `sf` and `cdf`, for x >= 0. The rest has defaults, which
    closed forms may override. The default `laplace` calls `logpdf` at complex x.

    >>> class Rayleigh(ph.Law):
    ...     def __init__(self, scale):
    ...         self.scale = scale
    ...
    ...     def logpdf(self, x):
    ...         return jnp.log(x / self.scale**2) + self.logsf(x)
    ...
    ...     def logsf(self, x):
    ...         return -((x / self.scale) ** 2) / 2
    >>> print(f"{Rayleigh(2.0).mean():.6f} {Rayleigh(2.0).laplace(1.0):.6f}")
    2.506628 0.157262
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        publish_methods(cls)

    def pdf(self, x: Numeric) -> Array:
        """The density."""
        self._require(Law.pdf, Law.logpdf)
        return jnp.exp(self._bare().logpdf(x))

    def logpdf(self, x: Numeric) -> Array:
        """The logarithm of the density, accurate where the density underflows."""
        self._require(Law.pdf, Law.logpdf)
        return jnp.log(self._bare().pdf(x))

    def cdf(self, x: Numeric) -> Array:
        """P(X <= x), with relative accuracy where it is small."""
        self._require(Law.cdf, Law.sf, Law.logsf)
        return -jnp.expm1(self._bare().logsf(x))

    def sf(self, x: Numeric) -> Array:
        """P(X > x), with relative accuracy where it is small."""
        self._require(Law.cdf, Law.sf, Law.logsf)
        return jnp.exp(self._bare().logsf(x)) if self._defines(Law.logsf) else 1 - self._bare().cdf(x)

    def logsf(self, x: Numeric) -> Array:
        """log P(X > x), accurate where the probability underflows."""
        self._require(Law.cdf, Law.sf, Law.logsf)
        return jnp.log(self._bare().sf(x)) if self._defines(Law.sf) else jnp.log1p(-self._bare().cdf(x))

    def hazard(self, x: Numeric) -> Array:
        """The density over the survival function."""
        return jnp.exp(self._bare().logpdf(x) - self._bare().logsf(x))

    def quantile(self, p: Numeric) -> Array:
        """The smallest x with `cdf(x) >= p`."""

        def residual(given: tuple[Law, Array], log_x: Array) -> Array:
            law, level = given
            cdf, sf = law._tails(jnp.exp(log_x))
            lower = level < 0.5
            ratio = jnp.where(lower, cdf, sf) / jnp.where(lower, level, 1 - level)
            return jnp.where(lower, 1, -1) * jnp.log(jnp.maximum(ratio, 0))

        return jnp.exp(solve(residual, (self, p), jnp.full_like(p, jnp.log(self._typical()))))

    def laplace(self, s: Numeric) -> Array:
        """E exp(-sX), for real or complex s.

        For real s it is `inf` where the expectation diverges. For complex s there, it is the
        analytic continuation if the law has a closed form, and NaN if not.
        """
        return self._transforms(s)[0]

    def mgf(self, s: Numeric) -> Array:
        """E exp(sX), which is `inf` where it diverges."""
        return nan_unless(s <= 0, jnp.real(self._transforms(jnp.where(s <= 0, -s, 0))[0]))

    def moment(self, k: int) -> Array:
        """E X^k for a whole number k, which is `inf` where it diverges."""
        return self._excess_moment(jnp.zeros(()), k)

    def mean(self) -> Array:
        """E X."""
        return self._bare().moment(1)

    def var(self) -> Array:
        """The variance, which is `inf` when the second moment is."""
        first, second = (self._bare().moment(k) for k in (1, 2))
        return jnp.where(jnp.isinf(second), jnp.inf, second - jnp.where(jnp.isinf(second), 0, first) ** 2)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws, with unbiased derivatives in the parameters."""
        return self._bare().quantile(jax.random.uniform(key, shape, minval=epsilon() / 4))

    # What follows is for `Formulas`, through which solvers see a law, and for other laws.

    def _bare(self) -> Self:
        """This law, with public methods that are the plain formulas: no checks, and no compilation."""
        return self._unchecked(**self._fields() | {BARE: True})

    def _defines(self, method: Any) -> bool:
        """Whether this law has its own formula for a method of `Law`."""
        return getattr(getattr(type(self), method.__name__), "formula", None) is not method.formula

    def _require(self, *methods: Any) -> None:
        if not any(map(self._defines, methods)):
            names = ", ".join(method.__name__ for method in methods)
            raise TypeError(f"{type(self).__name__} must define one of the methods {names}.")

    def _outline(self) -> Outline:
        return Outline()

    def _tilted(self, rate: Array) -> "Law | None":
        """The law with density proportional to exp(-rate x) pdf(x), if it has a closed form."""
        return None

    def _valid(self) -> Array:
        return ~jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(self)], dtype=bool))

    def _why_nan(self, name: str) -> list[Cause]:
        return super()._why_nan(name) if self._is_built_in() else faults_of(name, self, Law)

    def _is_built_in(self) -> bool:
        return type(self).__module__.startswith("phjax.")

    def _typical(self) -> Array:
        """A point in the bulk of the law, where a search may start."""
        return jnp.ones(())

    def _scale(self) -> Array:
        """The size of a typical draw, which exists even if the mean does not."""
        return lax.stop_gradient(self)._bare().quantile(jnp.array(0.5))

    def _tail_rate(self) -> Array:
        """A bound up to which `_transforms` may be taken to the left of the imaginary axis."""
        return jnp.zeros(())

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._bare().cdf(x), self._bare().sf(x)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        """L(s) and 1 - L(s), each with its own relative accuracy where the law allows."""
        if self._defines(Law.laplace):
            transform = self._bare().laplace(s)
            return transform, 1 - transform
        contour = contour_by_quantiles(lax.stop_gradient(self)._bare().quantile)
        # Off the real axis a jump or a corner can go unseen, so a real s that spans the law is tried too.
        points = jnp.append(s, _SPANNING * jnp.exp(-contour.median))
        both = contour_transforms(
            lambda log_x: self._analytic_logpdf(jnp.exp(log_x)),
            lambda _: contour,
            points,
            2 * NODES,
            is_trusted=False,
        )
        is_sound = ~jnp.isnan(both[0][-1]) | (s.imag == 0)
        is_sound &= self._outline().is_smooth
        transform, complement = (nan_unless(is_sound, part[:-1].reshape(s.shape)) for part in both)
        return transform, complement

    def _analytic_logpdf(self, x: Array) -> Array:
        return self._bare().logpdf(x)

    def _excess_moment(self, x: Array, k: int) -> Array:
        """E max(X - x, 0)^k."""
        return excess_moment(self._bare(), x, k)


publish_methods(Law)


def require_law(name: str, value: Any) -> Law:
    if not isinstance(value, Law):
        raise TypeError(f"{name} must be a phjax law, such as phjax.exponential(1.0), got {value!r:.80}.")
    return value
