"""The laws of `scipy.stats` that phjax has too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core.devices import builder
from phjax.laws.base import Law
from phjax.laws.families import exponential
from phjax.laws.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.modified import shift, truncate
from phjax.laws.pareto import GeneralizedPareto, Pareto, Uniform

# From SciPy's scale and then its shapes, at a location of zero.
_FAMILIES: dict[str, Callable[..., Law]] = {
    "chi2": lambda scale, df: Gamma(df / 2, 1 / (2 * scale)),
    "erlang": lambda scale, a: Gamma(a, 1 / scale),
    "expon": lambda scale: exponential(1 / scale),
    "foldnorm": lambda scale, c: FoldedNormal(c * scale, scale),
    "gamma": lambda scale, a: Gamma(a, 1 / scale),
    "genpareto": lambda scale, c: GeneralizedPareto(c, scale),
    "halfnorm": lambda scale: FoldedNormal(0.0, scale),
    "invgauss": lambda scale, mu: InverseGaussian(mu * scale, scale),
    "lognorm": lambda scale, s: LogNormal(math.log(scale), s),
    "lomax": lambda scale, c: Lomax(c, scale),
    "pareto": lambda scale, b: Pareto(b, scale),
    "rayleigh": lambda scale: Weibull(2.0, math.sqrt(2) * scale),
    "truncexpon": lambda scale, b: truncate(exponential(1 / scale), upper=b * scale),
    "uniform": lambda scale: Uniform(0.0, scale),
    "wald": lambda scale: InverseGaussian(scale, scale),
    "weibull_min": lambda scale, c: Weibull(c, scale),
}


@builder
def from_scipy(frozen: Any) -> Law:
    """The phjax law for a frozen `scipy.stats` law, with its `loc` and `scale`.

    >>> import scipy.stats
    >>> ph.from_scipy(scipy.stats.gamma(2.0, scale=4.0))
    Gamma(shape=2, rate=0.25)
    """
    family = getattr(frozen, "dist", None)
    if not all(hasattr(frozen, name) for name in ("args", "kwds")) or not type(family).__module__.startswith(
        "scipy."
    ):
        raise TypeError(
            f"frozen must be a scipy.stats law with its parameters, "
            f"such as scipy.stats.gamma(2.0), got {frozen!r:.80}."
        )
    name = getattr(family, "name", None)
    if name not in _FAMILIES:
        raise ValueError(
            f"phjax has no law for scipy.stats.{name}. "
            f"It has {', '.join(_FAMILIES)}. For another, subclass phjax.Law."
        )
    names = [*(getattr(family, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if any(np.ndim(value) for value in given.values()):
        raise ValueError(
            f"frozen must have single numbers as parameters, got {given}. For a batch of laws use jax.vmap."
        )
    *shapes, location, scale = (float(given[key]) for key in names)
    if not scale > 0:
        raise ValueError(f"scale must be positive, got scale = {scale}.")
    if name == "pareto" and location:
        # SciPy's own fit gives a negative location, with a support that still starts above zero.
        name, location = "lomax", location + scale
    if not location >= 0:
        raise ValueError(f"The law starts at {location}, and a claim cannot be negative. Fit it with floc=0.")
    if name == "genpareto":
        return GeneralizedPareto(shapes[0], scale, location)
    if name == "uniform":
        return Uniform(location, location + scale)
    law = _FAMILIES[name](scale, *shapes)
    return shift(law, location) if location else law
