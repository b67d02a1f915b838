"""Whether a law that is smooth by its type is so in fact."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.arrays import stop_gradient
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax._core.pytree import remembered
from phjax.laws.base import Law
from phjax.laws.families.parametric import Parametric
from phjax.laws.marks import Marks
from phjax.laws.parts import sums_from
from phjax.laws.tables.meshing import table_of_parts
from phjax.laws.tables.stacks import Stacks, tabulate_all
from phjax.laws.tables.tabulated import NARROW, is_nearly_constant, tabulate

# A panel narrower than this fraction of its left edge signals a jump in the density.
_SLIM = 1e-3
_MOST_COARSE_ATOMS = 8
_NOISY_TAIL = 1e-6  # below this tail mass, the rounding in a formula such as 1 - cdf causes slim panels too


class Screening(NamedTuple):
    is_nearly_constant: Any
    has_corners: Any  # jumps or atoms that a user's law does not state

    @property
    def needs_table(self) -> Any:
        return self.is_nearly_constant | self.has_corners


def screen(law: Law) -> Screening:
    """The result is concrete unless the values of the parameters are traced."""
    if is_traced(frozen := without_derivatives(law)):
        return Screening(*_screen(stop_gradient(law)))
    with jax.core.eval_context():
        owner = frozen if is_traced(law) else law
        return remembered(owner, "screen", lambda one: Screening(*np.asarray(_screen(one))))


def suits_a_coarse_table(law: Law) -> bool:
    """A coarse lattice blurs the atoms, so it needs one law that has a density and few of them."""
    if isinstance(law, Stacks | Marks):
        return False
    parts = control.eval_shape(lambda one: one._parts(), law)
    return bool(parts.stretches) and parts.atoms.values.size <= _MOST_COARSE_ATOMS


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
    table = table_of_parts(law._parts())
    edges, masses = table.panels.edges, xp.nan_to_num(table.panels.masses.sum(1), nan=1)
    is_slim = (edges[1:] > edges[:-1]) & (edges[1:] - edges[:-1] < _SLIM * edges[:-1])
    mean, square = (xp.sum(table.panels.masses * table.panels.points**k) for k in (1, 2))
    has_atom_at_zero = law._everywhere("sf", xp.zeros(())) < 1 - _SLIM**3
    return xp.array(
        [
            square < (1 + NARROW**2) * mean**2,
            xp.any(is_slim & (masses > 0) & (sums_from(masses)[:-1] > _NOISY_TAIL)) | has_atom_at_zero,
        ]
    )


def _screen_member(law: Law) -> Array:
    return _screen(law) if law._may_be_narrow() else xp.zeros(2, bool)
