"""Progress bars and the notice of a long compilation, for people only: nothing goes to a pipe or a log."""

import sys
import threading
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_SECONDS_BEFORE_SHOWING = 2.0


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(total: int, description: str, wanted: bool) -> Any:
    return tqdm(
        total=total,
        desc=description,
        disable=not (wanted and _is_watched()),
        delay=_SECONDS_BEFORE_SHOWING,
        leave=False,
    )


class CompileNotice:
    """A context around a call. It shows a line if the call is still compiling after a while.

    Only the outermost of nested notices is shown, and one without a title shows nothing.
    """

    def __init__(self, title: str | None) -> None:
        self._title = title
        self._timer: threading.Timer | None = None
        self._line: Any = None

    def __enter__(self) -> None:
        self._token = None if _notice.get() else _notice.set(self)

    def __exit__(self, *_: Any) -> None:
        if self._token is not None:
            _notice.reset(self._token)
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._line is not None:
            self._line.close()

    def start(self) -> None:
        with _starting:
            if self._timer is None and self._title is not None and _is_watched():
                timer = threading.Timer(_SECONDS_BEFORE_SHOWING, self._show)
                timer.daemon = True
                timer.start()
                self._timer = timer

    def _show(self) -> None:
        text = f"Compiling {self._title}, once for these shapes..."
        self._line = tqdm(desc=text, bar_format="{desc}", leave=False)


_notice: ContextVar[CompileNotice | None] = ContextVar("phjax_notice", default=None)
_starting = threading.Lock()  # the threads of one call share its notice


def compilation_begins() -> None:
    if notice := _notice.get():
        notice.start()
