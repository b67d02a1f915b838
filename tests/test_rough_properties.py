"""Seeded properties over random claim laws of every kind, nested ones too.

PHJAX_PROPERTY_SCALE multiplies the number of examples. Simulation here is NumPy's, and shares no code
with the laws.
"""

import os
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import INF

pytestmark = pytest.mark.thorough

SCALE = int(os.environ.get("PHJAX_PROPERTY_SCALE", "1"))
LEVELS = np.array([0.3, 0.9, 0.995])
PATHS, RARE = 10_000, 1e-7  # the second is the level of each comparison with simulation


class Drawn(NamedTuple):
    law: ph.Law
    sample: object  # from a generator and a size


def frozen(law, scipy_law):
    return Drawn(law, lambda rng, size: scipy_law.rvs(size, random_state=rng))


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gamma(rng):
    shape = spread(rng, 0.2, 50)
    return frozen(ph.Gamma(shape, shape), stats.gamma(shape, scale=1 / shape))


def lognormal(rng):
    sigma = spread(rng, 0.1, 2)
    return frozen(ph.LogNormal(0.0, sigma), stats.lognorm(sigma))


def generalized_pareto(rng):
    shape, location = rng.uniform(-1.2, 0.8), rng.choice([0, rng.uniform(0, 2)])
    return frozen(ph.GeneralizedPareto(shape, 1.0, location), stats.genpareto(shape, location))


def pareto(rng):
    shape = spread(rng, 1.2, 6)
    return frozen(ph.Pareto(shape, 0.5), stats.pareto(shape, scale=0.5))


def uniform(rng):
    low, width = rng.uniform(0, 2), spread(rng, 0.05, 3)
    return frozen(ph.Uniform(low, low + width), stats.uniform(low, width))


def empirical(rng):
    values, weights = rng.lognormal(size=6).round(rng.choice([0, 1, 9])) + 1, rng.dirichlet(np.full(6, 0.7))
    return Drawn(ph.Empirical(values, weights), lambda rng, size: rng.choice(values, size, p=weights))


def matrix_pareto(rng):
    first, second = spread(rng, 1.3, 4), spread(rng, 2, 20)
    law = ph.MatrixPareto([1.0, 0.0], [[-first, first], [0, -second]], 1.0)
    return Drawn(
        law, lambda rng, size: np.expm1(rng.exponential(1 / first, size) + rng.exponential(1 / second, size))
    )


def point_of(rng, drawn, low, high):
    return float(np.quantile(drawn.sample(rng, 500), rng.uniform(low, high)))


def given(drawn, low, high):
    def sample(rng, size):
        kept = np.zeros(0)
        while len(kept) < size:
            fresh = drawn.sample(rng, 2 * size + 100)
            kept = np.append(kept, fresh[(fresh > low) & (fresh <= high)])
        return kept[:size]

    return sample


def layer(inner):
    def build(rng):
        drawn = inner(rng)
        attachment, limit = rng.choice([0, point_of(rng, drawn, 0, 0.8) * 0.9]), spread(rng, 0.3, 10)
        return Drawn(
            ph.layer(drawn.law, attachment, limit),
            lambda rng, size: np.clip(drawn.sample(rng, size) - attachment, 0, limit),
        )

    return build


def shifted_truncation(inner):
    def build(rng):
        drawn, amount = inner(rng), rng.uniform(0, 2)
        ends = point_of(rng, drawn, 0, 0.3), rng.choice([INF, point_of(rng, drawn, 0.7, 1)])
        return Drawn(
            ph.shift(ph.truncate(drawn.law, *ends), amount),
            lambda rng, size: given(drawn, *ends)(rng, size) + amount,
        )

    return build


def either(share, first, second):
    return lambda rng, size: np.where(rng.random(size) < share, first(rng, size), second(rng, size))


def mixture(*inner):
    def build(rng):
        (first, second), share = (kind(rng) for kind in inner), rng.uniform(0.05, 0.95)
        return Drawn(
            ph.mixture([share, 1 - share], [first.law, second.law]),
            either(share, first.sample, second.sample),
        )

    return build


def splice(inner):
    def build(rng):
        body, share, shape = inner(rng), spread(rng, 0.01, 0.3), rng.uniform(0, 0.7)
        threshold = point_of(rng, body, 0.6, 0.98)
        tail = frozen(ph.GeneralizedPareto(shape, 1.0, threshold), stats.genpareto(shape, threshold))
        return Drawn(
            ph.splice(body.law, tail.law, threshold, share),
            either(share, tail.sample, given(body, -1, threshold)),
        )

    return build


