"""Timing and reporting. Every ratio compares two things timed in one process, minutes apart at most."""

import resource
import shutil
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

BENCHMARKS = {}


def benchmark(function):
    BENCHMARKS[function.__name__] = function
    return function


class Timing(NamedTuple):
    first: float
    warm: float
    result: Any


def timed(function, repeats=7):
    """The first call, which compiles, and the best of the calls after it."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), result)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def relative_error(got, exact):
    return float(np.max(abs(np.asarray(got) / exact - 1)))


def report(label, timing, error=None):
    accuracy = "" if error is None else f", error {error:.0e}"
    print(
        f"  {label}: warm {duration(timing.warm)}, first call {duration(timing.first)}{accuracy}", flush=True
    )


def verdict(label, value, *, at_least=None, at_most=None, unit="x"):
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"  {label}: {value:,.4g}{unit} (target {target}: {'met' if met else 'MISSED'})", flush=True)


def compare(peer, theirs, ours, error, at_least):
    print(f"  {peer}: {duration(theirs)}" + (f", error {error:.0e}" if error else ""))
    verdict(f"speed against {peer}", theirs / ours.warm, at_least=at_least)


def peak_memory(at_most):
    """Call it before the peers run, so that their memory does not count."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    verdict("peak memory", peak, at_most=at_most, unit=" GB")


def r_vector(values):
    return f"c({', '.join(map(repr, np.ravel(values, order='F').tolist()))})"


def r_law(name, law):
    return f"{name}_alpha <- {r_vector(law.alpha)}; {name}_T <- matrix({r_vector(law.T)}, {law.order})\n"


def in_actuar(setup, expression):
    """The seconds that R's actuar takes over an expression, and its values; None without actuar."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(actuar)"], capture_output=True).returncode
    ):
        print("  actuar: skipped, since R or its package actuar is not installed")
        return None
    script = (
        f"suppressMessages(library(actuar))\n{setup}\nseconds <- system.time(values <- "
        f"{expression})[['elapsed']]\n"
    )
    script += "cat(sprintf('%.17g', c(seconds, values)))\n"
    output = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    numbers = np.array(output.split(), float)
    return numbers[0], numbers[1:]
