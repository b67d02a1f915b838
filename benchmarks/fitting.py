"""Likelihood and time against R's mapfit and matrixdist, whose results were recorded beforehand."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph
from benchmarks.harness import Race, benchmark, duration, figure, peak_memory, relative_error, report, timed
from benchmarks.models import dense_law, parts
from benchmarks.peers import eigenvectors
from benchmarks.peers.regression import coxian_regression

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
    figure("Danish losses, order 10, with compilation", timed(lambda: ph.fit(danish, 10), 0).first, " s")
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
    print(f"  gains from {min(gains):+.3f} to {max(gains):+.3f} in {len(gains)} fits")
    print(f"  {duration(ours)} in all, where mapfit's recorded times add up to {duration(theirs)}")


@benchmark
def likelihood():
    """one log-likelihood and its gradient, each at all 2,167 Danish losses; order 10"""
    x = positive_column("danish_fire.csv", "loss")
    law = dense_law(10, x.mean())

    def by_expm(law, x):
        density = jax.vmap(lambda point: law.alpha @ jax.scipy.linalg.expm(law.T * point) @ law.exit_rates)
        return jnp.log(density(x)).sum()

    def with_gradient(loglik):
        both = jax.jit(jax.value_and_grad(lambda T, x: loglik(ph.PhaseType(law.alpha, T), x)))
        return timed(lambda: both(law.T, x))

    ours, arrays = with_gradient(ph.log_likelihood), parts(law)
    theirs = timed(lambda: eigenvectors.likelihood(arrays, x))
    race = Race(ours, lambda got: max(map(relative_error, got, theirs.result)), 1e-9)
    race.against("NumPy's eigenvectors", theirs)
    race.against("vmapped expm", with_gradient(by_expm))


@benchmark
def mixture_likelihood():
    """the same for three exponentials, in their rates, as a sampler such as HMC asks for it"""
    x, probs, rates = (
        positive_column("danish_fire.csv", "loss"),
        np.array([0.6, 0.39, 0.01]),
        np.array([1, 0.3, 0.02]),
    )

    def with_gradient(loglik):
        both = jax.jit(jax.value_and_grad(loglik))
        return timed(lambda: both(rates))

    ours = with_gradient(lambda rates: ph.log_likelihood(ph.hyperexponential(probs, rates), x))
    theirs = with_gradient(
        lambda rates: jax.nn.logsumexp(jnp.log(probs * rates) - rates * x[:, None], 1).sum()
    )
    race = Race(ours, lambda got: max(map(relative_error, got, theirs.result)), 1e-9)
    race.against("the formula in JAX", theirs)


@benchmark
def fit_scaling():
    """an acyclic order-5 fit as the data grow"""
    data = np.random.default_rng(0).lognormal(0, 1.2, 1_000_000)
    small, large = (timed(lambda size=size: ph.fit(data[:size], 5), 1) for size in (100_000, 1_000_000))
    report("100,000 points", small)
    report("1,000,000 points", large)
    figure("cost of ten times the points", large.warm / small.warm)
    if (medical := positive_column("soa_medical.csv", "size", 25_000)) is not None:
        timing = timed(lambda: ph.fit(medical, 5), 1)
        report(f"{len(medical):,} medical claims, KS distance {timing.result.ks_distance:.4f}", timing)
    peak_memory()


@benchmark
def regression():
    """an acyclic order-4 fit with 10 covariates as the rows grow; the error is in log-likelihood"""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(1_000_000, 10))
    values = rng.lognormal(covariates @ np.linspace(-0.5, 0.5, 10), 1.2)

    def fitted(size):
        timing = timed(lambda: ph.fit(values[:size], 4, covariates=covariates[:size]), 1)
        report(f"{size:,} rows", timing)
        figure("its standard errors", timed(lambda: timing.result.standard_errors, 0).first, " s")
        peak_memory()
        return timing._replace(result=timing.result.loglik)

    def by_scipy(tolerance):
        return coxian_regression(values[:100_000], covariates[:100_000], 4, tolerance)

    small, large = fitted(100_000), fitted(1_000_000)
    figure("cost of ten times the rows", large.warm / small.warm)
    best = max(small.result, by_scipy(1e-14))
    race = Race(small, lambda loglik: best - loglik, 0.01)
    race.against_tuned("SciPy from one start", by_scipy, [1e-7, 1e-8, 1e-9, 1e-10, 1e-12])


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
        figure("cost of the choice", auto.warm / plain.warm)
