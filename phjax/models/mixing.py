"""A gamma factor on Poisson rates, with a mean of 1. `mixing` is its coefficient of variation, or None."""

from jax import Array

from phjax._core.arguments import NON_NEGATIVE, Numeric, is_traced, parameter
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.namespace import xp
from phjax._numerics.special import exprel, log1p_ratio

_MIXING = NON_NEGATIVE.likely_percent_from(10)  # a factor that varies so much is all but always zero


def mixing_parameter(value: Numeric) -> Array | None:
    """None for the constant zero."""
    spread = parameter("mixing", value, _MIXING)
    return None if not is_traced(spread) and not spread.ndim and spread == 0 else spread


def mixed(logs: Array, mixing: Array | None) -> Array:
    """From a log transform without the factor, to the one with it; NaN where that diverges."""
    if mixing is None:
        return logs
    spread = -(mixing**2) * logs
    return nan_unless(spread.real > -1, logs * log1p_ratio(xp.where(spread.real > -1, spread, 0)))


def unmixed(logs: Array, mixing: Array | None) -> Array:
    """The inverse of `mixed`."""
    return logs if mixing is None else logs * exprel(-(mixing**2) * logs)


def together(logs: Array, mixing: Array | None) -> Array:
    """The log transform of the sum of lines that share the factor, from their own on the first axis."""
    return mixed(unmixed(logs, mixing).sum(0), mixing)


def log_of_the_others(whole: Array, own: Array, mixing: Array | None) -> Array:
    """log(E[Z_i exp(-sZ)] / E[Z_i exp(-s Z_i)]), from the log transforms of the total Z and of its line Z_i.

    For independent lines it is the log transform of the others. A loss in one line speaks for a large
    factor, which gives them one more power of 1 / (1 - mixing^2 unmixed).
    """
    return (whole - own) * (1 if mixing is None else 1 + mixing**2)
