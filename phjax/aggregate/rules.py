"""The arguments that the functions of this view have in common."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core.arguments import FINITE, UP_TO_INFINITY, Requires
from phjax._core.boundary import public
from phjax.portfolio import markov_lines

_CONVERGES = Requires(
    "delta",
    "positive where t is inf, or the discounted claims have no limit",
    lambda t, delta: (t < np.inf) | (delta is not None and delta > 0),
)


def discounted(**rules: Any) -> Callable[..., Any]:
    shared: dict[str, Any] = {"model": markov_lines, "t": UP_TO_INFINITY, "delta": FINITE}
    return public(_CONVERGES, **{name: rule for name, rule in (shared | rules).items() if rule is not None})
