"""The arguments that the functions of this view have in common."""

from collections.abc import Callable
from typing import Any

from phjax._core.arguments import POSITIVE
from phjax._core.boundary import public
from phjax._surplus.barrier import FAILURE
from phjax._surplus.terms import INSTEAD
from phjax.models.routing import surplus_model, with_routed_claims

GIVEN_RUIN_FAILURE = f"{FAILURE} With other claims, ruin itself must have a probability above about 1e-5."
INVERSION_FAILURE = (
    "The method missed its tolerance: the time of ruin may be too sharply defined, the claims nearly "
    "constant, the target probability too small, or the interest minute and the premium short of the claims."
)


def with_premium(**rules: Any) -> Callable[..., Any]:
    shared: dict[str, Any] = {
        "model": surplus_model,
        "premium": POSITIVE,
        "failure": FAILURE,
        "instead": INSTEAD,
    }
    return lambda kernel: public(**shared | rules)(with_routed_claims(kernel))
