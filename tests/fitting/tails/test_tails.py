"""Heavy tails, a minimum, and named families."""

import warnings

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import phjax as ph
from tests.helpers import close, column

KEY = jax.random.key(0)
DANISH = column("danish_fire.csv", "loss")
EXCESS = DANISH[DANISH > 1] - 1
LOMAX = stats.lomax(2.0, scale=3.0).rvs(3000, random_state=np.random.default_rng(0))
LIGHT = np.random.default_rng(2).exponential(2.0, 1000)


@pytest.fixture(scope="module")
def spliced():
    return ph.fit(DANISH, 2, minimum=1.0, tail="spliced", threshold=10.0)


@pytest.mark.thorough
@pytest.mark.parametrize(("order", "best_known"), [(2, -3331.051), (4, -3327.527)])
def test_matrix_pareto_reaches_the_best_known_likelihood(order, best_known):
    found = ph.fit(EXCESS, order, tail="pareto")
    assert isinstance(found.law, ph.MatrixPareto)
    assert found.converged
    assert found.loglik >= best_known
    close(found.loglik, found.law.logpdf(EXCESS).sum(), 1e-10)
    far = np.asarray(found.law.logsf([1e100, 1e200]))
    close(found.tail_index, (far[0] - far[1]) / np.log(1e100), 1e-2)


@pytest.mark.thorough
def test_mcneils_tail(spliced):
    """McNeil (1997) has the shape 0.497 and the scale 6.98 above 10."""
    close(spliced.law.sf([1.0, 10.0, 100.0]), [1, 0.050299953853253344, 0.0008935325679432989], 1e-4)
    low, high = spliced.tail_interval
    assert 1.1 < low < 1.6 < spliced.tail_index < 3 < high < 6
    assert f"tail index      2.01  (95% interval {low:.3g} to {high:.3g})" in str(spliced)


@pytest.mark.thorough
def test_the_body_of_a_splice_is_the_maximum_given_the_threshold():
    """For one phase it is an exponential law cut off at the threshold."""
    body = LOMAX[LOMAX <= 4]
    found = ph.fit(LOMAX, 1, tail="spliced", threshold=4.0)
    rate = optimize.brentq(lambda r: 1 / r - 4 / np.expm1(4 * r) - body.mean(), 0.01, 10)
    close(-found.law.body.T[0, 0], rate, 1e-4)
    close(found.loglik, ph.log_likelihood(found.law, LOMAX), 1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("tail", ["pareto", "spliced"])
def test_censored_truncated_rounded_and_weighted_data(tail):
    x = stats.lomax(2.0, scale=3.0).rvs(40_000, random_state=1)
    limits = np.where(np.arange(len(x)) % 5, 60.0, 3.0)
    seen = x > 0.55
    rows, counts = np.unique(
        np.c_[np.minimum(x, limits).round(1), x > limits][seen], axis=0, return_counts=True
    )
    options = {"weights": counts, "censored": rows[:, 1] > 0, "resolution": 0.1, "truncated_at": 0.55}
    found = ph.fit(rows[:, 0], 2, tail=tail, **options)
    close(found.loglik, ph.log_likelihood(found.law, rows[:, 0], **options), 1e-8)
    survival = np.asarray(found.law.sf([0.55, 2.0, 10.0, 50.0]))
    close(
        survival[1:] / survival[0], stats.lomax(2.0, scale=3.0).sf([2.0, 10, 50]) / (1 + 0.55 / 3) ** -2, 0.2
    )
    assert found.loglik > ph.log_likelihood(ph.Lomax(2.0, 3.0), rows[:, 0], **options) - 25


@pytest.mark.thorough
def test_auto_takes_the_best_tail_that_the_largest_values_accept():
    with pytest.warns(ph.FitWarning, match='tail="auto"'):
        ph.fit(DANISH, 2, minimum=1.0)
    found = ph.fit(DANISH, 2, minimum=1.0, tail="auto")
    assert len(DANISH) * found.law.sf(DANISH.max()) >= 0.02
    assert found.tails[:, 3].tolist() == [1, 0, 0]
    close(found.bic, found.tails[1:, 2].min())
    assert ph.fit(LIGHT, 2, tail="auto").tail == "exponential"


@pytest.mark.thorough
def test_auto_accounts_for_an_outlier_and_says_so():
    data = np.append(np.random.default_rng(1).exponential(size=3000), 1e4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ph.fit(data, 1, tail="auto")
    assert len(data) * found.law.sf(1e4) >= 0.02
    assert any("Check that value" in str(one.message) for one in caught)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:No fitted tail accounts")
def test_auto_does_not_advise_itself_where_every_tail_is_rejected():
    data = np.append(LOMAX, np.linspace(1e5, 1.1e5, 10))
    with pytest.warns(ph.FitWarning, match="too light.*No tail that was tried"):
        found = ph.fit(data, 1, tail="auto", threshold=1.0)
    assert found.tails[:, 3].all()


@pytest.mark.thorough
def test_the_bootstrap_carries_the_doubt_about_the_index():
    """One phase is a Lomax law. With the scale unknown, its shape a has the s.d. a (a + 1) / sqrt(n)."""
    laws = ph.bootstrap(ph.fit(LOMAX, 1, tail="pareto"), KEY, 64)
    close(np.std(-laws.T), 6 / np.sqrt(len(LOMAX)), 0.3)


@pytest.mark.thorough
def test_a_spliced_fit_resamples_saves_and_draws(spliced, tmp_path):
    laws = ph.bootstrap(spliced, KEY, 48)
    close(np.std(laws.tail.shape), 1.497 / np.sqrt(109), 0.35)
    close(np.std(laws.tail_probability), np.sqrt(0.05 * 0.95 / len(DANISH)), 0.35)
    for saved in (spliced, laws):
        ph.save(tmp_path / "x.json", saved)
        loaded = ph.load(tmp_path / "x.json")
        assert jax.tree.structure(loaded) == jax.tree.structure(saved)
        assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(saved)))
    x, y = ph.plot.mean_excess(spliced).lines[0].get_data()
    close(y, [(DANISH[point < DANISH] - point).mean() for point in x])
    x, y = ph.plot.tail_index(DANISH).lines[0].get_data()
    close(1 / y[10], stats.genpareto.fit(DANISH[x[10] < DANISH] - x[10], floc=0)[0], 1e-3)
    pyplot.close("all")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
