"""Phase-type risk theory as jittable, differentiable JAX functions."""

from phjax import aggregate, dividends, inversion, linalg, plot, reinsurance, renewal, ruin, shot_noise
from phjax._core.alerts import AccuracyWarning, ConvergenceWarning, FitWarning
from phjax._core.cache import enable_cache
from phjax._core.engines import engine
from phjax._core.precision import enable_x64
from phjax.aggregate.moments import Normal
from phjax.curves import Curve
from phjax.dividends.optimum import OptimalBarrier
from phjax.fitting.approximation import Approximation, approximate, match_moments
from phjax.fitting.arrival_drivers import fit_arrivals
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.bootstrap import bootstrap
from phjax.fitting.drivers import fit, fit_claims, fit_law
from phjax.fitting.likelihood import log_likelihood
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.structures import from_parameters
from phjax.laws.base import Law
from phjax.laws.closure import compound, convolve, maximum, minimum, mixture, scale
from phjax.laws.discrete import DiscretePhaseType
from phjax.laws.empirical import Empirical
from phjax.laws.families import (
    canonical,
    coxian,
    erlang,
    exponential,
    hypererlang,
    hyperexponential,
    hypoexponential,
    unicyclic,
)
from phjax.laws.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.mixed import splice
from phjax.laws.modified import layer, shift, truncate
from phjax.laws.outline import Outline
from phjax.laws.pareto import GeneralizedPareto, MatrixPareto, Pareto, Uniform
from phjax.laws.phase_type import PhaseType
from phjax.laws.scipy_laws import from_scipy
from phjax.markov import CompoundMarkov
from phjax.model import CompoundRenewal
from phjax.poisson import CompoundPoisson
from phjax.portfolio import Portfolio
from phjax.reinsurance.retention import OptimalRetention
from phjax.ruin.probabilities import RuinPaths
from phjax.shot_noise.simulation import Estimate
from phjax.storage import load, save
from phjax.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Approximation",
    "ArrivalsFit",
    "ClaimsFit",
    "CompoundMarkov",
    "CompoundPoisson",
    "CompoundRenewal",
    "ConvergenceWarning",
    "CountsFit",
    "Curve",
    "DiscretePhaseType",
    "Empirical",
    "Estimate",
    "Fit",
    "FitWarning",
    "FoldedNormal",
    "Gamma",
    "GeneralizedPareto",
    "InverseGaussian",
    "Law",
    "LogNormal",
    "Lomax",
    "MatrixPareto",
    "Normal",
    "OptimalBarrier",
    "OptimalRetention",
    "Outline",
    "Pareto",
    "PhaseType",
    "Portfolio",
    "RuinPaths",
    "Uniform",
    "Weibull",
    "aggregate",
    "approximate",
    "bootstrap",
    "canonical",
    "compound",
    "convolve",
    "coxian",
    "dividends",
    "enable_cache",
    "enable_x64",
    "engine",
    "erlang",
    "exponential",
    "fit",
    "fit_arrivals",
    "fit_claims",
    "fit_law",
    "from_parameters",
    "from_scipy",
    "hypererlang",
    "hyperexponential",
    "hypoexponential",
    "inversion",
    "layer",
    "linalg",
    "load",
    "log_likelihood",
    "match_moments",
    "maximum",
    "minimum",
    "mixture",
    "plot",
    "reinsurance",
    "renewal",
    "ruin",
    "save",
    "scale",
    "shift",
    "shot_noise",
    "splice",
    "sweep",
    "truncate",
    "unicyclic",
]
