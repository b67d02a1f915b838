"""The laws that the benchmarks use."""

import numpy as np

import phjax as ph


def dense_law(order, mean=1.0, seed=0):
    """A law with every transition present, so that no structure helps."""
    rng = np.random.default_rng(seed)
    jumps = rng.dirichlet(np.ones(order + 1), order)[:, :order] * (1 - np.eye(order))
    alpha, T = rng.dirichlet(np.ones(order)), rng.uniform(1, 5, order)[:, None] * (jumps - np.eye(order))
    return ph.PhaseType(alpha, T * np.linalg.solve(-T.T, alpha).sum() / mean)


def dense_model(waits, claims, rate=1.0):
    return ph.CompoundRenewal(dense_law(waits, 1 / rate), dense_law(claims, seed=1))


def renewal_model():
    """50 claims a year, of mean 1."""
    return ph.CompoundRenewal(ph.erlang(3, 150.0), ph.erlang(2, 2.0))


def parts(law):
    return np.asarray(law.alpha), np.asarray(law.T), np.asarray(law.exit_rates)
