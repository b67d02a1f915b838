"""Phase-type risk theory as jittable, differentiable JAX functions."""

from phjax import (
    aggregate,
    dividends,
    inversion,
    linalg,
    plot,
    pricing,
    reinsurance,
    renewal,
    ruin,
    shot_noise,
)
from phjax._core.alerts import AccuracyWarning, ConvergenceWarning, FitWarning
from phjax._core.cache import enable_cache
from phjax._core.engines import engine
from phjax._core.settings import enable_x64
from phjax._core.table import Table
from phjax.aggregate.moments import Normal
from phjax.aggregate.sums import compound, convolve
from phjax.dividends.optimum import OptimalBarrier
from phjax.fitting.api import fit, fit_law
from phjax.fitting.approximation import Approximation, approximate, match_moments
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.bootstrap import bootstrap
from phjax.fitting.dated_claims import fit_arrivals, fit_claims
from phjax.fitting.likelihood import log_likelihood
from phjax.fitting.phase_type.structures import from_parameters
from phjax.fitting.results import ClaimsFit, Fit
from phjax.laws.base import Law
from phjax.laws.discrete import DiscretePhaseType
from phjax.laws.families.burr import Burr
from phjax.laws.families.damage_ratios import MBBEFD, Beta
from phjax.laws.families.empirical import Empirical
from phjax.laws.families.heavy_tailed import LogNormal, Lomax, Weibull
from phjax.laws.families.light_tailed import FoldedNormal, Gamma, InverseGaussian
from phjax.laws.families.named_phase_types import (
    canonical,
    coxian,
    erlang,
    exponential,
    hypererlang,
    hyperexponential,
    hypoexponential,
    unicyclic,
)
from phjax.laws.families.pareto import GeneralizedPareto, MatrixPareto, Pareto, Uniform
from phjax.laws.families.scipy_laws import from_scipy
from phjax.laws.operations.closure import maximum, minimum, mixture, scale
from phjax.laws.operations.mixed import splice
from phjax.laws.operations.modified import layer, shift, truncate
from phjax.laws.operations.pooled import pool
from phjax.laws.outline import Outline
from phjax.laws.phase_type import PhaseType
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.curves import Curve
from phjax.models.markov import CompoundMarkov
from phjax.models.poisson import CompoundPoisson
from phjax.models.portfolio import Portfolio
from phjax.models.scenarios import Scenarios
from phjax.reinsurance.retention import OptimalRetention
from phjax.ruin.probabilities import RuinPaths
from phjax.shot_noise.simulation import Estimate
from phjax.storage import load, save
from phjax.summaries import summary
from phjax.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "MBBEFD",
    "AccuracyWarning",
    "Approximation",
    "ArrivalsFit",
    "Beta",
    "Burr",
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
    "Scenarios",
    "Table",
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
    "pool",
    "pricing",
    "reinsurance",
    "renewal",
    "ruin",
    "save",
    "scale",
    "shift",
    "shot_noise",
    "splice",
    "summary",
    "sweep",
    "truncate",
    "unicyclic",
]
