"""A portfolio as solvers take it: its lines stacked by kind, so that each kind compiles once."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced
from phjax._core.batches import Parameter, without_batch_axes
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax.laws.tables.stacks import Stacks
from phjax.models.base import Model
from phjax.models.counted import CompoundCount
from phjax.models.curves import Curve


class Book(Model):
    _static = ("names", "places")
    names: tuple[str, ...]
    places: tuple[int, ...]  # each line's index in the stacks laid end to end
    timings: tuple[Model, ...]  # the stacks, without their claims
    claims: Any  # `Stacks`

    @property
    def stacks(self) -> list[Model]:
        return [line._with_claims(law) for line, law in zip(self.timings, self.claims.laws, strict=True)]

    def by_stack(self, values: Array) -> list[Array]:
        return xp.split(values, np.cumsum(self.claims.sizes)[:-1])

    def by_name(self, values: Any) -> dict[str, Any]:
        """A dict by line name, from a last axis that is in the order of the stacks."""
        return {name: values[..., place] for name, place in zip(self.names, self.places, strict=True)}

    def _intensities(self) -> list[Curve | None]:
        return [line._intensity for line in self.timings]

    def _mixing_periods(self) -> list[Array]:
        return [period for line in self.timings for period in line._mixing_periods()]

    def _is_steady(self) -> bool:
        return all(line._is_steady() for line in self.timings)

    def _has_phase_type_waits(self) -> bool:
        return all(line._has_phase_type_waits() for line in self.timings)

    def _valid(self) -> Array:
        return each_line(self, lambda line: line._valid()).all()

    def _own_parts(self) -> Iterator[Parameter]:
        return without_batch_axes(self)

    def _why_nan(self, name: str) -> list[Cause]:
        laws = self.claims.members()
        return [
            cause
            for line, place in zip(self.names, self.places, strict=True)
            for cause in laws[place]._why_nan(f"claims of the line {line!r}")
        ]


def kinds_of(items: Sequence[Any], *, are_batches: bool = False) -> list[list[int]]:
    """The indexes of the pytrees, in groups that have one structure and one shape."""
    kinds: dict[Any, list[int]] = {}
    for i, item in enumerate(items):
        shapes = (np.shape(leaf)[are_batches:] for leaf in jax.tree.leaves(item))
        kinds.setdefault((jax.tree.structure(item), *shapes), []).append(i)
    return list(kinds.values())


@functools.partial(on_either_engine, static_argnums=(1,))
def _highest_total(stacks: list[CompoundCount], sizes: tuple[int, ...]) -> Array:
    def each(stack: CompoundCount, size: int) -> Array:
        return control.map_rows(lambda pair: pair[0]._support()[1], (stack, xp.arange(size)))

    return xp.concatenate(list(map(each, stacks, sizes))).sum()


def stacked(lines: dict[str, Model], mixing: Array | None = None, *, is_admitted: bool = False) -> Book:
    """If the lines share a `mixing`, each must have it as its own too."""

    def stack(*leaves: Array) -> Array:
        return xp.stack(leaves) if is_traced(leaves) else jax.device_put(np.stack(leaves))

    models = [line._as_one() for line in lines.values()]
    kinds = kinds_of(models)
    stacks = [jax.tree.map(stack, *(models[i] for i in kind)) for kind in kinds]
    sizes = tuple(map(len, kinds))
    book = Book._unchecked(
        names=tuple(lines),
        places=tuple(np.argsort(np.concatenate(kinds)).tolist()),
        timings=tuple(stack._with_claims(None) for stack in stacks),
        _shared_mixing=mixing,
        _highest=_highest_total(stacks, sizes)
        if all(isinstance(one, CompoundCount) for one in stacks)
        else None,
    )
    claims = Stacks([stack.claims for stack in stacks], sizes)
    return book._with_claims(claims, is_admitted=is_admitted)


def each_line(book: Book, function: Callable[..., Any], *columns: Array) -> Any:
    """`function(line, *entries)`, with the lines on a new first axis, in the order of the stacks."""
    results = [
        control.map_rows(lambda one: function(one[0]._under(book._interest), *one[1:]), stack)
        for stack in zip(book.stacks, *map(book.by_stack, columns), strict=True)
    ]
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *results)


def over_lines(combine: Callable[..., Array]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let a kernel for one model take a book too. `combine(results, axis=0)` joins the lines."""

    def decorate(kernel: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(kernel)
        def combined(model: Model, *args: Any, **kwargs: Any) -> Any:
            if not isinstance(model, Book):
                return kernel(model, *args, **kwargs)
            results = each_line(model, lambda line: kernel(line, *args, **kwargs))
            return jax.tree.map(functools.partial(combine, axis=0), results)

        return combined

    return decorate
