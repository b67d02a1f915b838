"""Likelihood and time against R's mapfit and matrixdist, whose results were recorded beforehand."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph
from benchmarks.harness import benchmark, compare, duration, peak_memory, report, timed, verdict
from phjax.fitting.candidates import Candidate
from phjax.fitting.observations import observe
from phjax.fitting.search import improve
from phjax.fitting.terms import terms_of

ROOT = Path(__file__).parent.parent


def positive_column(file, name, minus=0):
    for folder in (ROOT / "examples/data", ROOT / "tests/data", Path(os.environ["PHJAX_BENCHMARK_DATA"])):
        if (folder / file).exists():
            values = np.genfromtxt(folder / file, delimiter=",", names=True)[name] - minus
            return values[values > 0]
    print(f"  {file}: skipped, since it is not in the folder given by --data")
    return None


@benchmark
def fit_cells():
    """each data set, order and structure: the gain in log-likelihood over the best peer, and the time"""
    danish = positive_column("danish_fire.csv", "loss")
    verdict(
        "Danish losses, order 10, with compilation",
        timed(lambda: ph.fit(danish, 10), 0).first,
        at_most=15,
        unit=" s",
    )
    gains, ours, theirs = [], 0, 0
    for cell in json.loads((ROOT / "tests/reference/fit.json").read_text()):
        x = positive_column(cell["file"], cell["column"], cell["minus"])
        if x is not None:
            timing = timed(lambda x=x, cell=cell: ph.fit(x, cell["order"], structure=cell["structure"]), 1)
            gains.append(timing.result.loglik - cell["loglik"])
            ours, theirs = ours + timing.warm, theirs + cell["mapfit_seconds"]
            label = f"{cell['file']} less {cell['minus']}, {cell['structure']} {cell['order']}"
            print(
                f"  {label}: {gains[-1]:+.3f} in {duration(timing.warm)} (mapfit {cell['mapfit_seconds']} s)",
                flush=True,
            )
    verdict(
        "cells within 0.01 of the best peer, or above it",
        np.sum(np.array(gains) >= -0.01),
        at_least=len(gains),
        unit="",
    )
    verdict(f"{duration(ours)} against mapfit's recorded {duration(theirs)}", ours / theirs, at_most=0.5)


@benchmark
def likelihood():
    """one log-likelihood and gradient; Danish losses, acyclic order 10"""
    x = positive_column("danish_fire.csv", "loss")
    parameters = np.concatenate([np.linspace(0.1, 1, 10), [-3], np.full(9, 0.7)])

    def by_expm(law, x):
        return jnp.log(
            jax.vmap(lambda point: law.alpha @ jax.scipy.linalg.expm(law.T * point) @ law.exit_rates)(x)
        ).sum()

    def with_gradient(loglik):
        both = jax.jit(jax.value_and_grad(lambda parameters, x: loglik(ph.from_parameters(parameters), x)))
        return lambda: both(parameters, x)

    ours, theirs = timed(with_gradient(ph.log_likelihood), 20), timed(with_gradient(by_expm), 3)
    page, start = terms_of(observe(x, *[None] * 5), 1.0, 4).pages[0], Candidate("acyclic", parameters)
    inner = timed(lambda: improve([start], [page], 1, 0.0)[0].loss * -len(x), 20)
    for name, timing, value in (
        ("as fit computes it", inner, inner.result),
        ("log_likelihood", ours, ours.result[0]),
    ):
        report(name, timing, abs(value / theirs.result[0] - 1))
        compare("vmapped expm", theirs.warm, timing, 0, 50)


@benchmark
def fit_scaling():
    """an acyclic order-5 fit as the data grow"""
    data = np.random.default_rng(0).lognormal(0, 1.2, 1_000_000)
    small, large = (timed(lambda size=size: ph.fit(data[:size], 5), 1) for size in (100_000, 1_000_000))
    report("100,000 points", small)
    report("1,000,000 points", large)
    verdict("cost of ten times the points", large.warm / small.warm, at_most=10)
    if (medical := positive_column("soa_medical.csv", "size", 25_000)) is not None:
        timing = timed(lambda: ph.fit(medical, 5), 1)
        report(f"{len(medical):,} medical claims, KS distance {timing.result.ks_distance:.4f}", timing)
    peak_memory(2)


@benchmark
def auto_tail():
    """tail="auto" against the plain fit; the Danish losses above their minimum"""
    danish = positive_column("danish_fire.csv", "loss")
    for order in (4, 6, 8):
        plain, auto = (
            timed(lambda tail=tail, order=order: ph.fit(danish, order, minimum=1.0, tail=tail), 3)
            for tail in ("exponential", "auto")
        )
        report(f"order {order}, plain", plain)
        report(f"order {order}, auto, which chose {auto.result.tail}", auto)
        verdict("cost of the choice", auto.warm / plain.warm, at_most=3)
