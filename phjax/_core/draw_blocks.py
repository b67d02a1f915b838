"""Many draws are made in blocks with keys of their own, so that the host can give each core some.

The blocks follow from the shape alone. So a key gives the same draws on any number of cores, and under `jit`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phjax._core.chunks import map_elements
from phjax._core.compilation import is_at_top_level
from phjax._core.threads import on_cores

_LARGEST_BLOCK = 65_536  # with fewer paths, more of a block's time would go to waiting for its longest


def has_blocks(arguments: dict[str, Any]) -> bool:
    return math.prod(arguments.get("shape", ())) > _LARGEST_BLOCK


def in_blocks(draw: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
    """`draw(arguments)`, whose results start with the axes of `shape`."""
    shape, total = arguments["shape"], math.prod(arguments["shape"])
    count = -(-total // _LARGEST_BLOCK)
    size, keys = -(-total // count), jax.random.split(arguments["key"], count)

    def block(key: jax.Array) -> Any:
        return draw(arguments | {"key": key, "shape": (size,)})

    def joined(blocks: Any) -> Any:
        return blocks.reshape(count * size, *blocks.shape[2:])[:total].reshape(shape + blocks.shape[2:])

    if not is_at_top_level():
        return jax.tree.map(joined, map_elements(block, keys))
    parts = on_cores(lambda key: jax.device_get(block(key)), keys)
    return jax.device_put(jax.tree.map(lambda *leaves: joined(np.stack(leaves)), *parts))
