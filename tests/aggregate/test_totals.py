"""The total as a law, and sums of laws, against series, Panjer's recursion and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import phjax as ph
from tests.catalogue import KEY, Capped, Rayleigh
from tests.helpers import INF, close, column, within_four_errors

CP = ph.CompoundPoisson
LEVELS = np.array([1e-4, 0.05, 0.4, 0.8, 0.995, 1 - 1e-7])


def gamma_series(chances, shape, x):
    """P(Z > x) for gamma claims at a rate of 1, from the chances of 0, 1, 2 and more claims."""
    counts = np.arange(1, len(chances))
    return stats.gamma.sf(np.asarray(x)[..., None], counts * shape) @ chances[1:]


def panjer(rate, masses, size):
    found = [np.exp(-rate * (1 - masses[0]))]
    for n in range(1, size):
        j = np.arange(1, min(n, len(masses) - 1) + 1)
        found.append(rate / n * (j * masses[j]) @ np.array(found)[n - j])
    return np.array(found)


@pytest.mark.parametrize(
    ("rate", "shape"), [(1e-4, 2.0), (0.7, 0.15), (3.0, 40.0), (2.0, 3000.0), (5000.0, 1.5)]
)
def test_gamma_claims_against_their_series(rate, shape):
    total = ph.aggregate.law(CP(rate, ph.Gamma(shape, 1.0)), t=1.0)
    chances = stats.poisson.pmf(np.arange(2 * int(rate) + 60), rate)
    any_claim = -np.expm1(-rate)
    x = np.asarray(total.quantile(1 - any_claim * (1 - LEVELS)))
    close(gamma_series(chances, shape, x), any_claim * (1 - LEVELS), 1e-4, 1e-7 * any_claim)
    close(total.sf(x), gamma_series(chances, shape, x), 1e-5, 1e-7 * any_claim)
    close(
        [total.cdf(0.0), total.mean(), total.var()],
        [np.exp(-rate), rate * shape, rate * shape * (shape + 1)],
        1e-9,
        1e-16,
    )
    close(ph.layer(total).mean(), rate * shape, 1e-7)
    close(
        total.mgf(0.1 / (rate + 1) / shape),
        np.exp(rate * ((1 - 0.1 / (rate + 1) / shape) ** -shape - 1)),
        1e-7,
    )


def test_a_perpetuity_is_gamma():
    total, x = ph.aggregate.law(CP(2.0, ph.exponential(1.0)), t=INF, delta=0.5), np.array([0.3, 4.0, 30.0])
    close(total.sf(x), stats.gamma.sf(x, 4), 1e-6)
    close(total.pdf(x), stats.gamma.pdf(x, 4), 1e-5)
    close(total.laplace(0.5 + 1j), (1.5 + 1j) ** -4, 1e-7)
    close(total.tvar(0.99), 4 * stats.gamma.sf(stats.gamma.isf(0.01, 4), 5) / 0.01, 1e-7)


def test_whole_claims_keep_every_atom():
    masses, tenths = np.array([0.1, 0.4, 0.3, 0, 0, 0.2]), np.arange(60)
    total, exact = (
        ph.aggregate.law(CP(3.0, ph.Empirical(np.arange(6) / 10, masses)), t=1.0),
        panjer(3, masses, 60),
    )
    for x in (tenths / 10, tenths * 0.1):
        close(total.cdf(x), np.cumsum(exact), 0, 1e-9)
    close(total.cdf(tenths / 10 - 1e-9), np.cumsum(exact) - exact, 0, 1e-9)
    close(total.quantile(LEVELS), np.searchsorted(np.cumsum(exact), LEVELS) / 10, 1e-15)
    assert total.quantile(1.0) == INF


def test_a_few_observed_claims_against_all_their_sums():
    values, counts = np.array([1.0, np.e, np.pi]), np.array(list(itertools.product(range(16), repeat=3)))
    sums, chances = counts @ values, stats.poisson.pmf(counts, 0.5).prod(1)
    total, x = ph.aggregate.law(CP(1.5, ph.Empirical(values)), t=1.0), sums[chances > 1e-4][1:]
    close(total.cdf(x), [chances[sums <= one].sum() for one in x], 0, 1e-7)
    close(total.cdf(x * (1 - 1e-6)), [chances[sums < one].sum() for one in x], 0, 1e-7)


@pytest.mark.parametrize("claims", [ph.layer(ph.exponential(1.0), limit=2.0), Capped(2.0)])
def test_a_limit_leaves_atoms_at_its_multiples(claims):
    """Below twice the limit at most one claim is capped, and the others are a convolution of exponentials."""
    total, k, n = ph.aggregate.law(CP(1.5, claims), t=1.0), np.arange(5), np.arange(1, 40)
    close(
        total.cdf(2.0 * k) - total.cdf(2.0 * k - 1e-11),
        np.exp(-1.5) * (1.5 * np.exp(-2)) ** k / special.factorial(k),
        1e-6,
    )
    for x in (0.7, 1.999, 2.0, 3.1):
        beyond = stats.gamma.cdf(max(x - 2, 0), n)
        with_one_cap = np.where(n == 1, x >= 2, stats.gamma.cdf(max(x - 2, 0), np.maximum(n - 1, 1)))
        cdfs = stats.gamma.cdf(x, n) + n * np.exp(-2) * (with_one_cap - beyond)
        close(total.cdf(x), np.exp(-1.5) + stats.poisson.pmf(n, 1.5) @ cdfs, 0, 2e-7)


@pytest.mark.parametrize("shape", [0.6, 1.05, 1.5, 2.5])
def test_a_heavy_tail_is_that_of_one_large_claim(shape):
    total, x = ph.aggregate.law(CP(4.0, ph.Pareto(shape, 1.0)), t=0.5), np.array([1e15, 1e40, 1e100])
    close(total.logsf(x), np.log(2) - shape * np.log(x), 0, 1e-6)
    mean = 2 * shape / (shape - 1) if shape > 1 else INF
    close([total.mean(), total.limited_mean(10.0) + total.stop_loss(10.0)], mean, 1e-6)
    close(ph.layer(total).var(), 2 * shape / (shape - 2) if shape > 2 else INF, 1e-5)
    assert total.mgf(1e-9) == ph.layer(total, 1.0).mgf(1e-9) == INF


@pytest.mark.exhaustive
def test_a_discounted_heavy_tail_under_renewals():
    """The renewal density of these waits is 1 - exp(-4 s)."""
    total = ph.aggregate.law(ph.CompoundRenewal(ph.erlang(2, 2.0), ph.Pareto(2.5, 1.0)), t=0.4, delta=0.3)
    weight = integrate.quad(lambda s: -np.expm1(-4 * s) * np.exp(-2.5 * 0.3 * s), 0, 0.4)[0]
    close(total.sf(1e12), weight * 1e-30, 1e-4)


def test_a_discounted_heavy_tail():
    total = ph.aggregate.law(CP(2.0, ph.Lomax(4.0, 1.0)), t=3.0, delta=0.1)
    close(total.sf(1e12), 2 * -np.expm1(-1.2) / 0.4 * 1e-48, 1e-4)


def test_observed_claims_with_a_heavy_tail_keep_their_mean():
    """With the sums of atoms taken out, a far tail once drowned in their rounding."""
    claims = ph.splice(ph.Empirical([1.0, 2.0, 4.0]), ph.Pareto(1.7, 10.0), 10.0, 0.05)
    total = ph.aggregate.law(CP(4.0, claims), t=1.0)
    close(ph.layer(total).mean(), 4 * (0.95 * 7 / 3 + 0.05 * 17 / 0.7), 1e-6)
    close(total.sf(1e13), 0.2 * 1e12**-1.7, 1e-5)


@pytest.mark.parametrize("rate", [100.0, 300.0, 1000.0])
def test_claims_in_a_unit_too_fine_to_list(rate):
    """The total is the smooth curve through the steps, which meets each in its middle."""
    tenths = np.round(stats.lognorm(1.9, scale=45).ppf((np.arange(1200) + 0.5) / 1200)).astype(int)
    masses = np.bincount(tenths, minlength=2**21) / len(tenths)
    cdf = np.cumsum(np.fft.irfft(np.exp(rate * (np.fft.rfft(masses) - 1))))
    places = np.searchsorted(cdf, np.linspace(0.001, 0.999, 50))
    total = ph.aggregate.law(CP(rate, ph.Empirical(tenths / 10)), t=1.0)
    close(total.cdf((places + 0.5) / 10), cdf[places], 0, 1e-6)


def test_the_danish_years_against_a_plain_fft():
    losses, step, size = column("danish_fire.csv", "loss"), 0.01, 2**19
    cells, within = np.divmod(losses / step, 1)
    masses = np.bincount(cells.astype(int), 1 - within, size) + np.bincount(
        cells.astype(int) + 1, within, size
    )
    cdf = np.cumsum(np.fft.irfft(np.exp(197 * (np.fft.rfft(masses / len(losses)) - 1))))
    places = np.arange(40_000, 200_000, 10_000)
    close(
        ph.aggregate.law(CP(197.0, ph.Empirical(losses)), t=1.0).cdf((places + 0.5) * step),
        cdf[places],
        0,
        1e-6,
    )


@pytest.mark.parametrize(
    "model",
    [
        CP(19.99, ph.LogNormal(1.12, 0.3246)),
        CP(9.55, ph.Gamma(0.79, 2.3), mixing=0.3),
        CP(512.8, ph.Burr(5.05, 3.33)),
        CP(0.4, ph.Beta(2.5, 2.8)),
        CP(2.0, ph.MBBEFD.swiss_re(3.0, 10.0)),
        CP(ph.Curve([0.0, 0.5], [1.0, 5.0]), Rayleigh(1.0)),
        ph.CompoundMarkov(
            [[-3.0, 1], [0.5, -1]],
            [np.diag([2.0, 0]), np.diag([0, 0.5])],
            [ph.Pareto(2.5, 1.0), ph.Empirical([1.0, 2.0])],
        ),
    ],
)
def test_the_table_holds_what_the_solver_gives(model):
    total = ph.aggregate.law(model, t=1.0)
    x = 1.013 * np.asarray(total.quantile(LEVELS))
    close(total.sf(x), ph.aggregate.sf(model, x, t=1.0), 0, 5e-7)
    close(ph.layer(total).mean(), ph.aggregate.mean(model, t=1.0), 1e-6)


def test_no_time_and_no_claim():
    for total in (
        ph.aggregate.law(CP(3.0, ph.Pareto(0.5, 1.0)), t=0.0),
        ph.aggregate.law(CP(3.0, ph.layer(ph.Uniform(0.0, 1.0), 2.0)), t=1.0),
        ph.compound(0, ph.LogNormal(0.0, 1.0)),
    ):
        assert [total.mean(), total.sf(0.0), total.quantile(1.0), total.tvar(0.9)] == [0, 0, 0, 0]


def test_grids_give_batches():
    rates, t = np.array([[1.0], [2.0]]), np.array([0.5, 1.0, 3.0])
    totals = ph.aggregate.law(CP(rates, ph.exponential(1.0)), t=t)
    assert totals.batch_shape == (2, 3)
    close(
        totals.sf(2.0),
        [[gamma_series(stats.poisson.pmf(range(60), n), 1, 2.0) for n in row] for row in rates * t],
        1e-7,
    )
    assert repr(totals[1, 2]) == repr(ph.aggregate.law(CP(2.0, ph.exponential(1.0)), t=3.0))
    with pytest.raises(ValueError, match="number of totals"):
        ph.aggregate.law(CP(np.ones(1000), ph.Empirical([1.0, 2.0])), t=1.0)


def test_a_total_serves_as_a_claim_and_as_a_line():
    pair = ph.compound(2, ph.Gamma(0.75, 1.0))
    exact = gamma_series(stats.poisson.pmf(range(60), 3), 1.5, 7.0)
    close(ph.aggregate.sf(CP(3.0, pair), 7.0, t=1.0), exact, 0, 1e-6)
    close(
        ph.aggregate.sf(ph.Portfolio({"a": pair, "b": ph.Gamma(2.0, 1.0)}), 7.0, t=1.0),
        stats.gamma.sf(7, 3.5),
        0,
        1e-6,
    )


def test_a_total_that_cannot_be_tabulated_is_refused(monkeypatch):
    monkeypatch.setattr("phjax._losses.law.mesh._MOST_ROUNDS", 1)
    with pytest.raises(ValueError, match="could not be tabulated"):
        ph.aggregate.law(CP(1.0, ph.Gamma(0.3, 1.0)), t=1.0)


COUNTS = {
    "fixed": (12, np.eye(13)[12]),
    "binomial": (ph.from_scipy(stats.binom(40, 0.3)), stats.binom.pmf(range(41), 40, 0.3)),
    "observed": (ph.Empirical([0, 3, 200, 200]), np.bincount([0, 3, 200, 200]) / 4),
    "geometric": (ph.DiscretePhaseType([1.0], [[0.75]]), stats.geom.pmf(range(200), 0.25)),
}


@pytest.mark.parametrize(
    "claims", [ph.Gamma(1.5, 1.0), ph.shift(ph.Gamma(1.5, 1.0), 0.0)], ids=["series", "lattice"]
)
@pytest.mark.parametrize("name", COUNTS)
def test_counts_of_any_law(name, claims):
    (count, chances), x = COUNTS[name], np.array([0.0, 2.0, 17.0, 40.0, 310.0])
    total, shapes = ph.compound(count, claims), 1.5 * np.arange(len(chances))
    close(total.sf(x), gamma_series(chances, 1.5, x), 0, 2e-7)
    moments = [chances @ special.poch(shapes, k) for k in (1, 2, 3)]
    close(
        [total.mean(), total.var(), total.moment(3)],
        [moments[0], moments[1] - moments[0] ** 2, moments[2]],
        1e-9,
    )
    close(total.mgf(-0.2), chances @ 1.2**-shapes, 1e-9)


def test_phase_types_stay_so_while_their_order_allows():
    assert isinstance(ph.compound(3, ph.erlang(2, 1.0)), ph.PhaseType)
    close(ph.compound(3, ph.erlang(2, 1.0)).sf(5.0), stats.gamma.sf(5, 6))
    close(ph.compound(10**6, ph.exponential(1.0)).sf(1_001_000.0), stats.gamma.sf(1_001_000, 1e6), 1e-7)


def test_a_phase_type_loss_keeps_its_atom_at_zero():
    total = ph.convolve(ph.PhaseType([0.25], [[-1.0]]), ph.Gamma(2.0, 1.0))
    close(total.sf(3.0), 0.75 * stats.gamma.sf(3, 2) + 0.25 * stats.gamma.sf(3, 3), 1e-7)


def test_bounded_sums_have_their_ends():
    total, x = ph.convolve(*[ph.Uniform(1.0, 2.0)] * 3), np.array([3.01, 3.9, 4.5, 5.9])
    close(total.cdf(x), stats.irwinhall(3).cdf(x - 3), 0, 2e-7)
    assert total.quantile([0.0, 1.0]).tolist() == [3, 6]
    dice = ph.convolve(ph.Empirical([0.1, 0.2]), ph.Empirical([0.1, 0.7]))
    close(dice.cdf([0.2, 0.3, 0.8, 0.9]), [0.25, 0.5, 0.75, 1])
    close(dice.quantile(1.0), 0.9)
    book = ph.Portfolio({"a": ph.Uniform(0.0, 1.0), "b": ph.Beta(2.0, 2.0, 3.0)})
    assert ph.aggregate.quantile(book, 1.0, t=1.0) == ph.aggregate.tvar(book, 1.0, t=1.0) == 4


@pytest.mark.parametrize(
    ("count", "error", "message"),
    [
        (2.5, ValueError, "whole number"),
        (-1, ValueError, "whole number"),
        ([1, 2], ValueError, "one number"),
        (ph.Empirical([1.0, 1.5]), ValueError, "whole number"),
        (ph.Gamma(2.0, 1.0), TypeError, "count must be"),
        (stats.poisson(3.0), TypeError, "from_scipy"),
    ],
)
def test_bad_counts_are_refused(count, error, message):
    with pytest.raises(error, match=message):
        ph.compound(count, ph.LogNormal(0.0, 1.0))


@pytest.mark.thorough
def test_draws_follow_the_total():
    total = ph.aggregate.law(CP(1.5, ph.layer(ph.exponential(1.0), limit=2.0)), t=1.0)
    draws = np.asarray(total.sample(KEY, (50_000,)))
    within_four_errors(np.stack([draws, draws == 2], 1), [-1.5 * np.expm1(-2), 1.5 * np.exp(-3.5)])


@pytest.mark.thorough
def test_the_gradient_of_a_cover_on_the_total():
    """The slope of the stop-loss premium in the rate is the mean effect of one more claim."""

    def cover(rate, attachment):
        return ph.layer(ph.aggregate.law(CP(rate, ph.exponential(1.0)), t=1.0), attachment).mean()

    chances = stats.poisson.pmf(range(80), 3.0)
    one_more = integrate.quad(lambda x: gamma_series(np.append(0, chances[:-1]) - chances, 1, x), 4, 200)[0]
    close(jax.grad(cover, (0, 1))(3.0, 4.0), [one_more, -gamma_series(chances, 1, 4.0)], 1e-6)
