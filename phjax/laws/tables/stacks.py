"""The claim laws of many lines, as one batch for each kind, and a table that pools them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array

from phjax._core import control
from phjax._core.batches import Parameter, without_batch_axes
from phjax._core.dispatch import on_either_engine
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._numerics.panels import Panels
from phjax.laws.base import Law
from phjax.laws.marks import Marks, SeveralLaws
from phjax.laws.parts import in_order
from phjax.laws.tables.law_table import LawTable, law_table
from phjax.laws.tables.tabulated import Tabulated, tabulate_any

_POINTS_AT_ONCE = 2  # each takes as much memory as the tables of all the lines


class Stacks(SeveralLaws, Law):
    """A batch of laws for each kind. It subclasses `Law` only to stand in a model."""

    _static = ("sizes",)
    sizes: tuple[int, ...]  # a law without parameters has no array that would tell

    def __init__(self, laws: Sequence[Law], sizes: Sequence[int]) -> None:
        self.laws, self.sizes = tuple(laws), tuple(sizes)

    def _own_parts(self) -> Iterator[Parameter]:
        return without_batch_axes(self)

    def each(self, function: Callable[[Law], Any]) -> list[Any]:
        """A batch of results for each kind."""
        return [
            control.map_rows(lambda pair: function(pair[0]), (law, xp.arange(size)))
            for law, size in zip(self.laws, self.sizes, strict=True)
        ]

    def members(self) -> list[Law]:
        return [
            jax.tree.map(lambda leaf, i=i: leaf[i], law)
            for law, size in zip(self.laws, self.sizes, strict=True)
            for i in range(size)
        ]


@on_either_engine
def tabulate_all(laws: Any) -> Any:
    """Tabulate each law in `Stacks` or `Marks`, or one law among them."""
    if isinstance(laws, Stacks):
        return Stacks(laws.each(tabulate_all), laws.sizes)
    return laws.mapped(tabulate_all) if isinstance(laws, Marks) else tabulate_any(laws)


class _PooledTables(Tabulated):
    """The panels of several laws laid end to end. They are not sorted, so sums run over all the nodes."""

    def above(self, x: Array) -> tuple[Array, Array]:
        points, masses = self.nodes()

        def beyond(some: Array) -> tuple[Array, Array]:
            masses_above = xp.where(points > some[:, None], masses, 0)
            return masses_above.sum(-1), masses_above @ points

        return over_points(beyond, x, points_at_once=_POINTS_AT_ONCE)

    def size_below(self, x: Array) -> Array:
        points, masses = self.nodes()
        return over_points(
            lambda some: xp.where(points <= some[:, None], masses, 0) @ points,
            x,
            points_at_once=_POINTS_AT_ONCE,
        )


def pooled(tables: Sequence[Tabulated], weights: Sequence[Array]) -> Tabulated:
    """The mixture of batches of tables. Its atoms are exact, and the rest serves to plan a lattice."""

    def flat(part: Callable[[LawTable], Array], *, weighted: bool = False) -> Array:
        arrays = [
            control.vmap(xp.multiply)(part(table), weight) if weighted else part(table)
            for table, weight in zip(tables, weights, strict=True)
        ]
        return xp.concatenate([array.reshape(-1, *array.shape[2:]) for array in arrays])

    # An empty panel leads from the last edge of one law to the first of the next.
    masses = flat(lambda p: xp.pad(p.panels.masses, ((0, 0), (0, 1), (0, 0))), weighted=True)[:-1]
    claims = xp.concatenate([control.vmap(lambda one: one.positive)(table) for table in tables])
    claims = claims * xp.concatenate(weights)
    table = law_table(
        Panels(flat(lambda p: p.panels.edges), masses),
        in_order(flat(lambda p: p.atoms.values), flat(lambda p: p.atoms.masses, weighted=True)),
        flat(lambda p: p.truncated_mass, weighted=True).sum(),
        xp.zeros(len(masses)),
        flat(lambda p: p.scale)[xp.argmax(claims)],
    )
    return _PooledTables.as_claim_law(table, xp.zeros(()), xp.zeros(1), is_smooth=False)
