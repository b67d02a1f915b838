"""A sample call for every public function. A name that is in no list here fails the contract."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph
from tests.helpers import CLAIMS, MODEL, WAIT, poisson
from tests.signatures import public_objects

KEY = jax.random.key(0)
COUNT = ph.DiscretePhaseType([0.6, 0.4], [[0.2, 0.3], [0.1, 0.5]])
A, B = np.array([[-2.0, 0.5], [0.3, -1.0]]), np.array([[-0.7, 0.2], [0.4, -3.0]])


class Rayleigh(ph.Law):
    """A user's law, with nothing but what it must define."""

    def __init__(self, scale):
        self.scale = scale

    def logpdf(self, x):
        return jnp.log(x / self.scale**2) + self.logsf(x)

    def logsf(self, x):
        return -((x / self.scale) ** 2) / 2


class Capped(ph.Law):
    """A user's law with an atom: an exponential one under a limit."""

    def __init__(self, cap):
        self.cap = cap

    def outline(self):
        return ph.Outline(highest=self.cap, atoms=[self.cap], masses=[jnp.exp(-self.cap)])

    def logpdf(self, x):
        return -x

    def logsf(self, x):
        return -x


def fading(x):
    return jnp.exp(-0.3 * x)


def pole(s):
    return 1 / (s + 1) ** 2


def product(surplus, deficit):
    return surplus * deficit


def spread_less_profit(net, premium):
    return ph.aggregate.var(net, t=1.0) / 4 + ph.aggregate.mean(net, t=1.0) - premium


