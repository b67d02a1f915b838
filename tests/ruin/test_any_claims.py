"""Gamma claims of whole shape take the route through transforms, and must agree with Erlang claims."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize

import phjax as ph
from tests.catalogue import fading, product
from tests.helpers import close

pytestmark = pytest.mark.thorough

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
    got, expected = CALLS[name](gamma), CALLS[name](erlang)
    close(got, expected, 1e-6 if name == "severity_std" else 1e-7, 1e-10)
    if name in ("time_transform", "horizon"):
        close(got, expected, 0, 1e-8)


def test_nearly_constant_claims_at_every_barrier():
    narrow, erlang = (ph.CompoundRenewal(WAIT, claims) for claims in (ph.Gamma(40, 40), ph.erlang(40, 40)))
    terms = {"u": 0.3, "b": np.geomspace(0.3, 200, 60), "premium": 0.45, "delta": 0.003}
    close(ph.dividends.value(narrow, **terms), ph.dividends.value(erlang, **terms), 1e-8)


@pytest.mark.parametrize("rates", [(0.4, 3.0, 30.0), (0.4, 1.0, 3.0)])
@pytest.mark.parametrize("shape", [1.3, 2.2, 3.0])
def test_pareto_claims_against_the_wiener_hopf_factorisation(shape, rates):
    """1 - psi(0) is the drift per claim, times the poles over the positive roots of Lundberg's equation."""
    probs, rates, mean = np.array([0.2, 0.3, 0.5]), np.array(rates), 1 / (shape - 1)
    loadings = np.array([0.002, 0.02, 0.1, 0.3, 1.0, 3.0])
    premiums = (1 + loadings) * mean / (probs @ (1 / rates))

    def chance(loading, premium):
        def lundberg(s):
            transform = integrate.quad(
                lambda x: shape * (1 + x) ** (-shape - 1) * np.exp(-s * x), 0, np.inf, epsabs=1e-13
            )[0]
            return probs @ (poles / (poles - s)) * transform - 1

        poles = rates / premium
        roots = [optimize.brentq(lundberg, a * (1 + 1e-9), b * (1 - 1e-9)) for a, b in pairwise(poles)]
        return 1 - loading * mean * poles.prod() / np.prod(roots)

    model = ph.CompoundRenewal(ph.hyperexponential(probs, rates), ph.Lomax(shape, 1.0))
    close(ph.ruin.probability(model, 0.0, premium=premiums), list(map(chance, loadings, premiums)), 1e-8)