def test_a_model_under_a_deductible_has_the_excess():
    dates, amounts = column("danish_fire.csv", "date", str)[DANISH > 2], DANISH[DANISH > 2]
    found = ph.fit_claims(dates, amounts, wait_order=1, claim_order=1, truncated_at=2.0, tail="pareto")
    close(found.model.claims.sf(3.0), found.claims.law.sf(5.0) / found.claims.law.sf(2.0))


def test_a_minimum_shifts_the_law_and_admits_values_on_it():
    data = 5 + np.append(LIGHT[:500], [0, 0])
    found = ph.fit(data, 1, minimum=5)
    close(found.law.mean(), data.mean(), 1e-4)
    close(found.law.cdf(5.0), 0)
    with pytest.raises(ValueError, match=r"row 500.*below minimum = 5.001"):
        ph.fit(np.where(data > 5, data + 1, data), 1, minimum=5.001)


def test_a_value_on_the_deductible_leaves_the_others_at_risk():
    data = np.append(5.0, 5 + LIGHT[:500])
    found = ph.fit(data, 1, truncated_at=5.0)
    close(found.ks_distance, stats.kstest(data, stats.expon(5, float(found.law.mean())).cdf).statistic, 1e-9)


@pytest.mark.thorough
def test_ties_on_the_deductible_leave_the_tail_right_and_name_the_remedy():
    data = np.append(np.full(100, 500.0), 500 * (1 + LOMAX / 3))
    with pytest.warns(ph.ConvergenceWarning, match=r"values that lie on it.*pass it as minimum="):
        found = ph.fit(data, 3, truncated_at=500.0, tail="spliced", threshold=1500.0)
    close(found.law.sf(1500.0) / found.law.sf(500.0), np.mean(data > 1500), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tail": "heavy"}, "tail must be one of"),
        ({"threshold": 3.0}, "Pass tail='spliced'"),
        ({"minimum": -1}, "minimum must be"),
        ({"tail": "spliced", "threshold": 1e4}, "leaves 0 values above"),
        ({"tail": "spliced", "threshold": 1e-9}, "for the body"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ph.fit(LOMAX, 2, **options)


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        (ph.LogNormal, stats.lognorm(0.7, scale=1e6)),
        (ph.Pareto, stats.pareto(2.5, scale=3)),
        *(
            pytest.param(*pair, marks=pytest.mark.thorough)
            for pair in [
                (ph.Gamma, stats.gamma(0.6, scale=1e-6)),
                (ph.Weibull, stats.weibull_min(0.7)),
                (ph.Lomax, stats.lomax(2.5)),
                (ph.InverseGaussian, stats.invgauss(0.8)),
                (ph.FoldedNormal, stats.foldnorm(1.5)),
                (ph.GeneralizedPareto, stats.genpareto(-0.3)),
            ]
        ),
    ],
)
def test_fit_law_reaches_scipys_maximum(family, peer):
    data = peer.rvs(800, random_state=2)
    found, best = (
        ph.fit_law(data, family),
        peer.dist.fit(data, *peer.args, floc=0, scale=peer.kwds.get("scale", 1)),
    )
    close(found.loglik, peer.dist.logpdf(data, *best).sum(), 0, 1e-3)
    close(found.loglik, found.law.logpdf(data).sum(), 1e-10)
    assert found.converged
    assert isinstance(found.law, family)


@pytest.mark.exhaustive
def test_fit_law_under_a_deductible_and_a_limit():
    """A Pareto law above a known point has a closed-form maximum."""
    data = 2 * (1 + LOMAX / 3)
    found = ph.fit_law(np.minimum(data, 20), ph.Pareto, censored=data > 20, minimum=2.0)
    close(found.law.shape, (data <= 20).sum() / np.log(np.minimum(data, 20) / 2).sum(), 1e-6)
    close(np.std(ph.bootstrap(found, KEY, 50).shape), 2 / np.sqrt(len(data)), 0.3)
    assert "Fit: Pareto(" in str(found)
    above = LOMAX[LOMAX > 1]
    found = ph.fit_law(above, ph.LogNormal, truncated_at=1.0)

    def loss(p):
        return -(
            stats.lognorm.logpdf(above, p[1], scale=np.exp(p[0]))
            - stats.lognorm.logsf(1, p[1], scale=np.exp(p[0]))
        ).sum()

    close(found.loglik, -optimize.minimize(loss, [0, 1], method="Nelder-Mead").fun, 0, 1e-3)
    uniform = ph.fit_law([2.0, 3.0, 7.0], ph.Uniform)
    close([uniform.law.low, uniform.law.high, uniform.loglik], [2, 7, -3 * np.log(5)], 1e-9)
    with pytest.raises(TypeError, match="family must be one of the classes LogNormal"):
        ph.fit_law(data, ph.PhaseType)
