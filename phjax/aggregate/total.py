"""The total of a model as a law."""

import contextlib
import math
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.alerts import AccuracyWarning, muted
from phjax._core.arguments import (
    NoShortcut,
    Numeric,
    Static,
    as_array,
    is_traced,
    refused_elements,
    without_derivatives,
)
from phjax._core.batches import batch_shape_of
from phjax._core.devices import builder
from phjax._core.grids import over_grid
from phjax._core.printing import describe
from phjax._losses.law.assembly import solved_law
from phjax.aggregate import moments, transforms
from phjax.aggregate.rules import FORCE, discounted
from phjax.laws.base import Law
from phjax.laws.chains import library
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.tables.survival import SolvedLaw
from phjax.models.base import Model, ModelLike, require_model
from phjax.models.counted import CompoundCount
from phjax.models.curves import Curve
from phjax.models.portfolio import lines_of, markov_lines
from phjax.models.routing import routed_lines

_FEW_ATOMS = 8  # in the one claim law of a model
# The atoms that a total can hold: for a density with few atoms, and for other claims that have any.
_SOME_ATOMS, _MANY_ATOMS = 2**14, 2**20
_LEAST_ATOMS = 32  # they are kept in a power of two from this on, so that totals share compiled code
_NUMBERS_IN_A_TABLE = 4000
_FAILURE = (
    "The law of the total could not be tabulated to 1e-6. Either phjax.aggregate.sf is NaN somewhere, or "
    "there are more atoms or corners than the table holds, as for a few discounted claims from a long list "
    "of values. Use the functions of phjax.aggregate, or fit a law to the claims."
)


@builder
def law(model: ModelLike, *, t: Numeric, delta: Numeric = 0.0) -> Law:
    """Z(t) as a `Law`, with its atoms, to 1e-6 in probability. Its moments are exact.

    The work is done here, so its methods are quick. It can be layered, pooled, priced, and used as a claim or
    as a line. Arrays of t or delta give a batch of laws.

    >>> total = ph.aggregate.law(ph.CompoundPoisson(3.0, ph.LogNormal(10.5, 1.3)), t=1.0)
    >>> print(f"{total.quantile(0.995):,.0f} {ph.layer(total, 50_000.0, 1e6).mean():,.0f}")
    1,959,724 194,143
    """
    return Total(require_model("model", model), t, delta)


class Total(SolvedLaw):
    """The table gives the probabilities. The model stays, for the moments and to be saved."""

    model: Model
    t: Array
    delta: Any  # an array or a `Curve`

    _event_ranks: ClassVar[dict[str, int]] = SolvedLaw._event_ranks | {"t": 0, "delta": 0}

    def __init__(self, model: Model, t: Numeric, delta: Numeric) -> None:
        self.model, self.t = model, as_array("t", t)
        self.delta = delta if isinstance(delta, Curve) else as_array("delta", delta)
        self._check_batch_shapes()
        count, capacity = math.prod(batch_shape_of(self._own_parts())), _capacity(model, delta)
        most = limits.GRID // max(capacity, _NUMBERS_IN_A_TABLE)
        limits.check_size("The number of totals of such claims", count, most, "Split the batch.")
        # A total that nothing traced goes into is worked out at once, even inside `jit` or `grad`.
        context = contextlib.nullcontext() if is_traced(model, t, delta) else jax.core.eval_context()
        with muted(AccuracyWarning), context:
            solved = _law(model, model, t=t, delta=delta, capacity=capacity)
        vars(self).update(_trimmed(solved._fields()))

    def moment(self, k: int) -> Array:
        return moments.moment(self.model, k, t=self.t, delta=self.delta)

    def var(self) -> Array:
        return moments.var(self.model, t=self.t, delta=self.delta)

    def mgf(self, s: Numeric) -> Array:
        return transforms.mgf(self.model, s, t=self.t, delta=self.delta)

    def _text(self) -> str:
        if isinstance(self.model, CompoundCount):
            return self.model._text()
        return describe("aggregate.law", {"model": self.model, "t": self.t, "delta": self.delta})


@discounted(
    model=markov_lines,
    routed=routed_lines,
    delta=FORCE.with_shortcut(0.0),
    capacity=Static(lambda _, size: size),
    row_by_row=True,
)
def _law(model: Model, routed: Model, *, t: Numeric, delta: Numeric, capacity: int) -> SolvedLaw:
    """The far tail needs the claim laws themselves, which `routed` may have replaced by tables."""
    force = delta.value if isinstance(delta, NoShortcut) else delta

    def at(time: Array, rate: Array | None = None) -> SolvedLaw:
        return solved_law(model, routed._under(model._interest), time, rate, capacity)

    return over_grid(at, (t,) if force is None else (t, force), rows_at_once=1)


def _capacity(model: Model, delta: Any) -> int:
    """How many atoms the total may have, by the types of the claims. Discounting smears all but zero."""
    lines = lines_of(model)
    laws = [one for line in lines for one in laws_of(line.claims)]
    shapes = [Formulas(one).atoms_and_stretches() for one in laws]
    has_values = not isinstance(delta, Curve) and not is_traced(without_derivatives(delta))
    is_smeared = has_values and np.all(np.asarray(without_derivatives(delta)) != 0)
    has_times = not all(isinstance(line, CompoundCount) for line in lines)
    if not any(atoms for atoms, _ in shapes) or (is_smeared and has_times):
        return 1
    (atoms, stretches), *others = shapes
    return _SOME_ATOMS if atoms <= _FEW_ATOMS and stretches and not others else _MANY_ATOMS


def _trimmed(fields: dict[str, Any]) -> dict[str, Any]:
    """Where the values are concrete, a failure is an error, and the atoms without mass are dropped."""
    weight, masses = without_derivatives((fields["_weight"], fields["_masses"]))
    if is_traced(weight, masses):
        return fields
    for _, at in refused_elements(np.isnan(np.asarray(weight))):
        raise ValueError(at + _FAILURE)
    used = np.flatnonzero(np.asarray(masses).reshape(-1, masses.shape[-1]).any(0))
    size = max(_LEAST_ATOMS, 1 << int(used.max(initial=0)).bit_length())
    return fields | {
        name: library(fields[name]).asarray(fields[name])[..., :size] for name in ("_values", "_masses")
    }
