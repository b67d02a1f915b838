"""Why a concrete result is NaN."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from phjax._core.alerts import AccuracyWarning, Cause, explanation, warn
from phjax._core.pytree import Immutable
from phjax._core.user_code import where_nan

_OUT_OF_RANGE = "The numbers involved are beyond the range of floating point."
_AFTER_A_STEP = (
    "A gradient step on alpha and T themselves can leave the phase-type laws. Take the step on a vector of "
    "free parameters instead, and build the law from it with phjax.from_parameters. For another law, step "
    "on the logarithms of its positive parameters."
)


def require_admitted(title: str, value: Any) -> None:
    if isinstance(value, Immutable) and not value._is_admitted():
        raise ValueError(f"{title} was given inadmissible parameters: {value!r}\n{_AFTER_A_STEP}")


def report_nan(
    title: str, reason: str, result: Any, arguments: dict[str, Any], first: tuple[int, ...] = ()
) -> None:
    """Warn about the NaNs in a concrete result, with `reason` unless an argument explains them.

    For a batch, the arguments are those at the index of the `first` NaN.
    """
    worst = max((np.isnan(np.asarray(leaf)) for leaf in jax.tree.leaves(result)), key=np.count_nonzero)
    if worst.any():
        causes = [cause for name, value in arguments.items() for cause in _why_nan(title, name, value)]
        where = f"{title} is NaN at {np.count_nonzero(worst)} of {worst.size} points"
        where += f", first at index {list(first)}." if first else "."
        warn(f"{where} {explanation(causes, reason or _OUT_OF_RANGE)}", AccuracyWarning)


def _why_nan(title: str, name: str, value: Any) -> list[Cause]:
    if isinstance(value, Immutable):
        require_admitted(title, value)
        return value._why_nan(name)
    if isinstance(value, Partial) and hasattr(value.func, "kinds"):
        return where_nan(name, value)
    if isinstance(value, tuple) and any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(value)):
        return [Cause(f"The {type(value).__name__} that it was given is NaN already.")]
    return []
