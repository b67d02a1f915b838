"""python -m benchmarks [--device cpu] [--data FOLDER] [name ...]

Each benchmark runs in a process of its own, so that first calls and peak memory are its own.
"""

import argparse
import os
import platform
import subprocess
import sys

import jax

import phjax as ph
from benchmarks import (  # noqa: F401
    aggregate,
    arrivals,
    batches,
    decisions,
    depth,
    false_alarms,
    first_answers,
    fitting,
    kernels,
    programmes,
    ruin,
    scale,
)
from benchmarks.harness import BENCHMARKS


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help=f"any of {', '.join(BENCHMARKS)}; all by default"
    )
    parser.add_argument("--device", default="cpu", help="a JAX platform, such as cpu or cuda")
    parser.add_argument(
        "--data", default="", help="a folder with the data sets that may not be redistributed"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark named {', '.join(unknown)}")
    os.environ["PHJAX_BENCHMARK_DATA"] = options.data
    if len(options.names) == 1:
        jax.config.update("jax_platforms", options.device)
        ph.enable_x64()
        function = BENCHMARKS[options.names[0]]
        print(f"{function.__name__}: {function.__doc__}", flush=True)
        # A warm time is that of compiled code, which a call that is repeated often enough reaches.
        with ph.engine("xla"):
            return function()
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, device {options.device}, JAX {jax.__version__}",
        flush=True,
    )
    shared = [sys.executable, "-m", "benchmarks", "--device", options.device, "--data", options.data]
    return max(subprocess.run([*shared, name]).returncode for name in options.names or BENCHMARKS)


if __name__ == "__main__":
    sys.exit(main())
