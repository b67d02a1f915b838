"""From a fit's numbers to its law, for one fit or a batch of them, and back to its tail index."""

from typing import Any

import numpy as np

from phjax.fitting.tails.spliced import Splice
from phjax.laws.base import Law
from phjax.laws.chains import reachable
from phjax.laws.families.empirical import Empirical
from phjax.laws.families.heavy_tailed import Lomax
from phjax.laws.families.pareto import GeneralizedPareto, MatrixPareto, Pareto
from phjax.laws.operations.mixed import Mixture, Spliced
from phjax.laws.operations.modified import Shifted
from phjax.laws.phase_type import PhaseType

TAILS = ("exponential", "pareto", "spliced", "lognormal", "weibull")
MIXTURE = "mixture"  # the `structure` of a fit with a lognormal or Weibull tail


def from_minimum(law: Law, minimum: float) -> Law:
    return Shifted(law, minimum) if minimum else law


def family_from_minimum(law: Law, minimum: float) -> Law:
    """`from_minimum`, except that a generalised Pareto law takes the minimum as its location."""
    if minimum and isinstance(law, GeneralizedPareto):
        return GeneralizedPareto(law.shape, law.scale, minimum)
    return from_minimum(law, minimum)


def excess_law(law: Law) -> Law:
    """The inverse of `family_from_minimum`."""
    if isinstance(law, GeneralizedPareto):
        return GeneralizedPareto(law.shape, law.scale)
    return law.law if isinstance(law, Shifted) else law


def with_nils(law: Law, share: Any) -> Law:
    return Mixture(np.stack([share, 1 - share], -1), [Empirical([0.0]), law])


def without_nils(law: Law) -> Any:
    return law.laws[-1] if isinstance(law, Mixture) and isinstance(law.laws[0], Empirical) else law


def matrix_pareto(matrices: tuple[np.ndarray, np.ndarray], scale: float, minimum: float) -> Law:
    return from_minimum(MatrixPareto(*matrices, scale), minimum)


def spliced_law(found: Splice, minimum: float) -> Law:
    threshold, shape, scale = found.excess
    body = from_minimum(PhaseType(*found.body.matrices()), minimum)
    return Spliced(body, GeneralizedPareto(shape, scale, threshold), threshold, found.probability)


def core(law: Law) -> Any:
    """The law that the search fitted: the body of a splice, before its shift."""
    law = without_nils(law)
    body = law.body if isinstance(law, Spliced) else law
    return body.law if isinstance(body, Shifted) else body


def tail_index(law: Law) -> np.ndarray:
    """The order from which moments are infinite, for each law of a batch."""
    law = without_nils(law)
    tail = law.tail if isinstance(law, Spliced) else core(law)
    if isinstance(tail, Pareto | Lomax):
        return np.asarray(tail.shape, float)
    if isinstance(tail, GeneralizedPareto):
        with np.errstate(divide="ignore"):
            return 1 / np.maximum(np.asarray(tail.shape, float), 0)
    if not isinstance(tail, MatrixPareto):
        return np.array(np.inf)
    alpha, T = np.asarray(tail.alpha, float), np.asarray(tail.T, float)
    indexes = np.empty(alpha.shape[:-1])
    for i in np.ndindex(indexes.shape):
        entered = np.asarray(reachable(T[i], alpha[i] > 0))
        indexes[i] = -np.linalg.eigvals(T[i][np.ix_(entered, entered)]).real.max()
    return indexes
