"""Phase-type risk theory as jittable, differentiable JAX functions."""

from phjax import aggregate, inversion, linalg, renewal
from phjax._core.boundary import AccuracyWarning
from phjax._core.precision import enable_x64
from phjax.laws.base import Law
from phjax.laws.closure import compound, convolve, maximum, minimum, mixture, scale
from phjax.laws.discrete import DiscretePhaseType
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
from phjax.laws.phase_type import PhaseType
from phjax.model import CompoundRenewal
