import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests import oracles
from tests.catalogue import LAWS
from tests.helpers import CLAIMS, INF, MODEL, WAIT, close


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.thorough
def test_first_waits(name):
    law, x, s = LAWS[name], np.array([0.0, 0.9]), 0.5 + 2j
    model = ph.CompoundRenewal(law, CLAIMS)
    nodes, weights = map(
        np.concatenate,
        zip(*(oracles.gauss(a, 2 * a + 1e-3) for a in (2.0 ** np.arange(26) - 1) * 1e-3), strict=True),
    )

    @jax.jit
    @jax.numpy_dtype_promotion("standard")
    def both_routes(model):
        aged, stationary = model.aged(0.7).first_wait, model.stationary().first_wait
        kernel = weights * np.exp(-s * nodes)
        got = aged.sf(x), aged.laplace(s), stationary.sf(0.9), stationary.laplace(s)
        return got, (
            law.sf(x + 0.7) / law.sf(0.7),
            kernel @ law.pdf(nodes + 0.7) / law.sf(0.7),
            weights @ law.sf(nodes + 0.9) / law.mean(),
            kernel @ law.sf(nodes) / law.mean(),
        )

    for got, expected in zip(*both_routes(model), strict=True):
        close(got, expected, 1e-9)


def test_an_age_far_past_underflow():
    first = ph.CompoundRenewal(ph.erlang(2, 1.0), CLAIMS).aged(1e4).first_wait
    close(first.alpha, np.array([1, 1e4]) / (1e4 + 1))


def test_the_derivative_in_the_wait_passes_through_a_stationary_start():
    def mean(model):
        return ph.aggregate.mean(model, t=2.0)

    model = ph.CompoundRenewal(ph.erlang(2, 3.0), ph.exponential(1.0)).stationary()
    close((jax.grad(mean)(model).wait.T * model.wait.T).sum(), 3.0)


def test_bad_models():
    with pytest.raises(ValueError, match=r"wait has an atom of 0.2 at zero.*cannot arrive together"):
        ph.CompoundRenewal(ph.PhaseType([0.8], [[-1]]), CLAIMS)
    with pytest.raises(TypeError, match="claims must be a phjax law"):
        ph.CompoundRenewal(WAIT, stats.expon())
    with pytest.raises(ValueError, match="limit of 100"):
        ph.CompoundRenewal(ph.erlang(101, 1), CLAIMS)
    with pytest.raises(ValueError, match="finite mean wait"):
        ph.CompoundRenewal(ph.Lomax(0.8, 1), CLAIMS).stationary()
    with pytest.raises(ValueError, match="age must be"):
        MODEL.aged(INF)


def test_models_print_readably():
    model = ph.CompoundRenewal(ph.Gamma(2, 3), ph.Lomax(3, 1)).aged(0.5)
    assert (
        repr(model)
        == "CompoundRenewal(wait=Gamma(shape=2, rate=3), claims=Lomax(shape=3, scale=1)).aged(0.5)"
    )
