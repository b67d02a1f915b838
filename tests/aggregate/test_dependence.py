"""Single losses as lines, a shared mixing, and copulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import phjax as ph
from tests.catalogue import KEY
from tests.helpers import close, fit_warnings, within_four_errors

CP = ph.CompoundPoisson
RATES, SHAPES, MIXING = (4.0, 1.5), (1.0, 3.0), 0.4
FACTOR = stats.gamma(MIXING**-2, scale=MIXING**2)
NAMES = ["a", "b", "c"]
MATRIX = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
LOGNORMALS = ph.Portfolio(
    {name: ph.LogNormal(0.0, s) for name, s in zip(NAMES, (0.5, 1.0, 0.3), strict=True)}
)


def mixed_book(claims=lambda shape: ph.Gamma(shape, 1.0), mixing=MIXING):
    lines = {
        "a": CP(RATES[0], claims(SHAPES[0])),
        "b": ph.CompoundRenewal(ph.exponential(RATES[1]), claims(SHAPES[1])),
    }
    return ph.Portfolio(lines, mixing=mixing)


def joint_counts():
    """The chances of each pair of counts, and the gamma shapes of the two totals."""
    i, j = np.mgrid[:90, :60]
    total = stats.nbinom.pmf(i + j, MIXING**-2, 1 / (1 + MIXING**2 * sum(RATES)))
    return total * stats.binom.pmf(i, i + j, RATES[0] / sum(RATES)), i * SHAPES[0], j * SHAPES[1]


@pytest.mark.parametrize("on_a_lattice", [False, True])
def test_a_shared_mixing_against_the_joint_counts(on_a_lattice):
    book = mixed_book(lambda shape: ph.shift(ph.Gamma(shape, 1.0), 0.0)) if on_a_lattice else mixed_book()
    chances, first, second = joint_counts()
    var = float(ph.aggregate.quantile(book, 0.99, t=1.0))
    close((chances * special.gammaincc(first + second, var)).sum(), 0.01, 1e-5)
    shares = [
        (chances * own * special.gammaincc(first + second + 1, var)).sum() / 0.01 for own in (first, second)
    ]
    close(list(ph.aggregate.allocate(book, 0.99, t=1.0).values()), shares, 1e-5)
    close(list(ph.pricing.allocate(book, ph.pricing.tvar(0.99), t=1.0).values()), shares, 1e-4)
    close(ph.aggregate.atom(book, t=1.0), chances[0, 0])
    close(ph.aggregate.pdf(book, 0.0, t=1.0), chances[1, 0], 1e-8)


def test_the_moments_transforms_and_counts_under_a_shared_mixing():
    book, (chances, first, second) = mixed_book(), joint_counts()
    moments = [(chances * special.poch(first + second, k)).sum() for k in (1, 2, 3)]
    close([ph.aggregate.moment(book, k, t=1.0) for k in (1, 2, 3)], moments, 1e-9)
    close(
        [ph.aggregate.var(book, t=1.0), ph.aggregate.normal_approximation(book, t=1.0).std ** 2],
        moments[1] - moments[0] ** 2,
        1e-9,
    )
    for s in (0.3, -0.05, 0.1 + 2j):
        close(ph.aggregate.laplace(book, s, t=1.0), (chances * (1 + s) ** -(first + second)).sum(), 1e-8)
    assert ph.aggregate.mgf(book, 0.45, t=1.0) == np.inf
    close(
        np.polyval(ph.aggregate.mgf_series(book, -0.3, 14)[::-1], 0.1),
        ph.aggregate.mgf(book, -0.3, t=0.1),
        1e-8,
    )
    count = stats.nbinom(MIXING**-2, 1 / (1 + MIXING**2 * sum(RATES)))
    close(ph.renewal.var(book, 1.0), count.var())
    close(ph.renewal.count_pmf(book, [0, 7], t=1.0), count.pmf([0, 7]))


def test_a_shared_mixing_with_interest_and_seasons():
    """Given the factor, the lines are independent."""

    def book(factor=1.0, mixing=0.0):
        seasons = ph.Curve([0.0, 0.5], np.multiply.outer(factor, [1.0, 4.0]), period=1.0)
        return ph.Portfolio(
            {"a": CP(seasons, ph.exponential(1.0)), "b": CP(factor, ph.erlang(2, 1.0))}, mixing=mixing
        )

    nodes, weights = special.roots_genlaguerre(20, MIXING**-2 - 1)
    given = ph.aggregate.sf(book(nodes * MIXING**2), 12.0, t=2.0, delta=0.1)
    close(ph.aggregate.sf(book(mixing=MIXING), 12.0, t=2.0, delta=0.1), weights @ given / weights.sum(), 1e-6)


def test_a_shared_mixing_of_many_observed_claims():
    """Far out, the second line's transform rounds to below zero, which must not spoil the lower bound."""
    lines = {"a": (300.0, np.arange(1, 4)), "b": (3.0, np.ceil(1.5 ** np.linspace(1, 12, 88)).astype(int))}
    book = ph.Portfolio({k: CP(rate, ph.Empirical(x)) for k, (rate, x) in lines.items()}, mixing=0.1)
    logs = sum(
        rate * (np.fft.rfft(np.bincount(x, minlength=2**13)) / len(x) - 1) for rate, x in lines.values()
    )
    cdf, x = np.cumsum(np.fft.irfft((1 - 0.01 * logs) ** -100)), np.array([550, 700, 1000])
    close(ph.aggregate.cdf(book, x + 0.5, t=1.0), cdf[x], 0, 1e-6)
    close(ph.aggregate.quantile(book, 0.995, t=1.0), np.searchsorted(cdf, 0.995), 1e-5)


