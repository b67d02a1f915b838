"""The package's warnings, reported at the user's own line."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

_NOT_THE_USERS = ("phjax", "contextlib")
_muted: ContextVar[type[Warning] | None] = ContextVar("phjax_muted", default=None)


class AccuracyWarning(RuntimeWarning):
    """A method missed its tolerance, and the elements concerned are NaN."""


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped where its likelihood was still rising; its `converged` is False."""


class FitWarning(UserWarning):
    """Input looks misread, or the data are too coarse for what was asked, or speak against their fit."""


class Cause(NamedTuple):
    """A fault in an argument that can make a result NaN."""

    text: str
    is_likely: bool = True


def explanation(causes: list[Cause], otherwise: str) -> str:
    texts = [cause.text for cause in causes]
    if any(cause.is_likely for cause in causes):
        return " ".join(texts)
    return " ".join([*texts, "If this result does not need that:"] * bool(causes) + [otherwise])


@contextlib.contextmanager
def muted(category: type[Warning]) -> Iterator[None]:
    """In this thread alone, where `warnings.catch_warnings` would change the filters of all."""
    token = _muted.set(category)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    if category is _muted.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
