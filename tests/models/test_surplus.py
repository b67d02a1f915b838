"""Ruin, dividends and shot noise under Markovian arrivals."""

import numpy as np
import pytest
from scipy import linalg, optimize

import phjax as ph
from tests import catalogue
from tests.arrival_oracles import survival, taylor_moments
from tests.catalogue import BUILDERS, COMPOSED, KEY, SIMULATIONS
from tests.contract import flat_result
from tests.helpers import INF, MODEL, close, poisson, within_four_errors
from tests.models.examples import (
    D0,
    ENTRY,
    ERLANG,
    LARGE,
    MARKS,
    RENEWAL_ALONE,
    STORMS,
    TAKING_A_MODEL,
    as_markov,
    storms_transform,
)

PREMIUM = 14.0
# The first two list phases or roots, of which the Markov form has more. The others have their own tests.
OTHER_FORMS = {"ruin.deficit", "ruin.lundberg_roots", "reinsurance.premium", "reinsurance.optimal_retention"}
VIEWS = [
    name
    for name in TAKING_A_MODEL
    if name not in RENEWAL_ALONE | OTHER_FORMS | SIMULATIONS | BUILDERS | COMPOSED
]


@pytest.mark.thorough
@pytest.mark.parametrize("name", VIEWS)
def test_a_renewal_model_written_as_a_markov_one(name):
    arguments = catalogue.arguments_of(name)
    renewal, markov = (catalogue.call(name, arguments | {"model": one}) for one in (MODEL, as_markov(MODEL)))
    close(flat_result(markov), flat_result(renewal), 1e-9)


def simulated(count, u, delta, horizon, injects=False):
    """The storms event by event in NumPy: the present values of the deficits and of the claims."""
    rng, rates = np.random.default_rng(0), -np.diag(D0)
    thresholds = np.cumsum(np.hstack([D0 + np.diag(rates), *MARKS]) / rates[:, None], axis=1)[:, :-1]
    phase, time, level = rng.choice(2, count, p=ENTRY), np.zeros(count), np.full(count, u)
    deficits, paid, alive = np.zeros(count), np.zeros(count), np.ones(count, bool)
    while alive.any():
        wait = rng.exponential(1 / rates[phase])
        mark, phase = np.divmod((rng.random((count, 1)) >= thresholds[phase]).sum(1), 2)
        claim = np.choose(mark, [0, rng.gamma(2, 0.5, count), rng.exponential(2, count)])
        time, level = time + wait, level + PREMIUM * wait - claim
        weight = alive * np.exp(-delta * time)
        deficits, paid = deficits + weight * np.maximum(-level, 0), paid + weight * claim
        alive, level = alive & (time < horizon) & (injects | (level >= 0)), np.maximum(level, 0)
    return deficits, paid


def deficit(surplus, depth):
    return depth


@pytest.mark.thorough
def test_present_values_where_the_phase_after_ruin_matters():
    terms = {"u": 3.0, "delta": 1.0, "premium": PREMIUM}
    deficits, paid = simulated(100_000, 3.0, 1.0, 12)
    at_ruin = ph.ruin.time_transform(STORMS, **terms) * ph.ruin.deficit(STORMS, **terms).mean()
    within_four_errors(deficits, at_ruin)
    close(ph.ruin.gerber_shiu(STORMS, penalty=deficit, **terms), at_ruin, 1e-7)
    within_four_errors(paid, ph.ruin.claims_until_ruin(STORMS, **terms))
    within_four_errors(simulated(100_000, 3.0, 1.0, 12, True)[0], ph.ruin.capital_injections(STORMS, **terms))


def test_simulated_ruin_and_dividends():
    paths = ph.ruin.simulate(STORMS, KEY, (20_000,), 5.0, 2.0, premium=PREMIUM)
    within_four_errors(paths.ruined, ph.ruin.probability(STORMS, 5.0, 2.0, premium=PREMIUM))
    terms = {"premium": PREMIUM, "delta": 0.5, "rate": 6.0}
    draws = ph.dividends.simulate(STORMS, KEY, (5000,), 5.0, 8.0, **terms)
    within_four_errors(draws, ph.dividends.value(STORMS, 5.0, 8.0, **terms))


def test_the_adjustment_coefficient_is_where_the_largest_eigenvalue_vanishes():
    def growth(r):
        return (
            linalg.eigvals(D0 + MARKS[0] / (1 - r / 2) ** 2 + MARKS[1] / (1 - 2 * r)).real.max() - PREMIUM * r
        )

    root = optimize.brentq(growth, 1e-4, 0.4, xtol=1e-15)
    close(ph.ruin.adjustment_coefficient(STORMS, premium=[PREMIUM, 1.0]), [root, 0], 1e-9)
    close(linalg.det(ph.ruin.lundberg_matrix(STORMS, -root, premium=PREMIUM)), 0, 0, 1e-12)
    assert abs(np.asarray(ph.ruin.lundberg_roots(STORMS, premium=PREMIUM)) + root).min() < 1e-10


def test_a_markov_line_of_one_phase_beside_a_poisson_one():
    lines = {"a": ph.CompoundMarkov([[-2.0]], [[2.0]], ERLANG), "b": ph.CompoundPoisson(1.0, LARGE)}
    merged = poisson(3.0, ph.mixture([2 / 3, 1 / 3], [ERLANG, LARGE]))
    close(*(ph.ruin.probability(one, [0, 9], premium=5.0) for one in (ph.Portfolio(lines), merged)))


@pytest.mark.thorough
def test_shot_noise_is_the_claims_at_a_negative_force():
    model, terms = ph.CompoundMarkov(D0, MARKS, [ERLANG, LARGE], [1.0, 0.0]), {"decay": 0.8}

    for t, entry, span in [(1.5, np.array([1.0, 0]), 1.5), (INF, ENTRY, 36.0)]:

        def transform(s, entry=entry, span=span):
            return storms_transform(span, -0.8, entry)(s * np.exp(-0.8 * span))

        moments = taylor_moments(transform, 0.05, 2)
        close(ph.shot_noise.moment(model, 2, t=t, **terms), moments[2], 1e-8)
        within_four_errors(ph.shot_noise.sample(model, KEY, (5000,), t=t, **terms), moments[1])
        x = np.asarray(ph.shot_noise.quantile(model, 0.9, t=[0.1, 0.2, 0.4, 0.7, 1, 2, 3, t], **terms))[-1]
        close(survival(transform, x, 5 * x, 300), 0.1, 1e-6)