KINDS = {
    "generalized Pareto": generalized_pareto,
    "empirical": empirical,
    "matrix-Pareto": matrix_pareto,
    "shifted truncation": shifted_truncation(gamma),
    "layer of a splice": layer(splice(lognormal)),
    "mixture with atoms": mixture(layer(mixture(uniform, empirical)), pareto),
}
# In the last, a tiny jump lies just past the quantile.
SEEDS = sorted({*range(4 * len(KINDS) * SCALE), 263})


class Checks:
    """NaN is allowed, and counted. Every other value must be right."""

    def __init__(self):
        self.models, self.lost = 0, []

    def holds(self, claim, *values):
        is_nan = np.isnan(sum(np.broadcast_arrays(*values)))
        self.lost += [self.models] * bool(is_nan.any())
        assert np.all(claim | is_nan), (self.models, values)

    def is_plausible(self, hits, low, high):
        """The chance of a hit is known to lie between low and high."""
        low, high, count = np.clip(low - 1e-6, 0, 1), np.clip(high + 1e-6, 0, 1), hits.sum(0)
        self.holds(
            (stats.binom.cdf(count, len(hits), low) > RARE)
            & (stats.binom.sf(count - 1, len(hits), high) > RARE),
            low,
            high,
        )


def paths(rng, drawn, order, count):
    """The times and sizes of enough claims to pass t = 1, for Erlang waits."""
    shape = (PATHS, int(count + 8 * np.sqrt(count) + 10))
    times = rng.gamma(order, 1 / (order * count), shape).cumsum(1)
    return times, np.where(times <= 1, drawn.sample(rng, shape[0] * shape[1]).reshape(shape), 0)


def check_model(rng, drawn, checks):
    order, count, delta = rng.choice([1, 2]), spread(rng, 0.05, 60), rng.choice([0, spread(rng, 0.01, 0.3)])
    model, when = (
        ph.CompoundRenewal(ph.erlang(int(order), order * count), drawn.law),
        {"t": 1.0, "delta": delta},
    )
    times, sizes = paths(rng, drawn, order, count)
    totals = (sizes * np.exp(-delta * np.minimum(times, 1))).sum(1)[:, None]
    var, tvar = (
        np.asarray(measure(model, LEVELS, **when)) for measure in (ph.aggregate.quantile, ph.aggregate.tvar)
    )
    x = np.nan_to_num(var)
    checks.is_plausible(totals <= x * (1 + 1e-5), LEVELS + 0 * var, 1)
    checks.is_plausible(totals < x * (1 - 1e-5), 0, LEVELS + 0 * var)
    excess = np.asarray(ph.aggregate.stop_loss(model, x, **when))
    checks.holds(
        abs(var + excess / (1 - LEVELS) - tvar) <= 2e-5 * tvar + 1e-6 * tvar[0] / (1 - LEVELS),
        var,
        tvar,
        excess,
    )
    sf = np.asarray(ph.aggregate.sf(model, 0.83 * x, **when))
    checks.is_plausible(totals > 0.83 * x, sf, sf)

    limit = point_of(rng, drawn, 0.5, 0.99) + 0.01
    layers = ph.layer(drawn.law, 0.0, limit), ph.layer(drawn.law, limit, INF)
    limited, above = (ph.CompoundRenewal(model.wait, law) for law in layers)
    lower = np.asarray(ph.aggregate.quantile(limited, LEVELS, **when))
    checks.holds(lower <= var * (1 + 2e-5), lower, var)
    means = [float(ph.aggregate.tvar(one, 0.0, **when)) for one in (model, limited, above)]
    checks.holds(abs(means[1] + means[2] - means[0]) <= 1e-8 * means[0], *means)

    mean = float(ph.aggregate.tvar(model, 0.0, t=1.0) / ph.renewal.function(model, 1.0))
    u, premium = mean * spread(rng, 0.3, 10), count * mean * (1 + spread(rng, 0.03, 1))
    ruin, less = (float(ph.ruin.probability(one, u, premium=premium)) for one in (model, limited))
    checks.holds(less <= ruin + 1e-6, less, ruin)
    soon = float(ph.ruin.probability(model, u, 1.0, premium=premium))
    checks.holds(soon <= ruin + 1e-6, soon, ruin)
    checks.is_plausible((u + premium * times < sizes.cumsum(1)).any(1), soon, soon)


def test_random_claims_agree_with_simulation_and_the_identities():
    checks = Checks()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ph.AccuracyWarning)
        for seed in SEEDS:
            kind = list(KINDS.values())[seed % len(KINDS)]
            rng, checks.models = np.random.default_rng(seed), seed
            check_model(rng, kind(rng), checks)
    print(f"NaN in {len(set(checks.lost))} of {len(SEEDS)} models: {sorted(set(checks.lost))}")
    assert len(set(checks.lost)) < max(0.01 * len(SEEDS), 1)
