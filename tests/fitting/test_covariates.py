"""Regression: against likelihoods written out with SciPy, and tables as people hold them."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import phjax as ph
from tests.catalogue import KEY
from tests.helpers import ROOT, close, fit_warnings, mostly_exhaustive

VETERAN = pd.read_csv(ROOT / "tests/data/veteran.csv")
TIMES, CENSORED = VETERAN.time.to_numpy() / 100, VETERAN.status.to_numpy() == 0
TABLE = pd.DataFrame(
    {"trt": VETERAN.trt - 1, "prior": VETERAN.prior / 10, "karno": (VETERAN.karno - 60) / 10}
)
CELLS = VETERAN[["celltype", "karno"]]


def by_scipy(terms, start):
    """The maximum, its place and the standard errors, from the log-likelihood's terms."""

    def loss(point):
        return -np.sum(terms(point))

    best = optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-9)
    steps, x = 5e-4 * np.eye(len(start)), best.x
    hessian = [
        [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in steps] for b in steps
    ]
    return -best.fun, x, np.sqrt(np.diag(np.linalg.inv(hessian))) * 1e-3


def values(by_name, names=TABLE):
    return [by_name[name] for name in names]


def test_the_global_maximum_of_two_phases():
    """matrixdist 1.1.9 finds these coefficients, with the other sign. Most starts stop at -134.77."""
    found = ph.fit(TIMES, 2, censored=CENSORED, covariates=TABLE)
    close(values(found.coefficients), [-0.121565, 0.090538, 0.369135], 0, 1e-3)
    assert found.converged
    assert found.degrees_of_freedom == 6

    def terms(p):
        (slow, fast), scales = np.exp(p[1:3]), np.exp(TABLE.to_numpy() @ p[3:])
        parts = np.array([p[0], 1 - p[0]])[:, None] * np.exp(-np.outer([slow, fast], TIMES / scales))
        return np.log(np.where(CENSORED, parts.sum(0), [slow, fast] @ parts / scales))

    rates = -np.diag(found.law.T)
    share = found.law.alpha[0] * rates[1] / (rates[1] - rates[0])
    loglik, _, errors = by_scipy(terms, [share, *np.log(rates), *values(found.coefficients)])
    assert loglik > -134.1227
    close(found.loglik, loglik, 1e-8)
    close(values(found.standard_errors), errors[3:], 2e-3)


# By name: the fit, and the SciPy law for a shape and a scale.
KINDS = {
    "Weibull": (lambda *data, **how: ph.fit_law(*data, ph.Weibull, **how), stats.weibull_min),
    "Gamma": (lambda *data, **how: ph.fit_law(*data, ph.Gamma, **how), stats.gamma),
    "Lomax": (lambda *data, **how: ph.fit_law(*data, ph.Lomax, **how), stats.lomax),
    "InverseGaussian": (lambda *data, **how: ph.fit_law(*data, ph.InverseGaussian, **how), stats.invgauss),
    "GeneralizedPareto": (
        lambda *data, **how: ph.fit_law(*data, ph.GeneralizedPareto, **how),
        stats.genpareto,
    ),
    "lognormal tail": (lambda *data, **how: ph.fit(*data, 1, tail="lognormal", **how), stats.lognorm),
    "weibull tail": (lambda *data, **how: ph.fit(*data, 1, tail="weibull", **how), stats.weibull_min),
    "pareto tail": (lambda *data, **how: ph.fit(*data, 1, tail="pareto", **how), stats.lomax),
}


@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
@pytest.mark.parametrize("kind", mostly_exhaustive(KINDS, "Weibull", "lognormal tail", "pareto tail"))
def test_censored_truncated_rounded_and_weighted_rows_above_a_minimum(kind):
    rng, (fitted, family) = np.random.default_rng(1), KINDS[kind]
    matrix, floors = rng.normal([1, -2], 1, (600, 2)), rng.choice([0, 0.1], 600)
    excess = rng.pareto(2.0, 600) * np.exp(matrix @ [0.5, 0.2])
    matrix, floors, excess = (column[excess > floors + 0.01] for column in (matrix, floors, excess))
    weights, steps = rng.integers(1, 4, len(excess)), rng.choice([0, 0.02], len(excess))
    is_censored, excess = excess > 8, np.minimum(excess, 8)
    how = {"censored": is_censored, "truncated_at": 5 + floors, "resolution": steps, "weights": weights}
    found = fitted(5 + excess, minimum=5, covariates=matrix, **how)

    def terms(p):
        law = family(np.exp(p[0]), scale=np.exp(p[1] + matrix @ p[2:]))
        rounded = np.where(steps > 0, law.sf(excess - 0.01) - law.sf(excess + 0.01), law.pdf(excess))
        return weights * (np.log(np.where(is_censored, law.sf(excess), rounded)) - law.logsf(floors))

    loglik, best, errors = by_scipy(terms, np.zeros(4))
    close(found.loglik, loglik, 1e-8)
    close(values(found.coefficients, ["x0", "x1"]), best[2:], 0, 1e-4)
    close(values(found.standard_errors, ["x0", "x1"]), errors[2:], 2e-3)
    expected = family(np.exp(best[0]), scale=np.exp(best[1] + matrix[:3] @ best[2:])).sf(2.0)
    close(found.law_at(matrix[:3]).sf(7.0), expected, 1e-3)
    if kind in ("Weibull", "Lomax"):
        close(values(found.standard_errors, ["shape", "scale"]), errors[:2] * np.exp(best[:2]), 2e-3)


