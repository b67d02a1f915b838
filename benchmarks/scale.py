"""First calls, gradients, sweeps and the growth of cost with the order."""

import subprocess
import sys

import jax
import numpy as np

import phjax as ph
from benchmarks.harness import benchmark, duration, peak_memory, report, timed, verdict
from benchmarks.models import dense_model

FIRST_CALLS = {
    **{
        f"model.claims.{method}(x)": 2
        for method in ("pdf", "logpdf", "cdf", "logsf", "hazard", "quantile", "laplace", "mgf")
    },
    "model.claims.sample(jax.random.key(0), (100,))": 2,
    "ph.LogNormal(0, 1).laplace(x)": 2,
    "ph.FoldedNormal(0, 1).quantile(x)": 2,
    "ph.ruin.probability(model, x, premium=1.2)": 2,
    "ph.ruin.probability(model, x, 10, premium=1.2)": 2,
    "ph.aggregate.quantile(model, 0.995, t=10, delta=0.04)": 5,
    "ph.aggregate.tvar(model, 0.995, t=10, delta=0.04)": 5,
    "ph.dividends.optimal_barrier(model, 1, premium=1.2, delta=0.04)": 5,
}
FRESH_PROCESS = """
import jax, numpy as np, phjax as ph
jax.config.update("jax_platforms", "{device}")
ph.enable_x64()
from benchmarks.harness import timed
from benchmarks.models import dense_model
model, x = dense_model(4, 3), np.linspace(0.1, 0.9, 100)
print(timed(lambda: {call}, 0).first)
"""


@benchmark
def first_calls():
    """the first call in a fresh process, without a compilation cache; PH(4) waits, PH(3) claims"""
    for call, limit in FIRST_CALLS.items():
        code = FRESH_PROCESS.format(device=jax.config.jax_platforms, call=call)
        seconds = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        verdict(call, float(seconds), at_most=limit, unit=" s")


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
        verdict(f"{name}, cost of the gradient", gradient.warm / value.warm, at_most=4)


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


def compare_sizes(point, small, large):
    timings = [
        timed(lambda axes=axes: ph.sweep(point, **axes), repeats)
        for axes, repeats in ((small, 2), (large, 1))
    ]
    for timing in timings:
        report(f"{timing.result.size:,} points", timing)
    verdict("cost of ten times the points", timings[1].warm / timings[0].warm, at_most=11)
    peak_memory(2)


@benchmark
def ruin_sweep():
    """ruin probabilities over premiums and surpluses; PH(4) waits, PH(3) claims"""
    model, u = dense_model(4, 3), np.linspace(0, 50, 100)
    axes = [{"premium": np.linspace(1.05, 2, count), "u": u} for count in (1000, 10_000)]
    compare_sizes(lambda premium, u: ph.ruin.probability(model, u, premium=premium), *axes)


@benchmark
def var_sweep():
    """VaR 99.5% over horizons and forces of interest; 100 claims a year, Erlang(2) waits and claims"""
    model, delta = ph.CompoundRenewal(ph.erlang(2, 200.0), ph.erlang(2, 2.0)), np.linspace(0, 0.08, 100)
    axes = [{"t": np.linspace(0.5, 5, count), "delta": delta} for count in (10, 100)]
    compare_sizes(lambda t, delta: ph.aggregate.quantile(model, 0.995, t=t, delta=delta), *axes)


@benchmark
def layers():
    """the VaR of a layer of lognormal losses, 100 a year; then of a million observed values"""

    def var(attachment):
        ceded = ph.layer(ph.LogNormal(0.0, 1.5), attachment, 20.0)
        return ph.aggregate.quantile(ph.CompoundRenewal(ph.exponential(100.0), ceded), 0.995, t=1.0)

    one = timed(lambda: var(5.0))
    report("one layer", one, abs(one.result / 198.70631405350923 - 1))
    peak_memory(1)
    values = np.random.default_rng(0).lognormal(0, 1, 1_000_000)
    model = ph.CompoundRenewal(ph.exponential(100.0), ph.Empirical(values))
    report("a million values", timed(lambda: ph.aggregate.quantile(model, 0.995, t=1.0), 1))
    peak_memory(2)
