"""The laws of `scipy.stats` that phjax has too."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from phjax._core.arguments import as_array, refuse, refused_elements
from phjax._core.devices import builder
from phjax.laws.base import Law
from phjax.laws.families.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.families.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.families.named_phase_types import exponential
from phjax.laws.families.pareto import GeneralizedPareto, Pareto, Uniform
from phjax.laws.operations.closure import mixture
from phjax.laws.operations.closure import scale as scaled
from phjax.laws.operations.modified import shift, truncate

# A reading of a random variable is taken only if it has SciPy's own quantiles.
_LEVELS, _SAME_QUANTILE = np.array([0.001, 0.1, 0.5, 0.9, 0.999]), 1e-8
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
    "lognorm": lambda scale, s: LogNormal(np.log(scale), s),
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
    """The phjax law for a frozen `scipy.stats` law, with its `loc` and `scale`, or for a random variable.

    The latter are such as `scipy.stats.Uniform`, `exp(Normal())`, `Mixture` and `make_distribution`'s.

    >>> import scipy.stats
    >>> ph.from_scipy(scipy.stats.gamma(2.0, scale=4.0))
    Gamma(shape=2, rate=0.25)
    """
    if type(frozen).__module__.startswith("scipy.") and hasattr(frozen, "iccdf"):
        return _from_random_variable(frozen)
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
    *shapes, location, scale = (as_array(key, given[key]) for key in names)
    refuse("scale", scale, scale > 0, "positive")
    if name == "pareto" and location.any():
        # SciPy's own fit gives a negative location, with a support that still starts above zero.
        name, location = "lomax", location + scale
    for i, at in refused_elements(~(location >= 0)):
        raise ValueError(
            f"{at}The law starts at {location[i]}, and a claim cannot be negative. Fit it with floc=0."
        )
    if name == "genpareto":
        return GeneralizedPareto(shapes[0], scale, location)
    if name == "uniform":
        return Uniform(location, location + scale)
    law = _FAMILIES[name](scale, *shapes)
    return shift(law, location) if location.ndim or location else law


def _from_random_variable(variable: Any) -> Law:
    """For the random variables of SciPy 1.15 on, whose family is not public and must be inferred."""
    if hasattr(variable, "components"):
        return mixture(variable.weights, [_from_random_variable(one) for one in variable.components])
    if any(np.ndim(end) for end in variable.support()):
        raise ValueError(
            f"frozen must have single numbers as parameters, got {variable}. For a batch, pass a frozen law."
        )
    expected = np.asarray(variable.icdf(_LEVELS), float)
    for reading in _readings(variable):
        with contextlib.suppress(ValueError):
            if np.allclose((law := reading()).quantile(_LEVELS), expected, rtol=_SAME_QUANTILE, atol=0):
                return law
    raise ValueError(
        f"phjax has no law for {variable}. It has Uniform, exp(Normal), abs(Normal), and make_distribution "
        f"of {', '.join(_FAMILIES)}; each may be scaled and shifted, or truncated, and then mixed. "
        "For another, subclass phjax.Law."
    )


def _readings(variable: Any) -> Iterator[Callable[[], Law]]:
    """The laws that its name and its attributes may stand for."""
    text, (low, high) = str(variable).lower(), map(float, variable.support())

    def attribute(name: str, otherwise: float = np.nan) -> float:
        try:
            return float(getattr(variable, name))
        except (AttributeError, KeyError):  # a transformed variable raises the second
            return otherwise

    mu, sigma, location, factor = map(attribute, ["mu", "sigma", "loc", "scale"], [0, 1, 0, 1])

    def named(name: str) -> Law:
        family = getattr(scipy.stats, name)
        shapes = (family.shapes or "").replace(",", " ").split()
        return from_scipy(family(*map(attribute, shapes), loc=location, scale=factor))

    def moved(law: Law) -> Law:
        return shift(scaled(law, factor), location) if location else scaled(law, factor)

    def truncated(reading: Callable[[], Law]) -> Law:
        return truncate(reading(), low, high)

    plain: list[Callable[[], Law]] = [functools.partial(named, name) for name in _FAMILIES]
    if "normal" in text:
        plain = [lambda: moved(LogNormal(mu, sigma)), lambda: moved(FoldedNormal(abs(mu), sigma)), *plain]
    if "uniform" in text:
        yield lambda: Uniform(low, high)
    for reading in plain:
        yield functools.partial(truncated, reading) if "truncate(" in text else reading
