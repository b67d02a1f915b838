import socket

import jax
import numpy as np
import pytest

import phjax as ph
from tests.helpers import close, poisson, python, succeeds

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
    a, b, c = np.arange(5.0), np.arange(3), np.linspace(0, 1, 11)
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


def test_four_devices_and_no_bar_in_a_pipe():
    assert succeeds(python(ON_DEVICES, JAX_NUM_CPU_DEVICES="4")) == "devices 4 processes 1\n"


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
