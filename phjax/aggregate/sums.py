"""Sums of independent variables, of a fixed or a random number of them."""

from typing import Any, cast

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import as_array, is_traced, refuse, without_derivatives
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.devices import builder
from phjax.aggregate.total import Total
from phjax.laws.base import Law, require_law
from phjax.laws.chains import library
from phjax.laws.discrete import DiscretePhaseType
from phjax.laws.families.empirical import Empirical
from phjax.laws.operations.closure import compounded_phase_type, convolved_phase_types
from phjax.laws.phase_type import PhaseType
from phjax.models.counted import CompoundCount
from phjax.models.portfolio import Portfolio

_NEGLIGIBLE = 1e-20  # the chance of a greater count that is left out
_LENGTHS = 2 ** np.arange(4, 17)  # of the lists of counts that are tried
_TRACED_LENGTH = 1024


@builder
def convolve(*laws: Law) -> Law:
    """The law of the sum of independent variables, which is phase-type if they all are.

    Otherwise it is tabulated, as in `aggregate.law`.

    >>> float(ph.convolve(ph.exponential(1.0), ph.erlang(2, 4.0)).mean())
    1.5
    >>> print(f"{ph.convolve(ph.Uniform(0.0, 1.0), ph.Uniform(0.0, 1.0)).cdf(0.5):.6f}")
    0.125000
    """
    named = {f"laws[{i}]": require_law(f"laws[{i}]", law) for i, law in enumerate(laws)}
    if all(isinstance(law, PhaseType) for law in laws):
        return convolved_phase_types(cast(tuple[PhaseType, ...], laws))
    return laws[0] if len(laws) == 1 else Total(Portfolio(named), 1.0, 0.0)


@builder
def compound(count: Any, law: Law) -> Law:
    """The law of the sum of `count` independent variables that follow `law`.

    `count` is a whole number, an `Empirical` on whole numbers, or a `DiscretePhaseType`. With a phase-type
    law, the last gives a phase-type law, and so does a whole number up to the limit on the order. Any other
    result is tabulated, as in `aggregate.law`.

    >>> float(ph.compound(ph.DiscretePhaseType([1.0], [[0.75]]), ph.exponential(2.0)).mean())
    2.0
    >>> print(f"{ph.compound(12, ph.LogNormal(0.0, 1.0)).quantile(0.99):.3f}")
    44.479
    """
    law = require_law("law", law)
    if isinstance(count, DiscretePhaseType):
        if isinstance(law, PhaseType):
            return compounded_phase_type(count, law)
        return Total(CompoundCount(_listed(count), law), 1.0, 0.0)
    if isinstance(count, Law) and not isinstance(count, Empirical):
        raise TypeError(
            "count must be a whole number, a phjax.Empirical on whole numbers or a phjax.DiscretePhaseType, "
            f"got {count!r:.80}."
        )
    if hasattr(count, "pmf"):
        raise TypeError("count is a law of another package. Convert one of SciPy's with phjax.from_scipy.")
    if isinstance(count, Empirical):
        return Total(CompoundCount(count, law), 1.0, 0.0)
    number = as_array("count", count)
    if number.ndim:
        raise ValueError(
            f"count must be one number, got shape {number.shape}. For observed counts pass "
            "phjax.Empirical(counts), and for a batch of fixed ones phjax.Empirical(counts[:, None])."
        )
    if not is_traced(number):
        refuse("count", number, (number >= 0) & (number < np.inf), "a whole number, zero or more")
        if isinstance(law, PhaseType) and number == int(number) and 0 < number * law.order <= limits.ORDER:
            return convolved_phase_types([law] * int(number))
    return Total(CompoundCount(Empirical(number), law), 1.0, 0.0)


def _listed(count: DiscretePhaseType) -> Empirical:
    """The counts up to one that is all but never passed. Under `jit` it is fixed, and too small gives NaN."""

    def along_the_first(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *[1] * len(count.batch_shape))

    length = _TRACED_LENGTH
    if not is_traced(frozen := without_derivatives(count)):
        with jax.core.eval_context():
            tails = np.asarray(frozen.sf(along_the_first(_LENGTHS - 1.0))).reshape(len(_LENGTHS), -1).max(1)
        if tails[-1] > _NEGLIGIBLE:
            raise ValueError(f"count may exceed the limit of {_LENGTHS[-1]:,}. Use a phjax.CompoundPoisson.")
        length = _LENGTHS[np.argmax(tails <= _NEGLIGIBLE)]
    values = np.arange(length + 0.0)
    masses = count.pmf(along_the_first(values))
    if is_traced(frozen):
        masses = nan_unless((count.sf(length - 1.0) <= _NEGLIGIBLE)[None], masses)
    return Empirical(values, library(masses).moveaxis(masses, 0, -1))
