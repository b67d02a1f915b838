"""Sums of independent lines, and the shares of their TVaR."""

import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax import aggregate
from tests.catalogue import KEY
from tests.helpers import MODEL, close, mostly_exhaustive, poisson, within_four_errors

WHEN = {"t": 2.0, "delta": 0.1}
POISSON = ph.Portfolio({"b": poisson(3.0, ph.exponential(1.0)), "a": poisson(1.0, ph.exponential(0.25))})
MERGED = poisson(4.0, ph.hyperexponential([0.75, 0.25], [1.0, 0.25]))
MIXED = ph.Portfolio(
    {"renewal": MODEL.stationary(), "capped": poisson(1.0, ph.layer(ph.exponential(0.3), limit=5.0))}
)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        *((name, ()) for name in ("mean", "var", "atom")),
        *((name, (12.0,)) for name in ("cdf", "sf", "pdf", "stop_loss")),
        *((name, (0.99,)) for name in ("quantile", "tvar")),
        ("moment", (3,)),
        ("laplace", (0.3 + 1j,)),
        ("mgf", (0.1,)),
    ],
)
def test_poisson_lines_are_one_line_with_mixed_claims(name, first):
    function = getattr(aggregate, name)
    close(function(POISSON, *first, **WHEN), function(MERGED, *first, **WHEN), 1e-7)


def test_the_series_of_the_mgf_takes_lines_that_are_not_poisson():
    renewal = ph.CompoundRenewal(ph.erlang(2, 1.0), ph.exponential(1.0))
    portfolio = ph.Portfolio({"poisson": poisson(1.0, ph.exponential(1.0)), "renewal": renewal})
    # With M(1/2) = 2, the mgfs are exp(t) and, for Erlang(2, 1) waits, 1 + t^2 / 2 - t^3 / 3 + ...
    close(aggregate.mgf_series(portfolio, 0.5, 3), [1, 1, 1, 1 / 6 + 1 / 2 - 1 / 3])


def test_ruin_and_dividends_take_lines_that_merge():
    close(ph.ruin.probability(POISSON, [0, 9], premium=10), [0.7, ph.ruin.probability(MERGED, 9, premium=10)])
    close(*(ph.dividends.value(model, 2, 9, premium=10, delta=0.1) for model in (POISSON, MERGED)))
    with pytest.raises(TypeError, match=r"not all Poisson.*phase-type claims, got Layer"):
        ph.ruin.probability(MIXED, 1, premium=10)


