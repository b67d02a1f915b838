"""First calls, gradients, and how cost grows with the grid, the order and the claims."""

import functools

import jax
import numpy as np

import phjax as ph
from benchmarks.harness import benchmark, duration, figure, peak_memory, report, timed
from benchmarks.models import dense_model, renewal_model

MEASURES = {
    "TVaR": lambda model: ph.aggregate.tvar(model, 0.995, t=100.0, delta=0.0004),
    "ruin probability": lambda model: ph.ruin.probability(model, 10.0, premium=1.2),
    "dividends": lambda model: ph.dividends.value(model, 3.0, 10.0, premium=1.2, delta=0.02),
}


@benchmark
def gradients():
    """the gradient in all 220 parameters against the value alone; waits and claims of order 10"""
    model = dense_model(10, 10)
    for name, measure in MEASURES.items():
        value, gradient = (
            timed(lambda function=function: function(model), 10)
            for function in (jax.jit(measure), jax.jit(jax.grad(measure)))
        )
        report(f"{name}, value", value)
        report(f"{name}, gradient", gradient)
        figure(f"{name}, cost of the gradient", gradient.warm / value.warm)


@benchmark
def orders():
    """one value as the order of both laws grows; the TVaR is for 100 expected claims"""
    for order in (1, 2, 5, 10, 20):
        model = dense_model(order, order)
        times = {
            name: timed(lambda measure=measure, model=model: measure(model), 3).warm
            for name, measure in MEASURES.items()
        }
        print(
            f"  order {order}: "
            + ", ".join(f"{name} {duration(seconds)}" for name, seconds in times.items()),
            flush=True,
        )


@benchmark
def ruin_sweep():
    """ruin probabilities over premiums and surpluses; PH(4) waits, PH(3) claims"""
    model, u = dense_model(4, 3), np.linspace(0, 50, 100)

    def point(premium, u):
        return ph.ruin.probability(model, u, premium=premium)

    for count in (1000, 10_000):
        timing = timed(functools.partial(ph.sweep, point, premium=np.linspace(1.05, 2, count), u=u), 2)
        report(f"{timing.result.size:,} points", timing)
    peak_memory()


@benchmark
def large_grid():
    """100,000 VaRs, at 1,000 horizons by 100 forces; the model of var_grid"""
    model = renewal_model()
    t, delta = np.linspace(0.01, 10, 1000)[:, None], np.linspace(0, 0.08, 100)
    report("one call", timed(lambda: ph.aggregate.quantile(model, 0.995, t=t, delta=delta), 1))
    peak_memory()


@benchmark
def horizons():
    """10, 100 and 1,000 horizons at one force; the model of var_grid, or a layer of 100 losses a year"""
    model, ceded = renewal_model(), ph.layer(ph.LogNormal(0.0, 1.5), 2.0, 20.0)
    poisson, erlang = (ph.CompoundRenewal(ph.erlang(k, 100.0 * k), ceded) for k in (1, 2))
    jobs = {
        "VaR": lambda t: ph.aggregate.quantile(model, 0.995, t=t, delta=0.04),
        "shot-noise quantile": lambda t: ph.shot_noise.quantile(model, 0.995, t=t, decay=0.3),
        "ruin probability": lambda t: ph.ruin.probability(model, 10.0, t, premium=55.0),
        "required capital": lambda t: ph.ruin.required_capital(model, 0.01, t, premium=55.0),
        "VaR of a layer, Poisson": lambda t: ph.aggregate.quantile(poisson, 0.995, t=t, delta=0.04),
        "VaR of a layer, Erlang waits": lambda t: ph.aggregate.quantile(erlang, 0.995, t=t, delta=0.04),
    }
    for name, job in jobs.items():
        for ends in [(1, 5), (0.01, 100)][: 1 if "Erlang" in name else 2]:
            timings = [timed(functools.partial(job, np.geomspace(*ends, n)), 5) for n in (10, 100, 1000)]
            print(f"  {name}, {ends}: {'; '.join(duration(one.warm) for one in timings)}", flush=True)


@benchmark
def portfolios():
    """VaR 99.5% at delta 0.04 as the claims multiply, and with rates 1e6 apart"""
    stiff = ph.hyperexponential([0.3, 0.6, 0.1], [1e6, 1e2, 1])
    for name, wait, claims in (
        ("Erlang(3) waits", ph.erlang(3, 3.0), ph.erlang(2, 2.0)),
        ("stiff laws", ph.scale(stiff, 1 / float(stiff.mean())), stiff),
    ):
        for rate in (1, 100, 100_000, 10_000_000):
            model = ph.CompoundRenewal(ph.scale(wait, 1 / rate), claims)
            timing = timed(lambda model=model: ph.aggregate.quantile(model, 0.995, t=1.0, delta=0.04), 20)
            report(f"{name}, {rate:,} claims", timing)


@benchmark
def layers():
    """the VaR of a layer of lognormal losses, 100 a year; then of a million observed values"""

    def var(attachment):
        ceded = ph.layer(ph.LogNormal(0.0, 1.5), attachment, 20.0)
        return ph.aggregate.quantile(ph.CompoundRenewal(ph.exponential(100.0), ceded), 0.995, t=1.0)

    one = timed(lambda: var(5.0))
    report("one layer", one, abs(one.result / 198.70631405350923 - 1))
    peak_memory()
    values = np.random.default_rng(0).lognormal(0, 1, 1_000_000)
    model = ph.CompoundRenewal(ph.exponential(100.0), ph.Empirical(values))
    report("a million values", timed(lambda: ph.aggregate.quantile(model, 0.995, t=1.0), 1))
    peak_memory()
