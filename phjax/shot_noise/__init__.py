"""The shot noise S(t): `initial` and every claim so far, each decaying exponentially since it came."""

from phjax.shot_noise.distribution import cdf, quantile
from phjax.shot_noise.moments import mean, moment, moment_transform, var
from phjax.shot_noise.simulation import sample, var_monte_carlo

__all__ = ["cdf", "mean", "moment", "moment_transform", "quantile", "sample", "var", "var_monte_carlo"]
