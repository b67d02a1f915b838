"""How many kernels run one after another, which is what an accelerator waits for."""

import functools
import os
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import phjax as ph
from benchmarks.harness import benchmark, relative_error
from phjax._core.chunks import batch_bytes

_AS_ON_40_GB = "5e9"
_CONTROL = ("while", "cond", "call", "end:")


def kernels(function):
    """The count in a warm call, from the profiler's record, and the result."""
    options, result = jax.profiler.ProfileOptions(), jax.block_until_ready(function())
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(function())
        record = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in record.planes for line in plane.lines for event in line.events)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return sum(not e.name.startswith(_CONTROL) and "hlo_op" in dict(e.stats) for e in events), result


def use_batches(size):
    os.environ.pop("PHJAX_BATCH_BYTES", None)
    os.environ.update({"PHJAX_BATCH_BYTES": size} if size else {})
    batch_bytes.cache_clear()
    jax.clear_caches()


@benchmark
def depth():
    """kernels in turn for 10 and 10,000 cells, with a CPU's batches and with those of a 40 GB device"""
    model = ph.CompoundRenewal(ph.erlang(2, 20.0), ph.erlang(2, 2.0))
    sample = np.random.default_rng(0).lognormal(0, 1, 300)

    def var(rows, columns):
        t, delta = np.linspace(5, 1, columns), np.linspace(0.08, 0.005, rows)[:, None]
        return ph.aggregate.quantile(model, 0.995, t=t, delta=delta)

    def ruin(rows, columns):
        horizon, premium = np.linspace(5, 1, columns), np.linspace(11, 15, rows)[:, None]
        return ph.ruin.probability(model, 2.0, horizon, premium=premium)

    jobs = {
        "VaR, 1 force by 10 horizons": functools.partial(var, 1, 10),
        "VaR, 100 by 100": functools.partial(var, 100, 100),
        "VaR, 10 forces": functools.partial(var, 10, 1),
        "VaR, 10,000 forces": functools.partial(var, 10_000, 1),
        "ruin, 1 premium by 10 horizons": functools.partial(ruin, 1, 10),
        "ruin, 100 by 100": functools.partial(ruin, 100, 100),
        "a fit of order 3": lambda: ph.fit(sample, 3, progress=False).loglik,
    }
    use_batches(None)
    # Ten thousand cells in turn would overflow the profiler.
    narrow = {name: (None, job()) if "10,000" in name else kernels(job) for name, job in jobs.items()}
    use_batches(_AS_ON_40_GB)
    for name, job in jobs.items():
        count, result = kernels(job)
        gap = relative_error(result, np.asarray(narrow[name][1]))
        print(f"  {name}: narrow {narrow[name][0]}, wide {count}; values {gap:.0e} apart", flush=True)