def test_what_cannot_share_a_mixing_is_refused():
    line = CP(1.0, ph.exponential(1.0))
    for other in (ph.CompoundRenewal(ph.erlang(2, 1.0), line.claims), line.claims):
        with pytest.raises(TypeError, match="Poisson rates, and the line 'b'"):
            ph.Portfolio({"a": line, "b": other}, mixing=0.1)
    with pytest.raises(ValueError, match="'b' has a mixing of its own"):
        ph.Portfolio({"a": line, "b": CP(1.0, line.claims, mixing=0.2)}, mixing=0.1)
    with pytest.raises(TypeError, match="share a mixing"):
        ph.ruin.probability(mixed_book(), 1.0, premium=20.0)
    with pytest.raises(ValueError, match="share a mixing"):
        ph.aggregate.scenarios(mixed_book(), KEY, 10, t=1.0)
    assert "read as 2,000%" in fit_warnings(lambda: mixed_book(mixing=20.0))[1][0]


@pytest.mark.parametrize(
    "loss", [ph.Gamma(2.5, 1.0), ph.shift(ph.Gamma(2.5, 1.0), 0.0)], ids=["series", "lattice"]
)
def test_a_single_loss_is_never_discounted(loss):
    """The perpetuity of the other line is gamma with a shape of 4."""
    book, when = ph.Portfolio({"loss": loss, "flow": CP(2.0, ph.exponential(1.0))}), {"t": 60.0, "delta": 0.5}
    assert book.lines["loss"] is loss
    close(ph.aggregate.sf(book, 9.0, **when), stats.gamma.sf(9, 6.5), 0, 1e-6)
    close([ph.aggregate.mean(book, **when), ph.aggregate.var(book, **when)], 6.5, 1e-9)
    tvar = 6.5 * stats.gamma.sf(stats.gamma.isf(0.1, 6.5), 7.5) / 0.1
    close(list(ph.aggregate.allocate(book, 0.9, **when).values()), tvar * np.array([2.5, 4]) / 6.5, 1e-5)
    assert ph.aggregate.atom(book, t=[0.0, 1e-9]).tolist() == [1, 0]
    assert ph.renewal.function(book, [0.0, 1.0]).tolist() == [0, 3]
    close(ph.renewal.count_pmf(book, [0, 1, 2], t=1.0), stats.poisson.pmf([-1, 0, 1], 2), 0, 1e-14)
    with pytest.raises(TypeError, match="single loss"):
        ph.ruin.probability(book, 1.0, premium=20.0)


@pytest.mark.thorough
def test_simulation_shares_the_factor_and_counts_a_single_loss():
    chances, first, second = joint_counts()
    draws = np.asarray(ph.aggregate.sample(mixed_book(), KEY, (40_000,), t=1.0))
    within_four_errors(draws**2, (chances * special.poch(first + second, 2)).sum())
    draws = ph.aggregate.sample(
        ph.Portfolio({"a": ph.Uniform(1.0, 2.0)}), KEY, (5000,), t=[0.0, 3.0], delta=0.5
    )
    assert not draws[:, 0].any()
    assert stats.kstest(draws[:, 1], stats.uniform(1).cdf).pvalue > 1e-3


