"""Markovian arrivals: regimes, and claims whose sizes depend on them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.arguments import FINITE, Numeric, checked, is_traced, parameter, refuse, refused_elements
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax._core.printing import describe
from phjax.laws.base import Law
from phjax.laws.chains import SLACK, library, reachable
from phjax.laws.marks import MarkedClaims, Marks, laws_of
from phjax.models.arrivals import Arrivals, marked_arrivals
from phjax.models.base import Model, admitted, are_proper_claims, proper


class CompoundMarkov(Model):
    """A Markov chain moves at the rates `D0` without a claim, and at the rates `D1` with one from `claims`.

    `D1` and `claims` may be lists of one length: each matrix then brings claims from its own law. The
    chain starts from the law `initial`, by default the one that is stationary in time.

    >>> D0 = [[-11.0, 1.0], [3.0, -43.0]]
    >>> calm, storm = [[10.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 40.0]]
    >>> model = ph.CompoundMarkov(D0, [calm, storm], [ph.exponential(1.0), ph.exponential(0.5)])
    >>> print(f"{ph.aggregate.mean(model, t=1.0):.2f}")
    27.50
    """

    D0: Array
    D1: Array  # with a first axis for the marks, if the claims are a list
    claims: Any
    initial: Array | None

    def __init__(
        self, D0: Numeric, D1: Numeric, claims: Law | Sequence[Law], initial: Numeric = None
    ) -> None:
        self.D0, self.D1 = parameter("D0", D0, FINITE, 2), checked("D1", D1, FINITE)
        self.claims = _claims_of(claims)
        self.initial = None if initial is None else parameter("initial", initial, FINITE, 1)
        self._check_shapes()
        if not is_traced(self.D0, self.D1):
            _check_rates(np.asarray(self.D0), np.asarray(self.D1), self._all_claims())
            for _, at in refused_elements(initial is None and ~self._has_one_long_run()):
                raise ValueError(
                    f"{at}The stationary start is not unique: the chain has groups of phases that it never "
                    "leaves. Pass initial=, the chance of starting in each phase."
                )
        if self.initial is not None and not is_traced(self.initial):
            refuse("initial", np.asarray(self.initial), np.asarray(self.initial >= 0), "non-negative")
            total = self.initial.sum(-1)
            for i, at in refused_elements(abs(total - 1) > SLACK):
                raise ValueError(f"{at}initial must sum to 1, got {total[i]}. Divide it by its sum.")

    def _event_rank(self, name: str) -> int | None:
        return {"D0": 2, "D1": 2 + isinstance(self.claims, Marks), "initial": 1}.get(name)

    def _check_shapes(self) -> None:
        n = self.D0.shape[-1]
        limits.check_size("The order of D0", n, limits.MODEL_ORDER, "Use fewer phases.")
        if self.D0.shape[-2:] != (n, n) or not n:
            raise ValueError(f"D0 must be square, with at least one row, got shape {self.D0.shape}.")
        marks = (len(self.claims),) if isinstance(self.claims, Marks) else ()
        if self.D1.shape[-2 - len(marks) :] != (*marks, n, n):
            raise ValueError(
                f"D1 must have shape {(*marks, n, n)}, got {self.D1.shape}: one matrix like D0 for one law "
                "of claims, or a list of them for a list of laws."
            )
        if self.initial is not None and self.initial.shape[-1] != n:
            raise ValueError(
                f"initial must have an entry for each of {n} phases, got {self.initial.shape[-1]}."
            )
        self._check_batch_shapes()

    @property
    def _marks(self) -> Any:
        return self.D1.reshape(-1, *self.D0.shape)

    def _all_claims(self) -> Any:
        """D1, summed over the marks."""
        D1 = library(self.D1).asarray(self.D1)
        return D1.sum(-3) if isinstance(self.claims, Marks) else D1

    def _has_one_long_run(self) -> Any:
        """Whether some phase can be reached from every other."""
        generator = library(self.D0, self.D1).asarray(self.D0) + self._all_claims()
        return reachable(generator, np.eye(generator.shape[-1], dtype=bool)).all(-2).any(-1)

    def _arrivals(self) -> Arrivals:
        return marked_arrivals(self.D0, self._marks, self.initial)

    def _settled(self) -> Self:
        """The same model, observed from a moment long after it started."""
        times = self._arrivals().occupation
        return self._unchecked(**self._fields() | {"initial": times / times.sum()})

    def _claims(self) -> Any:
        if not isinstance(self.claims, Marks):
            return proper(self.claims)
        chain = self._arrivals()
        return MarkedClaims(tuple(map(proper, self.claims)), chain.proportions, chain.occurs)

    def _long_run_rates(self) -> Array:
        chain = self._arrivals()
        return chain.proportions / chain.occupation.sum()

    def _mapping_claims(self, function: Callable[[Law], Law]) -> Self:
        return self._with_claims(
            self.claims.mapped(function) if isinstance(self.claims, Marks) else function(self.claims)
        )

    def _valid(self) -> Array:
        marks, slack = self._marks, SLACK * abs(xp.diagonal(self.D0))[:, None]
        silent, exits = self.D0 - xp.diag(xp.diagonal(self.D0)), marks.sum((0, 2))
        signs = xp.all(silent >= -slack) & xp.all(marks >= -slack[None])
        rows = xp.all(abs(self.D0.sum(1) + exits) <= slack[:, 0]) & xp.all(reachable(silent.T, exits > 0))
        if self.initial is None:
            start = self._has_one_long_run()
        else:
            start = xp.all(self.initial >= -SLACK) & (abs(self.initial.sum() - 1) <= SLACK)
        return (
            super()._valid()
            & signs
            & rows
            & xp.isfinite(slack).all()
            & start
            & are_proper_claims(self.claims)
        )

    def _text(self) -> str:
        claims = tuple(self.claims) if isinstance(self.claims, Marks) else self.claims
        return describe("CompoundMarkov", self._fields() | {"claims": claims})


def _claims_of(claims: Any) -> Law | Marks:
    if not isinstance(claims, list | tuple | Marks):
        return admitted("claims", claims)
    if not len(claims):
        raise ValueError("claims is empty. Give a law for each matrix in D1.")
    limits.check_size("The number of claim laws", len(claims), limits.MIXTURE, "Join similar ones.")
    return Marks([admitted(f"claims[{i}]", law) for i, law in enumerate(claims)])


def _check_rates(D0: np.ndarray, D1: np.ndarray, all_claims: np.ndarray) -> None:
    refuse("D0", D0, np.eye(D0.shape[-1], dtype=bool) | (D0 >= 0), "non-negative off the diagonal")
    refuse("D1", D1, D1 >= 0, "non-negative")
    diagonal, exits = np.broadcast_arrays(np.diagonal(D0, axis1=-2, axis2=-1), all_claims.sum(-1))
    sums = D0.sum(-1) + exits
    for index, at in refused_elements(abs(sums) > SLACK * abs(diagonal), own_axes=1):
        i, is_one_law = index[-1], D1.ndim == all_claims.ndim > D0.ndim
        remedy = " If D1 lists kinds of claim and is no batch, give a list of laws too." if is_one_law else ""
        raise ValueError(
            f"{at}The rows of D0 + D1 must sum to zero, and row {i} sums to {sums[index]:.6g}. With its "
            f"other rates, D0[{i}, {i}] should be {diagonal[index] - sums[index]:.12g}.{remedy}"
        )
    for index, at in refused_elements(~reachable(D0.mT, exits[..., None, :] > 0)[..., 0, :], own_axes=1):
        raise ValueError(
            f"{at}The chain never claims from phase {index[-1]}: give it, or a phase that it leads to, "
            "a rate in D1."
        )


def with_one_long_run(model: CompoundMarkov) -> CompoundMarkov:
    """The model, for results that need one loading.

    A chain with several is refused, or NaN if it is traced.
    """
    if model.initial is None:
        return model
    if is_traced(model.D0, model.D1):
        return model._unchecked(**model._fields() | {"D0": nan_unless(model._has_one_long_run(), model.D0)})
    if not model._has_one_long_run():
        raise ValueError(
            "The chain has groups of phases that it never leaves, each with a loading of its own. Make a "
            "model of each group, and average the results."
        )
    return model


def side_by_side(lines: Sequence[Model], is_valid: Array | bool) -> CompoundMarkov:
    """Independent steady lines with phase-type waits, as one chain on the tuples of their phases."""
    laws = [law for line in lines for law in laws_of(line.claims)]
    remedy = "Join some lines, lower their orders, or use phjax.aggregate, which has no such limit."
    limits.check_size("Outside aggregate, the number of claim laws", len(laws), limits.MIXTURE, remedy)
    order = math.prod(line._order for line in lines)
    limits.check_size(
        "Outside aggregate, the product of the lines' orders", order, limits.MODEL_ORDER, remedy
    )
    D0, D1, initial = _kronecker_sum([line._with_claims(None) for line in lines], is_valid)
    return CompoundMarkov._unchecked(D0=D0, D1=D1, claims=Marks(laws), initial=initial)


@on_either_engine
def _kronecker_sum(lines: Sequence[Model], is_valid: Array) -> tuple[Array, Array, Array]:
    T, marks, entry = xp.zeros((1, 1)), xp.zeros((0, 1, 1)), xp.ones(1)
    for line in lines:
        chain = line._arrivals()
        before, own = np.eye(len(T)), np.eye(len(chain.T))
        T, entry = xp.kron(T, own) + xp.kron(before, chain.T), xp.kron(entry, chain.entry)
        marks = xp.concatenate([xp.kron(marks, own[None]), xp.kron(before[None], chain.by_mark)])
    return nan_unless(is_valid, T), marks, entry
