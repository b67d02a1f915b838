"""The claim laws of one model, with a law for each mark: as the model holds them, and for the solvers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._core.printing import text_of
from phjax._core.pytree import Immutable


class SeveralLaws(Immutable):
    """The base of collections of laws, which answer as one law while a method is chosen."""

    laws: tuple[Any, ...]

    def _is_rough(self) -> bool:
        return any(law._is_rough() for law in self.laws)

    def _may_be_narrow(self) -> bool:
        return any(law._may_be_narrow() for law in self.laws)

    def _is_built_in(self) -> bool:
        return all(law._is_built_in() for law in self.laws)


class Marks(SeveralLaws):
    """A list with a law for each mark."""

    def __init__(self, laws: Sequence[Any]) -> None:
        self.laws = tuple(laws)

    def __len__(self) -> int:
        return len(self.laws)

    def __getitem__(self, index: Any) -> Any:
        return self.laws[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.laws)

    def _text(self) -> str:
        return f"[{', '.join(map(text_of, self.laws))}]"

    def mapped(self, function: Callable[[Any], Any]) -> "Marks":
        return Marks([function(law) for law in self.laws])

    def _named_children(self) -> list[tuple[str, Immutable]]:
        return [(f"claims[{i}]", law) for i, law in enumerate(self.laws)]


def laws_of(claims: Any) -> tuple[Any, ...]:
    return claims.laws if isinstance(claims, Marks) else (claims,)


class MarkedClaims(NamedTuple):
    """`Formulas` for several marks.

    Results come from `marks`, law by law; the other methods are for planning.
    """

    marks: tuple[Any, ...]  # `Formulas`
    proportions: Array  # among the claims, in the long run
    occurs: Array  # whether each can come at all

    def by_mark(self, function: Callable[[Any], Array]) -> Array:
        return xp.stack([function(law) for law in self.marks])

    @property
    def is_tabulated(self) -> bool:
        return self.marks[0].is_tabulated

    @property
    def may_be_heavy(self) -> bool:
        return any(law.may_be_heavy for law in self.marks)

    def mean(self) -> Array:
        """The mean claim in the long run."""
        means = self.by_mark(lambda law: law.mean())
        finite = self.proportions @ xp.where(xp.isinf(means), 0, means)
        return xp.where(xp.any(xp.isinf(means) & self.occurs), xp.inf, finite)

    def moments_by_mark(self, k: int) -> tuple[Array, Array]:
        moments, infinite = map(xp.stack, zip(*(law.finite_moments(k) for law in self.marks), strict=True))
        return moments, xp.any(infinite & self.occurs)

    def scale(self) -> Array:
        return stop_gradient(self.proportions) @ self.by_mark(lambda law: law.scale())

    def tail_rate(self) -> Array:
        return self.by_mark(lambda law: law.tail_rate()).min()

    def mgf(self, s: Array) -> Array:
        """The greatest of the marks' mgfs, which tells whether all are finite."""
        return self.by_mark(lambda law: law.mgf(s)).max(0)

    def quantile(self, p: Array) -> Array:
        """The greatest of the marks' quantiles."""
        return self.by_mark(lambda law: law.quantile(p)).max(0)

    def ripples(self) -> Callable[[Array], Array]:
        each = [law.ripples() for law in self.marks]
        return lambda x: functools.reduce(xp.maximum, (ripples(x) for ripples in each))