@pytest.mark.thorough
def test_the_gradient_in_a_shared_mixing():
    def sf(mixing, rate):
        return ph.aggregate.sf(
            ph.Portfolio(
                {"a": CP(rate, ph.exponential(1.0)), "b": CP(2.0, ph.exponential(1.0))}, mixing=mixing
            ),
            9.0,
            t=1.0,
        )

    def exact(mixing, rate):
        n = np.arange(1, 200)
        return stats.nbinom.pmf(n, mixing**-2, 1 / (1 + mixing**2 * (rate + 2))) @ stats.gamma.sf(9, n)

    slopes = [(exact(0.3 + h, 3 + k) - exact(0.3 - h, 3 - k)) / 2e-5 for h, k in 1e-5 * np.eye(2)]
    close(jax.grad(sf, (0, 1))(0.3, 3.0), slopes, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("degrees", [np.inf, 3.0])
def test_copulas_have_their_margins_ranks_and_tails(degrees):
    years = ph.aggregate.scenarios(LOGNORMALS, KEY, 100_000, t=1.0, correlation=MATRIX, degrees=degrees)
    scores = np.log([years[name] for name in NAMES]) / np.array([[0.5], [1.0], [0.3]])
    assert min(stats.kstest(one, "norm").pvalue for one in scores) > 1e-3
    for i, j in ((0, 1), (0, 2), (1, 2)):
        within_four_errors(scores[i] * scores[j] > 0, 1 / 2 + np.arcsin(MATRIX[i, j]) / np.pi)
    joint = stats.multivariate_t(shape=MATRIX[:2, :2], df=min(degrees, 1e8), seed=0)
    both = joint.cdf(np.full(2, stats.t.ppf(0.02, min(degrees, 1e8))), maxpts=10**5)
    within_four_errors((scores[:2] > stats.norm.isf(0.02)).all(0), both)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_a_labelled_matrix_is_matched_by_its_labels():
    def drawn(correlation):
        return ph.aggregate.scenarios(LOGNORMALS, KEY, 50, t=1.0, correlation=correlation)["c"]

    frame = pd.DataFrame(MATRIX, NAMES, NAMES)
    shuffled = frame.loc[["c", "a", "b"], ["b", "c", "a"]]
    without_an_index = frame.loc[["c", "a", "b"], ["c", "a", "b"]].reset_index(drop=True)
    for labelled in (shuffled, shuffled.to_dict(), without_an_index, pd.DataFrame(MATRIX)):
        close(drawn(labelled), drawn(MATRIX), 0)
    comonotone = ph.aggregate.scenarios(LOGNORMALS, KEY, 50, t=1.0, correlation=1.0)
    close(comonotone["a"] ** 2, comonotone["b"], 1e-6)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.eye(2), "3 by 3 matrix"),
        ([0.1, 0.2, 0.3], "3 by 3 matrix"),
        (-0.6, "positive semi-definite"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive semi-definite"),
        (np.tril(MATRIX), "symmetric.*'a' and 'b'"),
        (MATRIX * 0.5, "diagonal"),
        (25, "write 25% as 0.25"),
        (pd.DataFrame(MATRIX, list("abd"), list("abd")), "labels of correlation"),
    ],
)
def test_bad_correlations_are_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        ph.aggregate.scenarios(LOGNORMALS, KEY, 10, t=1.0, correlation=correlation)


@pytest.mark.thorough
def test_the_gradient_of_an_allocation_counts_the_change_of_order():
    """For normal lines the share is E X + cov(X, Z) / sd(Z) times a constant. The first line never moves."""
    normals = np.random.default_rng(0).normal(size=(2, 300_000))

    def share(rho):
        years = ph.Scenarios(
            {"a": 10 + normals[0], "b": 20 + 2 * (rho * normals[0] + jnp.sqrt(1 - rho**2) * normals[1])}
        )
        return ph.aggregate.allocate(years, 0.95)["a"]

    def exact(rho):
        return 10 + (1 + 2 * rho) / jnp.sqrt(5 + 4 * rho) * stats.norm.pdf(stats.norm.isf(0.05)) / 0.05

    close(jax.value_and_grad(share)(0.25), jax.value_and_grad(exact)(0.25), 0.03)


@pytest.mark.exhaustive
def test_the_gradient_of_a_copula_in_its_correlation_and_degrees():
    """The mean of a product of lognormal lines has a closed form under the Gaussian copula."""

    def product(rho, degrees, score=lambda x: x):
        years = ph.aggregate.scenarios(LOGNORMALS, KEY, 10**6, t=1.0, correlation=rho, degrees=degrees)
        return jnp.mean(score(years["a"]) * score(years["c"]))

    def by_inversion(degrees):
        """Squared normal scores show the dependence of the tails, which the degrees govern."""
        rng = np.random.default_rng(0)
        normals = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 400_000).T
        spreads = np.sqrt(stats.chi2.ppf(rng.random(400_000), degrees) / degrees)
        return np.mean((0.15 * special.ndtri(special.stdtr(degrees, normals / spreads)).prod(0)) ** 2)

    close(jax.grad(product)(0.4, np.inf), 0.15 * np.exp(0.17 + 0.15 * 0.4), 0.02)
    slope = jax.grad(product, 1)(0.4, 4.0, lambda x: jnp.log(x) ** 2)
    close(slope, (by_inversion(4.01) - by_inversion(3.99)) / 0.02, 0.05)
    assert np.isnan(jax.jit(product)(-0.6, 4.0))
