"""Results with named rows and columns."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array

from phjax._core.arguments import Numeric, as_array, is_traced
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable, as_leaf

ERROR = "_error"  # the ending of a column that holds the standard errors of another
_WIDTH = 110  # characters, past which the columns go on in a new block
_MOST_PRINTED = 60  # rows
_DIGITS = 5


class Table(Immutable):
    """Named columns of numbers, with a name for each row. `table[column]` is an array.

    It prints, shows as HTML in a notebook, and passes through `jit` and `grad`. In a batch, the rows are on
    the last axis. It is no data frame, since pandas cannot hold traced numbers; `to_pandas` gives one.

    >>> ph.Table({"mean": [1.5, 20.0], "std": [0.25, 4.0]}, ["motor", "fire"])
           mean   std
    motor   1.5  0.25
    fire     20     4
    """

    _static = ("columns", "rows")
    columns: tuple[str, ...]
    rows: tuple[str, ...]
    _values: tuple[Array, ...]

    _event_ranks: ClassVar[dict[str, int]] = {"_values": 1}

    def __init__(self, columns: Mapping[str, Numeric], rows: Sequence[str]) -> None:
        if not isinstance(columns, Mapping) or not columns:
            raise TypeError(f"columns must be a dict with at least one column, got {columns!r:.80}.")
        self.columns, self.rows = tuple(map(str, columns)), tuple(map(str, rows))
        arrays = [as_array(f"columns[{name!r}]", values) for name, values in columns.items()]
        for name, array in zip(self.columns, arrays, strict=True):
            if array.shape[-1:] != (len(self.rows),):
                raise ValueError(f"The column {name!r} has shape {array.shape}, for {len(self.rows)} rows.")
        self._values = tuple(map(as_leaf, arrays))

    def __getitem__(self, index: Any) -> Any:
        """A column by its name. Any other index picks from a batch."""
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self.columns:
            raise KeyError(f"There is no column {index!r}. The columns are {', '.join(self.columns)}.")
        return self._values[self.columns.index(index)]

    def to_pandas(self) -> Any:
        """A data frame. For a batch, its index has a level for each axis."""
        try:
            import pandas  # type: ignore[import-untyped]
        except ImportError as error:
            raise ImportError("to_pandas needs pandas. Install it, or use table[column].") from error
        axes = [*map(range, self.batch_shape), self.rows]
        index = pandas.MultiIndex.from_product(axes) if self.batch_shape else list(self.rows)
        return pandas.DataFrame(
            {name: np.ravel(np.asarray(self[name])) for name in self.columns}, index=index
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Table(columns={self.columns}, rows={self.rows})"
        labels, *columns = ([_on_one_line(cell) for cell in column] for column in self._cells())
        blocks = [first := [label.ljust(max(map(len, labels))) for label in labels]]
        for column in columns:
            width = max(map(len, column)) + 2
            if blocks[-1] is not first and len(blocks[-1][0]) + width > _WIDTH:
                blocks.append(first)
            blocks[-1] = [line + cell.rjust(width) for line, cell in zip(blocks[-1], column, strict=True)]
        return "\n\n".join("\n".join(block) for block in blocks)

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align: left">{html.escape(cells[0])}</th>{rest}</tr>'

        head, *body = zip(*self._cells(), strict=True)
        rows = "".join(row(cells, "td") for cells in body)
        # In these classes a notebook does not read the dollar signs in a name as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore" style="text-align: right">'
        return f"{opening}<thead>{row(head, 'th')}</thead><tbody>{rows}</tbody></table>"

    def _cells(self) -> list[list[str]]:
        """The text by column, with its heading first. A standard error stands beside its value."""
        shape = np.shape(self._values[0])
        count = int(np.prod(shape))
        places = [np.unravel_index(i, shape) for i in range(min(count, _MOST_PRINTED))]
        # A Jacobian has the structure of a table, with more axes after the rows.
        is_plain = shape[-1:] == (len(self.rows),)

        def label(place: Any) -> str:
            index = list(map(int, place[:-1] if is_plain else place))
            return " ".join([str(index)] * bool(index) + [self.rows[place[-1]]] * is_plain)

        def texts(name: str) -> list[str]:
            values = np.asarray(self[name])
            if name + ERROR not in self.columns:
                return [_number(values[place], _DIGITS) for place in places]
            errors = np.asarray(self[name + ERROR])
            return [f"{_number(values[place], _DIGITS)} ± {_number(errors[place], 2)}" for place in places]

        shown = [
            name
            for name in self.columns
            if not (name.endswith(ERROR) and name[: -len(ERROR)] in self.columns)
        ]
        more = [f"{count - len(places):,} more rows"] * (count > len(places))
        return [
            ["", *map(label, places), *more],
            *([name, *texts(name), *["..."] * len(more)] for name in shown),
        ]


def table_of(rows: list[dict[str, Any]], names: list[str]) -> Table:
    lib = xp if is_traced(rows) else np
    return Table(
        {key: lib.stack(lib.broadcast_arrays(*(row[key] for row in rows)), -1) for key in rows[-1]}, names
    )


def _number(value: float, digits: int) -> str:
    """Amounts of money read better in full than with an exponent."""
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def _on_one_line(text: str) -> str:
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)