LAYER = ph.reinsurance.Layer(
    retention=0.5, limit=2.1, share=0.7, aggregate_deductible=0.4, reinstatement_rates=[0.6]
)
# The value of each argument, by its name.
VALUES = {
    "model": MODEL,
    "portfolio": ph.Portfolio(
        {"b": poisson(0.7, ph.exponential(0.6)), "a": poisson(2.0, ph.exponential(1.5))}
    ),
    "t": 1.5,
    "delta": 0.1,
    "premium": 1.4,
    "u": 1.2,
    "b": 3.0,
    "y": 0.6,
    "z": 0.8,
    "x": 1.7,
    "s": 0.3,
    "p": 0.9,
    "retention": 1.1,
    "k": 2,
    "order": 3,
    "decay": 0.6,
    "initial": 0.4,
    "theta": 0.8,
    "key": KEY,
    "shape": (3,),
    "draws": 100,
    "penalty": product,
    "f": fading,
    "F": pole,
    "A": A,
    "B": B,
    "R": -A,
    "row": np.array([0.2, 0.8]),
    "column": np.array([1.0, 2.0]),
    "n": 3,
    "rates": np.array([1.0, 2.5]),
    "probs": np.array([0.4, 0.6]),
    "alpha": np.array([0.4, 0.6]),
    "shapes": None,
    "continue_probs": np.array([0.7]),
    "feedback": 0.3,
    "law": CLAIMS,
    "factor": 2.0,
    "amount": 0.7,
    "attachment": 0.4,
    "limit": 2.2,
    "share": 0.7,
    "loading": 0.4,
    "cap": 1.9,
    "body": CLAIMS,
    "tail": ph.Pareto(2.5, 1.1),
    "threshold": 1.3,
    "tail_probability": 0.2,
    "count": COUNT,
    "laws": (WAIT, CLAIMS),
    "parameters": np.array([0.5, 0.8, 0.1, 0.7]),
    "data": np.array([0.5, 1.0, 2.5]),
    "shift": 0.3,
    "distortion": ph.pricing.wang(0.3),
    "family": ph.pricing.dual,
    "price": 1.2,
    "assets": 5.5,
    "layer": LAYER,
    "correlation": 0.3,
    "degrees": 5.0,
}
# Observed claims compile fastest under a treaty.
OBSERVED = ph.CompoundRenewal(WAIT, ph.Empirical([0.3, 1.6, 4.0], [6, 3, 1]))
SPECIAL = {
    "exponential": {"rate": 2.0},
    "erlang": {"rate": 2.0},
    "ruin.running_cost": {"cost": fading},
    "reinsurance.premium": {"model": OBSERVED, "reinstatement_rate": 0.5},
    "reinsurance.optimal_retention": {"model": OBSERVED, "objective": spread_less_profit},
    "reinsurance.quote": {"layers": [LAYER]},
    "reinsurance.scenarios": {"layers": [LAYER], "premiums": np.array([0.8])},
    "pricing.proportional_hazard": {"power": 0.7},
    "pricing.dual": {"power": 1.7},
    "pricing.cost_of_capital": {"rate": 0.1},
    "pricing.allocate": {"delta": 0.0},
    "pool": {"laws": ph.Gamma([1.5, 2.5], 1.2)},
    "summary": {"thing": MODEL},
    "ruin.probability": {"horizon": 4.0},
    "ruin.simulate": {"horizon": 4.0},
    "ruin.scale_function": {"model": poisson(1.0, CLAIMS)},
    "ruin.required_capital": {"p": 0.05},
    "ruin.required_premium": {"p": 0.05},
    "dividends.optimal_barrier": {"premium": 2.0, "objective": "net"},
    "truncate": {"lower": 0.3, "upper": 2.5},
    "hypererlang": {"shapes": (1, 2)},
    "log_likelihood": {"censored": np.array([False, True, False]), "resolution": 0.1, "truncated_at": 0.2},
}
HOST_SIDE = {
    "approximate", "bootstrap", "enable_cache", "enable_x64", "engine", "fit", "fit_claims", "fit_law",
    "from_scipy", "fit_arrivals", "load", "match_moments", "save", "sweep",
    *(f"plot.{name}" for name in ph.plot.__all__),
}  # fmt: skip
# These compose other public functions, or build a law or a model, and so have no rules of their own.
COMPOSED = {
    "aggregate.allocate", "aggregate.law", "aggregate.scenarios", "pricing.allocate", "reinsurance.quote",
    "reinsurance.recoveries", "reinsurance.scenarios",
}  # fmt: skip
BUILDERS = {
    "reinsurance.ceded", "reinsurance.retained", "pricing.wang", "pricing.proportional_hazard",
    "pricing.dual", "pricing.tvar", "pricing.cost_of_capital",
}  # fmt: skip
# A table's own numbers depend on where its panels fell, so a total is judged by what it says.
TOTALS = {"aggregate.law", "reinsurance.recoveries"}
SIMULATIONS = {
    "aggregate.sample",
    "dividends.simulate",
    "reinsurance.scenarios",
    "ruin.simulate",
    "shot_noise.sample",
    "shot_noise.var_monte_carlo",
}
LAWS = {
    "PhaseType": CLAIMS,
    "Gamma": ph.Gamma(1.7, 1.3),
    "InverseGaussian": ph.InverseGaussian(1.2, 2.0),
    "FoldedNormal": ph.FoldedNormal(0.7, 0.9),
    "LogNormal": ph.LogNormal(-0.2, 0.8),
    "Weibull": ph.Weibull(1.4, 1.1),
    "Lomax": ph.Lomax(3.5, 2.0),
    "Burr": ph.Burr(1.6, 2.4, 2.0),
    "Law": Rayleigh(0.9),
}
ROUGH_LAWS = {
    "Empirical": ph.Empirical([2.5, 0.0, 0.5], [4, 1, 5]),
    "Uniform": ph.Uniform(0.3, 2.5),
    "Pareto": ph.Pareto(4.5, 0.3),
    "GeneralizedPareto": ph.GeneralizedPareto(-1.5, 4.0, 0.2),
    "MatrixPareto": ph.MatrixPareto([0.6, 0.4], [[-5.0, 2.0], [0.5, -2.2]], 2.0),
    "Beta": ph.Beta(0.7, 2.5, 4.0),
    "MBBEFD": ph.MBBEFD(0.5, 20.0, 3.0),
}


FUNCTIONS = {
    name: value for name, value in public_objects() if not inspect.isclass(value) and name not in HOST_SIDE
}


def arguments_of(name):
    parameters = inspect.signature(FUNCTIONS[name]).parameters
    return {key: VALUES[key] for key in parameters if key in VALUES} | SPECIAL.get(name, {})


def call(name, arguments):
    if name in ("convolve", "minimum", "maximum"):
        return FUNCTIONS[name](*arguments["laws"])
    result = FUNCTIONS[name](**arguments)
    return (result.sf(1.0), result.limited_mean(2.5)) if name in TOTALS else result
