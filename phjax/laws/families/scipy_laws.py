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
from phjax.laws.families.burr import Burr
from phjax.laws.families.damage_ratios import Beta
from phjax.laws.families.empirical import Empirical
from phjax.laws.families.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.families.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.families.named_phase_types import exponential
from phjax.laws.families.pareto import GeneralizedPareto, Pareto, Uniform
from phjax.laws.operations.closure import mixture
from phjax.laws.operations.closure import scale as scaled
from phjax.laws.operations.modified import shift, truncate

# A reading of a random variable is taken only if it has SciPy's own quantiles.
_LEVELS, _SAME_QUANTILE = np.array([0.001, 0.1, 0.5, 0.9, 0.999]), 1e-8
_NEGLIGIBLE = 1e-20  # a tail of a discrete law with a smaller chance is left out
_LENGTHS = (2**10, 2**15, 2**22)  # of the lists of its values that are tried

# From SciPy's scale and then its shapes, at a location of zero.
_FAMILIES: dict[str, Callable[..., Law]] = {
    "beta": lambda scale, a, b: Beta(a, b, scale),
    "burr12": lambda scale, c, d: Burr(c, d, scale),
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

    The latter are such as `scipy.stats.Uniform`, `exp(Normal())`, `Mixture` and `make_distribution`'s. A
    discrete law becomes an `Empirical`, without the values in either tail whose chance is below rounding.

    >>> import scipy.stats
    >>> ph.from_scipy(scipy.stats.gamma(2.0, scale=4.0))
    Gamma(shape=2, rate=0.25)
    """
    if _is_discrete(frozen):
        return _from_discrete(frozen)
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


def _is_discrete(frozen: Any) -> bool:
    if not type(frozen).__module__.startswith("scipy."):
        return False
    kinds = {kind.__name__ for kind in type(getattr(frozen, "dist", frozen)).__mro__}
    has_parameters = hasattr(frozen, "dist") or not isinstance(frozen, scipy.stats.rv_discrete)
    return hasattr(frozen, "xk") or (has_parameters and bool(kinds & {"rv_discrete", "DiscreteDistribution"}))


def _from_discrete(frozen: Any) -> Law:
    low, high = frozen.support()
    if np.ndim(low) or np.isnan(low):
        raise ValueError("A discrete law must have single, valid numbers as its parameters.")
    if low < 0:
        raise ValueError(f"The law starts at {low}, and neither a count nor a claim can be negative.")
    if hasattr(listed := getattr(frozen, "dist", frozen), "xk"):
        return Empirical(listed.xk + (low - listed.xk[0]), listed.pk)
    for size in _LENGTHS:
        values = low + np.arange(min(size, high - low + 1))
        masses = frozen.pmf(values)
        # The law's own survival function may be 1 less its cdf, which cannot tell so small a tail.
        if values[-1] == high or (masses.sum() > 1 / 2 and masses[size // 2 :].sum() < _NEGLIGIBLE):
            is_kept = (np.cumsum(masses) > _NEGLIGIBLE) & (np.cumsum(masses[::-1])[::-1] > _NEGLIGIBLE)
            return Empirical(values[is_kept], masses[is_kept])
    raise ValueError(
        f"The law reaches beyond {_LENGTHS[-1] // 2:,} values, which is the limit for a list of them."
    )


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
