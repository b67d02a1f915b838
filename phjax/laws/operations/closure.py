"""Operations under which phase-type laws are closed. Two of them take any other law too.

The constructions are in Bladt and Nielsen, Matrix-Exponential Distributions in Applied Probability.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import POSITIVE, Numeric, is_traced, parameter
from phjax._core.devices import builder
from phjax._numerics.small_matrices import dominant_inverse
from phjax.laws.base import Law, require_law
from phjax.laws.chains import exits, library, shortfall
from phjax.laws.discrete import DiscretePhaseType
from phjax.laws.families.named_phase_types import mixing_probabilities
from phjax.laws.operations.mixed import Mixture
from phjax.laws.operations.modified import Scaled
from phjax.laws.phase_type import PhaseType

Pair = tuple[Any, Any]


@builder
def convolve(*laws: PhaseType) -> PhaseType:
    """The law of the sum of independent phase-type variables.

    >>> float(ph.convolve(ph.exponential(1.0), ph.erlang(2, 4.0)).mean())
    1.5
    """

    def add(first: Pair, second: Pair) -> Pair:
        (a, T), (b, S), lib = first, second, library(first, second)
        matrix = lib.block([[T, lib.outer(exits(T), b)], [lib.zeros((len(b), len(a))), S]])
        return lib.concatenate([a, shortfall(a) * b]), matrix

    pairs = _parameters(laws)
    limits.check_order(sum(law.order for law in laws))
    return PhaseType(*functools.reduce(add, pairs))


@builder
def mixture(probs: Numeric, laws: Sequence[Law]) -> Law:
    """The law that follows `laws[i]` with probability `probs[i]`, which is phase-type if they all are.

    >>> float(ph.mixture([0.25, 0.75], [ph.exponential(1.0), ph.erlang(2, 1.0)]).mean())
    1.75
    """
    if isinstance(laws, Sequence) and not all(isinstance(law, PhaseType) for law in laws):
        limits.check_size(
            "The number of laws", len(laws), limits.MIXTURE, "For many atoms use phjax.Empirical."
        )
        return Mixture(probs, laws)
    pairs = _parameters(laws)
    weights, lib = mixing_probabilities(probs, len(pairs), "laws"), library(probs, pairs)
    ends = np.cumsum([len(a) for a, _ in pairs])
    limits.check_order(int(ends[-1]))
    alpha = lib.concatenate([weights[i] * a for i, (a, _) in enumerate(pairs)])
    rows = [
        lib.pad(T, ((0, 0), (end - len(T), ends[-1] - end))) for (_, T), end in zip(pairs, ends, strict=True)
    ]
    return PhaseType(alpha, lib.concatenate(rows))


@builder
def scale(law: Law, factor: Numeric) -> Law:
    """The law of `factor` times a variable, which stays in the law's family if it has one.

    >>> float(ph.scale(ph.erlang(2, 1.0), 1000).mean())
    2000.0
    """
    multiplier = parameter("factor", factor, POSITIVE)
    if isinstance(law, PhaseType):
        ((alpha, T),) = _parameters([law])
        return PhaseType(alpha, T / multiplier)
    # Arithmetic on the device's arrays would compile.
    plain = law if is_traced(require_law("law", law)) else jax.tree.map(np.asarray, law)
    return plain._times(multiplier) or Scaled(law, multiplier)


@builder
def minimum(*laws: PhaseType) -> PhaseType:
    """The law of the smallest of independent phase-type variables. The orders multiply.

    >>> float(ph.minimum(ph.exponential(1.0), ph.exponential(3.0)).mean())
    0.25
    """
    pairs = _parameters(laws)
    limits.check_order(math.prod(law.order for law in laws))
    return PhaseType(*functools.reduce(_both_running, pairs))


@builder
def maximum(*laws: PhaseType) -> PhaseType:
    """The law of the largest of independent phase-type variables.

    >>> float(ph.maximum(ph.exponential(1.0), ph.exponential(1.0)).mean())
    1.5
    """

    def with_absorbing_phase(pair: Pair) -> Pair:
        (alpha, T), lib = pair, library(pair)
        return lib.append(alpha, shortfall(alpha)), lib.pad(lib.column_stack([T, exits(T)]), ((0, 1), (0, 0)))

    pairs = _parameters(laws)
    limits.check_order(math.prod(law.order + 1 for law in laws) - 1)
    alpha, T = functools.reduce(_both_running, map(with_absorbing_phase, pairs))
    return PhaseType(alpha[:-1], T[:-1, :-1])


@builder
def compound(count: DiscretePhaseType, law: PhaseType) -> PhaseType:
    """The law of the sum of `count` independent variables that follow `law`.

    >>> float(ph.compound(ph.DiscretePhaseType([1.0], [[0.75]]), ph.exponential(2.0)).mean())
    2.0
    """
    if not isinstance(count, DiscretePhaseType):
        raise TypeError(f"count must be a phjax.DiscretePhaseType, got {count!r:.80}.")
    ((beta, S),) = _parameters([law])
    limits.check_order(count.order * law.order)
    lib, eye = library(count, law), np.eye(count.order)
    alpha, P = lib.asarray(count.alpha), lib.asarray(count.P)
    # Terms that are zero take no time, so the count runs through any number of them at once.
    skips = (dominant_inverse if is_traced(count, law) else np.linalg.inv)(eye - shortfall(beta) * P)
    return PhaseType(
        lib.kron(alpha @ skips, beta), lib.kron(eye, S) + lib.kron(P @ skips, lib.outer(exits(S), beta))
    )


def _both_running(first: Pair, second: Pair) -> Pair:
    (a, T), (b, S), lib = first, second, library(first, second)
    return lib.kron(a, b), lib.kron(T, np.eye(len(b))) + lib.kron(np.eye(len(a)), S)


def _parameters(laws: Sequence[Any]) -> list[Pair]:
    if not isinstance(laws, Sequence) or not laws:
        raise ValueError(f"laws must be a sequence of at least one phase-type law, got {laws!r:.80}.")
    for law in laws:
        if not isinstance(law, PhaseType):
            raise TypeError(
                f"Only phase-type laws can be combined, got {law!r:.80}. Convert it with phjax.approximate."
            )
    pairs = [(law.alpha, law.T) for law in laws]
    return pairs if is_traced(pairs) else jax.tree.map(np.asarray, pairs)
