"""Timing and reporting. Every ratio compares two warm times from one run, minutes apart at most."""

import resource
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

BENCHMARKS = {}
_MOST_REPEATS, _ENOUGH_SECONDS = 200, 3.0


def benchmark(function):
    BENCHMARKS[function.__name__] = function
    return function


class Timing(NamedTuple):
    first: float
    warm: float
    result: Any


def timed(function, repeats=_MOST_REPEATS):
    """The first call, which compiles, and the best of the calls in a few seconds after it."""
    seconds = []
    while len(seconds) <= repeats and sum(seconds[1:]) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), result)


def in_turn(*functions):
    """`timed` for each, with their calls interleaved, so that a slow spell of the machine meets them all."""
    found = [timed(function, 1) for function in functions]
    start = time.perf_counter()
    while time.perf_counter() - start < _ENOUGH_SECONDS * len(functions):
        found = [
            one._replace(warm=min(one.warm, timed(function, 0).warm))
            for one, function in zip(found, functions, strict=True)
        ]
    return found


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def relative_error(got, exact):
    return float(np.max(abs(np.asarray(got) / exact - 1)))


def report(label, timing, error=None):
    accuracy = "" if error is None else f", error {error:.0e}"
    print(
        f"  {label}: warm {duration(timing.warm)}, first call {duration(timing.first)}{accuracy}", flush=True
    )


def figure(label, value, unit="x"):
    print(f"  {label}: {value:,.4g}{unit}", flush=True)


class Race:
    """phjax and its peers on one job. `error(result)` is measured against an independent value."""

    def __init__(self, ours, error, promised):
        self.ours, self.error, self.promised = ours, error, promised
        report("phjax", ours, error(ours.result))
        if not error(ours.result) <= promised:
            raise SystemExit(f"phjax is less accurate than the {promised:g} that it promises.")

    def against(self, peer, theirs):
        error, ratio = self.error(theirs.result), theirs.warm / self.ours.warm
        remark = "" if error <= self.promised else " (not accurate enough)"
        print(f"  {peer}: {duration(theirs.warm)}, error {error:.0e}{remark}; ratio {ratio:.3g}", flush=True)

    def against_tuned(self, peer, solve, settings):
        """The peer gets the first of its settings that meets the promise, or else the last."""
        setting = next((one for one in settings if self.error(solve(one)) <= self.promised), settings[-1])
        self.against(f"{peer} at {setting}", timed(lambda: solve(setting)))


def peak_memory():
    """Call it before the peers run, so that their memory does not count."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figure("peak memory", peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), " GB")
