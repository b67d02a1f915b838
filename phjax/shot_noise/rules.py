"""The arguments that the functions of this view have in common."""

from collections.abc import Callable
from typing import Any

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, UP_TO_INFINITY
from phjax._core.boundary import public
from phjax._losses.moments import FAILURE
from phjax.models.base import steady_model


def decaying(**rules: Any) -> Callable[..., Any]:
    shared: dict[str, Any] = {
        "model": steady_model,
        "t": UP_TO_INFINITY,
        "decay": POSITIVE,
        "initial": NON_NEGATIVE,
        "failure": FAILURE,
    }
    return public(**shared | rules)