@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
@pytest.mark.parametrize(
    "structure", mostly_exhaustive(["erlang", "hyperexponential", "hypererlang", "general"], "erlang")
)
def test_each_structure_reports_the_likelihood_of_its_laws(structure):
    found = ph.fit(TIMES, 3, structure=structure, censored=CENSORED, covariates=TABLE)
    laws = found.law_at(TABLE)
    close(found.loglik, np.where(CENSORED, laws.logsf(TIMES), laws.logpdf(TIMES)).sum())
    close(ph.from_parameters(found.parameters, structure, found.shapes).mean(), found.law.mean())
    assert found.converged
    assert found.loglik > ph.fit(TIMES, 3, structure=structure, censored=CENSORED).loglik + 10


@pytest.mark.exhaustive
def test_the_tail_is_chosen_on_the_residuals():
    rng = np.random.default_rng(0)
    sizes = rng.normal(10, 1.5, 2000)
    data = rng.gamma(2.0, np.exp(sizes))
    found = ph.fit(data, 2, tail="auto", covariates={"size": sizes})
    assert (found.tail, found.order, found.rejections) == ("exponential", 2, ())
    close(found.rivals[0].far_quantile, found.law_at({"size": sizes.mean()}).quantile(1 - 1 / 20_000), 1e-3)


def test_categories_are_measured_against_a_named_base():
    found = ph.fit(TIMES, 1, censored=CENSORED, covariates=VETERAN.celltype)
    groups = VETERAN.groupby("celltype")
    deaths, means = groups.status.sum(), groups.time.sum() / 100 / groups.status.sum()
    assert found.base_categories == {"celltype": "adeno"}
    assert list(found.coefficients) == [f"celltype={name}" for name in means.index[1:]]
    close(found.law_at({"celltype": means.index}).mean(), means, 1e-5)
    close(list(found.standard_errors.values()), np.sqrt(1 / deaths[1:] + 1 / deaths["adeno"]), 1e-3)
    assert "base            celltype=adeno" in str(found)
    ordered = pd.Categorical(VETERAN.celltype, ["unused", "large", "squamous", "adeno", "smallcell"])
    assert ph.fit(TIMES, 1, covariates={"cell": ordered}).base_categories == {"cell": "large"}


@pytest.fixture(scope="module")
def by_cell():
    return ph.fit(TIMES, 1, censored=CENSORED, covariates=CELLS)


def test_tables_and_rows_of_every_kind(by_cell):
    columns = CELLS.to_dict("list")
    for table in (columns, pl.DataFrame(columns), pl.DataFrame(columns).to_arrow(), CELLS.to_records(False)):
        found = ph.fit(TIMES, 1, censored=CENSORED, covariates=table)
        close(values(found.coefficients, by_cell.coefficients), list(by_cell.coefficients.values()))
    effects = by_cell.coefficients
    expected = by_cell.law.mean() * np.exp(effects["celltype=squamous"] + 60 * effects["karno"])
    for row in (VETERAN.iloc[0], ["squamous", 60], {"karno": 60, "celltype": "squamous"}):
        assert by_cell.law_at(row).batch_shape == ()
        close(by_cell.law_at(row).mean(), expected)
    close(by_cell.law_at(VETERAN[:1]).mean(), [expected])


def test_the_laws_can_be_traced():
    found, row = ph.fit(TIMES, 1, covariates=TABLE), np.array([1.0, 0.0, 2.0])
    slopes = jax.jit(jax.jacfwd(lambda fit, row: jax.numpy.log(fit.law_at(row).mean()), 1))(found, row)
    close(slopes, values(found.coefficients))


def test_shares_as_weights_and_nil_values(by_cell):
    found, texts = fit_warnings(
        lambda: ph.fit(TIMES, 1, censored=CENSORED, covariates=CELLS, weights=1 / 137)
    )
    assert "shares or rates" in texts[0]
    close(found.loglik * 137, by_cell.loglik)
    close(list(found.standard_errors.values()), list(by_cell.standard_errors.values()), 0.03)
    twice, nils = pd.concat([CELLS, CELLS[:13]], ignore_index=True), np.zeros(13)
    found = ph.fit(
        np.append(TIMES, nils), 1, censored=np.append(CENSORED, nils), covariates=twice, zeros="atom"
    )
    close(found.law_at(CELLS[:2]).mean(), by_cell.law_at(CELLS[:2]).mean() * 137 / 150)


