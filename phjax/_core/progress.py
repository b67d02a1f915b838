"""Progress bars, for people only: nothing is written to a pipe or a log."""

import sys
from typing import Any

from tqdm import tqdm

_SECONDS_BEFORE_SHOWING = 2.0


def progress_bar(total: int, description: str, wanted: bool) -> Any:
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        disable=not (wanted and watched),
        delay=_SECONDS_BEFORE_SHOWING,
        leave=False,
    )
