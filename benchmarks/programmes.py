"""A first quote and a million scenarios, each in a new process, where the calls choose their own engines."""

import json

from benchmarks.first_answers import in_a_new_process, with_phjax
from benchmarks.harness import benchmark, duration, relative_error
from benchmarks.peers import programmes as peers

_PEERS = "import numpy as np; from benchmarks.peers.programmes import *\n"
_TOWER = """
model = ph.CompoundPoisson(RATE, ph.Pareto(SHAPE, MINIMUM))
layers = [
    ph.reinsurance.Layer(retention=size, limit=size, aggregate_deductible=inner, reinstatement_rates=rates)
    for size, inner, rates in TOWER
]
"""
_BOOK = """
book = ph.Portfolio({
    "motor": ph.CompoundPoisson(100, ph.LogNormal(0, 1)),
    "fire": ph.CompoundPoisson(10, ph.Gamma(2, 1 / 3)),
    "storm": ph.CompoundPoisson(1, ph.Weibull(0.8, 20)),
})
"""
# The high-water mark in `getrusage` would be the parent's, which a new process inherits.
_WITH_MEMORY = """
peak = [line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")]
answer = [float(answer), int(peak[0]) * 1024e-9]
"""
_ACCURACY = 1e-5


@benchmark
def first_quote():
    """three layers with reinstatements, on Poisson(6) Pareto claims, under Wang's transform"""
    exact = peers.premiums_by_fft(2**15)
    programs = {
        "phjax": (
            with_phjax() + _PEERS + _TOWER,
            "ph.reinsurance.quote(model, layers, t=1, distortion=ph.pricing.wang(SHIFT))['premium'].tolist()",
        )
    }
    for name, solve in (("NumPy", peers.premiums_by_fft), ("aggregate", peers.premiums_by_aggregate)):
        steps = next((2**k for k in range(3, 15) if relative_error(solve(2**k), exact) <= _ACCURACY), 2**14)
        imports = _PEERS + "import aggregate\n" * (name == "aggregate")
        programs[f"{name} at {steps} steps"] = imports, f"{solve.__name__}({steps}).tolist()"
    for tool, program in programs.items():
        found = in_a_new_process(*program)
        print(
            f"  {tool}: {duration(found.after_import)} after the import, {duration(found.whole)} in all, "
            f"error {relative_error(json.loads(found.answer), exact):.0e}",
            flush=True,
        )


@benchmark
def million_scenarios():
    """a million scenarios and their VaR 99%; the memory is read from Linux's /proc"""
    key = "jax.random.key(0), 10**6, t=1"
    jobs = {"three layers": (f"ph.reinsurance.scenarios(model, layers, {key})['net']", "net_years(10**6)")}
    for name, degrees in (("Gaussian", "np.inf"), ("Student", "4")):
        jobs[f"three lines, {name} copula"] = (
            f"ph.aggregate.scenarios(book, {key}, correlation=0.3, degrees={degrees}).total().values",
            f"book_years(10**6, 0.3, {degrees})",
        )
    for job, calls in jobs.items():
        imports = {"phjax": with_phjax() + _PEERS + _TOWER + _BOOK, "NumPy": _PEERS + "import scipy.stats"}
        for (tool, preamble), call in zip(imports.items(), calls, strict=True):
            found = in_a_new_process(preamble, f"np.quantile(np.asarray({call}), 0.99)", _WITH_MEMORY)
            var, memory = json.loads(found.answer)
            print(
                f"  {job}, {tool}: {duration(found.after_import)}, {memory:.2f} GB; VaR {var:.4g}", flush=True
            )
