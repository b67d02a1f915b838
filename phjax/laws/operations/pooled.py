"""The equal mixture of a batch of laws."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import Numeric, is_traced
from phjax._core.arrays import stop_gradient
from phjax._core.batches import Parameter
from phjax._core.chunks import map_elements
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._core.printing import describe
from phjax._core.pytree import as_leaf
from phjax._core.repeats import done_once
from phjax._core.settings import epsilon
from phjax._numerics.draws import uniform
from phjax._numerics.roots import Probe, find_root
from phjax.laws.base import Law, require_law
from phjax.laws.chains import library
from phjax.laws.families.empirical import Empirical
from phjax.laws.outline import Outline, Tail, distinct
from phjax.laws.parts import TIE_ROUNDINGS, in_order
from phjax.laws.tables import rough

_AT_ONCE = 16  # laws, each at all the points
_MOST_CORNERS = 128  # each adds a panel to a table; the mesh finds any others by itself
_BESIDE = 1e-12  # relative: a root this near an atom is at it


@builder
def pool(laws: Law) -> Law:
    """The equal mixture of a batch of laws. For the laws of a `bootstrap` it is the predictive law.

    >>> print(f"{ph.pool(ph.exponential([1.0, 0.5])).mean():.2f}")
    1.50
    """
    if isinstance(laws, list | tuple):
        raise TypeError("laws must be one batch of laws, got a list. For a list, use phjax.mixture.")
    if not (shape := require_law("laws", laws).batch_shape):
        raise ValueError(
            f"laws must be a batch, such as phjax.LogNormal([0.0, 0.1], 1.0), got one law, {laws!r:.80}."
        )
    if not math.prod(shape):
        raise ValueError(f"laws is an empty batch, of shape {shape}.")
    if isinstance(laws, Empirical):
        weights = library(laws).asarray(laws.weights)
        return Empirical(library(laws).ravel(laws.values), (weights / weights.sum(-1, keepdims=True)).ravel())
    return Pool(laws[np.unravel_index(np.arange(math.prod(shape)), shape)])


class Pool(Law):
    """The mixture over the last axis of a batch. It holds plain arrays, so that this axis makes no batch."""

    _static = ("_structure", "_ranks")
    _arrays: tuple[Array, ...]
    _structure: Any
    _ranks: tuple[int, ...]

    def __init__(self, laws: Law) -> None:
        if not require_law("laws", laws).batch_shape:
            raise ValueError("laws must be a batch.")
        arrays, self._structure = jax.tree.flatten(laws)
        self._arrays, self._ranks = (
            tuple(map(as_leaf, arrays)),
            tuple(one.event_rank + 1 for one in laws._parameters()),
        )

    @property
    def laws(self) -> Law:
        """The batch."""
        return self._structure.unflatten(self._arrays)

    @property
    def _tail(self) -> Tail:  # type: ignore[override]
        return self.laws._tail

    def pdf(self, x: Numeric) -> Array:
        return self._mean(lambda law: law._everywhere("pdf", x))

    def logpdf(self, x: Numeric) -> Array:
        return _log_mean(self._each(lambda law: law._everywhere("logpdf", x)))

    def cdf(self, x: Numeric) -> Array:
        return self._mean(lambda law: law._everywhere("cdf", x))

    def sf(self, x: Numeric) -> Array:
        return self._mean(lambda law: law._everywhere("sf", x))

    def logsf(self, x: Numeric) -> Array:
        logs = self._each(lambda law: law._everywhere("logsf", x))
        cdf = -xp.expm1(logs).mean(0)
        return xp.where(cdf < 1 / 2, xp.log1p(-xp.where(cdf < 1 / 2, cdf, 0)), _log_mean(logs))

    def quantile(self, p: Numeric) -> Array:
        """By a root finder, since bisection on the bits would go through all the laws sixty times."""
        law, level = stop_gradient((self, p))

        def surplus(x: Array) -> Array:
            cdf, sf = law._tails(x)
            return xp.log(xp.where(level < 1 / 2, cdf / level, (1 - level) / sf))

        start = xp.full_like(level, xp.log(law._typical()))
        x = xp.exp(find_root(lambda log_x: Probe(surplus(xp.exp(log_x))), start)[0])
        if len(law._outline().atoms):
            atom = law._parts().atoms.last_up_to(x * (1 + _BESIDE))
            x = xp.where((atom > 0) & (surplus(xp.maximum(atom, 0)) >= -TIE_ROUNDINGS * epsilon()), atom, x)
        return self._parts().at_its_level(x, p)

    def mgf(self, s: Numeric) -> Array:
        return self._mean(lambda law: law._bare().mgf(s))

    def moment(self, k: int) -> Array:
        return self._mean(lambda law: law._bare().moment(k))

    def var(self) -> Array:
        means, variances = self._each(lambda law: (law._bare().moment(1), law._bare().var()))
        return variances.mean() + xp.where(xp.isinf(means), 0, means).var()

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Each law draws for its own places alone, a few at a time."""
        for_choice, for_draws = jax.random.split(key)
        count, size = len(self._arrays[0]), math.prod(shape)
        chosen = (uniform(for_choice, (size,)) * count).astype(int)
        order, width = xp.argsort(chosen), max(-(-size // count), 1)
        ranks = xp.arange(size) - xp.searchsorted(chosen[order], chosen[order])

        def one_round(turn: Array, draws: Array) -> Array:
            keys = jax.random.split(jax.random.fold_in(for_draws, turn), count)
            fresh = control.vmap(lambda law, own: law._bare().sample(own, (width,)))(self.laws, keys)
            return xp.where(ranks // width == turn, fresh[chosen[order], ranks % width], draws)

        draws = control.fori_loop(0, ranks.max(initial=0) // width + 1, one_round, xp.zeros(size))
        return draws.at[order].set(draws).reshape(shape)

    def _each(self, function: Callable[[Law], Any]) -> Any:
        return map_elements(function, self.laws, _AT_ONCE)

    def _mean(self, function: Callable[[Law], Any]) -> Any:
        return jax.tree.map(lambda values: values.mean(0), self._each(function))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        def of_law(law: Law) -> tuple[Array, Array]:
            lowest, highest, *_ = law._outline()
            inside = (x >= lowest) & (x < highest)
            cdf, sf = law._tails(xp.where(inside, x, stop_gradient(law._typical())))
            return xp.where(inside, cdf, x >= highest), xp.where(inside, sf, x < lowest)

        return self._mean(of_law)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        return self._mean(lambda law: law._transforms(s))

    def _excess_moment(self, x: Array, k: int) -> Array:
        return self._mean(lambda law: law._excess_moment(x, k))

    _smooth_excess_moment = _excess_moment

    def _outline(self) -> Outline:
        return _outline(self._plain())

    def _is_rough(self) -> bool:
        return self.laws._is_rough()

    def _may_be_narrow(self) -> bool:
        return self.laws._may_be_narrow()

    def _typical(self) -> Array:
        return self._mean(lambda law: xp.asarray(law._typical(), float))

    def _scale(self) -> Array:
        return self._mean(lambda law: law._scale())

    def _tail_rate(self) -> Array:
        return self._each(lambda law: law._tail_rate()).min()

    def _diverges(self, s: Array) -> Array:
        return self._each(lambda law: ~rough.has_mgf(law._parts(), s)).any(0)

    def _doubt(self, x: Array) -> Array:
        if not self._is_rough():
            return xp.zeros_like(x)
        doubts, sfs = self._each(lambda law: (law._parts().doubt(x), law._everywhere("sf", x)))
        return xp.where(sfs.sum(0) > 0, (doubts * sfs).sum(0) / sfs.sum(0), 0)

    def _valid(self) -> Array:
        return self._each(lambda law: law._valid()).all()

    def _own_parts(self) -> Iterator[Parameter]:
        return map(Parameter, self._arrays, self._ranks)

    def _text(self) -> str:
        return describe("pool", {"laws": self.laws._compact() if not is_traced(self) else self.laws})


def _log_mean(logs: Array) -> Array:
    largest = stop_gradient(logs).max(0)
    is_plain = abs(largest) < xp.inf
    ratios = xp.exp(xp.where(is_plain[None], logs - xp.where(is_plain, largest, 0)[None], 0))
    return xp.where(is_plain, largest + xp.log(ratios.mean(0)), largest)


@done_once
@control.traced_once
def _outline(law: Pool) -> Outline:
    """Of the corners, those that come first in each law's list are kept."""

    def of_law(one: Law) -> Outline:
        lowest, highest, atoms, masses, corners = (xp.asarray(part, float) for part in one._outline())
        ends = xp.stack([lowest, highest]) if one._is_rough() else xp.zeros(0)
        return Outline(lowest, highest, atoms, masses, xp.append(ends, corners))

    lowest, highest, atoms, masses, corners = law._each(of_law)
    found = distinct(corners.T, min(_MOST_CORNERS, corners.size))
    return Outline(lowest.min(), highest.max(), *in_order(atoms.ravel(), masses.ravel() / len(masses)), found)
