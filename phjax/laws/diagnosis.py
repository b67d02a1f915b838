"""Which part of a user's own law is NaN, for the warning about a result that is."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core.alerts import Cause
from phjax._core.compilation import jit
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp

_LEVELS = np.array([1e-3, 0.1, 0.5, 0.9, 1 - 1e-3, 1 - 1e-6])
_FREQUENCIES = np.array([0.01, 1, 0.3 + 3j, 0.3 + 30j])  # in units of one over the median
_MOMENTS = ("mean", "second moment", "third moment", "fourth moment")
STATE_THE_OUTLINE = (
    "If the law has atoms, corners or a bounded support, define outline, to return a phjax.Outline."
)
UNFITTED = "The density has more features than its panels can follow, or it disagrees with the cdf."
_BY_QUADRATURE = {
    "moment": "its quadrature fails at a jump or corner, or where the tail falls slowly",
    "laplace": "its integral needs a density that is analytic, with no jump or corner",
}


def faults_of(name: str, law: Any, base: type) -> list[Cause]:
    """The parts of a law that are NaN. `base` is the class whose defaults the law inherits."""
    title = type(law).__name__ + (f" ({name})" if name != "self" else "")

    def fault(part: str, method: str, *, is_likely: bool = True) -> Cause:
        remedy = f". Check its {method} method."
        if method in _BY_QUADRATURE and not law._defines(getattr(base, method)):
            remedy = f": {_BY_QUADRATURE[method]}. {STATE_THE_OUTLINE} Or define {method} in the law."
        return Cause(f"The {part} of {title} is NaN{remedy}", is_likely)

    # All the defaults rest on these two methods, so a fault here is the only one worth reporting.
    for part, method in (("survival function", "sf"), ("density", "pdf")):
        if _is_nan(law, method).any():
            return [Cause(f"The {part} of {title} is NaN within its range. Check that formula.")]
    parts = {"quantile": "quantile", "sampler": "sample", "Laplace transform": "laplace"}
    # Few results need a higher moment.
    lost = [
        fault(_MOMENTS[k], "moment", is_likely=k == 0) for k in np.flatnonzero(_is_nan(law, "moment"))[:1]
    ]
    return lost + [fault(part, method) for part, method in parts.items() if _is_nan(law, method).any()]


def _is_nan(law: Any, method: str) -> np.ndarray:
    try:
        return np.isnan(np.asarray(_draws(law) if method == "sample" else _probe(law, method)))
    except (TypeError, ValueError, NotImplementedError):
        # A law need not have every part, such as a density that takes complex numbers.
        return np.zeros(1, bool)


@jit
def _draws(law: Any) -> Array:
    return law._bare().sample(jax.random.key(0), (64,))


@functools.partial(on_either_engine, static_argnums=(1,))
def _probe(law: Any, method: str) -> Array:
    if method == "moment":
        return xp.stack([law._bare().moment(k + 1) for k in range(len(_MOMENTS))])
    quantiles = law._bare().quantile(xp.asarray(_LEVELS))
    if method == "quantile":
        return quantiles
    # Where a quantile is lost, powers of ten around the others stand in.
    around = xp.nan_to_num(xp.nanmax(quantiles), nan=1) * 10.0 ** np.arange(-2, 4)
    x = xp.where(xp.isnan(quantiles), around, quantiles)
    return law._transforms(_FREQUENCIES / x[2])[0] if method == "laplace" else getattr(law._bare(), method)(x)
