"""Grids whose rows the host spreads over the cores, and their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._losses.fourier import evaluation
from phjax._losses.measure import Measure
from phjax._losses.process import Process, process_of
from phjax._losses.protocol import Totals
from tests import oracles
from tests.helpers import INF, close, compilations, poisson

MODEL = poisson(3.0, ph.exponential(1.0))


def gamma_of(delta):
    """The perpetuity of these claims."""
    return stats.gamma(3 / np.asarray(delta))


@pytest.mark.thorough
@pytest.mark.usefixtures("compiled")
def test_compiled_rows_share_one_solver():
    x = np.linspace(14, 0, 50)
    jax.clear_caches()
    with compilations() as names:
        for delta in (np.array([[0.3], [0.4], [0.5]]), np.array([[0.2], [0.6]]), 0.5):
            close(ph.aggregate.sf(MODEL, x, t=INF, delta=delta), gamma_of(delta).sf(x), 0, 1e-9)
    assert names.count("_invert") == 1


@pytest.mark.usefixtures("either_engine")
@pytest.mark.parametrize(("rows", "columns"), [(5, 100), (3, 0), (0, 3), (2, 4097)])
def test_grids_that_end_on_and_off_a_chunk(rows, columns):
    delta, x = np.linspace(0.3, 0.6, rows), np.linspace(14, 0, columns)[:, None]
    close(ph.aggregate.sf(MODEL, x, t=INF, delta=delta), gamma_of(delta).sf(x), 0, 1e-9)
    close(ph.aggregate.pdf(MODEL, x, t=INF, delta=delta), gamma_of(delta).pdf(x), 0, 1e-9)


@pytest.mark.usefixtures("either_engine")
def test_many_levels():
    delta, p = np.array([[0.3], [0.6]]), np.linspace(0.999, 0.01, 1025)
    close(ph.aggregate.quantile(MODEL, p, t=INF, delta=delta), gamma_of(delta).ppf(p), 1e-9)


def test_a_gradient_over_a_grid():
    delta, p = np.array([[0.3], [0.5]]), np.array([0.2, 0.99])
    slopes = jax.grad(lambda d: ph.aggregate.quantile(MODEL, p, t=INF, delta=d).sum())(delta)
    close(slopes[:, 0], oracles.derivative(lambda d: gamma_of(d).ppf(p).sum(1), delta, 1e-3), 1e-7)


@pytest.mark.exhaustive
def test_other_derivatives_outside_jit():
    """With a shape of 2, the perpetuity of claims with rate r has sf = (1 + r x) exp(-r x)."""

    def sf(rate, x):
        return ph.aggregate.sf(poisson(3.0, ph.exponential(rate)), x, t=INF, delta=1.5)

    def by_hand(rate, x):
        return (1 + rate * x) * jnp.exp(-rate * x)

    for derivative in (jax.jacfwd, jax.jacrev, jax.hessian):
        got, expected = (jax.tree.leaves(derivative(f, (0, 1))(0.7, 2.0)) for f in (sf, by_hand))
        close(got, expected, 1e-7)
    assert np.isnan(jax.grad(lambda p: ph.aggregate.quantile(MODEL, p, t=1.0))(1.5))
    assert np.isnan(jax.grad(sf)(-1.0, 2.0))
    assert jax.grad(lambda rate: sf(rate, []).sum())(1.0) == 0


@pytest.mark.thorough
def test_a_users_moment_is_not_traced_where_it_is_not_needed():
    class Unit(ph.Law):
        def logpdf(self, x):
            return -x

        def logsf(self, x):
            return -x

        def laplace(self, s):
            return 1 / (1 + s)

        def moment(self, k):
            raise NotImplementedError

    close(ph.aggregate.quantile(poisson(3.0, Unit()), 0.9, t=INF, delta=0.5), gamma_of(0.5).ppf(0.9), 1e-7)


class TwoLines(NamedTuple):
    """Independent lines as one `Losses`, which shows that the solver needs nothing else."""

    first: Process
    second: Process

    def log_transform(self, s, reference=None):
        return sum(line.log_transform(s, reference) for line in self)

    def scaled_transform(self, s, reference, log_factor):
        return jnp.exp(self.log_transform(s, reference)[:-1] + log_factor)

    def bounds(self):
        """The lines have the same claims here, and so the same tilts."""
        a, b = (line.bounds() for line in self)
        return a._replace(centre=a.centre + b.centre, log_transforms=a.log_transforms + b.log_transforms)

    def totals(self, with_mean):
        a, b = (line.totals(with_mean) for line in self)
        any_claim = 1 - (1 - a.any_claim) * (1 - b.any_claim)
        return Totals(any_claim, a.mean + b.mean, a.has_mean & b.has_mean, a.is_unbounded | b.is_unbounded)


def test_a_sum_of_lines_is_one_more_implementation():
    p = np.array([0.1, 0.995])

    @jax.jit
    def tvar(t):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            lines = (process_of(poisson(rate, ph.exponential(1.0)), t, 0 * t + 0.5) for rate in (1.0, 2.0))
            return evaluation.evaluate(TwoLines(*lines), Measure.TVAR, jnp.asarray(p))

    close(tvar(1e3), 6 * stats.gamma.sf(stats.gamma.ppf(p, 6), 7) / (1 - p), 1e-8)
