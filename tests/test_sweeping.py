import dataclasses
import functools
import socket

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import phjax as ph
from tests.helpers import close, compilations, poisson, python, succeeds

CLASSICAL = poisson(1, ph.exponential(1))
ON_DEVICES = """
import sys, jax, numpy as np
if len(sys.argv) > 1:
    # Left alone, the collectives listen on whatever address the host's name has.
    from functools import partial
    from jaxlib import _jax
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{sys.argv[1]}"
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(sys.argv[2]), **options)
import phjax as ph
ph.enable_x64()
model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
premium, u = np.linspace(1.1, 2, 37), np.linspace(0, 9, 11)

def point(premium, u):
    return ph.ruin.probability(model, u, premium=premium), jax.lax.axis_index("tiles")

got, device = ph.sweep(point, chunk_size=30, premium=premium, u=u)
np.testing.assert_allclose(got, np.exp(-np.outer(1 - 1 / premium, u)) / premium[:, None], rtol=1e-12)
print("devices", len(np.unique(device)), "processes", jax.process_count())
"""


@pytest.mark.parametrize("chunk_size", [None, 7])
def test_the_outer_product_with_ragged_chunks_and_pytrees(chunk_size):
    a, b, c = np.arange(5.0), np.arange(3.0), np.linspace(0, 1, 11)
    got = ph.sweep(
        lambda a, b, c: {"sum": a + 10 * b + c, "pair": jax.numpy.stack([a, c]), "one": 1},
        chunk_size=chunk_size,
        c=c,
        a=a,
        b=b,
    )
    close(got["sum"], c[:, None, None] + a[:, None] + 10 * b)
    assert got["pair"].shape == (11, 5, 3, 2)
    close(got["pair"][:, 0, 0, 1], c)
    assert np.all(got["one"] == 1)


def test_an_axis_of_models_and_a_bad_point():
    models = [poisson(rate, ph.exponential(1)) for rate in (0.25, 0.5)]
    with pytest.warns(ph.AccuracyWarning, match="NaN at 2 of 4"):
        got = ph.sweep(lambda model, u: ph.ruin.probability(model, u, premium=1), model=models, u=[0, -1])
    close(got[:, 0], [0.25, 0.5])


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "at least one axis"),
        ({"u": 1.0}, "must be a vector"),
        ({"u": []}, "at least one value"),
        ({"u": ["a"]}, "numeric"),
        ({"u": np.ones(10**5), "v": np.ones(10**5)}, "limit"),
    ],
)
def test_bad_axes(axes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ph.sweep(lambda **point: 0.0, **axes)


def test_each_sweep_sees_the_function_as_it_is_now():
    def chance(premium):
        return factor * ph.ruin.probability(model, 5.0, premium=premium)

    premium = np.array([2.5, 3.0])
    for rate, factor, is_new in [(1.0, 1.0, True), (2.0, 1.0, False), (2.0, 3.0, True)]:
        model = poisson(rate, ph.exponential(1.0))
        with compilations() as names:
            got = ph.sweep(chance, premium=premium)
        close(got, factor * rate / premium * np.exp(-5 * (1 - rate / premium)))
        assert bool(names) == is_new


def test_each_call_sees_a_penalty_or_transform_as_it_is_now():
    def transform(s):
        return jax.nn.relu(size[0]) / (s + rate)

    size = np.array([1.0])
    for rate, size[0], is_new in [(1.0, 1.0, True), (1.0, 1.0, False), (2.0, 1.0, True), (2.0, 5.0, True)]:
        with compilations() as names, jax.numpy_dtype_promotion("standard"):
            close(ph.inversion.talbot(transform, 1.0), size[0] * np.exp(-rate), 1e-9)
        assert bool(names) == is_new


def test_any_callable():
    @dataclasses.dataclass
    class Line:
        slope: np.ndarray

        def __call__(self, x):
            return self.slope * x

    line = Line(np.array(2.0))
    for function in (line, line.__call__, functools.partial(Line.__call__, line), jax.jit(lambda x: 2 * x)):
        close(ph.sweep(function, x=[1.0, 2.0]), [2, 4])
    line.slope = np.array(3.0)
    close(ph.sweep(line, x=[1.0, 2.0]), [3, 6])
    close(ph.linalg.dickson_hipp(line, [[2.0]], 0.0), [[3 / 4]], 1e-8)


def test_an_axis_of_keys():
    keys = jax.random.split(jax.random.key(3), 5)
    expected = [[scale * float(jax.random.normal(key)) for scale in (1, 2)] for key in keys]
    for axis in (keys, list(keys), jax.random.key_data(keys)):
        close(
            ph.sweep(lambda key, scale: scale * jax.random.normal(key), key=axis, scale=[1.0, 2.0]), expected
        )


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("shape", [(2,), (1, 2), (1,)])
@pytest.mark.thorough
def test_under_a_users_mesh(shape, kind):
    premium = np.linspace(1.5, 3, 5)
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)], axis_types=(kind,) * len(shape))
    with jax.set_mesh(mesh):
        model = poisson(1, ph.exponential(1))
        close(
            ph.sweep(lambda c: ph.ruin.probability(model, 0.0, premium=c), c=jax.numpy.asarray(premium)),
            1 / premium,
        )
    close(ph.sweep(lambda c: c * model.claims.mean(), c=premium), premium)


@pytest.mark.thorough
def test_four_devices_and_no_bar_in_a_pipe():
    assert succeeds(python(ON_DEVICES, JAX_NUM_CPU_DEVICES="4")) == "devices 4 processes 1\n"


@pytest.mark.thorough
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    workers = [python(ON_DEVICES, port, str(rank)) for rank in range(2)]
    try:
        assert all("devices 2 processes 2" in succeeds(worker, 120) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
