"""`jax.grad` outside `jit`: JAX traces the derivative, and NumPy runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import phjax as ph
from phjax._core import work
from phjax._core.autodiff.interpreter import interpret
from phjax._core.namespace import using
from tests.helpers import close, compilations, poisson

RNG = np.random.default_rng(0)
CUBE, MATRIX = RNG.normal(size=(3, 4, 5)), RNG.normal(size=(4, 5))
ODD = np.array([np.nan, np.inf, -np.inf, -2.5, -0.0, 0.5, 3.7, 1e30, -1e30])
PLACES = np.array([[0, 3, -1, 7], [2, 2, -9, 1], [1, 0, 4, 2]])


def halvings(x):
    return lax.while_loop(lambda s: s[0].sum() > 1, lambda s: (s[0] / 2, s[1] + 1), (abs(x), 0))


def running(x, reverse):
    return lax.scan(lambda total, row: (total * MATRIX[0] + row,) * 2, x[0], x, reverse=reverse)


# Each is a function and its arguments, where NumPy's own operation would differ or the indexing is intricate.
PROGRAMS = {
    "integer division": (lambda a, b: (lax.div(a, b), lax.rem(a, b), a // b), PLACES, np.full((3, 4), -2)),
    "conversions": (lambda x: (x.astype(np.int32), x.astype(int), x.astype(bool), jnp.frexp(x)), ODD),
    "order": (lambda x: (jnp.sort(x), jnp.argsort(x), jnp.searchsorted(np.arange(4.0), x), x.argmax()), ODD),
    "extremes": (lambda x: (jnp.maximum(x, 0), jnp.sign(x), lax.cummax(x[::-1]), jnp.isinf(x)), ODD),
    "complex": (lambda z: (jnp.log1p(z), jnp.expm1(z), z**3, abs(z), jnp.sqrt(z)), 1e-9 * (MATRIX + 1j)),
    "transforms": (lambda x: (jnp.fft.irfft(jnp.fft.rfft(x), 8), jnp.fft.ifft(x + 0j, axis=1)), CUBE),
    "padding": (lambda x: lax.pad(x, 9.0, [(1, -1, 0), (-2, 3, 2), (0, 0, 1)]), CUBE),
    "slices": (lambda x, i: (x[::-2, 1:], lax.dynamic_slice_in_dim(x, i, 2, 1)), CUBE, np.array(7)),
    "an update": (lambda x, i: lax.dynamic_update_slice_in_dim(x, x[:2] * 3, i, 0), CUBE, np.array(2)),
    "gathers": (lambda x, i: (x[i], x[:, i], x[i, :, i], x.at[:, i].get(mode="fill")), CUBE, PLACES),
    "batched gathers": (jax.vmap(lambda x, i: (x[i], lax.dynamic_slice_in_dim(x, i[1], 2))), CUBE, PLACES),
    "scatters": (lambda x, i: (x.at[i].add(1.0), x.at[:, i].max(0.5), x.at[i[2]].set(2.0)), CUBE, PLACES),
    "batched scatters": (jax.vmap(lambda x, i: x.at[i].add(x, mode="clip")), CUBE, PLACES),
    "products": (
        lambda x, y: (jnp.einsum("abc,bd->dca", x, y), jnp.einsum("abc,bc->ba", x, y)),
        CUBE,
        MATRIX,
    ),
    "sums": (lambda x: (lax.cumsum(x, 1, reverse=True), x.sum((0, 2)), (x > 0).any(1), x.argmin(1)), CUBE),
    "reductions of nothing": (
        lambda x, i: (
            x.max(1, initial=-1),
            x.min(1, initial=1),
            i.max(initial=-1),
            i.min(initial=1),
            x.sum(1),
        ),
        CUBE[:, :0],
        PLACES[:0],
    ),
    "other operations on nothing": (
        lambda x: (x @ x.T, jnp.pad(x, 1), jnp.sort(x), lax.cummax(x, 1), (x > 0).all(1), x.argmax(0)),
        MATRIX[:, :0],
    ),
    "no indices": (jax.value_and_grad(lambda x, i: x[i].sum() + x.at[i].add(1.0).sum()), CUBE, PLACES[:0]),
    "scans": (lambda x: (running(x, False), running(x, True)), MATRIX),
    "a batch of loops": (jax.vmap(halvings), CUBE),
    "branches": (lambda i: lax.switch(i, [lambda: 1.0, lambda: 2.0, lambda: 3.0]), np.array(9)),
    "operations without a rule": (lambda x: (jnp.tanh(x), jax.random.normal(jax.random.key(0), (2,))), CUBE),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_numpy_runs_a_program_as_xla_does(name):
    function, *arguments = PROGRAMS[name]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        expected = jax.tree.leaves(jax.jit(function)(*arguments))
        with using(numpy=True):
            found = interpret(function, *arguments)
    for value, truth in zip(found, expected, strict=True):
        assert (value.shape, value.dtype) == (truth.shape, truth.dtype)
        np.testing.assert_allclose(value, truth, 1e-13, 1e-15 * (name != "complex"))


def ruin(premium, rate=1.0):
    return ph.ruin.probability(poisson(1.0, ph.exponential(rate)), 2.0, premium=premium)


def ruin_by_hand(premium, rate=1.0):
    return jnp.exp(-2 * (rate - 1 / premium)) / (rate * premium)


@pytest.mark.usefixtures("by_default")
def test_a_first_gradient_compiles_no_solver_and_a_repeated_one_does(monkeypatch):
    expected = jax.grad(ruin_by_hand)(1.5)
    jax.clear_caches()
    with compilations() as names:
        close(jax.grad(ruin)(1.5), expected, 1e-10)
        assert not {"probability", "_run"} & set(names)
        monkeypatch.setattr(work, "_LEAST_PRICE", 0)
        monkeypatch.setattr(work, "_PRICE_PER_OPERATION", 0)
        close([jax.grad(ruin)(1.5) for _ in range(2)], [expected] * 2, 1e-10)
        assert {"probability", "_run"} <= set(names)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.value_and_grad])
def test_every_first_derivative(derivative):
    got, expected = (jax.tree.leaves(derivative(f, (0, 1))(1.5, 0.9)) for f in (ruin, ruin_by_hand))
    close(got, expected, 1e-10)


@pytest.mark.thorough
def test_a_law_that_reads_a_traced_variable_from_outside():
    def survival(rate, x):
        class Local(ph.Law):
            def logsf(self, x):
                return -rate * x

        return Local().sf(x)

    close(jax.grad(survival, (0, 1))(2.0, 0.5), np.array([-0.5, -2.0]) / np.e)
