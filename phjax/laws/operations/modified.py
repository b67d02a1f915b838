"""What a contract does to a loss: a shift, a change of scale, a layer, a truncation."""

import math
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Domain, Numeric, is_traced, refused_elements
from phjax._core.devices import builder
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._numerics.draws import draw_where, uniform
from phjax.laws.base import Law, require_law
from phjax.laws.operations.composite import Composite, has_mass, require_mass
from phjax.laws.parts import Atoms, Parts, joined

LIMIT = Domain("positive, or inf for none", lambda x: x > 0)
_LOWER_END = NON_NEGATIVE.to_first_order_at(0)
_MOST_REDRAWS = 16  # rounds of rejection, after which inversion is the quicker way to the draws still missing


@builder
def shift(law: Law, amount: Numeric) -> Law:
    """The law of X + `amount`, for an amount of zero or more.

    >>> float(ph.shift(ph.exponential(1.0), 2.0).mean())
    3.0
    """
    return Shifted(law, amount)


@builder
def layer(law: Law, attachment: Numeric = 0.0, limit: Numeric = math.inf) -> Law:
    """The law of min(max(X - `attachment`, 0), `limit`): what a layer pays on each loss.

    It has atoms at zero and at the limit. Without an attachment it is a policy limit.

    >>> paid = ph.layer(ph.Pareto(2.0, 1.0), attachment=2.0, limit=2.0)
    >>> print(f"{paid.cdf(0.0):.4f} {paid.mean():.4f} {paid.quantile(0.95)}")
    0.7500 0.2500 2.0
    """
    return Layered(law, attachment, limit)


@builder
def truncate(law: Law, lower: Numeric = 0.0, upper: Numeric = math.inf) -> Law:
    """The law of X, given that `lower` < X <= `upper`.

    >>> print(f"{ph.truncate(ph.exponential(1.0), lower=2.0).mean():.6f}")
    3.000000
    """
    return Truncated(law, lower, upper)


class Shifted(Composite):
    law: Law
    amount: Array
    _name = "shift"
    _domains: ClassVar[dict[str, Domain]] = {
        "amount": Domain("zero or positive, and finite (a deductible is a phjax.layer)", NON_NEGATIVE.holds)
    }

    def __init__(self, law: Law, amount: Numeric) -> None:
        self.law = require_law("law", law)
        self._set(amount=amount)

    def quantile(self, p: Numeric) -> Array:
        return self.law._everywhere("quantile", p) + self.amount

    def moment(self, k: int) -> Array:
        moments = xp.stack([xp.ones(()), *(self.law._bare().moment(j) for j in range(1, k + 1))])
        finite = xp.where(xp.isinf(moments), 0, moments)
        total = sum(float(math.comb(k, j)) * self.amount ** (k - j) * finite[j] for j in range(k + 1))
        return xp.where(xp.isinf(moments[k]), xp.inf, total)

    def var(self) -> Array:
        return self.law._bare().var()

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.law._bare().sample(key, shape) + self.amount

    def _build(self) -> Parts:
        return self.law._parts().mapped(offset=self.amount)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        (transform, complement), delay = self.law._transforms(s), -s * self.amount
        return transform * xp.exp(delay), complement - transform * xp.expm1(delay)


class Scaled(Composite):
    law: Law
    factor: Array
    _name = "scale"
    _domains: ClassVar[dict[str, Domain]] = {"factor": POSITIVE}

    def __init__(self, law: Law, factor: Numeric) -> None:
        self.law = require_law("law", law)
        self._set(factor=factor)

    def quantile(self, p: Numeric) -> Array:
        return self.law._everywhere("quantile", p) * self.factor

    def moment(self, k: int) -> Array:
        return self.law._bare().moment(k) * self.factor**k

    def var(self) -> Array:
        return self.law._bare().var() * self.factor**2

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.law._bare().sample(key, shape) * self.factor

    def _build(self) -> Parts:
        return self.law._parts().mapped(factor=self.factor)

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        return self.law._transforms(s * self.factor)


class Layered(Composite):
    law: Law
    attachment: Array
    limit: Array
    _name = "layer"
    _domains: ClassVar[dict[str, Domain]] = {"attachment": _LOWER_END, "limit": LIMIT}

    def __init__(self, law: Law, attachment: Numeric, limit: Numeric) -> None:
        self.law = require_law("law", law)
        self._set(attachment=attachment, limit=limit)

    def quantile(self, p: Numeric) -> Array:
        return self._paid(self.law._everywhere("quantile", p))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self._paid(self.law._bare().sample(key, shape))

    def _paid(self, loss: Array) -> Array:
        excess = loss - self.attachment
        return xp.where(excess <= 0, 0, xp.where(excess >= self.limit, self.limit, excess))

    def _build(self) -> Parts:
        excess = self.law._parts().mapped(offset=-self.attachment)
        cdf, sf = excess.tails(xp.stack([xp.zeros(()), self.limit]))
        ends = xp.stack([xp.zeros(()), xp.where(self.limit < xp.inf, self.limit, 0)])
        return joined(excess.within(0.0, self.limit), Parts((), Atoms(ends, xp.stack([cdf[0], sf[1]]))))


class Truncated(Composite):
    law: Law
    lower: Array
    upper: Array
    _name = "truncate"
    _domains: ClassVar[dict[str, Domain]] = {"lower": _LOWER_END, "upper": LIMIT}

    def __init__(self, law: Law, lower: Numeric, upper: Numeric) -> None:
        self.law = require_law("law", law)
        self._set(lower=lower, upper=upper)
        if not is_traced(self.lower, self.upper):
            low, high = np.broadcast_arrays(self.lower, self.upper)
            for i, at in refused_elements(low >= high):
                raise ValueError(
                    f"{at}lower must be below upper, got lower = {low[i]} and upper = {high[i]}."
                )
            message = "The law has no mass between lower = {low} and upper = {high}. Widen the interval."
            require_mass(law, self.lower, self.upper, message)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return sample_within(self.law, self.lower, self.upper, key, xp.ones(shape, bool))

    def _build(self) -> Parts:
        return self.law._parts().given(self.lower, self.upper)

    def _is_coherent(self) -> Array:
        return (self.lower < self.upper) & has_mass(self.law, self.lower, self.upper)


def sample_within(law: Law, low: Numeric, high: Numeric, key: Array, wanted: Array) -> Array:
    """Exact draws given low < X <= high, where wanted: by rejection, and by inversion for those it leaves."""
    for_rejection, for_inversion = jax.random.split(key)

    def attempt(own: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        fresh = law._bare().sample(own, shape)
        return fresh, (fresh > low) & (fresh <= high)

    def invert() -> Array:
        return law._parts().given(low, high).quantile(uniform(for_inversion, wanted.shape))

    draws, is_missing = draw_where(wanted, attempt, for_rejection, most_tries=_MOST_REDRAWS)
    return when_needed(is_missing, invert, draws)
