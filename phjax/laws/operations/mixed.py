"""Laws that choose among others: a mixture, and a body spliced to a tail."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, PROBABILITY, Domain, Numeric
from phjax._core.autodiff.primitives import no_slope_where
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._numerics.draws import choose, uniform
from phjax.laws.base import Law, require_law
from phjax.laws.chains import SLACK
from phjax.laws.families.named_phase_types import mixing_probabilities
from phjax.laws.operations.composite import Composite, has_mass, require_mass
from phjax.laws.operations.modified import sample_within
from phjax.laws.parts import Parts, joined
from phjax.laws.tables import rough


@builder
def splice(body: Law, tail: Law, threshold: Numeric, tail_probability: Numeric) -> Law:
    """`body` given X <= `threshold`, or with `tail_probability`, `tail` given X > `threshold`.

    >>> law = ph.splice(ph.LogNormal(0.0, 1.0), ph.Pareto(2.0, 8.0), 8.0, 0.05)
    >>> print(law.sf([8.0, 16.0]).round(6))
    [0.05   0.0125]
    """
    return Spliced(body, tail, threshold, tail_probability)


class Mixture(Composite):
    probs: Array
    laws: tuple[Law, ...]
    _name = "mixture"
    _event_ranks: ClassVar[dict[str, int]] = {"probs": 1}
    _domains: ClassVar[dict[str, Domain]] = {"probs": NON_NEGATIVE}

    def __init__(self, probs: Numeric, laws: Sequence[Law]) -> None:
        self.probs = mixing_probabilities(probs, len(laws), "laws")
        self.laws = tuple(require_law(f"laws[{i}]", law) for i, law in enumerate(laws))

    def moment(self, k: int) -> Array:
        moments = xp.stack([law._bare().moment(k) for law in self.laws])
        return rough.weighted_moment(self._probabilities(), moments).sum()

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        for_choice, *keys = jax.random.split(key, len(self.laws) + 1)
        choice = choose(self._probabilities(), uniform(for_choice, shape))
        draws = [law._bare().sample(key, shape) for law, key in zip(self.laws, keys, strict=True)]
        return xp.select([choice == i for i in range(len(draws))], draws)

    def _probabilities(self) -> Array:
        return self.probs / self.probs.sum()

    def _build(self) -> Parts:
        return joined(
            *(
                law._parts().weighted(probability)
                for law, probability in zip(self.laws, self._probabilities(), strict=True)
            )
        )

    def _transforms(self, s: Array) -> tuple[Array, Array]:
        def weighted(law: Law, probability: Array) -> Array:
            # A law that is never chosen may have no transform at s.
            is_skipped = (probability == 0) & ~rough.has_mgf(law._parts(), xp.maximum(-s.real, 0))
            both = xp.stack(law._transforms(xp.where(is_skipped, 0, s)))
            is_skipped = is_skipped | (probability == 0) & ~xp.isfinite(both)
            return probability * xp.where(is_skipped, 0, both) + no_slope_where(is_skipped, probability)

        pairs = list(map(weighted, self.laws, self._probabilities()))
        transform, complement = sum(pairs[1:], pairs[0])
        return transform, complement

    def _is_coherent(self) -> Array:
        return abs(self.probs.sum() - 1) <= SLACK


class Spliced(Composite):
    body: Law
    tail: Law
    threshold: Array
    tail_probability: Array
    _name = "splice"
    _domains: ClassVar[dict[str, Domain]] = {"threshold": POSITIVE, "tail_probability": PROBABILITY}

    def __init__(self, body: Law, tail: Law, threshold: Numeric, tail_probability: Numeric) -> None:
        self.body, self.tail = require_law("body", body), require_law("tail", tail)
        self._set(threshold=threshold, tail_probability=tail_probability)
        remedy = ". Move the threshold, or choose another law."
        require_mass(
            body, -math.inf, self.threshold, "body has no mass at or below threshold = {high}" + remedy
        )
        require_mass(tail, self.threshold, math.inf, "tail has no mass above threshold = {low}" + remedy)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        for_choice, for_body, for_tail = jax.random.split(key, 3)
        in_tail = uniform(for_choice, shape) < self.tail_probability
        return xp.where(
            in_tail,
            sample_within(self.tail, self.threshold, math.inf, for_tail, in_tail),
            sample_within(self.body, -math.inf, self.threshold, for_body, ~in_tail),
        )

    def _build(self) -> Parts:
        return joined(
            self.body._parts().given(-math.inf, self.threshold).weighted(1 - self.tail_probability),
            self.tail._parts().given(self.threshold, math.inf).weighted(self.tail_probability),
        )

    def _is_coherent(self) -> Array:
        return has_mass(self.body, -math.inf, self.threshold) & has_mass(self.tail, self.threshold, math.inf)
