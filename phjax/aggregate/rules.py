"""The arguments that the functions of this view have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core.arguments import FINITE, UP_TO_INFINITY, Requires
from phjax._core.boundary import public
from phjax.model import markov_model

_CONVERGES = Requires(
    "delta",
    "positive where t is inf, or the discounted claims have no limit",
    lambda t, delta: (t < np.inf) | (delta is not None and delta > 0),
)


def discounted(**rules: Any) -> Callable[..., Any]:
    shared: dict[str, Any] = {"model": markov_model, "t": UP_TO_INFINITY, "delta": FINITE}
    return public(_CONVERGES, **shared | rules)
