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
from phjax._core.batches import common_batch_shape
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


def convolved_phase_types(laws: Sequence[PhaseType]) -> PhaseType:

    def add(first: Pair, second: Pair) -> Pair:
        (a, T), (b, S), lib = first, second, library(first, second)
        corner = _outer(exits(T), b)
        matrix = lib.block([[T, corner], [lib.zeros_like(corner.mT), S]])
        return lib.concatenate([a, shortfall(a)[..., None] * b], -1), matrix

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
    common_batch_shape(probs=weights.shape[:-1], laws=pairs[0][0].shape[:-1])
    ends = np.cumsum([T.shape[-1] for _, T in pairs])
    limits.check_order(int(ends[-1]))
    alpha = lib.concatenate([weights[..., i, None] * a for i, (a, _) in enumerate(pairs)], -1)
    rows = [
        _padded(T, (0, 0), (end - T.shape[-1], ends[-1] - end))
        for (_, T), end in zip(pairs, ends, strict=True)
    ]
    return PhaseType(alpha, lib.concatenate(rows, -2))


@builder
def scale(law: Law, factor: Numeric) -> Law:
    """The law of `factor` times a variable, which stays in the law's family if it has one.

    >>> float(ph.scale(ph.erlang(2, 1.0), 1000).mean())
    2000.0
    """
    multiplier = parameter("factor", factor, POSITIVE)
    common_batch_shape(law=require_law("law", law).batch_shape, factor=multiplier.shape)
    if isinstance(law, PhaseType):
        ((alpha, T),) = _parameters([law])
        return PhaseType(alpha, T / multiplier[..., None, None])
    # Arithmetic on the device's arrays would compile.
    plain = law if is_traced(law) else jax.tree.map(np.asarray, law)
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
        generator = _padded(lib.concatenate([T, exits(T)[..., None]], -1), (0, 1), (0, 0))
        return lib.concatenate([alpha, shortfall(alpha)[..., None]], -1), generator

    pairs = _parameters(laws)
    limits.check_order(math.prod(law.order + 1 for law in laws) - 1)
    alpha, T = functools.reduce(_both_running, map(with_absorbing_phase, pairs))
    return PhaseType(alpha[..., :-1], T[..., :-1, :-1])


def compounded_phase_type(count: DiscretePhaseType, law: PhaseType) -> PhaseType:
    ((beta, S),) = _parameters([law])
    limits.check_order(count.order * law.order)
    common_batch_shape(count=count.batch_shape, law=law.batch_shape)
    lib, eye = library(count, law), np.eye(count.order)
    alpha, P = lib.asarray(count.alpha), lib.asarray(count.P)
    # Terms that are zero take no time, so the count runs through any number of them at once.
    skips = (dominant_inverse if is_traced(count, law) else np.linalg.inv)(
        eye - shortfall(beta)[..., None, None] * P
    )
    entry = _kronecker(alpha[..., None, :] @ skips, beta[..., None, :])[..., 0, :]
    return PhaseType(entry, _kronecker(eye, S) + _kronecker(P @ skips, _outer(exits(S), beta)))


def _both_running(first: Pair, second: Pair) -> Pair:
    (a, T), (b, S) = first, second
    entry = _kronecker(a[..., None, :], b[..., None, :])[..., 0, :]
    return entry, _kronecker(T, np.eye(b.shape[-1])) + _kronecker(np.eye(a.shape[-1]), S)


# NumPy's own `outer` and `kron` would take the axes of a batch into the product.
def _outer(column: Any, row: Any) -> Any:
    return column[..., :, None] * row[..., None, :]


def _kronecker(A: Any, B: Any) -> Any:
    blocks = A[..., :, None, :, None] * B[..., None, :, None, :]
    return blocks.reshape(*blocks.shape[:-4], A.shape[-2] * B.shape[-2], A.shape[-1] * B.shape[-1])


def _padded(matrix: Any, rows: tuple[int, int], columns: tuple[int, int]) -> Any:
    return library(matrix).pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [rows, columns])


def _parameters(laws: Sequence[Any]) -> list[Pair]:
    if not isinstance(laws, Sequence) or not laws:
        raise ValueError(f"laws must be a sequence of at least one phase-type law, got {laws!r:.80}.")
    for law in laws:
        if not isinstance(law, PhaseType):
            raise TypeError(
                f"Only phase-type laws can be combined, got {law!r:.80}. Convert it with phjax.approximate."
            )
    shape = common_batch_shape(**{f"laws[{i}]": law.batch_shape for i, law in enumerate(laws)})
    spread = library(laws).broadcast_to
    return [
        (spread(law.alpha, (*shape, law.order)), spread(law.T, (*shape, law.order, law.order)))
        for law in laws
    ]
