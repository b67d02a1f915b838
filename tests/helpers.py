"""Models, data and comparisons that many tests use."""

import contextlib
import csv
import os
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import phjax as ph

ROOT = Path(__file__).parent.parent
INF = float("inf")

WAIT = ph.PhaseType([0.7, 0.3], [[-3.0, 2.0], [0.4, -1.5]])
CLAIMS = ph.PhaseType([0.6, 0.4], [[-2.5, 1.0], [0.3, -1.2]])
MODEL = ph.CompoundRenewal(WAIT, CLAIMS)
STARTS = {
    "ordinary": lambda model: model,
    "stationary": lambda model: model.stationary(),
    "aged": lambda model: model.aged(0.7),
    "delayed": lambda model: ph.CompoundRenewal(model.wait, model.claims, ph.exponential(0.6)),
}


def close(got, expected, rtol=1e-10, atol=0.0):
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=atol, equal_nan=False)


def within_four_errors(draws, expected):
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(error > 0)
    assert np.all(abs(draws.mean(axis=0) - expected) <= 4 * error), (draws.mean(axis=0), expected, error)


def ideal(law, size):
    """The quantiles of a SciPy law at even levels: a sample without sampling error."""
    return law.ppf((np.arange(size) + 0.5) / size)


def fit_warnings(call):
    """The result, and the text of each FitWarning."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call()
    return result, [str(warning.message) for warning in seen if warning.category is ph.FitWarning]


def mostly_exhaustive(cases, *kept):
    """As parameters, of which all but these are left to `make test-all`."""
    return [pytest.param(case, marks=[pytest.mark.exhaustive] * (case not in kept)) for case in cases]


def poisson(rate, claims):
    return ph.CompoundRenewal(ph.exponential(rate), claims)


def column(file, name, kind=float):
    path = ROOT / ("examples/data" if file == "danish_fire.csv" else "tests/data") / file
    with path.open() as rows:
        return np.array([kind(row[name]) for row in csv.DictReader(rows)])


def python(code, *arguments, **environment):
    """Start a fresh interpreter on some code."""
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *arguments],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def succeeds(process, seconds=300):
    try:
        output = process.communicate(timeout=seconds)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each function that XLA compiles, or takes from its cache on disk."""
    names = []

    def listen(event, _, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