def test_the_tests_and_plots_are_of_the_residuals():
    rng = np.random.default_rng(0)
    sizes = rng.normal(0, 2, 1000)
    data = rng.exponential(np.exp(sizes))
    found = ph.fit(data, 1, covariates={"size": sizes})
    residuals = data / np.exp(found.coefficients["size"] * sizes)
    close(found.ks_distance, stats.kstest(residuals, stats.expon(scale=found.law.mean()).cdf).statistic)
    assert ph.plot.fit_diagnostics(found)[2].get_ylabel() == "observed residual"
    texts = fit_warnings(lambda: ph.fit(data * rng.lognormal(0, 1, 1000), 1, covariates={"size": sizes}))[1]
    assert "of the residuals. The fitted tail is too light" in texts[0]
    texts = fit_warnings(lambda: ph.fit(np.minimum(data, 20), 1, covariates={"size": sizes}))[1]
    assert any("equal 20, which looks like a policy limit" in text for text in texts)


def test_the_bootstrap_refits_the_coefficients(by_cell):
    laws = ph.bootstrap(by_cell, KEY, 30, covariates={"celltype": "large", "karno": [60, 61]})
    slopes = np.diff(np.log(laws.mean()))[:, 0]
    close(slopes.std(), by_cell.standard_errors["karno"], 0.4)
    assert abs(slopes.mean() - by_cell.coefficients["karno"]) < by_cell.standard_errors["karno"]
    assert ph.bootstrap(by_cell, KEY, 2).batch_shape == (2,)


def test_a_regression_is_saved_whole(by_cell, tmp_path):
    ph.save(tmp_path / "fit.json", by_cell)
    opened = ph.load(tmp_path / "fit.json")
    assert (str(opened), opened.coefficients) == (str(by_cell), by_cell.coefficients)
    close(opened.law_at(CELLS).mean(), by_cell.law_at(CELLS).mean(), 0)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (TABLE.assign(intercept=1), "'intercept' is constant"),
        (TABLE.assign(both=TABLE.trt - 2 * TABLE.karno + 3), "'both' is collinear with 'trt', 'karno',"),
        (TABLE.assign(karno=TABLE.karno.where(TABLE.index != 7)), "'karno' has nan in row 7.*missing"),
        ({"cell": VETERAN.celltype.where(TABLE.index != 7)}, "'cell' has nan in row 7.*missing"),
        ({"age": [*VETERAN.age[1:], "n/a"]}, "'age' has 'n/a' in row 136.*mixes numbers and text"),
        ({"name": [f"no. {i}" for i in range(137)]}, "'name' has 137 categories"),
        ({"state": np.where(CENSORED, "alive", "dead")}, "'state' lacks the category 'alive' among the rows"),
        ({"alive": CENSORED}, "'alive' is constant among the rows that are not censored"),
        ({"karno": TABLE.karno + 2000}, "'karno' is so far from zero.*such as 2000"),
        ({"itself": np.log(TIMES)}, "explain every value exactly"),
        (TABLE[1:], "differ in length"),
        (TABLE[["trt", "trt"]], "two columns named 'trt'"),
        (3.0, "must be a table"),
    ],
)
def test_bad_covariates_are_refused_by_name(covariates, message):
    with pytest.raises(ValueError, match=message):
        ph.fit(TIMES, 1, censored=CENSORED, covariates=covariates)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["30", "41", "52", "?"], "holds numbers as text, beside '?'"),
        (["1,5", "2,25", "-3"], "each of its 3 values is taken as a category"),
        (["north", "North ", "south"], "'North ', 'north', which differ only in case or spaces"),
    ],
)
def test_text_that_looks_misread_warns_unless_it_is_categorical(texts, message):
    column = pd.Series(np.resize(texts, len(TIMES)))
    for table, count in ((column, 1), (column.astype("category"), 0)):
        warned = fit_warnings(lambda table=table: ph.fit(TIMES, 1, covariates=table))[1]
        assert sum(message in text for text in warned) == count


def test_what_else_is_refused(by_cell):
    for call, message in [
        (lambda: by_cell.law_at(CELLS.assign(celltype="oat")), "'oat' in row 0.*no such category"),
        (lambda: by_cell.law_at(CELLS[["karno"]]), "lacks the covariate 'celltype'"),
        (lambda: ph.fit(TIMES, 1, covariates=TABLE, tail="spliced"), "begins at one amount"),
        (lambda: ph.fit_law(TIMES, ph.Pareto, covariates=TABLE), "Use GeneralizedPareto"),
        (lambda: ph.fit_law(TIMES, ph.Gamma, covariates={"rate": TABLE.trt}), "name of a parameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(ph.FitWarning, match="indexes of the columns disagree"):
        ph.fit(VETERAN.time, 1, covariates=TABLE.sort_values("karno"))
