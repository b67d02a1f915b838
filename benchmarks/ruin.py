"""Ruin probabilities and optimal barriers over many premiums."""

import numpy as np

import phjax as ph
from benchmarks.harness import Race, benchmark, peak_memory, relative_error, timed
from benchmarks.models import dense_model, parts
from benchmarks.peers.eigenvectors import barrier_values, perturbed_ruin, ruin_probabilities
from benchmarks.peers.odes import ruin_with_interest
from benchmarks.peers.packages import in_actuar, r_law

PREMIUMS = np.linspace(1.05, 2, 1000)


@benchmark
def ruin_grid():
    """1,000 premiums by 100 surpluses; PH(4) waits, PH(3) claims"""
    model, u = dense_model(4, 3), np.linspace(0, 50, 100)
    ours = timed(lambda: ph.ruin.probability(model, u, premium=PREMIUMS[:, None]))
    peak_memory()
    laws = parts(model.wait), parts(model.claims)
    theirs = timed(lambda: ruin_probabilities(*laws, PREMIUMS, u))
    race = Race(ours, lambda got: relative_error(np.ravel(got), theirs.result.ravel()), 1e-9)
    race.against("NumPy's eigenvectors", theirs)
    # actuar mishandles the premium rate unless waits are exponential, so time is rescaled instead.
    setup = r_law("wait", model.wait) + r_law("claim", model.claims) + "u <- seq(0, 50, length.out = 100)"
    curve = (
        "ruin('phase-type', list(prob = claim_alpha, rates = claim_T), 'phase-type', "
        "list(prob = wait_alpha, rates = wait_T / c), premium.rate = 1, maxit = 10000)(u)"
    )
    if theirs_in_r := in_actuar(setup, f"sapply(seq(1.05, 2, length.out = 1000), function(c) {curve})"):
        race.against("actuar", theirs_in_r)


@benchmark
def volatility_grid():
    """1,000 volatilities by 100 surpluses; PH(4) waits, PH(3) claims"""
    model, u, volatilities = dense_model(4, 3), np.linspace(0, 50, 100), np.linspace(0.1, 2, 1000)
    ours = timed(lambda: ph.ruin.probability(model, u, premium=1.2, volatility=volatilities[:, None]))
    peak_memory()
    theirs = timed(lambda: perturbed_ruin(parts(model.wait), parts(model.claims), 1.2, volatilities, u))
    Race(ours, lambda got: relative_error(got, theirs.result), 1e-9).against("NumPy's eigenvectors", theirs)


@benchmark
def interest_grid():
    """1,000 forces of interest by 100 surpluses; PH(4) waits, PH(3) claims"""
    model, u, forces = dense_model(4, 3), np.linspace(0, 50, 100), np.linspace(0.001, 0.05, 1000)
    ours = timed(lambda: ph.ruin.probability(model, u, premium=1.2, interest=forces[:, None]))
    peak_memory()

    def by_scipy(tolerance):
        return ruin_with_interest(parts(model.wait), parts(model.claims), 1.2, forces, u, tolerance)

    exact = by_scipy(1e-13)
    race = Race(ours, lambda got: relative_error(got, exact), 1e-9)
    race.against_tuned("SciPy's DOP853", by_scipy, 10.0 ** -np.arange(8, 13))


@benchmark
def barriers():
    """1,000 optimal barriers; Erlang(2) waits and claims"""
    model, u, delta = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0)), 1.0, 0.03
    ours = timed(lambda: ph.dividends.optimal_barrier(model, u, premium=PREMIUMS, delta=delta).value)
    peak_memory()
    laws = parts(model.wait), parts(model.claims)

    def by_numpy(sections):
        return barrier_values(*laws, PREMIUMS, u, delta, sections)

    exact = by_numpy(60)
    race = Race(ours, lambda got: relative_error(got, exact), 1e-9)
    race.against_tuned("NumPy's eigenvectors and golden sections", by_numpy, range(10, 40))
