"""What curves and regimes cost beside a constant rate and renewals, and the fit of Markovian arrivals."""

from functools import partial

import jax
import numpy as np

import phjax as ph
from benchmarks.harness import benchmark, figure, in_turn, report, timed

P, YEARS = 0.995, 20.0


def yield_curve(points):
    maturities = np.arange(1.0, points + 1)
    return ph.Curve.from_spot_rates(maturities, 0.035 - 0.02 * np.exp(-maturities / 6))


@benchmark
def curves():
    """VaR 99.5% of 20 years with 20 claims a year, at a constant force and under yearly spot rates"""
    curve = yield_curve(20)
    for name, model in {
        "Erlang waits and claims": ph.CompoundRenewal(ph.erlang(2, 40.0), ph.erlang(2, 2.0)),
        "Poisson, Erlang claims": ph.CompoundPoisson(20.0, ph.erlang(2, 2.0)),
        "Poisson, lognormal claims": ph.CompoundPoisson(20.0, ph.LogNormal(0.0, 1.0)),
        "Erlang waits, lognormal claims": ph.CompoundRenewal(ph.erlang(2, 40.0), ph.LogNormal(0.0, 1.0)),
        "Poisson, limited claims": ph.CompoundPoisson(20.0, ph.layer(ph.LogNormal(0.0, 1.0), limit=10.0)),
    }.items():

        def var(delta, model=model):
            return ph.aggregate.quantile(model, P, t=YEARS, delta=delta)

        flat, curved, slopes = in_turn(partial(var, 0.03), partial(var, curve), partial(jax.grad(var), curve))
        report(f"{name}, 20 points", curved)
        figure("  over a constant force", curved.warm / flat.warm)
        figure("  20 sensitivities over that value", slopes.warm / curved.warm)


@benchmark
def long_curves():
    """The first call for a VaR under curves of 3 and of 150 yearly points"""
    model = ph.CompoundRenewal(ph.erlang(2, 40.0), ph.erlang(2, 2.0))
    for points in (5, 3, 150):  # the first pays for what any call imports
        curve = yield_curve(points)
        jax.clear_caches()
        report(
            f"{points} points", timed(lambda c=curve, t=points: ph.aggregate.quantile(model, P, t=t, delta=c))
        )


def two_year_vars(*models):
    return in_turn(*(partial(ph.aggregate.quantile, model, P, t=2.0, delta=0.04) for model in models))


@benchmark
def regimes():
    """VaR 99.5% of two years at a force of 4%: two regimes, against renewals of order 2"""
    D0, calm, storm = [[-11.0, 1.0], [3.0, -43.0]], np.diag([10.0, 0.0]), np.diag([0.0, 40.0])
    claims = ph.erlang(2, 2.0)

    renewals, *chains = two_year_vars(
        ph.CompoundRenewal(ph.erlang(2, 35.0), claims),
        ph.CompoundMarkov(D0, calm + storm, claims),
        ph.CompoundMarkov(D0, [calm, storm], [claims, ph.exponential(0.5)]),
    )
    report("renewals", renewals)
    for name, found in zip(("one claim law", "a law for each regime"), chains, strict=True):
        report(name, found)
        figure("  over renewals", found.warm / renewals.warm)


@benchmark
def rank_one():
    """The same VaR for Erlang waits as a renewal model, and written as a Markov one"""
    for order in (2, 5, 10, 20):
        wait = ph.erlang(order, 20.0 * order)
        jumps = np.outer(wait.exit_rates, wait.alpha)
        renewal, markov = two_year_vars(
            ph.CompoundRenewal(wait, ph.erlang(2, 2.0)),
            ph.CompoundMarkov(wait.T, jumps, ph.erlang(2, 2.0), wait.alpha),
        )
        figure(f"order {order}, Markov over renewal", markov.warm / renewal.warm)


def waits_in_regimes(count):
    """Three regimes, which last for 50 claims on average."""
    rng = np.random.default_rng(0)
    regime = rng.integers(0, 3, count + 1)[np.cumsum(rng.random(count) < 0.02)]
    return rng.exponential(np.array([1.0, 0.25, 0.05])[regime])


@benchmark
def arrival_fits():
    """fit_arrivals at order 3, against fit at order 10 on the same 10,000 waits"""
    waits = waits_in_regimes(10_000)
    law, chain = timed(lambda: ph.fit(waits, 10).law, 2), timed(lambda: ph.fit_arrivals(waits, 3).D0, 2)
    report("fit", law)
    report("fit_arrivals", chain)
    figure("over fit", chain.warm / law.warm)
    for count in (40_000, 160_000):
        more = waits_in_regimes(count)
        report(f"{count:,} waits", timed(lambda more=more: ph.fit_arrivals(more, 3).D0, 2))
