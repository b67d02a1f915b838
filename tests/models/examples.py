"""The models that these tests share, so that they also share compiled code."""

import numpy as np

import phjax as ph
from tests import arrival_oracles, catalogue

TAKING_A_MODEL = [name for name in catalogue.FUNCTIONS if "model" in catalogue.arguments_of(name)]
RENEWAL_ALONE = {"aggregate.f_star", "ruin.scale_function", "shot_noise.var_monte_carlo"}

ERLANG, LARGE = ph.erlang(2, 2.0), ph.exponential(0.5)
YIELDS = ph.Curve([0.0, 1.0, 2.0, 4.0], [-0.05, 0.0, 0.25, 0.04])
SEASONS = ph.Curve([0.0, 0.25, 0.75], [12.0, 0.0, 9.0], period=1.0)
SEASONAL = ph.CompoundPoisson(SEASONS, ERLANG, mixing=0.3)
# A storm may also end with a claim, so the second mark has no rank of one and no diagonal form.
D0 = np.array([[-5.0, 1.0], [2.0, -15.0]])
MARKS = np.array([[[3.5, 0.5], [0.0, 0.0]], [[0.0, 0.0], [1.0, 12.0]]])
ENTRY = arrival_oracles.stationary(D0 + MARKS.sum(0))
STORMS = ph.CompoundMarkov(D0, MARKS, [ERLANG, LARGE])


def erlang_transform(s):
    return (1 + s / 2) ** -2


def large_transform(s):
    return 1 / (1 + 2 * s)


def storms_transform(t, delta, entry=ENTRY):
    return arrival_oracles.markov_transform(entry, D0, MARKS, [erlang_transform, large_transform], t, delta)


def as_markov(model):
    wait = model.wait
    return ph.CompoundMarkov(wait.T, np.outer(wait.exit_rates, wait.alpha), model.claims, wait.alpha)
