"""Ceded and retained models, and the premium of a layer."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from phjax.reinsurance import ceded, premium, retained
from tests.catalogue import KEY, OBSERVED
from tests.helpers import INF, MODEL, close, poisson, within_four_errors

GROSS, LOSS = poisson(100.0, ph.LogNormal(0.0, 1.5)), stats.lognorm(1.5)
LAYER = {"retention": 5.0, "limit": 20.0}
SUNDT = poisson(0.5, ph.Pareto(1.2, 100.0))


@pytest.mark.parametrize("seed", range(12))
def test_the_means_add_up_and_each_is_its_integral(seed):
    rng = np.random.default_rng(seed)
    retention, limit, share = rng.lognormal(0, 2), rng.lognormal(1, 2), rng.uniform()
    terms = {"retention": retention, "limit": limit, "share": share}
    paid, kept = (ph.aggregate.mean(side(GROSS, **terms), t=2.0, delta=0.1) for side in (ceded, retained))
    count = 100 * (1 - np.exp(-0.2)) / 0.1
    close(paid + kept, count * LOSS.mean(), 1e-8)
    close(paid, count * share * integrate.quad(LOSS.sf, retention, retention + limit, epsrel=1e-11)[0], 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("side", "share", "var", "tvar"),
    [
        (ceded, 0.5, 99.35315702675462, 107.14149126371917),
        (retained, 0.5, 619.3255849083141, 792.8602781344158),
        (retained, 1.0, 552.924040472616, 728.2612662370508),
    ],
)
def test_risk_measures_against_a_fine_fft(side, share, var, tvar):
    model = side(GROSS, **LAYER, share=share)
    close(
        [ph.aggregate.quantile(model, 0.995, t=1.0), ph.aggregate.tvar(model, 0.995, t=1.0)],
        [var, tvar],
        1e-5,
    )


@pytest.mark.thorough
def test_ruin_net_of_a_layer_against_pollaczek_khinchine():
    net = retained(poisson(1.0, ph.Lomax(2.5, 1.5)), retention=2.0, limit=6.0)
    close(
        ph.ruin.probability(net, [1.0, 12.0], premium=1.0), [0.6059426625151692, 0.13210930539562285], 0, 1e-6
    )


def test_a_tower_and_its_net_split_each_claim():
    losses = np.array([0.5, 2.0, 3.5, 6.0, 20.0])
    gross = net = poisson(1.0, ph.Empirical(losses))
    tower = [{"retention": 4.0, "limit": 6.0, "share": 0.5}, {"retention": 1.0, "limit": 3.0, "share": 0.8}]
    for layer in tower:
        net = retained(net, **layer)
    levels = np.linspace(0.1, 0.9, 5)
    paid = [ceded(gross, **layer).claims.quantile(levels) for layer in tower]
    close(paid, [[0, 0, 0, 1, 3], [0, 0.8, 2, 2.4, 2.4]])
    close(net.claims.quantile(levels), losses - sum(paid))


def test_a_quota_share_stays_phase_type_and_no_cover_changes_nothing():
    close(retained(MODEL, retention=0, share=0.75).claims.T, 4 * MODEL.claims.T)
    close(ceded(MODEL, retention=0, share=0.25).claims.T, 4 * MODEL.claims.T)
    assert retained(MODEL, retention=INF) is retained(MODEL, retention=1, share=0) is MODEL


def test_a_layer_that_no_claim_reaches_pays_nothing():
    idle = ceded(OBSERVED, retention=5.0)
    assert ph.aggregate.mean(idle, t=1.0) == ph.aggregate.var(idle, t=1.0) == 0
    assert ph.shot_noise.mean(idle, t=1.0, decay=1.0) == premium(OBSERVED, retention=5.0, t=1.0) == 0


@pytest.mark.thorough
def test_the_premiums_of_sundts_example_in_one_call():
    terms = {
        "aggregate_deductible": [0, 0, 100, 200],
        "reinstatements": [0, 1, 2, 2],
        "reinstatement_rate": [0, 1, 1, 0],
    }
    found = premium(SUNDT, retention=100.0, limit=100.0, share=[[1.0], [0.4]], t=1.0, **terms)
    expected = [27.84762502938802, 24.97977136866285, 4.319350380756496, 0.42623786048305473]
    close(found, np.outer([1, 0.4], expected), 1e-5)


@pytest.mark.exhaustive
def test_simulated_premiums_meet_simulated_recoveries_also_under_jit():
    terms = {"retention": 1.0, "limit": 2.0, "t": 3.0, "aggregate_deductible": 0.5, "reinstatements": 1.0}
    price = premium(OBSERVED, **terms, reinstatement_rate=0.6)
    close(jax.jit(lambda given: premium(OBSERVED, **given, reinstatement_rate=0.6))(terms), price, 1e-5)
    total = ph.aggregate.sample(ceded(OBSERVED, retention=1.0, limit=2.0), KEY, (100_000,), t=3.0) - 0.5
    within_four_errors(np.clip(total, 0, 4) - price * 0.6 * np.clip(total, 0, 2) / 2, price)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ceded(MODEL, retention=1, share=40), r"share must be a share in \[0, 1\]"),
        (lambda: retained(MODEL, retention=1, share=-0.1), "share must be"),
        (lambda: premium(MODEL, retention=1, share=1.1, t=1), "share must be"),
        (lambda: ceded(MODEL, retention=[1, 2], limit=[1, 2, 3]), "do not broadcast"),
        (
            lambda: premium(MODEL, retention=1, t=1, reinstatements=2),
            "reinstatements must be inf where there is no limit",
        ),
        (lambda: premium(MODEL, retention=1, limit=[1, INF], t=1, reinstatements=2), "no limit"),
        (lambda: premium(MODEL, retention=1, t=1, reinstatement_rate=1), "reinstatement_rate must be 0"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
