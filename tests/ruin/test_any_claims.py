"""Gamma claims of whole shape take the route through transforms, and must agree with Erlang claims."""

import numpy as np
import pytest

import phjax as ph
from tests.catalogue import fading, product
from tests.helpers import close

# Two of Lundberg's roots meet for these waits near this premium, which no route may notice.
WAIT = ph.hypoexponential([0.5, 1.5, 2.5])
U, PREMIUM = np.array([0, 0.4, 6.0]), np.array([[1.0], [0.25]])
CALLS = {
    "time_transform": lambda m: ph.ruin.time_transform(m, U, 0.1 + 0.4j, premium=PREMIUM),
    "horizon": lambda m: ph.ruin.probability(m, U, 12.0, premium=0.5),
    "reach": lambda m: ph.ruin.reach_probability(
        m, U, 8.0, premium=np.append(PREMIUM, 1 / float(WAIT.mean()))[:, None]
    ),
    "running_cost": lambda m: ph.ruin.running_cost(m, U, 0.1, fading, premium=0.5),
    "gerber_shiu": lambda m: ph.ruin.gerber_shiu(m, U, 0.0, product, premium=0.5),
    "claims_until_ruin": lambda m: ph.ruin.claims_until_ruin(m, U, [[0.1], [0.0]], premium=PREMIUM),
    "severity_cdf": lambda m: ph.ruin.max_severity_cdf(m, 1.5, U, premium=PREMIUM / 2),
    "severity_std": lambda m: ph.ruin.max_severity_std(m, 0.4, premium=0.5),
    "severity_at_ruin": lambda m: ph.ruin.max_severity_at_ruin(m, 0.4, premium=0.5),
    "dividend_moment": lambda m: ph.dividends.moment(m, 2, U, 5.0, premium=0.5, delta=0.02),
    "optimal_barrier": lambda m: ph.dividends.optimal_barrier(m, 0.4, "net", premium=0.5, delta=0.005),
}


@pytest.mark.parametrize("name", CALLS)
def test_agreement(name):
    gamma, erlang = (
        ph.CompoundRenewal(WAIT, claims).aged(1.0) for claims in (ph.Gamma(2, 2), ph.erlang(2, 2))
    )
    close(CALLS[name](gamma), CALLS[name](erlang), 1e-5 if name == "severity_std" else 1e-7, 1e-10)


def test_nearly_constant_claims_at_every_barrier():
    narrow, erlang = (ph.CompoundRenewal(WAIT, claims) for claims in (ph.Gamma(40, 40), ph.erlang(40, 40)))
    terms = {"u": 0.3, "b": np.geomspace(0.3, 200, 60), "premium": 0.45, "delta": 0.003}
    close(ph.dividends.value(narrow, **terms), ph.dividends.value(erlang, **terms), 1e-8)
