"""Which part of a user's own law is NaN, for the warning about a result that is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core.compilation import jit

_LEVELS = np.array([1e-3, 0.1, 0.5, 0.9, 1 - 1e-3, 1 - 1e-6])
_FREQUENCIES = np.array([0.01, 1, 0.3 + 3j, 0.3 + 30j])  # in units of one over the median
_MOMENTS = ("mean", "second moment", "third moment", "fourth moment")
_BY_QUADRATURE = {
    "moment": "its quadrature fails at a jump or corner, or where the tail falls slowly",
    "laplace": "its integral needs a density that is analytic, with no jump or corner",
}


def faults_of(name: str, law: Any) -> str:
    """A sentence on each fault, or "" if the law seems sound."""
    found = {part: np.isnan(np.asarray(values)) for part, values in _probed(law).items()}
    title = type(law).__name__ + (f" ({name})" if name != "self" else "")
    # The defaults rest on these two, so their faults would only repeat the cause.
    for part in ("survival function", "density"):
        if found[part].any():
            return f"The {part} of {title} is NaN within its range. Check that formula."
    faults = [
        (part, method)
        for part, method in (("quantile", "quantile"), ("sampler", "sample"))
        if found[part].any()
    ]
    faults += [(_MOMENTS[int(np.argmax(found["moments"]))], "moment")] * bool(found["moments"].any())
    faults += [("Laplace transform", "laplace")] * bool(found["transform"].any())
    return " ".join(
        f"The {part} of {title} is NaN"
        + (
            f": {_BY_QUADRATURE[method]}. Define {method} in the law."
            if method in _BY_QUADRATURE and not law._defines(method)
            else f". Check its {method} method."
        )
        for part, method in faults
    )


@jit
def _probed(law: Any) -> dict[str, Array]:
    quantiles = law._formula("quantile")(jnp.asarray(_LEVELS))
    # Where a quantile is lost, powers of ten around the others stand in.
    x = jnp.where(
        jnp.isnan(quantiles),
        jnp.nan_to_num(jnp.nanmax(quantiles), nan=1) * 10.0 ** np.arange(-2, 4),
        quantiles,
    )
    return {
        "survival function": law._formula("sf")(x),
        "density": law._formula("pdf")(x),
        "quantile": quantiles,
        "sampler": law._formula("sample")(jax.random.key(0), (64,)),
        "moments": jnp.stack([law._formula("moment")(k + 1) for k in range(len(_MOMENTS))]),
        "transform": law._transforms(_FREQUENCIES / x[2])[0],
    }
