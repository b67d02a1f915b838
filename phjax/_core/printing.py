"""How laws, models and fits print."""

from typing import Any

import jax
import numpy as np

from phjax._core.arguments import is_traced


def describe(name: str, fields: dict[str, Any]) -> str:
    """`name(field=value, ...)`, on one line if it fits and on a line per field otherwise."""
    parts = [labelled(f"{key}=", value) for key, value in fields.items() if value is not None]
    line = f"{name}({', '.join(parts)})"
    if "\n" not in line and len(line) <= 80:
        return line
    body = "".join(f"\n{part}," for part in parts).replace("\n", "\n    ")
    return f"{name}({body}\n)"


def text_of(part: Any) -> str:
    """A part of a larger object, which states the batch shape once for all its parts."""
    return part._text() if hasattr(type(part).__repr__, "states_the_batch") else repr(part)


def labelled(label: str, value: Any) -> str:
    if type(value) is tuple and value and all(hasattr(item, "_text") for item in value):
        items = "".join(f"\n{text_of(item)}," for item in value).replace("\n", "\n    ")
        return f"{label}[{items}\n]"
    if not isinstance(value, jax.Array | np.ndarray) or is_traced(value):
        return label + text_of(value)
    return label + np.array2string(
        np.asarray(value),
        separator=", ",
        prefix=label,
        threshold=144,
        max_line_width=120,
        formatter={"float_kind": "{:.6g}".format},
    )
