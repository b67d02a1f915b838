"""Rounded and grouped data, whose probabilities are differences that must not cancel."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax.fitting.data.observations import Kind, Observations
from phjax.fitting.phase_type import search
from phjax.fitting.phase_type.candidates import embedded, mixture_of
from phjax.fitting.phase_type.polish import evaluate
from phjax.fitting.phase_type.terms import terms_of
from tests.helpers import INF, close, column
from tests.oracles import derivative

pytestmark = pytest.mark.thorough

pytestmark = pytest.mark.filterwarnings("ignore::phjax.FitWarning")

PROBS, MEANS, SHAPES = np.array([0.3, 0.7]), np.array([1.0, 2.5]), (4, 6)
MIXTURE = mixture_of(PROBS, MEANS, SHAPES)
INTERVALS = [
    (0, 1e-9),
    (1e-7, 1.0001e-7),
    (1e-3, 2e-3),
    (0.5, 0.7),
    (0, 3),
    (1, 1e4),
    (200, 200.01),
    (200, 250),
]
GAPS = [(-1e-6, 1e-6), (0, 2e-6), (4e-6, 6e-6), (-1, 1), (1, 2), (200, 202)]


def excess(x, power):
    """P(X > x), or with power 1, E max(X - x, 0)."""
    total, z = 0, max(x, 0)
    for p, m, k in zip(map(mp.mpf, PROBS), map(mp.mpf, MEANS), SHAPES, strict=True):
        above = [mp.gammainc(shape, k * z / m, regularized=True) for shape in (k, k + 1)]
        total += p * (m * above[1] - x * above[0] if power else above[0])
    return total


@pytest.mark.parametrize("form", ["hypererlang", "acyclic", "general"])
@pytest.mark.parametrize(
    ("ends", "kind"), [(e, Kind.PLAIN) for e in INTERVALS] + [(e, Kind.GAP) for e in GAPS]
)
def test_the_search_keeps_relative_accuracy_at_both_ends(ends, kind, form):
    low, high = ends
    with mp.workdps(120):
        a, b = mp.mpf(low), mp.mpf(high)
        bend = (excess(a, 1) - 2 * excess((a + b) / 2, 1) + excess(b, 1)) / ((b - a) / 2)
        exact = bend if kind == Kind.GAP else excess(a, 0) - excess(b, 0)
    terms = terms_of(Observations(*np.array([[low], [high], [0], [kind], [1]], float)), 1.0)
    start = embedded(MIXTURE, form, 10)
    found = evaluate(start, terms)
    close(terms.constant - found.loss, float(mp.log(exact)), 0, 1e-8)
    direction = start.parameters * np.cos(np.arange(len(start.parameters)))
    slope = derivative(
        lambda h: evaluate(start._replace(parameters=start.parameters + h * direction), terms).loss, 0, 1e-3
    )
    close(found.gradient @ direction, slope, 1e-5, 1e-7)
    if kind == Kind.PLAIN:
        close(
            ph.log_likelihood(ph.PhaseType(*start.matrices()), [low], upper=[high]),
            float(mp.log(exact)),
            0,
            1e-8,
        )


@pytest.mark.exhaustive
@pytest.mark.as_users
def test_rounding_to_cents_changes_nothing():
    x = np.round(stats.lognorm.ppf((np.arange(300) + 0.5) / 300, 1.5, scale=400), 2)
    close(ph.fit(x, 8, resolution=0.01).loglik, ph.fit(x, 8).loglik + 300 * np.log(0.01), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.as_users
def test_groups_over_six_powers_of_ten():
    edges, counts = np.array([0, 10, 100, 1e3, 1e4, 1e5, 1e6, INF]), np.array([40, 300, 900, 700, 200, 20, 2])
    low, high = (ph.fit(edges[:-1], order, upper=edges[1:], weights=counts).loglik for order in (4, 8))
    saturated = counts @ np.log(counts / counts.sum())
    assert low - 1e-6 <= high <= saturated + 1e-6
    assert high > saturated - 1


@pytest.mark.as_users
def test_nil_claims_among_large_ones():
    x = np.round(np.append(np.zeros(200), np.random.default_rng(0).lognormal(2, 2, 800)), 1)
    found = ph.fit_claims(np.linspace(2000, 2001, 1000) ** 1.001, x, wait_order=1, resolution=0.1).claims
    close(found.loglik, ph.log_likelihood(found.law, x, resolution=0.1), 1e-9)
    close(found.law.cdf(0.05), np.mean(x == 0), 0.05)


def test_an_erlang_law_whose_first_interval_underflows():
    found = ph.fit([0.0, 1.0, 2.0], 50, structure="erlang", resolution=1e-9)
    close(found.law.mean(), 1, 1e-5)


@pytest.mark.parametrize(
    "failing", [("erlang", 3), ("hyperexponential", 2), ("hypererlang", 4), ("acyclic", 3)]
)
def test_a_stage_whose_starts_all_fail_does_not_end_the_search(failing, monkeypatch):
    x, sound = column("danish_fire.csv", "loss") - 0.99, search.PhaseTypeSearch._starts
    expected = ph.fit(x, 4).loglik

    def starts(self, structure, order, rng):
        found = sound(self, structure, order, rng)
        return (
            [c._replace(parameters=c.parameters + 1e4) for c in found]
            if (structure, order) == failing
            else found
        )

    monkeypatch.setattr(search.PhaseTypeSearch, "_starts", starts)
    close(ph.fit(x, 4).loglik, expected, 0, 0.01)
