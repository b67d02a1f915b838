"""Laws with atoms, corners and ends. Each is held to a quantile function written out with SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from tests.catalogue import KEY, ROUGH_LAWS, Capped
from tests.contract import check_transformations
from tests.helpers import INF, close, mostly_exhaustive

GAMMA, LOGNORMAL, LOMAX = stats.gamma(0.4, scale=2), stats.lognorm(1.5), stats.lomax(4.5, scale=3)
TAIL = stats.genpareto(0.2, 3, 2)


def between(law, low, high):
    return lambda u: law.ppf(law.cdf(low) + u * (law.cdf(high) - law.cdf(low)))


def spliced(u):
    return between(LOGNORMAL, 0, 3)(u / 0.9) if u <= 0.9 else TAIL.ppf((u - 0.9) / 0.1)


# The law, its quantile function, and the levels at which that jumps or bends.
CASES = {
    "Empirical": (
        ROUGH_LAWS["Empirical"],
        lambda u: [0.0, 0.5, 2.5][int(u > 0.1) + int(u > 0.6)],
        [0.1, 0.6],
    ),
    "Uniform": (ROUGH_LAWS["Uniform"], stats.uniform(0.3, 2.2).ppf, []),
    "Pareto": (ROUGH_LAWS["Pareto"], stats.pareto(4.5, scale=0.3).ppf, []),
    "GeneralizedPareto": (ROUGH_LAWS["GeneralizedPareto"], stats.genpareto(-1.5, 0.2, 4).ppf, []),
    "MatrixPareto": (
        ph.MatrixPareto([1.0, 0], [[-5.0, 5], [0, -5]], 2.0),
        lambda u: 2 * np.expm1(stats.gamma(2, scale=0.2).ppf(u)),
        [],
    ),
    "Beta": (ROUGH_LAWS["Beta"], stats.beta(0.7, 2.5, scale=4).ppf, []),
    "MBBEFD": (ROUGH_LAWS["MBBEFD"], lambda u: 3 * min(np.log2(1 + u / (1 - u + 1e-300) / 19), 1), [0.95]),
    "shift": (ph.shift(ph.Gamma(0.4, 0.5), 0.25), lambda u: GAMMA.ppf(u) + 0.25, []),
    "layer": (
        ph.layer(ph.LogNormal(0, 1.5), 0.5, 4),
        lambda u: np.clip(LOGNORMAL.ppf(u) - 0.5, 0, 4),
        LOGNORMAL.cdf([0.5, 4.5]),
    ),
    "truncate": (ph.truncate(ph.Lomax(4.5, 3.0), 0.3), between(LOMAX, 0.3, INF), []),
    "nest": (
        ph.scale(
            ph.layer(ph.splice(ph.LogNormal(0, 1.5), ph.GeneralizedPareto(0.2, 2, 3), 3, 0.1), 0.1, 9), 0.5
        ),
        lambda u: np.clip(spliced(u) - 0.1, 0, 9) / 2,
        [0.9 * LOGNORMAL.cdf(0.1) / LOGNORMAL.cdf(3), 0.9, 0.9 + 0.1 * TAIL.cdf(9.1)],
    ),
    "mixture": (
        ph.mixture([0.3, 0.2, 0.5], [ph.Uniform(0, 1), ph.Empirical([1.5]), ph.Pareto(4.5, 3)]),
        lambda u: u / 0.3 if u <= 0.3 else 1.5 if u <= 0.5 else stats.pareto(4.5, scale=3).ppf(2 * u - 1),
        [0.3, 0.5],
    ),
    "stated": (Capped(2.0), lambda u: min(-np.log1p(-u), 2.0), [-np.expm1(-2)]),
}
LEVELS, CAPS, S = np.array([0.05, 0.4, 0.75, 0.97]), np.array([0.4, 1.7]), 0.7 + 2j


def cases(quick):
    return [pytest.param(name, marks=[] if name in quick else [pytest.mark.thorough]) for name in CASES]


def expectation(name, function, start=0.0):
    _, quantile, kinks = CASES[name]
    levels = np.unique(
        np.clip([0, *kinks, *np.linspace(0, 1, 9), *(1 - 0.1 ** np.arange(2, 14)), 1], start, 1 - 1e-16)
    )
    pieces = (
        integrate.quad(lambda u: function(quantile(u)), a, b, epsabs=1e-11, full_output=1)[0]
        for a, b in itertools.pairwise(levels)
    )
    return sum(pieces)


@pytest.mark.parametrize("name", cases({"Empirical", "Pareto"}))
def test_every_method(name):
    law, quantile, _ = CASES[name]
    x = np.array([quantile(p) for p in LEVELS])
    close(law.quantile(LEVELS), x, 1e-11, 1e-15)
    is_atom = np.array([quantile(p - 1e-6) == quantile(p + 1e-6) for p in LEVELS])
    x = np.asarray(law.quantile(LEVELS))
    close(law.cdf(x)[~is_atom], LEVELS[~is_atom], 1e-11)
    assert np.all(law.cdf(x)[is_atom] > LEVELS[is_atom])
    assert np.all(law.cdf(x * (1 - 1e-12) - 1e-300)[is_atom] < LEVELS[is_atom])
    close(law.sf(x), 1 - law.cdf(x), 0, 1e-14)
    slopes = np.array([(quantile(p + 1e-6) - quantile(p - 1e-6)) / 2e-6 for p in LEVELS])
    close(law.pdf(x)[~is_atom], 1 / slopes[~is_atom], 1e-6)
    close(law.moment(2), expectation(name, lambda y: y * y), 1e-8)
    close(law.limited_mean(CAPS), [expectation(name, lambda y, cap=cap: min(y, cap)) for cap in CAPS], 1e-7)
    close(law.tvar(LEVELS), [expectation(name, float, p) / (1 - p) for p in LEVELS], 1e-8)
    parts = (expectation(name, lambda y, part=part: part(np.exp(-S * y))) for part in (np.real, np.imag))
    close(law.laplace(S), complex(*parts), 1e-8)


@pytest.mark.parametrize("name", cases({"Empirical"}))
def test_draws_are_exact(name):
    law, quantile, _ = CASES[name]
    draws, levels = np.sort(law.sample(KEY, (20_000,))), np.linspace(0.02, 0.98, 25)
    # Dvoretzky, Kiefer and Wolfowitz's band at 0.1%, which holds for atoms too.
    band = np.sqrt(np.log(2000) / (2 * len(draws)))
    for level, drawn in zip(levels, draws[(levels * len(draws)).astype(int)], strict=True):
        assert quantile(level - band) - 1e-14 <= drawn <= quantile(level + band) + 1e-14


@pytest.mark.parametrize(
    "name", ["Empirical", "GeneralizedPareto", *mostly_exhaustive(["MatrixPareto", "nest"])]
)
@pytest.mark.thorough
def test_transformations(name):
    def methods(given):
        law, x = given["law"], given["x"]
        return law.logpdf(x) if name != "Empirical" else x, law.logsf(x), law.tvar(given["p"])

    # On a tie, such as a tail that starts at its threshold, there is no derivative.
    splice = ph.splice(ph.LogNormal(0, 1.5), ph.GeneralizedPareto(0.2, 2, 2.5), 3, 0.1)
    law = ROUGH_LAWS | {
        "Empirical": ph.Empirical([0.2, 0.5, 2.5], [1, 5, 4]),
        "nest": ph.layer(splice, 0.1, 9),
    }
    check_transformations(
        methods,
        {
            "law": law[name],
            "x": np.array([0.4, 2.0]),
            "p": np.array([0.03, 0.8, 0.995 if name == "nest" else 0.9]),
        },
    )


@pytest.mark.thorough
def test_a_draw_on_an_atom_moves_with_it():
    def draws(attachment, limit):
        return ph.layer(ph.exponential(1.0), attachment, limit).sample(KEY, (200,))

    values, (by_attachment, by_limit) = draws(0.5, 1.0), jax.jit(jax.jacfwd(draws, (0, 1)))(0.5, 1.0)
    close(by_limit, np.where(values == 1, 1, 0), 0, 1e-12)
    close(by_attachment, np.where((values > 0) & (values < 1), -1, 0), 0, 1e-12)


@pytest.mark.thorough
def test_far_tails_keep_their_digits():
    excess = ph.truncate(ph.exponential(1.0), 100.0)
    close([excess.logsf(2000.0), excess.quantile(0.5), excess.mean()], [-1900, 100 + np.log(2), 101])
    close(excess.mgf([0.5, 0.99, 1.5]), [2 * np.exp(50), 100 * np.exp(99), INF], 1e-8)
    assert np.all(excess.sample(KEY, (100,)) > 100)
    heavy = ph.Pareto(0.5, 1.0)
    close([heavy.mean(), heavy.stop_loss(3.0), heavy.tvar(0.5), heavy.mgf(1e-9)], [INF] * 4)
    close(heavy.limited_mean([0.5, 1e12, INF]), [0.5, 2e6 - 1, INF])
    close(ph.layer(heavy, 4.0, 5.0).mean(), 2)


def test_a_smooth_law_has_the_risk_measures_too():
    law = ph.Lomax(2.0, 3.0)
    close(law.limited_mean([0, 1e-9, 6]), [0, 3e-9 / (3 + 1e-9), 2])
    close(law.stop_loss([0, 6, INF]), [3, 1, 0])
    close(law.tvar([0, 0.75, 1]), [3, 9, INF])


def test_a_level_on_the_top_of_a_jump_belongs_to_it():
    law = ph.Empirical(np.arange(1.0, 11)[::-1])
    close(law.quantile(np.arange(11) / 10), [1, *range(1, 11)], 0)
    close(law.cdf([np.nextafter(3, 0), 3]), [0.2, 0.3], 1e-15)


def test_the_likelihood_counts_an_atom_by_its_probability():
    paid = ph.layer(ph.Uniform(0.0, 10.0), 1.0, 2.0)
    close(ph.log_likelihood(paid, [0.0, 0.5, 2.0]), np.log(0.1 * 0.1 * 0.7))


def test_phase_type_in_gives_phase_type_out():
    assert isinstance(ph.mixture([0.5, 0.5], [ph.exponential(1.0), ph.erlang(2, 1.0)]), ph.PhaseType)
    assert isinstance(ph.scale(ph.erlang(2, 1.0), 2.0), ph.PhaseType)
    assert repr(ph.scale(ph.Pareto(2.0, 1.0), 3.0)) == "Pareto(shape=2, minimum=3)"


@pytest.mark.parametrize("name", ["layer", "nest", "mixture", "Empirical", "shift"])
def test_a_law_prints_as_the_call_that_builds_it(name):
    law = CASES[name][0]
    assert repr(eval(repr(law), vars(ph) | {"inf": INF})) == repr(law)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.gamma(2, 1, 3),
        stats.lognorm(0.5, scale=2),
        stats.pareto(3, -1, 2),
        stats.genpareto(-0.3, 1, 2),
        stats.uniform(1, 2),
        stats.invgauss(0.7, scale=2),
        stats.weibull_min(c=0.7),
        stats.foldnorm(1, 0, 2),
        stats.expon(scale=3),
        stats.chi2(3),
        stats.rayleigh(0, 2),
        stats.wald(0, 2),
        stats.halfnorm(0, 2),
        stats.lomax(2),
        stats.truncexpon(2, 0, 3),
        stats.erlang(2),
    ],
    ids=lambda frozen: frozen.dist.name,
)
@pytest.mark.thorough
def test_from_scipy(frozen):
    close(ph.from_scipy(frozen).sf(frozen.ppf([0.1, 0.8])), [0.9, 0.2], 1e-9)


LAW = ph.Uniform(1.0, 2.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.layer(LAW, -1.0), "attachment must be zero or positive"),
        (lambda: ph.layer(LAW, limit=0), "limit must be positive, or inf"),
        (lambda: ph.shift(LAW, -1.0), "a deductible is a phjax.layer"),
        (lambda: ph.truncate(LAW, 2.0), "no mass between lower = 2"),
        (lambda: ph.truncate(LAW, 2.0, 1.0), "lower must be below upper"),
        (lambda: ph.splice(LAW, LAW, 0.5, 0.1), "body has no mass"),
        (lambda: ph.splice(LAW, LAW, 2.5, 0.1), "tail has no mass"),
        (lambda: ph.splice(LAW, LAW, 1.5, 5), "tail_probability must be a probability"),
        (lambda: ph.Empirical([1, 2], [1, -1]), r"weights\[1\] = -1"),
        (lambda: ph.Empirical([1, 2], [0, 0]), "cannot all be zero"),
        (lambda: ph.Empirical([1, 2], [1]), "one entry for each"),
        (lambda: ph.Empirical([]), "at least one"),
        (lambda: ph.Empirical([1, np.nan]), r"values\[1\] = nan"),
        (lambda: ph.Uniform(1, 1), "A constant is phjax.Empirical"),
        (lambda: ph.mixture([0.5, 0.6], [LAW, LAW]), "probs"),
        (lambda: ph.from_scipy(stats.norm()), "no law for scipy.stats.norm"),
        (lambda: ph.from_scipy(stats.gamma(2, -1)), "floc=0"),
        (lambda: ph.CompoundRenewal(ph.layer(LAW, 1.5), LAW), "wait has an atom of 0.5"),
    ],
)
def test_bad_terms_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bad_traced_terms_spoil_their_own_law():
    means = jax.vmap(lambda lower: ph.truncate(LAW, lower).sf(1.75))(jnp.array([1.5, 3.0, -1.0]))
    close(means[0], 0.5)
    assert np.isnan(means[1:]).all()
