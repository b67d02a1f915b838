"""An accelerator's wide batches give the values of a CPU's narrow ones."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax._core import chunks
from phjax._core.chunks import map_elements
from tests.helpers import close, mostly_exhaustive

SMOOTH = ph.CompoundRenewal(ph.erlang(2, 10.0), ph.erlang(2, 2.0))
HEAVY = ph.CompoundRenewal(ph.exponential(5.0), ph.LogNormal(0.0, 0.8))
LAYER = ph.CompoundRenewal(ph.exponential(20.0), ph.layer(ph.LogNormal(0.0, 1.0), 1.0, 5.0))
HORIZONS = np.array([3.0, 0.0, 0.01, 40.0, 1.0, np.inf, 0.3, 2.0, 9.0])
FORCES = np.array([[0.02], [0.1], [0.5]])
LOSSES = np.random.default_rng(0).lognormal(0, 1, 300)


@contextlib.contextmanager
def batches_of(size):
    def forget():
        chunks.batch_bytes.cache_clear()
        jax.clear_caches()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PHJAX_BATCH_BYTES", size)
        patch.delenv("PHJAX_ENGINE")
        forget()
        yield
    forget()


def fitted():
    with warnings.catch_warnings(action="ignore", category=ph.FitWarning):
        fit = ph.fit(LOSSES, 2)
    laws = ph.bootstrap(fit, jax.random.key(0), 70, progress=False)
    return np.append(jax.vmap(lambda law: law.logpdf(LOSSES).sum())(laws), fit.loglik)


# Each with the tolerance of its method, since a batch may take more steps than a cell alone.
CASES = {
    "shared passes": (lambda: ph.aggregate.tvar(SMOOTH, 0.99, t=HORIZONS, delta=FORCES), 1e-7),
    "cells apart": (lambda: ph.aggregate.sf(HEAVY, 9.0, t=[1.0, 2.0], delta=FORCES - 0.02), 1e-7),
    "gradient": (
        lambda: jax.grad(lambda d: ph.aggregate.quantile(SMOOTH, 0.99, t=HORIZONS, delta=d).sum())(FORCES),
        1e-6,
    ),
    "lattices": (lambda: ph.aggregate.quantile(LAYER, 0.99, t=[0.5, 1.0], delta=FORCES), 1e-5),
    "ruin": (lambda: ph.ruin.probability(SMOOTH, 1.0, HORIZONS, premium=6 + FORCES), 1e-8),
    "barriers": (lambda: ph.dividends.optimal_barrier(SMOOTH, 1.0, premium=6.0, delta=FORCES).value, 1e-9),
    "shot noise": (lambda: ph.shot_noise.quantile(SMOOTH, 0.99, t=HORIZONS, decay=FORCES), 1e-7),
    "fit": (fitted, 1e-5),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", mostly_exhaustive(CASES, "shared passes"))
def test_wide_batches_give_the_same_values(name):
    compute, rtol = CASES[name]
    narrow = np.asarray(compute())
    with batches_of("1e9"):
        wide = np.asarray(compute())
    assert np.isfinite(narrow).all()
    close(wide, narrow, rtol)


@pytest.mark.parametrize(("size", "passes"), [("1e12", []), ("2e6", [4]), ("1", [100])])
def test_the_width_follows_the_memory(size, passes):
    """Each element holds an array of 80 kB."""
    with batches_of(size):
        traced = jax.make_jaxpr(lambda x: map_elements(lambda y: jnp.full(9_900, y).sum(), x))(np.ones(100))
    assert [step.params["length"] for step in traced.eqns if step.primitive.name == "scan"] == passes


@pytest.mark.parametrize("size", ["much", "0", "-1", "nan", "inf", ""])
def test_a_bad_size_is_named(size):
    with batches_of(size), pytest.raises(ValueError, match="PHJAX_BATCH_BYTES must be a positive number"):
        ph.ruin.probability(SMOOTH, 1.0, premium=[6.0, 7.0])