def test_three_kinds_of_line_against_a_fine_fft():
    lines = {
        "motor": poisson(200.0, ph.Gamma(2.0, 2.0)),
        "fire": poisson(10.0, ph.LogNormal(1.0, 1.0)),
        "storm": poisson(2.0, ph.Lomax(3.0, 30.0)),
    }
    portfolio = ph.Portfolio(lines)
    found = [measure(portfolio, 0.99, t=1.0) for measure in (aggregate.quantile, aggregate.tvar)]
    close(found, [440.2713762595518, 526.3867661232149], 1e-5)
    shares = aggregate.allocate(portfolio, 0.99, t=1.0)
    assert list(shares) == list(lines)
    close(list(shares.values()), [205.17949173684335, 62.97256457481139, 258.2347098803548], 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_shares_add_up_and_lie_between_the_mean_and_the_tvar_alone(seed):
    rng = np.random.default_rng(seed)
    lines = {name: poisson(rng.lognormal(1, 2), ph.exponential(rng.lognormal(0, 1))) for name in "ba"}
    p, portfolio = rng.uniform(0.5, 0.999), ph.Portfolio(lines)
    shares = aggregate.allocate(portfolio, p, **WHEN)
    close(sum(shares.values()), aggregate.tvar(portfolio, p, **WHEN), 1e-7)
    for name, line in lines.items():
        assert aggregate.mean(line, **WHEN) < shares[name] < aggregate.tvar(line, p, **WHEN)


def test_the_shares_at_an_atom():
    portfolio = ph.Portfolio(
        {"ones": poisson(1.0, ph.Empirical([1.0])), "twos": poisson(0.5, ph.Empirical([2.0]))}
    )
    ones, pairs = np.meshgrid(np.arange(30), np.arange(30))
    chances, total = stats.poisson.pmf(ones, 1) * stats.poisson.pmf(pairs, 0.5), ones + 2 * pairs
    for p, var in ((0.1, 0), (0.9, 4)):
        part = (chances[total <= var].sum() - p) / chances[total == var].sum()
        assert 0 < part < 1
        tail = chances * ((total > var) + part * (total == var)) / (1 - p)
        close(
            list(aggregate.allocate(portfolio, p, t=1.0).values()),
            [np.sum(tail * ones), 2 * np.sum(tail * pairs)],
            1e-6,
        )


def two_lines(rates, values, weights):
    lines = zip("ab", rates, values, weights, strict=True)
    return ph.Portfolio({name: ph.CompoundPoisson(n, ph.Empirical(x, w)) for name, n, x, w in lines})


def shares_by_enumeration(rates, values, weights, p):
    """Each of a line's two values has a Poisson count of its own."""
    means = (rates[:, None] * weights / weights.sum(1, keepdims=True)).ravel()
    counts = np.stack(np.meshgrid(*(np.arange(int(m + 8 * m**0.5 + 11)) for m in means)), -1).reshape(-1, 4)
    chances, lines = (
        stats.poisson.pmf(counts, means).prod(1),
        (counts * values.ravel()).reshape(-1, 2, 2).sum(2),
    )
    total = lines.sum(1).round(6)
    order = np.argsort(total)
    var = total[order][np.searchsorted(np.cumsum(chances[order]), p)]
    part = (chances[total <= var].sum() - p) / chances[total == var].sum()
    return chances * ((total > var) + part * (total == var)) / (1 - p) @ lines


@pytest.mark.parametrize("seed", mostly_exhaustive(range(12), 0, 2, 3, 6, 9))
def test_the_shares_of_sums_of_atoms(seed):
    """With whole values many sums tie at the VaR, and with four decimals none do."""
    rng = np.random.default_rng(seed)
    values = 1 + rng.lognormal(3, 1, (2, 2)).round(seed % 3 * 2)
    book, p = (rng.uniform(0.3, 2, 2), values, rng.random((2, 2))), rng.choice([0.9, 0.99, 0.999])
    expected = shares_by_enumeration(*book, p)
    close(list(aggregate.allocate(two_lines(*book), p, t=1.0).values()), expected, 0, 1e-5 * expected.sum())


@pytest.mark.thorough
def test_a_faint_sum_of_atoms_just_above_the_var():
    """The VaR is 478,064, and a sum that is 500 times rarer lies at 478,070."""
    book = (
        np.array([0.8688, 0.5244]),
        np.array([[47908.0, 52398], [24448, 164431]]),
        np.array([[1, 0.62], [1, 0.1175]]),
    )
    expected = shares_by_enumeration(*book, 0.9999)
    found = aggregate.allocate(two_lines(*book), 0.9999, t=1.0)
    close(list(found.values()), expected, 0, 1e-5 * expected.sum())


@pytest.mark.thorough
def test_atoms_too_close_to_put_in_order_have_no_shares():
    """Taken for a tie they would share alike, where the larger one has nearly all."""
    book = two_lines([0.01, 0.01], [[1e6], [1e6 + 1]], [[1.0], [1.0]])
    with pytest.warns(ph.AccuracyWarning, match="no lattice tells them apart"):
        assert np.isnan(list(aggregate.allocate(book, 0.99, t=1.0).values())).all()


@pytest.mark.exhaustive
def test_the_slopes_of_shares_on_a_lattice():
    def shares(limit):
        capped = poisson(1.0, ph.layer(ph.exponential(0.3), limit=limit))
        return aggregate.allocate(ph.Portfolio({"capped": capped, "other": MERGED}), 0.9, t=1.0)["capped"]

    close(jax.jit(jax.grad(shares))(5.0), (shares(5.01) - shares(4.99)) / 0.02, 1e-3)


@pytest.mark.exhaustive
def test_simulation_agrees_for_a_renewal_line_beside_a_capped_one():
    var, draws = aggregate.quantile(MIXED, 0.9, **WHEN), 100_000
    within_four_errors(aggregate.sample(MIXED, KEY, (draws,), **WHEN) > var, 0.1)
    keys = jax.random.split(KEY)
    lines = np.array(
        [
            aggregate.sample(line, key, (draws,), **WHEN)
            for line, key in zip(MIXED.lines.values(), keys, strict=True)
        ]
    )
    within_four_errors(
        lines[:, lines.sum(0) > var].T, np.array([*aggregate.allocate(MIXED, 0.9, **WHEN).values()])
    )


def test_the_program_grows_with_the_kinds_of_line_and_not_with_their_number():
    def size(lines):
        portfolio = ph.Portfolio({str(i): poisson(1.0 + i, ph.exponential(1.0)) for i in range(lines)})
        return (
            jax.jit(lambda p: aggregate.tvar(portfolio, p, t=1.0))
            .lower(0.9)
            .as_text()
            .count("stablehlo.while")
        )

    assert size(30) == size(3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ph.Portfolio({}), ValueError, "at least one line"),
        (lambda: ph.Portfolio([MODEL]), TypeError, "dict of models"),
        (lambda: ph.Portfolio({1: MODEL}), TypeError, "must be text"),
        (lambda: ph.Portfolio({"{0}%s": 3.0}), TypeError, r"The line '\{0\}%s' must be"),
        (lambda: ph.Portfolio({"all": POISSON}), TypeError, "Join two"),
        (lambda: ph.Portfolio(dict.fromkeys(map(str, range(1001)), MODEL)), ValueError, "number of lines"),
        (lambda: aggregate.allocate(MODEL, 0.9, t=1), TypeError, "must be a phjax.Portfolio"),
        (lambda: aggregate.allocate(POISSON, 99.5, t=1), ValueError, "write 99.5% as 0.995"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
