"""A call of a public function with batches of laws or models among its arguments.

The rows go through one program, which maps the kernel for a single model. Where each needs a method of its
own, such as a fine lattice, and the values are concrete, the host makes a plain call for each instead.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import (
    POSITIVE,
    grid_shapes,
    is_traced,
    naming,
    refuse,
    refused_elements,
    without_derivatives,
)
from phjax._core.batches import Need
from phjax._core.chunks import is_wide
from phjax._core.compilation import is_at_top_level
from phjax._core.devices import beside, is_unplaced
from phjax._core.engines import calls_to_follow
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable, remembered
from phjax._core.reports import report_nan, require_admitted
from phjax._core.rows import Arguments, Rows, elementwise
from phjax._core.threads import in_portions, on_cores

# The hidden argument that holds a batch's Poisson rates, for a kernel that shares its work among them.
VOLUME = "volume"
_FEWEST_FOR_THE_CORES = 1024  # rows of a cheap kernel; with fewer, starting the threads costs more
_FEWEST_TO_TRY_TOGETHER = 8  # fewer rows save too little to pay for a program that may fail


def batches_among(arguments: Arguments) -> list[str]:
    return [name for name, value in arguments.items() if isinstance(value, Immutable) and value.batch_shape]


def rows_of(arguments: Arguments, domains: Any) -> Rows:
    keys = ["key"] if "key" in arguments else []
    return Rows(arguments, grid_shapes(arguments, domains), batches_among(arguments) + keys)


def over_cores(program: Callable[[Arguments], Any], rows: Rows, *, is_costly: bool) -> Any:
    """A compiled program of all the rows, with a portion of them on each core."""
    axis = int(np.argmax(rows.sizes))
    is_worth_it = rows.count >= (2 if is_costly else _FEWEST_FOR_THE_CORES) and rows.can_cut(axis)
    if not is_worth_it:
        return program(rows.arguments)
    return jax.device_put(
        in_portions(lambda places: program(rows.portion(axis, places)), rows.sizes[axis], axis)
    )


class BatchCall:
    """`boundary` is that of the function, and has checked all but the batches."""

    def __init__(self, boundary: Any, given: Arguments, arguments: Arguments) -> None:
        self.boundary, self.given, self.names = boundary, given, batches_among(arguments)
        shapes = grid_shapes(arguments, boundary.domains)
        self.shape = np.broadcast_shapes(*shapes.values())
        self.leading = len(arguments.get("shape", ()))
        self.arguments = arguments | {name: _compact(arguments[name]) for name in self.names}
        if boundary.draws_at_random:
            whole = np.broadcast_shapes(*(shapes[name] for name in self.names))
            self.arguments["key"] = jax.random.split(arguments["key"], whole)
        if boundary.options.shares_volumes and "model" in self.names:
            self._set_volumes_apart()
        self.rows = rows_of(self.arguments, boundary.domains)

    def result(self) -> Any:
        need = max(map(self._need_of, self.names))
        is_for_the_host = self.boundary.options.row_by_row or self._interpolates()
        if not (need or is_for_the_host) or self.boundary.draws_at_random or not self._has_values():
            result = self._together(is_screened=not need)
        elif is_for_the_host or need is Need.OWN_METHOD or not self._may_try_together():
            result = self._row_by_row()
        else:
            result = self._with_the_rest(self._together(is_screened=True))
        if not is_traced(result):
            self._report_nan(result)
        return result

    def _may_try_together(self) -> bool:
        """A NaN that is replaced later would still reach a gradient."""
        return self.rows.count >= _FEWEST_TO_TRY_TOGETHER and not is_traced(self.arguments)

    def _set_volumes_apart(self) -> None:
        if found := _remembered_if_concrete(
            self.arguments["model"], "volumes", lambda one: one._apart_from_volume()
        ):
            self.arguments["model"], volumes = found
            if not is_traced(volumes):
                refuse("rate", volumes, POSITIVE.holds(volumes), POSITIVE.expected)
            self.arguments[VOLUME] = volumes

    def _need_of(self, name: str) -> Need:
        """The most that an element of the batch may need. A concrete one that is inadmissible is refused."""
        batch, rule = self.arguments[name], self.boundary.rule_of(name)
        if is_traced(values := without_derivatives(batch)):
            return Need.OWN_METHOD
        with jax.core.eval_context():
            examine = _examination(rule, name)
            is_valid, needs = remembered(
                values if is_traced(batch) else batch, examine, lambda one: jax.device_get(examine(one))
            )
            if not is_traced(self.arguments):
                for index, _ in refused_elements(~is_valid):
                    self._admitted_row((0,) * (len(self.shape) - len(index)) + index)
        return Need(needs.max(initial=0))

    def _interpolates(self) -> bool:
        """Whether each row may take many horizons from a few, which only a plain call can."""
        interpolation = self.boundary.options.interpolation
        if not interpolation or not self._has_values() or not interpolation.has_many_horizons(self.arguments):
            return False
        return interpolation.applies(self._admitted_row((0,) * len(self.shape)))

    def _has_values(self) -> bool:
        if not self.rows.count or is_wide() or is_traced(without_derivatives(self.arguments)):
            return False
        # Inside `jit` even concrete arguments give a traced result, and a loop would be unrolled.
        return is_unplaced(without_derivatives(self.given)) and (
            is_at_top_level() or is_traced(self.arguments)
        )

    def _admitted_row(self, index: tuple[int, ...]) -> Arguments:
        with _naming(index):
            row = self.boundary.with_shortcuts(self.boundary.with_rules(self.rows.at(index), self.names))
            if not is_traced(row):
                for name in self.names:
                    require_admitted(self.boundary.title, row[name])
        return row

    def _together(self, *, is_screened: bool) -> Any:
        """All the rows in one program. An axis along which all the elements are equal is solved once."""
        result = self.boundary.solved(self.given, self.arguments, is_screened=is_screened)

        def spread(leaf: Any) -> Any:
            shape = leaf.shape[: self.leading] + self.shape + leaf.shape[self.leading + len(self.shape) :]
            return _as_jax_array((xp if is_traced(leaf) else np).broadcast_to(leaf, shape))

        return result if self.rows.shape == self.shape else beside(self.given, jax.tree.map(spread, result))

    def _row_by_row(self) -> Any:
        results = self._one_by_one(list(np.ndindex(self.rows.sizes)))
        library = xp if is_traced(results) else np
        stacked = jax.tree.map(lambda *leaves: library.stack(leaves), *results)
        return jax.tree.map(_as_jax_array, self.rows.restore(stacked, shape=self.shape))

    def _with_the_rest(self, result: jax.Array) -> jax.Array:
        """The rows with a NaN are solved again, each by a plain call."""
        values, sizes = np.array(result), self.rows.sizes
        within_a_row = tuple(axis for axis, size in enumerate(sizes) if size == 1)
        left = list(map(tuple, np.argwhere(np.isnan(values).any(within_a_row, keepdims=True)).tolist()))
        for index, found in zip(left, self._one_by_one(left) if left else [], strict=True):
            values[
                tuple(
                    slice(i, i + 1) if size > 1 else slice(None) for i, size in zip(index, sizes, strict=True)
                )
            ] = found
        return _as_jax_array(values)

    def _one_by_one(self, indexes: list[tuple[int, ...]]) -> list[Any]:
        def solved(index: tuple[int, ...]) -> Any:
            row = self._admitted_row(index)
            with _naming(index):
                result = self.boundary.solved(row, row)
            return result if is_traced(result) else jax.device_get(result)

        first, *others = indexes
        with calls_to_follow(len(others)) as ran:
            found = solved(first)
        # Threads on NumPy would only wait for each other.
        return [found, *(on_cores if is_at_top_level() and ran.compiled else map)(solved, others)]

    def _report_nan(self, result: Any) -> None:
        """The first row with a NaN gives the reason. It may raise, as a single model would have."""
        for leaf in jax.tree.leaves(result):
            for index, _ in refused_elements(np.isnan(np.asarray(leaf))):
                cell = index[self.leading : self.leading + len(self.shape)]
                row = tuple(i if size > 1 else 0 for i, size in zip(cell, self.rows.sizes, strict=True))
                failure = self.boundary.options.failure
                report_nan(self.boundary.title, failure, result, self._admitted_row(row), first=cell)
                return


def _compact(batch: Immutable) -> Immutable:
    return _remembered_if_concrete(batch, "compact", lambda one: one._compact())


def _remembered_if_concrete(batch: Immutable, key: str, compute: Callable[[Any], Any]) -> Any:
    """What is computed from a traced batch may belong to an inner trace, and must not outlive that."""
    return compute(batch) if is_traced(batch) else remembered(batch, key, compute)


@functools.cache
def _examination(rule: Callable[[str, Any], Any], name: str) -> Callable[[Immutable], Any]:
    def examine(element: Immutable) -> Any:
        admitted = rule(name, element)
        return admitted._valid(), admitted._need()

    return elementwise(examine)


def _as_jax_array(leaf: Any) -> Any:
    with jax.core.eval_context():
        return leaf if is_traced(leaf) else jax.device_put(leaf)


@contextlib.contextmanager
def _naming(index: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{naming(index)}{error}") from None
