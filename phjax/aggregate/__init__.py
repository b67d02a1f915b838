"""The discounted aggregate claims Z(t): the sum of X_i exp(-delta A_i) over arrivals A_i <= t."""

from phjax.aggregate.allocation import allocate
from phjax.aggregate.copulas import scenarios
from phjax.aggregate.distribution import atom, cdf, pdf, quantile, sample, sf, stop_loss, tvar
from phjax.aggregate.moments import mean, moment, normal_approximation, var
from phjax.aggregate.total import law
from phjax.aggregate.transforms import f_star, laplace, mgf, mgf_series

__all__ = [
    "allocate",
    "atom",
    "cdf",
    "f_star",
    "laplace",
    "law",
    "mean",
    "mgf",
    "mgf_series",
    "moment",
    "normal_approximation",
    "pdf",
    "quantile",
    "sample",
    "scenarios",
    "sf",
    "stop_loss",
    "tvar",
    "var",
]
