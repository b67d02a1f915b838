"""The interface of a law on the positive half-line, with a default for all that can have one."""

from typing import Any, ClassVar, Self

import jax
from jax import Array
from jax.tree_util import Partial

from phjax._core.alerts import Cause
from phjax._core.arguments import UP_TO_INFINITY, Domain, Numeric, parameter
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, not_negative
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.pytree import BARE, FOUND_RANKS, Immutable, is_built_in
from phjax._core.repeats import done_once
from phjax._core.rows import elementwise
from phjax._core.user_code import called_whole
from phjax._numerics.draws import uniform
from phjax._numerics.roots import solve
from phjax.laws.contour import NODES, Contour, contour_by_quantiles, contour_transforms
from phjax.laws.diagnosis import UNFITTED, faults_of
from phjax.laws.elementwise import is_elementwise
from phjax.laws.excess import excess_moment
from phjax.laws.methods import LEVEL, publish_methods, risk_measure
from phjax.laws.outline import Outline, Tail, as_stated
from phjax.laws.parts import Parts, parts_of_plain
from phjax.laws.tables import rough
from phjax.laws.tables.meshing import table_of_parts

_SPANNING = 0.1  # a real s, times the median, at which the transform depends on all but the far tail


class Law(Immutable):
    """A law on x >= 0. Every method broadcasts, compiles and differentiates.

    A parameter with extra leading axes makes a batch of laws, which broadcasts like an array of its
    `batch_shape`, and can be indexed like one.

    A subclass keeps its parameters as attributes, which become the leaves of a pytree, and defines
    `logpdf` or `pdf`, and one of `logsf`, `sf` and `cdf`, for x >= 0. The rest has defaults, which
    closed forms may override. The default `laplace` calls `logpdf` at complex x. A law with atoms,
    corners or a bounded support also defines `outline`; its formulas then need hold only inside that
    support, and for real x.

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

    _tail: ClassVar[Tail] = Tail.UNSTATED
    _domains: ClassVar[dict[str, Domain]] = {}  # of a built-in law's parameters
    _holds_everywhere: ClassVar[bool] = False  # whether its formulas serve outside its support too

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        publish_methods(cls)

    def pdf(self, x: Numeric) -> Array:
        """The density, which leaves out any atoms."""
        self._require(Law.pdf, Law.logpdf)
        return xp.exp(self._bare().logpdf(x))

    def logpdf(self, x: Numeric) -> Array:
        """The logarithm of the density, accurate where the density underflows."""
        self._require(Law.pdf, Law.logpdf)
        return xp.log(self._bare().pdf(x))

    def cdf(self, x: Numeric) -> Array:
        """P(X <= x), with relative accuracy where it is small."""
        self._require(Law.cdf, Law.sf, Law.logsf)
        return -xp.expm1(self._bare().logsf(x))

    def sf(self, x: Numeric) -> Array:
        """P(X > x), with relative accuracy where it is small."""
        self._require(Law.cdf, Law.sf, Law.logsf)
        return xp.exp(self._bare().logsf(x)) if self._defines(Law.logsf) else 1 - self._bare().cdf(x)

    def logsf(self, x: Numeric) -> Array:
        """log P(X > x), accurate where the probability underflows."""
        self._require(Law.cdf, Law.sf, Law.logsf)
        return xp.log(self._bare().sf(x)) if self._defines(Law.sf) else xp.log1p(-self._bare().cdf(x))

    def hazard(self, x: Numeric) -> Array:
        """The density over the survival function."""
        return xp.exp(self._bare().logpdf(x) - self._bare().logsf(x))

    def quantile(self, p: Numeric) -> Array:
        """The smallest x with `cdf(x) >= p`."""
        if self._is_rough():
            return self._parts().quantile(p)

        def residual(given: tuple[Law, Array], log_x: Array) -> Array:
            law, level = given
            cdf, sf = law._tails(xp.exp(log_x))
            lower = level < 0.5
            ratio = xp.where(lower, cdf, sf) / xp.where(lower, level, 1 - level)
            return xp.where(lower, 1, -1) * xp.log(xp.maximum(ratio, 0))

        return xp.exp(solve(residual, (self, p), xp.full_like(p, xp.log(self._typical()))))

    def laplace(self, s: Numeric) -> Array:
        """E exp(-sX), for real or complex s.

        For real s it is `inf` where the expectation diverges. For complex s there, it is the
        analytic continuation if the law has a closed form, and NaN if not.
        """
        return self._transforms(s)[0]

    def mgf(self, s: Numeric) -> Array:
        """E exp(sX), which is `inf` where it diverges."""
        if self._is_rough():
            is_finite = (s <= 0) | rough.has_mgf(self._parts(), xp.maximum(s, 0))
            return xp.where(is_finite, xp.real(self._transforms(xp.where(is_finite, -s, 0))[0]), xp.inf)
        return nan_unless(s <= 0, xp.real(self._transforms(xp.where(s <= 0, -s, 0))[0]))

    def moment(self, k: int) -> Array:
        """E X^k for a whole number k, which is `inf` where it diverges."""
        return self._excess_moment(xp.zeros(()), k)

    def mean(self) -> Array:
        """E X."""
        return self._bare().moment(1)

    def var(self) -> Array:
        """The variance, which is `inf` when the second moment is."""
        first, second = (self._bare().moment(k) for k in (1, 2))
        return xp.where(xp.isinf(second), xp.inf, second - xp.where(xp.isinf(second), 0, first) ** 2)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws, with unbiased derivatives in the parameters."""
        return self._bare().quantile(uniform(key, shape))

    @risk_measure(cap=UP_TO_INFINITY, failure=UNFITTED)
    def limited_mean(self, cap: Numeric) -> Array:
        """E min(X, cap), which is finite even if the mean is not."""
        is_capped = cap < xp.inf
        capped = rough.limited_mean(self._parts(), xp.where(is_capped, cap, 0))
        return xp.where(is_capped, capped, when_needed(~is_capped.all(), self._bare().mean, xp.zeros(())))

    @risk_measure(retention=UP_TO_INFINITY, failure=UNFITTED)
    def stop_loss(self, retention: Numeric) -> Array:
        """E max(X - retention, 0)."""
        inside = (retention > 0) & (
            retention < (xp.inf if self._holds_everywhere else self._outline().highest)
        )
        excess = self._excess_moment(xp.where(inside, retention, stop_gradient(self._typical())), 1)
        # This is zero. It carries the derivatives at a retention of 0, to second order by the midpoint rule.
        nothing = xp.where(retention > 0, 0, retention)
        at_zero = self._bare().mean() - nothing * self._everywhere("sf", nothing / 2)
        return xp.where(inside, not_negative(excess), xp.where(retention > 0, 0, at_zero))

    @risk_measure(p=LEVEL, failure=UNFITTED)
    def tvar(self, p: Numeric) -> Array:
        """The mean of the quantiles above p."""
        x = self._everywhere("quantile", p)
        excess = Law.stop_loss.formula(self, xp.where(p < 1, x, xp.inf))  # type: ignore[attr-defined]
        return x + excess / xp.where(p < 1, 1 - p, 1)

    def outline(self) -> Outline:
        """The support, the atoms and the corners. A law of your own that has any overrides this."""
        return _outlines(self) if self.batch_shape else self._outline()

    # What follows is for `Formulas`, through which solvers see a law, and for other laws.

    def _set(self, **values: Numeric) -> None:
        for name, value in values.items():
            setattr(self, name, parameter(name, value, self._domains[name]))
        self._check_batch_shapes()

    def _within_domains(self) -> Array:
        holds = [xp.all(domain.holds(getattr(self, name))) for name, domain in self._domains.items()]
        return xp.all(xp.array(holds, dtype=bool))

    def _event_rank(self, name: str) -> int | None:
        return self._event_ranks.get(name, 0 if name in self._domains else None)

    def _read_as_a_batch(self) -> None:
        if not self._is_built_in():
            ranks = dict(self._leaves()[1][1])[FOUND_RANKS]
            if any(ranks) and is_elementwise(self):
                vars(self)[FOUND_RANKS] = (0,) * len(ranks)
        super()._read_as_a_batch()

    def _bare(self) -> Self:
        """This law, with public methods that are the plain formulas: no checks, and no compilation."""
        return self._unchecked(**self._fields() | {BARE: True})

    def _plain(self) -> Self:
        """The opposite of `_bare`."""
        return self._unchecked(**{name: value for name, value in self._fields().items() if name != BARE})

    def _everywhere(self, name: str, argument: Array) -> Array:
        """A formula, with the values outside the support added."""
        return getattr(type(self), name).everywhere(self._bare(), argument)

    def _defines(self, method: Any) -> bool:
        """Whether this law has its own formula for a method of `Law`."""
        return getattr(getattr(type(self), method.__name__), "formula", None) is not method.formula

    def _require(self, *methods: Any) -> None:
        if not any(map(self._defines, methods)):
            names = ", ".join(method.__name__ for method in methods)
            raise TypeError(f"{type(self).__name__} must define one of the methods {names}.")

    def _outline(self) -> Outline:
        return _stated_outline(self) if self._states_outline() else Outline()

    def _states_outline(self) -> bool:
        return type(self).outline is not Law.outline and callable(self.outline)

    def _is_rough(self) -> bool:
        """Whether it may have atoms, corners or ends. Solvers then take it as `LawTable`."""
        return self._states_outline()

    def _may_be_narrow(self) -> bool:
        """Whether some parameters make it nearly constant, which the methods for smooth laws cannot take."""
        return True

    def _parts(self) -> Parts:
        return parts_of_plain(self._plain())

    def _times(self, factor: Array) -> "Law | None":
        """The law of `factor` times the variable, if that is in the same family."""
        return None

    def _tilted(self, rate: Array) -> "Law | None":
        """The law with density proportional to exp(-rate x) pdf(x), if it has a closed form."""
        return None

    def _valid(self) -> Array:
        return ~xp.any(xp.array([xp.any(xp.isnan(leaf)) for leaf in jax.tree.leaves(self)], dtype=bool))

    def _why_nan(self, name: str) -> list[Cause]:
        return super()._why_nan(name) if self._is_built_in() else faults_of(name, self, Law)

    def _is_built_in(self) -> bool:
        return is_built_in(type(self))

    def _typical(self) -> Array:
        """A point in the bulk of the law, where a search may start."""
        if not self._states_outline():
            return xp.ones(())
        lowest, highest, *_ = self._outline()
        return xp.where(highest < xp.inf, (lowest + highest) / 2, 2 * lowest + (lowest == 0))

    def _scale(self) -> Array:
        """The size of a typical draw, which exists even if the mean does not."""
        if self._is_rough():
            return table_of_parts(stop_gradient(self)._parts()).scale
        return _median(stop_gradient(self)._bare())

    def _tail_rate(self) -> Array:
        """A bound up to which `_transforms` may be taken to the left of the imaginary axis."""
        return xp.zeros(())

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._bare().cdf(x), self._bare().sf(x)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        """L(s) and 1 - L(s), each with its own relative accuracy where the law allows."""
        if self._defines(Law.laplace):
            transform = self._bare().laplace(s)
            return transform, 1 - transform
        if self._is_rough():
            return rough.transforms(self._parts(), s)
        contour = _contour_of(stop_gradient(self)._bare())
        # Off the real axis a jump or a corner can go unseen, so the rule is also checked at one real s.
        points = xp.append(s, _SPANNING * xp.exp(-contour.median))
        both = contour_transforms(
            lambda log_x: self._analytic_logpdf(xp.exp(log_x)),
            lambda _: contour,
            points,
            2 * NODES,
            is_trusted=False,
        )
        is_sound = ~xp.isnan(both[0][-1]) | (s.imag == 0)
        transform, complement = (nan_unless(is_sound, part[:-1].reshape(s.shape)) for part in both)
        return transform, complement

    def _doubt(self, x: Array) -> Array | float:
        """A bound on the relative error of the survival function, beyond rounding."""
        return 0.0

    def _analytic_logpdf(self, x: Array) -> Array:
        return self._bare().logpdf(x)

    def _excess_moment(self, x: Array, k: int) -> Array:
        """E max(X - x, 0)^k."""
        if self._is_rough():
            return rough.excess_moment(self._parts(), x, k)
        return excess_moment(self._bare(), x, k)

    # For an unbounded law, past its last corner: what `LawTable` cannot tell of its far tail.

    def _smooth_excess_moment(self, x: Array, k: int) -> Array:
        return excess_moment(self._bare(), x, k) if self._is_rough() else self._excess_moment(x, k)

    def _diverges(self, s: Array) -> Array:
        """Whether E exp(sX) is known to be infinite, for s > 0."""
        if self._tail is Tail.HEAVY or not self._defines(Law.mgf):
            return xp.full(s.shape, self._tail is Tail.HEAVY)
        return xp.isinf(self._bare().mgf(s))


publish_methods(Law)


@done_once
def _contour_of(law: Law) -> Contour:
    return contour_by_quantiles(law.quantile)


@done_once
def _median(law: Law) -> Array:
    return law.quantile(xp.array(0.5))


@done_once
def _stated_outline(law: Law) -> Outline:
    return called_whole(Partial(_as_arrays, law))


@elementwise
def _outlines(law: Law) -> Outline:
    return as_stated(law._outline())


def _as_arrays(law: Law) -> Outline:
    return as_stated(law.outline())


def require_single(name: str, value: Any, remedy: str) -> None:
    if isinstance(value, Immutable) and value.batch_shape:
        raise ValueError(f"{name} is a batch of shape {value.batch_shape}. {remedy}")


def require_law(name: str, value: Any) -> Law:
    if not isinstance(value, Law):
        raise TypeError(f"{name} must be a phjax law, such as phjax.exponential(1.0), got {value!r:.80}.")
    return value
