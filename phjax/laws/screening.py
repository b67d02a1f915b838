"""Whether a law that is smooth by its type is so in fact."""

from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.arrays import stop_gradient
from phjax._core.engines import on_either_engine
from phjax._core.namespace import xp
from phjax._core.pytree import remembered
from phjax.laws.base import Law
from phjax.laws.marks import Marks
from phjax.laws.meshing import pieces_of
from phjax.laws.parametric import Parametric
from phjax.laws.parts import sums_from
from phjax.laws.stacks import Stacks, tabulate_all
from phjax.laws.tabulated import NARROW, Tabulated, is_nearly_constant, tabulate

MOST_SKETCHED_ATOMS = 8
# Of its position. No smooth law of a greater spread needs such a panel, and a jump draws one.
_SLIM = 1e-3
_NOISY_TAIL = 1e-6  # below it, the rounding in a formula such as 1 - cdf draws slim panels too


class Undecided(Law):
    """A law for which either method may be needed."""

    def __init__(self, law: Law) -> None:
        self.law = law

    def table(self) -> Tabulated:
        return table_of(self.law)

    def needs_table(self) -> Array:
        return xp.asarray(_verdict(self.law).any())

    def hides_corners(self) -> Array:
        return xp.asarray(_verdict(self.law)[1])

    def _valid(self) -> Array:
        return self.law._valid()

    def _why_nan(self, name: str) -> list[Cause]:
        return self.law._why_nan(name) + (self.table()._why_nan(name) if self.hides_corners() else [])


class Untabulated(Undecided):
    """A rough law with traced parameters. Each call would pay for its table, and a sketch often does."""

    def sketch(self) -> Tabulated:
        return tabulate(self.law, True).as_sketch()


def screened(law: Law, *, keeps_smooth: bool) -> Law:
    """The law itself, its table, or where only numbers that are traced could tell, `Undecided`."""
    if law._is_rough():
        return Untabulated(law) if keeps_smooth and _may_be_sketched(law) else table_of(law)
    if is_traced(without_derivatives(law)):
        return Undecided(law)
    is_narrow, has_corners = _verdict(law)
    if has_corners and not keeps_smooth:
        return table_of(law)
    return Undecided(law) if is_narrow or has_corners else law


def _may_be_sketched(law: Law) -> bool:
    if isinstance(law, Stacks | Marks) or not is_traced(without_derivatives(law)):
        return False
    parts = control.eval_shape(lambda one: one._parts(), law)
    return bool(parts.stretches) and parts.atoms.values.size <= MOST_SKETCHED_ATOMS


def _verdict(law: Law) -> Array | np.ndarray:
    if is_traced(frozen := without_derivatives(law)):
        return _screen(stop_gradient(law))
    with jax.core.eval_context():
        return remembered(frozen if is_traced(law) else law, "screen", lambda one: np.asarray(_screen(one)))


def table_of(law: Law) -> Any:
    build = tabulate_all if isinstance(law, Stacks | Marks) else tabulate
    if is_traced(law):
        return build(law)
    with jax.core.eval_context():
        return remembered(law, "table", build)


@on_either_engine
def _screen(law: Law) -> Array:
    """Whether it is nearly constant, and whether it has jumps that it does not state."""
    if isinstance(law, Stacks):
        return xp.concatenate(law.each(_screen_member)).any(0)
    if isinstance(law, Marks):
        return xp.stack([_screen_member(one) for one in law]).any(0)
    if isinstance(law, Parametric):
        return xp.array([is_nearly_constant(law), False])
    pieces = pieces_of(law._parts())
    edges, masses = pieces.panels.edges, xp.nan_to_num(pieces.panels.masses.sum(1), nan=1)
    is_slim = (edges[1:] > edges[:-1]) & (edges[1:] - edges[:-1] < _SLIM * edges[:-1])
    mean, square = (xp.sum(pieces.panels.masses * pieces.panels.points**k) for k in (1, 2))
    has_atom_at_zero = law._everywhere("sf", xp.zeros(())) < 1 - _SLIM**3
    return xp.array(
        [
            square < (1 + NARROW**2) * mean**2,
            xp.any(is_slim & (masses > 0) & (sums_from(masses)[:-1] > _NOISY_TAIL)) | has_atom_at_zero,
        ]
    )


def _screen_member(law: Law) -> Array:
    return _screen(law) if law._may_be_narrow() else xp.zeros(2, bool)
