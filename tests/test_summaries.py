"""`summary` and `Table`."""

import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import INF, close

GAMMA = stats.gamma(4.5)


def test_a_book_of_gamma_lines():
    table = ph.summary(ph.Portfolio({"b": ph.Gamma(3.0, 1.0), "a": ph.Gamma(1.5, 1.0)}))
    shapes = np.array([3, 1.5, 4.5])
    assert table.rows == ("b", "a", "total")
    close(
        [table[name] for name in ("count", "mean", "std", "skewness")],
        [[1, 1, 2], shapes, shapes**0.5, 2 / shapes**0.5],
        1e-9,
    )
    for period in (10, 100, 200, 1000):
        var = stats.gamma.isf(1 / period, shapes)
        close(
            [table[f"VaR_{period}"], table[f"TVaR_{period}"]],
            [var, period * shapes * stats.gamma.sf(var, shapes + 1)],
            1e-6,
        )
    close([table["share_200"], table["allocated_200"] / table["TVaR_200"][-1]], [shapes / 4.5] * 2, 1e-6)


def test_a_line_is_shown_with_the_mixing_that_it_shares():
    line = ph.CompoundPoisson(10.0, ph.exponential(1.0))
    table = ph.summary(ph.Portfolio({"a": line, "b": line}, mixing=0.5), t=2.0)
    close([table["count"], table["std"] ** 2], [[20, 20, 40], [140, 140, 480]], 1e-9)


def test_laws_models_and_batches():
    table = ph.summary(ph.Pareto([0.5, 2.5, 5.0], 1.0))
    assert "count" not in table.columns
    close(table["mean"][:, 0], [INF, 5 / 3, 1.25])
    close(table["skewness"][1:, 0], [INF, stats.pareto(5).stats("s")], 1e-9)
    assert table.to_pandas().loc[(2, "total"), "VaR_100"] == table[2]["VaR_100"][0]
    assert repr(table).splitlines()[1].startswith("[0] total")
    perpetuity = ph.summary(ph.CompoundPoisson(2.25, ph.exponential(1.0)), t=INF, delta=0.5)
    close(perpetuity["VaR_200"], [GAMMA.isf(0.005)], 1e-6)
    with pytest.raises(TypeError, match=r"fit\.model"):
        ph.summary([1.0, 2.0])


@pytest.mark.parametrize("is_weighted", [False, True])
def test_standard_errors_match_the_scatter_of_repeats(is_weighted):
    """The weighted draws come from wider laws, as in importance sampling."""
    rng, scale = np.random.default_rng(0), 1.5 if is_weighted else 1.0
    draws = scale * rng.gamma([[[3.0]], [[1.5]]], size=(2, 60, 20_000))
    weights = np.exp(draws.sum(0) * (1 / scale - 1)) if is_weighted else None
    table = ph.summary(ph.Scenarios({"a": draws[0], "b": draws[1]}, weights))
    for name in (
        "mean",
        "std",
        "skewness",
        "VaR_10",
        "VaR_200",
        "TVaR_10",
        "TVaR_200",
        "allocated_200",
        "share_200",
    ):
        close(np.mean(table[f"{name}_error"][:, 0]), np.std(table[name][:, 0], ddof=1), 0.3)
    close(np.mean(table["VaR_100"][:, 2]), GAMMA.isf(0.01), 5e-3)
    assert " ± " in repr(table[0])


def test_levels_beyond_the_draws_have_no_error_bound():
    table = ph.summary(ph.Scenarios({"a": np.random.default_rng(0).lognormal(size=150)}))
    assert np.isfinite(table["VaR_10_error"]).all()
    assert np.all(
        np.array([table[f"{name}_error"] for name in ("VaR_1000", "TVaR_200", "allocated_200")]) == INF
    )


def test_names_stay_text():
    name = "<script>alert(1)</script> & $x$\nmore"
    table = ph.Table({"<b>": [1.0, 1234567.8], "p": [0.00012345678, np.nan]}, [name, "b"])
    page = table._repr_html_()
    assert "<script>" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt; &amp; $x$" in page
    assert [line.split()[-2:] for line in repr(table).splitlines()] == [
        ["<b>", "p"],
        ["1", "0.00012346"],
        ["1,234,568", "nan"],
    ]
    assert table.to_pandas().index.tolist() == [name, "b"]


def test_a_table_is_a_pytree_and_keeps_its_order():
    def table(x):
        return ph.Table({"z": [x, 2 * x], "a": [x**2, x]}, ["one", "two"])

    assert jax.jit(table)(3.0).columns == ("z", "a")
    assert jax.jacfwd(table)(3.0)["a"].tolist() == [6, 1]
    assert "more rows" in repr(jax.vmap(table)(np.arange(100.0)))
    with pytest.raises(KeyError, match="z, a"):
        table(1.0)["b"]
    with pytest.raises(ValueError, match="for 1 rows"):
        ph.Table({"a": [1.0, 2.0]}, ["one"])
