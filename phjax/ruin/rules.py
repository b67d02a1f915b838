"""The arguments that the functions of this view have in common."""

from collections.abc import Callable
from typing import Any

from phjax._core.arguments import POSITIVE
from phjax._core.boundary import public
from phjax._surplus.barrier import FAILURE
from phjax.model import markov_model


def with_premium(**rules: Any) -> Callable[..., Any]:
    shared: dict[str, Any] = {"model": markov_model, "premium": POSITIVE, "failure": FAILURE}
    return public(**shared | rules)
