"""The base of the laws that are built from others, or from atoms: all follows from their `Parts`."""

from typing import ClassVar

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import Numeric, is_traced, refused_elements
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.printing import describe
from phjax._core.repeats import done_once
from phjax._core.rows import elementwise
from phjax._core.settings import tiny
from phjax.laws.base import Law
from phjax.laws.outline import Outline, Tail
from phjax.laws.parts import Parts


class Composite(Law):
    _name: ClassVar[str]  # of the function that builds it, as which it prints
    _tail = Tail.BY_PARAMETERS
    _holds_everywhere = True

    def pdf(self, x: Numeric) -> Array:
        return self._parts().pdf(x)

    def logpdf(self, x: Numeric) -> Array:
        return self._parts().logpdf(x)

    def cdf(self, x: Numeric) -> Array:
        return as_probability(self._tails(x)[0])

    def sf(self, x: Numeric) -> Array:
        return as_probability(self._tails(x)[1])

    def logsf(self, x: Numeric) -> Array:
        cdf, sf = self._tails(x)
        is_early, underflows = cdf < 1 / 2, sf < tiny() ** 0.9
        plain = xp.where(is_early, xp.log1p(-xp.where(is_early, cdf, 0)), xp.log(xp.where(underflows, 1, sf)))
        far = when_needed(xp.any(underflows), lambda: self._parts().far_logsf(x), plain)
        return xp.where(underflows, far, plain)

    def _build(self) -> Parts:
        raise NotImplementedError

    def _parts(self) -> Parts:
        return _parts(self._plain())

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._parts().tails(x)

    def _outline(self) -> Outline:
        return self._parts().outline()

    def _is_rough(self) -> bool:
        return True

    def _valid(self) -> Array:
        children = [child._valid() for child in self._children()]
        return xp.all(xp.array([self._within_domains(), *children, self._is_coherent()]))

    def _is_coherent(self) -> Array | bool:
        """What validity asks beyond the domain of each parameter."""
        return True

    def _text(self) -> str:
        return describe(self._name, self._fields())


@done_once
@control.traced_once
def _parts(law: Composite) -> Parts:
    """A law's parts, cached, since each level of a nested law asks for those below it several times."""
    return law._build()


def require_mass(law: Law, low: Numeric, high: Numeric, message: str) -> None:
    """Refuse a condition low < X <= high that cannot hold. Traced, it leaves the law invalid."""
    if not is_traced(law, low, high):
        with jax.core.eval_context():
            masses = np.asarray(_mass(law._compact() if law.batch_shape else law, low, high))
        masses, lows, highs = np.broadcast_arrays(masses, low, high)
        for i, at in refused_elements(~(masses > 0)):
            raise ValueError(at + message.format(low=lows[i], high=highs[i]))


@elementwise
def _mass(law: Law, low: Array, high: Array) -> Array:
    return law._parts().within(low, high).total()


def has_mass(law: Law, low: Numeric, high: Numeric) -> Array:
    return _mass(*stop_gradient((law, xp.asarray(low, float), xp.asarray(high, float)))) > 0
