"""What a user waits for in a new process, where each call chooses its own engine."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

from benchmarks.harness import benchmark, duration
from benchmarks.peers.lattices import lognormal_limited_mean, poisson_var

_RUNS = 3
_PROGRAM = """
import time
{imports}
start = time.perf_counter()
answer = {call}
{finish}
print(time.perf_counter() - start, answer)
"""
_PHJAX = """
import jax, numpy as np, phjax as ph
jax.config.update("jax_platforms", "{device}")
ph.enable_x64()
"""


class Process(NamedTuple):
    whole: float
    after_import: float
    answer: str


def in_a_new_process(imports, call, finish="", engine="auto", runs=_RUNS):
    """The quickest of a few runs."""

    def run():
        code, start = _PROGRAM.format(imports=imports, call=call, finish=finish), time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, "-c", code], text=True, env=os.environ | {"PHJAX_ENGINE": engine}
        )
        seconds, answer = printed.splitlines()[-1].split(maxsplit=1)
        return Process(time.perf_counter() - start, float(seconds), answer)

    return min(run() for _ in range(runs))


def with_phjax():
    return _PHJAX.format(device=jax.config.jax_platforms)


def _gamma_var():
    counts = range(1, 400)
    chances, shapes = stats.poisson.pmf(counts, 100), [2 * n for n in counts]
    return optimize.brentq(lambda x: chances @ stats.gamma.sf(x, shapes) - 0.005, 200, 400, xtol=1e-13)


def _lognormal_var():
    size, top = 2**20, 2048.0
    means = lognormal_limited_mean(np.linspace(0, top, size + 1), 0, 1.5)
    return poisson_var(means, 100, top / size, size, 0.995)


# The claims in the words of phjax, gemact and aggregate, and the VaR by an independent route.
_VARS = {
    "gamma claims": ("ph.Gamma(2, 1)", "'gamma', {'a': 2, 'scale': 1}, 0.006, 2**13", "gamma 2", _gamma_var),
    "lognormal claims": (
        "ph.LogNormal(0, 1.5)",
        "'lognormal', {'shape': 1.5}, 0.1, 2**15",
        "lognorm 1.5",
        _lognormal_var,
    ),
}


@benchmark
def new_processes():
    """from starting Python to a VaR 99.5% of Poisson(100) claims"""
    for name, (law, in_gemact, in_aggregate, exact) in _VARS.items():
        programs = {
            "phjax": (
                with_phjax(),
                f"float(ph.aggregate.quantile(ph.CompoundPoisson(100, {law}), 0.995, t=1))",
            ),
            "gemact": (
                "import gemact; from benchmarks.peers.packages import in_gemact",
                f"in_gemact(100, {in_gemact}, 0.995)[0]",
            ),
            "aggregate": (
                "from aggregate import build",
                f"build('agg A 100 claims sev {in_aggregate} poisson').q(0.995)",
            ),
        }
        for tool, program in programs.items():
            found = in_a_new_process(*program)
            print(
                f"  {name}, {tool}: {duration(found.whole)} in all, {duration(found.after_import)} after "
                f"the import, error {abs(float(found.answer) / exact() - 1):.0e}",
                flush=True,
            )


FIRST_CALLS = [
    "model.claims.quantile(x)",
    "ph.ruin.probability(model, x, premium=1.2)",
    "ph.ruin.probability(model, x, 10, premium=1.2)",
    "ph.aggregate.tvar(model, 0.995, t=10, delta=0.04)",
    "ph.aggregate.tvar(ph.CompoundPoisson(10, ph.layer(ph.LogNormal(0, 1), 1, 4)), 0.995, t=1)",
    "ph.aggregate.tvar(model, 0.995, t=10 * x, delta=0.04)",
    "ph.dividends.optimal_barrier(model, 1, premium=1.2, delta=0.04)",
    "jax.grad(lambda m: ph.ruin.probability(m, 1, premium=1.2))(model)",
    "jax.grad(lambda m: ph.aggregate.tvar(m, 0.995, t=10, delta=0.04))(model)",
    "jax.grad(lambda limit: ph.aggregate.tvar("
    "ph.CompoundPoisson(10, ph.layer(ph.LogNormal(0, 1), 1, limit)), 0.995, t=1))(4.0)",
]
_MODEL = "from benchmarks.models import dense_model\nmodel, x = dense_model(4, 3), np.linspace(0.1, 0.9, 100)"


@benchmark
def first_calls():
    """the first call in a new process, by default and compiled without a cache; PH(4) waits, PH(3) claims"""
    for call in FIRST_CALLS:
        seconds = [
            in_a_new_process(
                with_phjax() + _MODEL, call, "jax.block_until_ready(answer); answer = 0", engine, 1
            )
            for engine in ("auto", "xla")
        ]
        print(f"  {call}: {', compiled '.join(duration(one.after_import) for one in seconds)}", flush=True)
