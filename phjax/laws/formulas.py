"""A law as the solvers see it. Nothing outside this package reaches into a law by another way."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import using, xp
from phjax._core.settings import real_dtype, tiny
from phjax.laws.base import Law
from phjax.laws.families.parametric import Parametric
from phjax.laws.marks import Marks
from phjax.laws.outline import Outline, Tail
from phjax.laws.parts import Parts
from phjax.laws.phase_type import PhaseType
from phjax.laws.ripples import SMOOTH_ORDER, ripple_frequency
from phjax.laws.tables import rough
from phjax.laws.tables.stacks import Stacks
from phjax.laws.tables.tabulated import Tabulated

_LEAST_JUMP = 1e-10  # an atom of less mass is below every tolerance
# A margin on the variance, since a skewed law is narrower at its peak than its variance says.
_CLEARLY_WIDER = 3


class Formulas(NamedTuple):
    """The plain formulas, for x in the support and p inside (0, 1): no checks, and no compilation.

    It is a wrapper since a user's law may have attributes of any public name, such as `scale`.
    """

    law: Law

    @property
    def outline(self) -> Outline:
        return self.law._outline()

    @property
    def tail(self) -> Tail:
        return self.law._tail

    @property
    def phases(self) -> PhaseType | None:
        """The law itself if it is phase-type, which opens the matrix methods."""
        return self.law if isinstance(self.law, PhaseType) else None

    @property
    def is_rough(self) -> bool:
        """Whether the law may have atoms, corners or ends."""
        return self.law._is_rough()

    @property
    def may_need_table(self) -> bool:
        return self.law._is_rough() or self.law._may_be_narrow()

    @property
    def table(self) -> Tabulated | None:
        """The law itself if it has been tabulated, which opens the lattice methods."""
        return self.law if isinstance(self.law, Tabulated) else None

    @property
    def is_tabulated(self) -> bool:
        """Whether the law is tabulated. Those of a portfolio or of several marks are so all or none."""
        if isinstance(self.law, Stacks | Marks):
            return Formulas(self.law.laws[0]).is_tabulated
        return isinstance(self.law, Tabulated)

    @property
    def may_be_heavy(self) -> bool:
        return self.tail in (Tail.HEAVY, Tail.BY_PARAMETERS)

    @property
    def marks(self) -> tuple["Formulas"]:
        """With this method and the next two, one law can be used wherever `MarkedClaims` are."""
        return (self,)

    def by_mark(self, function: Callable[["Formulas"], Array]) -> Array:
        return function(self)[None]

    def moments_by_mark(self, k: int) -> tuple[Array, Array]:
        moments, infinite = self.finite_moments(k)
        return moments[None], infinite

    @property
    def is_built_in(self) -> bool:
        return self.law._is_built_in()

    @property
    def bare(self) -> Law:
        """The law, with methods that skip their checks and hold inside its support alone."""
        return self.law._bare()

    def typical(self) -> Array:
        """A cheap stand-in for `scale`, for where any size of the right order will do."""
        return stop_gradient(self.law._typical())

    def pdf(self, x: Array) -> Array:
        return self.law._bare().pdf(x)

    def sf(self, x: Array) -> Array:
        return self.law._bare().sf(x)

    def quantile_anywhere(self, p: Array) -> Array:
        return self.law._everywhere("quantile", p)

    def logsf_anywhere(self, x: Array) -> Array:
        return self.law._everywhere("logsf", x)

    @property
    def parts(self) -> Parts:
        return self.law._parts()

    def atoms_and_stretches(self) -> tuple[int, int]:
        """How many of each a rough law has by its type, and zeros for a smooth one. It may be a batch."""
        if not self.is_rough:
            return 0, 0
        shapes = [jax.ShapeDtypeStruct(one.event_shape, real_dtype()) for one in self.law._parameters()]
        with using(numpy=False):
            parts = jax.eval_shape(lambda one: one._parts(), self.law._with_leaves(shapes))
        return len(parts.atoms.values), len(parts.stretches)

    def atom_at(self, x: Array) -> Array:
        """P(X = x)."""
        atoms, x = self.law._parts().atoms, stop_gradient(x)
        return atoms.above(xp.where(x > 0, xp.nextafter(x, 0), -1)) - atoms.above(x)

    def quantile(self, p: Array) -> Array:
        return self.law._bare().quantile(p)

    def mgf(self, s: Array) -> Array:
        """E exp(sX) at real s, which is inf where it diverges."""
        return self.law._bare().mgf(s)

    def moment(self, k: int) -> Array:
        return self.law._bare().moment(k)

    def finite_moments(self, k: int) -> tuple[Array, Array]:
        """Moments 0 to k with 1 in place of an infinite one, and whether the k-th is infinite."""
        moments = xp.stack([xp.ones(())] + [self.moment(j) for j in range(1, k + 1)])
        return xp.where(xp.isinf(moments), 1, moments), xp.isinf(moments[k])

    def mean(self) -> Array:
        return xp.asarray(self.moment(1), float)

    def var(self) -> Array:
        return self.law._bare().var()

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.law._bare().sample(key, shape)

    def excess_moment(self, x: Array, k: int) -> Array:
        """E max(X - x, 0)^k."""
        return self.law._excess_moment(x, k)

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """L(s) and 1 - L(s), each with its own relative accuracy where the law allows."""
        return self.law._transforms(s)

    def is_known_to_be_heavy(self) -> bool:
        """For concrete parameters: whether some unbounded part of the law has no mgf right of zero."""
        return not _has_some_mgf(self.law)

    def has_some_mgf(self) -> Array:
        return _has_some_mgf(self.law)

    def tail_rate(self) -> Array:
        """How far to the left of the imaginary axis `transforms` may be taken; 0 for a heavy tail."""
        return self.law._tail_rate()

    def scale(self) -> Array:
        """The size of a typical draw, without a derivative. It exists even if the mean does not."""
        return self.law._scale()

    def tilted(self, rate: Array) -> "Formulas | None":
        """The law with density proportional to exp(-rate x) pdf(x), if it has a closed form."""
        tilted = self.law._tilted(rate)
        return None if tilted is None else Formulas(tilted)

    def ripples(self, between: Callable[[Array], Array] | None = None) -> Callable[[Array], Array]:
        """The highest frequency in the density of sums of draws near x, as a function of x."""
        if self.phases is not None and self.phases.order <= SMOOTH_ORDER:
            return xp.zeros_like
        frozen = stop_gradient(self)
        smooth = ripple_frequency(
            frozen.transforms, self.scale(), between or xp.ones_like, frozen._may_ripple()
        )
        if not self.is_rough or not len(self.outline.atoms):
            return smooth
        # Sums of atoms are jumps, at which a series settles on the midpoint without a sign of it.
        has_jumps = xp.any(stop_gradient(xp.asarray(self.outline.masses, float)) > _LEAST_JUMP)
        return lambda x: xp.where(has_jumps, xp.inf, smooth(x))

    def _may_ripple(self) -> Array:
        """False for a named law whose one peak is as wide as an Erlang law's of order `SMOOTH_ORDER`."""
        if not isinstance(self.law, Parametric):
            return xp.array(True)
        return ~(self.var() * SMOOTH_ORDER > _CLEARLY_WIDER * self.mean() ** 2)


@on_either_engine
def _has_some_mgf(law: Law) -> Array:
    return rough.has_mgf(law._parts(), xp.sqrt(tiny()))
